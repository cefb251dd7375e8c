"""Which slots of the load and PV files a run uses, and what time it is then."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from cosim.core._errors import InputError
from cosim.core._limits import MAX_SLOTS
from cosim.core._scenario import Scenario
from cosim.profiles._resample import DAY
from cosim.profiles._table import Table, slot_microseconds
from cosim.profiles.files._request import ROLES, Kind, counted, duration
from cosim.profiles.files._series import NOMINAL_DATE, Clock

_TICK = timedelta(microseconds=1)


@dataclass(frozen=True)
class Window:
    """The slots of a run."""

    slots: int
    start: datetime
    first: dict[Kind, int]
    """The slot of each file that is the run's slot 0."""
    from_midnight: int
    """The run's slot 0, counted from the first midnight: where synthetic series and shapes are."""
    notes: tuple[str, ...]


def find_window(scenario: Scenario, tables: list[Table]) -> Window:
    slot = slot_microseconds(scenario)
    skipped = {table.kind: 0 for table in tables}
    timed = [(table, table.series.clock) for table in tables if table.series.clock]
    notes = []
    if len(timed) == 2:
        (load, load_clock), (pv, pv_clock) = timed
        lead, note = _pv_lead(load, load_clock, pv, pv_clock)
        skipped = {"load": max(lead, 0), "pv": max(-lead, 0)}
        notes.append(note + _skipped_words(skipped))

    origin, skip = NOMINAL_DATE, 0
    if timed:
        table, clock = max(timed, key=lambda pair: pair[1].dated)
        origin, skip = clock.start, skipped[table.kind]
        notes += [
            f"{other.path.name}: has no times, so its first row goes with "
            f"{origin:%Y-%m-%d %H:%M:%S} in {table.path.name}."
            for other in tables
            if not other.series.clock
        ]
    first = {kind: count + scenario.start_slot for kind, count in skipped.items()}
    slots = _length(scenario, tables, first, slot)
    if (scenario.start_slot + skip + slots) * slot > (datetime.max - origin) // _TICK:
        raise InputError("The run would end after the year 9999. Lower --slots or --start-slot.")
    origin += skip * slot * _TICK
    time_of_day = (origin - NOMINAL_DATE) // _TICK % DAY
    return Window(
        slots=slots,
        start=origin + scenario.start_slot * slot * _TICK,
        first=first,
        from_midnight=round(time_of_day / slot) + scenario.start_slot,
        notes=tuple(notes),
    )


def _length(scenario: Scenario, tables: list[Table], first: dict[Kind, int], slot: int) -> int:
    if not tables:
        slots = scenario.slots or max(round(scenario.default_days * DAY / slot), 1)
        if slots > MAX_SLOTS:
            raise InputError(f"{slots:,} slots are over the limit of {MAX_SLOTS:,}. Set --slots.")
        return slots
    shorter = min(tables, key=lambda table: table.series.slots - first[table.kind])
    left = shorter.series.slots - first[shorter.kind]
    if left >= (scenario.slots or 1):
        return scenario.slots or left
    if left > 0:
        after = f" after the first {first[shorter.kind]:,}" if first[shorter.kind] else ""
        problem = (
            f"{counted(left, 'slot')} of {duration(slot)}{after}, too few for "
            f"--slots {scenario.slots}. Use --slots {left} or fewer"
        )
    else:
        problem = (
            f"{counted(left + scenario.start_slot, 'slot')} to run, too few for "
            f"--start-slot {scenario.start_slot}. Start earlier"
        )
    raise InputError(
        f"The {ROLES[shorter.kind]} {shorter.path} ends at row {shorter.series.last_row} "
        f"and gives {problem}."
    )


def _pv_lead(load: Table, load_clock: Clock, pv: Table, pv_clock: Clock) -> tuple[int, str]:
    """Return the slot of the load file at which the PV file begins, and how that was decided."""
    slot = load.slot

    def shared(lead: int) -> int:
        slots = round(lead / slot)
        return min(load.series.slots, slots + pv.series.slots) - max(slots, 0)

    on_the_wall = (pv_clock.start - load_clock.start) // _TICK
    actual = on_the_wall
    if load_clock.utc_offset is not None and pv_clock.utc_offset is not None:
        actual -= (pv_clock.utc_offset - load_clock.utc_offset) // _TICK
    if load_clock.typical or pv_clock.typical:
        # A typical year is any year, so it goes with the other file's months and days.
        years = load_clock.start.year - pv_clock.start.year
        moves = [_years_later(pv_clock, load_clock, years + more) for more in (0, -1, 1)]
        actual = max((actual + move for move in moves), key=shared)
    # The overlap is greatest on one side or the other of the two files starting together.
    moved = max(on_the_wall % DAY, on_the_wall % DAY - DAY, key=shared)
    # Data measured together stays together, unless that would lose most of it.
    together = load_clock.dated and pv_clock.dated and shared(actual) >= max(shared(moved) / 2, 1)
    lead = actual if together else moved
    if shared(lead) < 1:
        raise InputError(
            f"The load profile {load.path} ({_hours(load, load_clock)}) and the PV profile "
            f"{pv.path} ({_hours(pv, pv_clock)}) share no time of day. Give files that do, or "
            "set --load-time-zone or --pv-time-zone if one of them is in UTC."
        )
    slots = round(lead / slot)
    load_start = load_clock.start + max(slots, 0) * slot * _TICK
    pv_start = pv_clock.start + max(-slots, 0) * slot * _TICK
    note = (
        f"Load and PV are aligned by {'date and time' if together else 'time of day'}: load at "
        f"{load_start:%Y-%m-%d %H:%M:%S} goes with PV at {pv_start:%Y-%m-%d %H:%M:%S}, and they "
        f"share {counted(shared(lead), 'slot')}."
    )
    return slots, note


def _years_later(pv: Clock, load: Clock, years: int) -> int:
    """Return how far the PV file moves against the load file in whole calendar years."""
    # The months are matched where the real file begins, so that a leap day does not part them.
    start, sign = (load.start, -1) if pv.typical else (pv.start, 1)
    start = start.replace(day=min(start.day, 28))
    return sign * ((start.replace(year=start.year + sign * years) - start) // _TICK)


def _skipped_words(skipped: dict[Kind, int]) -> str:
    return "".join(
        f" The {ROLES[kind]} loses its first {counted(count, 'slot')}."
        for kind, count in skipped.items()
        if count
    )


def _hours(table: Table, clock: Clock) -> str:
    end = clock.start + table.series.slots * table.slot * _TICK
    return f"{clock.start:%H:%M} to {end:%H:%M}"
