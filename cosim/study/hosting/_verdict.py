"""A hosting study in plain sentences."""

from collections import Counter
from collections.abc import Mapping
from statistics import median
from typing import Any

from cosim.core._words import counted
from cosim.results._assessment import AS_WRITTEN, OPTIMISED, VOLTVAR
from cosim.results._hosting import LIMITS, shown_value
from cosim.results._wording import duration, significant
from cosim.study._harm import described
from cosim.study._verdict import in_words

Rows = list[dict[str, Any]]
_CASES = {AS_WRITTEN: "as written", VOLTVAR: "with volt-var", OPTIMISED: "with coordinated control"}
_SHORT_MINUTES, _FULL_SUN = 30 * 1440, 0.85


def verdict(
    study: Mapping[str, Any], capacities: Rows, screen: Rows, violations: Rows
) -> list[str]:
    request = study["request"]
    noun, minutes = (
        "load" if request["kind"] == "load" else "plant",
        study["slots"] * request["slot_minutes"],
    )
    if screen:
        said = _screened(study, noun, capacities, screen)
    else:
        said = [
            _in_brief(case, [row for row in capacities if row["case"] == case])
            for case in study["cases"]
        ]
        said += _less_with_voltvar(capacities)
        said.append(f"Each capacity is for one new {noun} on the feeder, so they do not add up.")
    said += [f"The model is suspect: {doubt['text']}" for doubt in study["doubts"]]
    if noun == "plant" and study["peak_sun"] < _FULL_SUN:
        said.insert(
            1,
            f"The sun never passes {study['peak_sun']:.0%} of the plant's rating in these data, so "
            "a clear day would allow much less. Give a --pv-profile that has one.",
        )
    if violations:
        said.append(
            f"With no new {noun}, the feeder has {described(violations)}. What is already past its "
            f"limit stops a {noun} only if that makes it worse."
        )
    if hunting := study["slots_hunting"]:
        said.append(
            f"With no new {noun}, the feeder's controls hunt in {counted(hunting, 'slot')}. They "
            "were held there, so mend their settings before you rely on these figures."
        )
    if study["is_year"]:
        said.append(
            f"This covers {minutes / 60:,.0f} hours: a high and a low day in each month of a "
            "synthetic year."
        )
    elif minutes < _SHORT_MINUTES:
        said.append(f"This covers only {duration(minutes)} of data, and other days may allow less.")
    if lost := study["slots"] - study["slots_solved"]:
        said.append(
            f"It leaves out {counted(lost, 'slot')} in which the feeder as written has no solution."
        )
    return said


def _kw(kw: float) -> str:
    return f"{kw:,.1f}".removesuffix(".0") + " kW"


def _in_brief(case: str, rows: Rows) -> str:
    least, most = (pick(rows, key=lambda row: row["kw"]) for pick in (min, max))
    opening = _CASES[case].capitalize()
    if len(rows) == 1:
        where = f" at {least['element']}" if least.get("element") else ""
        return (
            f"{opening}, bus {least['bus']} takes {_kw(least['kw'])}, limited by "
            f"{LIMITS[least['limit']]}{where}."
        )
    limits = Counter(LIMITS[row["limit"]] for row in rows).most_common()
    sizes = f"{_kw(least['kw'])} each"
    if least is not most:
        middle = _kw(round(median(row["kw"] for row in rows)))
        sizes = f"from {_kw(least['kw'])} at {least['bus']} to {_kw(most['kw'])} at {most['bus']}"
        sizes += f", with a median of {middle}"
    limited = in_words([f"{limit} at {count:,}" for limit, count in limits])
    return f"{opening}, the {len(rows):,} buses take {sizes}. The limit is {limited} of them."


def _less_with_voltvar(capacities: Rows) -> list[str]:
    written = {row["bus"]: row["kw"] for row in capacities if row["case"] == AS_WRITTEN}
    with_curve = (row for row in capacities if row["case"] == VOLTVAR)
    if count := sum(row["kw"] < 0.9 * written.get(row["bus"], 0) for row in with_curve):
        return [
            f"Volt-var allows less at {count:,} of them: its kvar adds current, and moves taps."
        ]
    return []


def _screened(study: Mapping[str, Any], noun: str, capacities: Rows, screen: Rows) -> list[str]:
    kw, failures = study["request"]["kw"], [row for row in screen if not row["passes"]]
    subject = f"A {noun} of {_kw(kw)} at bus {study['request']['at']}"
    tried = dict.fromkeys(row["case"] for row in screen)
    passing = [case for case in tried if all(row["case"] != case for row in failures)]
    if AS_WRITTEN in passing:
        said = [f"{subject} passes on the feeder as written."]
    else:
        reasons = " and ".join(_failure(row) for row in failures if row["case"] == AS_WRITTEN)
        said = [f"{subject} fails on the feeder as written, with {reasons}."]
        remedies = {VOLTVAR: "volt-var on its inverter", OPTIMISED: "coordinated control"}
        if passing:
            said.append(f"The least that would let it in is {remedies[passing[0]]}.")
        else:
            said.append("Neither volt-var nor coordinated control would let it in.")
        if (limit := study.get("export_limit")) and limit["kw"]:
            share = significant(100 * limit["lost_kwh"] / limit["offered_kwh"], 2)
            said.append(
                f"An export limit of {_kw(limit['kw'])} would{' too' * bool(passing)}, at a cost "
                f"of {significant(limit['lost_kwh'], 3)} kWh in the slots studied, or {share}% of "
                "its energy."
            )
    for row in capacities:
        said.append(_in_brief(row["case"], [row]))
        if row["case"] in passing and row["kw"] < 0.95 * kw and row["limit"] != "max_kw":
            said.append(f"So a smaller {noun} fails, and on other days this one may.")
    return said


def _failure(row: Mapping[str, Any]) -> str:
    worst, limit = (shown_value(row["criterion"], row[key]) for key in ("worst", "limit"))
    if row["criterion"] == "no_solution":
        return f"no solution of the power flow in {counted(row['worst'], 'slot')}"
    return f"{LIMITS[row['criterion']]} of {worst} at {row['element']} (limit {limit})"
