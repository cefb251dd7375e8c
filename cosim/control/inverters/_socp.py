"""`socp` and `socp-relaxed`: the branch-flow cones, with exactness recovered or as printed."""

from dataclasses import replace
from typing import Any

import numpy as np

from cosim.control.inverters._corrected import Corrected
from cosim.control.inverters._lindistflow import LinDistFlowQp
from cosim.control.inverters._optimiser import SetpointPlan
from cosim.control.inverters._optimising import OptimisingController
from cosim.control.inverters._protocol import EXACT_GAP
from cosim.core._arrays import Floats
from cosim.core._errors import SolverError
from cosim.core._scenario import Scenario
from cosim.core._step import Action, Conditions, Decision
from cosim.models._cones import ConeProgram, ConeSolution
from cosim.models._lindistflow import LinearModels, magnitudes

_MAX_SOLVES = 6
_AGREEMENT = 1e-4
"""How near the cones' squared voltages must come to the AC model's at the same setpoints."""


class _ConeController(OptimisingController):
    """Where regulators act, the cones are solved at the foreseen taps, and must keep them there."""

    is_relaxed = False

    def __init__(self, models: LinearModels, scenario: Scenario) -> None:
        super().__init__(models, scenario)
        self.cones = ConeProgram(self.ac, self.objective, relaxed=self.is_relaxed)

    def solve(self, slot: Conditions, q_kvar: Floats, **limits: Any) -> ConeSolution:
        raise NotImplementedError

    def follow(self, slot: Conditions, plan: SetpointPlan) -> Decision:
        assert self.optimiser is not None
        slot, solution = self.optimiser.controls.applied(slot, plan.x), None
        if self.optimiser.trusts_relays:
            solution = self.solve(slot, plan.q_kvar, rows=plan.limits_on_kvar())
        if solution is None or not plan.is_kept_by(solution.q_kvar):
            solution = self.solve(slot, plan.q_kvar, hold=True)
        decision = _decision(solution)
        return (
            replace(decision, v_pu=None, v_acted_pu=decision.v_pu) if plan.moves_taps else decision
        )


class Socp(_ConeController, Corrected):
    """A convex-concave procedure: each solve prices the losses above their tangent at the last.

    It starts from the setpoints of `corrected`, so that one solve is usually enough.
    """

    model_name = "socp"
    ac_tolerance_pu = 1e-6

    def solve_held(self, slot: Conditions) -> Decision:
        return _decision(self.solve(slot, self.optimise(slot)[0]))

    def solve(self, slot: Conditions, q_kvar: Floats, **limits: Any) -> ConeSolution:
        volts, exactness = self.ac.volts(slot, q_kvar), 1.0
        for _ in range(_MAX_SOLVES):
            solution = self.cones.solve(slot, q_kvar, volts, exactness=exactness, **limits)
            if solution.gap > EXACT_GAP:
                exactness *= 10
                continue
            q_kvar = solution.q_kvar
            volts = self.ac.volts(slot, q_kvar)
            mismatch = np.abs(self.ac.grid.monitored(volts)) ** 2 - solution.v_squared
            if np.abs(mismatch).max() < _AGREEMENT:
                return solution
            exactness *= 3
        raise SolverError("The SOCP did not become exact.")


class SocpRelaxed(_ConeController, LinDistFlowQp):
    """One solve with no penalty. The cross-phase terms are those of LinDistFlow's setpoints."""

    model_name = "socp-relaxed"
    ac_tolerance_pu = OptimisingController.ac_tolerance_pu
    is_relaxed = True

    def solve_held(self, slot: Conditions) -> Decision:
        return _decision(self.solve(slot, self.setpoints(slot)[0]))

    def solve(self, slot: Conditions, q_kvar: Floats, **limits: Any) -> ConeSolution:
        return self.cones.solve(slot, q_kvar, self.ac.volts(slot, q_kvar), exactness=0, **limits)

    def predict(self, slot: Conditions, q_kvar: Floats) -> Floats:
        return magnitudes(self.solve(slot, q_kvar, hold=True).v_squared)


def _decision(solution: ConeSolution) -> Decision:
    status = "ok" if solution.accurate else "optimal_inaccurate"
    return Decision(Action(solution.q_kvar), magnitudes(solution.v_squared), solution.gap, status)
