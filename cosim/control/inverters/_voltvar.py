"""`voltvar`: each inverter follows a curve of its own terminal voltage (IEEE 1547-2018)."""

import numpy as np

from cosim.control.inverters._base import Controller
from cosim.core._arrays import Floats
from cosim.core._errors import SolverError
from cosim.core._scenario import Scenario
from cosim.core._step import Action, Conditions, Decision, View
from cosim.models._fixed_point import fixed_point
from cosim.models._lindistflow import LinearModels

_TOLERANCE = 1e-4
"""Of rated kVA."""
_FURTHEST_SHARE = 0.99
"""At the whole kVA, real power falls infinitely fast with reactive power."""


class VoltVar(Controller):
    """Finds the steady state, where every inverter is on its curve, on the AC model.

    An inverter reads the mean of its phases' voltages, over its rated voltage. Reactive power has
    priority: where the curve asks for more than the kVA leaves, the inverter sheds real power.
    """

    ac_tolerance_pu = 1e-6
    response = "voltvar"
    is_local = follows_voltage = True

    def __init__(self, models: LinearModels, scenario: Scenario) -> None:
        super().__init__(models, scenario)
        grid = models.grid
        self._kva = np.maximum(grid.feeder.inverters.kva, 1e-9)
        self._across, self._mean = grid.across_inverters, grid.terminals
        linear = models.at(grid.feeder.regulators.initial_taps)
        in_phase = np.exp(-1j * np.angle(self._across @ linear.w))[:, None]
        self._per_q, self._per_p = (
            self._mean @ (self._across @ volts * in_phase).real * self._kva
            for volts in (linear.volts_per_kvar(), linear.volts_per_kw())
        )
        """The change of each terminal's voltage for each inverter's kVA of power."""
        curve = scenario.voltvar
        self._steepest = np.abs(np.diff(curve.q_share) / np.diff(curve.v_pu)).max()
        self._reach_q = np.abs(self._per_q).sum(axis=1)
        furthest = min(max(map(abs, curve.q_share)), _FURTHEST_SHARE)
        self._room = np.sqrt(1 - furthest**2)
        """The real power that no point of the curve cuts into."""
        self._reach_p = np.abs(self._per_p) * furthest / self._room

    def decide(self, view: View) -> Decision:
        slot = view.slot
        share = np.zeros(len(self._kva))
        for count in range(60):
            action = self._action(slot, share)
            volts = self.ac.volts(slot.after(action), share * self._kva)
            terminal = self._mean @ np.abs(self._across @ volts)
            if np.abs(self._curve(slot, terminal) - share).max(initial=0) < _TOLERANCE:
                return Decision(action)
            # Half steps settle where the linear slopes are too far from the AC ones.
            step = self._steady_state(slot, terminal, share) - share
            share = share + (step if count < 5 else step / 2)
        raise SolverError("The volt-var curves found no steady state.")

    def _action(self, slot: Conditions, share: Floats) -> Action:
        q_kvar = np.clip(share * self._kva, slot.q_min_kvar, slot.q_max_kvar)
        shed_kw = _shed(slot.pv_kw / self._kva, q_kvar / self._kva) * self._kva
        return Action(q_kvar, shed_kw if shed_kw.any() else None)

    def _steady_state(self, slot: Conditions, terminal_pu: Floats, share: Floats) -> Floats:
        """Return the steady state with voltages linear in the powers, about those at `share`."""
        offered = slot.pv_kw / self._kva
        may_shed = offered > self._room
        sheds = bool(may_shed.any())

        def rise_pu(x: Floats) -> Floats:
            rise = self._per_q @ x
            return np.asarray(rise - self._per_p @ _shed(offered, x) if sheds else rise)

        idle_pu = terminal_pu - rise_pu(share)
        # The step at which the steepest part of the curve cannot overshoot.
        damping = 1 / (1 + self._steepest * (self._reach_q + self._reach_p @ may_shed))

        def step(x: Floats) -> Floats:
            return np.asarray(x + damping * (self._curve(slot, idle_pu + rise_pu(x)) - x))

        return fixed_point(step, share, _TOLERANCE * damping.min() / 10)[0]

    def _curve(self, slot: Conditions, terminal_pu: Floats) -> Floats:
        wanted = np.interp(terminal_pu, self.scenario.voltvar.v_pu, self.scenario.voltvar.q_share)
        return np.clip(wanted, slot.q_min_kvar / self._kva, slot.q_max_kvar / self._kva)


def _shed(offered: Floats, q_share: Floats) -> Floats:
    """Return the real power that does not fit beside the reactive, all in shares of kVA."""
    return np.asarray(np.maximum(offered - np.sqrt(np.maximum(1 - q_share**2, 0)), 0))
