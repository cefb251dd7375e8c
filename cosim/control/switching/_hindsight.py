"""What the policies that see the future share, and every state's cost in every interval."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from cosim.control.inverters._stand_in import stand_in
from cosim.control.switching._base import Setup
from cosim.control.switching._devices import all_states, spread_states, state_count
from cosim.control.switching._modelled import ModelledPolicy, is_reduced
from cosim.control.switching._protocol import Observation
from cosim.core._arrays import Floats, Ints
from cosim.core._errors import SolverError
from cosim.core._step import Action, Conditions, Record, View
from cosim.models._ac import AcModel
from cosim.models._controls import controls_taps
from cosim.models._powers import Powers
from cosim.models._schedule import Schedule

_SOLVED_STATES = 16
_ANCHORS = 4
_BATCH = 4000
"""Pairs of a slot and a state that are costed together."""


def can_list_states(setup: Setup) -> bool:
    """Return whether a state's cost in an interval can be found for all, before the run."""
    feeder = setup.models.grid.feeder
    if feeder.regulators.active or controls_taps(feeder, setup.scenario):
        return False
    few = state_count((0 * feeder.banks.steps, feeder.banks.steps)) <= _SOLVED_STATES
    return few or is_reduced(setup)


class Hindsight(ModelledPolicy):
    """Has the schedule, and a controller that it can ask out of turn."""

    def __init__(self, setup: Setup, schedule: Schedule) -> None:
        super().__init__(setup)
        self.mends = False
        self._schedule = schedule
        self._controller, inverters = stand_in(setup.controller, setup.models)
        self._unsolved: set[int] = set()
        self.searched_on = f"the AC-corrected model with {inverters} inverters"

    def warnings(self) -> list[str]:
        message = (
            f"In {len(self._unsolved):,} slots the model had no solution for some bank state, "
            "and the search avoided that state."
        )
        return ([message] if self._unsolved else []) + super().warnings()

    def slot_in(self, index: int, state: Ints) -> Conditions:
        """Return a slot with the devices in `state`, and the feeder's own as they start."""
        steps = np.concatenate([self.banks.initial_steps, self.feeder.other_banks.initial_steps])
        slot = self._schedule.slot(index, steps, self.feeder.regulators.initial_taps)
        return slot.after(self.devices.action(state))


class ListingHindsight(Hindsight):
    """Plans the whole run at its first decision, on the controller's AC model.

    With up to 16 states the model solves each one in each slot. With more it solves four, and
    the others follow by LinDistFlow from the nearest of those.
    """

    def __init__(self, setup: Setup, schedule: Schedule) -> None:
        super().__init__(setup, schedule)
        self.states = all_states(self.banks, setup.scenario.capacitors)
        self._solves_all = len(self.states) <= _SOLVED_STATES
        self._anchors = self.states if self._solves_all else spread_states(self.banks, _ANCHORS)
        if not self._solves_all:
            self.searched_on = f"{self.searched_on}, linearised at {len(self._anchors)} bank states"

    def plan(self, costs: Iterator[Floats]) -> Ints:
        """Return the index of a state for each interval, from each interval's costs."""
        raise NotImplementedError

    def decide(self, observation: Observation) -> Action:
        return Action(bank_steps=self.states[self._plan[observation.interval]])

    @cached_property
    def _plan(self) -> Ints:
        return self.plan(self._interval_costs())

    def _interval_costs(self) -> Iterator[Floats]:
        length, slots = self.scenario.interval_slots, self._schedule.slots
        nearest = np.arange(len(self.states))
        if not self._solves_all:
            nearest = self.model.distances(self.states, self._anchors).argmin(axis=1)
        numbers = len(self.feeder.nodes.names) // 100 + len(self.states) // len(self._anchors)
        block = length * max(min(_BATCH // numbers, 720) // length, 1)
        for first in range(0, slots, block):
            indices = range(first, min(first + block, slots))
            costs = np.zeros((len(indices), len(self.states)))
            for anchor in np.unique(nearest):
                records, served = self._solved(indices, self._anchors[anchor]), nearest == anchor
                if self._solves_all:
                    costs[:, anchor] = [(r.cost or 0.0) + r.band_cost for r in records]
                else:
                    rows = self.model.rows(records, np.array([r.v_pu for r in records]))
                    costs[:, served] = self.model.costs(rows, self.states[served])
            yield from np.add.reduceat(costs, np.arange(0, len(indices), length))

    def _solved(self, indices: range, state: Ints) -> list[Record]:
        ac, objective, records = AcModel(self._models), self.objective, []
        powers = None if objective.is_deviation else Powers(ac)
        for index in indices:
            slot = self.slot_in(index, state)
            try:
                chosen = self._controller.decide(View(slot))
                q_kvar, v_model_pu = chosen.action.q_kvar, chosen.v_pu
                assert q_kvar is not None
                volts = ac.volts(slot.after(chosen.action), q_kvar)
                v_squared, kw = ac.squared(volts), powers.both(volts, slot) if powers else (0, 0)
                v_pu, cost = np.sqrt(v_squared), objective.cost_of(v_squared, *kw)
                charge = objective.band_cost(v_pu)
            except SolverError:
                self._unsolved.add(index)
                # Voltage collapse: costing it as 0 V steers the plan away from this state.
                v_pu = v_model_pu = np.zeros(len(self.feeder.nodes.names))
                q_kvar, cost, charge = np.zeros(len(slot.pv_kw)), objective.collapse(), 0.0
            records.append(
                Record(
                    slot,
                    "ok",
                    q_kvar,
                    v_pu=v_pu,
                    v_model_pu=v_model_pu,
                    cost=cost,
                    band_cost=charge,
                )
            )
        return records
