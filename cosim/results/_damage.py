"""Whether the files of a result are still as its run wrote them."""

import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cosim.results._disk import latest
from cosim.results._folder import AGENT, SCENARIO, WHOLE_TABLES, table_file

_BLOCK_BYTES = 1 << 20


@dataclass
class Scan:
    size: int = 0
    crc32: int = 0
    rows: int = -1
    """Whole lines after the header."""
    is_whole_text: bool = False
    """Whether it has none of the zero bytes that a power cut leaves, and ends with its line."""

    def holds(self, rows: int | None) -> bool:
        return self.is_whole_text and rows in (None, self.rows)


def scan(path: Path, size: int | None = None) -> Scan:
    """Read a file's first `size` bytes, or all of them. A missing file is an empty one."""
    found, zeros = Scan(), False
    if path.is_file():
        with path.open("rb") as file:
            left = path.stat().st_size if size is None else size
            while block := file.read(min(_BLOCK_BYTES, left - found.size)):
                found.size += len(block)
                found.crc32 = zlib.crc32(block, found.crc32)
                found.rows += block.count(b"\n")
                zeros |= b"\0" in block
                found.is_whole_text = not zeros and block.endswith(b"\n")
    return found


def row_count(name: str, summary: Mapping[str, Any]) -> int | None:
    """Return how many rows a table has when a run stands as in `summary`, where that says."""
    slots, counts = summary["slots"], summary["counts"]
    return {
        **dict.fromkeys(("slots", "capacitors", "regulators"), slots),
        **dict.fromkeys(("voltages_ac", "voltages_model"), -(-slots // summary["voltages_every"])),
        **dict.fromkeys(("nodes", "worst_slot"), counts["nodes"]),
        "intervals": summary["intervals"],
        "inverters": slots * counts["inverters"],
        "generators": slots * counts["generators"],
    }.get(name)


def is_as_counted(found: Scan, name: str, summary: Mapping[str, Any]) -> bool:
    """Return whether a growing table is as a summary or a checkpoint records it."""
    if found.size != summary["table_bytes"][name]:
        return False
    if "table_crc32" in summary:
        return bool(found.crc32 == summary["table_crc32"][name])
    return found.holds(row_count(name, summary))  # The first release kept no checksums.


def damaged_file(folder: Path, summary: Mapping[str, Any]) -> Path | None:
    """Return a file of a complete result that is lost, in whole or in part."""
    for name in (*summary["table_bytes"], *WHOLE_TABLES):
        path = latest(folder / table_file(name, summary))
        found, size = scan(path), summary["table_bytes"].get(name)
        if found.size == size or path.suffix == ".parquet":
            is_sound = is_as_counted(found, name, summary)
        else:
            # A copy may have other line ends, and a user's own edit is not for us to undo.
            is_sound = found.holds(row_count(name, summary))
        if not is_sound:
            return path
    if (agent := latest(folder / AGENT)).exists() and not _is_sound_zip(agent):
        return agent
    return folder / SCENARIO if has_lost_scenario(folder) else None


def has_lost_scenario(folder: Path) -> bool:
    path = latest(folder / SCENARIO)
    return path.exists() and not scan(path).is_whole_text


def _is_sound_zip(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except (zipfile.BadZipFile, EOFError, ValueError):
        return False
