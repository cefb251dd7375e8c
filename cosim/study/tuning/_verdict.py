"""A tuning in plain sentences: what the settings save, and how far they were checked."""

from cosim.core._scenario import knows_exactly
from cosim.core._words import counted
from cosim.results._assessment import AS_WRITTEN, OPTIMISED
from cosim.results._tuning import TUNED
from cosim.results._wording import OBJECTIVES, duration, significant
from cosim.study._harm import described, lengthened
from cosim.study._verdict import Findings, framed, gain_of, price, saved, service_drop, worse


def verdict(found: Findings) -> list[str]:
    return framed(found, TUNED, _tuned)


def _tuned(found: Findings) -> list[str]:
    rows, scenario, _, compared, violations, study = found
    before, after = rows[AS_WRITTEN], rows[TUNED]
    names = (
        "The best settings of the search",
        "More cautious settings",
        "The most cautious settings",
    )
    set_aside = [
        f"{name} were set aside: they {why}."
        for name, why in zip(names, study["set_aside"], strict=False)
    ]
    if not study["candidates"]:
        nothing = "Change nothing: no settings were found that do better and do no harm."
        return [*set_aside, nothing, *_coordination(found), _days(found)]
    count, length = len(study["candidates"][0]["settings"]), compared * scenario.slot_minutes
    subject = f"the feeder with new settings on {counted(count, 'device')}"
    return [
        *set_aside,
        saved(before, after, scenario, duration(length), subject),
        price(before, after),
        f"{worse(before, after, scenario, lengthened(violations, TUNED))}.",
        *_coordination(found),
        _days(found),
        *_range(found),
        *service_drop(scenario, study, found.new(TUNED)),
    ]


def _coordination(found: Findings) -> list[str]:
    tuned, optimised, scenario = found.rows[TUNED], found.rows[OPTIMISED], found.scenario
    if optimised["status"] != "complete":
        return []
    if scenario.inverters == "native" and found.study["harms"]:
        return ["What coordinated control would add is not known: each try of it did harm."]
    gain, load_kwh = gain_of(tuned, optimised, scenario), found.rows[AS_WRITTEN]["load_kwh"]
    amount = f"{significant(abs(gain), 3)} {OBJECTIVES[scenario.objective].unit}"
    if scenario.objective == "energy" and load_kwh > 0:
        amount += f" ({significant(100 * abs(gain) / load_kwh, 2)}% of the load's energy)"
    text = f"Coordinated control would add {amount if gain > 0 else 'nothing'}"
    if found.study["harms"]:
        text += ", in an optimised case that had to fall back to do no harm"
    elif gain < 0:
        text += f": the optimised case did worse by {amount}"
    elif gain and knows_exactly(scenario):
        text += ", with exact knowledge of every load"
    if new := found.new(OPTIMISED):
        text += f". It causes a new {described(new)}"
    return [f"{text}."]


def _days(found: Findings) -> str:
    study, minutes = found.study, found.scenario.slot_minutes
    searched = duration(study["slots_searched"] * minutes)
    if not study["is_split"]:
        return (
            f"There is too little data to split: the search saw the same {searched} that these "
            "figures cover, so other days may do worse. Give two days or more."
        )
    text = f"The search used the first {searched} of the data, and these figures cover the rest"
    if study["load_repeats"]:
        return f"{text}. But the load repeats itself, so this is no test on other days."
    if study["set_aside"] and study["candidates"]:
        return f"{text}, which served only to set the first settings aside."
    return f"{text}, which it did not see."


def _range(found: Findings) -> list[str]:
    study = found.study
    low, high = (
        f"{share:.0%} of nameplate ({share * study['nameplate_kw']:,.0f} kW)"
        for share in study["load_range"]
    )
    checked = (
        f"The settings were also checked at a load of {low} with full sun, and of {high} with none."
    )
    if study["load_range"][1] >= 1:
        return [checked]
    if harm := study["candidates"][0]["at_nameplate"]:
        return [
            checked,
            f"At nameplate load they would cause {harm}. If the year's peak is above that range, "
            "give it as --peak-load.",
        ]
    return [checked, "They cause no new violation at nameplate load either."]
