"""`feedback`: `corrected`, on the feeder as the voltage readings show it to be."""

from dataclasses import replace

from cosim.control.inverters._corrected import Corrected
from cosim.core._arrays import Floats
from cosim.core._scenario import Scenario
from cosim.core._step import Conditions, Decision, View
from cosim.models._lindistflow import LinearModels
from cosim.sensing._estimator import Estimator


class Feedback(Corrected):
    """It solves for the estimated load and sun, with the model's estimated error added."""

    model_name = "feedback"
    estimator: Estimator

    def __init__(self, models: LinearModels, scenario: Scenario) -> None:
        super().__init__(models, scenario)
        self.estimator = Estimator(models, scenario)

    def decide(self, view: View) -> Decision:
        self.doubt_pu = self.estimator.doubt_pu(view.slot)
        return super().decide(replace(view, slot=self._estimated(view.slot)))

    def predict(self, slot: Conditions, q_kvar: Floats) -> Floats:
        return super().predict(self._estimated(slot), q_kvar)

    def _estimated(self, told: Conditions) -> Conditions:
        self.ac.offset = self.estimator.offset(told)
        return self.estimator.conditions(told)
