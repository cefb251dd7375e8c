"""Finding the files that a script names, as Windows would find them."""

import os
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from cosim.core._errors import InputError, suggestion
from cosim.core._text import decode
from cosim.opendss._warnings import Gravity, Warnings
from cosim.opendss.script._syntax import Command

_ABSOLUTE = re.compile(r"[A-Za-z]:|/")


class Finder:
    """Looks names up without regard to letter case, separator or the spelling of accents."""

    def __init__(self, master: Path) -> None:
        self.notes = Warnings()
        self._home = master.parent
        self._listings: dict[Path, dict[str, list[str]]] = {}

    def file(self, name: str, folder: Path, at: Command, suffix: str = "") -> Path:
        """Return the file `name`, or `name + suffix`, when `folder` is the current directory."""
        for spelling in dict.fromkeys((name, name + suffix)):
            if found := self._find(spelling, folder, at, want_folder=False):
                return found
        if _ABSOLUTE.match(name.replace("\\", "/")):
            raise InputError(
                f"The file {name} does not exist on this computer, nor near {self._home}. "
                "Copy it beside the script, or give a relative path."
            )
        *parents, last = _parts(name) or [""]
        place = self._walk(folder, parents, os.path.isdir)
        hint = suggestion(last, self._listing(place)) if place else ""
        raise InputError(f"The file {last if place else name} is not in {place or folder}.{hint}")

    def folder(self, name: str, folder: Path, at: Command) -> Path | None:
        """Return the folder `name` when `folder` is the current directory, if it exists."""
        return self._find(name, folder, at, want_folder=True)

    def _find(self, name: str, folder: Path, at: Command, want_folder: bool) -> Path | None:
        exists = os.path.isdir if want_folder else os.path.isfile
        name_here = name.strip().replace("\\", "/")
        parts = _parts(name)
        if not _ABSOLUTE.match(name_here):
            return self._walk(folder, parts, exists)
        path = Path(name_here)
        if path.is_absolute() and (found := self._walk(Path(path.anchor), path.parts[1:], exists)):
            return found
        for base, tail in _relocations(parts, (folder, at.file.parent, self._home), want_folder):
            if found := self._walk(base, tail, exists):
                text = "{} is not on this computer; {} is used."
                at.warn(self.notes, Gravity.DEPARTS, text, name, found)
                return found
        return None

    def _walk(
        self, path: Path, parts: Sequence[str], exists: Callable[[Path], bool]
    ) -> Path | None:
        for part in parts:
            if part == "..":
                path = path.parent
            elif os.path.lexists(path / part):
                path /= part
            else:
                matches = self._listing(path).get(_fold(part), [])
                if len(matches) > 1:
                    raise InputError(f"{part} could be {' or '.join(matches)} in {path}.")
                if not matches:
                    return None
                path /= matches[0]
        return path if exists(path) else None

    def _listing(self, folder: Path) -> dict[str, list[str]]:
        if folder not in self._listings:
            try:
                names = sorted(entry.name for entry in folder.iterdir())
            except OSError:
                names = []
            listing = self._listings[folder] = {}
            for name in names:
                # An archive made on Windows can unpack to names in CP1252.
                listing.setdefault(_fold(decode(os.fsencode(name))[0]), []).append(name)
        return self._listings[folder]


def _relocations(
    parts: Sequence[str], near: Sequence[Path], want_folder: bool
) -> Iterator[tuple[Path, Sequence[str]]]:
    """Yield the places where a path from another computer may now be, longest match first.

    A search climbs only as many folders as the path's tail names, so that a stray file of the
    same name higher up is never taken.
    """
    for start in range(len(parts)):
        tail = parts[start:]
        climb = len(tail) if want_folder else len(tail) - 1
        for folder in dict.fromkeys(near):
            for base in (folder, *folder.parents[:climb]):
                yield base, tail


def _parts(name: str) -> list[str]:
    return [part for part in re.split(r"^[A-Za-z]:|[\\/]", name.strip()) if part not in ("", ".")]


def _fold(name: str) -> str:
    return unicodedata.normalize("NFC", name).lower()
