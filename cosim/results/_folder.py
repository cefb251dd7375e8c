"""A result folder on disk: which files are ours, and who may write them."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from cosim.core._errors import InputError
from cosim.results._disk import latest, read_latest, remove_file, replace_file

# A result of CSV tables is still of the first format, which the first release opens too.
FORMAT_VERSIONS = {"csv": 1, "parquet": 2}
SUMMARY, SCENARIO, CHECKPOINT, AGENT = "summary.json", "scenario.toml", "checkpoint.npz", "agent.pt"
STUDY_SUMMARIES = {
    "comparison.json": "a comparison",
    "assessment.json": "an assessment",
    "benchmark.json": "a benchmark",
    "tuning.json": "a tuning",
    "hosting.json": "a hosting study",
}
REPORT, FIGURES, FIGURE_LIST = "report.html", "figures", "figures.json"
GROWING_TABLES = (
    "slots",
    "voltages_ac",
    "voltages_model",
    "inverters",
    "capacitors",
    "regulators",
    "intervals",
    "generators",
)
WHOLE_TABLES = ("nodes", "worst_slot", "buses", "branches")
TABLES = (*GROWING_TABLES, *WHOLE_TABLES)
VOLTAGE_TABLES = ("voltages_ac", "voltages_model")
LARGE_TABLES = (*VOLTAGE_TABLES, "inverters")
COMPRESSED = ".csv.zst"
LOCK = ".cosim.lock"
_SUMMARY_START = b'{\n  "format_version"'


def table_file(name: str, summary: Mapping[str, Any]) -> str:
    """Return the name of a table's file, for a run that stands as in `summary`."""
    if summary.get("table_format") != "parquet" or name not in LARGE_TABLES:
        return f"{name}.csv"
    return f"{name}.parquet" if summary["status"] == "complete" else f"{name}{COMPRESSED}"


def result_files(table_format: str) -> tuple[str, ...]:
    """Return every file that a run may write. The summary marks the folder as ours, so is last."""
    stages = [{"table_format": table_format, "status": s} for s in ("incomplete", "complete")]
    tables = dict.fromkeys(table_file(name, stage) for name in TABLES for stage in stages)
    return (CHECKPOINT, *tables, SCENARIO, AGENT, REPORT, SUMMARY)


OUR_FILES = frozenset(name for kind in FORMAT_VERSIONS for name in result_files(kind))


def files_of(summary: Mapping[str, Any]) -> tuple[str, ...]:
    return result_files(summary.get("table_format", "csv"))


def read_summary(folder: Path) -> dict[str, Any] | None:
    """Return a folder's summary, or None where it has none of ours."""
    try:
        summary = json.loads(read_latest(folder / SUMMARY))
    except (OSError, ValueError):
        return None
    if not isinstance(summary, dict) or not {"format_version", "table_bytes"} <= summary.keys():
        return None
    if summary["format_version"] not in FORMAT_VERSIONS.values():
        raise InputError(
            f"{folder} has result format {summary['format_version']}, which needs a newer cosim."
        )
    return summary


def is_lost(summary: Path, witness: str) -> bool:
    """Return whether a summary is one of ours that a power cut has emptied, zeroed or cut short.

    An empty file could be anyone's, so our lock or the file `witness` must be beside it.
    """
    try:
        start = read_latest(summary).partition(b"\0")[0]
    except OSError:
        return False
    return (
        _SUMMARY_START.startswith(start[: len(_SUMMARY_START)])
        and not start.rstrip().endswith(b"\n}")
        and any(summary.with_name(name).exists() for name in (LOCK, witness))
    )


def has_lost_summary(folder: Path) -> bool:
    return is_lost(folder / SUMMARY, "slots.csv")


def file_of_run(folder: Path, summary: Mapping[str, Any], name: str) -> Path:
    """Return where a file of this run is, unless another run has taken the folder."""
    if (read_summary(folder) or {}).get("run_id") != summary["run_id"]:
        raise InputError(f"The result in {folder} has been replaced or removed.")
    return latest(folder / name)


def check_writable(folder: Path, table_format: str, *, force: bool, resume: bool) -> None:
    """Refuse to write where that would lose something that the user has not given up."""
    if force and resume:
        raise InputError("--force replaces a result and --resume continues it. Give only one.")
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--out {folder} is a file, and must be a folder.")
    for name, study in STUDY_SUMMARIES.items():
        if (folder / name).exists():
            raise InputError(f"{folder} holds {study}. Choose another --out for a single run.")
    wanted, summary = result_files(table_format), read_summary(folder)
    ours = files_of(summary) if summary else wanted if has_lost_summary(folder) else ()
    if ours and not (force or resume):
        raise InputError(
            f"{folder} already holds a result. Use --force to replace it, --resume to "
            "continue it, or another --out."
        )
    for name in wanted:
        if name not in ours and os.path.lexists(folder / name):
            whose = "has a file that is not its result's" if ours else "is not a cosim result"
            raise InputError(
                f"{folder} {whose}, and the run would replace its {name}. Choose another --out."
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
def locked(folder: Path, wait_seconds: float = 0) -> Iterator[None]:
    """Make the folder and hold it. The system frees the lock if the process dies."""
    lock = FileLock(folder / LOCK, timeout=wait_seconds)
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


def remove_report(folder: Path) -> None:
    """Remove the report and the figures that it lists, which no longer show this folder."""
    figures = folder / FIGURES
    with suppress(OSError, TypeError, ValueError):
        for name in [*json.loads((figures / FIGURE_LIST).read_bytes()), FIGURE_LIST]:
            (figures / Path(name).name).unlink(missing_ok=True)
        figures.rmdir()
    (folder / REPORT).unlink(missing_ok=True)


def remove_result(folder: Path, table_format: str = "csv") -> None:
    """Remove a result's own files. `table_format` serves where its summary is lost."""
    remove_report(folder)
    for name in files_of(read_summary(folder) or {"table_format": table_format}):
        try:
            remove_file(folder / name)
        except PermissionError:
            # Every run writes these anew, and the new ones can wait beside the old.
            if name not in (SUMMARY, SCENARIO, *(f"{table}.csv" for table in WHOLE_TABLES)):
                raise


def refuse_held_tables(folder: Path) -> None:
    """Refuse, before anything is removed, a table that could not be added to."""
    for name in GROWING_TABLES:
        try:
            (folder / f"{name}.csv").open("r+b").close()
        except FileNotFoundError:
            continue
        except OSError as error:
            raise InputError(
                f"{error.filename} cannot be written: {error.strerror}. Close it if another "
                "program has it open."
            ) from None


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
