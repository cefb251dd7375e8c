"""A run's tables for the report. Those that can reach gigabytes are never read whole."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import BinaryIO

import numpy as np
import pandas as pd

from cosim.core._arrays import Floats
from cosim.core._errors import InputError
from cosim.core._scenario import Scenario
from cosim.report._thinning import Extremes, bin_width, extremes, joined, means
from cosim.results._result import Result

AT_LIMIT = 0.99
_CHUNK_ROWS = 200_000
_INVERTER_COLUMNS = 120


@dataclass(frozen=True)
class InverterOutput:
    """Thinned over time, with a column an inverter."""

    names: list[str]
    q_kvar: Extremes
    limit_kvar: Extremes
    mean_kvar: Floats
    slots_absorbing: Floats
    """The number of slots at the limit in that direction. These two are not over time."""
    slots_injecting: Floats


class Run:
    """Each table is checked for the columns that the report uses."""

    def __init__(self, result: Result) -> None:
        self._result, self.summary = result, result.summary

    @cached_property
    def scenario(self) -> Scenario:
        with self._reading("scenario.toml"):
            return self._result.scenario

    @cached_property
    def slots(self) -> pd.DataFrame:
        return self._table(
            "slots",
            "cost_ac v_min_pu v_max_pu error_max_pu error_rms_pu load_kw pv_kw losses_kw",
        )

    @cached_property
    def intervals(self) -> pd.DataFrame:
        return self._table("intervals", "cost_total cost_running_mean epsilon loss")

    @cached_property
    def nodes(self) -> pd.DataFrame:
        """nodes.csv with the worst slot's voltages, and each name as `bus` and `phase`."""
        nodes = self._table(
            "nodes",
            "base_kv distance_km v_min_pu v_mean_pu v_max_pu error_mean_pu error_max_pu",
            "node",
        )
        worst = self._table("worst_slot", "v_ac_pu v_model_pu", "node")
        with self._reading("worst_slot.csv"):
            voltages = worst.set_index("node").loc[nodes["node"]].reset_index(drop=True)
        parts = nodes["node"].str.rpartition(".")
        return nodes.join(voltages).assign(bus=parts[0], phase=parts[2])

    @cached_property
    def buses(self) -> pd.DataFrame:
        return self._table("buses", "x y", "bus")

    @cached_property
    def branches(self) -> pd.DataFrame:
        return self._table("branches", "", "from_bus to_bus")

    def devices(self, table: str) -> pd.DataFrame:
        """Return `capacitors` or `regulators`, with a column a device."""
        with self._reading(f"{table}.csv"):
            return self._result._table(table).iloc[:, 1:].astype(float)

    def inverters(self) -> InverterOutput:
        count, slots = self.summary["counts"]["inverters"], self.summary["slots"]
        width = bin_width(slots, _INVERTER_COLUMNS)
        outputs, limits, mean, at_limit = [], [], [], np.zeros((2, count))
        with (
            self._reading("inverters.csv"),
            pd.read_csv(
                self._result._file("inverters.csv"),
                usecols=["q_kvar", "q_limit_kvar"],
                dtype=float,
                nrows=slots * count,
                chunksize=width * count * max(_CHUNK_ROWS // (width * count), 1),
            ) as chunks,
        ):
            for chunk in chunks:
                q = chunk["q_kvar"].to_numpy().reshape(-1, count)
                limit = chunk["q_limit_kvar"].to_numpy().reshape(-1, count)
                outputs.append(extremes(q, width))
                limits.append(extremes(limit, width))
                mean.append(means(q, width))
                full = (limit > 0) & (np.abs(q) >= AT_LIMIT * limit)
                at_limit += [(full & (q < 0)).sum(axis=0), (full & (q > 0)).sum(axis=0)]
            if sum(part.edges[-1] for part in outputs) != slots:
                raise ValueError("rows are missing")
            names = self._result._table("inverters", nrows=count)["inverter"].tolist()
        return InverterOutput(names, joined(outputs), joined(limits), np.vstack(mean), *at_limit)

    def voltages(
        self, table: str, slots: Sequence[int], columns: Sequence[int] | None = None
    ) -> Floats:
        """Return rows of a voltage table, for slots that it kept. Columns are rows of `nodes`."""
        nodes = self.summary["counts"]["nodes"]
        wanted = range(nodes) if columns is None else columns
        rows = np.empty((len(slots), len(wanted)))
        with self._reading(f"{table}.csv"), self._result._file(f"{table}.csv").open("rb") as file:
            # A finished table is read to its end, since a copy may have changed its line ends.
            size = file.seek(0, 2) if self._result.complete else self.summary["table_bytes"][table]
            file.seek(0)
            file.readline()
            for row, slot in zip(rows, slots, strict=True):
                first, *cells = _find_line(file, size, slot).rstrip().split(b",")
                if int(first) != slot or len(cells) != nodes:
                    raise ValueError(f"slot {slot} is missing")
                row[:] = [float(cells[column] or "nan") for column in wanted]
        return rows

    def _table(self, name: str, numbers: str, names: str = "") -> pd.DataFrame:
        with self._reading(f"{name}.csv"):
            table = self._result._table(name)
            return table[names.split()].join(table[numbers.split()].astype(float))

    @contextmanager
    def _reading(self, name: str) -> Iterator[None]:
        path = self._result.folder / name
        try:
            yield
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}.") from None
        except (ValueError, KeyError) as error:
            raise InputError(f"{path} is damaged: it is not as the run wrote it.") from error


def _find_line(file: BinaryIO, size: int, slot: int) -> bytes:
    """Return a slot's line: the next one, or else by bisection of the first `size` bytes."""
    line = file.readline()
    if line.startswith(b"%d," % slot):
        return line

    def line_after(offset: int) -> bytes:
        file.seek(offset)
        file.readline()
        return file.readline() if file.tell() < size else b""

    def reached(offset: int) -> bool:
        line = line_after(offset)
        return not line or int(line[: line.index(b",")]) >= slot

    return line_after(bisect_left(range(size), True, key=reached))
