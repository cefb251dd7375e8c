"""What stands between a controller and the inverters: a fallback, and the messages."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cosim.control.inverters._base import Controller
from cosim.control.inverters._opf import Opf
from cosim.core._arrays import Floats
from cosim.core._errors import SolverError
from cosim.core._scenario import enforces_band, knows_exactly
from cosim.core._step import NO_ACTION, Action, Conditions, Decision, View
from cosim.models._lindistflow import LinearModels
from cosim.sensing._sensors import Sensors

_FAILED = "solver_failed"


class GuardedController:
    """Whatever the controller does, the simulator gets setpoints, and the results a prediction.

    Each method takes a slot as it is told, and as it truly is. Only a local controller is given
    the truth, and the fallback never is.
    """

    def __init__(self, controller: Controller, believed: LinearModels, sensors: Sensors) -> None:
        self.controller, self._believed, self._sensors = controller, believed, sensors
        self._linear = Controller(believed, controller.scenario)

    def decide(self, view: View, truth: Conditions) -> Decision:
        decision = self._ask(self.controller.decide, view, truth)
        assert decision is not None
        return decision

    def decide_again(self, view: View, truth: Conditions) -> Decision | None:
        return self._ask(self.controller.decide_again, view, truth)

    def follow_voltage(self, view: View, truth: Conditions) -> Decision | None:
        return self._ask(self.controller.follow_voltage, view, truth)

    def known_centrally(self, decision: Decision) -> Decision:
        """Return what a policy may know of a decision. A local one would give the truth away."""
        hidden = self._is_local(decision) and not knows_exactly(self.controller.scenario)
        return Decision(NO_ACTION) if hidden else decision

    def deliver(self, decision: Decision, truth: Conditions) -> Action:
        """Return what the inverters do. A local decision needs no message, so none is lost."""
        if self._is_local(decision):
            return decision.action
        return self._sensors.deliver(decision.action, truth)

    def predict(self, view: View, truth: Conditions, decision: Decision, done: Action) -> Floats:
        """Return the voltages of the controller's model for what the inverters have `done`."""
        if decision.v_pu is not None and done.same_as(decision.action):
            return decision.v_pu
        assert done.q_kvar is not None
        slot = (truth if self._is_local(decision) else view.slot).after(done)
        if decision.status != _FAILED:
            with suppress(SolverError):
                return self.controller.predict(slot, done.q_kvar)
        return self._linear.predict(slot, done.q_kvar)

    def _is_local(self, decision: Decision) -> bool:
        return self.controller.is_local and decision.status != _FAILED

    def _ask(
        self, method: Callable[[View], Decision | None], view: View, truth: Conditions
    ) -> Decision | None:
        try:
            return method(View(truth) if self.controller.is_local else view)
        except SolverError:
            return self._fall_back(view)

    def _fall_back(self, view: View) -> Decision:
        """The fallback is made for each failure, so that it has no memory for a checkpoint."""
        scenario = self.controller.scenario
        goal = {"objective": "deviation", "enforce_band": enforces_band(scenario)}
        with suppress(SolverError):
            fallback = Opf(self._believed, scenario.model_copy(update=goal))
            return replace(fallback.decide(view), status=_FAILED)
        return Decision(Action(np.zeros(len(view.slot.pv_kw))), status=_FAILED)
