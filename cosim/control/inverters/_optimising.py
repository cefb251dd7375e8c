"""What the controllers that minimise the objective share."""

from typing import Any

from cosim.control.inverters._base import Controller
from cosim.control.inverters._optimiser import Optimiser, SetpointPlan
from cosim.core._scenario import Scenario
from cosim.core._step import Conditions, Decision, Record, View
from cosim.models._controls import controls_taps
from cosim.models._least_squares import WarmStart
from cosim.models._lindistflow import LinearModels


class OptimisingController(Controller):
    """The paper's problem, with the taps held, is a least squares that `solve_held` does quickly.

    Any other goes to the general `optimiser`.
    """

    response = "optimise"
    is_linear = False

    def __init__(self, models: LinearModels, scenario: Scenario) -> None:
        super().__init__(models, scenario)
        feeder = models.grid.feeder
        # The general form needs no new slopes after each step of a controlled tap.
        controlled = controls_taps(feeder, scenario)
        taps_move = feeder.regulators.active or (controlled and not self.is_linear)
        general = taps_move or not self.objective.is_least_squares
        self.optimiser = None
        self.warm = WarmStart()
        if general and feeder.inverters.names:
            if not self.objective.is_deviation:
                self.ac.tolerance_pu = 1e-6  # Savings are small differences of large powers.
            self.optimiser = Optimiser(self.ac, self.objective, scenario, self.is_linear)

    def decide(self, view: View) -> Decision:
        if self.optimiser is None:
            return self.solve_held(view.slot)
        return self.follow(view.slot, self.optimiser.plan(view.slot, self.doubt_pu))

    def solve_held(self, slot: Conditions) -> Decision:
        raise NotImplementedError

    def follow(self, slot: Conditions, plan: SetpointPlan) -> Decision:
        return Decision(plan.action, v_acted_pu=plan.v_pu)

    def observe(self, reading: Record) -> None:
        if self.optimiser:
            self.optimiser.observe(reading.v_pu)

    def forget(self) -> None:
        super().forget()
        self.warm = WarmStart()

    def get_state(self) -> Any:
        return {"optimiser": self.optimiser.get_state()} if self.optimiser else {}

    def set_state(self, state: Any) -> None:
        if self.optimiser and "optimiser" in state:
            self.optimiser.set_state(state["optimiser"])
