"""The names of commands, options, classes and properties, asked of the engine itself."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache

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


@cache
def command_names() -> Names:
    """Return the commands."""
    with borrow_context() as (dss, _):
        return Names(map(dss.Executive.Command, range(1, dss.Executive.NumCommands() + 1)))


@cache
def option_names() -> Names:
    """Return the options of Set and Solve."""
    with borrow_context() as (dss, _):
        return Names(map(dss.Executive.Option, range(1, dss.Executive.NumOptions() + 1)))


@cache
def class_names() -> frozenset[str]:
    """Return the classes of element, which cannot be abbreviated."""
    return frozenset(_properties())


@cache
def property_names(kind: str) -> Names:
    """Return the properties of one of `class_names()`."""
    return Names(_properties()[kind])


@cache
def _properties() -> dict[str, list[str]]:
    """Ask about every class at once, since cleaning a context takes longer than all of them."""
    found = {}
    with borrow_context() as (dss, _):
        dss.Text.Command("New Circuit.blank")
        for kind in dss.Basic.Classes():
            # A control complains that it has nothing to control, but it is created.
            # The names differ because a GICsource would edit the line that shares its own.
            with suppress(DSSException):
                dss.Text.Command(f"New {kind}.{kind}")
            found[kind.lower()] = dss.Element.AllPropertyNames()
    return found
