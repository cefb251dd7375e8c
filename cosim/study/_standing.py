"""How a study's runs stand, kept up to date on disk and in the progress callback."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from cosim.core._errors import InputError
from cosim.results._damage import damaged_file
from cosim.results._disk import save_files
from cosim.results._folder import read_summary
from cosim.results._result import Result, slots_fallen_back
from cosim.results._study import StudyKind
from cosim.running._run import Progress
from cosim.study._plan import Plan

if TYPE_CHECKING:
    from cosim.study._pool import Pool


class Standing:
    """The caller holds the folder's lock, and calls from one thread."""

    kind: ClassVar[StudyKind]

    def __init__(self, folder: Path, plan: Plan, progress: Progress | None) -> None:
        self.folder, self.plan, self._progress = folder, plan, progress
        self.rows = {name: self.read_row(name) for name in plan.runs}
        self._slots_done: dict[str, int] = {name: row["slots"] for name, row in self.rows.items()}

    def measures(self, result: Result) -> dict[str, Any]:
        """Return what a complete run adds to its row."""
        raise NotImplementedError

    def contents(self) -> tuple[dict[str, Any], bytes]:
        """Return what the rows add to the study's summary, and its table."""
        raise NotImplementedError

    def other_tables(self) -> dict[str, bytes]:
        """Return the content of the kind's `other_files`."""
        return {}

    def prepare(self, pool: Pool) -> None:
        """Do any work that comes before the runs."""

    def missing(self) -> list[str]:
        return [name for name, row in self.rows.items() if row["status"] == "incomplete"]

    def ready(self) -> list[str]:
        """Return the missing runs that need no agent, or whose agent has been trained."""
        trainers = {run: self.rows[name]["status"] for run, name in self.plan.trainers.items()}
        return [name for name in self.missing() if trainers.get(name, "complete") == "complete"]

    def advance(self, name: str, slots_done: int) -> None:
        self._slots_done[name] = slots_done
        if self._progress:
            self._progress(sum(self._slots_done.values()), sum(self.plan.slots.values()))

    def finish(self, name: str, failure: str | None) -> None:
        """Record a run that has ended. `failure` says why, if it stopped early."""
        row = self.rows[name] = self.read_row(name)
        if row["status"] != "complete":
            row |= {"status": "failed", "message": " ".join((failure or row["message"]).split())}
        self.publish()
        self.advance(name, self.plan.slots[name])

    def status(self) -> str:
        statuses = {row["status"] for row in self.rows.values()}
        return next(s for s in ("incomplete", "failed", "complete") if s in statuses)

    def publish(self) -> None:
        entries, table = self.contents()
        summary = {
            "format_version": self.kind.format_version,
            "status": self.status(),
            **self.plan.description,
            "runs": list(self.rows),
            **entries,
        }
        # The summary marks the folder as ours, so it is never missing beside a table.
        text = json.dumps(summary, indent=2) + "\n"
        files = {self.kind.summary_file: text.encode(), self.kind.table_file: table}
        save_files(self.folder, files | self.other_tables())

    def read_row(self, name: str) -> dict[str, Any]:
        summary = read_summary(self.folder / name)
        row = {
            "status": "incomplete",
            "slots": summary["slots"] if summary else 0,
            "slots_not_converged": summary and summary["status_counts"].get("not_converged", 0),
            "slots_fallen_back": summary and slots_fallen_back(summary),
            "message": "",
        }
        if not summary or summary["status"] != "complete":
            return row
        if damaged := damaged_file(self.folder / name, summary):
            return row | {"slots": 0, "message": f"Its {damaged.name} is missing or damaged."}
        try:
            return row | self.measures(Result(self.folder / name)) | {"status": "complete"}
        except (InputError, ValueError, KeyError) as error:
            message = f"Its tables are damaged. Delete its folder, and use --resume. {error}"
            return row | {"message": message}
