"""Writing a result folder as the run goes.

Rows are appended first. Then the checkpoint and the summary are each replaced whole, and each
records how long the tables were. Whatever stops a run, both describe a consistent start of it.
"""

import json
import os
import time
import uuid
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from cosim.core._circuit import Circuit
from cosim.core._errors import InputError
from cosim.core._scenario import Scenario
from cosim.core._scenario_file import to_toml
from cosim.core._step import IntervalRecord
from cosim.models._objective import Objective
from cosim.results import _checkpoint
from cosim.results._batch import Batch
from cosim.results._folder import (
    AGENT,
    CHECKPOINT,
    FORMAT_VERSION,
    GROWING_TABLES,
    SCENARIO,
    SUMMARY,
    remove_report,
    remove_result,
    replace_file,
)
from cosim.results._tables import Tables
from cosim.results.metrics._all import Metrics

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
        self._feeder = feeder = circuit.feeder
        self._description = description
        self._warnings = list(description["warnings"])
        self._tables = Tables(circuit, scenario, start)
        self._metrics = Metrics(circuit, scenario)
        self._intervals: list[IntervalRecord] = []
        self._learning: list[tuple[float | None, float | None]] = []
        self._bytes = dict.fromkeys(GROWING_TABLES, 0)
        self._run_id = uuid.uuid4().hex
        self._earlier_seconds, self._started = 0.0, time.perf_counter()
        slots = min(_MAX_CHECKPOINT_SLOTS, _MAX_CHECKPOINT_VOLTAGES // len(feeder.nodes.names))
        self._batch_intervals = max(slots // scenario.interval_slots, 1)

    def begin(self, replace: bool) -> None:
        """Start the folder. With `replace` it holds an earlier result, which is removed."""
        if replace:
            remove_result(self._folder)
        self._write_summary("incomplete")
        replace_file(self._folder / SCENARIO, to_toml(self._scenario).encode())
        self._replace_tables(self._tables.layout())
        self._append(self._tables.headers())
        self._publish("incomplete")
        self._started = time.perf_counter()

    def resume(self) -> dict[str, Any] | None:
        """Cut the tables back to the checkpoint and return the run's state, if there is one."""
        path = self._folder / CHECKPOINT
        if not path.exists():
            return None
        saved = _checkpoint.unpack(path.read_bytes(), path)
        self._bytes, self._run_id = saved["table_bytes"], saved["run_id"]
        self._metrics = Metrics(self._circuit, self._scenario, saved["statistics"])
        self._earlier_seconds, self._started = saved["loop_seconds"], time.perf_counter()
        tables = {self._folder / f"{name}.csv": size for name, size in self._bytes.items()}
        for table, size in tables.items():
            if not table.is_file() or table.stat().st_size < size:
                raise InputError(
                    f"{table} is shorter than at the checkpoint. Start again with --force."
                )
        self._publish("incomplete")
        for table, size in tables.items():
            os.truncate(table, size)
        remove_report(self._folder)
        return dict(saved["run"])

    def add(self, interval: IntervalRecord, epsilon: float | None, loss: float | None) -> bool:
        """Take an interval, and return whether a checkpoint is due. That depends on slots alone."""
        self._intervals.append(interval)
        self._learning.append((epsilon, loss))
        return len(self._intervals) >= self._batch_intervals

    def checkpoint(self, run_state: dict[str, Any]) -> None:
        self._flush()
        saved = {
            "run": run_state,
            "run_id": self._run_id,
            "statistics": self._metrics.totals,
            "table_bytes": self._bytes,
            "loop_seconds": self._seconds(),
        }
        replace_file(self._folder / CHECKPOINT, _checkpoint.pack(saved))
        self._publish("incomplete")

    def finish(self, status: str, agent: bytes | None, warnings: list[str]) -> None:
        self._warnings += warnings
        self._flush()
        if agent is not None:
            replace_file(self._folder / AGENT, agent)
        self._publish(status)
        if status == "complete":
            (self._folder / CHECKPOINT).unlink(missing_ok=True)

    def _flush(self) -> None:
        if self._intervals:
            batch = Batch(self._intervals, self._feeder, Objective(self._scenario, self._feeder))
            learning = np.array(self._learning, dtype=float)
            self._append(self._tables.new_rows(batch, learning, self._metrics))
            self._metrics.add(batch)
            self._intervals, self._learning = [], []

    def _append(self, rows: dict[str, bytes]) -> None:
        for name, content in rows.items():
            with (self._folder / f"{name}.csv").open("ab") as file:
                file.write(content)
            self._bytes[name] += len(content)

    def _replace_tables(self, tables: dict[str, bytes]) -> None:
        for name, content in tables.items():
            replace_file(self._folder / f"{name}.csv", content)

    def _publish(self, status: str) -> None:
        self._replace_tables(self._tables.by_node(self._metrics))
        self._write_summary(status)

    def _seconds(self) -> float:
        return self._earlier_seconds + time.perf_counter() - self._started

    def _write_summary(self, status: str) -> None:
        summary = {
            "format_version": FORMAT_VERSION,
            "status": status,
            **self._metrics.figures(),
            "loop_seconds": self._seconds(),
            **self._description,
            "warnings": [*self._warnings, *self._metrics.warnings()],
            "run_id": self._run_id,
            "table_bytes": self._bytes,
        }
        replace_file(self._folder / SUMMARY, (json.dumps(summary, indent=2) + "\n").encode())
