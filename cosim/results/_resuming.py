"""How much of an earlier run in a folder can be kept."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cosim.results._checkpoint import unpack
from cosim.results._damage import has_lost_scenario, is_as_counted, scan
from cosim.results._disk import latest, remove_file, settle
from cosim.results._folder import (
    CHECKPOINT,
    COMPRESSED,
    SCENARIO,
    files_of,
    read_summary,
    table_file,
)
from cosim.results._growing import open_rows

Extent = tuple[int, int]
"""A table's length in bytes, and their CRC-32."""

# The other tables have a column for each node or device, and a run cannot go on without one.
_MAY_GAIN_COLUMNS = ("slots", "inverters", "intervals")


@dataclass(frozen=True)
class ResumePoint:
    saved: dict[str, Any]
    """The checkpoint's content."""
    extents: dict[str, Extent]
    spare_columns: dict[str, int]
    """How many of today's last columns each table lacks, because an earlier cosim began it."""


def read_resume_point(
    folder: Path, description: Mapping[str, Any], headers: Mapping[str, bytes]
) -> ResumePoint | None:
    path = latest(folder / CHECKPOINT)
    if has_lost_scenario(folder):
        say_starting_again(folder / SCENARIO)
        return None
    if not path.exists():
        return None
    if (saved := unpack(path.read_bytes(), path)) is None:
        say_starting_again(path)
        return None
    counted = {**saved["statistics"], **saved, **description, "status": "incomplete"}
    extents, spare_columns = {}, {}
    for name, size in saved["table_bytes"].items():
        table = folder / table_file(name, counted)
        if not is_as_counted(found := scan(table, size), name, counted):
            say_starting_again(table)
            return None
        with open_rows(table, size) as lines:
            stored = lines.readline()
        gained = name in _MAY_GAIN_COLUMNS and headers[name].startswith(stored[:-1] + b",")
        if stored != headers[name] and not gained:
            say_starting_again(table, "has other columns than this cosim writes")
            return None
        extents[name] = (size, found.crc32)
        spare_columns[name] = headers[name].count(b",") - stored.count(b",")
    return ResumePoint(saved, extents, spare_columns)


def say_starting_again(path: Path, problem: str = "is missing or damaged") -> None:
    logging.getLogger("cosim").warning(f"{path} {problem}, so its run starts again from slot 0.")


def tidy(folder: Path) -> None:
    """Put waiting files in their places, and remove what only an unfinished run needs."""
    if summary := read_summary(folder):
        settle(folder, files_of(summary))
        for name in files_of(summary) if summary["status"] == "complete" else ():
            if name == CHECKPOINT or name.endswith(COMPRESSED):
                with suppress(PermissionError):
                    remove_file(folder / name)
