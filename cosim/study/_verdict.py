"""An assessment in plain sentences: what was saved, what it cost, and what got worse."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from cosim.core._scenario import Scenario, knows_exactly
from cosim.core._words import counted
from cosim.results._assessment import AS_WRITTEN, OPTIMISED, VOLTVAR
from cosim.results._scorecard import SCORES
from cosim.results._wording import OBJECTIVES, band_text, duration, significant
from cosim.study._doubts import doubts_in_words, is_void
from cosim.study._harm import Row, described, goal_of, lengthened, saving

# The thresholds below are our own judgement of the least change that an engineer would care about.
# A smaller share of the load's energy, or of the goal's own figure, is no saving and no loss.
_NO_CHANGE = 5e-5
# As in the scorecard, whose kWh and kvarh have one decimal.
_LEAST_SHOWN = 0.05
# Voltages are shown to four decimals.
_LEAST_SHOWN_PU = 1e-4
_LEAST_POWER_FACTOR = 0.005
# What may get worse, with the least rise worth a word: a share of the figure, and an amount.
_WORSE = {
    "consumed_kwh": (_NO_CHANGE, 0.05),
    "source_kwh": (0.001, 0.05),
    "unserved_kwh": (0.005, 0.05),
    "losses_kwh": (0.005, 0.05),
    "peak_source_kw": (0.001, 0.05),
    "time_out_of_band": (0.01, 0),
    "node_time_out_of_band": (0.01, 0),
    "unbalance_max": (0.01, 1e-4),
    "loading_max": (0.005, 1e-3),
    "bank_operations": (0, 0),
}


class Findings(NamedTuple):
    rows: Mapping[str, Row]
    """Each case's figures, on the `compared` slots that all of them solved."""
    scenario: Scenario
    slots: int
    compared: int
    violations: list[dict[str, Any]]
    study: Mapping[str, Any]

    def new(self, case: str) -> list[dict[str, Any]]:
        return [found for found in self.violations if found["case"] == case and found["new"]]


def verdict(found: Findings) -> list[str]:
    tune = "cosim tune finds what new settings for the feeder's own controls would save alone."
    return framed(found, OPTIMISED, _assessed, [tune] * found.study["has_controls"])


def framed(
    found: Findings, case: str, body: Callable[[Findings], list[str]], ending: Sequence[str] = ()
) -> list[str]:
    """Return the `body` of a verdict on one case, with all that qualifies it or rules it out."""
    rows, _, slots, compared, violations, study = found
    lacking = [
        f"{name} failed. {row['message']}"
        if row["status"] == "failed"
        else f"{name} is unfinished."
        for name, row in rows.items()
        if row["status"] != "complete"
    ]
    before, after = rows[AS_WRITTEN], rows[case]
    if not before["status"] == after["status"] == "complete":
        return [f"There is no verdict: {lacking[0]}", *(f"Case {text}" for text in lacking[1:])]
    if not compared:
        return ["There is no verdict: the power flow converged in no slot for every case."]
    doubts = doubts_in_words(violations, study, before, after)
    if is_void(violations, study):
        return [*doubts, "No saving is given, since it would only be the fault's losses."]
    sentences = [*doubts, *body(found), *(f"Case {text}" for text in lacking)]
    if compared < slots:
        lost = [f"{n:,} of {name}" for name, r in rows.items() if (n := r["slots_not_converged"])]
        sentences.append(
            f"The figures cover the {compared:,} of {slots:,} slots that every case solved: the "
            f"power flow did not converge in {in_words(lost)}."
        )
    return [*sentences, *ending]


def _assessed(found: Findings) -> list[str]:
    rows, scenario, _, compared, violations, study = found
    before, after = rows[AS_WRITTEN], rows[OPTIMISED]
    simpler = "" if found.new(VOLTVAR) else _simpler(rows[VOLTVAR], before, after, scenario)
    first_version = (
        "An earlier cosim began this assessment, so nothing was done to prevent harm. Run it "
        "again with --force."
    )
    length = duration(compared * scenario.slot_minutes)
    return [
        *[first_version] * (study.get("format_version") == 1),
        *(
            f"{name} causes a new {described(found.new(case))}."
            for case, name in ((OPTIMISED, "Optimised control"), (VOLTVAR, "Volt-var alone"))
            if found.new(case)
        ),
        *_fallen_back(study, scenario),
        *(
            f"In {counted(count, 'slot')} of {case} the controller found no answer, so that case "
            "is partly LinDistFlow's."
            for case, row in rows.items()
            if (count := row["slots_fallen_back"])
        ),
        saved(before, after, scenario, length, "optimised control"),
        price(before, after),
        f"{worse(before, after, scenario, lengthened(violations, OPTIMISED))}{simpler}.",
        *_assumptions(scenario, after, study, found.new(OPTIMISED)),
    ]


def _fallen_back(study: Mapping[str, Any], scenario: Scenario) -> list[str]:
    if not study["harms"]:
        return []
    what = "every device" if scenario.inverters == "native" else "the banks and taps"
    does = f"falls back on the feeder's own controls for {what}"
    if scenario.regulators == "controlled":
        does = f"spares the taps, with --tap-cost {scenario.tap_cost:g}"
    tried = zip(study["ladder"], study["harms"], strict=False)
    return [
        *(
            f"{name} was set aside: it {in_words([*found.values()])}."
            for name, found in tried
            if found
        ),
        f"So the optimised case {does}. Add --regulators controlled to see the first try.",
    ]


def _assumptions(
    scenario: Scenario, after: Row, study: Mapping[str, Any], new: list[dict[str, Any]]
) -> list[str]:
    """Return what the saving rests on that a utility may not have."""
    if scenario.inverters == "native" and scenario.capacitors == "native":
        return []
    found = service_drop(scenario, study, new)
    if after["inverter_kvarh"] >= _LEAST_SHOWN and (
        scenario.night_kvar or not scenario.inverter_loss
    ):
        loss = f"{scenario.inverter_loss:g} kvar²/kVA" if scenario.inverter_loss else "nothing"
        night = _amount(after["night_kvarh"])
        found.append(f"The inverters give {night} kvarh at night, and lose {loss} for their kvar.")
    if knows_exactly(scenario):
        found.append(
            "The controllers had exact knowledge of every load, which no utility has; "
            "--load-error 0.2 --sensors 0.3 removes it."
        )
    return found


def service_drop(
    scenario: Scenario, study: Mapping[str, Any], new: list[dict[str, Any]]
) -> list[str]:
    found = []
    if study["has_primary_loads"] and not scenario.service_drop_pu:
        found.append(
            "The model has loads on the primary, and nothing is allowed for the drop in their "
            "transformers and services (--service-drop-pu)."
        )
    elif study["has_primary_loads"] and all(v["kind"] != "undervoltage" for v in new):
        found.append(
            f"Loads on the primary are kept {scenario.service_drop_pu:g} pu above the band's lower "
            "edge for the service drop (--service-drop-pu), unless they go lower as written."
        )
    return found


def _power_factor(row: Row) -> float:
    return float(abs(row["source_kwh"]) / (math.hypot(row["source_kwh"], row["source_kvarh"]) or 1))


def gain_of(before: Row, after: Row, scenario: Scenario) -> float:
    """Return the saving, or 0 where that is too little to tell."""
    gain = saving(before, after, scenario)
    scale = before["load_kwh"] if scenario.objective == "energy" else goal_of(before, scenario)
    return gain if abs(gain) > _NO_CHANGE * abs(scale) else 0.0


def saved(before: Row, after: Row, scenario: Scenario, length: str, subject: str) -> str:
    words = OBJECTIVES[scenario.objective]
    goal = words.figure
    gain = gain_of(before, after, scenario)
    size, less = abs(gain), "less" if gain > 0 else "more"
    if not gain:
        did = f"saved no {words.noun} against the feeder as written"
    elif goal == "consumed_kwh":
        did = f"consumed {_kwh(size)} {less} than the feeder as written"
        did += _share(size, before["load_kwh"], "the load's energy")
        if (dropped := after["unserved_kwh"] - before["unserved_kwh"]) > 0.01 * size:
            did += f", not counting {_kwh(dropped)} of load that went unserved"
    elif goal == "losses_kwh":
        did = f"had {_kwh(size)} {less} in losses than the feeder as written"
        did += _share(size, before[goal], "them")
    else:
        did = (
            f"had a {words.noun} of {significant(after[goal])} {words.unit}, against "
            f"{significant(before[goal])} for the feeder as written"
        )
    opening = f"Over {length}, {subject}"
    if gain < 0:
        opening = f"{subject.capitalize()} loses: over {length} it"
    return f"{opening} {did}{_band(before, after, scenario, gain)}."


def _band(before: Row, after: Row, scenario: Scenario, gain: float) -> str:
    """Return a clause on the band: a saving that was bought by leaving it must not stand alone."""
    name, band = "node_time_out_of_band", band_text(scenario)
    joint = ", and" if gain > 0 else ", though it"
    if after[name] < before[name]:
        return f"{joint} cut the node-time outside {band} {_change(name, before, after)}"
    if _has_risen(name, before, after):
        joint = ", but" if gain > 0 else ", and"
        return f"{joint} raised the node-time outside {band} {_change(name, before, after)}"
    return "" if after[name] else f", and kept every node within {band}"


def price(before: Row, after: Row) -> str:
    def moves(row: Row) -> list[str]:
        used = [
            counted(row["tap_operations"], "tap step"),
            counted(row["bank_operations"], "bank operation"),
            f"{_amount(row['inverter_kvarh'])} kvarh from the inverters",
        ]
        curtails = max(before["curtailed_kwh"], after["curtailed_kwh"]) >= _LEAST_SHOWN
        return used + [f"{_amount(row['curtailed_kwh'])} kWh of curtailed PV"] * curtails

    earlier = [text.split()[0] for text in moves(before)]
    took = f"It took {in_words(moves(after))}, against {in_words(earlier)} as written."
    now, was = (row["later_tap_steps"] for row in (after, before))
    if (now, was) != (after["tap_operations"], before["tap_operations"]):
        took += f" Without the first interval's move, the tap steps are {now:,} against {was:,}."
    return took


def _has_risen(name: str, before: Row, after: Row) -> bool:
    share, amount = _WORSE[name]
    was = before[name]
    return was is not None and after[name] - was > max(share * abs(was), amount)


def worse(before: Row, after: Row, scenario: Scenario, longer: list[str]) -> str:
    found = [
        f"{SCORES[name].name.lower()} {_change(name, before, after)}"
        for name in _WORSE
        if name not in (OBJECTIVES[scenario.objective].figure, "node_time_out_of_band")
        and _has_risen(name, before, after)
    ]
    # Inside the band a lower voltage is the means of saving, and no fault.
    for name, limit, sign in (
        ("v_min_pu", scenario.v_min_pu, -1),
        ("v_max_pu", scenario.v_max_pu, 1),
    ):
        if min(sign * (after[name] - limit), sign * (after[name] - before[name])) > _LEAST_SHOWN_PU:
            found.append(f"{SCORES[name].name.lower()} {_change(name, before, after)}")
    was, now = (_power_factor(row) for row in (before, after))
    if was - now > _LEAST_POWER_FACTOR:
        found.append(f"the source's power factor from {was:.3f} to {now:.3f}")
    if (now := after["later_tap_steps"]) > (was := before["later_tap_steps"]):
        found.append(f"tap steps after the first interval from {was:,} to {now:,}")
    found += longer
    return f"What got worse: {'; '.join(found)}" if found else "Nothing else got worse"


def _simpler(voltvar: Row, before: Row, after: Row, scenario: Scenario) -> str:
    """Return a clause if volt-var, which needs no communications, is the best of the three."""
    if voltvar["status"] != "complete":
        return ""
    lower = gain_of(after, voltvar, scenario) > 0 and gain_of(before, voltvar, scenario) > 0
    as_safe = voltvar["node_time_out_of_band"] <= after["node_time_out_of_band"]
    return "; and volt-var alone did better" if lower and as_safe else ""


def _change(name: str, before: Row, after: Row) -> str:
    return f"from {SCORES[name].text(before[name])} to {SCORES[name].text(after[name])}"


def _amount(energy: float) -> str:
    return significant(energy if energy >= _LEAST_SHOWN else 0, 3)


def _kwh(energy: float) -> str:
    return f"{significant(energy, 3)} kWh"


def _share(part: float, whole: float, name: str) -> str:
    return f" ({significant(100 * part / whole, 2)}% of {name})" if whole > 0 else ""


def in_words(items: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(items[:-1]), items[-1])))
