"""`oracle`: the cheapest sequence of states, switching cost included. It sees the future."""

from collections.abc import Iterator

import numpy as np

from cosim.control.switching._devices import operations
from cosim.control.switching._hindsight import ListingHindsight
from cosim.core._arrays import Floats, Ints


class Oracle(ListingHindsight):
    """Dynamic programming over the intervals."""

    def plan(self, costs: Iterator[Floats]) -> Ints:
        start = self.banks.initial_steps
        best = np.where(operations(self.states, start) == 0, 0.0, np.inf)
        came_from = []
        for cost in costs:
            best, origins = self._cheapest_arrival(best)
            best = best + cost
            came_from.append(origins.astype(np.int16))
        path = [int(np.argmin(best))]
        for earlier in came_from[:0:-1]:
            path.append(int(earlier[path[-1]]))
        return np.array(path[::-1])

    def _cheapest_arrival(self, best: Floats) -> tuple[Floats, Ints]:
        """Return the least cost of arriving in each state, and the state that it comes from.

        The switching cost adds up bank by bank, so the banks can be moved one at a time.
        """
        origins = np.arange(len(best))
        after = len(best)
        for steps in self.banks.steps:
            after //= steps + 1
            shape = (-1, steps + 1, after)
            levels = np.arange(steps + 1)
            moves = self.objective.switch_cost * np.abs(levels[:, None] - levels)
            options = best.reshape(shape)[:, None] + moves[:, :, None]
            origins = np.take_along_axis(origins.reshape(shape), options.argmin(axis=2), 1).ravel()
            best = options.min(axis=2).ravel()
        return best, origins
