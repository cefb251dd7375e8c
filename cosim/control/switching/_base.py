"""What the loop may ask of a switching policy."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.control._hooks import Resumable
from cosim.control.inverters._base import Controller
from cosim.control.switching._identity import Identity
from cosim.control.switching._protocol import Observation
from cosim.core._chance import generator
from cosim.core._scenario import Scenario
from cosim.core._step import NO_ACTION, Action, Conditions, Decision, IntervalRecord, View
from cosim.models._lindistflow import LinearModels
from cosim.models._objective import Objective


@dataclass(frozen=True)
class Setup:
    """What a causal policy is built from. It has no way to the profiles."""

    models: LinearModels
    scenario: Scenario
    controller: Controller
    identity: Identity
    """Of the true feeder, so that an agent loads whatever the errors in the model."""
    agent: bytes | None = None


class Policy(Resumable):
    """By default it moves nothing, and learns nothing."""

    acts_in_every_slot = False
    """Whether the loop calls `decide_slot`."""
    mends = False
    """Whether it calls `mend`."""
    epsilon: float | None = None
    """A learner's exploration rate in the last interval."""
    loss: float | None = None
    """Its training loss."""
    searched_on: str | None = None
    """The model on which a policy that sees the future planned."""

    def __init__(self, setup: Setup) -> None:
        self.scenario = setup.scenario
        self.feeder = setup.models.grid.feeder
        self.objective = Objective(self.scenario, self.feeder)
        self.banks = self.feeder.banks

    def decide(self, observation: Observation) -> Action:
        """Return the moves to make before an interval."""
        return NO_ACTION

    def decide_slot(self, view: View, observation: Observation) -> Action:
        """Return the moves to make before a slot."""
        return NO_ACTION

    def mend(self, slot: Conditions, decision: Decision, observation: Observation) -> Action:
        """Return the moves to make at once, having seen what the inverters would do in a slot.

        The slot has any move just decided, and the observation is from before it.
        """
        return NO_ACTION

    def forget(self) -> None:
        """Drop the warm starts, as every run does at a checkpoint."""

    def get_state(self) -> dict[str, Any]:
        return {}

    def observe(self, interval: IntervalRecord) -> None:
        """Take in what the sensors report of a finished interval."""

    def agent_file(self) -> bytes | None:
        """Return what a learner has learned."""
        return None

    def warnings(self) -> list[str]:
        return []

    def rng(self, purpose: str, count: int = 0) -> np.random.Generator:
        """Return a generator that depends on the seed and the arguments alone: none is saved."""
        return generator(self.scenario.seed, purpose, count)
