"""Standing in for a controller when it has no answer."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from cosim.control.inverters._base import Controller
from cosim.control.inverters._lindistflow import LinDistFlowQp
from cosim.core._arrays import Floats
from cosim.core._errors import SolverError
from cosim.core._scenario import enforces_band, knows_exactly
from cosim.core._step import NO_ACTION, Action, Conditions, Decision, View
from cosim.models._lindistflow import LinearModels

_FAILED = "solver_failed"


class GuardedController:
    """Whatever the controller does, the simulator gets setpoints, and the results a prediction."""

    def __init__(self, controller: Controller, believed: LinearModels) -> None:
        self.controller = controller
        scenario = controller.scenario
        self._linear, self._knows_exactly = Controller(believed, scenario), knows_exactly(scenario)
        goal = {"objective": "deviation", "enforce_band": enforces_band(scenario)}
        # It is made for each failure, so that it has no memory for a checkpoint to hold.
        self._make_fallback = partial(LinDistFlowQp, believed, scenario.model_copy(update=goal))

    def decide(self, view: View, truth: Conditions) -> Decision:
        """Ask the controller. Only a local one gets the `truth`, and its stand-in never does."""
        try:
            return self.controller.decide(View(truth) if self.controller.is_local else view)
        except SolverError:
            return self._stand_in(view)

    def _stand_in(self, view: View) -> Decision:
        with suppress(SolverError):
            return replace(self._make_fallback().decide(view), status=_FAILED)
        return Decision(Action(np.zeros(len(view.slot.pv_kw))), status=_FAILED)

    def is_local(self, decision: Decision) -> bool:
        """Return whether the inverters made this decision themselves, and need no message."""
        return self.controller.is_local and decision.status != _FAILED

    def known_centrally(self, decision: Decision) -> Decision:
        """Return what a policy may know of a decision. A local one would give the truth away."""
        hidden = self.is_local(decision) and not self._knows_exactly
        return Decision(NO_ACTION) if hidden else decision

    def predict(self, slot: Conditions, q_kvar: Floats, status: str) -> Floats:
        """Return the controller's model's voltages, or LinDistFlow's where it has none."""
        if status != _FAILED:
            with suppress(SolverError):
                return self.controller.predict(slot, q_kvar)
        return self._linear.predict(slot, q_kvar)

    def forget(self) -> None:
        self.controller.forget()
