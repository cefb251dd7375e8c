"""Reading the network out of the engine: everything but the loads, generators and banks."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.core._arrays import Complexes
from cosim.core._circuit import Element
from cosim.opendss._elements import buses_of, complexes, each, node_numbers, numbers, primitive
from cosim.opendss._warnings import Gravity, Warnings

TRANSFORMERS = ("transformer", "autotrans")
UNMODELLED = ("indmach012", "upfc", "vccs", "vsconverter", "gicline", "gicsource")
_PASSIVE = ("line", "reactor", "capacitor", "fault", "gictransformer")
# Kilometres in each of OpenDSS's length units, from unit 1: mi, kft, km, m, ft, in, cm, mm.
_KM = (1.609344, 0.3048, 1.0, 1e-3, 3.048e-4, 2.54e-5, 1e-5, 1e-6)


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

    @property
    def ground(self) -> int:
        return len(self.node_names)


def read_network(dss: Any, warnings: Warnings) -> Network:
    dss.Solution.BuildYMatrix(2, True)
    names = tuple(name.lower() for name in dss.Circuit.YNodeOrder())
    parts = [
        _read_part(dss, kind, index, name, len(names))
        for kind in ("vsource", *TRANSFORMERS, *_PASSIVE, *UNMODELLED)
        for index, name in each(dss, kind)
        if kind != "capacitor" or not (_is_shunt(dss) and _is_switchable(dss, warnings))
    ]
    parts += _load_neutrals(dss, len(names))
    dss.YMatrix.ZeroInjCurr()
    dss.YMatrix.GetSourceInjCurrents()
    # The engine's vector starts with ground, and ours ends with it.
    amps = np.append(complexes(dss.YMatrix.getI())[1:], 0)
    return Network(names, parts, amps)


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


def _load_neutrals(dss: Any, ground: int) -> Iterator[Part]:
    """Yield a micro-ohm for each wye load that grounds its own neutral solidly.

    OpenDSS's power flow cancels any larger `rneut`, and converges as if the neutral floated.
    """
    for index, name in each(dss, "load"):
        neutral = node_numbers(dss, ground)[-1]
        dss.Loads.Idx(index)
        if (
            neutral != ground
            and dss.Loads.Rneut() == dss.Loads.Xneut() == 0
            and not dss.Loads.IsDelta()
        ):
            y = np.array([[1, -1], [-1, 1]], dtype=complex) * 1e6
            element = Element(f"load.{name}", np.array([neutral, ground]), y)
            yield Part(element, "load", buses_of(dss), 1, [], 0.0, 0.0, True)


def _read_part(dss: Any, kind: str, index: int, name: str, ground: int) -> Part:
    element = Element(f"{kind}.{name}", node_numbers(dss, ground), primitive(dss))
    buses, phases = buses_of(dss), dss.CktElement.NumPhases()
    rated_kv: list[float] = []
    kva, length_km, has_unit = 0.0, 0.0, True
    if kind in TRANSFORMERS:
        rated_kv, kva = numbers(dss, "kvs"), numbers(dss, "kvas")[0]
    elif kind == "vsource":
        rated_kv = numbers(dss, "basekv")
    elif kind == "line":
        length_km, has_unit = _line_length(dss, index)
    return Part(element, kind, buses, phases, rated_kv, kva, length_km, has_unit)


def _line_length(dss: Any, index: int) -> tuple[float, bool]:
    dss.Lines.Idx(index)
    length, unit = dss.Lines.Length(), int(dss.Lines.Units())
    if not unit and dss.Lines.LineCode():
        dss.LineCodes.Name(dss.Lines.LineCode())
        unit = int(dss.LineCodes.Units())
    if unit:
        return length * _KM[unit - 1], True
    return (0.0, True) if dss.Lines.IsSwitch() else (length, False)
