"""What the built-in policies share."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.control.switching._protocol import Observation
from cosim.core._arrays import Ints
from cosim.core._scenario import Scenario
from cosim.core._slot import Interval
from cosim.models._lindistflow import LinearModels


@dataclass(frozen=True)
class Setup:
    """What a causal policy is built from. It has no way to the profiles."""

    models: LinearModels
    scenario: Scenario
    agent: bytes | None = None


class BuiltInPolicy:
    """Leaves the banks as they are, and learns nothing."""

    def __init__(self, setup: Setup) -> None:
        self.scenario = setup.scenario
        self.feeder = setup.models.grid.feeder
        self.banks = self.feeder.banks

    def decide(self, observation: Observation) -> Ints:
        return observation.bank_steps

    def observe(self, interval: Interval) -> None:
        """Take in a finished interval."""

    def get_state(self) -> dict[str, Any]:
        return {}

    def set_state(self, state: dict[str, Any]) -> None:
        """Take up what `get_state` returned."""

    def rng(self, purpose: str, count: int = 0) -> np.random.Generator:
        """Return a generator that depends on the seed and the arguments alone: none is saved."""
        return np.random.default_rng([self.scenario.seed, count, *purpose.encode()])
