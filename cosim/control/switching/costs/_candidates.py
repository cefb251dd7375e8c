"""A few candidate states, and what each has cost of late."""

from typing import Any

import numpy as np

from cosim.control.switching._limits import Ration
from cosim.control.switching._protocol import Observation
from cosim.control.switching._states import Reach, spread_states, state_count, states_within
from cosim.control.switching.costs._base import CostModel
from cosim.core._arrays import Floats, Ints
from cosim.core._scenario import Scenario
from cosim.core._step import IntervalRecord

MEMORIES = np.array([1, 1, 3, 12, 48, 288])
"""The intervals that each running mean spans, up to a day. The first is of the last row alone."""
LAST_INTERVAL, LONGEST = 1, -1


class Candidates:
    """Holds every state where there are few, and otherwise a pool that a search renews.

    `costs` has a row for each of `MEMORIES` and a column for each state, in cost per interval.
    """

    def __init__(self, model: CostModel, scenario: Scenario) -> None:
        self._model, self._devices = model, model.devices
        devices, size = model.devices, scenario.dqn.candidates
        self.ration = Ration(devices, scenario)
        self._reach = devices.everywhere
        self._complete = state_count(devices.everywhere) <= size
        if self._complete:
            self.states = states_within(devices.everywhere)
        else:
            self.states = np.tile(devices.initial, (size, 1))
            if count := devices.banks:
                spread = spread_states(devices.highest[:count], size - 1)
                self.states[1:, :count] = np.resize(spread, (size - 1, count))
        self.costs = np.zeros((len(MEMORIES), len(self.states)))
        self.seen = 0
        self._mean_rows = np.zeros((len(MEMORIES), model.width))
        self._last_useful = np.zeros(len(self.states), dtype=np.int64)

    def choose(self, values: Floats, observation: Observation, reach: Reach) -> Ints:
        """Return the candidate whose value, with the price of getting there, is least."""
        devices, states, current = self._devices, self.states, self._devices.state(observation)
        # At a daily limit, most of what a free search found would be barred.
        self._reach = reach if devices.taps or self.ration.binds else devices.everywhere
        if not self.seen:
            return current
        if self.ration.binds:
            regrets = self.costs[LONGEST] - self.costs[LONGEST].min()
            values = values + np.abs(states - current) @ self.ration.prices(observation)
            values = values + self.ration.stranding(states, regrets, observation)
        return devices.cheapest(states, values, current, reach)

    def record(self, interval: IntervalRecord, rows: Floats) -> None:
        """Cost every candidate on an interval's rows, and bring the running means up to date."""
        by_row = self._model.costs(rows, self.states) * len(interval.slots)
        self.seen += 1
        weights = 1 / np.minimum(MEMORIES, self.seen)[:, None]
        for means, values in ((self.costs, by_row), (self._mean_rows, rows)):
            means += weights * (values.sum(axis=0) / len(rows) - means)
            means[0] = values[-1]
        if self.ration.binds:
            last = self.costs[LAST_INTERVAL]
            self.ration.observe(float(last[self.costs[LONGEST].argmin()] - last.min()))

    def renew(self, interval: IntervalRecord) -> None:
        """Search for a better state on one memory, and let it into the pool.

        Every other search is on the last interval, and the longer memories take turns between.
        """
        if self._complete:
            return
        devices, slots = self._devices, len(interval.slots)
        current = devices.state_in(interval.slots[-1].slot)
        self._last_useful[self.costs.argmin(axis=1)] = self.seen
        self._admit(current, slots, self.seen)  # Corrective action may have left the pool.
        memory = 1 if self.seen % 2 else 2 + self.seen // 2 % (len(MEMORIES) - 2)
        # A saving that has lasted some time is taken to last a few times as long again.
        lasting = slots * min(4 * MEMORIES[memory], 100)
        total = self.costs[memory] / slots + devices.price(self.states, current) / lasting
        row, start = self._mean_rows[memory], self.states[total.argmin()]
        found = self._model.search(row, start, current, devices.prices / lasting, self._reach)
        self._admit(found, slots, self.seen + 1)

    def get_state(self) -> dict[str, Any]:
        names = ("states", "costs", "seen", "_mean_rows", "_last_useful")
        own = {name.lstrip("_"): getattr(self, name) for name in names}
        return {"candidates": own, "ration": self.ration.get_state()}

    def set_state(self, state: dict[str, Any]) -> None:
        self.ration.set_state(state.get("ration", {}))
        # An earlier release may have kept its memories on another model. They then start again.
        if (own := state["candidates"])["mean_rows"].shape == self._mean_rows.shape:
            self.states, self.costs, self.seen = own["states"], own["costs"], own["seen"]
            self._mean_rows, self._last_useful = own["mean_rows"], own["last_useful"]

    def _admit(self, state: Ints, slots: int, useful: int) -> None:
        """Let a new state replace the candidate that has been of no use for longest.

        The newcomer's history is its nearest neighbour's, plus their difference at mean load.
        """
        differs = (self.states != state).any(axis=1)
        place = differs.argmin()
        if differs[place]:
            neighbour = int(self._model.distances(state[None], self.states).argmin())
            pair = self._model.costs(self._mean_rows, np.array([state, self.states[neighbour]]))
            history = self.costs[:, neighbour] + slots * (pair[:, 0] - pair[:, 1])
            place = self._last_useful.argmin()
            self.states[place], self.costs[:, place] = state, history
        self._last_useful[place] = useful
