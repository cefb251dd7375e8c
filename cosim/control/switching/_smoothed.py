"""`smoothed`: `greedy` on a moving average, weighing a move against several intervals of saving."""

from contextlib import suppress
from typing import Any

import numpy as np

from cosim.control.switching._base import Setup
from cosim.control.switching._devices import Reach
from cosim.control.switching._modelled import ModelledPolicy
from cosim.control.switching._pooled import PooledPolicy
from cosim.control.switching._protocol import Observation
from cosim.control.switching._ration import Ration
from cosim.core._arrays import Floats, Ints
from cosim.core._errors import SolverError
from cosim.core._scenario import knows_exactly
from cosim.core._step import Action, IntervalRecord

_DWELL_HOURS = 4.0
"""How long a device waits before it turns back to save losses or energy. A mend does not wait."""


class Smoothed(ModelledPolicy):
    """Searches the model at the mean of the recent slots."""

    memory_intervals = 3.0
    horizon_intervals = 4.0
    is_patient = True
    """Whether it takes the longer view of losses and energy."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._mean_row: Floats | None = None
        self._dwell_intervals = 0.0
        if self.is_patient and not self.objective.is_deviation:
            # What a change of voltage saves is small, but goes on whatever the load does.
            hour = 60 / (self.scenario.slot_minutes * self.scenario.interval_slots)
            self.memory_intervals, self.horizon_intervals = max(hour, 1), max(3 * hour, 1)
            # Only a mend may turn back sooner, and it cannot mend what it does not see.
            self._dwell_intervals = _DWELL_HOURS * hour * knows_exactly(self.scenario)
        self._seen = self.devices.initial
        self._bars = np.zeros(len(self._seen))
        """For how many more intervals each device may not turn back: negative if it last fell."""

    def decide(self, observation: Observation) -> Action:
        devices = self.devices
        return devices.action(self.best(devices.state(observation), devices.reach(observation)))

    def best(self, current: Ints, reach: Reach, shadow: Floats | float = 0.0) -> Ints:
        moved = np.sign(current - self._seen)
        waited = np.sign(self._bars) * np.maximum(np.abs(self._bars) - 1, 0)
        self._seen, self._bars = current, np.where(moved, moved * self._dwell_intervals, waited)
        stay = current.clip(*reach)
        reach = np.where(self._bars > 0, stay, reach[0]), np.where(self._bars < 0, stay, reach[1])
        if self._mean_row is None:
            return stay
        slots = self.horizon_intervals * self.scenario.interval_slots
        prices = (self.devices.prices + shadow) / slots
        try:
            return self.model.search(self._mean_row, stay, current, prices, reach)
        except SolverError:
            self.failures += 1
            return stay

    def observe(self, interval: IntervalRecord) -> None:
        if (rows := self.rows(interval)) is not None:
            self.remember(rows.mean(axis=0))

    def remember(self, row: Floats) -> None:
        before = row if self._mean_row is None else self._mean_row
        self._mean_row = before + (row - before) / self.memory_intervals

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {"mean_row": self._mean_row, "moves": (self._seen, self._bars)}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self._mean_row = state.get("mean_row")
        self._seen, self._bars = state.get("moves", (self._seen, self._bars))


class LastInterval(Smoothed):
    """`greedy` where the states are too many to list, or each is too slow to cost."""

    memory_intervals = horizon_intervals = 1.0
    is_patient = False


class RationedSmoothed(Smoothed):
    """`smoothed` where each state is slow to cost. With no daily limit it adds nothing."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._ration = Ration(self.devices, setup.scenario)
        self._day_row = np.zeros(self.model.width)

    def decide(self, observation: Observation) -> Action:
        devices, shadow = self.devices, self._ration.prices(observation)
        current, reach = devices.state(observation), devices.reach(observation)
        return devices.action(self.best(current, reach, shadow))

    def remember(self, row: Floats) -> None:
        super().remember(row)
        ration, devices = self._ration, self.devices
        if not ration.binds or self._dwell_intervals:  # Waiting spreads the steps already.
            return
        self._day_row = self._day_row + (row - self._day_row) * ration.next_weight
        anywhere, start, free = (
            (devices.lowest, devices.highest),
            devices.initial,
            0 * devices.prices,
        )
        with suppress(SolverError):
            states = [
                self.model.search(r, start, start, free, anywhere) for r in (self._day_row, row)
            ]
            usual, best = self.model.costs(row[None], np.array(states))[0]
            ration.observe(float(usual - best) * self.scenario.interval_slots)

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {"ration": self._ration.get_state(), "day_row": self._day_row}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self._ration.set_state(state["ration"])
        self._day_row = state["day_row"]


class PooledSmoothed(PooledPolicy):
    """`smoothed` for the paper's problem. It averages each state's own costs, as `dqn` does.

    That sees the slots in which the inverters ran out, which the mean slot hides.
    """

    horizon_intervals = 8.0

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        # Of the candidates' memories: the last slot, and 1, 3, 12, 48 and 288 intervals.
        if self.ration.binds or self.devices.prices.any():
            self._weights = np.array([0.4, 0, 0, 0.4, 0.2, 0])
        elif knows_exactly(setup.scenario):
            self._weights = np.array([0.8, 0, 0, 0.2, 0, 0])
        else:
            self._weights = np.array([0.4, 0.3, 0, 0.3, 0, 0])

    def values(self) -> tuple[Floats, float]:
        mean = self._weights @ self.pool.costs
        unit = max(float(mean.min()), 1e-20)
        return self.horizon_intervals * mean / unit, unit
