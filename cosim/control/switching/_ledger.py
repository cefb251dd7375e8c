"""Counting bank operations and tap steps, and holding a policy to the daily limits."""

from typing import Any

import numpy as np

from cosim.control.switching._protocol import Observation
from cosim.control.switching._registry import SEES_THE_FUTURE
from cosim.core._arrays import Ints
from cosim.core._feeder import Feeder
from cosim.core._regulators import tap_positions, tap_ratios
from cosim.core._scenario import Scenario
from cosim.core._step import NO_ACTION, Action, Conditions, IntervalRecord, Record
from cosim.models._objective import Objective

NO_LIMIT = 10**9


class _Account:
    """Where each device of one kind stands, and how many steps it has left today."""

    def __init__(self, start: Ints, daily_limit: int | None) -> None:
        self.allowance = np.full(len(start), NO_LIMIT if daily_limit is None else daily_limit)
        self.at, self.left, self.moves = start, self.allowance, 0

    def nearest(self, wanted: Ints) -> Ints | None:
        """Return how far towards `wanted` the limit allows, or None if that is no move."""
        moves = np.minimum(np.maximum(wanted - self.at, -self.left), self.left)
        return self.at + moves if moves.any() else None

    def move_to(self, reached: Ints) -> None:
        moves = np.abs(reached - self.at)
        self.at, self.left = reached, np.maximum(self.left - moves, 0)
        self.moves += int(moves.sum())


class Ledger:
    """An operation is one step of one bank or tap, either way. A day ends at midnight."""

    def __init__(self, feeder: Feeder, scenario: Scenario) -> None:
        self._regulators, self._interval_slots = feeder.regulators, scenario.interval_slots
        self._objective = Objective(scenario, feeder)
        limits = (scenario.max_daily_operations, scenario.max_daily_taps)
        banks, taps = (None, None) if scenario.capacitors in SEES_THE_FUTURE else limits
        self._banks = _Account(feeder.banks.initial_steps, banks)
        self._taps = _Account(
            feeder.regulators.initial_positions, taps if scenario.regulators == "controlled" else 0
        )
        self._day = 0

    def left(self, hour: float) -> Ints:
        """Return the operations that each bank has left, `hour` hours after the first midnight."""
        if hour // 24 != self._day:
            self._day = int(hour // 24)
            self._banks.left, self._taps.left = self._banks.allowance, self._taps.allowance
        return self._banks.left

    def observation(self, index: int, hour: float) -> Observation:
        """Return what a policy is told before slot `index`."""
        arrays = (self._banks.at, self.left(hour), self._taps.at, self._taps.left)
        return Observation(index // self._interval_slots, hour % 24, *map(np.ndarray.copy, arrays))

    def permit(self, wanted: Action, so_far: Action, hour: float) -> Action:
        """Return a slot's moves `so_far`, changed as `wanted` and cut short at the limits.

        Nothing is counted yet, since a later decision in the slot may take a move back.
        """
        self.left(hour)
        steps, taps, regulators = so_far.bank_steps, so_far.taps, self._regulators
        if wanted.bank_steps is not None:
            steps = self._banks.nearest(wanted.bank_steps)
        if wanted.taps is not None:
            positions = self._taps.nearest(tap_positions(regulators, wanted.taps))
            taps = None if positions is None else tap_ratios(regulators, positions)
        if _same(steps, so_far.bank_steps) and _same(taps, so_far.taps):
            return so_far
        return NO_ACTION if steps is None and taps is None else Action(None, None, steps, taps)

    def book(self, moves: Action) -> None:
        """Count the moves that a slot is given."""
        if moves.bank_steps is not None:
            self._banks.move_to(moves.bank_steps)
        if moves.taps is not None:
            self._taps.move_to(tap_positions(self._regulators, moves.taps))

    def follow(self, ended: Conditions) -> None:
        """Count what the feeder's own controls did in a slot."""
        self._banks.move_to(ended.bank_steps)
        self._taps.move_to(tap_positions(self._regulators, ended.taps))

    def close(self, records: list[Record]) -> IntervalRecord:
        """Return the interval of these slots, with the moves that were made since the last."""
        switches, tap_steps = self._banks.moves, self._taps.moves
        self._banks.moves = self._taps.moves = 0
        index = records[0].slot.index // self._interval_slots
        price = self._objective.switch_cost * switches + self._objective.tap_cost * tap_steps
        return IntervalRecord(index, tuple(records), switches, tap_steps, price)

    def get_state(self) -> dict[str, Any]:
        banks = {"steps": self._banks.at, "day": self._day, "left": self._banks.left}
        return banks | {"taps_left": self._taps.left}

    def set_state(self, state: dict[str, Any], taps: Any) -> None:
        """Take up a state, with the regulators at the ratios `taps`."""
        self._banks.at, self._day, self._banks.left = state["steps"], state["day"], state["left"]
        self._taps.at = tap_positions(self._regulators, taps)
        self._taps.left = state.get("taps_left", self._taps.allowance)


def _same(ours: Any, theirs: Any) -> bool:
    return ours is theirs or np.array_equal(ours, theirs)
