"""Reading a result folder."""

from __future__ import annotations

import os
import tomllib
import warnings
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cosim.core._errors import InputError
from cosim.core._scenario import Scenario
from cosim.core._text import read_bytes
from cosim.results._disk import latest
from cosim.results._folder import SCENARIO, file_of_run, has_lost_summary, read_summary

if TYPE_CHECKING:
    import pandas as pd


class Result:
    """A result folder. Each table is a DataFrame with its file's columns, read when first used."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder).absolute()
        summary = read_summary(self.folder)
        if summary is None:
            if has_lost_summary(self.folder):
                raise InputError(f"The summary in {folder} is damaged. --resume runs it again.")
            problem = "has no summary.json of a run" if self.folder.is_dir() else "is not a folder"
            raise InputError(f"{folder} is not a cosim result: it {problem}.")
        self.summary: dict[str, Any] = summary

    def __repr__(self) -> str:
        return (
            f"Result({str(self.folder)!r}, {self.summary['status']}, {self.summary['slots']} slots)"
        )

    @property
    def complete(self) -> bool:
        return bool(self.summary["status"] == "complete")

    @cached_property
    def scenario(self) -> Scenario:
        return read_scenario(file_of_run(self.folder, self.summary, SCENARIO).parent)

    @cached_property
    def slots(self) -> pd.DataFrame:
        return self._table("slots").astype({"time": "datetime64[ms]"})

    @cached_property
    def voltages_ac(self) -> pd.DataFrame:
        return self._table("voltages_ac")

    @cached_property
    def voltages_model(self) -> pd.DataFrame:
        return self._table("voltages_model")

    @cached_property
    def nodes(self) -> pd.DataFrame:
        return self._table("nodes")

    @cached_property
    def inverters(self) -> pd.DataFrame:
        return self._table("inverters")

    @cached_property
    def generators(self) -> pd.DataFrame | None:
        """None if the feeder has no generator or storage, or the first release made the folder."""
        return self._table("generators") if "generators" in self.summary["table_bytes"] else None

    @cached_property
    def capacitors(self) -> pd.DataFrame:
        return self._table("capacitors")

    @cached_property
    def regulators(self) -> pd.DataFrame:
        return self._table("regulators")

    @cached_property
    def intervals(self) -> pd.DataFrame:
        return self._table("intervals")

    @cached_property
    def worst_slot(self) -> pd.DataFrame:
        return self._table("worst_slot")

    @cached_property
    def buses(self) -> pd.DataFrame:
        return self._table("buses")

    @cached_property
    def branches(self) -> pd.DataFrame:
        return self._table("branches")

    def _table(self, name: str) -> pd.DataFrame:
        from cosim.results._reader import TableReader  # It loads pandas, which a run does without.

        return TableReader(self.folder, self.summary).table(name)


def read_scenario(folder: Path) -> Scenario:
    path = latest(folder / SCENARIO)
    content = read_bytes(path, "scenario file")
    try:
        return Scenario.model_validate(tomllib.loads(content.decode()))
    except ValueError as error:
        raise InputError(f"{path} is damaged: it is not as the run wrote it.") from error


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Open a result folder. An incomplete one opens as far as it was saved, with a warning."""
    result = Result(folder)
    if not result.complete:
        done, asked = result.summary["slots"], result.summary["slots_requested"]
        message = f"The run in {folder} is incomplete: it holds {done:,} of {asked:,} slots."
        warnings.warn(message, stacklevel=2)
    return result
