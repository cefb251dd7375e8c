"""The moving average of a state's cost, on which `smoothed` decides.

The mean of the costs is the better one, since it sees the slots in which the inverters ran out of
kvar. A cost model that is too slow for that gives the cost of the mean slot in its place.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from cosim.control import _tuning as tuning
from cosim.control.switching._limits import Ration
from cosim.control.switching._protocol import Observation
from cosim.control.switching._states import Reach
from cosim.control.switching.costs._base import CostModel
from cosim.control.switching.costs._candidates import Candidates
from cosim.core._arrays import Floats, Ints
from cosim.core._errors import SolverError
from cosim.core._scenario import Scenario, knows_exactly
from cosim.core._step import IntervalRecord


class MeanCosts(Candidates):
    """A weighted sum of each candidate's running means."""

    def __init__(self, model: CostModel, scenario: Scenario) -> None:
        super().__init__(model, scenario)
        free = tuning.EXACT_WEIGHTS if knows_exactly(scenario) else tuning.UNCERTAIN_WEIGHTS
        is_priced = self.ration.binds or model.devices.prices.any()
        self._weights = np.array(tuning.PRICED_WEIGHTS if is_priced else free)

    def add(self, interval: IntervalRecord, rows: Floats) -> None:
        self.record(interval, rows)
        self.renew(interval)

    def best_state(self, observation: Observation, reach: Reach) -> Ints:
        values = tuning.COST_HORIZON_INTERVALS * self._weights @ self.costs
        return self.choose(values, observation, reach)


class MeanSlot:
    """An exponential moving average of the rows, on which the model is searched."""

    def __init__(self, model: CostModel, scenario: Scenario) -> None:
        self._model, self._slots = model, scenario.interval_slots
        self._ration = Ration(model.devices, scenario)
        self._is_rationed = self._ration.binds
        self._memory, self._horizon = tuning.SLOT_MEMORY_INTERVALS, tuning.SLOT_HORIZON_INTERVALS
        if not model.objective.is_deviation:
            # What a change of voltage saves is small, but goes on whatever the load does.
            hour = 60 / (scenario.slot_minutes * scenario.interval_slots)
            self._memory = max(tuning.POWER_MEMORY_HOURS * hour, 1)
            self._horizon = max(tuning.POWER_HORIZON_HOURS * hour, 1)
            self._is_rationed &= not knows_exactly(scenario)  # The dwell time spreads the steps.
        self._mean_row: Floats | None = None
        self._day_row = np.zeros(model.width)

    def add(self, interval: IntervalRecord, rows: Floats) -> None:
        model, devices, row = self._model, self._model.devices, rows.mean(axis=0)
        before = row if self._mean_row is None else self._mean_row
        self._mean_row = before + (row - before) / self._memory
        if not self._is_rationed:
            return
        self._day_row = self._day_row + (row - self._day_row) * self._ration.next_weight
        start, free, reach = devices.initial, 0 * devices.prices, devices.everywhere
        with suppress(SolverError):
            states = [model.search(r, start, start, free, reach) for r in (self._day_row, row)]
            usual, best = model.costs(row[None], np.array(states))[0]
            self._ration.observe(float(usual - best) * self._slots)

    def best_state(self, observation: Observation, reach: Reach) -> Ints:
        devices = self._model.devices
        current = devices.state(observation)
        if self._mean_row is None:
            return current.clip(*reach)
        prices = (devices.prices + self._ration.prices(observation)) / (self._horizon * self._slots)
        return self._model.search(self._mean_row, current, current, prices, reach)

    def get_state(self) -> dict[str, Any]:
        rows = {"mean_row": self._mean_row, "day_row": self._day_row}
        return rows | {"ration": self._ration.get_state()}

    def set_state(self, state: dict[str, Any]) -> None:
        self._mean_row, self._day_row = state["mean_row"], state.get("day_row", self._day_row)
        self._ration.set_state(state.get("ration", {}))
