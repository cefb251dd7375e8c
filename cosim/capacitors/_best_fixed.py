"""`best-fixed`: the one state that is cheapest over the whole run. It sees the future."""

from collections.abc import Iterator

import numpy as np

from cosim._arrays import Floats, Ints
from cosim.capacitors._hindsight import HindsightPolicy
from cosim.capacitors._states import operations


class BestFixed(HindsightPolicy):
    def plan(self, costs: Iterator[Floats]) -> Ints:
        total = self.scenario.switch_cost * operations(self.states, self.banks.initial_steps)
        intervals = 0
        for cost in costs:
            total = total + cost
            intervals += 1
        return np.full(intervals, np.argmin(total))
