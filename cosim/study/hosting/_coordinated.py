"""Capacity under coordinated control: the largest plant for which every slot has a safe state.

The state is every inverter's kvar, every tap and every switched bank. A small integer program
proposes it, and OpenDSS solves it. A state that serves a plant is taken to exist for a smaller one.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy.optimize import LinearConstraint, milp

from cosim.core._arrays import Floats
from cosim.core._step import Truth
from cosim.study.hosting._bench import TOLERANCE_PU, BaseSlot, Bench, SlotGroup, SlotOutcome
from cosim.study.hosting._capacity import Limit, first_failure
from cosim.study.hosting._plant import NewPlant

_KVAR_SHARE = 0.44
"""Of its kVA, as IEEE 1547 asks of category B."""
_ROUNDS, _NEW_ROWS, _AIM, _MOST_NODES = 5, 30, -2, 200
_MOVE_PRICE = 1e-3
"""For a control's whole range, beside 1 for a tolerance of the worst criterion."""


class Coordinator:
    """The controls are the new plant's kvar, the other plants', and the taps and banks."""

    def __init__(self, bench: Bench, block: SlotGroup, plant: NewPlant) -> None:
        self._bench, self._block, self._plant = bench, block, plant
        self._per_unit = bench.sensitivities(block.anchors[0])
        effects = np.vstack([self._per_unit[1], block.per_kvar, block.per_step[0]])
        self._effects = effects[:, : bench.criteria.phasor.max() + 1]
        self._first_device = 1 + len(block.per_kvar)
        self._last = np.zeros(len(effects))
        """The change that served the slot before, which often serves the next."""

    def capacity(self, limit: Limit) -> Limit:
        block = self._block
        for at in np.argsort(
            block.weight * self._plant.kw(1.0, 1.0) - 3 * block.sun, kind="stable"
        ):
            slot = block.slots[at]
            if found := first_failure(cache(partial(self.outcome, slot)), 0, limit.size):
                limit = Limit(*found, slot.start.index)
        return limit

    def outcome(self, slot: BaseSlot, size: float) -> SlotOutcome:
        """Return the safest that is found. The plant first comes on with only its own kvar."""
        bench, count = self._bench, len(self._bench.allowed)
        start, low, high = self._bounds(slot, size)

        def solve(x: Floats) -> Truth | None:
            power = self._plant.power(size, slot.start.sun, x[0])
            q_kvar, state = np.split(x[1:], [self._first_device - 1])
            return bench.held(slot, power, np.rint(state).astype(np.int64), q_kvar)

        def by_limits(truth: Truth) -> tuple[Floats, Callable[[np.ndarray], Floats]]:
            criteria, phasors = bench.criteria, bench.read(truth)
            along = criteria.per_phasor(phasors[criteria.phasor])
            over = criteria.excess(phasors) - bench.allowed
            return over, lambda rows: (self._effects[:, criteria.phasor[rows]] * along[rows]).real.T

        def by_change(truth: Truth) -> tuple[Floats, Callable[[np.ndarray], Floats]]:
            way = np.sign(truth.v_pu - slot.readings[: bench.nodes].real) / TOLERANCE_PU
            over = bench.over(truth, truth, slot)[count:]
            return over, lambda rows: (self._effects[:, rows].real * way[rows]).T

        first = np.clip(start + self._last, low, high)
        x, settled = self._safest(solve, by_limits, first if size else start, low, high)
        held = settled
        if bench.max_change_pu:
            own = np.arange(len(start)) == 0
            alone = (np.where(own, end, start) for end in (x, low, high))
            held = self._safest(solve, by_change, *alone)[1]
        found = SlotOutcome(size, bench.over(settled, held, slot))
        if found.worst <= 0:
            self._last = x - start
            return found
        # Whatever the feeder's own controls can do, coordinated control can.
        by_curve = bench.outcome(slot, self._plant, size, self._per_unit)._replace(state=())
        return by_curve if by_curve.worst <= 0 else found

    def _bounds(self, slot: BaseSlot, size: float) -> tuple[Floats, Floats, Floats]:
        """Return the controls as written, and their least and most."""
        feeder, conditions, q_kvar = (
            self._bench.circuit.feeder,
            slot.conditions,
            slot.start.plants.q_kvar,
        )
        assert q_kvar is not None
        most = _KVAR_SHARE * float(self._plant.kva(size, slot.start.sun))
        is_on = self._plant.scenario.night_kvar | (conditions.pv_kw > 0)
        start = np.concatenate([[0], q_kvar, slot.state])
        taps, others = feeder.regulators, conditions.other_bank_steps
        low = [
            [-most],
            conditions.q_min_kvar * is_on,
            taps.lowest_positions,
            0 * feeder.banks.steps,
        ]
        high = [[most], conditions.q_max_kvar * is_on, taps.highest_positions, feeder.banks.steps]
        ends = (np.concatenate([*end, others]) for end in (low, high))
        return start, np.minimum(next(ends), start), np.maximum(next(ends), start)

    def _safest(
        self,
        solve: Callable[[Floats], Truth | None],
        measure: Callable[[Truth], tuple[Floats, Callable[[np.ndarray], Floats]]],
        x: Floats,
        low: Floats,
        high: Floats,
    ) -> tuple[Floats, Truth | None]:
        """Return the controls with the lowest worst row. `measure` gives the rows and gradients."""
        least = np.inf
        best: tuple[Floats, Truth | None] = x, None
        rows = np.zeros(0, dtype=np.int64)
        for _ in range(_ROUNDS):
            if not (truth := solve(x)):
                break
            over, gradients = measure(truth)
            if over.max() < least:
                least, best = over.max(), (x, truth)
            if least <= 0:
                break
            every, expected = gradients(np.arange(len(over))), over
            # Rows are added until the proposal makes none worse than those that it has.
            while not np.isin(expected.argmax(), rows) or expected is over:
                rows = np.union1d(rows, np.argsort(-expected)[:_NEW_ROWS])
                move = self._move(over[rows], every[rows], low - x, high - x)
                expected = over + every @ move
            if expected.max() > max(0.9 * over.max(), 0):
                break
            x = np.clip(x + move, low, high)
        return best

    def _move(self, over: Floats, gradients: Floats, low: Floats, high: Floats) -> Floats:
        """Minimise the worst row, over a move up and a move down of each control."""
        is_whole, span = np.arange(len(low)) >= self._first_device, np.maximum(high - low, 1e-9)
        found = milp(
            np.concatenate([_MOVE_PRICE / span, _MOVE_PRICE / span, [1]]),
            integrality=np.concatenate([is_whole, is_whole, [False]]),
            bounds=(
                np.append(np.zeros(2 * len(low)), _AIM),
                np.concatenate([high, -low, [np.inf]]),
            ),
            constraints=LinearConstraint(
                np.c_[gradients, -gradients, -np.ones(len(over))], ub=-over
            ),
            options={"node_limit": _MOST_NODES, "mip_rel_gap": 0.05, "presolve": False},
        )
        return 0 * low if found.x is None else np.subtract(*found.x[:-1].reshape(2, -1))
