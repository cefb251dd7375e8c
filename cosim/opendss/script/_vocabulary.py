"""The names of commands, options, classes and properties, asked of the engine itself."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from typing import NamedTuple

from opendssdirect import DSSException

from cosim.opendss._contexts import borrow_context
from cosim.opendss.script._syntax import Word


class Names:
    """An ordered list of names, in lower case, with the engine's rule for abbreviations."""

    def __init__(self, names: Iterable[str]) -> None:
        self.all = tuple(name.lower() for name in names)
        # A whole name wins; otherwise the first name that starts with the abbreviation does.
        self._index = {name: index for index, name in enumerate(self.all)}
        for index, name in enumerate(self.all):
            for length in range(1, len(name)):
                self._index.setdefault(name[:length], index)

    def resolve(self, written: str) -> str:
        """Return the full name, or "" if there is none."""
        index = self._index.get(written.lower())
        return "" if index is None else self.all[index]

    def match(self, words: Sequence[Word], start: int = 0) -> Iterator[tuple[str, Word]]:
        """Pair each word with its full name, or with "" if there is none.

        A value without a name belongs to the name after the previous one, at first to `start`.
        """
        position = start
        for word in words:
            index = self._index.get(word.name.lower(), -1) if word.name else position
            yield (self.all[index] if 0 <= index < len(self.all) else ""), word
            position = index + 1


class _Vocabulary(NamedTuple):
    commands: Names
    options: Names
    properties: dict[str, list[str]]


def command_names() -> Names:
    """Return the commands."""
    return _vocabulary().commands


def option_names() -> Names:
    """Return the options of Set and Solve."""
    return _vocabulary().options


@cache
def class_names() -> frozenset[str]:
    """Return the classes of element, which cannot be abbreviated."""
    return frozenset(_vocabulary().properties)


@cache
def property_names(kind: str) -> Names:
    """Return the properties of one of `class_names()`."""
    return Names(_vocabulary().properties[kind])


@cache
def _vocabulary() -> _Vocabulary:
    """Ask for everything at once, since cleaning a context takes longer than all of it."""
    with borrow_context() as (dss, _):
        executive, properties = dss.Executive, {}
        commands = Names(map(executive.Command, range(1, executive.NumCommands() + 1)))
        options = Names(map(executive.Option, range(1, executive.NumOptions() + 1)))
        dss.Text.Command("New Circuit.blank")
        for kind in dss.Basic.Classes():
            # A control complains that it has nothing to control, but it is created.
            # The names differ because a GICsource would edit the line that shares its own.
            with suppress(DSSException):
                dss.Text.Command(f"New {kind}.{kind}")
            properties[kind.lower()] = dss.Element.AllPropertyNames()
    return _Vocabulary(commands, options, properties)
