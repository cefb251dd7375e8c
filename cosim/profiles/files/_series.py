"""A file's series once it is read: plain arrays that need neither the file nor pandas."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from cosim.core._arrays import Floats, Ints

NOMINAL_DATE = datetime(2001, 1, 1)
"""The date of a run or a file that has none."""


@dataclass(frozen=True)
class Clock:
    """When a file begins."""

    start: datetime
    """The wall-clock time of its first row."""
    dated: bool
    """False where the file gives only the time of day."""
    utc_offset: timedelta | None


@dataclass(frozen=True, eq=False)
class Gaps:
    """The gaps that are too long to fill. Times are microseconds from the first row."""

    column: Ints
    begin: Ints
    end: Ints
    row: Ints
    """The file's row at or after which the values stop."""


@dataclass(frozen=True, eq=False)
class Series:
    """Finite values at rising times, no closer together than slots as a rule."""

    names: tuple[str, ...]
    """Each column's header, or "" where it has none."""
    labels: tuple[str, ...]
    """How a message names each column."""
    clock: Clock | None
    times: Ints
    """Microseconds from the first row."""
    values: Floats
    in_kw: bool
    """Whether the values are kW, rather than multipliers of nameplate."""
    slots: int
    gaps: Gaps
    last_row: int
