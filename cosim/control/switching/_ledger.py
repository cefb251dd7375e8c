"""Counting bank operations, and holding a policy to the daily limit."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cosim.control.switching._registry import SEES_THE_FUTURE
from cosim.core._arrays import Ints
from cosim.core._errors import RunError
from cosim.core._feeder import Banks
from cosim.core._scenario import Scenario

_NO_LIMIT = 10**9


class Ledger:
    """An operation is one step of one bank, opened or closed. A day ends at midnight."""

    def __init__(self, banks: Banks, scenario: Scenario) -> None:
        self._banks = banks
        limit = scenario.max_daily_operations
        unlimited = limit is None or scenario.capacitors in SEES_THE_FUTURE
        self._allowance = np.full(len(banks.names), _NO_LIMIT if unlimited else limit)
        self.steps = banks.initial_steps
        self.operations = 0
        self._day, self._left = 0, self._allowance

    def left(self, hour: float) -> Ints:
        """Return the operations that each bank has left, `hour` hours after the first midnight."""
        if hour // 24 != self._day:
            self._day, self._left = int(hour // 24), self._allowance
        return self._left.copy()

    def permitted(self, wanted: ArrayLike, left: Ints) -> Ints:
        """Check a policy's answer, and cut its moves short at the limit."""
        steps, most = np.asarray(wanted), self._banks.steps
        fits = steps.shape == most.shape and steps.dtype.kind in "biuf"
        if not fits or not ((steps >= 0) & (steps <= most) & (steps % 1 == 0)).all():
            raise RunError(
                f"The capacitor policy returned {wanted!r}. It must give a whole number of closed "
                f"steps for each of the {len(most)} banks, from 0 to {most.tolist()}."
            )
        moves = steps.astype(np.int64) - self.steps
        return np.asarray(self.steps + np.minimum(np.maximum(moves, -left), left))

    def record(self, steps: Ints) -> None:
        moves = np.abs(steps - self.steps)
        self.steps, self._left = steps, self._left - moves
        self.operations += int(moves.sum())

    def get_state(self) -> dict[str, Any]:
        return {"steps": self.steps, "day": self._day, "left": self._left}

    def set_state(self, state: dict[str, Any]) -> None:
        self.steps, self._day, self._left = state["steps"], state["day"], state["left"]
