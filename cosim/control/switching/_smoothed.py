"""`smoothed`: `greedy` on a moving average, weighing a move against several intervals of saving."""

from typing import Any

from cosim.control.switching._base import Setup
from cosim.control.switching._devices import Reach
from cosim.control.switching._modelled import ModelledPolicy
from cosim.control.switching._protocol import Observation
from cosim.core._arrays import Floats, Ints
from cosim.core._errors import SolverError
from cosim.core._step import Action, IntervalRecord


class Smoothed(ModelledPolicy):
    memory_intervals = 3.0
    horizon_intervals = 4.0
    energy_horizon_intervals = 36.0
    """For losses and energy. What a change of voltage saves goes on, whatever the load does."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        if not self.objective.is_deviation:
            self.horizon_intervals = self.energy_horizon_intervals
        self._mean_row: Floats | None = None

    def decide(self, observation: Observation) -> Action:
        devices = self.devices
        return devices.action(self.best(devices.state(observation), devices.reach(observation)))

    def best(self, current: Ints, reach: Reach) -> Ints:
        stay = current.clip(*reach)
        if self._mean_row is None:
            return stay
        prices = self.devices.prices / (self.horizon_intervals * self.scenario.interval_slots)
        try:
            return self.model.search(self._mean_row, stay, current, prices, reach)
        except SolverError:
            return stay

    def observe(self, interval: IntervalRecord) -> None:
        if (rows := self.rows(interval)) is not None:
            row = rows.mean(axis=0)
            before = row if self._mean_row is None else self._mean_row
            self._mean_row = before + (row - before) / self.memory_intervals

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {"mean_row": self._mean_row}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self._mean_row = state.get("mean_row")


class LastInterval(Smoothed):
    """`greedy` where the states are too many to list, or each is too slow to cost."""

    memory_intervals = horizon_intervals = energy_horizon_intervals = 1.0
