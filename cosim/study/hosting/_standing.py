"""A hosting study's work, and its files as each bus is finished."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from cosim.core._arrays import Bools
from cosim.core._threads import one_thread
from cosim.results._assessment import AS_WRITTEN, CASES, VIOLATION_COLUMNS, VIOLATIONS
from cosim.results._csv import table_of
from cosim.results._folder import remove_report
from cosim.results._hosting import HOSTING, HOSTING_COLUMNS, SCREEN, SCREEN_COLUMNS
from cosim.running._inputs import Inputs
from cosim.running._run import Progress
from cosim.study._plan import Plan
from cosim.study._pool import Pool
from cosim.study._standing import Standing
from cosim.study.hosting._baseline import run_as_written
from cosim.study.hosting._request import Question
from cosim.study.hosting._verdict import verdict
from cosim.study.hosting._work import Work

_BUSES = "buses"


@dataclass(frozen=True, kw_only=True)
class HostingPlan(Plan):
    """It has no runs. Its work is the buses."""

    written: Inputs
    indices: Sequence[int]
    followed: Bools
    """The plants whose sun the new one has."""
    request: Question
    layout: dict[str, bytes]
    finished: list[dict[Any, Any]]
    """The rows of an earlier study that is resumed."""


class HostingStanding(Standing):
    kind = HOSTING
    plan: HostingPlan

    def __init__(self, folder: Path, plan: HostingPlan, progress: Progress | None) -> None:
        super().__init__(folder, plan, progress)
        plan.slots[_BUSES] = len(plan.request.buses)
        self._found: dict[str, list[dict[str, Any]]] = {}
        self._take(plan.finished)
        self._screen: list[dict[str, Any]] = []
        self._violations: list[dict[str, Any]] = []
        self._is_complete, self._unwritten = False, plan.layout | self._lists()

    def prepare(self, pool: Pool) -> None:
        plan, request = self.plan, self.plan.request
        remove_report(self.folder)
        self.advance(_BUSES, len(self._found))
        with one_thread():
            baseline, self._violations = run_as_written(plan.written, plan.indices, plan.followed)
        plan.description["slots_solved"] = len(baseline.starts)
        plan.description["slots_hunting"] = sum(start.hunts for start in baseline.starts)
        plan.description["peak_sun"] = max(start.sun for start in baseline.starts)
        self._unwritten = self._lists()
        work = Work(
            baseline, request.cases, request.kind == "load", request.max_kw, request.max_change_pu
        )
        if request.at and request.kw:
            with one_thread(), closing(replace(work, _blocks={})) as own:
                self._screen_plant(own, request.at, request.kw)
        batches = work.batches([bus for bus in request.buses if bus not in self._found])
        with closing(work), pool.doing(work) as each:
            for _, rows in each(batches):
                self._take(rows)
                self.publish()
                self.advance(_BUSES, len(self._found))
        self._is_complete = True
        self.publish()

    def status(self) -> str:
        return "complete" if self._is_complete else "incomplete"

    def contents(self) -> tuple[dict[str, Any], bytes]:
        rows = [row for bus in self.plan.request.buses for row in self._found.get(bus, ())]
        said = [f"The study is unfinished, with {len(self._found):,} of its buses done."]
        if self._is_complete:
            said = verdict(self.plan.description, rows, self._screen, self._violations)
        return {"verdict": said}, table_of(HOSTING_COLUMNS, rows)

    def other_tables(self) -> dict[str, bytes]:
        """Return only those that have changed, since this is asked after every bus."""
        tables, self._unwritten = self._unwritten, {}
        return tables

    def _lists(self) -> dict[str, bytes]:
        return {
            SCREEN: table_of(SCREEN_COLUMNS, self._screen),
            VIOLATIONS: table_of(VIOLATION_COLUMNS, self._violations),
        }

    def _take(self, rows: Sequence[dict[str, Any]]) -> None:
        for row in rows:
            self._found.setdefault(row["bus"], []).append(row)

    def _screen_plant(self, work: Work, bus: str, kw: float) -> None:
        """Screen the cases that were asked for, and any others until one lets the plant in."""
        passing: list[str] = []
        for case in CASES:
            if case in work.cases or not passing:
                rows = work.screen(bus, kw, case)
                self._screen += rows
                passing += [case] * all(row["passes"] for row in rows)
        if AS_WRITTEN not in passing and not work.is_load:
            self.plan.description["export_limit"] = work.export_limit(bus, kw)
        self._unwritten = self._lists()
