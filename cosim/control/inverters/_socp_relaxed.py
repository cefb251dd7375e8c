"""`socp-relaxed`: the paper's relaxation as printed, exact or not."""

from cosim.control.inverters._lindistflow import LinDistFlowQp
from cosim.core._arrays import Floats
from cosim.core._scenario import Scenario
from cosim.core._step import Action, Conditions, Decision, View
from cosim.models._cones import ConeProgram
from cosim.models._lindistflow import LinearModels, magnitudes


class SocpRelaxed(LinDistFlowQp):
    """One solve with no penalty. The cross-phase terms are those of LinDistFlow's setpoints."""

    model_name = "socp-relaxed"

    def __init__(self, models: LinearModels, scenario: Scenario) -> None:
        super().__init__(models, scenario)
        self.cones = ConeProgram(self.ac, self.objective)

    def decide(self, view: View) -> Decision:
        slot = view.slot
        start = self.setpoints(slot)[0]
        solution = self.cones.solve(slot, start, self.ac.volts(slot, start), exactness=0)
        return Decision(Action(solution.q_kvar), magnitudes(solution.v_squared), solution.gap)

    def predict(self, slot: Conditions, q_kvar: Floats) -> Floats:
        volts = self.ac.volts(slot, q_kvar)
        return magnitudes(self.cones.solve(slot, q_kvar, volts, exactness=0, hold=True).v_squared)
