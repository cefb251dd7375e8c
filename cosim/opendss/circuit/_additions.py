"""The commands that make a scenario's changes to a circuit: its plants, banks and load model."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from cosim.core._circuit import OPEN_BAND_PU
from cosim.core._errors import InputError, suggestion
from cosim.core._scenario import Plant, Scenario
from cosim.opendss._batches import ElementBatch
from cosim.opendss._elements import each, quoted, text
from cosim.opendss._warnings import Gravity, Warnings
from cosim.opendss.circuit._bus_table import BusTable
from cosim.opendss.circuit._buses import ROOT3

_KVA_PER_KW = 1.08
"""The oversizing in Yang et al. (arXiv:1904.09374). It leaves 0.4 kvar a kW at full sun."""
# Without these, OpenDSS drops output at low sun and turns a plant into an impedance past 1.1 pu.
_IDEAL_INVERTER = (
    "irradiance=0 kvar=0 model=1 vminpu=0.5 vmaxpu=2 %cutin=0 %cutout=0 %pmpp=100 "
    "varfollowinverter=no"
)


def addition_commands(
    dss: Any, scenario: Scenario, buses: BusTable, warnings: Warnings
) -> list[str]:
    commands = list(_voltage_dependence(dss, scenario.cvr_factors))
    load_kw = _load_buses(dss, buses) if scenario.add_pv else {}
    taken = {name.lower() for name in dss.PVsystems.AllNames()}
    for plant in (
        *scenario.plants,
        *_hosted(list(_seeded_plants(scenario, load_kw)), buses, warnings),
    ):
        kva = plant.kva or _KVA_PER_KW * plant.kw
        commands.append(
            f"new pvsystem.{_new_name('pv', plant.name, plant.bus, taken)} "
            f"{connection('plant', plant.bus, buses)} pmpp={plant.kw!r} kva={kva!r} "
            f"kvarmax={kva!r} kvarmaxabs={kva!r} {_IDEAL_INVERTER}"
        )
    taken = {name.lower() for name in dss.Capacitors.AllNames()}
    for bank in scenario.banks:
        # In this order OpenDSS divides the kvar among the steps; in the other it repeats it.
        commands.append(
            f"new capacitor.{_new_name('cap', bank.name, bank.bus, taken)} "
            f"{connection('bank', bank.bus, buses)} kvar={bank.kvar!r} numsteps={bank.steps}"
        )
    return commands


def _voltage_dependence(dss: Any, factors: tuple[float, float] | None) -> Iterator[str]:
    """Make every load's power follow V**factor. Outside its band it would be an impedance."""
    if factors is None or not dss.Loads.Count():
        return
    (p, q), (low, high) = factors, OPEN_BAND_PU
    yield f"batchedit load..* model=4 cvrwatts={p!r} cvrvars={q!r} vminpu={low} vmaxpu={high}"
    if curved := [name for _, name in each(dss, "load") if text(dss, "cvrcurve")]:
        # A curve overrides the factors, and OpenDSS has no way to take one off.
        yield f"new loadshape.cosim_cvr npts=2 interval=1 mult=[{p!r} {p!r}] qmult=[{q!r} {q!r}]"
        yield from (f"edit {quoted(f'load.{name}')} cvrcurve=cosim_cvr" for name in curved)


def _load_buses(dss: Any, buses: BusTable) -> dict[str, float]:
    """Return the nameplate load at each energised bus."""
    load_kw: dict[str, float] = defaultdict(float)
    loads = ElementBatch.of_enabled(dss, "load")
    for name, kw in zip(loads.first_buses(), loads.read("kw").tolist(), strict=True):
        if name in buses and kw > 0:
            load_kw[name] += kw
    return {name: kw for name, kw in load_kw.items() if not buses.is_source[buses.rows[name]]}


def _seeded_plants(scenario: Scenario, load_kw: dict[str, float]) -> Iterator[Plant]:
    """Yield the plants of `add_pv`, each sized in proportion to its bus's load."""
    if not scenario.add_pv:
        return
    if not load_kw:
        raise InputError("--add-pv places plants at load buses, and this feeder has none.")
    seed = scenario.seed if scenario.placement_seed is None else scenario.placement_seed
    names = list(load_kw)
    order = np.random.default_rng([seed, *b"placement"]).permutation(len(names))
    chosen = [names[i] for i in np.sort(np.resize(order, scenario.add_pv))]
    scale = scenario.pv_share * sum(load_kw.values()) / sum(load_kw[bus] for bus in chosen)
    for bus in chosen:
        yield Plant(bus=bus, kw=load_kw[bus] * scale)


def _hosted(plants: list[Plant], buses: BusTable, warnings: Warnings) -> list[Plant]:
    """Move each plant upstream of the last transformer that it would overload."""
    behind: dict[tuple[str, float], float] = defaultdict(float)
    hosted, moved = [], 0
    for plant in plants:
        above, bus = [], plant.bus
        while supply := buses[bus].supply:
            above.append(supply)
            bus = supply[0]
        too_small = [
            at
            for at, (primary, kva) in enumerate(above)
            if behind[primary, kva] + plant.kw > kva and not buses[primary].is_source
        ]
        if too_small:
            plant, above = (
                Plant(bus=above[too_small[-1]][0], kw=plant.kw),
                above[too_small[-1] + 1 :],
            )
            moved += 1
        hosted.append(plant)
        for supply in above:
            behind[supply] += plant.kw
    if moved:
        warnings.add(
            Gravity.DEPARTS,
            "Too large for a transformer above the bus, and connected on its primary side: "
            f"{moved} of the added plants.",
        )
    warnings.name(
        Gravity.SUSPECT,
        "The added plants exceed the rating of the transformer at the source, {}.",
        [f"{kva:,.0f} kVA at bus {bus}" for (bus, kva), kw in behind.items() if kw > kva],
    )
    return hosted


def _new_name(prefix: str, given: str | None, bus: str, taken: set[str]) -> str:
    if given and given.lower() in taken:
        raise InputError(f"The name '{given}' is already in use. Give the new device another.")
    name = stem = (given or f"{prefix}_{re.sub(r'[^0-9A-Za-z]', '_', bus)}").lower()
    copies = 1
    while name in taken:
        copies += 1
        name = f"{stem}_{copies}"
    taken.add(name)
    return name


def connection(what: str, where: str, buses: BusTable) -> str:
    """Return the properties that connect a device to a bus, or to the phases that `where` names."""
    name, *wanted = where.lower().split(".")
    if name not in buses:
        raise InputError(
            f"A {what} is placed at bus '{name}', and the feeder has no energised bus of that "
            f"name.{suggestion(name, buses)}"
        )
    bus = buses[name]
    available = [str(phase) for phase in bus.phases]
    phases = wanted or available[:3]
    if not set(phases) <= set(available) or len(set(phases)) != len(phases):
        raise InputError(
            f"A {what} is placed at '{where}', but bus '{name}' has phases {', '.join(available)}."
        )
    kv = bus.base_volts / 1e3
    if bus.line_to_line:
        if len(phases) == 1:
            raise InputError(f"Bus '{name}' is monitored line to line: a {what} needs two phases.")
        settings = f"phases={3 if len(phases) == 3 else 1} conn=delta kv={kv!r}"
    else:
        settings = f"phases={len(phases)} conn=wye kv={kv * (ROOT3 if len(phases) > 1 else 1)!r}"
        if bus.neutral and what == "bank":
            star_point = ".".join([name, *[str(bus.neutral[0])] * len(phases)])
            return f"{settings} bus1={quoted('.'.join([name, *phases]))} bus2={quoted(star_point)}"
        phases += [str(bus.neutral[0])] if bus.neutral else []
    return f"{settings} bus1={quoted('.'.join([name, *phases]))}"
