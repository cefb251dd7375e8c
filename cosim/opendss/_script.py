"""A user's DSS file with its includes, as one vetted list of commands."""

import hashlib
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from cosim._text import decode, read_bytes

_REPORTS = {"show", "export", "plot", "save", "dump", "buscoords", "latlongcoords", "fileedit"}


@dataclass(frozen=True)
class Command:
    """One line for the engine, and where the user wrote it."""

    text: str
    file: Path
    line: int


@dataclass(frozen=True)
class Script:
    """Everything needed to build a circuit."""

    path: Path
    commands: tuple[Command, ...]
    data_files: Mapping[str, bytes]
    coordinates: Mapping[str, tuple[float, float]]
    notes: tuple[str, ...]
    sha256: str

    def write(self, path: Path, extra: Sequence[str] = ()) -> None:
        """Write one script for plain OpenDSS, followed by the `extra` lines."""
        lines = ["Clear", *(command.text for command in self.commands), *extra]
        path.write_text("\n".join(lines) + "\n", encoding="utf-8")


def read_script(path: Path) -> Script:
    """Read a master file and everything it refers to."""
    path = path.resolve()
    commands = tuple(_expand(path))
    digest = hashlib.sha256("\n".join(command.text for command in commands).encode())
    return Script(path, commands, {}, {}, (), digest.hexdigest())


def _expand(path: Path) -> Iterator[Command]:
    text, _ = decode(read_bytes(path, "feeder file"))
    in_comment = False
    for number, line in enumerate(text.splitlines(), 1):
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
        elif words := re.split("!|//", line)[0].split():
            if words[0].lower() in ("redirect", "compile"):
                name = words[1].strip("\"'()[]").lower()
                near = (file for file in path.parent.iterdir() if file.name.lower() == name)
                yield from _expand(next(near, path.parent / words[1]))
            elif words[0].lower() not in _REPORTS:
                line = re.sub(r"(?i)\(file=", lambda _: f"(file={path.parent}/", line)
                yield Command(line, path, number)
