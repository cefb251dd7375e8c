"""`corrected`: the QP on LinDistFlow plus the AC correction."""

import numpy as np

from cosim.control.inverters._optimising import OptimisingController
from cosim.core._arrays import Floats
from cosim.core._step import Action, Conditions, Decision

_MAX_ROUNDS = 12
_WORTHWHILE = 1e-3
"""The share of the cost that another round must promise to save."""


class Corrected(OptimisingController):
    """Takes the voltages from the AC model and their slopes from LinDistFlow, until both agree."""

    model_name = "corrected"

    def solve_held(self, slot: Conditions) -> Decision:
        q_kvar, v_squared = self.optimise(slot)
        if self.ac.grid.circuit.has_jumps:
            # The loop asks `predict` for the solution that the simulator will find.
            return Decision(Action(q_kvar), v_acted_pu=np.sqrt(v_squared))
        return Decision(Action(q_kvar), np.sqrt(v_squared))

    def predict(self, slot: Conditions, q_kvar: Floats) -> Floats:
        return self.ac.prediction(slot, q_kvar)

    def optimise(self, slot: Conditions) -> tuple[Floats, Floats]:
        """Return setpoints no worse than LinDistFlow's on the AC model, and its voltages."""
        model, limits = self.models.at(slot.taps), (slot.q_min_kvar, slot.q_max_kvar)
        q_kvar = model.qp.solve(model.v_squared(slot) - self.objective.target_squared, *limits)
        deviation = self.ac.v_squared(slot, q_kvar) - self.objective.target_squared
        reach = 1.0
        for _ in range(_MAX_ROUNDS):
            step = reach * (model.qp.solve(deviation - model.per_kvar @ q_kvar, *limits) - q_kvar)
            cost, promised = deviation @ deviation, deviation + model.per_kvar @ step
            if cost - promised @ promised <= _WORTHWHILE * cost:
                break
            trial = np.clip(q_kvar + step, *limits)
            reached = self.ac.v_squared(slot, trial) - self.objective.target_squared
            if reached @ reached < cost:
                q_kvar, deviation = trial, reached
            else:
                reach /= 2
        return q_kvar, deviation + self.objective.target_squared
