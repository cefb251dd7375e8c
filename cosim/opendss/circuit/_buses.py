"""Surveying the buses: which nodes are energised, how each bus is monitored, and on what base."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.core._admittance import assemble, factorise
from cosim.core._arrays import Complexes
from cosim.opendss._warnings import Gravity, Warnings
from cosim.opendss.circuit._network import Network
from cosim.opendss.circuit._neutrals import find_neutrals
from cosim.opendss.circuit._zones import LIVE_SHARE, Topology, Zone

ROOT3 = math.sqrt(3)
# The nearest standard bases (208, 240 and 277 V) are 15% apart; off-nominal windings are less.
_BASE_TOLERANCE = 1.12


@dataclass(frozen=True)
class Bus:
    """An energised bus."""

    phases: dict[int, int]
    """The node of each energised phase, by its number on the bus."""
    line_to_line: bool
    base_volts: float
    """Line to line where the bus is monitored so, else line to neutral."""
    phasors: Complexes
    """Each phase's voltage to neutral or ground when the bus is at 1 pu."""
    distance_km: float
    is_source: bool
    base_inferred: bool
    no_load_pu: float
    corner: tuple[int, int] | None
    """The number and the node of the grounded phase of a corner-grounded delta."""
    neutral: tuple[int, int] | None
    """The number and the node of the neutral conductor that its phases are monitored against."""
    supply: tuple[str, float] | None
    """The primary bus and the kVA of the transformers that feed it, if any do."""

    def monitored(self, ground: int) -> list[tuple[str, int, int]]:
        """Return the suffix and the two nodes of each voltage that the bus is monitored by."""
        if self.is_source:
            return []
        if not self.line_to_line:
            minus = self.neutral[1] if self.neutral else ground
            return [(str(phase), node, minus) for phase, node in self.phases.items()]
        nodes = self.phases | dict([self.corner] if self.corner else [])
        return [(f"{a}-{b}", nodes[a], nodes[b]) for a, b in _pairs(list(nodes))]


def survey_buses(dss: Any, network: Network, warnings: Warnings) -> dict[str, Bus]:
    """Return the energised buses by name, as found from the network's no-load voltages."""
    y = assemble(((p.element.nodes, p.element.y) for p in network.parts), network.ground)
    volts = factorise(y)(network.source_amps)
    nodes: dict[str, dict[int, int]] = defaultdict(dict)
    index: dict[str, int] = {}
    numbers = []
    for node, name in enumerate(network.node_names):
        bus, _, phase = name.rpartition(".")
        nodes[bus][int(phase)] = node
        numbers.append(index.setdefault(bus, len(index)))
    bus_of, magnitudes = np.array([*numbers, -1]), np.abs(volts)
    sources = {part.buses[0] for part in network.parts if part.kind == "vsource"}
    topology = Topology(network, index, bus_of)
    distance, zones = topology.distances_km(sources).round(7).tolist(), topology.zones(magnitudes)
    floors = [
        zone.live_volts if zone and math.isfinite(km) else np.inf
        for zone, km in zip(zones, distance, strict=True)
    ]
    is_live = magnitudes > np.append(floors, np.inf)[bus_of]
    neutrals = find_neutrals(network, is_live, magnitudes)
    # One bus at a time, Python's own numbers are several times faster than numpy's.
    node_volts, node_is_live, given_volts = volts.tolist(), is_live.tolist(), _given_bases(dss)
    buses, dead = {}, []
    for (name, phases), zone, km in zip(nodes.items(), zones, distance, strict=True):
        live = {k: phases[k] for k in sorted(phases) if node_is_live[phases[k]]}
        if zone and live:
            neutral = neutrals.of_bus(phases) if len(live) < len(phases) else None
            buses[name] = _classify(
                live, phases, neutral, node_volts, zone, given_volts[name], km, name in sources
            )
        elif not neutrals.is_neutral[list(phases.values())].all():
            dead.append(name)
    _warn(network, buses, dead, warnings)
    return buses


def _given_bases(dss: Any) -> dict[str, float]:
    """Return the base that the file gives each bus, in volts to neutral."""
    bases = {}
    for index, name in enumerate(dss.Circuit.AllBusNames()):
        dss.Circuit.SetActiveBusi(index)
        bases[name.lower()] = dss.Bus.kVBase() * 1e3
    return bases


def _pairs(phases: list[int]) -> list[tuple[int, int]]:
    if len(phases) == 2:
        return [(phases[0], phases[1])]
    return list(zip(phases, phases[1:] + phases[:1], strict=True))


def _classify(
    live: dict[int, int],
    nodes: dict[int, int],
    neutral: tuple[int, int] | None,
    volts: list[complex],
    zone: Zone,
    given_volts: float,
    distance_km: float,
    is_source: bool,
) -> Bus:
    common = volts[neutral[1]] if neutral else 0
    phase_volts = [volts[node] - common for node in live.values()]
    to_ground = [abs(v) for v in phase_volts]
    across = [abs(volts[live[a]] - volts[live[b]]) for a, b in _pairs(list(live))]
    # A high-leg delta is grounded, but only its line-to-line voltages are equal.
    high_leg = max(to_ground) > 1.5 * min(to_ground) and max(across) < 1.2 * min(across)
    # With one corner grounded, the other two are as far from each other as from ground.
    corner = None
    if len(live) == 2 and all(_apart(across[0], v) < 1.15 for v in to_ground):
        corner = next((item for item in nodes.items() if item[0] not in live), (0, len(volts) - 1))
    delta = high_leg or corner is not None or not (zone.grounded or neutral)
    line_to_line = delta and min(across) > LIVE_SHARE * max(to_ground)
    monitored = across if line_to_line else to_ground
    no_load = sum(monitored) / len(monitored)
    given = given_volts * (ROOT3 if line_to_line else 1)
    base, trusted = given, given > 0 and _apart(given, no_load) < 1.06
    if not trusted:
        rated = min(zone.rated_volts(line_to_line), key=lambda base: _apart(base, no_load))
        trusted = given > 0 and _apart(given, rated) < _BASE_TOLERANCE
        base = given if trusted else rated
    phasors = np.array([v * base / (no_load if line_to_line else abs(v)) for v in phase_volts])
    return Bus(
        phases=live,
        line_to_line=line_to_line,
        base_volts=float(base),
        phasors=phasors,
        distance_km=distance_km,
        is_source=is_source,
        base_inferred=not trusted,
        no_load_pu=no_load / base,
        corner=corner,
        neutral=None if line_to_line else neutral,
        supply=zone.supply,
    )


def _apart(a: float, b: float) -> float:
    return max(a, b) / max(min(a, b), 1e-9)


def _warn(network: Network, buses: dict[str, Bus], dead: list[str], warnings: Warnings) -> None:
    warnings.name(
        Gravity.SUSPECT,
        "The no-load voltage is far from 1 pu. Check the base at buses {}.",
        (name for name, bus in buses.items() if not 0.85 < bus.no_load_pu < 1.2),
    )
    warnings.name(Gravity.SUSPECT, "Not energised, and left out: buses {}.", dead)
    warnings.name(
        Gravity.DEPARTS,
        "The voltage base is missing or implausible, and was taken from the transformer or "
        "source rating, at buses {}.",
        (name for name, bus in buses.items() if bus.base_inferred),
    )
    lines = [part for part in network.parts if part.kind == "line" and part.length_km]
    unitless = [part.element.name for part in lines if not part.length_has_unit]
    # With one unit throughout, whichever it is, the distances are still in proportion.
    warnings.name(
        Gravity.NOTE if len(unitless) == len(lines) else Gravity.MINOR,
        "Distances count a length with no unit as km, as OpenDSS does: {}.",
        unitless,
    )
    warnings.name(
        Gravity.NOTE,
        "Voltages are phase to neutral at buses {}.",
        (name for name, bus in buses.items() if bus.neutral and not bus.is_source),
    )
