"""`corrected`: the QP on LinDistFlow plus the AC correction."""

import numpy as np

from cosim.control.inverters._optimising import OptimisingController
from cosim.core._arrays import Complexes, Floats
from cosim.core._scenario import Scenario, knows_exactly
from cosim.core._step import Action, Conditions, Decision
from cosim.models._least_squares import WarmStart
from cosim.models._lindistflow import LinearModels

_MAX_ROUNDS = 12
_WORTHWHILE = 1e-3
"""The share of the cost that another round must promise to save."""


class Corrected(OptimisingController):
    """Takes the voltages from the AC model and their slopes from LinDistFlow, until both agree."""

    model_name = "corrected"

    def __init__(self, models: LinearModels, scenario: Scenario) -> None:
        super().__init__(models, scenario)
        self._is_told = knows_exactly(scenario)
        self._warm_on_ac = WarmStart()

    def forget(self) -> None:
        super().forget()
        self._warm_on_ac = WarmStart()

    def solve_held(self, slot: Conditions) -> Decision:
        q_kvar, v_squared, volts = self.optimise(slot)
        if self.ac.grid.circuit.has_jumps:
            # The loop asks `predict` for the solution that the simulator will find.
            return Decision(Action(q_kvar), v_acted_pu=np.sqrt(v_squared))
        return Decision(Action(q_kvar), np.sqrt(v_squared), volts=volts if self._is_told else None)

    def predict(self, slot: Conditions, q_kvar: Floats) -> Floats:
        return self.ac.prediction(slot, q_kvar)

    def optimise(self, slot: Conditions) -> tuple[Floats, Floats, Complexes]:
        """Return setpoints no worse than LinDistFlow's on the AC model, its |V|^2 and phasors."""
        model, low, high = self.models.at(slot.taps), slot.q_min_kvar, slot.q_max_kvar
        qp, per_kvar, target = model.qp, model.per_kvar, self.objective.target_squared
        q_kvar = qp.solve(model.v_squared(slot) - target, low, high, self.warm)
        volts = self.ac.volts(slot, q_kvar)
        deviation = self.ac.squared(volts) - target
        cost, reach = deviation.dot(deviation), 1.0
        for _ in range(_MAX_ROUNDS):
            best = qp.solve(deviation - per_kvar.dot(q_kvar), low, high, self._warm_on_ac)
            step = reach * (best - q_kvar)
            promised = deviation + per_kvar.dot(step)
            if cost - promised.dot(promised) <= _WORTHWHILE * cost:
                break
            trial = np.minimum(np.maximum(q_kvar + step, low), high)
            tried = self.ac.volts(slot, trial)
            reached = self.ac.squared(tried) - target
            if (reached_cost := reached.dot(reached)) < cost:
                q_kvar, volts, deviation, cost = trial, tried, reached, reached_cost
            else:
                reach /= 2
        return q_kvar, deviation + target, volts
