"""Counting bank operations and tap steps, and holding a policy to the daily limits."""

from typing import Any

import numpy as np

from cosim.control.switching._protocol import Observation
from cosim.control.switching._registry import SEES_THE_FUTURE
from cosim.core._arrays import Ints
from cosim.core._feeder import Feeder
from cosim.core._scenario import Scenario
from cosim.core._step import NO_ACTION, Action, Conditions, IntervalRecord, Record

_NO_LIMIT = 10**9


class Ledger:
    """An operation is one step of one bank, opened or closed. A day ends at midnight."""

    def __init__(self, feeder: Feeder, scenario: Scenario) -> None:
        self._scenario = scenario
        limit = scenario.max_daily_operations
        unlimited = limit is None or scenario.capacitors in SEES_THE_FUTURE
        self._allowance = np.full(len(feeder.banks.names), _NO_LIMIT if unlimited else limit)
        self._steps = feeder.banks.initial_steps
        self._operations = 0
        self._day, self._left = 0, self._allowance

    def left(self, hour: float) -> Ints:
        """Return the operations that each bank has left, `hour` hours after the first midnight."""
        if hour // 24 != self._day:
            self._day, self._left = int(hour // 24), self._allowance
        return self._left

    def observation(self, index: int, hour: float) -> Observation:
        """Return what a policy is told before slot `index`."""
        interval = index // self._scenario.interval_slots
        return Observation(interval, hour % 24, self._steps.copy(), self.left(hour).copy())

    def permit(self, wanted: Action, hour: float) -> Action:
        """Cut the moves short at the limits, and count them."""
        if wanted.bank_steps is None:
            return NO_ACTION
        left = self.left(hour)
        moves = np.minimum(np.maximum(wanted.bank_steps - self._steps, -left), left)
        if not moves.any():
            return NO_ACTION
        self._count(self._steps + moves)
        return Action(bank_steps=self._steps)

    def follow(self, ended: Conditions) -> None:
        """Count what the feeder's own controls did in a slot."""
        self._count(ended.bank_steps)

    def close(self, records: list[Record]) -> IntervalRecord:
        """Return the interval of these slots, with the moves that were made since the last."""
        operations, self._operations = self._operations, 0
        index = records[0].slot.index // self._scenario.interval_slots
        price = self._scenario.switch_cost * operations
        return IntervalRecord(index, tuple(records), operations, 0, price)

    def _count(self, steps: Ints) -> None:
        moves = np.abs(steps - self._steps)
        self._steps, self._left = steps, self._left - moves
        self._operations += int(moves.sum())

    def get_state(self) -> dict[str, Any]:
        return {"steps": self._steps, "day": self._day, "left": self._left}

    def set_state(self, state: dict[str, Any]) -> None:
        self._steps, self._day, self._left = state["steps"], state["day"], state["left"]
