"""How much new solar or load each bus can take, into a hosting folder."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from cosim.core._circuit import Circuit
from cosim.core._errors import InputError
from cosim.core._keywords import takes_settings
from cosim.core._scenario import Plant, Scenario, as_written
from cosim.opendss.simulator._build import build_simulator
from cosim.profiles._schedule import Schedule
from cosim.results._csv import table_of
from cosim.results._hosting import HOSTING, LIMITS, NODE_COLUMNS, Hosting
from cosim.results._tables import Tables
from cosim.running._allocation import allocated
from cosim.running._inputs import Inputs, read_inputs
from cosim.running._run import Progress
from cosim.study._cases import NO_HARM, asked_for, optimised_scenario, with_seasons
from cosim.study._conduct import check_workers, conducted
from cosim.study._doubts import model_doubts
from cosim.study._folder import study_folder
from cosim.study._plan import Plan, check_same_request
from cosim.study.hosting._baseline import SLOTS_READ_TOGETHER, high_and_low_days, sun_of
from cosim.study.hosting._request import Question, checked, chosen_buses
from cosim.study.hosting._standing import HostingPlan, HostingStanding

_CONTROLLERS = {"inverters", "capacitors", "regulators", "controls", "curtail", "agent"}
_SUN_ONLY_KW = 1e-9
"""A feeder with no plant gets one of this size, so that there is a sun to read."""


@takes_settings()
def host(
    feeder: str | os.PathLike[str] | Scenario,
    *,
    buses: str | Iterable[str] | None = None,
    cases: str | Iterable[str] | None = None,
    kind: Literal["pv", "load"] = "pv",
    max_kw: float = 20_000,
    max_change_pu: float = 0.03,
    at: str | None = None,
    kw: float | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    resume: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> Hosting:
    """Find the largest new plant that each bus can take, or screen one, and write the report.

    Parameters
    ----------
    feeder : str, path or Scenario
        As for `run`.
    buses : iterable of str or comma-separated str, optional
        Names, or one of "primary", "three-phase" and "all". The default is "primary".
    cases : iterable of str or comma-separated str, optional
        Any of "as-written", "voltvar" and "optimised". The default is the first two.
    kind : {"pv", "load"}
        A plant that follows the sun, or a constant load.
    max_kw : float, default 20,000
        The largest size to try. [kW]
    max_change_pu : float, default 0.03
        The most that any voltage may move when the plant comes on, or 0 for no such rule. [pu]
    at : str, optional
        The bus at which to screen one plant.
    kw : float, optional
        That plant's size. [kW]
    jobs, scheduler, out, force, resume
        As for `compare`.
    progress : callable, optional
        Called as ``progress(done, total)``, with counts of buses.
    **options
        Scenario keys, as for `assess`. Those of the controllers have no effect.

    Returns
    -------
    Hosting

    Raises
    ------
    InputError
        If a file, a setting or a bus is wrong, or there is no sun. Nothing has been written.
    RunError
        If the feeder cannot be solved, the folder cannot be written, or the Dask cluster is lost.
    """
    from cosim.report._write import write_report  # Matplotlib is slow to load.

    check_workers(jobs, scheduler)
    request = checked(buses, cases, kind, max_kw, max_change_pu, at, kw)
    scenario, stated, own = asked_for(feeder, options)
    ruled = optimised_scenario(scenario, stated, own, NO_HARM)
    written = as_written(ruled).model_copy(
        update={
            "agent": None,
            "objective": "deviation",
            "controls": "static",
            "switch_fixed_banks": ruled.switch_fixed_banks,
        }
    )
    folder = study_folder(HOSTING, scenario.feeder, out, reuse=force or resume)
    how: dict[str, Any] = {"jobs": jobs, "scheduler": scheduler, "force": force, "resume": resume}
    make_plan = partial(_plan, written, stated, request, folder)
    with conducted(HostingStanding, folder, make_plan, progress=progress, **how):
        write_report(folder)
        return Hosting(folder)


def _plan(
    scenario: Scenario,
    stated: set[str],
    request: Question,
    folder: Path,
    earlier: Mapping[str, Any] | None,
) -> Plan:
    with closing(build_simulator(read_inputs(scenario).script, scenario)) as simulator:
        buses, circuit = chosen_buses(simulator, request.buses), simulator.circuit
    changes, is_year = _for_the_study(scenario, stated, request, circuit, buses[0])
    inputs, slots = with_seasons(read_inputs(scenario.model_copy(update=changes)), stated)
    asked = check_same_request(inputs, asdict(request), earlier)
    inputs = allocated(inputs)
    with closing(build_simulator(inputs.script, inputs.scenario)) as simulator:
        circuit, profiles = simulator.circuit, inputs.profiles(simulator.circuit)
        indices = (
            high_and_low_days(inputs.scenario, profiles.start.date()) if is_year else range(slots)
        )
        schedule = Schedule(circuit, profiles, inputs.scenario, SLOTS_READ_TOGETHER)
        followed = np.full(
            len(circuit.feeder.inverters.names), is_year or bool(scenario.pv_profile)
        )
        for at, shape in enumerate(circuit.shapes.inverters):
            # A constant that is short of full sun tells nothing of the sky.
            followed[at] |= shape is not None and (np.ptp(shape.p) > 0 or shape.p.max() >= 1)
        each = (schedule.slot(index, simulator.steps, simulator.taps) for index in indices)
        suns = (sun_of(slot, followed, inputs.scenario.slot_minutes) for slot in each)
        if request.kind == "pv" and not any(suns):
            raise InputError(
                f"There is no sun in any of the {len(indices):,} slots (PV: {profiles.pv_source}), "
                "so a plant would give nothing. Give data that covers daylight."
            )
    notes = [*circuit.notes, *profiles.notes]
    if request.kind == "pv" and not followed.any():
        notes.append(
            "With no --pv-profile and no solar shape, the new plant has a clear sky each day."
        )
    if idle := sorted(stated & _CONTROLLERS):
        notes.append(f"These settings have no effect on a hosting study: {', '.join(idle)}.")
    description = {
        **{"feeder": Path(scenario.feeder).name, "request": asked, "cases": request.cases},
        **{"buses": len(buses), "slots": len(indices), "is_year": is_year},
        **{"load_source": profiles.load_source, "pv_source": profiles.pv_source, "notes": notes},
        "warnings": [*circuit.feeder.warnings, *profiles.warnings, *_narrow_bands(circuit)],
        "doubts": model_doubts(circuit),
    }
    finished: list[dict[Any, Any]] = []
    with suppress(InputError):  # A damaged table is made again.
        table = Hosting(folder).capacities.dropna(subset="kw") if earlier else None
        if table is not None:
            is_whole = table.groupby("bus")["case"].transform("size") == len(request.cases)
            finished = table[is_whole & table["limit"].isin(LIMITS)].to_dict("records")
    return HostingPlan(
        {},
        {},
        description,
        written=inputs,
        indices=indices,
        followed=followed,
        request=replace(request, buses=buses),
        layout=_layout(circuit, inputs, profiles.start),
        finished=finished,
    )


def _for_the_study(
    scenario: Scenario, stated: set[str], request: Question, circuit: Circuit, bus: str
) -> tuple[dict[str, Any], bool]:
    """Return the changes to the scenario, and whether its data is the synthetic year."""
    has_data = scenario.load_profile or scenario.pv_profile or scenario.head_profile
    has_length = stated & {"slots", "start_slot", "default_days"}
    no_seasons = "seasons" in stated and scenario.seasons == "none"
    is_year = not (has_data or circuit.shapes.by_device() or has_length or no_seasons)
    changes: dict[str, Any] = {}
    if is_year:
        year = {"slot_minutes": 60.0, "seasons": "summer", "default_days": 365, "slots": None}
        changes = {key: value for key, value in year.items() if key not in stated}
    if (
        request.kind == "pv"
        and (is_year or scenario.pv_profile)
        and not circuit.feeder.inverters.names
    ):
        changes["plants"] = (Plant(bus=bus, kw=_SUN_ONLY_KW, name="new_plant"),)
        changes |= {} if scenario.banks else {"head_before_additions": True}
    return changes, is_year


def _narrow_bands(circuit: Circuit) -> Iterator[str]:
    regulators = circuit.feeder.regulators
    for name, step, relay in zip(
        regulators.names, regulators.tap_step, circuit.relays, strict=False
    ):
        if relay.forward.band_volts <= abs(relay.volts_per_tap) * step:
            yield (
                f"The band of {name} is narrower than its tap step, so it may hunt at any size, "
                "and the search may miss some."
            )


def _layout(circuit: Circuit, inputs: Inputs, start: Any) -> dict[str, bytes]:
    nodes, tables = circuit.feeder.nodes, Tables(circuit, inputs.scenario, start).layout()
    rows = (
        {"node": n, "distance_km": km} for n, km in zip(nodes.names, nodes.distance_km, strict=True)
    )
    return {f"{name}.csv": table for name, table in tables.items()} | {
        "nodes.csv": table_of(NODE_COLUMNS, rows)
    }
