"""An assessment's scorecard, on the slots that every case solved."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from cosim.results._assessment import ASSESSMENT, OPTIMISED, SCORECARD_COLUMNS
from cosim.results._csv import table_of
from cosim.results._result import Result
from cosim.results._scorecard import SCORES
from cosim.study._standing import Standing
from cosim.study._verdict import verdict

if TYPE_CHECKING:
    import pandas as pd

_STATE = ("status", "message", "slots_not_converged")


class AssessmentStanding(Standing):
    kind = ASSESSMENT

    def measures(self, result: Result) -> dict[str, Any]:
        figures = {name: result.summary[name] for name in (*SCORES, "cost_ac")}
        return figures | {"result": result, "solved": result.slots["cost_ac"].notna()}

    def contents(self) -> tuple[dict[str, Any], bytes]:
        import pandas as pd

        rows, compared = dict(self.rows), 0
        if done := {case: row for case, row in rows.items() if row["status"] == "complete"}:
            common = pd.concat([row["solved"] for row in done.values()], axis=1).all(axis=1)
            compared = int(common.sum())
            # A slot with no solution has no energy, so its case would seem to have saved that.
            if not common.all():
                rows |= {case: row | _over(row["result"], common) for case, row in done.items()}
        slots, scenario = self.plan.slots[OPTIMISED], self.plan.runs[OPTIMISED].scenario
        entries = {
            "cases": {case: {key: row[key] for key in _STATE} for case, row in rows.items()},
            "slots_compared": compared,
            "verdict": verdict(rows, scenario, slots, compared),
        }
        return entries, table_of(SCORECARD_COLUMNS, (r | {"case": c} for c, r in rows.items()))


def _over(result: Result, chosen: pd.Series) -> dict[str, float | None]:
    """Return the figures of some slots. Operations are wear in any slot, so they all count."""
    slots, hours = result.slots[chosen], result.scenario.slot_minutes / 60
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
