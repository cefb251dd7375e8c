"""A comparison's table of runs."""

from typing import Any

from cosim.control.switching._registry import SEES_THE_FUTURE, exempt_from_limits
from cosim.results._comparison import COMPARISON, MEASURES, is_sound, table_bytes
from cosim.results._result import Result
from cosim.study._standing import Standing


class ComparisonStanding(Standing):
    kind = COMPARISON

    def measures(self, result: Result) -> dict[str, Any]:
        summary, costs = result.summary, result.intervals["cost_total"]
        return {
            **{key: summary[key] for key in (*MEASURES, "searched_on") if key in summary},
            "cost_second_half": costs.iloc[len(costs) // 2 :].sum(),
            "seconds_per_slot": summary["loop_seconds"] / summary["slots"],
        }

    def contents(self) -> tuple[dict[str, Any], bytes]:
        rows = [self._choices(name) | row for name, row in self.rows.items()]
        oracles = {_peers(r): r for r in rows if r["capacitors"] == "oracle" and is_sound(r)}
        for row in filter(is_sound, rows):
            # A feeder that exports has a negative energy, whose ratio would rank backwards.
            if (oracle := oracles.get(_peers(row))) and min(
                oracle["cost_total"], row["cost_total"]
            ) > 0:
                row["oracle_ratio"] = row["cost_total"] / oracle["cost_total"]
        entries: dict[str, Any] = {
            "searched_on": {r["run"]: r["searched_on"] for r in rows if r.get("searched_on")}
        }
        if not self.plan.labels:
            # Only a varied setting would mislead the first release.
            entries["format_version"] = 1
        return entries, table_bytes(rows)

    def _choices(self, name: str) -> dict[str, Any]:
        scenario, vary = self.plan.runs[name].scenario, self.plan.description.get("vary")
        return {
            "run": name,
            **{key: getattr(scenario, key) for key in ("inverters", "capacitors", "seed")},
            "sees_future": scenario.capacitors in SEES_THE_FUTURE,
            "exempt_from_limits": exempt_from_limits(scenario),
            "setting": vary and vary["setting"],
            "value": self.plan.labels.get(name),
        }


def _peers(row: dict[str, Any]) -> tuple[Any, ...]:
    """Return what a run shares with the oracle that it is measured against."""
    return row["inverters"], row["seed"], row["value"]
