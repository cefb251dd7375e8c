"""`random`: the paper's RandCap."""

from cosim.control.switching._base import Policy
from cosim.control.switching._protocol import Observation
from cosim.core._step import Action


class Random(Policy):
    def decide(self, observation: Observation) -> Action:
        rng = self.rng("random", observation.interval)
        return Action(bank_steps=rng.integers(self.banks.steps + 1))
