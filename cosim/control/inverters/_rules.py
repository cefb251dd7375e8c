"""The inverter controllers that follow a rule: `off`, `native` and `voltvar`."""

import numpy as np

from cosim.control.inverters._base import Controller
from cosim.core._arrays import Floats
from cosim.core._errors import SolverError
from cosim.core._scenario import Scenario
from cosim.core._step import NO_ACTION, Action, Conditions, Decision, View
from cosim.models._lindistflow import LinearModels
from cosim.models._voltvar import q_share, steady_state

_TOLERANCE = 1e-4
"""How near its curve each inverter must come, as a share of rated kVA."""
_FURTHEST_SHARE = 0.99
"""At the whole kVA, real power falls infinitely fast with reactive power."""


class Off(Controller):
    """Unity power factor."""

    def decide(self, view: View) -> Decision:
        return Decision(Action(np.zeros(len(view.slot.pv_kw))))


class NativeInverters(Controller):
    """Commands nothing, so OpenDSS applies each plant's `pf`, `kvar`, InvControl or ExpControl.

    The plants that a scenario adds have none of these, and run at unity power factor.
    """

    is_local = True

    def decide(self, view: View) -> Decision:
        return Decision(NO_ACTION)


class VoltVar(Controller):
    """Finds the steady state q = curve(V(q)) on the AC model (IEEE 1547-2018).

    Reactive power has priority: where the curve asks for more than the kVA leaves, the inverter
    curtails real power to sqrt(kVA^2 - q^2). Powers here are in shares of each inverter's kVA.
    """

    ac_tolerance_pu = 1e-6
    response = "voltvar"
    is_local = True

    def __init__(self, models: LinearModels, scenario: Scenario) -> None:
        super().__init__(models, scenario)
        grid = models.grid
        self._kva = np.maximum(grid.feeder.inverters.kva, 1e-9)
        linear = models.at(grid.feeder.regulators.initial_taps)
        self._per_q, self._per_p = (
            (grid.terminal_change(linear.w) @ volts).real * self._kva
            for volts in (linear.volts_per_kvar(), linear.volts_per_kw())
        )
        """The sensitivity of each terminal's voltage to each inverter's power."""
        furthest = min(max(map(abs, scenario.voltvar.q_share)), _FURTHEST_SHARE)
        self._room = np.sqrt(1 - furthest**2)
        """The real power that no point of the curve cuts into."""
        self._swing_q = np.abs(self._per_q).sum(axis=1)
        self._swing_p = np.abs(self._per_p) * furthest / self._room

    def decide(self, view: View) -> Decision:
        slot, q = view.slot, np.zeros(len(self._kva))
        for count in range(60):
            q_kvar = np.clip(q * self._kva, slot.q_min_kvar, slot.q_max_kvar)
            curtailed_kw = _curtailed(slot.pv_kw / self._kva, q_kvar / self._kva) * self._kva
            action = Action(q_kvar, curtailed_kw if curtailed_kw.any() else None)
            v_pu = self.ac.grid.terminal_pu(self.ac.volts(slot.after(action), q * self._kva))
            if np.abs(self._curve(slot, v_pu) - q).max(initial=0) < _TOLERANCE:
                return Decision(action)
            # Half steps settle where LinDistFlow's sensitivities are too far from the AC ones.
            step = self._linear_steady_state(slot, v_pu, q) - q
            q = q + (step if count < 5 else step / 2)
        raise SolverError("The volt-var curves found no steady state.")

    def decide_again(self, view: View) -> Decision:
        return self.decide(view)

    follow_voltage = decide_again

    def _linear_steady_state(self, slot: Conditions, v_pu: Floats, start: Floats) -> Floats:
        """Return the steady state with the voltages linear about `v_pu`, theirs at `start`."""
        offered = slot.pv_kw / self._kva
        may_curtail = offered > self._room

        def rise_pu(q: Floats) -> Floats:
            drop = self._per_p @ _curtailed(offered, q) if may_curtail.any() else 0
            return np.asarray(self._per_q @ q - drop)

        def response(q: Floats) -> Floats:
            return self._curve(slot, idle_pu + rise_pu(q))

        idle_pu, swing_pu = v_pu - rise_pu(start), self._swing_q + self._swing_p @ may_curtail
        return steady_state(self.scenario.voltvar, response, swing_pu, start, _TOLERANCE / 10)

    def _curve(self, slot: Conditions, v_pu: Floats) -> Floats:
        wanted = q_share(self.scenario.voltvar, v_pu)
        return np.clip(wanted, slot.q_min_kvar / self._kva, slot.q_max_kvar / self._kva)


def _curtailed(offered: Floats, q: Floats) -> Floats:
    return np.asarray(np.maximum(offered - np.sqrt(np.maximum(1 - q**2, 0)), 0))
