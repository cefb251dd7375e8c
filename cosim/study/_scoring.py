"""An assessment's scorecard and violations, and falling back where the optimised case did harm."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from cosim.results._assessment import (
    AS_WRITTEN,
    ASSESSMENT,
    OPTIMISED,
    SCORECARD_COLUMNS,
    VIOLATION_COLUMNS,
    VIOLATIONS,
)
from cosim.results._csv import table_of
from cosim.results._folder import locked, remove_report, remove_result
from cosim.results._result import Result
from cosim.results._scorecard import SCORES
from cosim.running._inputs import Inputs
from cosim.study._doubts import is_void
from cosim.study._harm import harms, violations_of
from cosim.study._standing import Standing
from cosim.study._verdict import Findings, verdict

if TYPE_CHECKING:
    import pandas as pd

_LATER_COLUMNS = ["inverter_losses_kw", "unserved_kw", "consumed_kw"]
_STATE = ("status", "message", "slots_not_converged")


class AssessmentStanding(Standing):
    kind = ASSESSMENT
    verdict = staticmethod(verdict)

    def measures(self, result: Result) -> dict[str, Any]:
        solved, summary = result.slots["cost_ac"].notna(), result.summary
        # A result of an earlier release has some figures only in its table of slots.
        figures = _over(result, solved) | {
            name: summary[name] for name in (*SCORES, "cost_ac") if summary.get(name) is not None
        }
        later = int(result.intervals["tap_steps"].iloc[1:].sum())
        wear = {"later_tap_steps": later, "regulators": summary["counts"]["regulators"]}
        figures["overdrawn_kwh"] = summary.get("overdrawn_kwh") or 0.0
        at_night = result.slots["inverter_kvar"][result.slots["pv_kw"] <= 0]
        figures["night_kvarh"] = float(at_night.sum()) * result.scenario.slot_minutes / 60
        return figures | wear | {"result": result, "solved": solved}

    def ready(self) -> list[str]:
        """Return the missing cases, with the optimised one again if it must fall back."""
        plan = self.plan
        if plan.fallbacks and (found := self.harms_of(OPTIMISED)):
            plan.description["harms"].append(found)
            if "tap_steps" not in found and plan.fallbacks[0].scenario.regulators != "native":
                del plan.fallbacks[0]  # Sparing the taps would mend nothing else.
                plan.description["harms"].append({})
            self.start_again(OPTIMISED, plan.fallbacks.pop(0))
        return super().ready()

    def harms_of(self, case: str, **allowances: Any) -> dict[str, str] | None:
        """Return None while the case cannot be judged."""
        rows, compared = self._compared()
        if not (compared and all(rows[name].get("result") for name in (AS_WRITTEN, case))):
            return None
        new = [row for row in self._violations() if row["case"] == case and row["new"]]
        scenario = self.plan.runs[case].scenario
        return harms(rows[AS_WRITTEN], rows[case], new, scenario, compared, **allowances)

    def start_again(self, case: str, inputs: Inputs) -> None:
        remove_report(self.folder)
        with locked(self.folder / case):
            remove_result(self.folder / case)
        self.plan.runs[case], self.rows[case] = inputs, self.read_row(case)
        self.publish()

    def contents(self) -> tuple[dict[str, Any], bytes]:
        rows, compared = self._compared()
        slots, scenario = self.plan.slots[OPTIMISED], self.plan.runs[OPTIMISED].scenario
        found = self._violations(), self.plan.description
        entries = {
            "cases": {case: {key: row[key] for key in _STATE} for case, row in rows.items()},
            "slots_compared": compared,
            "gives_saving": not is_void(*found),
            "verdict": self.verdict(Findings(rows, scenario, slots, compared, *found)),
        }
        return entries, table_of(SCORECARD_COLUMNS, (r | {"case": c} for c, r in rows.items()))

    def other_tables(self) -> dict[str, bytes]:
        return {VIOLATIONS: table_of(VIOLATION_COLUMNS, self._violations())}

    def _violations(self) -> list[dict[str, Any]]:
        return violations_of({c: row["result"] for c, row in self.rows.items() if "result" in row})

    def _compared(self) -> tuple[dict[str, dict[str, Any]], int]:
        """Return the rows on the slots that every complete case solved, and how many those are."""
        import pandas as pd

        rows = dict(self.rows)
        if not (done := {case: row for case, row in rows.items() if row["status"] == "complete"}):
            return rows, 0
        common = pd.concat([row["solved"] for row in done.values()], axis=1).all(axis=1)
        # A slot with no solution has no energy, so its case would seem to have saved that.
        if not common.all():
            rows |= {case: row | _over(row["result"], common) for case, row in done.items()}
        return rows, int(common.sum())


def _over(result: Result, chosen: pd.Series) -> dict[str, float | None]:
    """Return the figures of some slots. Operations are wear in any slot, so they all count."""
    slots, hours = result.slots[chosen], result.scenario.slot_minutes / 60
    # Where an earlier release lacks these columns, it counted no such losses.
    slots = slots.reindex(columns=slots.columns.union(_LATER_COLUMNS))
    slots = slots.fillna(dict.fromkeys(_LATER_COLUMNS[:2], 0))
    parts_kw = slots["load_kw"] + slots["losses_kw"] + slots["curtailed_kw"]
    slots["consumed_kw"] = slots["consumed_kw"].fillna(parts_kw)
    nodes = result.summary["counts"]["nodes"]
    ways = {
        "energy": lambda column: column.sum() * hours,
        "max": lambda column: column.max(),
        "min": lambda column: column.min(),
        "time": lambda column: (column > 0).mean(),
        "node_time": lambda column: column.mean() / nodes,
    }
    figures = {"cost_ac": slots["cost_ac"].sum()} | {
        name: ways[score.how](slots[score.column]) for name, score in SCORES.items() if score.column
    }
    return {name: float(x) if len(slots) and x == x else None for name, x in figures.items()}
