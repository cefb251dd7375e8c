"""Standing in for a controller when it has no answer."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from cosim.control.inverters._base import Controller
from cosim.control.inverters._lindistflow import LinDistFlowQp
from cosim.core._arrays import Floats
from cosim.core._errors import SolverError
from cosim.core._step import Action, Conditions, Decision, View

_FAILED = "solver_failed"


class GuardedController:
    """Whatever the controller does, the simulator gets setpoints, and the results a prediction."""

    def __init__(self, controller: Controller) -> None:
        self.controller = controller
        self._fallback = LinDistFlowQp(controller.models, controller.scenario)

    def decide(self, view: View) -> Decision:
        with suppress(SolverError):
            return self.controller.decide(view)
        with suppress(SolverError):
            return replace(self._fallback.decide(view), status=_FAILED)
        return Decision(Action(np.zeros(len(view.slot.pv_kw))), status=_FAILED)

    def predict(self, slot: Conditions, q_kvar: Floats, status: str) -> Floats:
        """Return the controller's model's voltages, or LinDistFlow's where it has none."""
        if status != _FAILED:
            with suppress(SolverError):
                return self.controller.predict(slot, q_kvar)
        return self._fallback.predict(slot, q_kvar)

    def forget(self) -> None:
        self.controller.forget()
        self._fallback.forget()
