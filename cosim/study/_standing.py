"""How a study's runs stand, kept up to date on disk and in the progress callback."""

import json
from pathlib import Path
from typing import Any

from cosim.control.switching._registry import SEES_THE_FUTURE
from cosim.core._errors import InputError
from cosim.results._comparison import (
    COMPARISON_FORMAT_VERSION,
    MEASURES,
    is_sound,
    run_name,
    table_bytes,
)
from cosim.results._damage import damaged_file
from cosim.results._disk import save_files
from cosim.results._folder import COMPARISON_SUMMARY, COMPARISON_TABLE, read_summary
from cosim.results._result import Result
from cosim.running._run import Progress
from cosim.study._plan import Plan


class Standing:
    """The caller holds the folder's lock, and calls from one thread."""

    def __init__(self, folder: Path, plan: Plan, progress: Progress | None) -> None:
        self.folder, self._plan, self._progress = folder, plan, progress
        self._searched_on: dict[str, str] = {}
        self._rows = {name: self._read_row(name) for name in plan.runs}
        self._slots_done = {name: row["slots"] for name, row in self._rows.items()}

    def missing(self) -> list[str]:
        return [name for name, row in self._rows.items() if row["status"] == "incomplete"]

    def advance(self, name: str, slots_done: int) -> None:
        self._slots_done[name] = slots_done
        if self._progress:
            total = self._plan.description["slots"] * len(self._rows)
            self._progress(sum(self._slots_done.values()), total)

    def finish(self, name: str, failure: str | None) -> None:
        """Record a run that has ended. `failure` says why, if it stopped early."""
        row = self._rows[name] = self._read_row(name)
        if row["status"] != "complete":
            row |= {"status": "failed", "message": " ".join((failure or row["message"]).split())}
        self.publish()
        self.advance(name, self._plan.description["slots"])

    def publish(self) -> None:
        rows = [row | {"oracle_ratio": self._oracle_ratio(row)} for row in self._rows.values()]
        statuses = {row["status"] for row in rows}
        summary = {
            "format_version": COMPARISON_FORMAT_VERSION,
            "status": next(s for s in ("incomplete", "failed", "complete") if s in statuses),
            **self._plan.description,
            "searched_on": self._searched_on,
        }
        # The summary marks the folder as ours, so it is never missing beside a table.
        text = json.dumps(summary, indent=2) + "\n"
        save_files(
            self.folder, {COMPARISON_SUMMARY: text.encode(), COMPARISON_TABLE: table_bytes(rows)}
        )

    def _read_row(self, name: str) -> dict[str, Any]:
        scenario, summary = self._plan.runs[name].scenario, read_summary(self.folder / name)
        row = {
            "run": name,
            **{key: getattr(scenario, key) for key in ("inverters", "capacitors", "seed")},
            "status": "incomplete",
            "sees_future": scenario.capacitors in SEES_THE_FUTURE,
            "slots": summary["slots"] if summary else 0,
            "slots_not_converged": summary and summary["status_counts"].get("not_converged", 0),
            "message": "",
        }
        if not summary or summary["status"] != "complete":
            return row
        if damaged := damaged_file(self.folder / name, summary):
            return row | {"slots": 0, "message": f"Its {damaged.name} is missing or damaged."}
        try:
            costs = Result(self.folder / name).intervals["cost_total"]
        except (InputError, ValueError, KeyError) as error:
            message = f"Its tables are damaged. Delete its folder, and use --resume. {error}"
            return row | {"message": message}
        if summary["searched_on"]:
            self._searched_on[name] = summary["searched_on"]
        return row | {
            **{key: summary[key] for key in MEASURES if key in summary},
            "status": "complete",
            "cost_second_half": costs.iloc[len(costs) // 2 :].sum(),
            "seconds_per_slot": summary["loop_seconds"] / summary["slots"],
        }

    def _oracle_ratio(self, row: dict[str, Any]) -> float | None:
        oracle = self._rows.get(run_name(row["inverters"], "oracle", row["seed"]))
        if oracle and is_sound(oracle) and is_sound(row) and oracle["cost_total"] > 0:
            return float(row["cost_total"] / oracle["cost_total"])
        return None
