"""The few states that `dqn` scores, and what each has cost of late."""

from typing import Any

import numpy as np

from cosim.control.switching._cost_model import CostModel
from cosim.control.switching._devices import (
    Reach,
    operations,
    spread_states,
    state_count,
    states_within,
)
from cosim.core._arrays import Floats, Ints
from cosim.core._feeder import Banks

MEMORIES = np.array([1, 1, 3, 12, 48, 288])
"""The intervals that each running mean spans. The first is of the last row alone."""


class Candidates:
    """Holds every state where there are few, and otherwise a pool that local search renews.

    `costs` has a row for each of `MEMORIES` and a column a state, in cost per interval.
    """

    def __init__(self, model: CostModel, banks: Banks, size: int) -> None:
        self._model, self._devices = model, model.devices
        devices, count = model.devices, len(banks.steps)
        self._everywhere = (devices.lowest, devices.highest)
        self._complete = state_count(self._everywhere) <= size
        if self._complete:
            self.states = states_within(self._everywhere)
        else:
            self.states = np.tile(devices.initial, (size, 1))
            if count:
                self.states[1:, :count] = np.resize(
                    spread_states(banks, size - 1), (size - 1, count)
                )
        self.costs = np.zeros((len(MEMORIES), len(self.states)))
        self.seen = 0
        self._mean_rows = np.zeros((len(MEMORIES), model.width))
        self._last_useful = np.zeros(len(self.states), dtype=np.int64)

    def record(self, rows: Floats, slots: int) -> None:
        """Cost every candidate on an interval's rows, and bring the running means up to date."""
        by_row = self._model.costs(rows, self.states) * slots
        self.seen += 1
        weights, shares = 1 / np.minimum(MEMORIES, self.seen)[:, None], len(rows)
        for means, values in ((self.costs, by_row), (self._mean_rows, rows)):
            means += weights * (np.add.reduce(values) / shares - means)
            means[0] = values[-1]

    def renew(self, current: Ints, slots: int, reach: Reach | None = None) -> bool:
        """Search for a better state on one memory, and return whether the pool changed.

        Every other search is on the last interval, and the longer memories take turns between.
        """
        if self._complete:
            return False
        self._last_useful[self.costs.argmin(axis=1)] = self.seen
        changed = self._admit(current, slots, self.seen)  # A mend may have left the pool.
        memory = 1 if self.seen % 2 else 2 + self.seen // 2 % (len(MEMORIES) - 2)
        # A saving that has lasted some time is taken to last a few times as long again.
        lasting = slots * min(4 * MEMORIES[memory], 100)
        total = self.costs[memory] / slots + self._devices.price(self.states, current) / lasting
        found = self._model.search(
            self._mean_rows[memory],
            self.states[total.argmin()],
            current,
            self._devices.prices / lasting,
            reach or self._everywhere,
        )
        return self._admit(found, slots, self.seen + 1) or changed

    def get_state(self) -> dict[str, Any]:
        names = ("states", "costs", "seen", "_mean_rows", "_last_useful")
        return {name.lstrip("_"): getattr(self, name) for name in names}

    def set_state(self, state: dict[str, Any]) -> None:
        # An earlier release may have kept its memories on another model. They then start again.
        if state["mean_rows"].shape == self._mean_rows.shape:
            self.states, self.costs, self.seen = state["states"], state["costs"], state["seen"]
            self._mean_rows, self._last_useful = state["mean_rows"], state["last_useful"]

    def _admit(self, state: Ints, slots: int, useful: int) -> bool:
        """Let a new state replace the candidate that has been of no use for longest.

        The newcomer's history is its nearest neighbour's, plus their difference at mean load.
        """
        apart = operations(self.states, state)
        place = apart.argmin()
        if is_new := bool(apart[place]):
            neighbour = int(self._model.distances(state[None], self.states).argmin())
            pair = self._model.costs(self._mean_rows, np.array([state, self.states[neighbour]]))
            history = self.costs[:, neighbour] + slots * (pair[:, 0] - pair[:, 1])
            place = self._last_useful.argmin()
            self.states[place], self.costs[:, place] = state, history
        self._last_useful[place] = useful
        return is_new
