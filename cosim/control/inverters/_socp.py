"""`socp`: the branch-flow cones, with exactness recovered."""

import numpy as np

from cosim.control.inverters._corrected import Corrected
from cosim.control.inverters._protocol import EXACT_GAP
from cosim.core._errors import SolverError
from cosim.core._scenario import Scenario
from cosim.core._step import Action, Decision, View
from cosim.models._cones import ConeProgram
from cosim.models._lindistflow import LinearModels, magnitudes

_MAX_SOLVES = 6
_AGREEMENT = 1e-4
"""How near the cones' squared voltages must come to the AC model's at the same setpoints."""


class Socp(Corrected):
    """A convex-concave procedure: each solve prices the losses above their tangent at the last.

    It starts from the setpoints of `corrected`, so that one solve is usually enough.
    """

    model_name = "socp"
    ac_tolerance_pu = 1e-6

    def __init__(self, models: LinearModels, scenario: Scenario) -> None:
        super().__init__(models, scenario)
        self.cones = ConeProgram(self.ac, self.objective)

    def decide(self, view: View) -> Decision:
        slot = view.slot
        q_kvar, _ = self.optimise(slot)
        volts, exactness = self.ac.volts(slot, q_kvar), 1.0
        for _ in range(_MAX_SOLVES):
            solution = self.cones.solve(slot, q_kvar, volts, exactness=exactness)
            if solution.gap > EXACT_GAP:
                exactness *= 10
                continue
            q_kvar = solution.q_kvar
            volts = self.ac.volts(slot, q_kvar)
            mismatch = np.abs(self.ac.grid.monitored(volts)) ** 2 - solution.v_squared
            if np.abs(mismatch).max() < _AGREEMENT:
                return Decision(Action(q_kvar), magnitudes(solution.v_squared), solution.gap)
            exactness *= 3
        raise SolverError("The SOCP did not become exact.")
