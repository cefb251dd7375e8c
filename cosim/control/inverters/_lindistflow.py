"""`lindistflow`: the paper's per-slot QP."""

from cosim.control.inverters._base import BuiltInController
from cosim.control.inverters._protocol import Setpoints
from cosim.core._slot import Slot
from cosim.models._lindistflow import magnitudes


class LinDistFlowQp(BuiltInController):
    """Minimises |v - v0|^2 over the setpoints, with v linear in them."""

    def decide(self, slot: Slot) -> Setpoints:
        model = self.models.at(slot.taps)
        idle = model.v_squared(slot)
        q_kvar = model.qp.solve(idle - self.target, slot.q_min_kvar, slot.q_max_kvar)
        return Setpoints(q_kvar, magnitudes(idle + model.per_kvar @ q_kvar))
