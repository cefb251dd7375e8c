"""A bus's capacity: the largest plant such that neither it nor a smaller one fails in any slot.

Passing is not monotonic, since a tap step can mend what a smaller plant broke. But while the taps
and banks keep one state, the criteria are smooth in the size. So a range of sizes is cleared by
its two ends if they have the same state, or if they are one step apart and no criterion could fail
within so short a range.
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from cosim.core._arrays import Floats
from cosim.study.hosting._bench import TOLERANCE_PU, Bench, SlotGroup, SlotOutcome
from cosim.study.hosting._plant import NewPlant
from cosim.study.hosting._screening import Screening, Suspect, fit

PRECISION, LEAST_KW = 0.03, 0.05
"""A capacity is within this share of a size that fails, or within so many kW of one."""
_NARROWEST = 0.003
"""A failure may be missed in a range of sizes that is narrower than this share of them."""
_FIRST_RISE_PU, _KEPT_OUTCOMES = 0.08, 100
_SHARES_WITHOUT_MODEL = (1, 0.75, 0.5, 0.25)


class Limit(NamedTuple):
    """A size that passes, and what fails at one a little larger. `slot` is None at the most."""

    size: float
    row: int | None = None
    slot: int | None = None


def first_failure(
    at: Callable[[float], SlotOutcome],
    low: float,
    high: float,
    reach: Callable[[float, float], Floats] | None = None,
) -> tuple[float, int | None] | None:
    """Return the last size that passes before the first that fails, and the row that then does.

    `reach` bounds the change of each row between two sizes with the devices held.
    """
    above = at(high)
    if above.worst <= 0 and reach is None:
        return None
    below = at(low)
    if below.worst > 0:
        return first_failure(at, 0, low, reach) if low else (0, _row(below))
    middle = (low + high) / 2
    if above.worst <= 0:
        assert reach
        is_short = (np.maximum(below.over, above.over) + reach(low, high)).max() <= 0
        moves = np.abs(np.subtract(above.state, below.state)).sum()
        if not moves or (is_short and moves == 1) or high - low < max(_NARROWEST * high, LEAST_KW):
            return None
    elif high - low < max(PRECISION * high, LEAST_KW):
        return low, _row(above, below)
    elif len(above.over):
        # Aim just under the place where the first row would cross, and then just over it.
        row = _row(above, below)
        crossing = low + (high - low) * float(below.over[row] / (below.over[row] - above.over[row]))
        aim = max(crossing * (1 - PRECISION / 2), low * (1 + 0.9 * PRECISION))
        is_smooth = below.state == above.state or not low
        middle = (
            min(max(aim, low + (high - low) / 20), high * (1 - PRECISION / 2))
            if is_smooth
            else middle
        )
    return first_failure(at, low, middle, reach) or first_failure(at, middle, high, reach)


def _row(failed: SlotOutcome, passed: SlotOutcome | None = None) -> int | None:
    """Return the row that crosses first on the way from the one to the other."""
    if not len(rows := np.flatnonzero(failed.over > 0)):
        return None
    room = -passed.over[rows] if passed else 1.0
    return int(rows[np.argmin(room / failed.over[rows])])


class SizeSearch:
    """For the bus that the bench is connected to, under the feeder's own controls."""

    def __init__(self, bench: Bench, block: SlotGroup, plant: NewPlant, limit: Limit) -> None:
        """`limit` is the most that other slots allow."""
        self._bench, self._block, self._plant, self._limit = bench, block, plant, limit
        self._known: dict[tuple[int, float, tuple[int, ...]], SlotOutcome] = {}
        self._per_unit = bench.sensitivities(block.anchors[0])
        criteria = bench.criteria
        self._per_kw, self._per_kvar = (
            np.append(
                size[criteria.phasor] * np.abs(criteria.scale), size[: bench.nodes] / TOLERANCE_PU
            )
            for size in map(np.abs, self._per_unit)
        )

    def capacity(self) -> Limit:
        bench, block, plant = self._bench, self._block, self._plant
        cleared, top, model = 0.0, max(self._first_guess(), 1.0), None
        while (top := min(top, self._limit.size)) > cleared + LEAST_KW:
            if (fitted := fit(bench, block, plant, top)) is None:
                # A plant so large has no solution with the taps held, so there is no model of it.
                for anchor in block.anchors:
                    self._follow_up(Suspect(top, block.slots.index(anchor), top, top, ()))
                if self._limit.size >= top:
                    self._without_model(top)
            else:
                model = Screening(bench, block, plant, fitted)
                for suspect in model.suspects(top):
                    # The margins grow with `top`, so a much lower limit gets a new model.
                    if suspect.size >= self._limit.size or self._limit.size < top / 2:
                        break
                    if suspect.high > cleared:
                        self._follow_up(suspect)
            if self._limit.size >= (top if fitted is None else top / 2):
                cleared, top = top, 2 * top
        before = None
        while model and self._limit is not before:
            before = self._limit
            for suspect in model.doubts(before.size):
                self._follow_up(suspect)
        if not bench.controls.is_whole:
            self._without_model(self._limit.size)
        return self._limit

    def _first_guess(self) -> float:
        """Return the size at which a current or the change of voltage would first be too much."""
        bench, slot = self._bench, self._block.anchors[self._plant.is_load]
        criteria, sun = bench.criteria, self._block.sun.max()
        sizes = self._limit.size * 0.85 ** np.arange(80)[::-1]
        changes = (
            self._plant.kw(sizes, sun)[:, None] * self._per_unit[0][: criteria.phasor.max() + 1]
        )
        rise_pu = np.abs(changes[:, : bench.nodes]).max(axis=1)
        over = criteria.excess(slot.readings[: changes.shape[1]] + changes) - bench.allowed
        most_pu = bench.max_change_pu * (1 + self._plant.gives_kvar) or _FIRST_RISE_PU
        fails = (over[:, 2 * bench.nodes :] > 0).any(axis=1) | (rise_pu > most_pu)
        return float(1.1 * sizes[fails.argmax()]) if fails.any() else self._limit.size

    def _follow_up(self, suspect: Suspect) -> None:
        """Clear a suspect in OpenDSS, or else find the first size at which its slot fails."""
        bench, slot, plant = self._bench, self._block.slots[suspect.slot], self._plant
        low, high = (min(size, self._limit.size) for size in (suspect.low, suspect.high))
        if len(self._known) > _KEPT_OUTCOMES:
            self._known.clear()

        def at(size: float, state: tuple[int, ...] = ()) -> SlotOutcome:
            if (key := (suspect.slot, size, state)) not in self._known:
                self._known[key] = bench.outcome(slot, plant, size, self._per_unit, state)
            return self._known[key]

        def reach(low: float, high: float) -> Floats:
            ends = np.array([low, high]), slot.start.sun
            kw, kva = np.ptp(plant.kw(*ends)), np.ptp(plant.kva(*ends))
            return np.asarray(1.2 * (kw * self._per_kw + 0.44 * kva * self._per_kvar))

        # One solution with the devices held as the model has them is enough to clear most.
        sizes = [high, low] if suspect.state and suspect.size <= low else [high]
        if any(at(size, suspect.state).worst > 0 for size in sizes) and (
            found := first_failure(at, low, high, reach)
        ):
            limit = Limit(*found, slot.start.index)
            self._limit = min(self._limit, limit, key=lambda each: each.size)

    def _without_model(self, top: float) -> None:
        """Solve every slot at a few sizes up to the limit, for as long as that lowers it."""
        before = None
        while self._limit is not before:
            before = self._limit
            for share, slot in product(
                _SHARES_WITHOUT_MODEL, np.argsort(-self._block.sun).tolist()
            ):
                size = share * min(top, self._limit.size)
                self._follow_up(Suspect(size, slot, size, size, ()))
