"""`oracle` and `best-fixed` where the states cannot be listed, or the taps' history matters."""

from functools import cached_property
from typing import Any

import numpy as np

from cosim.control.switching._base import Setup
from cosim.control.switching._devices import state_count, states_within, within
from cosim.control.switching._hindsight import Hindsight
from cosim.control.switching._local_costs import LocalCosts, mean_slot
from cosim.control.switching._modelled import NEAR_STEPS
from cosim.control.switching._protocol import Observation
from cosim.core._arrays import Floats, Ints
from cosim.core._errors import SolverError
from cosim.core._step import NO_ACTION, Action, Conditions, IntervalRecord, View
from cosim.models._schedule import Schedule

_BLOCKS = (1, 2, 4, 8, 16, 32)
"""The intervals in each stretch that follows the next one. A stretch has one state."""
_LISTED_STATES = 16
_SLOTS_TOLD_APART = 5
_SAMPLES = 96
_MAX_DESCENTS = 20


class _LocalHindsight(Hindsight):
    model: LocalCosts

    def __init__(self, setup: Setup, schedule: Schedule) -> None:
        super().__init__(setup, schedule)
        self._everywhere = (self.devices.lowest, self.devices.highest)
        self._is_listed = state_count(self._everywhere) <= _LISTED_STATES


class RecedingOracle(_LocalHindsight):
    """Before each interval, plans the next 64 from where the banks and taps really are.

    The next interval is costed slot by slot, with the regulators answering in whole steps. The
    states that it weighs are those that a search finds best for each length of look ahead.
    """

    starts_blind = False

    def __init__(self, setup: Setup, schedule: Schedule) -> None:
        super().__init__(setup, schedule)
        self.searched_on = f"{self.searched_on}, {sum(_BLOCKS) + 1} intervals ahead"
        self.mends = bool(self.devices.taps) or self.objective.enforces_band
        self._q_kvar = np.zeros(len(self.feeder.inverters.names))
        self._others = self.feeder.other_banks.initial_steps
        self._taps = self.feeder.regulators.initial_taps
        self._ahead: dict[int, list[Floats]] = {}
        """Each later interval's row, or none if the model has no solution for it."""

    def decide(self, observation: Observation) -> Action:
        current = self.devices.state(observation)
        try:
            state = self._next_state(observation.interval, current, current)
            if np.abs(state - current)[self.devices.banks :].max(initial=0) > NEAR_STEPS:
                self._ahead = {}  # Those rows were made too far from where the taps are going.
                state = self._next_state(observation.interval, current, state)
            return self.devices.action(state)
        except SolverError:
            self.failures += 1
            return NO_ACTION

    def observe(self, interval: IntervalRecord) -> None:
        self.rows(interval)  # The margins grow from the swings that it shows.
        last = interval.slots[-1]
        self._q_kvar, self._taps = last.q_kvar, last.slot.taps
        self._others = last.slot.other_bank_steps

    def forget(self) -> None:
        super().forget()
        self._controller.forget()
        self._ahead = {}

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {"last": (self._q_kvar, self._others, self._taps)}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self._q_kvar, self._others, self._taps = state.get("last", self.get_state()["last"])

    def _slots(self, interval: int, state: Ints) -> list[Conditions]:
        length, action = self.scenario.interval_slots, self.devices.action(state)
        steps = np.concatenate([self.banks.initial_steps, self._others])
        indices = range(interval * length, min((interval + 1) * length, self._schedule.slots))
        return [self._schedule.slot(index, steps, self._taps).after(action) for index in indices]

    def _stretches(self, interval: int, near: Ints) -> list[tuple[Floats, int]]:
        """Return the mean row of each later stretch, and its length in slots."""
        self._ahead.pop(interval, None)
        length = self.scenario.interval_slots
        stretches, first, end = [], interval + 1, -(-self._schedule.slots // length)
        for size in _BLOCKS:
            span = range(first, min(first + size, end))
            for later in (i for i in span if i not in self._ahead):
                slot = mean_slot(self._slots(later, near))
                try:
                    self._ahead[later] = [self.model.row_for(slot, self._q_kvar)]
                except SolverError:
                    self._ahead[later] = []
            if rows := [row for i in span for row in self._ahead[i]]:
                stretches.append((np.mean(rows, axis=0), len(rows) * length))
            first += size
        return stretches

    def _next_state(self, interval: int, current: Ints, near: Ints) -> Ints:
        """Return the state to take, on models that are made with the devices at `near`."""
        model, devices = self.model, self.devices
        slots = self._slots(interval, near)
        stretches = self._stretches(interval, near) if devices.prices.any() else []
        parts = np.array_split(np.arange(len(slots)), min(len(slots), _SLOTS_TOLD_APART))
        rows = np.array(
            [model.row_for(mean_slot([slots[i] for i in p]), self._q_kvar) for p in parts]
        )
        model.stand_at(slots[0].after(devices.action(current)))

        states = (
            states_within(self._everywhere)
            if self._is_listed
            else self._found(rows, len(slots), stretches, current)
        )
        switching = devices.price(states[:, None], states)
        to_go = np.zeros(len(states))
        for row, length in reversed(stretches):
            to_go = (switching + length * model.costs(row[None], states)[0] + to_go).min(axis=1)
        now = np.array([model.costs_in_turn(rows, state) for state in states]) * len(slots)
        moved = (states != current).any(axis=1) * 1e-12 * np.abs(now)
        return np.asarray(states[np.argmin(devices.price(states, current) + now + to_go + moved)])

    def _found(
        self, rows: Floats, slots: int, stretches: list[tuple[Floats, int]], current: Ints
    ) -> Ints:
        def best(row: Floats, length: int, margin: float) -> Ints:
            prices = self.devices.prices / length
            return self.model.search(row, current, current, prices, self._everywhere, margin)

        total, length = rows.mean(axis=0) * slots, slots
        found = [current, best(total / length, length, 0.0)]
        if self.objective.enforces_band:
            found.append(best(total / length, length, 1.0))
        for row, more in stretches:
            total, length = total + row * more, length + more
            found.append(best(total / length, length, 1.0))
        if self.feeder.regulators.active:
            # The search holds each relay at its centre, and a bank can do better within the band.
            steps = np.vstack(
                [np.eye(len(current), dtype=np.int64), -np.eye(len(current), dtype=np.int64)]
            )
            near = np.vstack([state + steps for state in found[:2]])
            found += list(near[within(near, self._everywhere)])
        return np.unique(found, axis=0)


class SearchedBestFixed(_LocalHindsight):
    """Costs states on up to 96 slots of the run, and descends from the best for their mean."""

    def __init__(self, setup: Setup, schedule: Schedule) -> None:
        super().__init__(setup, schedule)
        count = min(schedule.slots, _SAMPLES)
        self._indices = np.linspace(0, schedule.slots - 1, count).round().astype(int).tolist()
        self.searched_on = f"{self.searched_on}, in {count} slots of the run"
        self.model.knows_each_slot = False  # One state must serve them all, with no mending.

    def decide(self, observation: Observation) -> Action:
        return self.devices.action(self._state)

    def get_state(self) -> dict[str, Any]:
        return {}

    @cached_property
    def _state(self) -> Ints:
        model, devices, slots = self.model, self.devices, self._schedule.slots
        state = start = devices.initial
        try:
            for _ in range(2):  # The second time, the slopes are taken near the answer.
                mean = self._rows(state).mean(axis=0)
                state = model.search(mean, state, start, devices.prices / slots, self._everywhere)
            rows = self._rows(state)
            steps = np.vstack([sign * np.eye(len(state), dtype=np.int64) for sign in (1, -1)])
            for _ in range(_MAX_DESCENTS):
                near = states_within(self._everywhere) if self._is_listed else state + steps
                near = np.vstack([state, near[within(near, self._everywhere)]])
                total = model.costs(rows, near).mean(axis=0) * slots + devices.price(near, start)
                state = near[total.argmin()]
                if self._is_listed or not total.argmin():
                    break
        except SolverError:
            self.failures += 1
        return state

    def _rows(self, state: Ints) -> Floats:
        rows = []
        for index in self._indices:
            slot = self.slot_in(index, state)
            try:
                q_kvar = self._controller.decide(View(slot)).action.q_kvar
                assert q_kvar is not None
                rows.append(self.model.row_for(slot, q_kvar))
            except SolverError:
                self._unsolved.add(index)
        if not rows:
            raise SolverError("The AC model has no solution in any slot.")
        return np.array(rows)
