"""Writing a result folder as the run goes.

Rows are appended and synced first. Then the checkpoint and the summary are each replaced whole, and
each records the tables' lengths and checksums. Whatever stops a run, both describe a true start of
it. The summary may count more than the checkpoint: those rows can be read, and a resumed run
computes them again, because only at a checkpoint does an unbroken run drop its warm starts too.
"""

import json
import time
import uuid
from collections.abc import Callable, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from cosim.core._circuit import Circuit
from cosim.core._interrupts import interrupts_held
from cosim.core._scenario import Scenario
from cosim.core._scenario_file import to_toml
from cosim.core._step import IntervalRecord
from cosim.optimisation._objectives import make_objective
from cosim.results import _checkpoint
from cosim.results._batch import Batch
from cosim.results._damage import scan
from cosim.results._disk import save_files, sync_folder
from cosim.results._folder import (
    AGENT,
    CHECKPOINT,
    FORMAT_VERSIONS,
    LARGE_TABLES,
    SCENARIO,
    SUMMARY,
    remove_report,
    remove_result,
    table_file,
)
from cosim.results._gauges import Gauges
from cosim.results._growing import GrowingTable
from cosim.results._resuming import Extent, ResumePoint, read_resume_point
from cosim.results._tables import Tables
from cosim.results.metrics._all import Metrics

# Our own trade of the time spent saving against the memory held and the work lost in a crash.
_MAX_CHECKPOINT_SLOTS = 720
_MAX_CHECKPOINT_VOLTAGES = 500_000


class ResultWriter:
    """The caller holds the folder's lock. `description` is the fixed part of the summary."""

    def __init__(
        self,
        folder: Path,
        circuit: Circuit,
        scenario: Scenario,
        start: datetime,
        description: dict[str, Any],
    ) -> None:
        self._folder, self._circuit, self._scenario = folder, circuit, scenario
        feeder, self._gauges = circuit.feeder, Gauges(circuit)
        self._description = description
        self._warnings = list(description["warnings"])
        self._tables = Tables(circuit, scenario, start)
        self._metrics = Metrics(circuit, scenario)
        self._intervals: list[IntervalRecord] = []
        self._learning: list[tuple[float | None, float | None]] = []
        self._growing: dict[str, GrowingTable] = {}
        self._run_id = uuid.uuid4().hex
        self._earlier_seconds, self._started = 0.0, time.perf_counter()
        slots = min(_MAX_CHECKPOINT_SLOTS, _MAX_CHECKPOINT_VOLTAGES // len(feeder.nodes.names))
        self._batch_intervals = max(slots // scenario.interval_slots, 1)

    def begin(self) -> None:
        """Start the folder, in place of any earlier result."""
        remove_result(self._folder, self._scenario.table_format)
        headers = self._tables.headers()
        # This marks the folder as ours before any table is in it.
        first = self._summary("incomplete", dict.fromkeys(headers, (0, 0)))
        save_files(self._folder, {SUMMARY: first})
        for name, header in headers.items():
            self._growing[name] = GrowingTable(self._path(name, "incomplete"))
            self._growing[name].append(header)
        self._save("incomplete", self._fixed_files())
        self._started = time.perf_counter()

    def resume_point(self) -> ResumePoint | None:
        """Return the checkpoint, if there is one and the tables are still as it counts them."""
        return read_resume_point(self._folder, self._description, self._tables.headers())

    def resume(self, point: ResumePoint) -> None:
        """Cut the tables back to the checkpoint, and write every other file anew."""
        saved = point.saved
        self._run_id = saved["run_id"]
        self._metrics = Metrics(self._circuit, self._scenario, saved["statistics"])
        self._earlier_seconds, self._started = saved["loop_seconds"], time.perf_counter()
        remove_report(self._folder)
        # The summary must stop counting rows before they go.
        self._save("incomplete", self._fixed_files(), point.extents)
        sync_folder(self._folder)
        for name, extent in point.extents.items():
            path = self._path(name, "incomplete")
            self._growing[name] = GrowingTable(path, *extent, point.spare_columns[name])

    def add(self, interval: IntervalRecord, epsilon: float | None, loss: float | None) -> bool:
        """Take an interval, and return whether a checkpoint is due. That depends on slots alone."""
        self._intervals.append(interval)
        self._learning.append((epsilon, loss))
        return len(self._intervals) >= self._batch_intervals

    def checkpoint(self, run_state: dict[str, Any]) -> None:
        with interrupts_held():
            self._flush()
            saved = {
                "run": run_state,
                "run_id": self._run_id,
                "statistics": self._metrics.totals,
                **_counted(self._extents()),
                "loop_seconds": self._seconds(),
            }
            self._save("incomplete", {CHECKPOINT: _checkpoint.pack(saved)})

    def stop(self) -> None:
        """Keep the intervals since the checkpoint. After a write that failed there are none."""
        if self._intervals:
            with interrupts_held():
                self._flush()
                self._save("incomplete", {})

    def finish(
        self, status: str, agent_file: Callable[[], bytes | None], warnings: list[str]
    ) -> None:
        # A learner loads torch for its file, which is no part of the time that slots take.
        seconds, agent = self._seconds(), agent_file()
        self._earlier_seconds, self._started = seconds, time.perf_counter()
        self._warnings += warnings
        packed = self._pack() if status == "complete" else {}
        with interrupts_held():
            self._flush()
            self._save(status, {} if agent is None else {AGENT: agent}, self._extents() | packed)

    def close(self) -> None:
        for table in self._growing.values():
            table.file.close()

    def _pack(self) -> dict[str, Extent]:
        """Make the Parquet files, if the run is to have any. Ctrl-C may stop this."""
        if self._scenario.table_format != "parquet":
            return {}
        from cosim.results._parquet import write_parquet

        self.stop()
        extents = {}
        for name in LARGE_TABLES:
            path = self._path(name, "complete")
            write_parquet(name, self._growing[name].path, path)
            found = scan(path)
            extents[name] = (found.size, found.crc32)
        sync_folder(self._folder)
        return extents

    def _flush(self) -> None:
        intervals, learning = self._intervals, np.array(self._learning, dtype=float)
        self._intervals, self._learning = [], []
        if intervals:
            batch = Batch(
                intervals, self._gauges, make_objective(self._scenario, self._circuit.feeder)
            )
            rows = self._tables.new_rows(batch, learning, self._metrics)
            for name, table in self._growing.items():
                table.append(rows[name])
            self._metrics.add(batch)

    def _path(self, name: str, status: str) -> Path:
        return self._folder / table_file(name, self._description | {"status": status})

    def _extents(self) -> dict[str, Extent]:
        return {name: (table.size, table.crc32) for name, table in self._growing.items()}

    def _fixed_files(self) -> dict[str, bytes]:
        return {SCENARIO: to_toml(self._scenario).encode(), **_as_files(self._tables.layout())}

    def _save(
        self, status: str, files: dict[str, bytes], extents: Mapping[str, Extent] | None = None
    ) -> None:
        """Sync the rows, and then replace `files`, the tables by node and the summary."""
        files = files | _as_files(self._tables.by_node(self._metrics))
        files[SUMMARY] = self._summary(status, extents or self._extents())
        save_files(self._folder, files, after=[table.file for table in self._growing.values()])

    def _seconds(self) -> float:
        return self._earlier_seconds + time.perf_counter() - self._started

    def _summary(self, status: str, extents: Mapping[str, Extent]) -> bytes:
        summary = {
            "format_version": FORMAT_VERSIONS[self._scenario.table_format],
            "status": status,
            **self._metrics.figures(),
            "loop_seconds": self._seconds(),
            **self._description,
            "warnings": [*self._warnings, *self._metrics.warnings()],
            "run_id": self._run_id,
            **_counted(extents),
        }
        return (json.dumps(summary, indent=2) + "\n").encode()


def _counted(extents: Mapping[str, Extent]) -> dict[str, dict[str, int]]:
    return {
        "table_bytes": {name: size for name, (size, _) in extents.items()},
        "table_crc32": {name: crc32 for name, (_, crc32) in extents.items()},
    }


def _as_files(tables: dict[str, bytes]) -> dict[str, bytes]:
    return {f"{name}.csv": content for name, content in tables.items()}
