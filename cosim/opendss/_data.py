"""The files of numbers that a script refers to: shapes, curves, lists and bus coordinates."""

import hashlib
import math
import re
from collections.abc import Sequence
from pathlib import Path

from cosim._text import read_bytes
from cosim.opendss._includes import Statement
from cosim.opendss._paths import Finder
from cosim.opendss._syntax import Word, code_lines, fold_accents, plain_text, quote, split

DATA_NAME = re.compile(r"data-[0-9a-f]{20}\.(?:csv|bin)")

_TEXT_PROPERTIES = ("csvfile", "pqcsvfile")
_BINARY_PROPERTIES = ("sngfile", "dblfile")


class DataFiles:
    """Reads data files into memory and names each after its content."""

    def __init__(self, finder: Finder) -> None:
        self.contents: dict[str, bytes] = {}
        self._finder = finder
        self._names: dict[tuple[Path, bool], str] = {}

    def assignment(self, name: str, word: Word, at: Statement) -> str:
        """Return `name=value`, with any file in the value replaced by our copy of it."""
        if name in _TEXT_PROPERTIES or name in _BINARY_PROPERTIES:
            return f"{name}={self._adopt(word.value, name in _BINARY_PROPERTIES, at)}"
        if "=" in word.value and (inner := split(word.value, at.variables)[0]):
            form = inner[0].name.lower()
            binary = [full for full in _BINARY_PROPERTIES if _either_starts_other(form, full)]
            if form == "file" or binary:
                copy = self._adopt(inner[0].value, bool(binary), at)
                parts = [f"{binary[0] if binary else form}={copy}", *map(str, inner[1:])]
                return f"{name}={quote(' '.join(parts))}"
        return f"{name}={word.written}"

    def _adopt(self, name: str, binary: bool, at: Statement) -> str:
        path = self._finder.file(name, at.folder, at.source)
        if (path, binary) not in self._names:
            data = read_bytes(path, "data file")
            if not binary:
                # The engine misses a last line of one character unless a line end follows it.
                data = (fold_accents(plain_text(data)).rstrip() + "\n").encode()
            copy = f"data-{hashlib.sha256(data).hexdigest()[:20]}.{'bin' if binary else 'csv'}"
            self._names[path, binary] = copy
            self.contents[copy] = data
        return self._names[path, binary]


def read_coordinates(path: Path) -> tuple[dict[str, tuple[float, float]], list[int]]:
    """Return the two numbers after each bus name, and the lines that hold something else."""
    points, bad_lines = {}, []
    for number, line in code_lines(plain_text(read_bytes(path, "coordinates file"))):
        values = [word.value for word in split(line, {})[0]]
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


def _either_starts_other(written: str, full: str) -> bool:
    return bool(written) and (full.startswith(written) or written.startswith(full))
