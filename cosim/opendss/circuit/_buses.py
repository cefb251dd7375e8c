"""Surveying the buses: which nodes are energised, how each bus is monitored, and on what base."""

import math
from collections import defaultdict, deque
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from cosim.core._admittance import assemble, factorise
from cosim.core._arrays import Complexes, Floats
from cosim.opendss._warnings import Gravity, Warnings
from cosim.opendss.circuit._network import TRANSFORMERS, Network, Part
from cosim.opendss.circuit._neutrals import find_neutrals

ROOT3 = math.sqrt(3)
# The nearest standard bases (208, 240 and 277 V) are 15% apart; off-nominal windings are less.
_BASE_TOLERANCE = 1.12
# Neutrals and open phases float well below this share of their zone's voltage.
_LIVE_SHARE = 0.4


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


@dataclass(frozen=True)
class _Zone:
    """Buses joined by lines, with no transformer between them."""

    ratings: set[tuple[float, int]]
    """The volts and the phases of the windings or sources that feed it."""
    grounded: bool
    peak_volts: float
    supply: tuple[str, float] | None

    @cached_property
    def live_volts(self) -> float:
        return _LIVE_SHARE * max(self.peak_volts, min(self.rated_volts(False)))

    def rated_volts(self, line_to_line: bool) -> list[float]:
        """Return the bases that its windings could give, however they are connected."""
        single = (1, ROOT3, 2) if line_to_line else (1, ROOT3, 1 / ROOT3)
        several = (1,) if line_to_line else (1 / ROOT3,)
        return [v * k for v, phases in self.ratings for k in (single if phases == 1 else several)]


def survey_buses(dss: Any, network: Network, warnings: Warnings) -> dict[str, Bus]:
    """Return the energised buses by name, as found from the network's no-load voltages."""
    y = assemble(((p.element.nodes, p.element.y) for p in network.parts), network.ground)
    volts = factorise(y)(network.source_amps)
    nodes: dict[str, dict[int, int]] = defaultdict(dict)
    for node, name in enumerate(network.node_names):
        bus, _, phase = name.rpartition(".")
        nodes[bus][int(phase)] = node
    index = {bus: i for i, bus in enumerate(nodes)}
    bus_of = np.array([index[name.rpartition(".")[0]] for name in network.node_names] + [-1])
    links = [(part, a, b) for part in network.parts for a, b in _coupled(part, bus_of)]
    sources = {part.buses[0] for part in network.parts if part.kind == "vsource"}

    lengths = [(a, b, part.length_km + 1e-12) for part, a, b in links]
    distance = dijkstra(
        _graph(lengths, len(index)), False, [index[bus] for bus in sources], min_only=True
    )
    magnitudes = np.abs(volts)
    zones = _zones(network, links, index, bus_of, magnitudes)
    floors = [
        zone.live_volts if zone and np.isfinite(km) else np.inf
        for zone, km in zip(zones, distance, strict=True)
    ]
    is_live = magnitudes > np.append(floors, np.inf)[bus_of]
    neutrals = find_neutrals(network, is_live, magnitudes)
    buses, dead = {}, []
    for (name, phases), zone, km in zip(nodes.items(), zones, distance, strict=True):
        live = {k: phases[k] for k in sorted(phases) if is_live[phases[k]]}
        if zone and live:
            dss.Circuit.SetActiveBus(name)
            given, neutral = dss.Bus.kVBase() * 1e3, neutrals.of_bus(phases)
            buses[name] = _classify(live, phases, neutral, volts, zone, given, km, name in sources)
        elif not neutrals.is_neutral[list(phases.values())].all():
            dead.append(name)
    _warn(network, buses, dead, warnings)
    return buses


def _pairs(phases: list[int]) -> list[tuple[int, int]]:
    if len(phases) == 2:
        return [(phases[0], phases[1])]
    return list(zip(phases, phases[1:] + phases[:1], strict=True))


def _coupled(part: Part, bus_of: Any) -> list[tuple[int, int]]:
    """Return the pairs of buses that an element joins. An open switch joins none."""
    at = bus_of[part.element.nodes]
    return [
        (a, b)
        for a, b in combinations(set(at.tolist()) - {-1}, 2)
        if part.element.y[at == a][:, at == b].any()
    ]


def _graph(edges: list[tuple[int, int, float]], size: int) -> Any:
    shortest = {(a, b): weight for a, b, weight in sorted(edges, key=lambda edge: -edge[2])}
    ends = np.array(list(shortest), dtype=np.int32).reshape(-1, 2).T
    return sparse.csr_array((list(shortest.values()), tuple(ends)), shape=(size, size), dtype=float)


def _zones(
    network: Network,
    links: list[tuple[Part, int, int]],
    index: dict[str, int],
    bus_of: Any,
    magnitudes: Floats,
) -> list[_Zone | None]:
    """Return each bus's zone, or None where no source reaches it."""
    bus_peak = np.zeros(len(index) + 1)
    np.maximum.at(bus_peak, bus_of, magnitudes)
    # A neutral that is bonded across a transformer does not put its two sides in one zone.
    wires = [
        (a, b, 1.0)
        for part, a, b in links
        if part.kind not in TRANSFORMERS
        and magnitudes[part.element.nodes].max() >= _LIVE_SHARE * max(bus_peak[a], bus_peak[b])
    ]
    count, label = connected_components(_graph(wires, len(index)), directed=False)
    zone_of = np.append(label, -1)[bus_of]
    peak = np.zeros(count + 1)
    np.maximum.at(peak, zone_of, magnitudes)

    grounded: set[int] = set()
    ratings: dict[int, set[tuple[float, int]]] = {}
    transformers: dict[int, list[Part]] = defaultdict(list)
    for part in network.parts:
        grounded |= _grounds(part, zone_of)
        if part.kind == "vsource":
            ratings[label[index[part.buses[0]]]] = {(part.rated_kv[0] * 1e3, part.phases)}
        elif part.kind in TRANSFORMERS:
            for zone in {label[index[bus]] for bus in part.buses}:
                transformers[zone].append(part)

    supplies: dict[int, tuple[str, float]] = {}
    queue = deque(ratings)
    while queue:
        upstream = queue.popleft()
        fed: dict[int, set[tuple[float, int]]] = defaultdict(set)
        for part in transformers[upstream]:
            sides = [label[index[bus]] for bus in part.buses]
            primary_kv = part.rated_kv[sides.index(upstream)]
            for zone, kv in dict(zip(sides, part.rated_kv, strict=True)).items():
                if zone in ratings:
                    continue
                if kv == primary_kv:
                    # A regulator's rating says nothing of the system that it sits in.
                    fed[zone] |= ratings[upstream]
                else:
                    fed[zone].add((kv * 1e3, part.phases))
                    kva = supplies.get(zone, ("", 0.0))[1] + part.kva
                    supplies[zone] = (part.buses[sides.index(upstream)], kva)
        ratings.update(fed)
        queue.extend(fed)
    zones = {
        z: _Zone(rated, z in grounded, peak[z], supplies.get(z)) for z, rated in ratings.items()
    }
    return [zones.get(z) for z in label]


def _grounds(part: Part, zone_of: Any) -> set[int]:
    """Return the zones where the element resists a voltage common to all its conductors."""
    at = zone_of[part.element.nodes]
    if -1 not in at and part.kind not in TRANSFORMERS:
        return set()
    blocks = {zone: part.element.y[at == zone][:, at == zone] for zone in set(at.tolist()) - {-1}}
    return {zone for zone, y in blocks.items() if abs(y.sum()) > 1e-4 * np.abs(y).max()}


def _classify(
    live: dict[int, int],
    nodes: dict[int, int],
    neutral: tuple[int, int] | None,
    volts: Complexes,
    zone: _Zone,
    given_volts: float,
    distance_km: float,
    is_source: bool,
) -> Bus:
    phase_volts = volts[list(live.values())] - (volts[neutral[1]] if neutral else 0)
    to_ground = np.abs(phase_volts).tolist()
    across = [abs(volts[live[a]] - volts[live[b]]) for a, b in _pairs(list(live))]
    # A high-leg delta is grounded, but only its line-to-line voltages are equal.
    high_leg = max(to_ground) > 1.5 * min(to_ground) and max(across) < 1.2 * min(across)
    # With one corner grounded, the other two are as far from each other as from ground.
    corner = None
    if len(live) == 2 and all(_apart(across[0], v) < 1.15 for v in to_ground):
        corner = next((item for item in nodes.items() if item[0] not in live), (0, len(volts) - 1))
    delta = high_leg or corner is not None or not (zone.grounded or neutral)
    line_to_line = delta and min(across) > _LIVE_SHARE * max(to_ground)
    no_load = float(np.mean(across if line_to_line else to_ground))
    rated = min(zone.rated_volts(line_to_line), key=lambda base: _apart(base, no_load))
    given = given_volts * (ROOT3 if line_to_line else 1)
    trusted = given > 0 and (
        _apart(given, rated) < _BASE_TOLERANCE or _apart(given, no_load) < 1.06
    )
    base = given if trusted else rated
    phasors = phase_volts * base / (no_load if line_to_line else np.array(to_ground))
    return Bus(
        phases=live,
        line_to_line=line_to_line,
        base_volts=float(base),
        phasors=phasors,
        distance_km=round(distance_km, 7),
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
