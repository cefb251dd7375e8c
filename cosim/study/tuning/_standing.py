"""A tuning's settings and files, from the search to the last check."""

import math
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cosim.core._errors import InputError, RunError
from cosim.core._scenario_file import master_file
from cosim.models._yardstick import allowed_steps
from cosim.opendss.circuit._dials import Dial
from cosim.opendss.script._data import DATA_NAME
from cosim.opendss.script._script import read_script
from cosim.results._assessment import AS_WRITTEN
from cosim.results._csv import table_of
from cosim.results._disk import latest
from cosim.results._tuning import SETTINGS_COLUMNS, SETTINGS_CSV, SETTINGS_DSS, TUNED, TUNING
from cosim.running._inputs import Inputs
from cosim.study._doubts import is_void
from cosim.study._plan import Plan
from cosim.study._pool import Pool
from cosim.study._scoring import AssessmentStanding
from cosim.study.tuning._days import Days
from cosim.study.tuning._search import SettingsSearch
from cosim.study.tuning._settings import Settings, table_rows
from cosim.study.tuning._trial import Extreme, TrialRequest
from cosim.study.tuning._verdict import verdict

SEARCH = "search"
_UNFINISHED = b"! The tuning is unfinished. cosim tune with --resume goes on with it.\n"
# Where a tap rests is partly chance, so settings may add this share of all the node-time out of
# band, and this share of the tap steps or a step a week for each regulator.
_MORE_NODE_TIME, _MORE_STEPS, _WEEK_MINUTES = 1e-4, 0.1, 7 * 1440


@dataclass(frozen=True, kw_only=True)
class TuningPlan(Plan):
    """Its description has the `candidates`, best first, once the search has found them."""

    searched: Days
    judged: Days
    dials: list[Dial]

    @property
    def settings(self) -> Settings:
        return next((each["settings"] for each in self.description["candidates"] or ()), {})

    def text(self) -> str:
        """Return settings.dss. It has any settings that were given, so that it stands alone."""
        script = self.judged.inputs.script
        given = [command.text for command in script.commands[script.first_setting :]]
        if any(map(DATA_NAME.search, given)):
            raise InputError("tune cannot copy a --settings file that reads data files.")
        lines = [(text, "As given in --settings") for text in given if "Set object=" not in text]
        lines += self.judged.commands(self.dials, self.settings) if self.settings else []
        head = (
            f"! Settings for {self.description['feeder']}. Redirect this file after the master.\n"
        )
        if any(self._is_added(dial) for dial in self.dials if dial.element in self.settings):
            head += "! It names plants that the scenario adds, which must be defined before it.\n"
        head += "" if self.settings else f"! No {'further ' * bool(given)}setting is changed.\n"
        return head + "".join(f"{command}  ! {comment}\n" for command, comment in lines)

    def tuned(self, folder: Path) -> Inputs:
        """Return the tuned case, which reads settings.dss as any other run would."""
        written = self.runs[AS_WRITTEN]
        with tempfile.TemporaryDirectory() as scratch:
            Path(scratch, SETTINGS_DSS).write_text(self.text(), encoding="utf-8")
            script = read_script(master_file(written.scenario), Path(scratch, SETTINGS_DSS))
        if script.without_settings().commands != written.script.without_settings().commands:
            raise RunError(f"{script.path} has changed since the tuning began. Use --force.")
        scenario = written.scenario.model_copy(update={"settings": folder / SETTINGS_DSS})
        return replace(
            written, scenario=scenario, script=replace(script, notes=written.script.notes)
        )

    def check_unedited(self, folder: Path) -> None:
        path = latest(folder / SETTINGS_DSS)
        if path.exists() and path.read_bytes() not in (self.text().encode(), _UNFINISHED):
            raise InputError(f"{path} has been changed, and --resume would replace it. Move it.")

    def _is_added(self, dial: Dial) -> bool:
        circuit = self.judged.circuit
        added = circuit.feeder.inverters.names[circuit.shapes.own_plants :]
        return any(f"pvsystem.{name}" in dial.devices for name in added)

    def harm_at(self, extremes: list[Extreme], settings: Settings) -> str:
        """Return in words the worst new violation at these loads, or nothing."""
        days = self.judged
        lines = ([line for line, _ in days.commands(self.dials, own)] for own in ({}, settings))
        before, after = (days.trials(TrialRequest(own, extremes=extremes)).solved for own in lines)
        if not before:
            return ""
        if not after or len(after.index) < len(before.index):
            return "a power flow with no solution"
        if after.unsettled.sum() > before.unsettled.sum():
            return "controls that hunt"
        worst = after.worst.max(axis=0)
        over = worst - days.criteria.allowed(before.worst.max(axis=0))
        row = int(np.argmax(over))
        return f"a new {days.criteria.described(row, worst[row])}" if over[row] > 0 else ""


class TuningStanding(AssessmentStanding):
    kind = TUNING
    verdict = staticmethod(verdict)
    plan: TuningPlan

    def prepare(self, pool: Pool) -> None:
        plan, total = self.plan, self.plan.slots[SEARCH]
        if plan.description["candidates"] is None:
            with pool.doing(plan.searched.trials) as each:
                ladder = SettingsSearch(
                    plan.searched, plan.dials, each, lambda x: self.advance(SEARCH, int(x * total))
                ).ladder()
            candidates: list[dict[str, Any]] = []
            extremes = plan.judged.extremes(*plan.description["load_range"])
            for settings in ladder:
                if not (harm := plan.harm_at(extremes, settings)):
                    beyond = plan.harm_at([plan.judged.nameplate], settings)
                    candidates.append({"settings": settings, "at_nameplate": beyond})
                elif not candidates:
                    plan.description["set_aside"].append(f"caused {harm} at the extremes of load")
            plan.description["candidates"] = candidates
            self.start_again(TUNED, plan.tuned(self.folder))
        self.advance(SEARCH, total)

    def ready(self) -> list[str]:
        """Return the missing cases, with the tuned one again if its settings did harm."""
        description = self.plan.description
        if description["candidates"] and (reasons := self._harms()):
            description["set_aside"].append(" and ".join(reasons))
            del description["candidates"][0]
            self.start_again(TUNED, self.plan.tuned(self.folder))
        return super().ready()

    def other_tables(self) -> dict[str, bytes]:
        """Settings that have yet to be judged are not shown, lest they be dialled in."""
        plan, is_judged = (
            self.plan,
            self._harms() == [] or self.plan.description["candidates"] == [],
        )
        rows = table_rows(plan.dials, plan.settings) if is_judged else []
        return super().other_tables() | {
            SETTINGS_CSV: table_of(SETTINGS_COLUMNS, rows),
            SETTINGS_DSS: plan.text().encode() if is_judged else _UNFINISHED,
        }

    def _harms(self) -> list[str] | None:
        """Return what the tuned case did wrong, or None while it cannot be judged."""
        days, (before, after) = self.plan.judged, (self.rows[case] for case in (AS_WRITTEN, TUNED))
        was = before.get("later_tap_steps", 0)
        weekly = len(days.circuit.relays) * math.ceil(days.minutes / _WEEK_MINUTES)
        most_steps = was + max(int(_MORE_STEPS * was), weekly)
        found = self.harms_of(TUNED, more_node_time=_MORE_NODE_TIME, most_steps=most_steps)
        if found is None:
            return None
        banks, now = len(days.circuit.moving_banks), int(after["bank_operations"])
        allowed = allowed_steps(int(before["bank_operations"]), banks, days.minutes)
        hunted, hunts = (
            row["result"].summary["status_counts"].get("controls_unsettled", 0)
            for row in (before, after)
        )
        others = {
            f"took {now:,} bank operations, where {allowed:,} are allowed": now > allowed,
            "made the controls hunt": hunts > hunted,
            "were fitted to a fault": is_void(self._violations(), self.plan.description),
        }
        return [*found.values(), *(reason for reason, holds in others.items() if holds)]
