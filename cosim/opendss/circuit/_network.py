"""Reading the network out of the engine: everything but the loads, generators and banks."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.core._arrays import Complexes
from cosim.core._circuit import Element
from cosim.core._errors import InputError
from cosim.opendss._elements import (
    buses_of,
    complexes,
    each,
    node_numbers,
    number,
    numbers,
    primitive,
)
from cosim.opendss._warnings import Gravity, Warnings

TRANSFORMERS = ("transformer", "autotrans")
UNMODELLED = ("indmach012", "upfc", "vccs", "vsconverter", "gicline", "gicsource")
_PASSIVE = ("line", "reactor", "capacitor", "fault", "gictransformer")
# Kilometres in each of OpenDSS's length units, from unit 1: mi, kft, km, m, ft, in, cm, mm.
_KM = (1.609344, 0.3048, 1.0, 1e-3, 3.048e-4, 2.54e-5, 1e-5, 1e-6)
_UNITS = {"mi": 1, "kf": 2, "km": 3, "m": 4, "me": 4, "ft": 5, "in": 6, "cm": 7, "mm": 8}


@dataclass(frozen=True, eq=False)
class Part:
    """A network element, with what the survey of the buses needs to know of it."""

    element: Element
    kind: str
    buses: list[str]
    phases: int
    rated_kv: list[float]
    """By terminal, for a transformer or a source."""
    kva: float
    """A transformer's rating."""
    length_km: float
    length_has_unit: bool


@dataclass(frozen=True, eq=False)
class Network:
    node_names: tuple[str, ...]
    parts: list[Part]
    source_amps: Complexes
    returns: list[tuple[int, int, float]]
    """The first phase, last node and rated phase volts of each load that does not end on ground."""

    @property
    def ground(self) -> int:
        return len(self.node_names)


def read_network(dss: Any, line_units: Mapping[str, str], warnings: Warnings) -> Network:
    dss.Solution.BuildYMatrix(2, True)
    names = tuple(name.lower() for name in dss.Circuit.YNodeOrder())
    parts = [
        _read_part(dss, kind, index, name, len(names), line_units)
        for kind in ("vsource", *TRANSFORMERS, *_PASSIVE, *UNMODELLED)
        for index, name in each(dss, kind)
        if kind != "capacitor" or not (_is_shunt(dss) and _is_switchable(dss, warnings))
    ]
    for part in parts:
        if not np.isfinite(part.element.y).all():
            raise InputError(f"{part.element.name} has no finite admittance. Check its ratings.")
    returns, bonds = _load_neutrals(dss, len(names))
    amps = source_amps(dss)
    _check_frequency(dss, amps, warnings)
    return Network(names, parts + bonds, amps, returns)


def _check_frequency(dss: Any, amps: Complexes, warnings: Warnings) -> None:
    solved_hz = dss.Solution.Frequency()
    for _, name in each(dss, "vsource"):
        if abs((hz := number(dss, "frequency")) - solved_hz) > 1e-3:
            text = (
                f"vsource.{name} is at {hz:g} Hz and the circuit is solved at {solved_hz:g} Hz, so "
                f"it gives 0 V. Put 'Set DefaultBaseFrequency={hz:g}' before 'New Circuit'."
            )
            if not amps.any():
                raise InputError(text)
            warnings.add(Gravity.SUSPECT, text, kind="frequency")


def source_amps(dss: Any) -> Complexes:
    dss.YMatrix.ZeroInjCurr()
    dss.YMatrix.GetSourceInjCurrents()
    # The engine's vector starts with ground, and ours ends with it.
    return np.append(complexes(dss.YMatrix.getI())[1:], 0)


def _is_shunt(dss: Any) -> bool:
    """Return whether the active capacitor is a bank, rather than in series with the line."""
    buses = buses_of(dss)
    far_end = set(dss.CktElement.NodeRef()[dss.CktElement.NumConductors() :])
    star_point = len(far_end) == 1 and dss.CktElement.NumPhases() > 1
    return len(set(buses)) == 1 or far_end == {0} or star_point


def _is_switchable(dss: Any, warnings: Warnings) -> bool:
    """Return whether a count of closed steps can describe the state of the active bank."""
    states, element = numbers(dss, "states"), dss.CktElement
    opened = {element.IsOpen(1, phase + 1) for phase in range(element.NumPhases())}
    if len(opened) == 1 and states == sorted(states, reverse=True):
        return True
    warnings.name(
        Gravity.DEPARTS,
        "A bank with a phase open, or its steps closed out of order, stays as it is: {}.",
        [element.Name().lower()],
    )
    return False


def _load_neutrals(dss: Any, ground: int) -> tuple[list[tuple[int, int, float]], list[Part]]:
    """Return `Network.returns`, and a micro-ohm for each wye load that grounds its own neutral.

    OpenDSS's power flow cancels any larger `rneut`, and converges as if the neutral floated.
    """
    returns, bonds = [], []
    for index, name in each(dss, "load"):
        nodes = node_numbers(dss, ground)
        dss.Loads.Idx(index)
        if nodes[-1] == ground:
            continue
        delta, phases = dss.Loads.IsDelta(), dss.Loads.Phases()
        if phases == 1 or not delta:
            returns.append((nodes[0], nodes[-1], dss.Loads.kV() * 1e3 / min(phases, 3**0.5)))
        if not delta and dss.Loads.Rneut() == dss.Loads.Xneut() == 0:
            y = np.array([[1, -1], [-1, 1]], dtype=complex) * 1e6
            element = Element(f"load.{name}", np.array([nodes[-1], ground]), y)
            bonds.append(Part(element, "load", buses_of(dss), 1, [], 0.0, 0.0, True))
    return returns, bonds


def _read_part(
    dss: Any, kind: str, index: int, name: str, ground: int, line_units: Mapping[str, str]
) -> Part:
    buses, phases = buses_of(dss), dss.CktElement.NumPhases()
    amps = dss.CktElement.NormalAmps() if kind in ("line", *TRANSFORMERS) else 0.0
    element = Element(f"{kind}.{name}", node_numbers(dss, ground), primitive(dss), phases, amps)
    rated_kv: list[float] = []
    kva, length_km, has_unit = 0.0, 0.0, True
    if kind in TRANSFORMERS:
        rated_kv, kva = numbers(dss, "kvs"), numbers(dss, "kvas")[0]
    elif kind == "vsource":
        rated_kv = numbers(dss, "basekv")
    elif kind == "line":
        length_km, has_unit = _line_length(dss, index, line_units.get(name, ""))
    return Part(element, kind, buses, phases, rated_kv, kva, length_km, has_unit)


def _line_length(dss: Any, index: int, written_unit: str) -> tuple[float, bool]:
    dss.Lines.Idx(index)
    length, unit = abs(dss.Lines.Length()), int(dss.Lines.Units())
    if not unit and not dss.Lines.IsSwitch():
        # The engine forgets the unit when an impedance follows it.
        unit = _UNITS.get(written_unit[:2], 0)
    if not unit and dss.Lines.LineCode():
        dss.LineCodes.Name(dss.Lines.LineCode())
        unit = int(dss.LineCodes.Units())
    if unit:
        return length * _KM[unit - 1], True
    return (0.0, True) if dss.Lines.IsSwitch() else (length, False)
