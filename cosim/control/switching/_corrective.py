"""Corrective action: moving banks and taps at once, where the inverters cannot keep the band."""

import numpy as np

from cosim.control import _tuning as tuning
from cosim.control.switching._base import Situation
from cosim.control.switching._states import Reach
from cosim.control.switching.costs._linearised import LinearisedCosts
from cosim.core._scenario import Scenario
from cosim.core._step import NO_ACTION, Action
from cosim.models._lindistflow import magnitudes

_MAX_ROUNDS = 3


class CorrectiveAction:
    """Searches this slot's model for the fewest steps that remove the violation."""

    def __init__(self, model: LinearisedCosts, scenario: Scenario) -> None:
        self._model, self._interval_slots = model, scenario.interval_slots
        self.decides_first_slot = bool(model.devices.taps)
        """Controlled taps start where nameplate load left them, which may suit no real load."""
        self.violation_left = 0.0
        """What the last correction could not remove. It is not tried again until it has grown."""

    def end_interval(self) -> None:
        self.violation_left *= tuning.RETRY_DECAY

    def decide(self, now: Situation, reach: Reach) -> Action:
        model, devices = self._model, self._model.devices
        slot, decision = now.view.slot, now.inverters
        assert decision is not None
        q_kvar = 0 * slot.pv_kw if decision.action.q_kvar is None else decision.action.q_kvar
        v_pu = decision.v_expected_pu
        row = None
        if v_pu is None or decision.action.curtailed_kw is not None:
            row = model.row_for(slot, q_kvar)  # Banks and taps act before any plant is curtailed.
            v_pu = magnitudes(model.v_squared(row))
        is_first = slot.index == 0 and self.decides_first_slot
        violation = model.margins.violation(v_pu**2)
        if violation <= tuning.RETRY_FACTOR * self.violation_left and not is_first:
            return NO_ACTION

        # A band that is not enforced is corrected only where that pays within this interval.
        lasts = tuning.CORRECTION_INTERVALS if model.objective.enforces_band else 1
        lasts = tuning.FIRST_STATE_INTERVALS if is_first else lasts
        prices = devices.prices / (self._interval_slots * lasts)
        state, start = devices.state_in(slot), devices.state(now.observation)
        model.stand_at(slot)
        row = model.row_for(slot, q_kvar) if row is None else row
        offset = v_pu**2 - model.v_squared(row)  # The controller's voltages are the better ones.
        row = model.shifted(row, offset)
        for _ in range(_MAX_ROUNDS):
            row = row if is_first else model.band_alone(row)
            before = state
            state = model.search(row, state, start, prices, reach, tuning.CORRECTIVE_MARGIN)
            if np.abs(state - before).max(initial=0) <= tuning.LINEAR_STEPS:
                break
            row = model.shifted(model.row_for(slot.after(devices.action(state)), q_kvar), offset)
        self.violation_left = model.violation(row, state)
        return devices.action(state)
