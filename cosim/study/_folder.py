"""What a study may do to its folder: write it, go on with it, or clear it."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from cosim.core._errors import InputError
from cosim.core._scenario import Scenario
from cosim.results._comparison import read_comparison
from cosim.results._folder import (
    COMPARISON_SUMMARY,
    COMPARISON_TABLE,
    LOCK,
    OUR_FILES,
    REPORT,
    check_writable,
    default_folder,
    is_lost,
    locked,
    read_summary,
    remove_report,
    remove_result,
)
from cosim.results._result import Result
from cosim.running._run import check_unchanged
from cosim.study._plan import Plan

_STUDY_FILES = (COMPARISON_SUMMARY, COMPARISON_TABLE, REPORT)


def study_folder(scenario: Scenario, out: str | os.PathLike[str] | None, reuse: bool) -> Path:
    if out is not None:
        return Path(out).expanduser().absolute()
    name = re.sub(r"[^\w-]+", "_", Path(scenario.feeder).stem)
    return default_folder(f"{name}-compare", reuse).absolute()


def earlier_study(folder: Path, *, force: bool, resume: bool) -> dict[str, Any] | None:
    """Return the summary of the folder's comparison, if any. Refuse a folder that is not free."""
    if force and resume:
        raise InputError("--force replaces a comparison and --resume continues it. Give only one.")
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--out {folder} is a file, and must be a folder.")
    if read_summary(folder) is not None:
        raise InputError(f"{folder} holds a single run, not a comparison. Choose another --out.")
    earlier = read_comparison(folder)
    if earlier is None and not is_lost(folder / COMPARISON_SUMMARY, COMPARISON_TABLE):
        for name in _STUDY_FILES:
            if os.path.lexists(folder / name):
                raise InputError(
                    f"{folder} is not a cosim comparison, and the study would replace its {name}. "
                    "Choose another --out."
                )
    elif not (force or resume):
        raise InputError(
            f"{folder} already holds a comparison. Use --force to replace it, --resume to "
            "continue it, or another --out."
        )
    return earlier


def check_runs(folder: Path, plan: Plan, *, force: bool, resume: bool) -> None:
    """Refuse to lose an input or a file that is not ours, or to mix runs of different settings."""
    replaced = _run_folders(folder, plan) if force else []
    ours = {(run / name).resolve() for run in replaced for name in OUR_FILES}
    for name, inputs in plan.runs.items():
        check_writable(folder / name, inputs.scenario.table_format, force=force, resume=resume)
        if resume and read_summary(folder / name):
            scenario = inputs.scenario.model_copy(update={"slots": plan.description["slots"]})
            check_unchanged(Result(folder / name), scenario, inputs)
        for path in ours.intersection(inputs.paths()):
            raise InputError(f"The study would replace its own input {path}. Choose another --out.")


def clear(folder: Path, plan: Plan) -> None:
    """Remove the earlier study's runs, and any result in the plan's way. Other files stay."""
    for run in _run_folders(folder, plan):
        with locked(run):
            remove_result(run)
        with suppress(OSError):
            (run / LOCK).unlink(missing_ok=True)
            run.rmdir()
    remove_report(folder)


def _run_folders(folder: Path, plan: Plan) -> list[Path]:
    names = {*plan.runs, *(read_comparison(folder) or {}).get("runs", ())}
    return [run for run in folder.glob("*") if run.name in names and read_summary(run)]
