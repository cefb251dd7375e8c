"""Numbers and phrases that both kinds of page use."""

import math
from collections.abc import Mapping
from typing import Any

from cosim.results._batch import BAND_PU

BAND = f"{BAND_PU[0]}-{BAND_PU[1]} pu"
COST = (
    "A slot's cost is the sum over nodes of (V² - target²)² under AC, in pu⁴. An interval's cost "
    "adds up its slots and any switching cost."
)
FUTURE = "sees the future"
MISSING = "-"


def number(value: float | None, digits: int = 4) -> str:
    """Return `digits` significant digits, or the whole part where that has more."""
    if value is None or not math.isfinite(value):
        return MISSING
    if value == 0 or abs(value) >= 10 ** (digits - 1) - 0.5:
        return f"{value:,.0f}"
    return f"{value:#.{digits}g}"


def percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def duration(minutes: float) -> str:
    if minutes >= 2880:
        return f"{minutes / 1440:.3g} days"
    if minutes >= 120:
        return f"{minutes / 60:.3g} h"
    return f"{minutes:.4g} min" if minutes >= 1 else f"{minutes * 60:.4g} s"


def synthetic_data(summary: Mapping[str, Any]) -> list[str]:
    """Return the caution that made-up profiles need, if there are any."""
    kinds = [
        kind if source == "synthetic" else f"part of the {kind}"
        for kind, source in (("load", summary["load_source"]), ("PV", summary["pv_source"]))
        if "synthetic" in source.split(" and ")
    ]
    verb = "are" if len(kinds) > 1 else "is"
    return [f"Synthetic data: {' and '.join(kinds)} {verb} generated, not measured."] * bool(kinds)


def bank_policy(summary: Mapping[str, Any]) -> str:
    return f"{summary['capacitors']}{f' ({FUTURE})' if summary['sees_future'] else ''}"


def sees_future(policy: str, searched_on: str | None) -> str:
    search = f" It searched on {searched_on}." if searched_on else ""
    return f"{policy} {FUTURE}: it is a yardstick, not a controller.{search}"


def distance_label(summary: Mapping[str, Any]) -> str:
    unitless = any("length with no unit" in s for s in (*summary["warnings"], *summary["notes"]))
    return "Distance from the source" + (" (some lengths have no unit)" if unitless else ", km")
