"""Reading and writing the banks and the taps, and choosing which controls may move them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.core._arrays import Floats, Ints
from cosim.opendss._elements import each, enabled, number, numbers, quoted, text
from cosim.opendss.circuit._network import Network


@dataclass(frozen=True)
class BankSwitch:
    index: int
    name: str
    steps: int
    controls: tuple[str, ...]


@dataclass(frozen=True)
class TapChanger:
    element: str
    """With its class: `transformer.reg1`."""
    winding: int

    def command(self, tap: float) -> str:
        return f"edit {quoted(self.element)} wdg={self.winding} tap={float(tap)!r}"


def find_banks(dss: Any, network: Network) -> list[BankSwitch]:
    """Return the capacitors that are not a fixed part of the network."""
    fixed = {part.element.name for part in network.parts}
    controls = [(name, text(dss, "capacitor")) for _, name in each(dss, "capcontrol")]
    return [
        BankSwitch(
            index,
            name,
            int(number(dss, "numsteps")),
            tuple(f"capcontrol.{control}" for control, bank in controls if bank == name),
        )
        for index, name in each(dss, "capacitor")
        if f"capacitor.{name}" not in fixed
    ]


def find_tap_changers(dss: Any) -> list[TapChanger]:
    controlled = [
        (text(dss, "transformer"), int(number(dss, "tapwinding")))
        for _, _name in each(dss, "regcontrol")
    ]
    kinds = {
        name: kind for kind in ("autotrans", "transformer") for name in enabled(dss, kind).values()
    }
    return [
        TapChanger(f"{kinds[name]}.{name}", winding)
        for name, winding in dict.fromkeys(controlled)
        if name in kinds
    ]


def read_steps(dss: Any, banks: list[BankSwitch]) -> Ints:
    steps = []
    for bank in banks:
        dss.Capacitors.Idx(bank.index)
        # A CapControl opens the terminal, and the states may still read as closed.
        steps.append(0 if dss.CktElement.IsOpen(1, 0) else sum(dss.Capacitors.States()))
    return np.array(steps, dtype=np.int64)


def write_steps(dss: Any, bank: BankSwitch, closed: int) -> None:
    """Set the steps and the terminal together, as a CapControl would leave them."""
    write_contacts(dss, bank, [1] * closed + [0] * (bank.steps - closed), is_open=not closed)


def read_contacts(dss: Any, bank: BankSwitch) -> tuple[list[int], bool]:
    """Return the state of each step, and whether the terminal is open."""
    dss.Capacitors.Idx(bank.index)
    return list(dss.Capacitors.States()), bool(dss.CktElement.IsOpen(1, 0))


def write_contacts(dss: Any, bank: BankSwitch, states: list[int], is_open: bool) -> None:
    dss.Capacitors.Idx(bank.index)
    dss.Capacitors.Close()
    dss.Capacitors.States(states)
    if is_open:
        dss.CktElement.Open(1, 0)


def read_taps(dss: Any, changers: list[TapChanger]) -> Floats:
    taps = []
    for changer in changers:
        dss.Circuit.SetActiveElement(changer.element)
        # Rounding gives one value for one position, by whichever steps it was reached.
        taps.append(round(numbers(dss, "taps")[changer.winding - 1], 10))
    return np.array(taps, dtype=np.float64)


def write_taps(dss: Any, changers: list[TapChanger], taps: Floats) -> None:
    for changer, tap in zip(changers, taps, strict=True):
        dss.Text.Command(changer.command(tap))


def enable(dss: Any, element: str, is_on: bool) -> None:
    dss.Circuit.SetActiveElement(element)
    dss.CktElement.Enabled(is_on)
