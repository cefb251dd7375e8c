"""A user's own inverter controller, made to look like a built-in one."""

from collections.abc import Callable
from typing import Any, get_args

import numpy as np

from cosim.control._copies import slot_copy
from cosim.control._hooks import UsersObject
from cosim.control.inverters._base import Controller, Response
from cosim.control.inverters._protocol import InverterController, Setpoints
from cosim.core._arrays import Floats
from cosim.core._errors import InputError, RunError, SolverError
from cosim.core._scenario import Scenario
from cosim.core._slot import Slot
from cosim.core._step import Action, Conditions, Decision, View
from cosim.models._lindistflow import LinearModels

_ROUND_OFF_KVAR = 1e-6


class UsersController(UsersObject, Controller):
    """Hands out copies, and checks every answer."""

    def __init__(self, own: InverterController, models: LinearModels, scenario: Scenario) -> None:
        super().__init__(models, scenario)
        self.adopt(own, models.grid.feeder, scenario)
        self._predict = self.hook("predict")
        self._follows_voltage = bool(getattr(own, "follows_voltage", False))
        self._again = self.hook("decide_again") or (own.decide if self._follows_voltage else None)
        self.model_name = scenario.inverters if self._predict else self.model_name
        self.response = getattr(own, "response_to_switching", "hold")
        if self.response not in get_args(Response):
            raise InputError(
                f"The controller's response_to_switching is {self.response!r}, and must be one of "
                f"{', '.join(get_args(Response))}."
            )

    def decide(self, view: View) -> Decision:
        return self._ask(self.own.decide, view)

    def decide_again(self, view: View) -> Decision | None:
        return self._ask(self._again, view) if self._again else None

    def follow_voltage(self, view: View) -> Decision | None:
        return self.decide_again(view) if self._follows_voltage else None

    def _ask(self, method: Callable[[Slot], Any], view: View) -> Decision:
        slot = view.slot
        answer = method(slot_copy(slot, view.v_read_pu))
        given = answer if isinstance(answer, Setpoints) else Setpoints(answer)
        q_kvar = _numbers(given.q_kvar, len(slot.pv_kw), "setpoint", "inverters")
        within = np.clip(q_kvar, slot.q_min_kvar, slot.q_max_kvar)
        if np.abs(within - q_kvar).max(initial=0) > _ROUND_OFF_KVAR:
            return Decision(Action(within), status="clipped")
        v_pu = None if given.v_model_pu is None else self._voltages(given.v_model_pu)
        return Decision(Action(within), v_pu, given.relaxation_gap)

    def predict(self, slot: Conditions, q_kvar: Floats) -> Floats:
        if self._predict is None:
            return super().predict(slot, q_kvar)
        return self._voltages(self._predict(slot_copy(slot), q_kvar.copy()))

    def _voltages(self, given: object) -> Floats:
        return _numbers(given, len(self.models.grid.base_volts), "voltage", "nodes")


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
