"""`voltvar`: each inverter follows a curve of its own terminal voltage (IEEE 1547-2018)."""

import numpy as np
from scipy import sparse

from cosim.control.inverters._base import Controller
from cosim.core._arrays import Floats
from cosim.core._errors import SolverError
from cosim.core._scenario import Scenario
from cosim.core._step import Action, Conditions, Decision, View
from cosim.models._fixed_point import fixed_point
from cosim.models._lindistflow import LinearModels

_TOLERANCE = 1e-4
"""Of rated kVA."""


class VoltVar(Controller):
    """Finds the steady state, where every inverter is on its curve, on the AC model.

    An inverter reads the mean of its phases' voltages, over its rated voltage.
    """

    ac_tolerance_pu = 1e-6
    response = "voltvar"
    is_local = follows_voltage = True

    def __init__(self, models: LinearModels, scenario: Scenario) -> None:
        super().__init__(models, scenario)
        grid = models.grid
        legs, self._kva = grid.inverter_legs, np.maximum(grid.feeder.inverters.kva, 1e-9)
        self._across = grid.across_legs[legs]
        owners = grid.legs.device[legs] - grid.first_inverter
        weights = grid.legs.share[legs] / grid.legs.rated_volts[legs]
        shape = (len(self._kva), len(legs))
        self._mean = sparse.csr_array((weights, (owners, np.arange(len(legs)))), shape=shape)

        no_load = self._across @ models.at(grid.feeder.regulators.initial_taps).w
        moved = self._across @ models.at(grid.feeder.regulators.initial_taps).volts_per_kvar()
        along = (moved.T * np.exp(-1j * np.angle(no_load))).real.T
        self._per_share = self._mean @ along * self._kva
        curve = scenario.voltvar
        steepest = np.abs(np.diff(curve.q_share) / np.diff(curve.v_pu)).max()
        # The step at which the steepest part of the curve cannot overshoot.
        self._damping = 1 / (1 + steepest * np.abs(self._per_share).sum(axis=1))

    def decide(self, view: View) -> Decision:
        slot = view.slot
        share = np.zeros(len(self._kva))
        for count in range(60):
            terminal = self._mean @ np.abs(self._across @ self.ac.volts(slot, share * self._kva))
            if np.abs(self._curve(slot, terminal) - share).max(initial=0) < _TOLERANCE:
                return Decision(
                    Action(np.clip(share * self._kva, slot.q_min_kvar, slot.q_max_kvar))
                )
            # Half steps settle where the linear slopes are too far from the AC ones.
            step = self._steady_state(slot, terminal - self._per_share @ share, share) - share
            share = share + (step if count < 5 else step / 2)
        raise SolverError("The volt-var curves found no steady state.")

    def _steady_state(self, slot: Conditions, idle_pu: Floats, share: Floats) -> Floats:
        """Return the steady state with voltages linear in the reactive power."""

        def step(x: Floats) -> Floats:
            miss = self._curve(slot, idle_pu + self._per_share @ x) - x
            return np.asarray(x + self._damping * miss)

        tolerance = _TOLERANCE * self._damping.min() / 10
        return fixed_point(step, share, tolerance)[0]

    def _curve(self, slot: Conditions, terminal_pu: Floats) -> Floats:
        wanted = np.interp(terminal_pu, self.scenario.voltvar.v_pu, self.scenario.voltvar.q_share)
        return np.clip(wanted, slot.q_min_kvar / self._kva, slot.q_max_kvar / self._kva)
