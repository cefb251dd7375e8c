"""`greedy`: the state that the controller's model finds best for the last interval."""

from typing import Any

import numpy as np

from cosim.control.inverters._protocol import EXACT_GAP
from cosim.control.switching._base import Setup
from cosim.control.switching._devices import all_states, operations, within
from cosim.control.switching._modelled import ModelledPolicy
from cosim.control.switching._protocol import Observation
from cosim.core._arrays import Floats
from cosim.core._step import Action, IntervalRecord, Record
from cosim.models._lindistflow import magnitudes


class Greedy(ModelledPolicy):
    """Counts the switching cost of getting there, and stays put on a tie."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._states = all_states(self.banks, "greedy")
        self._costs = np.zeros(len(self._states))

    def decide(self, observation: Observation) -> Action:
        moves = operations(self._states, observation.bank_steps)
        total = self._costs + (self.objective.switch_cost + 1e-15) * moves
        best = np.argmin(
            np.where(within(self._states, self.devices.reach(observation)), total, np.inf)
        )
        return Action(bank_steps=self._states[best])

    def observe(self, interval: IntervalRecord) -> None:
        if interval.converged:
            predicted = np.array([self._prediction(result) for result in interval.slots])
            rows = self.model.rows(interval.slots, predicted)
            self._costs = self.model.costs(rows, self._states).sum(axis=0)

    def _prediction(self, result: Record) -> Floats | None:
        """Return the controller's voltages or, where it invented losses, LinDistFlow's."""
        if (result.relaxation_gap or 0) <= EXACT_GAP:
            return result.v_model_pu
        model = self._models.at(result.slot.taps)
        return magnitudes(model.v_squared(result.slot, result.q_kvar))

    def get_state(self) -> dict[str, Any]:
        return {"costs": self._costs}

    def set_state(self, state: dict[str, Any]) -> None:
        self._costs = state["costs"]
