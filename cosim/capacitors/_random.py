"""`random`: the paper's RandCap."""

from cosim._arrays import Ints
from cosim.capacitors._base import BuiltInPolicy
from cosim.capacitors._protocol import Observation


class Random(BuiltInPolicy):
    def decide(self, observation: Observation) -> Ints:
        return self.rng("random", observation.interval).integers(self.banks.steps + 1)
