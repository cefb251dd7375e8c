"""Which columns tell the time, and what time they tell."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from cosim.core._arrays import Bools, Floats, Ints
from cosim.profiles._resample import DAY, HOUR, MINUTE, SECOND
from cosim.profiles.files._layout import Column, Layout
from cosim.profiles.files._request import Request, listed, quoted
from cosim.profiles.files._stamps import Stamps, parse_stamps

Parse: TypeAlias = Callable[[Column], Floats]

_TIME_NAME = re.compile(
    r"(?:t|(?:.*[\W_])?(?:ts|time|timestamp|date|datetime|epoch|unix|unixtime|utc|zeit|datum))"
    r"(?:[\W_]+(?:stamp|utc|local|[mun]?s|sec|seconds|min|minutes|h|hr|hours))*\W*"
)
_INDEX_NAME = re.compile(
    r"|unnamed: \d+|(?:row|index|idx|id|i|n|no|nr|slot|step|sample|interval)\W*"
)
_UNITS = {
    HOUR: r"h|hrs?|hours?|he|hour[ _]?(?:ending|beginning)",
    MINUTE: r"mins?|minutes?",
    SECOND: r"s|secs?|seconds?",
    SECOND // 1000: r"ms|milliseconds",
}
_EPOCH_UNITS = {"seconds": 1, "milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}
_EPOCH_SECONDS = (6e8, 4.2e9)
"""1989 to 2103."""
_SERIAL_DAYS = (30_000, 75_000)
_SERIAL_1970 = 25_569
_COMPACT = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)((?:[0-5]\d){0,3})")
_LARGE = re.compile(r"[1-9]\d{4}|\d{1,3}(?:\D\d{3}){2}")
_LONGEST = 36_500 * DAY
_COUNTER_ROWS = 10
"""An oddly named column that counts 1, 2, 3 for fewer rows than this may well be data."""


@dataclass(frozen=True, eq=False)
class Times:
    """Each row's wall-clock time in microseconds: from 1970 if dated, else from a midnight."""

    wall: Ints
    offsets: Ints | None
    dated: bool
    columns: list[Column]
    description: str


def find_times(layout: Layout, parse: Parse, request: Request) -> tuple[Times | None, list[Column]]:
    """Return the rows' times if the file has any, and the columns that hold no values."""
    stamped = [column for column in layout.columns if column.holds == "times"]
    numeric = [column for column in layout.columns if column.holds == "numbers"]
    finder = _Finder(layout.rows, numeric, parse, request)
    finder.take_counter(min((column.position for column in stamped), default=math.inf))
    for column in stamped:
        finder.add(column, parse_stamps(column.cells, layout.rows, request))
    if finder.dates is None:
        finder.take_numeric_date()
    finder.take_numeric_clock()
    if finder.dates is None and finder.clocks is None:
        finder.refuse_unknown_time()
    return finder.times(), stamped + finder.taken


class _Finder:
    """Puts the time together from a date and a time of day, wherever each is."""

    def __init__(
        self, rows: list[int], numeric: list[Column], parse: Parse, request: Request
    ) -> None:
        self.dates: Ints | None = None
        self.clocks: Ints | None = None
        self.taken: list[Column] = []
        self._offsets: Ints | None = None
        self._used: list[Column] = []
        self._words: list[str] = []
        self._rows = rows
        self._free = list(numeric)
        self._parse = parse
        self._request = request

    def add(self, column: Column, stamps: Stamps, words: str = "") -> None:
        """Take the parts that are still wanted. A second date or time is an interval's end."""
        if stamps.dates is not None and self.dates is not None:
            return
        # A spreadsheet's dates come with a time of midnight, which a time column then replaces.
        takes_clock = stamps.clocks is not None and (self.clocks is None or not self.clocks.any())
        if takes_clock:
            self.clocks, self._offsets = stamps.clocks, stamps.offsets
        if stamps.dates is not None:
            self.dates = stamps.dates
        if takes_clock or stamps.dates is not None:
            self._used.append(column)
            self._words += filter(None, [words, stamps.order])

    def times(self) -> Times | None:
        parts = [part for part in (self.dates, self.clocks) if part is not None]
        if not parts:
            return None
        labels = listed([column.label for column in dict.fromkeys(self._used)])
        how = "".join(f", {words}" for words in self._words)
        wall = np.sum(parts, axis=0)
        return Times(
            wall, self._offsets, self.dates is not None, self._used, f"column {labels}{how}"
        )

    def take_counter(self, first_time: float) -> None:
        if len(self._free) < 2 or len(self._rows) < 2:
            return
        column = self._free[0]
        name, start = column.name.lower(), column.cells[0]
        if column.position > first_time and not (name and _INDEX_NAME.fullmatch(name)):
            return
        if _unit(column) or not start.isdecimal() or len(start) > 7:
            return
        if column.cells != tuple(map(str, range(int(start), int(start) + len(self._rows)))):
            return
        named = _INDEX_NAME.fullmatch(name) or _TIME_NAME.fullmatch(name)
        if (named and int(start) <= 1) or (
            len(self._rows) >= _COUNTER_ROWS and (int(start) <= 1 or _INDEX_NAME.fullmatch(name))
        ):
            self._take(column)
            self._request.note(f"column {column.label} only counts the rows.")

    def take_numeric_date(self) -> None:
        year, month, day = map(self._named, ("year|yr", "month|mo", "day|dy"))
        if month and day:
            dates = [f"{m:0>2}-{d:0>2}" for m, d in zip(month.cells, day.cells, strict=True)]
            # Typical-year files have no year, so any will do that has the days they have.
            years = year.cells if year else ["2000" if "02-29" in dates else "2001"] * len(dates)
            cells = list(map("-".join, zip(years, dates, strict=True)))
            parts = [part for part in (year, month, day) if part]
            self._used += parts
            self.add(day, parse_stamps(cells, self._rows, self._request))
            self._take(*parts)
            return
        for column in self._free:
            named = bool(_TIME_NAME.fullmatch(column.name.lower()))
            if (named or column is self._free[0]) and self._take_instants(column, named):
                self._take(column)
                return

    def take_numeric_clock(self) -> None:
        """Take the leading columns headed hour, minute or second."""
        columns: dict[int, Column] = {}
        for column in self._free[:-1]:
            unit = _unit(column)
            if not unit or unit >= min(columns, default=DAY):
                break
            columns[unit] = column
        if not columns:
            return
        if self.clocks is not None and self.clocks.any():
            # They repeat the time, unless a short name such as "min" heads values.
            self._take(*(column for column in columns.values() if len(column.name) > 3))
            return
        clocks = sum(self._elapsed(column, unit) for unit, column in columns.items())
        *larger, last = columns.values()
        self._used += larger
        self.add(last, Stamps(None, np.asarray(clocks), None))
        self._take(*columns.values())

    def refuse_unknown_time(self) -> None:
        """Keep a time in an unknown unit from being run as if it were a load."""
        request = self._request
        if len(self._free) < 2 or len(self._rows) < 3:
            return
        column = self._free[0]
        steps = np.diff(self._parse(column)) if not request.columns or column.name else np.zeros(1)
        named = _TIME_NAME.fullmatch(column.name.lower())
        even = steps[0] > 0 and np.allclose(steps, steps[0], rtol=0.02)
        if not (named or (even and not column.name and len(self._rows) >= _COUNTER_ROWS)):
            return
        if not request.step:
            raise request.error(
                f"column {column.label} looks like a time, but {quoted(column.cells[1])} has no "
                f"unit. Give the time between rows with {request.option('step-seconds')}, or "
                f"head the column 'hours', 'minutes' or 'seconds'.",
                self._rows[1],
            )
        self._take(column)
        request.note(f"column {column.label} looks like a time with no unit, and is left out.")

    def _take_instants(self, column: Column, named: bool) -> bool:
        """Take 20240131 or 202401311345, epoch time, or a spreadsheet's serial days."""
        compact = [_COMPACT.fullmatch(cell) for cell in column.cells[:: len(self._rows) // 50 + 1]]
        if all(match and "01" <= match[1][4:6] <= "12" for match in compact):
            cells = [f"{cell[:8]} {cell[8:]:0<4}" for cell in column.cells]
            self.add(column, parse_stamps(cells, self._rows, self._request))
            return True
        # This also keeps a plain column that the user left out from being parsed, and refused.
        if not named and not _LARGE.match(column.cells[0]):
            return False
        values = self._parse(column)
        steps = np.diff(np.unique(values[~np.isnan(values)]))
        middle = np.nanmedian(values)
        even = len(steps) and np.isclose(steps, np.median(steps), rtol=0.05).mean() > 0.5
        if not (named or even or (len(self._free) > 1 and (np.diff(values) > 0).all())):
            return False
        for unit, per_second in _EPOCH_UNITS.items():
            if _EPOCH_SECONDS[0] < middle / per_second < _EPOCH_SECONDS[1]:
                self._require(column, _within(values / per_second, _EPOCH_SECONDS))
                instants = _ticks(values, SECOND / per_second)
                stamps = Stamps(instants - instants % DAY, instants % DAY, np.zeros_like(instants))
                self.add(column, stamps, f"epoch {unit}")
                return True
        by_day = len(steps) == 0 or np.median(steps) <= 1
        if _SERIAL_DAYS[0] < middle < _SERIAL_DAYS[1] and by_day and not _unit(column):
            if not named and not (even and len(self._rows) >= _COUNTER_ROWS and not column.name):
                return False
            self._require(column, _within(values, _SERIAL_DAYS))
            # Serial days are seldom written with enough digits for a fraction of a second.
            instants = _ticks((values - _SERIAL_1970) * (DAY / SECOND), 1) * SECOND
            stamps = Stamps(instants - instants % DAY, instants % DAY, None)
            self.add(column, stamps, "spreadsheet serial days")
            return True
        return False

    def _elapsed(self, column: Column, unit: int) -> Ints:
        values = self._parse(column)
        self._require(column, np.abs(values) * unit < _LONGEST)
        return _ticks(values, unit)

    def _require(self, column: Column, valid: Bools) -> None:
        if not valid.all():
            at = int(valid.argmin())
            raise self._request.error(
                f"{quoted(column.cells[at])} in column {column.label} is not a time like the "
                "others. Correct it, or remove the row.",
                self._rows[at],
            )

    def _named(self, pattern: str) -> Column | None:
        return next((c for c in self._free if re.fullmatch(pattern, c.name.lower())), None)

    def _take(self, *columns: Column) -> None:
        self.taken += columns
        self._free = [column for column in self._free if column not in columns]


def _ticks(values: Floats, unit: float) -> Ints:
    return np.rint(values * unit).astype(np.int64)


def _within(values: Floats, limits: tuple[float, float]) -> Bools:
    return (values > limits[0]) & (values < limits[1])


def _unit(column: Column) -> int:
    """Return the microseconds in a unit of a column headed "hour" or "time (s)", else 0."""
    name = f"{column.name} {column.units}".lower().strip()
    for unit, words in _UNITS.items():
        timed = re.fullmatch(rf"(?:t|time|elapsed|elapsed time)[\W_]+(?:in )?(?:{words})\W*", name)
        if timed or (len(column.name) > 1 and re.fullmatch(words, column.name.lower())):
            return unit
    return 0
