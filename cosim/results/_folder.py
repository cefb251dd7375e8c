"""A result folder on disk: which files are ours, who may write them, and how they are replaced."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from cosim.core._errors import InputError

FORMAT_VERSION = 1
SUMMARY, SCENARIO, CHECKPOINT, AGENT = "summary.json", "scenario.toml", "checkpoint.npz", "agent.pt"
COMPARISON_SUMMARY, COMPARISON_TABLE = "comparison.json", "comparison.csv"
REPORT, FIGURES, FIGURE_LIST = "report.html", "figures", "figures.json"
GROWING_TABLES = (
    "slots",
    "voltages_ac",
    "voltages_model",
    "inverters",
    "capacitors",
    "regulators",
    "intervals",
)
TABLES = (*GROWING_TABLES, "nodes", "worst_slot", "buses", "branches")
# The summary is what marks a folder as a result, so it is written first and removed last.
OUR_FILES = (CHECKPOINT, *(f"{table}.csv" for table in TABLES), SCENARIO, AGENT, REPORT, SUMMARY)
LOCK = ".cosim.lock"


def read_summary(folder: Path) -> dict[str, Any] | None:
    """Return a folder's summary, or None where it has none of ours."""
    try:
        summary = json.loads((folder / SUMMARY).read_bytes())
    except (OSError, ValueError):
        return None
    if not isinstance(summary, dict) or not {"format_version", "table_bytes"} <= summary.keys():
        return None
    if summary["format_version"] != FORMAT_VERSION:
        raise InputError(
            f"{folder} has result format {summary['format_version']}, which needs a newer cosim."
        )
    return summary


def check_writable(folder: Path, *, force: bool, resume: bool) -> None:
    """Refuse to write where that would lose something that the user has not given up."""
    if force and resume:
        raise InputError("--force replaces a result and --resume continues it. Give only one.")
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--out {folder} is a file, and must be a folder.")
    if (folder / COMPARISON_SUMMARY).exists():
        raise InputError(f"{folder} holds a comparison. Choose another --out for a single run.")
    if read_summary(folder) is not None:
        if not (force or resume):
            raise InputError(
                f"{folder} already holds a result. Use --force to replace it, --resume to "
                "continue it, or another --out."
            )
        return
    for name in OUR_FILES:
        if os.path.lexists(folder / name):
            raise InputError(
                f"{folder} is not a cosim result, and the run would replace its {name}. "
                "Choose another --out."
            )


def default_folder(name: str, reuse: bool) -> Path:
    """Return the first new one of results/`name`, `name`-2, ... or, to reuse, the last in use."""
    folder = last = Path("results", name)
    count = 1
    while folder.exists():
        count += 1
        last, folder = folder, folder.with_name(f"{name}-{count}")
    return last if reuse else folder


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make the folder and hold it. The system frees the lock if the process dies."""
    lock = FileLock(folder / LOCK, timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(f"Another run is writing {folder}.") from None
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror}.") from None
    try:
        yield
    finally:
        lock.release()


def replace_file(path: Path, content: bytes) -> None:
    """Write a whole file so that a reader, or a crash, finds the old one or the new one."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def remove_report(folder: Path) -> None:
    """Remove the report and the figures that it lists, which no longer show this folder."""
    figures = folder / FIGURES
    with suppress(OSError, TypeError, ValueError):
        for name in [*json.loads((figures / FIGURE_LIST).read_bytes()), FIGURE_LIST]:
            (figures / Path(name).name).unlink(missing_ok=True)
        figures.rmdir()
    (folder / REPORT).unlink(missing_ok=True)


def remove_result(folder: Path) -> None:
    remove_report(folder)
    for name in OUR_FILES:
        (folder / name).unlink(missing_ok=True)


def refuse_existing(path: Path, force: bool) -> None:
    if os.path.lexists(path) and not force:
        raise InputError(f"{path} already exists. Use --force to replace it, or another --out.")


def write_new_files(files: dict[Path, bytes], force: bool) -> None:
    """Write files outside a run, replacing none without `force`."""
    for path in files:
        refuse_existing(path, force)
    for path, content in files.items():
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            replace_file(path, content)
        except OSError as error:
            raise InputError(f"{path} cannot be written: {error.strerror}.") from None
