"""`socp-relaxed` and `socp`: the branch-flow relaxation as in the paper, and made exact."""

from typing import Any

import numpy as np

from cosim.control.inverters._base import Controller
from cosim.control.inverters._opf import Corrected, Opf
from cosim.control.inverters._planner import SetpointPlan
from cosim.control.inverters._protocol import EXACT_GAP
from cosim.core._arrays import Floats
from cosim.core._errors import SolverError
from cosim.core._scenario import Scenario
from cosim.core._step import Action, Conditions, Decision
from cosim.models._lindistflow import LinearModels, magnitudes
from cosim.optimisation._regulated import settled
from cosim.optimisation._socp import ConeProgram, ConeSolution

_MAX_SOLVES = 6
_AGREEMENT = 1e-4
"""How near the cones' |V|^2 must come to the AC model's at the same setpoints, in pu."""


class _ConeController(Opf):
    """Where regulators act, the cones are solved at the foreseen taps, and must keep them there."""

    is_relaxed = False

    def __init__(self, models: LinearModels, scenario: Scenario) -> None:
        super().__init__(models, scenario)
        self.cones = ConeProgram(self.ac, self.objective.target_squared, relaxed=self.is_relaxed)

    def solve(self, slot: Conditions, q_kvar: Floats, **limits: Any) -> ConeSolution:
        raise NotImplementedError

    def follow_plan(self, slot: Conditions, plan: SetpointPlan) -> Decision:
        assert self.planner is not None
        model, x = plan.model, plan.x
        kvar, taps = model.variables.kvar, model.variables.taps
        slot, solution = slot.after(model.variables.action(slot, x)), None
        if self.planner.trusts_relays:
            solution = self.solve(slot, x[kvar], relays=_relay_rows(plan))
            other = x.copy()
            other[kvar] = solution.q_kvar
        if solution is None or (settled(model, other, plan.start) != other).any():
            solution = self.solve(slot, x[kvar], hold=True)
        decision = _decision(solution)
        return decision.without_prediction() if (x[taps] != plan.start).any() else decision


class SocpRelaxed(_ConeController):
    """One solve with no penalty. The cross-phase terms are those of LinDistFlow's setpoints."""

    model_name = "socp-relaxed"
    ac_tolerance_pu = Controller.ac_tolerance_pu
    is_relaxed = True

    def solve_papers_problem(self, slot: Conditions) -> Decision:
        return _decision(self.solve(slot, self.solve_lindistflow(slot)[1]))

    def solve(self, slot: Conditions, q_kvar: Floats, **limits: Any) -> ConeSolution:
        return self.cones.solve(slot, q_kvar, self.ac.volts(slot, q_kvar), exactness=0, **limits)

    def predict(self, slot: Conditions, q_kvar: Floats) -> Floats:
        return magnitudes(self.solve(slot, q_kvar, hold=True).v_squared)


class Socp(_ConeController, Corrected):
    """The penalty convex-concave procedure (Lipp and Boyd, 2016).

    Each solve prices the losses above their linearisation at the last solution, and the price
    rises until none are invented. It starts from `corrected`, so one solve is usually enough.
    """

    model_name = "socp"
    ac_tolerance_pu = 1e-6

    def solve_papers_problem(self, slot: Conditions) -> Decision:
        return _decision(self.solve(slot, self.solve_corrected(slot)[0].x))

    def solve(self, slot: Conditions, q_kvar: Floats, **limits: Any) -> ConeSolution:
        volts, exactness = self.ac.volts(slot, q_kvar), 1.0
        for _ in range(_MAX_SOLVES):
            solution = self.cones.solve(slot, q_kvar, volts, exactness=exactness, **limits)
            if solution.gap > EXACT_GAP:
                exactness *= 10
                continue
            q_kvar = solution.q_kvar
            volts = self.ac.volts(slot, q_kvar)
            if np.abs(self.ac.squared(volts) - solution.v_squared).max() < _AGREEMENT:
                return solution
            exactness *= 3
        raise SolverError("The SOCP did not become exact.")


def _relay_rows(plan: SetpointPlan) -> tuple[Floats, Floats, Floats] | None:
    """Return A, low and high: the taps stay where they are planned while low <= A q <= high."""
    model, x, variables = plan.model, plan.x, plan.model.variables
    if model.relays is None:
        return None
    readings = model.value_at(model.relays.name, x)
    limits = model.relays.holding_taps(x[variables.taps], readings)
    per_kvar = model.sensitivities.of[limits.name][:, variables.kvar]
    rest = readings - per_kvar @ x[variables.kvar]
    return per_kvar, limits.low - rest, limits.high - rest


def _decision(solution: ConeSolution) -> Decision:
    status = "ok" if solution.accurate else "optimal_inaccurate"
    return Decision(Action(solution.q_kvar), magnitudes(solution.v_squared), solution.gap, status)
