"""What the loop may ask of an inverter controller."""

from typing import Literal

from cosim.control._hooks import Resumable
from cosim.core._arrays import Floats
from cosim.core._scenario import Scenario
from cosim.core._step import Conditions, Decision, Record, View
from cosim.models._ac import AcModel
from cosim.models._lindistflow import LinearModels, magnitudes
from cosim.models._objective import Objective
from cosim.sensing._estimator import Estimator

Response = Literal["hold", "optimise", "voltvar"]


class Controller(Resumable):
    """Only `decide` has no default."""

    response: Response = "hold"
    """How it answers a move of the banks or taps, which a policy must allow for."""
    model_name = "lindistflow"
    """The model behind `predict`."""
    is_local = False
    """Whether it acts on its own terminals' true voltage, whatever the sensors say."""
    follows_voltage = False
    """Whether to ask it again when the feeder's own controls move within a slot."""
    doubt_pu: float | Floats = 0.0
    """How far it thinks that its voltages may be off, at all nodes or at each."""
    estimator: Estimator | None = None
    """One that the sensors are to keep up to date for it."""
    ac_tolerance_pu = 5e-5
    """The last pass's move. The error that it leaves is about a tenth of that."""

    def __init__(self, models: LinearModels, scenario: Scenario) -> None:
        self.models = models
        self.scenario = scenario
        self.objective = Objective(scenario, models.grid.feeder)
        self.ac = AcModel(models, self.ac_tolerance_pu)

    def decide(self, view: View) -> Decision:
        """Return setpoints within the slot's limits, or raise `SolverError`."""
        raise NotImplementedError

    def predict(self, slot: Conditions, q_kvar: Floats) -> Floats:
        """Return the per-unit voltages that its model gives."""
        return magnitudes(self.models.at(slot.taps).v_squared(slot, q_kvar))

    def observe(self, reading: Record) -> None:
        """Take in what the sensors report of a finished slot."""

    def forget(self) -> None:
        """Drop the warm starts, as every run does at a checkpoint."""
        self.ac.forget()
