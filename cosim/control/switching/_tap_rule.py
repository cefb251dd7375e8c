"""Controlled taps for a policy that knows only banks."""

from typing import Any

import numpy as np

from cosim.control.switching._base import Policy, Setup
from cosim.control.switching._devices import Reach
from cosim.control.switching._protocol import Observation
from cosim.control.switching._smoothed import Smoothed
from cosim.core._arrays import Ints
from cosim.core._step import NO_ACTION, Action, Conditions, Decision, IntervalRecord, View


class WithTapRule(Policy):
    """In an interval for which the policy gives no taps, `smoothed` chooses them for its banks."""

    mends = True

    def __init__(self, policy: Policy, setup: Setup) -> None:
        super().__init__(setup)
        self._policy, self._rule = policy, Smoothed(setup)
        self.acts_in_every_slot, self.can_resume = policy.acts_in_every_slot, policy.can_resume
        self._has_taps = False

    def decide(self, observation: Observation) -> Action:
        devices = self._rule.devices
        current, reach = devices.state(observation), devices.reach(observation)
        action = self._policy.decide(observation)
        self._has_taps = action.taps is not None
        if self._has_taps:
            return action
        steps = current[: devices.banks] if action.bank_steps is None else action.bank_steps
        return devices.action(self._rule.best(current, _with_banks_at(steps, reach)))

    def decide_slot(self, view: View, observation: Observation) -> Action:
        action = self._policy.decide_slot(view, observation)
        self._has_taps |= action.taps is not None
        return action

    def mend(self, slot: Conditions, decision: Decision, observation: Observation) -> Action:
        if self._has_taps:
            return NO_ACTION
        reach = _with_banks_at(slot.bank_steps, self._rule.devices.reach(observation))
        return self._rule.mend_within(slot, decision, observation, reach)

    def observe(self, interval: IntervalRecord) -> None:
        self._rule.observe(interval)
        self._policy.observe(interval)
        self.epsilon, self.loss = self._policy.epsilon, self._policy.loss

    def agent_file(self) -> bytes | None:
        return self._policy.agent_file()

    def warnings(self) -> list[str]:
        return self._policy.warnings() + self._rule.warnings()

    def forget(self) -> None:
        self._policy.forget()
        self._rule.forget()

    def get_state(self) -> dict[str, Any]:
        return {"policy": self._policy.get_state(), "rule": self._rule.get_state()}

    def set_state(self, state: dict[str, Any]) -> None:
        self._policy.set_state(state["policy"])
        self._rule.set_state(state["rule"])


def _with_banks_at(steps: Ints, reach: Reach) -> Reach:
    """Return the reach with the banks as near to `steps` as their daily limit lets them go."""
    both = np.array(reach)
    both[:, : len(steps)] = np.clip(steps, *both[:, : len(steps)])
    return both[0], both[1]
