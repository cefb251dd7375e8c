"""The settings for reading one profile file, and the wording that its messages share."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, TypeAlias

from cosim.core._errors import InputError
from cosim.profiles._resample import DAY, HOUR, MINUTE, SECOND

Kind: TypeAlias = Literal["load", "pv"]
Values: TypeAlias = Literal["multiplier", "kw", "shape", "irradiance"]
Stamping: TypeAlias = Literal["start", "end", "instant"]
"""What a row's time marks: either end of the interval that its value covers, or a moment."""

ROLES = {"load": "load profile", "pv": "PV profile"}


@dataclass(frozen=True)
class Request:
    """One file to read. Durations are in microseconds."""

    kind: Kind
    path: Path
    columns: tuple[str, ...] | None
    values: Values | None
    date_order: Literal["day-first", "month-first"] | None
    decimal: Literal["point", "comma"] | None
    time_zone: str | None
    stamps: Stamping | None
    energy: Literal["interval", "total"] | None
    step: int | None
    slot: int
    max_gap: int
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def option(self, setting: str) -> str:
        return f"--{self.kind}-{setting}"

    def note(self, text: str) -> None:
        self.notes.append(f"{self.path.name}: {text}")

    def warn(self, text: str) -> None:
        if (warning := f"{self.path.name}: {text}") not in self.warnings:
            self.warnings.append(warning)

    def error(self, problem: str, row: int | None = None) -> InputError:
        place = "" if row is None else f", row {row}"
        return InputError(f"The {ROLES[self.kind]} {self.path}{place}: {problem}")


def duration(microseconds: int) -> str:
    """Return "15 min", "2 h" and the like."""
    for size, unit in ((DAY, "d"), (HOUR, "h"), (MINUTE, "min")):
        if microseconds >= size and microseconds % size == 0:
            return f"{microseconds // size} {unit}"
    if microseconds > 10 * MINUTE:
        return f"{microseconds / MINUTE:.1f} min"
    return f"{microseconds / SECOND:g} s"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Sequence[str], most: int = 8, between: str = ", ") -> str:
    """Join the items, leaving out the middle of a long list."""
    return between.join(items if len(items) <= most else [*items[: most - 2], "...", items[-1]])


def quoted(cell: str) -> str:
    """Return a cell as it can be shown in a one-line message."""
    return repr(cell if len(cell) <= 40 else cell[:37] + "...")
