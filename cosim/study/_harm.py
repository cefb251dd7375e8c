"""Whether a case did harm: its violations against those of the feeder as written, and its wear."""

from collections.abc import Mapping
from typing import Any

from cosim.core._scenario import Scenario
from cosim.core._words import counted
from cosim.models._yardstick import VIOLATION_KINDS, allowed_steps
from cosim.results._assessment import AS_WRITTEN
from cosim.results._result import Result
from cosim.results._scorecard import SCORES
from cosim.results._wording import OBJECTIVES, duration, significant

Row = Mapping[str, Any]
_ROUND_OFF, _LONGER = 1e-7, 1.1
LEAST_ASTRAY = 1e-3
"""The share of the load's energy that may go unserved or be overdrawn without remark."""


def violations_of(results: Mapping[str, Result]) -> list[dict[str, Any]]:
    """Return the rows of violations.csv. In each case the new ones come first, worst first."""
    written = results[AS_WRITTEN].summary.get("violations", {}) if AS_WRITTEN in results else None
    rows: list[dict[str, Any]] = []
    for case, result in results.items():
        times, own = result.slots["time"], []
        for kind, found in result.summary.get("violations", {}).items():
            sign, tolerance, _ = VIOLATION_KINDS[kind]
            for element, (worst, limit, slot, slots) in found.items():
                reached = (written or {}).get(kind, {}).get(element, [limit])[0]
                is_new = written is not None and sign * (worst - reached) > tolerance
                row = {"case": case, "kind": kind, "element": element, "worst": worst}
                row |= {"limit": limit, "time": str(times.iloc[slot]), "new": is_new}
                own.append(row | {"minutes": slots * result.scenario.slot_minutes})
        rows += sorted(own, key=lambda row: (not row["new"], -_size(row)))
    return rows


def _size(violation: Row) -> float:
    """Return how far past its limit it is, in tolerances, which puts the kinds on one scale."""
    return float(
        abs(violation["worst"] - violation["limit"]) / VIOLATION_KINDS[violation["kind"]].tolerance
    )


def described(violations: list[dict[str, Any]]) -> str:
    """Return the worst of some violations in words, and how many more there are."""
    worst = violations[0]
    form = VIOLATION_KINDS[worst["kind"]].form
    others = f" (the worst of {len(violations):,})" * (len(violations) > 1)
    return (
        f"{worst['kind']} of {form.format(worst['worst'])} at {worst['element']}, past its limit "
        f"of {form.format(worst['limit'])} for {duration(worst['minutes'])}{others}"
    )


def lengthened(violations: list[dict[str, Any]], by: str) -> list[str]:
    """Return in words the violation as written that a case lengthens most, if any."""
    was, now = (
        {(v["kind"], v["element"]): v["minutes"] for v in violations if v["case"] == case}
        for case in (AS_WRITTEN, by)
    )
    longer = {key: now[key] - was[key] for key in was if now.get(key, 0) > _LONGER * was[key]}
    if not longer:
        return []
    kind, element = key = max(longer, key=longer.__getitem__)
    what = "overload" if kind == "loading" else kind
    return [f"the {what} at {element} lasts {duration(now[key])}, against {duration(was[key])}"]


def goal_of(row: Row, scenario: Scenario) -> float:
    """Return the figure that the objective is judged by."""
    figure = OBJECTIVES[scenario.objective].figure
    return float(row[figure] + (row["inverter_losses_kwh"] if figure == "losses_kwh" else 0))


def saving(before: Row, after: Row, scenario: Scenario) -> float:
    """Return how much lower that figure is. Load that goes unserved is no saving."""
    dropped = max(after["unserved_kwh"] - before["unserved_kwh"], 0)
    saved = goal_of(before, scenario) - goal_of(after, scenario)
    return float(saved - dropped * (scenario.objective == "energy"))


def harms(
    before: Row,
    after: Row,
    new: list[dict[str, Any]],
    scenario: Scenario,
    slots: int,
    more_node_time: float = 0,
    most_steps: int | None = None,
) -> dict[str, str]:
    """Return, by kind and in words, each way in which a case is worse than as written.

    The last two take the place of the allowances that a controller has.
    """
    found = {"violation": f"caused a new {described(new)}"} if new else {}
    if count := int((before["solved"] & ~after["solved"]).sum()):
        found["no_solution"] = f"had no solution in {counted(count, 'slot')} with one as written"
    dropped = after["unserved_kwh"] - before["unserved_kwh"]
    if dropped > LEAST_ASTRAY * before["load_kwh"]:
        found["unserved"] = f"left {significant(dropped, 3)} kWh more load unserved"
    name = "node_time_out_of_band"
    change = " to ".join(SCORES[name].text(row[name]) for row in (before, after))
    if after[name] > before[name] + more_node_time:
        found["node_time"] = f"raised the node-time out of band from {change}"
    if (lost := -saving(before, after, scenario)) > _ROUND_OFF * abs(goal_of(before, scenario)):
        words = OBJECTIVES[scenario.objective]
        found["objective"] = f"raised the {words.noun} by {significant(lost, 3)} {words.unit}"
        if after[name] < before[name]:
            found["objective"] += f" while it cut the node-time out of band from {change}"
    was, now = before["later_tap_steps"], after["later_tap_steps"]
    allowed = allowed_steps(was, after["regulators"], slots * scenario.slot_minutes)
    if now > (allowed := allowed if most_steps is None else most_steps):
        found["tap_steps"] = (
            f"took {now:,} tap steps after its first move, where {allowed:,} are allowed"
        )
    return found
