"""From a file's named series to those that a run uses. Each step says what it did, or refuses."""

from collections.abc import Sequence

import numpy as np

from cosim.core._arrays import Floats
from cosim.profiles._resample import DAY, HOUR
from cosim.profiles.files._choice import choose
from cosim.profiles.files._grid import CellGrid
from cosim.profiles.files._instants import find_instants
from cosim.profiles.files._quantities import IRRADIANCE
from cosim.profiles.files._recording import Channel, Recording
from cosim.profiles.files._repairs import Repairs, solar_noon
from cosim.profiles.files._request import Request, Stamping, listed
from cosim.profiles.files._scale import scale, source_of
from cosim.profiles.files._series import Clock, Series
from cosim.profiles.files._timeline import timed, untimed
from cosim.profiles.files._totals import Totals


def make_series(recording: Recording, request: Request) -> Series:
    times = recording.times
    instants = find_instants(recording, times, request) if times else None
    judge = Totals(instants.ticks if instants else None, request)
    choice = choose(recording, judge.is_total, request)
    channels = [*choice.drivers, *choice.kvar.values()]
    totals = judge.among(channels)
    stamps = _stamping(recording, channels, request)
    if times and instants:
        lines, clock = timed(channels, totals, times, instants, stamps, request)
    else:
        line = untimed(len(channels[0].rows), totals >= set(channels), request)
        lines, clock = dict.fromkeys(channels, line), None
    grid = CellGrid(lines, stamps == "instant" and not totals, request)

    # A column at a time, so that a large file is never in memory as numbers twice.
    values = np.empty((len(grid.times), len(channels)), order="F")
    repairs, sources = Repairs(request), []
    for at, channel in enumerate(channels):
        line, total = lines[channel], channel in totals
        series = repairs.repaired(channel, at, line, total)
        sources.append(source_of(channel.label, channel.measure, total, line.step, series, request))
        values[:, at] = grid.place(line, series)
    repairs.report()

    places = {driver: at for at, driver in enumerate(choice.kvar, len(choice.drivers))}
    kvar_columns = np.array([places.get(driver, -1) for driver in choice.drivers])
    picked = recording.weather and not request.columns and len(recording.channels) > 1
    sunshine = picked and channels[0].measure.quantity == IRRADIANCE
    meaning, kvar_as_kw = scale(values, sources, kvar_columns, sunshine, request)
    grid.report(request)
    if request.kind == "pv" and clock:
        _check_daylight(values[:, 0], grid, clock, request)
    return Series(
        names=tuple(channel.meter or channel.name for channel in channels),
        labels=tuple(channel.label for channel in channels),
        clock=clock,
        times=grid.times,
        values=values,
        held=grid.held,
        in_kw=meaning == "kw",
        kvar_columns=kvar_columns,
        kvar_as_kw=kvar_as_kw,
        slots=grid.slots,
        gaps=repairs.long_gaps(),
        last_row=max(int(channel.rows.max()) for channel in channels),
        findings=choice.findings,
    )


def _stamping(recording: Recording, channels: Sequence[Channel], request: Request) -> Stamping:
    energy = [channel.label for channel in channels if channel.measure.is_energy]
    # Values without times are points, like those of the feeder's own shapes.
    stated = recording.times.stamps if recording.times else "instant"
    if stated == "start" and all("instant" in channel.measure.traits for channel in channels):
        stated = "instant"
    stamps = request.stamps or stated
    if stamps == "instant" and (energy or request.energy):
        if request.stamps and energy:
            request.note(f"column {listed(energy)} is energy, which belongs to an interval.")
        return "start"
    return stamps


def _check_daylight(values: Floats, grid: CellGrid, clock: Clock, request: Request) -> None:
    """Warn of sun at night, which nearly always means that the file is in UTC."""
    span = grid.slots * request.slot
    edges = np.append(grid.times, max(span, grid.times[-1]))
    if span < DAY or len(values) < span / (3 * HOUR) or (noon := solar_noon(edges, values)) is None:
        return
    hour = (clock.start.hour + clock.start.minute / 60 + noon / HOUR) % 24
    if abs(hour - 12.5) > 3.5:
        advice = "set" if clock.utc_offset is not None else "head its times 'time (UTC)' and set"
        request.warn(
            f"its output is centred on {int(hour):02}:{int(hour % 1 * 60):02}, not on noon. If it "
            f"is in UTC, {advice} {request.option('time-zone')}."
        )
