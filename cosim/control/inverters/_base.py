"""What the built-in controllers share."""

from cosim.core._scenario import Scenario
from cosim.models._ac import AcModel
from cosim.models._lindistflow import LinearModels


class BuiltInController:
    """Holds the models. Its only memory is where the AC model starts, which a checkpoint drops."""

    ac_tolerance_pu = 5e-5
    """The last pass's move. The error that it leaves is about a tenth of that."""

    def __init__(self, models: LinearModels, scenario: Scenario) -> None:
        self.models = models
        self.scenario = scenario
        self.target = scenario.target_pu**2
        self.ac = AcModel(models, self.ac_tolerance_pu)
