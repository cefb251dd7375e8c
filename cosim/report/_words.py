"""Phrases that several kinds of page use."""

import re
from collections.abc import Mapping
from typing import Any

from cosim.control.switching._registry import exempt_from_limits
from cosim.core._scenario import Scenario
from cosim.report._reading import Run
from cosim.results._wording import EXEMPT, OBJECTIVES, cost_extras, cost_unit

FUTURE = "sees the future"


def unit(scenario: Scenario) -> str:
    return cost_unit(scenario).replace("^4", "⁴")


def cost_meaning(scenario: Scenario) -> str:
    meaning = OBJECTIVES[scenario.objective].meaning.replace("^2", "²")
    return (
        f"A slot's cost is {meaning} under AC, in {unit(scenario)}. An "
        f"interval's cost adds up its slots and {cost_extras(scenario)}."
    )


def synthetic_data(summary: Mapping[str, Any]) -> list[str]:
    """Return the caution that made-up profiles need, if there are any."""
    kinds = [
        kind if source == "synthetic" else f"part of the {kind}"
        for kind, source in (("load", summary["load_source"]), ("PV", summary["pv_source"]))
        if "synthetic" in re.split(" and | or ", source)
    ]
    verb = "are" if len(kinds) > 1 else "is"
    return [f"Synthetic data: {' and '.join(kinds)} {verb} generated, not measured."] * bool(kinds)


def privileges(sees_future: bool, exempt: bool) -> str:
    """Return what a policy has that a controller would not."""
    return ", ".join([FUTURE] * sees_future + [EXEMPT] * exempt)


def bank_policy(run: Run) -> str:
    name, future = run.summary["capacitors"], run.summary["sees_future"]
    return f"{name} ({privileges(future, _is_exempt(run))})" if future else str(name)


def sees_future(policy: str, searched_on: str | None, exempt: bool) -> str:
    search = f" It searched on {searched_on}." if searched_on else ""
    free = f" and is {EXEMPT}" if exempt else ""
    return f"{policy} {FUTURE}{free}: it is a yardstick, not a controller.{search}"


def yardstick(run: Run) -> list[str]:
    """Return the caution that a policy which searched the future needs, if this one did."""
    summary = run.summary
    if not summary["searched_on"]:
        return []
    return [sees_future(summary["capacitors"], summary["searched_on"], _is_exempt(run))]


def _is_exempt(run: Run) -> bool:
    # A run that stopped at once may not have written its scenario.
    return bool(run.summary["slots"]) and exempt_from_limits(run.scenario)


def distance_label(summary: Mapping[str, Any]) -> str:
    unitless = any("length with no unit" in s for s in (*summary["warnings"], *summary["notes"]))
    return "Distance from the source" + (" (some lengths have no unit)" if unitless else ", km")
