"""`corrected`: the QP on LinDistFlow plus the AC correction."""

import numpy as np

from cosim.control.inverters._base import BuiltInController
from cosim.control.inverters._protocol import Setpoints
from cosim.core._arrays import Floats
from cosim.core._slot import Slot

_MAX_ROUNDS = 12
_WORTHWHILE = 1e-3
"""The share of the cost that another round must promise to save."""


class Corrected(BuiltInController):
    """Takes the voltages from the AC model and their slopes from LinDistFlow, until both agree."""

    def decide(self, slot: Slot) -> Setpoints:
        q_kvar, v_squared = self.optimise(slot)
        if self.ac.grid.circuit.has_jumps:
            return Setpoints(q_kvar)  # The loop asks `predict`, once the controls have settled.
        return Setpoints(q_kvar, np.sqrt(v_squared))

    def predict(self, slot: Slot, q_kvar: Floats) -> Floats:
        return self.ac.prediction(slot, q_kvar)

    def optimise(self, slot: Slot) -> tuple[Floats, Floats]:
        """Return setpoints no worse than LinDistFlow's on the AC model, and its voltages."""
        model, limits = self.models.at(slot.taps), (slot.q_min_kvar, slot.q_max_kvar)
        q_kvar = model.qp.solve(model.v_squared(slot) - self.target, *limits)
        deviation = self.ac.v_squared(slot, q_kvar) - self.target
        reach = 1.0
        for _ in range(_MAX_ROUNDS):
            step = reach * (model.qp.solve(deviation - model.per_kvar @ q_kvar, *limits) - q_kvar)
            cost, promised = deviation @ deviation, deviation + model.per_kvar @ step
            if cost - promised @ promised <= _WORTHWHILE * cost:
                break
            trial = np.clip(q_kvar + step, *limits)
            reached = self.ac.v_squared(slot, trial) - self.target
            if reached @ reached < cost:
                q_kvar, deviation = trial, reached
            else:
                reach /= 2
        return q_kvar, deviation + self.target
