"""Expanding Redirect and Compile, and following the current directory and the variables."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from cosim.core._errors import InputError
from cosim.core._limits import MAX_COMMANDS, MAX_INCLUDE_DEPTH
from cosim.core._text import read_bytes
from cosim.opendss._warnings import Gravity, Warnings
from cosim.opendss.script._paths import Finder
from cosim.opendss.script._syntax import (
    Command,
    Variables,
    code_lines,
    first_word,
    guessed_name,
    plain_text,
    split,
    substitute,
)
from cosim.opendss.script._vocabulary import command_names, option_names

# Nearly every line of a large feeder. These change neither the folder nor a variable.
_EDIT = re.compile(r'(new|edit|~)[ \t]+["%\w]', re.ASCII | re.IGNORECASE)
_TOO_LONG = f"With its includes the feeder is over the limit of {MAX_COMMANDS:,} commands."
_TOO_DEEP = f"Includes are nested deeper than the limit of {MAX_INCLUDE_DEPTH}."


class Statement(NamedTuple):
    """A line as the user wrote it, with what is needed to understand it."""

    source: Command
    verb: str
    """The command's full name, or "" for an unknown one and for `property=value`."""
    folder: Path
    variables: Variables


@dataclass
class _File:
    """A file with its includes. One that is included many times is shared, not copied."""

    variables: Variables
    """As the file leaves them."""
    items: list["Statement | _File"] = field(default_factory=list)
    length: int = 0
    depth: int = 0

    def statements(self) -> Iterator[Statement]:
        for item in self.items:
            if isinstance(item, _File):
                yield from item.statements()
            else:
                yield item


def expand(
    master: Path, finder: Finder, variables: Variables, role: str = "feeder file"
) -> Iterator[Statement]:
    """Return the statements of `master` and of all that it includes, in the order they run."""
    return _Reader(finder).read(master, _load(master, finder.notes, role), variables).statements()


class _Reader:
    def __init__(self, finder: Finder) -> None:
        self._finder = finder
        self._open: list[Path] = []
        self._done: dict[tuple[Path, tuple[tuple[str, str], ...]], _File] = {}
        self._lines_read = 0

    def read(self, path: Path, text: str, variables: Variables) -> _File:
        file = _File(variables)
        folder = path.parent
        self._open.append(path.resolve())
        for number, line in code_lines(text):
            # The engine wants a space after the tilde; without one the meaning is still plain.
            source = Command("~ " + line[1:] if line[0] == "~" else line, path, number)
            if edit := _EDIT.match(source.text):
                file.items.append(Statement(source, edit[1].lower(), folder, file.variables))
            else:
                folder = self._follow(source, file, folder)
            file.length += 1
            self._lines_read += 1
            if file.length > MAX_COMMANDS or self._lines_read > MAX_COMMANDS:
                raise source.error(_TOO_LONG)
        self._open.pop()
        return file

    def _follow(self, source: Command, file: _File, folder: Path) -> Path:
        """Add a line to `file`, and return the current directory after it."""
        word = first_word(source.text, file.variables)
        verb = "" if word.name else command_names().resolve(word.value)
        statement = Statement(source, verb, folder, file.variables)
        if verb in ("redirect", "compile"):
            return self._include(statement, file)
        file.items.append(statement)
        file.variables = _variables_after(statement)
        return self._folder_after(statement)

    def _include(self, statement: Statement, parent: _File) -> Path:
        """Add the included file to `parent`, and return the current directory after it."""
        source, verb, folder, variables = statement
        words, _ = split(source.text, variables)
        if len(words) < 2:
            raise source.error(f"{verb.capitalize()} needs the name of a file.")
        try:
            path = self._finder.file(words[1].value, folder, source, suffix=".dss")
            self._check_nesting(path.resolve())
            key = (path, tuple(variables.items()))
            text = "" if key in self._done else _load(path, self._finder.notes)
        except InputError as error:
            raise source.error(str(error)) from None
        if key not in self._done:
            self._done[key] = self.read(path, text, variables)
        child = self._done[key]
        if len(self._open) + child.depth > MAX_INCLUDE_DEPTH:
            raise source.error(_TOO_DEEP)
        parent.items.append(child)
        parent.variables = child.variables
        parent.length += child.length
        parent.depth = max(parent.depth, child.depth + 1)
        return path.parent if verb == "compile" else folder

    def _check_nesting(self, path: Path) -> None:
        if path in self._open:
            circle = [*self._open[self._open.index(path) :], path]
            raise InputError(f"The includes are circular: {' -> '.join(p.name for p in circle)}.")
        if len(self._open) > MAX_INCLUDE_DEPTH:
            raise InputError(_TOO_DEEP)

    def _folder_after(self, statement: Statement) -> Path:
        source, verb, folder, variables = statement
        if verb not in ("cd", "set", "solve"):
            return folder
        words = split(source.text, variables)[0][1:]
        if verb == "cd":
            targets = words[:1]
        else:
            targets = [word for name, word in option_names().match(words) if name == "datapath"]
        for word in targets:
            try:
                found = self._finder.folder(word.value, folder, source)
            except InputError as error:
                raise source.error(str(error)) from None
            if found is None:
                text = "There is no folder {}; files are still read from {}."
                source.warn(self._finder.notes, Gravity.MINOR, text, word.value, folder)
            folder = found or folder
        return folder


def _load(path: Path, notes: Warnings, role: str = "feeder file") -> str:
    data = read_bytes(path, role)
    text = plain_text(data)
    if guess := guessed_name(data):
        note = "{} was read in the Windows code page CP1252. If that is wrong, save as UTF-8."
        Command("", path, guess[0]).warn(notes, Gravity.NOTE, note, guess[1])
    if text.count("\n") > MAX_COMMANDS:
        raise InputError(f"The {role} {path} is over the limit of {MAX_COMMANDS:,} lines.")
    return text


def _variables_after(statement: Statement) -> Variables:
    source, verb, _, variables = statement
    if verb in ("clear", "clearall"):
        return {}
    if verb != "var":
        return variables
    defined = dict(variables)
    for word in split(source.text, {})[0][1:]:
        if not word.name:
            break
        # A definition may use one made earlier on the same line.
        defined[word.name.lower()] = substitute(word.value, defined)
    return defined
