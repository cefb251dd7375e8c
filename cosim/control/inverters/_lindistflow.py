"""`lindistflow`: the paper's per-slot QP."""

from cosim.control.inverters._optimising import OptimisingController
from cosim.core._arrays import Floats
from cosim.core._step import Action, Conditions, Decision
from cosim.models._lindistflow import magnitudes


class LinDistFlowQp(OptimisingController):
    """Minimises |v - v0|^2 over the setpoints, with v linear in them."""

    is_linear = True
    ac_tolerance_pu = 4e-4
    """The AC model only reads the relays here, and their bands are twenty times as wide."""

    def solve_held(self, slot: Conditions) -> Decision:
        q_kvar, v_pu = self.setpoints(slot)
        return Decision(Action(q_kvar), v_pu)

    def setpoints(self, slot: Conditions) -> tuple[Floats, Floats]:
        model = self.models.at(slot.taps)
        idle = model.v_squared(slot)
        if not len(slot.pv_kw):
            return slot.q_min_kvar, magnitudes(idle)
        deviation = self.objective.deviation(idle)
        q_kvar = model.qp.solve(deviation, slot.q_min_kvar, slot.q_max_kvar, self.warm)
        return q_kvar, magnitudes(idle + model.per_kvar.dot(q_kvar))
