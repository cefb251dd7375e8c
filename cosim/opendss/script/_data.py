"""The files of numbers that a script refers to: shapes, curves, lists and bus coordinates."""

import hashlib
import math
import re
from collections.abc import Sequence
from pathlib import Path

from cosim.core._errors import InputError
from cosim.core._text import read_bytes
from cosim.opendss._warnings import Gravity, Warnings
from cosim.opendss.script._includes import Statement
from cosim.opendss.script._paths import Finder
from cosim.opendss.script._syntax import Word, code_lines, fold_accents, plain_text, quote, split

DATA_NAME = re.compile(r"data-[0-9a-f]{20}\.(?:csv|bin)")

_TEXT_PROPERTIES = ("csvfile", "pqcsvfile")
_BINARY_PROPERTIES = ("sngfile", "dblfile")
FILE_PROPERTIES = _TEXT_PROPERTIES + _BINARY_PROPERTIES
# Formatted with the number of columns to pass over; commas and blanks both separate them.
_ROW_WITHOUT_VALUE = rb"(?m)^(?!\Z|(?>[ \t]*[^,\s]*[ \t]*,?){%d}[ \t]*[^,\s])"

_DECIMAL_COMMAS = re.compile(rb"(?=[\s\S]*,\d*[1-9])(?:-?[01](?:,\d+)?\n)++")
_PLAIN_POINT = re.compile(r"(?:[ \t]*,[ \t]*|[ \t]+)".join([r"([\w.+-]+)"] * 3))


class DataFiles:
    """Reads data files into memory and names each after its content."""

    def __init__(self, finder: Finder) -> None:
        self.contents: dict[str, bytes] = {}
        self.notes = Warnings()
        self._finder = finder
        self._names: dict[tuple[Path, bool], str] = {}

    def assignment(self, name: str, word: Word, at: Statement) -> str:
        """Return `name=value`, with any file in the value replaced by our copy of it."""
        if name in FILE_PROPERTIES:
            copy = self._adopt(word.value, name in _BINARY_PROPERTIES, at)
            if name in _TEXT_PROPERTIES:
                self._check_column(word.value, copy, 1, False, at)
            return f"{name}={copy}"
        inner = split(word.value, at.variables)[0] if "=" in word.value else []
        form = _array_file_form(inner[0].name.lower()) if inner else ""
        if not form:
            return f"{name}={word.written}"
        file, *options = inner
        copy = self._adopt(file.value, form != "file", at)
        if form == "file" and not name.endswith("list"):
            self._check_column(file.value, copy, _column(options), _has_header(options), at)
        return f"{name}={quote(' '.join([f'{form}={copy}', *map(str, options)]))}"

    def _adopt(self, name: str, binary: bool, at: Statement) -> str:
        path = self._finder.file(name, at.folder, at.source)
        if (path, binary) not in self._names:
            data = read_bytes(path, "data file")
            if not binary:
                data = self._normalise(name, data, at)
            copy = f"data-{hashlib.sha256(data).hexdigest()[:20]}.{'bin' if binary else 'csv'}"
            self._names[path, binary] = copy
            self.contents[copy] = data
        return self._names[path, binary]

    def _normalise(self, name: str, data: bytes, at: Statement) -> bytes:
        text = fold_accents(plain_text(data)).rstrip()
        if not text:
            raise InputError(f"The data file {name} is empty.")
        if ";" in text and all(";" in line for line in text.split("\n") if line.strip()):
            # The engine would silently split such rows at their decimal commas.
            text = text.replace(",", ".").replace(";", ",")
            message = "{} is read with semicolons between columns and decimal commas."
            at.source.warn(self.notes, Gravity.DEPARTS, message, name)
        # The engine misses a last line of one character unless a line end follows it.
        return (text + "\n").encode()

    def _check_column(self, name: str, copy: str, column: int, header: bool, at: Statement) -> None:
        data = self.contents[copy]
        start = data.index(b"\n") + 1 if header else 0
        if start == len(data):
            raise InputError(f"The data file {name} holds a header and nothing else.")
        if column == 1 and _DECIMAL_COMMAS.fullmatch(data, start):
            message = "{} seems to have decimal commas, and OpenDSS drops what follows them."
            at.source.warn(self.notes, Gravity.SUSPECT, message, name)
        if gap := re.compile(_ROW_WITHOUT_VALUE % (column - 1)).search(data, start):
            line = data.count(b"\n", 0, gap.start()) + 1
            message = "Line {} of {} has nothing in column {}; OpenDSS reads 0."
            at.source.warn(self.notes, Gravity.SUSPECT, message, line, name, column)


def read_coordinates(path: Path) -> tuple[dict[str, tuple[float, float]], list[int]]:
    """Return the two numbers after each bus name, and the lines that hold something else."""
    points, bad_lines = {}, []
    for number, line in code_lines(plain_text(read_bytes(path, "coordinates file"))):
        plain = _PLAIN_POINT.fullmatch(line)
        values = plain.groups() if plain else [word.value for word in split(line, {})[0]]
        if point := parse_point(values[1:3]):
            points[values[0].lower()] = point
        elif values:
            bad_lines.append(number)
    return points, bad_lines


def parse_point(values: Sequence[str]) -> tuple[float, float] | None:
    """Return two finite numbers, or None if `values` is anything else."""
    try:
        x, y = map(float, values)
    except ValueError:
        return None
    return (x, y) if math.isfinite(x) and math.isfinite(y) else None


def _array_file_form(written: str) -> str:
    """Return "file", "sngfile" or "dblfile" if an array that starts `written=` names a file."""
    for full in _BINARY_PROPERTIES:
        if written and (full.startswith(written) or written.startswith(full)):
            return full
    return written if written == "file" else ""


def _has_header(options: Sequence[Word]) -> bool:
    given = [word.value for word in options if word.name and "header".startswith(word.name.lower())]
    return bool(given) and given[-1][0] in "yYtT"


def _column(options: Sequence[Word]) -> int:
    for word in reversed(options):
        if "column".startswith(word.name.lower()) and re.fullmatch("[1-9][0-9]{0,5}", word.value):
            return int(word.value)
    return 1
