"""`feedback`: `corrected`, on the feeder as the voltage readings show it to be."""

from dataclasses import replace

import numpy as np

from cosim.control.inverters._opf import Corrected
from cosim.core._arrays import Floats
from cosim.core._scenario import Scenario
from cosim.core._step import Conditions, Decision, View
from cosim.models._lindistflow import LinearModels
from cosim.sensing._estimator import Estimator

_AT_LIMIT_KVAR = 1e-3


class Feedback(Corrected):
    """It solves for the estimated load and sun, with the model's estimated error added."""

    model_name = "feedback"
    estimator: Estimator

    def __init__(self, models: LinearModels, scenario: Scenario) -> None:
        super().__init__(models, scenario)
        self.estimator = Estimator(models, scenario)

    def decide(self, view: View) -> Decision:
        self.uncertainty_pu = self.estimator.uncertainty_pu(view.slot)
        slot = self._estimated(view.slot)
        decision = super().decide(replace(view, slot=slot))
        q_kvar, told = decision.action.q_kvar, view.slot
        assert q_kvar is not None
        # The estimated sun may understate a limit. So an inverter that is wanted at its limit is
        # asked for the wider of the two, and gives what it can.
        wider = np.where(q_kvar < 0, told.q_min_kvar, told.q_max_kvar)
        limit = np.where(q_kvar < 0, slot.q_min_kvar, slot.q_max_kvar)
        at_limit = (q_kvar != 0) & (np.abs(q_kvar - limit) < _AT_LIMIT_KVAR)
        widen = at_limit & (np.abs(wider) > np.abs(limit))
        if not widen.any():
            return decision
        action = replace(decision.action, q_kvar=np.where(widen, wider, q_kvar))
        return replace(decision, action=action, v_pu=None)

    def predict(self, slot: Conditions, q_kvar: Floats) -> Floats:
        return super().predict(self._estimated(slot), q_kvar)

    def _estimated(self, told: Conditions) -> Conditions:
        self.ac.offset = self.estimator.offset(told)
        return self.estimator.conditions(told)
