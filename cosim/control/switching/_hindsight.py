"""The yardsticks that see the future: `oracle` and `best-fixed`."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from cosim.control import _tuning as tuning
from cosim.control.switching._base import Setup
from cosim.control.switching._modelled import ModelledPolicy
from cosim.control.switching._protocol import Observation
from cosim.control.switching._states import Reach, SlowDevices, state_count
from cosim.control.switching.costs._future import Future, ListedFuture
from cosim.control.switching.costs._linearised import LinearisedCosts
from cosim.control.switching.costs._lookahead import LinearisedFuture
from cosim.core._arrays import Floats, Ints
from cosim.core._step import IntervalRecord
from cosim.profiles._schedule import Schedule


class Hindsight(ModelledPolicy):
    """Has the costs of the intervals to come."""

    def __init__(self, setup: Setup, schedule: Schedule) -> None:
        super().__init__(setup)
        model, taps_move = self.model, self.devices.taps or self.feeder.regulators.active
        are_many = state_count(self.devices.everywhere) > tuning.LISTED_STATES
        self.future: Future = (
            LinearisedFuture(model, setup, schedule)
            if isinstance(model, LinearisedCosts) and (taps_move or are_many)
            else ListedFuture(model, setup, schedule)
        )

    def warnings(self) -> list[str]:
        message = (
            f"In {len(self.future.unsolved):,} slots the model had no solution for some bank "
            "state, and the search avoided that state."
        )
        return ([message] if self.future.unsolved else []) + super().warnings()


class BestFixed(Hindsight):
    """Holds the one state a that minimises price(a) + the sum of a's cost over the whole run."""

    def __init__(self, setup: Setup, schedule: Schedule) -> None:
        super().__init__(setup, schedule)
        self.corrective, self.searched_on = None, self.future.whole_run_model

    def plan(self, observation: Observation, reach: Reach) -> Ints:
        return self._state

    def observe(self, interval: IntervalRecord) -> None:
        """It has nothing to learn, and so no state to save."""

    def get_state(self) -> dict[str, Any]:
        return {}

    @cached_property
    def _state(self) -> Ints:
        start = self.devices.initial
        with self.counting_failures():
            states, costs = self.future.whole_run()
            return np.asarray(states[np.argmin(costs + self.devices.price(states, start))])
        return start


class Oracle(Hindsight):
    """Follows the sequence of states with the least sum of costs and prices over a horizon.

    Where every interval's costs are known beforehand, the horizon is the whole run. Otherwise it
    recedes: the plan is made again before each interval, from where the devices really are.
    """

    def __init__(self, setup: Setup, schedule: Schedule) -> None:
        super().__init__(setup, schedule)
        self.searched_on = self.future.horizon_model
        self._planned: dict[int, Ints] = {}
        if self.future.is_exact:
            self.corrective = None
        elif self.corrective:
            self.corrective.decides_first_slot = False

    def plan(self, observation: Observation, reach: Reach) -> Ints:
        interval, current = observation.interval, self.devices.state(observation)
        if interval not in self._planned:
            state = self._replan(interval, current, near=current)
            if np.abs(state - current)[self.devices.banks :].max(initial=0) > tuning.LINEAR_STEPS:
                self._replan(interval, current, near=state)
        return self._planned[interval]

    def observe(self, interval: IntervalRecord) -> None:
        if not self.future.is_exact:
            super().observe(interval)  # The margins grow from the swings that it shows.
            self.future.observe(interval.slots[-1])

    def forget(self) -> None:
        super().forget()
        self.future.forget()

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {"last": self.future.last}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self.future.last = state.get("last", self.future.last)

    def _replan(self, interval: int, current: Ints, near: Ints) -> Ints:
        intervals, start, states, costs = self.future.horizon(interval, current, near)
        path = cheapest_path(self.devices, start, states, costs)
        self._planned = dict(zip(intervals, states[path], strict=False))
        return self._planned[interval]


def cheapest_path(devices: SlowDevices, start: Ints, states: Ints, costs: Iterable[Floats]) -> Ints:
    """Return the index of a state for each stage, by dynamic programming (Bellman, 1957).

    total(a, n) = cost(a, n) + min over b of [total(b, n - 1) + price(b to a)]
    """
    arrival, came_from = devices.price(states, start), []
    for cost in costs:
        total = arrival + cost
        best = total.argmin()
        # No path leaves from a state that is dearer than coming to it from the best.
        origins = np.flatnonzero(total <= total[best] + devices.price(states, states[best]))
        onward = total[origins] + devices.price(states[:, None], states[origins])
        arrival = onward.min(axis=1)
        came_from.append(origins[onward.argmin(axis=1)].astype(np.int16))
    path = [best]
    for origins in reversed(came_from[:-1]):
        path.append(origins[path[-1]])
    return np.array(path[::-1])
