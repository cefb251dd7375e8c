"""What the two policies that see the future share: every state's cost in every interval."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from cosim.control.inverters._registry import make_controller
from cosim.control.switching._base import Policy, Setup
from cosim.control.switching._cost_model import CostModel
from cosim.control.switching._protocol import Observation
from cosim.control.switching._states import all_states, spread_states
from cosim.core._arrays import Floats, Ints
from cosim.core._errors import SolverError
from cosim.core._step import Action, Record, View
from cosim.models._ac import AcModel
from cosim.models._schedule import Schedule

_SOLVED_STATES = 16
_ANCHORS = 4
_BATCH = 4000
"""Pairs of a slot and a state that are costed together."""


class HindsightPolicy(Policy):
    """Plans the whole run at its first decision, on the controller's AC model.

    With up to 16 states the model solves each one in each slot. With more it solves four, and
    the others follow by LinDistFlow from the nearest of those.
    """

    def __init__(self, setup: Setup, schedule: Schedule) -> None:
        super().__init__(setup)
        self.states = all_states(self.banks, setup.scenario.capacitors)
        self._models, self._schedule = setup.models, schedule
        # The cones reach nearly the setpoints of `corrected`, at many times its cost.
        known = setup.scenario.inverters in ("lindistflow", "voltvar", "off")
        inverters = setup.scenario.inverters if known else "corrected"
        self._controller = make_controller(inverters, setup.models, setup.scenario)
        self._model = CostModel(setup.models, setup.scenario, setup.controller.response)
        solve_all = len(self.states) <= _SOLVED_STATES
        self._anchors = self.states if solve_all else spread_states(self.banks, _ANCHORS)
        self._unsolved: set[int] = set()
        self.searched_on = (
            f"the AC-corrected model with {inverters} inverters"
            + ("" if solve_all else f", linearised at {len(self._anchors)} bank states")
            + (", taps held" if self.feeder.regulators.active else "")
        )

    def warnings(self) -> list[str]:
        message = (
            f"In {len(self._unsolved):,} slots the model had no solution for some bank state, "
            "and the search avoided that state."
        )
        return [message] if self._unsolved else []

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
        nearest = self._model.distances(self.states, self._anchors).argmin(axis=1)
        numbers = len(self.feeder.nodes.names) // 100 + len(self.states) // len(self._anchors)
        block = length * max(min(_BATCH // numbers, 720) // length, 1)
        for first in range(0, slots, block):
            indices = range(first, min(first + block, slots))
            costs = np.zeros((len(indices), len(self.states)))
            for anchor in np.unique(nearest):
                rows = self._rows(indices, self._anchors[anchor])
                costs[:, nearest == anchor] = self._model.costs(
                    rows, self.states[nearest == anchor]
                )
            yield from np.add.reduceat(costs, np.arange(0, len(indices), length))

    def _rows(self, indices: range, state: Ints) -> Floats:
        steps = np.concatenate([state, self.feeder.other_banks.initial_steps])
        ac, results, v_pu = AcModel(self._models), [], []
        for index in indices:
            slot = self._schedule.slot(index, steps, self.feeder.regulators.initial_taps)
            try:
                chosen = self._controller.decide(View(slot))
                q_kvar, v_model_pu = chosen.action.q_kvar, chosen.v_pu
                assert q_kvar is not None
                v_pu.append(np.sqrt(ac.v_squared(slot, q_kvar)))
            except SolverError:
                self._unsolved.add(index)
                # Voltage collapse: costing it as 0 V steers the plan away from this state.
                v_pu.append(np.zeros(len(self.feeder.nodes.names)))
                q_kvar, v_model_pu = np.zeros(len(slot.pv_kw)), v_pu[-1]
            results.append(Record(slot, "ok", q_kvar, v_model_pu=v_model_pu))
        return self._model.rows(results, np.array(v_pu))
