"""The only way from the truth to a controller."""

from dataclasses import replace
from typing import Any

from cosim.core._arrays import Floats
from cosim.core._step import Action, Conditions, IntervalRecord, Record, View


class Sensors:
    """Tells controllers each slot's load and sun exactly, and every node's voltage after it."""

    def __init__(self) -> None:
        self._v_read_pu: Floats | None = None

    def view(self, slot: Conditions) -> View:
        """Return what is known of a slot before it is solved."""
        return View(slot, self._v_read_pu)

    def deliver(self, action: Action, slot: Conditions) -> Action:
        """Return the part of an action that reaches the devices."""
        return action

    def read(self, record: Record, view: View) -> Record:
        """Return what is known of a slot once it has ended."""
        self._v_read_pu = record.v_pu
        return replace(record, truth=None)

    def interval(self, interval: IntervalRecord, readings: list[Record]) -> IntervalRecord:
        return replace(interval, slots=tuple(readings))

    def get_state(self) -> dict[str, Any]:
        return {"v_read_pu": self._v_read_pu}

    def set_state(self, state: dict[str, Any]) -> None:
        self._v_read_pu = state.get("v_read_pu")
