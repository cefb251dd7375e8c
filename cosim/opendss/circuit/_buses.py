"""Surveying the buses: which nodes are energised, how each bus is monitored, and on what base."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cosim.core._admittance import assemble_stacks, factorise
from cosim.core._arrays import Complexes, Floats, Ints
from cosim.core._circuit import number_buses
from cosim.opendss._elements import raise_pending, strings
from cosim.opendss._warnings import Gravity, Warnings
from cosim.opendss.circuit._network import Network
from cosim.opendss.circuit._neutrals import find_neutrals
from cosim.opendss.circuit._zones import LIVE_SHARE, Topology, Zone

ROOT3 = math.sqrt(3)
# The nearest standard bases (208, 240 and 277 V) are 15% apart; off-nominal windings are less.
_BASE_TOLERANCE = 1.12


class Bus(NamedTuple):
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


class _Site(NamedTuple):
    """What is known of an energised bus before its voltages are looked at."""

    zone: Zone
    spare: dict[int, int]
    """Its nodes that are not energised, by their numbers on the bus."""
    neutral: tuple[int, int] | None
    given_volts: float
    distance_km: float
    is_source: bool


def survey_buses(dss: Any, network: Network, warnings: Warnings) -> dict[str, Bus]:
    """Return the energised buses by name, as found from the network's no-load voltages."""
    volts = factorise(assemble_stacks(network.stacks, network.ground))(network.source_amps)
    index, bus_of = number_buses(network.node_names)
    names, magnitudes = list(index), np.abs(volts)
    sources = {part.buses[0] for part in network.parts if part.kind == "vsource"}
    topology = Topology(network, index, bus_of)
    distance = topology.distances_km(sources).round(7)
    zones, live_volts = topology.zones(magnitudes)
    floors = np.where(np.isfinite(distance), live_volts, np.inf)
    is_live = magnitudes > np.append(floors, np.inf)[bus_of]
    neutrals = find_neutrals(network, is_live, magnitudes)

    phase_of = np.array([int(name.rpartition(".")[2]) for name in network.node_names])
    spare: dict[int, dict[int, int]] = defaultdict(dict)
    for node in np.flatnonzero(~is_live[:-1]).tolist():
        spare[int(bus_of[node])][int(phase_of[node])] = node
    live = np.flatnonzero(is_live)
    live = live[np.lexsort((phase_of[live], bus_of[live]))]
    counts = np.bincount(bus_of[live], minlength=len(names))
    given_volts = _given_bases(dss)
    found: dict[int, Bus] = {}
    for count in np.unique(counts[counts > 0]).tolist():
        numbers = np.flatnonzero(counts == count).tolist()
        nodes = live[counts[bus_of[live]] == count].reshape(-1, count)
        sites = [
            _Site(
                zones[i],
                spare.get(i, {}),
                neutrals.of_bus(spare[i]) if i in spare else None,
                given_volts[names[i]],
                km,
                names[i] in sources,
            )
            for i, km in zip(numbers, distance[numbers].tolist(), strict=True)
        ]
        found.update(zip(numbers, _classify(sites, nodes, phase_of[nodes], volts), strict=True))
    buses = {names[i]: found[i] for i in sorted(found)}
    dead = [
        names[i]
        for i in np.flatnonzero(counts == 0).tolist()
        if not neutrals.is_neutral[list(spare[i].values())].all()
    ]
    _warn(network, buses, dead, warnings)
    return buses


def _given_bases(dss: Any) -> dict[str, float]:
    """Return the base that the file gives each bus, in volts to neutral."""
    lib, bases = dss.dss_lib, {}
    for index, name in enumerate(strings(dss, lib.Circuit_Get_AllBusNames)):
        lib.Circuit_SetActiveBusi(index)
        bases[name.lower()] = lib.Bus_Get_kVBase() * 1e3
    raise_pending(dss)
    return bases


def _pairs(phases: list[int]) -> list[tuple[int, int]]:
    if len(phases) == 2:
        return [(phases[0], phases[1])]
    return list(zip(phases, phases[1:] + phases[:1], strict=True))


def _classify(sites: list[_Site], nodes: Ints, phases: Ints, volts: Complexes) -> Iterator[Bus]:
    """Describe buses with as many energised phases each. `nodes` and `phases` have a row a bus."""
    zones, spares, neutrals, given_volts, distances, are_sources = zip(*sites, strict=True)
    ground, count = len(volts) - 1, nodes.shape[1]
    common = volts[[neutral[1] if neutral else ground for neutral in neutrals]]
    phase_volts = volts[nodes] - common[:, None]
    between = volts[nodes] - volts[np.roll(nodes, -1, axis=1)]
    to_ground, across = (np.hypot(v.real, v.imag) for v in (phase_volts, between))
    highest, narrowest = to_ground.max(axis=1), across.min(axis=1)
    # A high-leg delta is grounded, but only its line-to-line voltages are equal.
    high_leg = (highest > 1.5 * to_ground.min(axis=1)) & (across.max(axis=1) < 1.2 * narrowest)
    # With one corner grounded, the other two are as far from each other as from ground.
    cornered = (count == 2) & (_apart(across[:, :1], to_ground) < 1.15).all(axis=1)
    floats = [not (zone.grounded or n) for zone, n in zip(zones, neutrals, strict=True)]
    line_to_line = (high_leg | cornered | floats) & (narrowest > LIVE_SHARE * highest)
    no_load = np.where(line_to_line[:, None], across, to_ground).mean(axis=1)
    base = np.array(given_volts) * np.where(line_to_line, ROOT3, 1)
    trusted = (base > 0) & (_apart(base, no_load) < 1.06)
    doubted = np.flatnonzero(~trusted)
    rated = np.array([zones[i].nearest_rating(line_to_line[i], no_load[i]) for i in doubted])
    trusted[doubted] = (base[doubted] > 0) & (_apart(base[doubted], rated) < _BASE_TOLERANCE)
    base[doubted] = np.where(trusted[doubted], base[doubted], rated)
    sizes = np.where(line_to_line[:, None], no_load[:, None], to_ground)
    return map(
        Bus,
        map(dict, map(zip, phases.tolist(), nodes.tolist())),
        line_to_line.tolist(),
        base.tolist(),
        (phase_volts.view(float) * base[:, None] / sizes.repeat(2, axis=1)).view(complex),
        distances,
        are_sources,
        (~trusted).tolist(),
        (no_load / base).tolist(),
        [
            next(iter(spare.items()), (0, ground)) if has_corner else None
            for spare, has_corner in zip(spares, cornered.tolist(), strict=True)
        ],
        [None if delta else n for n, delta in zip(neutrals, line_to_line.tolist(), strict=True)],
        [zone.supply for zone in zones],
    )


def _apart(a: Floats, b: Floats) -> Floats:
    return np.maximum(a, b) / np.maximum(np.minimum(a, b), 1e-9)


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
