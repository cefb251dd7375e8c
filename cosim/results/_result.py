"""Reading a result folder."""

from __future__ import annotations

import io
import os
import tomllib
import warnings
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cosim.core._errors import InputError
from cosim.core._scenario import Scenario
from cosim.core._text import read_bytes
from cosim.results._csv import cell_name
from cosim.results._folder import SCENARIO, read_summary

if TYPE_CHECKING:
    import pandas as pd

_NAME_COLUMNS = {
    "inverters": ("inverter",),
    "nodes": ("node",),
    "worst_slot": ("node",),
    "buses": ("bus",),
    "branches": ("from_bus", "to_bus"),
}


class _Start(io.RawIOBase):
    """The first bytes of a file. What follows was written after the last checkpoint."""

    def __init__(self, file: io.BufferedReader, size: int) -> None:
        self._file, self._left = file, size

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        count = self._file.readinto(memoryview(buffer)[: self._left])
        self._left -= count
        return count


class Result:
    """A result folder. Each table is a DataFrame with its file's columns, read when first used."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder).absolute()
        summary = read_summary(self.folder)
        if summary is None:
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
        return read_scenario(self._file(SCENARIO).parent)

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

    def _file(self, name: str) -> Path:
        if (read_summary(self.folder) or {}).get("run_id") != self.summary["run_id"]:
            raise InputError(f"The result in {self.folder} has been replaced or removed.")
        return self.folder / name

    def _table(self, name: str, **read_csv_options: Any) -> pd.DataFrame:
        import pandas as pd

        path, size = self._file(f"{name}.csv"), self.summary["table_bytes"].get(name)
        if size == 0 or (not path.exists() and not self.summary["slots"]):
            raise InputError(f"The run in {self.folder} stopped before it wrote any table.")
        if not path.is_file():
            raise InputError(f"{path} is missing.")
        names = _NAME_COLUMNS.get(name, ())
        with path.open("rb") as file:
            # A finished table is read whole, since a copy may have changed its line ends.
            whole = size is None or self.complete
            table: pd.DataFrame = pd.read_csv(
                file if whole else io.BufferedReader(_Start(file, size)),
                dtype=dict.fromkeys(names, str),
                keep_default_na=False,
                na_values=[""],
                **read_csv_options,
            )
        if size is not None and not read_csv_options:
            self._check_length(name, table)
        for column in names:
            table[column] = table[column].map(cell_name)
        return table.rename(columns=cell_name)

    def _check_length(self, name: str, table: pd.DataFrame) -> None:
        slots, every = self.summary["slots"], self.summary["voltages_every"]
        expected = {
            "intervals": self.summary["intervals"],
            "inverters": slots * self.summary["counts"]["inverters"],
            **dict.fromkeys(("voltages_ac", "voltages_model"), -(-slots // every)),
        }.get(name, slots)
        if len(table) != expected:
            raise InputError(
                f"{self.folder / name}.csv has {len(table):,} rows, and the run wrote {expected:,}."
            )


def read_scenario(folder: Path) -> Scenario:
    text = read_bytes(folder / SCENARIO, "scenario file").decode()
    return Scenario.model_validate(tomllib.loads(text))


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Open a result folder. An incomplete one opens up to its last checkpoint, with a warning."""
    result = Result(folder)
    if not result.complete:
        done, asked = result.summary["slots"], result.summary["slots_requested"]
        message = f"The run in {folder} is incomplete: it holds {done:,} of {asked:,} slots."
        warnings.warn(message, stacklevel=2)
    return result
