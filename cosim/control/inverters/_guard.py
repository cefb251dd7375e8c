"""Standing in for a controller when it has no answer."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from cosim.control.inverters._base import Controller
from cosim.control.inverters._lindistflow import LinDistFlowQp
from cosim.core._arrays import Floats
from cosim.core._errors import SolverError
from cosim.core._step import Action, Conditions, Decision, View
from cosim.models._lindistflow import LinearModels

_FAILED = "solver_failed"


class GuardedController:
    """Whatever the controller does, the simulator gets setpoints, and the results a prediction."""

    def __init__(self, controller: Controller, believed: LinearModels) -> None:
        self.controller = controller
        self._fallback = LinDistFlowQp(believed, controller.scenario)

    def decide(self, view: View, seen: View) -> Decision:
        """Ask the controller with what it has `seen`: the truth, if it is local.

        Its stand-in is central, and gets the `view`.
        """
        with suppress(SolverError):
            return self.controller.decide(seen)
        with suppress(SolverError):
            return replace(self._fallback.decide(view), status=_FAILED)
        return Decision(Action(np.zeros(len(view.slot.pv_kw))), status=_FAILED)

    def is_local(self, decision: Decision) -> bool:
        """Return whether the inverters made this decision themselves, and need no message."""
        return self.controller.is_local and decision.status != _FAILED

    def predict(self, slot: Conditions, q_kvar: Floats, status: str) -> Floats:
        """Return the controller's model's voltages, or LinDistFlow's where it has none."""
        if status != _FAILED:
            with suppress(SolverError):
                return self.controller.predict(slot, q_kvar)
        return self._fallback.predict(slot, q_kvar)

    def forget(self) -> None:
        self.controller.forget()
        self._fallback.forget()
