"""What the policies that decide on a cost model share: that model, and mending the band."""

from typing import Any

import numpy as np

from cosim.control.inverters._base import Response
from cosim.control.switching._base import Policy, Setup
from cosim.control.switching._cost_model import CostModel
from cosim.control.switching._devices import Reach
from cosim.control.switching._local_costs import LocalCosts
from cosim.control.switching._protocol import Observation
from cosim.control.switching._reduced_costs import ReducedCosts
from cosim.core._arrays import Floats
from cosim.core._errors import SolverError
from cosim.core._step import NO_ACTION, Action, Conditions, Decision, IntervalRecord
from cosim.models._controls import controls_taps
from cosim.models._lindistflow import magnitudes
from cosim.models._objective import Objective

_MENDING_MARGIN = 0.25
"""The share of the usual margin that a mend keeps, so that the next slot does not need another."""
_WORSE, _PATIENCE = 2.0, 0.9
"""A band that could not be mended is tried again once it is this much worse than it was left.
That mark falls by the second factor in each interval."""
_MAX_MENDING_ROUNDS = 3
NEAR_STEPS = 2
"""The slopes are not trusted over a longer move of a tap."""
_FIRST_INTERVALS, _MEND_INTERVALS = 120, 24
"""For how long the first state, and a mend of an enforced band, are taken to last."""


def _response(setup: Setup) -> Response:
    return setup.controller.response if setup.models.grid.feeder.inverters.names else "hold"


def is_reduced(setup: Setup) -> bool:
    """Return whether the banks face the paper's least squares, with the taps held."""
    feeder, scenario = setup.models.grid.feeder, setup.scenario
    taps_move = feeder.regulators.active or controls_taps(feeder, scenario)
    linear = not taps_move and _response(setup) != "voltvar"
    return linear and Objective(scenario, feeder).is_least_squares


class ModelledPolicy(Policy):
    """Decides the banks and any controlled taps together."""

    starts_blind = True
    """Whether it knows nothing of the load at its first decision."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        make = ReducedCosts if is_reduced(setup) else LocalCosts
        self.model: CostModel = make(setup.models, setup.scenario, _response(setup))
        self.devices, self._models = self.model.devices, setup.models
        self.mends = bool(self.devices.taps) or self.objective.enforces_band
        self._left_broken = 0.0
        self.failures = 0
        """How often the model had no answer, so that the banks and taps stayed as they were."""

    def rows(self, interval: IntervalRecord) -> Floats | None:
        """Return an interval's rows, or None where it has nothing to teach."""
        self._left_broken *= _PATIENCE
        if not interval.converged:
            return None
        try:
            return self.model.rows(interval.slots, np.array([r.v_pu for r in interval.slots]))
        except SolverError:
            self.failures += 1
            return None

    def mend(self, slot: Conditions, decision: Decision, observation: Observation) -> Action:
        return self.mend_within(slot, decision, observation, self.devices.reach(observation))

    def mend_within(
        self, slot: Conditions, decision: Decision, observation: Observation, reach: Reach
    ) -> Action:
        """Decide again, on this slot, if the inverters alone would leave the band broken.

        Controlled taps start where nameplate load left them, so the first slot is decided too.
        """
        model, devices = self.model, self.devices
        assert isinstance(model, LocalCosts)
        q_kvar = decision.action.q_kvar
        q_kvar = 0 * slot.pv_kw if q_kvar is None else q_kvar
        v_pu = decision.v_pu if decision.v_acted_pu is None else decision.v_acted_pu
        sheds = decision.action.curtailed_kw is not None
        state, start = devices.state_in(slot), devices.state(observation)
        row = None
        try:
            if v_pu is None or sheds:
                row = model.row_for(slot, q_kvar)
                v_pu = magnitudes(model.v_squared(row))
            broken = model.margins.violation(v_pu**2)
            is_first = slot.index == 0 and devices.taps and self.starts_blind
            if broken <= _WORSE * self._left_broken and not is_first:
                return NO_ACTION
            # A band that is not enforced is mended only where that pays within this interval.
            lasts = _MEND_INTERVALS if self.objective.enforces_band else 1
            slots = self.scenario.interval_slots * (_FIRST_INTERVALS if is_first else lasts)
            prices = devices.prices / slots
            model.stand_at(slot)
            row = model.row_for(slot, q_kvar) if row is None else row
            anchor = v_pu**2 - model.v_squared(row)
            model.v_squared(row)[:] += anchor
            for _ in range(_MAX_MENDING_ROUNDS):
                row = row if is_first else model.band_alone(row)
                before = state
                state = model.search(row, state, start, prices, reach, _MENDING_MARGIN)
                if np.abs(state - before).max(initial=0) <= NEAR_STEPS:
                    break
                row = model.row_for(slot.after(devices.action(state)), q_kvar)
                model.v_squared(row)[:] += anchor
            self._left_broken = model.broken(row, state)
        except SolverError:
            self.failures += 1
            return NO_ACTION
        return devices.action(state)

    def warnings(self) -> list[str]:
        message = (
            f"The policy's model had no solution {self.failures:,} times. The banks and taps then "
            "stayed as they were."
        )
        return [message] if self.failures else []

    def forget(self) -> None:
        self.model.forget()

    def get_state(self) -> dict[str, Any]:
        return {
            "model": self.model.get_state(),
            "left_broken": self._left_broken,
            "failures": self.failures,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        if "model" in state:
            self.model.set_state(state["model"])
            self._left_broken, self.failures = state["left_broken"], state["failures"]
