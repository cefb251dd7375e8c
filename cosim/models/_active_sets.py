"""A box QP of a few unknowns, solved by trying which bounds are active.

It is min x'Hx / 2 + g'x, with H fixed and well conditioned. Each answer meets the optimality
conditions, and a problem whose answer is not found soon is left to the caller.
"""

from functools import cached_property

import numpy as np

from cosim.core._arrays import Floats, Ints

FREE, AT_HIGH, AT_LOW = 0, 1, 3
"""The marks in an active set, a byte an unknown. They are DAQP's."""
# With more unknowns, the same bounds are seldom active twice.
_MOST_UNKNOWNS = 10
# An inverse loses this factor in precision.
_WORST_CONDITION = 1e7
_KEPT_MAPS = 1000
_OPTIMALITY = 1e-10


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

    def walk_many(self, gradients: Floats, low: Floats, high: Floats) -> tuple[Floats, Ints]:
        """Walk for every row at once, all scaled. Return the optima, and the rows that have none.

        Each starts with every unknown on the bound that its gradient points to.
        """
        hessian, (count, size) = self._hessian, gradients.shape
        x = np.where(gradients < 0, high, low)
        free, firsts = np.zeros(count, dtype=np.intp), np.arange(0, x.size, size)
        tolerance = _OPTIMALITY * np.abs(gradients).max()
        slope = x.dot(hessian) + gradients
        for _ in range(3 * size):
            wanted = np.minimum(np.maximum(x - slope, low), high)
            misses = np.abs(wanted - x)
            worst = misses.argmax(axis=1)
            rows = (~(misses.take(firsts + worst) <= tolerance)).nonzero()[0]
            if not len(rows):
                break
            # The worst unknown of each leaves its bound, or is stopped at the one that it passed.
            worst = worst[rows]
            x[rows, worst] = wanted[rows, worst]
            free[rows] ^= 1 << worst
            x -= ((x.dot(hessian) + gradients)[:, None] @ self._inverses.take(free, axis=0))[:, 0]
            slope = x.dot(hessian) + gradients
        return x, rows

    @cached_property
    def _inverses(self) -> Floats:
        """H's inverse on each set of free unknowns, which a number's bits mark, and 0 elsewhere."""
        size = len(self._hessian)
        free = np.arange(2**size)[:, None] >> np.arange(size) & 1
        both = free[:, :, None] * free[:, None]
        return np.asarray(np.linalg.inv(np.where(both, self._hessian, np.eye(size))) * both)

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
