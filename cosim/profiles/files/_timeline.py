"""Turning the rows' wall-clock times into one rising line of elapsed time."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from cosim.core._arrays import Floats, Ints
from cosim.core._errors import InputError, suggestion
from cosim.profiles._resample import DAY, HOUR, MINUTE, SECOND, typical_step
from cosim.profiles.files._request import Request, counted, duration
from cosim.profiles.files._series import NOMINAL_DATE, Clock
from cosim.profiles.files._time_columns import Times

_DAYLIGHT_RULES = (
    *("America/New_York", "Europe/Berlin", "Europe/London", "Europe/Athens"),
    *("Australia/Sydney", "Pacific/Auckland", "America/Mexico_City", "America/Sao_Paulo"),
)
"""One zone for each common rule of when, by the wall clock, daylight saving starts and ends."""
_EPOCH = datetime(1970, 1, 1)
_MOST_CLASHES = 0.05
"""A fast logger now and then stamps two readings alike. More than this share is something else."""


@dataclass(frozen=True, eq=False)
class Timeline:
    """The rows in order of time, one for each time. Times are microseconds from the first."""

    times: Ints
    values: Floats
    rows: Ints
    step: int
    clock: Clock | None


def untimed(values: Floats, rows: Ints, request: Request) -> Timeline:
    option = request.option("step-seconds")
    step = request.step or request.slot
    if step * len(rows) > 1000 * 365 * DAY:
        raise request.error(f"its rows would span over 1,000 years. Lower {option}.")
    request.note(
        f"has no times, so its rows are taken to be {duration(step)} apart, as {option} says."
        if request.step
        else f"has no times, so each row is taken as one slot of {duration(step)}. "
        f"If the rows have another spacing, set {option}."
    )
    return Timeline(np.arange(len(rows), dtype=np.int64) * step, values, rows, step, None)


def timed(times: Times, values: Floats, rows: Ints, request: Request) -> Timeline:
    wall, offsets = _without_rounding_error(times.wall), times.offsets
    if not times.dated:
        wall = _across_midnights(wall)
    zone = _zone(request)
    if offsets is not None:
        instants = wall - offsets
        if zone and times.dated:
            offsets = _ticks(_index(instants).tz_localize("UTC").tz_convert(zone)) - instants
    elif zone and times.dated:
        instants = _in_given_zone(wall, zone, rows, request)
        offsets = wall - instants
    else:
        instants = _without_daylight_saving(wall) if times.dated else wall
    shifts = wall - instants if offsets is None else offsets

    order = np.argsort(instants, kind="stable")
    first = order[0]
    start = int(instants[first] + shifts[first])
    clock = Clock(
        start=(_EPOCH if times.dated else NOMINAL_DATE) + timedelta(microseconds=start),
        dated=times.dated,
        utc_offset=None if offsets is None else timedelta(microseconds=int(offsets[first])),
    )
    elapsed = instants[order] - instants[first]
    step = _step(elapsed, rows[order], request)
    request.note(
        f"times from {times.description}; one row every {duration(step)} from "
        f"{clock.start:{'%Y-%m-%d ' if times.dated else ''}%H:%M:%S}{_zone_words(clock, request)}."
    )
    if (changed := order[shifts[order] != shifts[first]]).size:
        request.note(
            f"the clocks change at row {rows[changed[0]]}, as for daylight saving. The run "
            "follows elapsed time, and keeps the clock of the first row."
        )
    if (np.diff(instants) < 0).any():
        request.note("rows were not in order of time, and are sorted.")
    return _merge_repeats(Timeline(elapsed, values[order], rows[order], step, clock), request)


def _zone(request: Request) -> ZoneInfo | None:
    if request.time_zone is None:
        return None
    names = {name.lower(): name for name in available_timezones()}
    if request.time_zone.lower() not in names:
        raise InputError(
            f"{request.option('time-zone')} {request.time_zone} is not a time zone such as "
            f"America/Denver or UTC.{suggestion(request.time_zone, names)}"
        )
    return ZoneInfo(names[request.time_zone.lower()])


def _zone_words(clock: Clock, request: Request) -> str:
    if clock.utc_offset is None:
        return ""
    minutes = round(clock.utc_offset.total_seconds() / 60)
    if minutes:
        return f" UTC{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"
    return " UTC" + (
        "" if request.time_zone else f" ({request.option('time-zone')} makes it local)"
    )


def _without_rounding_error(wall: Ints) -> Ints:
    """Undo the drift of times that were kept as fractions, such as 11:59:59.998 or 0.0167 h."""
    distinct = np.unique(wall)
    if len(distinct) < 2 or typical_step(distinct) < 10 * SECOND:
        return wall
    return (wall + SECOND // 2) // SECOND * SECOND


def _across_midnights(clocks: Ints) -> Ints:
    """Count the days in a column that has only the time of day."""
    if clocks.max() > DAY:
        return clocks
    unwrapped = np.unwrap(clocks, period=DAY).astype(np.int64)
    steps = np.diff(unwrapped)
    in_order = (steps >= 0).all() or (steps <= 0).all()
    shorter_by = np.ptp(unwrapped) - np.ptp(clocks)
    shuffled_day = len(np.unique(clocks)) == len(clocks) and shorter_by >= (1 if in_order else 0)
    return clocks if shuffled_day else unwrapped - unwrapped.min() // DAY * DAY


def _index(ticks: Ints) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(ticks.astype("datetime64[us]"))


def _ticks(index: pd.DatetimeIndex) -> Ints:
    return index.tz_localize(None).to_numpy("datetime64[us]").astype(np.int64)


def _readings(wall: Ints, zone: ZoneInfo) -> list[Ints]:
    """Return the times in UTC, read as the starts of intervals and as their ends, where valid."""
    # Of an hour that comes twice, the first is summer time.
    newest_first = np.median(np.diff(wall)) < 0 if len(wall) > 1 else False
    summer = ~pd.Index(wall).duplicated(keep="last" if newest_first else "first")
    readings = []
    for lag in (0, 1):
        local = _index(wall - lag).tz_localize(zone, ambiguous=summer, nonexistent="NaT")
        if not local.hasnans:
            readings.append(_ticks(local.tz_convert("UTC")) + lag)
    return readings


def _irregularities(times: Ints, step: int) -> int:
    return int((np.abs(np.diff(np.sort(times)) - step) > step / 2).sum())


def _in_given_zone(wall: Ints, zone: ZoneInfo, rows: Ints, request: Request) -> Ints:
    if readings := _readings(wall, zone):
        distinct = np.unique(wall)
        step = typical_step(distinct) if len(distinct) > 1 else MINUTE
        return min(readings, key=lambda times: _irregularities(times, step))
    local = _index(wall).tz_localize(zone, ambiguous=np.ones(len(wall), bool), nonexistent="NaT")
    raise request.error(
        f"its time does not exist in {zone.key}, where the clocks skip that hour. "
        f"Leave out {request.option('time-zone')} if the file keeps standard time.",
        int(rows[local.isna().argmax()]),
    )


def _without_daylight_saving(wall: Ints) -> Ints:
    """Close an hour that is skipped or repeated just when some country changes its clocks."""
    distinct = np.unique(wall)
    if len(distinct) < 2 or (step := typical_step(distinct)) > HOUR:
        return wall
    if len(distinct) == len(wall) and np.diff(distinct).max() <= HOUR:
        return wall
    readings = [times for name in _DAYLIGHT_RULES for times in _readings(wall, ZoneInfo(name))]
    return min([wall, *readings], key=lambda times: _irregularities(times, step))


def _step(times: Ints, rows: Ints, request: Request) -> int:
    distinct = np.unique(times)
    if len(distinct) == 1:
        return request.step or request.slot
    step = typical_step(distinct)
    if request.step and abs(request.step - step) > step / 100:
        raise request.error(
            f"its times are {duration(step)} apart, not {duration(request.step)}. "
            f"Leave out {request.option('step-seconds')}, which is for files without times.",
            int(rows[1]),
        )
    return step


def _merge_repeats(line: Timeline, request: Request) -> Timeline:
    times, starts, counts = np.unique(line.times, return_index=True, return_counts=True)
    if len(times) == len(line.times):
        return line
    lowest = np.fmin.reduceat(line.values, starts)
    highest = np.fmax.reduceat(line.values, starts)
    clashes = np.flatnonzero((lowest < highest).any(axis=1))
    if len(clashes) > (_MOST_CLASHES * len(times) if line.step < request.slot else 0):
        at = starts[clashes[0]]
        raise request.error(
            f"it has the time of row {line.rows[at]} but other values. Keep one row for each "
            f"time and one column for each meter, or set {request.option('time-zone')} if the "
            "clocks went back then.",
            int(line.rows[at + 1]),
        )
    if len(clashes):
        means = pd.DataFrame(line.values).groupby(line.times).mean().to_numpy()
        lowest[clashes] = means[clashes]
    request.note(
        f"{counted(len(line.times) - len(times), 'row')} with an earlier row's time merged into "
        f"it, first at row {line.rows[starts[(counts > 1).argmax()] + 1]}"
        + (
            f"; differing values averaged at {counted(len(clashes), 'time')}."
            if len(clashes)
            else "."
        )
    )
    return Timeline(times, lowest, line.rows[starts], line.step, line.clock)
