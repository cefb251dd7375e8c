"""A box QP of a few unknowns, solved by trying which bounds are active.

It is min x'Hx / 2 + g'x, with H fixed and well conditioned. Each answer meets the optimality
conditions, and a problem whose answer is not found soon is left to the caller.
"""

import numpy as np

from cosim.core._arrays import Floats

FREE, AT_HIGH, AT_LOW = 0, 1, 3
"""The marks in an active set, a byte an unknown. They are DAQP's."""
# With more unknowns, the same bounds are seldom active twice.
_MOST_UNKNOWNS = 10
# An inverse loses this factor in precision.
_WORST_CONDITION = 1e7
_KEPT_MAPS = 1000


def suits(hessian: Floats) -> bool:
    return 0 < len(hessian) <= _MOST_UNKNOWNS and bool(np.linalg.cond(hessian) < _WORST_CONDITION)


class ActiveSets:
    """H is for the unknowns times `scale`."""

    def __init__(self, hessian: Floats, scale: Floats) -> None:
        self._hessian, self._scale = hessian, scale[:, None]
        self._maps: dict[bytes, tuple[Floats, list[bytes]]] = {}

    def walk(
        self, active: bytes, gradient: Floats, lower: Floats, upper: Floats
    ) -> tuple[Floats | None, bytes]:
        """Mend one bound at a time. Return the optimum, unscaled as its bounds are, and its set."""
        given, size = np.concatenate((gradient, lower, upper)), len(lower)
        for _ in range(size):
            matrix, neighbours = self._maps.get(active) or self._map(active)
            found = matrix.dot(given)
            slacks = found[size:]
            worst = slacks.argmin()
            if slacks[worst] >= 0:
                return found[:size], active
            active = neighbours[worst]
        return None, active

    def _map(self, active: bytes) -> tuple[Floats, list[bytes]]:
        """Return the matrix from [gradient, lower, upper] to [x, slacks], with these bounds active.

        x is the optimum if no slack is negative: each free part is within its bounds, and each of
        the others is pressed against its own. With the matrix comes, for each slack, the active
        set to try if it is negative.
        """
        marks, scale, hessian = np.frombuffer(active, np.uint8), self._scale, self._hessian
        free, at_low, at_high = (marks == mark for mark in (FREE, AT_LOW, AT_HIGH))
        gradient, lower, upper = np.eye(3 * len(marks)).reshape(3, len(marks), -1)
        x = at_low[:, None] * lower + at_high[:, None] * upper
        pull = (gradient + hessian @ (scale * x))[free]
        x[free] = -np.linalg.solve(hessian[free][:, free], pull) / scale[free]
        slope = gradient + hessian @ (scale * x)
        conditions = (
            (free, scale * (x - lower), AT_LOW),
            (free, scale * (upper - x), AT_HIGH),
            (at_low, slope, FREE),
            (at_high, -slope, FREE),
        )
        neighbours = [
            active[:i] + bytes([mark]) + active[i + 1 :]
            for where, _, mark in conditions
            for i in np.flatnonzero(where).tolist()
        ]
        if len(self._maps) >= _KEPT_MAPS:
            self._maps.clear()
        slacks = (slack[where] for where, slack, _ in conditions)
        self._maps[active] = np.vstack([x, *slacks]), neighbours
        return self._maps[active]
