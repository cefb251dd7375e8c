"""Making a daily limit last the day, by a price on each step that only the policy sees."""

from typing import Any

import numpy as np

from cosim.control.switching._devices import Devices
from cosim.control.switching._protocol import Observation
from cosim.core._arrays import Floats, Ints
from cosim.core._scenario import Scenario

_STEP_WORTH = 0.07
"""The share of the gain still to come today that the steps left are together priced at."""
_TYPICAL_HOURS = 17.0
_STRANDED_SHARE = 0.5
"""Of the rest of the day, over which a state that cannot be left is charged its usual regret."""


class Ration:
    """The gain is what free switching would have saved in an interval, over the last day's best
    single state. A step's shadow price is its share of the gain that is left until midnight.
    """

    def __init__(self, devices: Devices, scenario: Scenario) -> None:
        self._devices = devices
        limits = (scenario.max_daily_operations, scenario.max_daily_taps)
        self._limits = np.repeat([limit or 0 for limit in limits], [devices.banks, devices.taps])
        self.binds = bool(self._limits.any())
        self._interval_hours = scenario.slot_minutes * scenario.interval_slots / 60
        self._gain, self._seen = 0.0, 0

    @property
    def next_weight(self) -> float:
        """The weight of the next interval in a running mean over a day."""
        return min(max(1 / (self._seen + 1), self._interval_hours / 24), 1.0)

    def observe(self, gain: float) -> None:
        self._gain += (gain - self._gain) * self.next_weight
        self._seen += 1

    def prices(self, observation: Observation) -> Floats:
        """Return the shadow price of one step of each device."""
        return self._prices(24 - observation.hour, self._devices.left(observation))

    def typical_prices(self) -> Floats:
        return self._prices(_TYPICAL_HOURS, self._limits)

    def stranding(self, states: Ints, regrets: Floats, observation: Observation) -> Floats:
        """Return, for each state, the cost of having too few steps left to get back from it.

        `regrets` is what each has cost in an interval above the best one, in the long run.
        """
        devices = self._devices
        left = devices.left(observation) - np.abs(states - devices.state(observation))
        in_reach = (np.abs(states[:, None] - states) <= np.maximum(left, 0)[:, None]).all(axis=2)
        intervals = _STRANDED_SHARE * (24 - observation.hour) / self._interval_hours
        return np.asarray(intervals * np.where(in_reach, regrets, np.inf).min(axis=1))

    def _prices(self, hours: float, left: Ints) -> Floats:
        # Steps are spent in pairs, out and back, and the way back is no dearer than the way out.
        steps = np.maximum(left + left % 2, 2)
        to_come = max(self._gain, 0) * hours / self._interval_hours
        return np.asarray((self._limits > 0) * _STEP_WORTH * to_come / steps)

    def get_state(self) -> dict[str, Any]:
        return {"gain": self._gain, "seen": self._seen}

    def set_state(self, state: dict[str, Any]) -> None:
        self._gain, self._seen = state.get("gain", 0.0), state.get("seen", 0)
