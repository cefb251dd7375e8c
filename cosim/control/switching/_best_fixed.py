"""`best-fixed`: the one state that is cheapest over the whole run. It sees the future."""

from collections.abc import Iterator

import numpy as np

from cosim.control.switching._devices import operations
from cosim.control.switching._hindsight import ListingHindsight
from cosim.core._arrays import Floats, Ints


class BestFixed(ListingHindsight):
    def plan(self, costs: Iterator[Floats]) -> Ints:
        total = self.objective.switch_cost * operations(self.states, self.banks.initial_steps)
        intervals = 0
        for cost in costs:
            total = total + cost
            intervals += 1
        return np.full(intervals, np.argmin(total))
