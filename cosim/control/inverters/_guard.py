"""Checking a controller's answers, and standing in for it when it has none."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from cosim.control.inverters._base import BuiltInController
from cosim.control.inverters._lindistflow import LinDistFlowQp
from cosim.control.inverters._protocol import InverterController, Setpoints
from cosim.core._arrays import Floats
from cosim.core._errors import RunError, SolverError
from cosim.core._scenario import Scenario
from cosim.core._slot import Slot
from cosim.models._lindistflow import LinearModels, magnitudes

_ROUND_OFF_KVAR = 1e-6


class GuardedController:
    """Whatever the controller does, the plant gets finite setpoints within their limits."""

    def __init__(
        self, controller: InverterController, models: LinearModels, scenario: Scenario
    ) -> None:
        self.controller = controller
        self.follows_voltage = bool(getattr(controller, "follows_voltage", False))
        self._models = models
        self._fallback = LinDistFlowQp(models, scenario)

    def decide(self, slot: Slot) -> tuple[Setpoints, str]:
        """Return the setpoints and the slot's status."""
        try:
            answer = self.controller.decide(slot)
            if isinstance(self.controller, BuiltInController):
                assert isinstance(answer, Setpoints)
                return answer, "ok"
            return self._checked(answer, slot)
        except SolverError:
            with suppress(SolverError):
                return self._fallback.decide(slot), "solver_failed"
            return Setpoints(np.zeros(len(slot.pv_kw))), "solver_failed"

    def predict(self, slot: Slot, q_kvar: Floats, status: str) -> Floats:
        """Return the controller's model's voltages, or LinDistFlow's where it has none."""
        if status != "solver_failed" and hasattr(self.controller, "predict"):
            with suppress(SolverError):
                return self._voltages(self.controller.predict(slot, q_kvar))
        return magnitudes(self._models.at(slot.taps).v_squared(slot, q_kvar))

    def forget(self) -> None:
        if isinstance(self.controller, BuiltInController):
            self.controller.ac.forget()

    def _checked(self, answer: object, slot: Slot) -> tuple[Setpoints, str]:
        given = answer.q_kvar if isinstance(answer, Setpoints) else answer
        q_kvar = _numbers(given, len(slot.pv_kw), "setpoint", "inverters")
        within = np.clip(q_kvar, slot.q_min_kvar, slot.q_max_kvar)
        if np.abs(within - q_kvar).max(initial=0) > _ROUND_OFF_KVAR:
            return Setpoints(within), "clipped"
        if not isinstance(answer, Setpoints):
            return Setpoints(within), "ok"
        v_pu = None if answer.v_model_pu is None else self._voltages(answer.v_model_pu)
        return replace(answer, q_kvar=within, v_model_pu=v_pu), "ok"

    def _voltages(self, given: object) -> Floats:
        return _numbers(given, len(self._models.grid.base_volts), "voltage", "nodes")


def _numbers(given: object, count: int, what: str, each: str) -> Floats:
    values = np.array(given)
    if values.shape != (count,) or values.dtype.kind not in "iuf":
        raise RunError(
            f"The inverter controller must give one {what} for each of the {count} {each}, and "
            f"gave {values.dtype} values of shape {values.shape}."
        )
    if not np.isfinite(values).all():
        raise SolverError(f"A {what} is not finite.")
    return values.astype(np.float64)
