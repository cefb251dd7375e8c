"""`random`: the paper's RandCap."""

from cosim.control.switching._base import BuiltInPolicy
from cosim.control.switching._protocol import Observation
from cosim.core._arrays import Ints


class Random(BuiltInPolicy):
    def decide(self, observation: Observation) -> Ints:
        return self.rng("random", observation.interval).integers(self.banks.steps + 1)
