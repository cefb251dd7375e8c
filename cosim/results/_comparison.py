"""A comparison folder: its summary, its table of runs, and their ranking."""

from __future__ import annotations

import io
import json
import os
from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cosim.core._errors import InputError, suggestion
from cosim.core._text import read_bytes
from cosim.results._csv import cell_name, header, name_cell
from cosim.results._disk import latest, read_latest
from cosim.results._folder import COMPARISON_SUMMARY, COMPARISON_TABLE, read_summary
from cosim.results._result import Result

if TYPE_CHECKING:
    import pandas as pd

COMPARISON_FORMAT_VERSION = 1
COLUMNS = {
    **dict.fromkeys(("run", "inverters", "capacitors"), "%s"),
    **{"seed": "%d", "status": "%s", "sees_future": "%s", "slots": "%d"},
    **dict.fromkeys(("cost_total", "cost_ac", "cost_per_interval", "cost_second_half"), "%.10g"),
    **dict.fromkeys(("oracle_ratio", "time_out_of_band", "losses_kwh"), "%.10g"),
    **{"switches": "%d", "error_max_pu": "%.7f", "error_rms_pu": "%.7f"},
    **{"slots_not_converged": "%d", "seconds_per_slot": "%.4g", "message": "%s"},
}
MEASURES = (
    "cost_total",
    "cost_ac",
    "cost_per_interval",
    "cost_second_half",
    "oracle_ratio",
    "time_out_of_band",
    "losses_kwh",
    "switches",
    "error_max_pu",
    "error_rms_pu",
    "seconds_per_slot",
)
_PAIR = ["inverters", "capacitors"]
_SUMMARY_KEYS = {"status", "feeder", "inverters", "capacitors", "seeds", "runs"}


def run_name(inverters: str, capacitors: str, seed: int) -> str:
    return f"{inverters}_{capacitors}_seed{seed}"


def is_sound(runs: Any) -> Any:
    """Return whether a row, or each row of a table, has a cost that counts every slot."""
    return (runs["status"] == "complete") & (runs["slots_not_converged"] == 0)


def table_bytes(rows: Iterable[Mapping[str, Any]]) -> bytes:
    """Format comparison.csv. A value that a row lacks becomes an empty cell."""

    def cell(value: Any, form: str) -> str:
        if value is None:
            return ""
        return name_cell(str(value)) if form == "%s" else form % value

    lines = (",".join(cell(row.get(name), form) for name, form in COLUMNS.items()) for row in rows)
    return header(COLUMNS) + "".join(f"{line}\n" for line in lines).encode(errors="replace")


def read_comparison(folder: Path) -> dict[str, Any] | None:
    """Return a folder's comparison.json, or None where it has none of ours."""
    try:
        summary = json.loads(read_latest(folder / COMPARISON_SUMMARY))
    except (OSError, ValueError):
        return None
    if not isinstance(summary, dict) or not {"format_version", "runs"} <= summary.keys():
        return None
    if summary["format_version"] != COMPARISON_FORMAT_VERSION:
        raise InputError(
            f"{folder} has comparison format {summary['format_version']}, which needs a newer "
            "cosim."
        )
    return summary if summary.keys() >= _SUMMARY_KEYS else None


def is_comparison(folder: str | os.PathLike[str]) -> bool:
    return read_comparison(Path(folder)) is not None


class Comparison:
    """A comparison folder, as it was when it was opened."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder).absolute()
        summary = read_comparison(self.folder)
        if summary is None:
            problem = f"has no {COMPARISON_SUMMARY}" if self.folder.is_dir() else "is not a folder"
            if read_summary(self.folder):
                problem = "holds a single run"
            raise InputError(f"{folder} is not a cosim comparison: it {problem}.")
        self.summary: dict[str, Any] = summary
        self._table = read_bytes(latest(self.folder / COMPARISON_TABLE), "comparison table")

    def __repr__(self) -> str:
        status, count = self.summary["status"], len(self.summary["runs"])
        return f"Comparison({str(self.folder)!r}, {status}, {count} runs)"

    @property
    def complete(self) -> bool:
        """Whether every run reached its end."""
        return bool(self.summary["status"] == "complete")

    @cached_property
    def runs(self) -> pd.DataFrame:
        """comparison.csv: a row a run. Only a complete run has figures."""
        import pandas as pd

        try:
            table = pd.read_csv(
                io.BytesIO(self._table),
                usecols=list(COLUMNS),
                dtype=dict.fromkeys(MEASURES, float) | {"sees_future": bool, "message": str},
                keep_default_na=False,
                na_values=[""],
            )
        except ValueError:
            raise InputError(
                f"{self.folder / COMPARISON_TABLE} is damaged. cosim compare with --resume "
                "writes it again."
            ) from None
        table["message"] = table["message"].fillna("").map(cell_name)
        return table

    @cached_property
    def ranking(self) -> pd.DataFrame:
        """A row for each pair of controllers, the lowest median `cost_total` first.

        Each measure is the median across seeds, and has `_min` and `_max` columns. `seeds` counts
        the runs behind them, and `seeds_left_out` those that are unfinished or have slots that did
        not converge. A pair with any left out has no `rank` and comes last, since its figures are
        from other data than the rest.
        """
        runs, sound = self.runs, is_sound(self.runs)
        pairs = (
            runs[list(MEASURES)]
            .where(sound, axis=0)
            .join(runs[[*_PAIR, "sees_future"]])
            .assign(sound=sound, unsound=~sound)
            .groupby(_PAIR, sort=False)
        )
        ranking = pairs.agg(
            sees_future=("sees_future", "any"),
            seeds=("sound", "sum"),
            seeds_left_out=("unsound", "sum"),
            **{
                f"{name}{suffix}": (name, how)
                for name in MEASURES
                for suffix, how in (("", "median"), ("_min", "min"), ("_max", "max"))
            },
        ).reset_index()
        cost = ranking["cost_total"].where(ranking["seeds_left_out"] == 0)
        ranking.insert(0, "rank", cost.rank(method="min").astype("Int64"))
        return ranking.sort_values("rank", kind="stable", ignore_index=True)

    def result(self, run_name: str) -> Result:
        """Open the result folder of the run with this name in `runs`."""
        names = self.summary["runs"]
        if run_name not in names:
            raise InputError(f"{self.folder} has no run '{run_name}'.{suggestion(run_name, names)}")
        return Result(self.folder / Path(run_name).name)


def load_comparison(folder: str | os.PathLike[str]) -> Comparison:
    """Open a comparison folder, finished or not."""
    return Comparison(folder)
