"""The few bank states that `dqn` scores, and what each has cost of late."""

from typing import Any

import numpy as np

from cosim.control.switching._cost_model import CostModel
from cosim.control.switching._states import all_states, operations, spread_states, state_count
from cosim.core._arrays import Floats, Ints
from cosim.core._feeder import Banks

MEMORIES = np.array([1, 1, 3, 12, 48, 288])
"""The intervals that each running mean spans. The first is of the last slot alone."""


class Candidates:
    """Holds every state where there are few, and otherwise a pool that local search renews.

    `costs` has a row for each of `MEMORIES` and a column a state, in cost per interval.
    """

    def __init__(self, model: CostModel, banks: Banks, size: int, switch_cost: float) -> None:
        self._model, self._banks, self._switch_cost = model, banks, switch_cost
        self._complete = state_count(banks) <= size
        if self._complete:
            self.states = all_states(banks, "dqn")
        else:
            spread = np.resize(spread_states(banks, size - 1), (size - 1, len(banks.steps)))
            self.states = np.vstack([banks.initial_steps, spread])
        self.costs = np.zeros((len(MEMORIES), len(self.states)))
        self.seen = 0
        self._mean_rows = np.zeros((len(MEMORIES), model.width))
        self._last_useful = np.zeros(len(self.states), dtype=np.int64)

    def record(self, rows: Floats) -> None:
        """Cost every candidate on an interval's slots, and bring the running means up to date."""
        by_slot = self._model.costs(rows, self.states) * len(rows)
        self.seen += 1
        weights = 1 / np.minimum(MEMORIES, self.seen)[:, None]
        for means, values in ((self.costs, by_slot), (self._mean_rows, rows)):
            means += weights * (values.mean(axis=0) - means)
            means[0] = values[-1]

    def renew(self, current: Ints, slots: int) -> bool:
        """Search for a better state on one memory, and return whether it joined the pool.

        Every other search is on the last interval, and the longer memories take turns between.
        """
        if self._complete:
            return False
        self._last_useful[self.costs.argmin(axis=1)] = self.seen
        self._last_useful[self._index(current)] = self.seen
        memory = 1 if self.seen % 2 else 2 + self.seen // 2 % (len(MEMORIES) - 2)
        # A saving that has lasted some time is taken to last a few times as long again.
        price = self._switch_cost / (slots * min(4 * MEMORIES[memory], 100))
        total = self.costs[memory] / slots + price * operations(self.states, current)
        found = self._search(self._mean_rows[memory], self.states[total.argmin()], current, price)
        is_new = bool(operations(self.states, found).all())
        if is_new:
            self._admit(found, slots)
        self._last_useful[self._index(found)] = self.seen + 1
        return is_new

    def _index(self, state: Ints) -> int:
        return int(operations(self.states, state).argmin())

    def get_state(self) -> dict[str, Any]:
        names = ("states", "costs", "seen", "_mean_rows", "_last_useful")
        return {name.lstrip("_"): getattr(self, name) for name in names}

    def set_state(self, state: dict[str, Any]) -> None:
        self.states, self.costs, self.seen = state["states"], state["costs"], state["seen"]
        self._mean_rows, self._last_useful = state["mean_rows"], state["last_useful"]

    def _search(self, row: Floats, start: Ints, current: Ints, price: float) -> Ints:
        """Descend the cost's local quadratic, moving one step of one or of two banks at a time."""
        steps, state = self._banks.steps, start.copy()
        gradient, hessian = self._model.quadratic(row, start)
        bank = np.tile(np.arange(len(steps)), 2)
        sign = np.repeat([1, -1], len(steps))
        size = sign / steps[bank]
        cross = hessian[bank][:, bank] * np.outer(size, size)
        own = cross.diagonal().copy()
        cross[bank[:, None] == bank] = np.inf
        for _ in range(int(steps.sum())):
            moved = state[bank] + sign
            away = np.abs(moved - current[bank]) - np.abs(state - current)[bank]
            single = 2 * size * gradient[bank] + own + price * away
            single[(moved < 0) | (moved > steps[bank])] = np.inf
            change = single[:, None] + single + 2 * cross
            np.fill_diagonal(change, single)
            best = np.unravel_index(change.argmin(), change.shape)
            if change[best] >= -1e-15:
                break
            for move in set(best):
                state[bank[move]] += sign[move]
                gradient = gradient + hessian[bank[move]] * size[move]
        return state

    def _admit(self, state: Ints, slots: int) -> None:
        """Replace the candidate that has been of no use for longest.

        The newcomer's history is its nearest neighbour's, plus their difference at mean load.
        """
        neighbour = int(self._model.distances(state[None], self.states).argmin())
        pair = self._model.costs(self._mean_rows, np.array([state, self.states[neighbour]]))
        history = self.costs[:, neighbour] + slots * (pair[:, 0] - pair[:, 1])
        place = self._last_useful.argmin()
        self.states[place], self.costs[:, place] = state, history
