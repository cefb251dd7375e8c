"""The slots that are studied, and the feeder as written in each of them."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from cosim.core._arrays import Bools, Floats
from cosim.core._errors import RunError
from cosim.core._scenario import Scenario
from cosim.core._step import NO_ACTION, Action, Conditions
from cosim.models._criteria import Criteria
from cosim.opendss.simulator._build import build_simulator
from cosim.profiles._schedule import Schedule
from cosim.profiles._seasons import Year
from cosim.profiles._synthetic import SyntheticSun, clear_sky
from cosim.profiles._table import slot_microseconds
from cosim.results._assessment import AS_WRITTEN
from cosim.running._inputs import Inputs

HUNTING = "controls_unsettled"
SLOTS_READ_TOGETHER = 24
"""The studied slots may lie far apart, and the ones between need not be made."""


class Start(NamedTuple):
    """How a slot ended as written, which is how it starts with a new plant."""

    index: int  # type: ignore[assignment]
    devices: dict[str, Any]
    plants: Action
    generator_kva: tuple[Floats, Floats]
    hunts: bool
    sun: float
    net_kw: float


@dataclass(frozen=True, eq=False)
class Baseline:
    inputs: Inputs
    began: datetime
    starts: list[Start]
    """Of the slots that have a solution."""
    allowed: Floats
    """For each of the `Criteria`, the excess past which it is a new violation."""

    def time(self, index: int) -> str:
        minutes = index * self.inputs.scenario.slot_minutes
        return str(self.began + timedelta(milliseconds=round(60_000 * minutes)))


def sun_of(slot: Conditions, followed: Bools, slot_minutes: float) -> float:
    """Return the sun of the sunniest plant that is `followed` or, with none, of a clear day."""
    if followed.any():
        return min(float(slot.irradiance[followed].max()), 1.0)
    return float(clear_sky((slot.hour + slot_minutes / 120) % 24))


def high_and_low_days(scenario: Scenario, first_day: date) -> list[int]:
    """Return the slots of two days in each month of a synthetic year.

    One has the month's highest load. The other has the most sun for its load at noon.
    """
    year, a_day = Year(scenario.seasons, first_day, scenario.seed), 1440 / scenario.slot_minutes
    sun = SyntheticSun(scenario.seed, 1, slot_microseconds(scenario), year)
    slots = [range(round(day * a_day), round((day + 1) * a_day)) for day in range(365)]
    chosen = []
    for _, days in groupby(range(365), lambda day: (first_day + timedelta(day)).month):
        loads = {day: year.load(day) for day in days}
        high = max(loads, key=lambda day: loads[day].max())
        del loads[high]
        suns = {day: sun.rows(slots[day].start, slots[day].stop).max() for day in loads}
        chosen += [high, max(loads, key=lambda day: suns[day] - loads[day][720])]
    return [index for day in sorted(chosen) for index in slots[day]]


def run_as_written(
    inputs: Inputs, indices: Sequence[int], followed: Bools
) -> tuple[Baseline, list[dict[str, Any]]]:
    """Return the baseline, and the rows of violations.csv."""
    scenario, starts = inputs.scenario, []
    with closing(build_simulator(inputs.script, scenario)) as simulator:
        profiles, criteria = (
            inputs.profiles(simulator.circuit),
            Criteria(simulator.circuit, scenario),
        )
        schedule = Schedule(simulator.circuit, profiles, scenario, SLOTS_READ_TOGETHER)
        worst = np.full(len(criteria.limits), -np.inf)
        worst_at, slots_past = np.zeros((2, len(worst)), dtype=np.int64)
        for index in indices:
            slot = simulator.begin(schedule.slot(index, simulator.steps, simulator.taps))
            if not (truth := simulator.step(slot, NO_ACTION, simulator.unlimited)):
                continue
            dispatch = truth.slot.generator_kw, truth.slot.generator_kvar
            sun = sun_of(slot, followed, scenario.slot_minutes)
            facts = truth.status == HUNTING, sun, float(slot.drawn_kva.real.sum())
            starts.append(Start(index, simulator.devices(), truth.own_action, dispatch, *facts))
            excess = criteria.of([truth])[0]
            worst_at[excess > worst] = index
            worst = np.maximum(worst, excess)
            slots_past += criteria.by_element(excess) > 0
    if not starts:
        raise RunError("The power flow of the feeder as written converges in no slot.")
    baseline = Baseline(inputs, profiles.start, starts, criteria.allowed(worst))
    rows: dict[tuple[str, str], dict[str, Any]] = {}
    for row in np.argsort(-worst, kind="stable")[: np.count_nonzero(worst > 0)].tolist():
        kind, element = str(criteria.kinds[row]), str(criteria.elements[row])
        found = {"case": AS_WRITTEN, "kind": kind, "element": element, "new": False}
        found |= {"worst": criteria.value(row, worst[row]), "limit": float(criteria.limits[row])}
        minutes = float(slots_past[row] * scenario.slot_minutes)
        found |= {"time": baseline.time(int(worst_at[row])), "minutes": minutes}
        rows.setdefault((kind, element), found)
    return baseline, [*rows.values()]
