"""Reading the CapControls that act, for a model of them."""

import math
from typing import Any

import numpy as np

from cosim.core._circuit import Circuit
from cosim.models._bank_relays import BankRelay
from cosim.opendss._elements import each, node_numbers, number, primitive, text
from cosim.opendss.circuit._switching import BankSwitch


def read_bank_relays(dss: Any, circuit: Circuit, banks: list[BankSwitch]) -> list[BankRelay | None]:
    """Return None for each that has no model. One that goes by the clock is left out."""
    acting = {f"capcontrol.{name}" for _, name in each(dss, "capcontrol")}
    found = []
    for index, bank in enumerate(banks):
        dss.Capacitors.Idx(bank.index)
        is_delta = text(dss, "conn") == "delta"
        for control in sorted(acting.intersection(bank.controls)):
            dss.Circuit.SetActiveElement(control)
            if (text(dss, "type"), text(dss, "voltoverride")) != ("time", "no"):
                found.append(_relay(dss, circuit, control, index, bank.steps, is_delta))
    return found


def _relay(
    dss: Any, circuit: Circuit, control: str, bank: int, steps: int, is_delta: bool
) -> BankRelay | None:
    kind, element = text(dss, "type"), text(dss, "element")
    # Only a line's matrix is the same in every slot.
    has_model = kind == "voltage" or (kind in ("current", "kvar") and element.startswith("line."))
    if not has_model or text(dss, "vbus"):
        return None
    terminal = int(number(dss, "terminal"))
    dss.Circuit.SetActiveElement(element)
    phases, width = dss.CktElement.NumPhases(), dss.CktElement.NumConductors()
    own = np.arange(width) + (terminal - 1) * width
    nodes, y = node_numbers(dss, circuit.ground), primitive(dss)[own]
    dss.Circuit.SetActiveElement(control)
    sign, override = -1 if kind == "voltage" else 1, (-math.inf, math.inf)
    if kind != "voltage" and text(dss, "voltoverride") == "yes":
        override = number(dss, "vmin"), number(dss, "vmax")
    return BankRelay(
        bank=bank,
        most_steps=steps,
        kind=kind,
        nodes=nodes,
        y=y,
        terminal=nodes[own],
        phases=phases,
        pt_phase=text(dss, "ptphase"),
        ct_phase=text(dss, "ctphase"),
        is_delta=is_delta,
        pt_ratio=number(dss, "ptratio"),
        ct_ratio=number(dss, "ctratio"),
        on=sign * number(dss, "onsetting"),
        off=sign * number(dss, "offsetting"),
        override_volts=override,
        delays_seconds=(number(dss, "delay"), number(dss, "delayoff")),
    )
