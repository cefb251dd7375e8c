"""Gathering what a user should know of a feeder: repeats grouped, and the gravest first."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import IntEnum, auto
from typing import NamedTuple

from cosim.opendss._elements import listing


class Gravity(IntEnum):
    UNSOLVED = auto()
    """A power flow has no solution, or controls do not settle."""
    SUSPECT = auto()
    """The file probably does not say what its author meant."""
    DEPARTS = auto()
    """The run is not the one that the file, or the scenario, describes."""
    APPROXIMATE = auto()
    """The simulator is right, and the controllers' models are not."""
    MINOR = auto()
    """No voltage or power depends on it."""
    NOTE = auto()
    """Nothing is amiss, so it is shown as a note and not as a warning."""


class Notice(NamedTuple):
    gravity: Gravity
    text: str


@dataclass
class _Named:
    gravity: Gravity
    texts: dict[str, None] = field(default_factory=dict)
    names: dict[str, None] = field(default_factory=dict)

    def notice(self) -> Notice:
        text, *others = self.texts
        if self.names:
            text = text.replace("{}", listing(list(self.names)))
        return Notice(self.gravity, f"{text} And {len(others)} more like it." if others else text)


class Warnings:
    def __init__(self, notices: Iterable[Notice] = ()) -> None:
        self._groups: dict[str, _Named] = {}
        for gravity, text in notices:
            self.add(gravity, text)

    def add(self, gravity: Gravity, text: str, kind: str = "") -> None:
        """Add a warning. Of those that share a `kind`, the first is shown and the rest counted."""
        self._groups.setdefault(kind or text, _Named(gravity)).texts[text] = None

    def name(self, gravity: Gravity, text: str, names: Iterable[str]) -> None:
        """Add to the names that stand for the `{}` in `text`. With none there is no warning."""
        if more := dict.fromkeys(names):
            self.add(gravity, text)
            self._groups[text].names |= more

    def ranked(self) -> tuple[Notice, ...]:
        notices = (group.notice() for group in self._groups.values())
        return tuple(sorted(notices, key=lambda notice: notice.gravity))

    def texts(self) -> tuple[str, ...]:
        return tuple(text for gravity, text in self.ranked() if gravity != Gravity.NOTE)

    def notes(self) -> tuple[str, ...]:
        return tuple(text for gravity, text in self.ranked() if gravity == Gravity.NOTE)
