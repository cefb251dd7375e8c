"""A user's own policy, made to look like a built-in one."""

import numpy as np

from cosim.control._copies import interval_copy, slot_copy
from cosim.control._hooks import UsersObject
from cosim.control.switching._base import Policy, Setup
from cosim.control.switching._protocol import CapacitorPolicy, Observation
from cosim.core._errors import RunError
from cosim.core._feeder import Feeder
from cosim.core._step import NO_ACTION, Action, IntervalRecord, View


class UsersPolicy(UsersObject, Policy):
    """Hands out copies, and checks every answer."""

    def __init__(self, own: CapacitorPolicy, setup: Setup) -> None:
        super().__init__(setup)
        self.adopt(own, self.feeder, self.scenario)
        self._observe, self._decide_slot = self.hook("observe"), self.hook("decide_slot")
        self._agent_file = self.hook("agent_file")
        self.acts_in_every_slot = self._decide_slot is not None

    def decide(self, observation: Observation) -> Action:
        return checked_action(self.own.decide(observation), self.feeder)

    def decide_slot(self, view: View, observation: Observation) -> Action:
        if self._decide_slot is None:
            return NO_ACTION
        answer = self._decide_slot(
            slot_copy(view.slot, view.v_read_pu), observation.operations_left
        )
        return checked_action(answer, self.feeder)

    def observe(self, interval: IntervalRecord) -> None:
        if self._observe:
            self._observe(interval_copy(interval))
        self.epsilon, self.loss = (getattr(self.own, name, None) for name in ("epsilon", "loss"))

    def agent_file(self) -> bytes | None:
        return self._agent_file() if self._agent_file else None


def checked_action(answer: object, feeder: Feeder) -> Action:
    """Return a user's answer as an action, or raise `RunError`."""
    steps, most = np.asarray(answer), feeder.banks.steps
    fits = steps.shape == most.shape and steps.dtype.kind in "biuf"
    if not fits or not ((steps >= 0) & (steps <= most) & (steps % 1 == 0)).all():
        raise RunError(
            f"The capacitor policy returned {answer!r}. It must give a whole number of closed "
            f"steps for each of the {len(most)} banks, from 0 to {most.tolist()}."
        )
    return Action(bank_steps=steps.astype(np.int64))
