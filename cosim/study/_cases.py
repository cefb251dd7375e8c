"""The cases that the studies set side by side, and the rules that keep them from doing harm."""

import os
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from cosim.core._errors import InputError
from cosim.core._scenario import OWN_CONTROLS, Scenario, as_written, knows_exactly
from cosim.core._scenario_file import load_scenario, stated_keys
from cosim.models._yardstick import lower_edges
from cosim.opendss.simulator._build import build_simulator
from cosim.optimisation._objectives import make_objective
from cosim.results._assessment import AS_WRITTEN, OPTIMISED
from cosim.running._assembly import check_scenario
from cosim.running._inputs import Inputs
from cosim.running._own import Own, take_own
from cosim.study._doubts import model_doubts
from cosim.study._plan import Plan, describe_data, try_run, with_settings

NO_HARM: dict[str, Any] = {
    **{"loading_limit": 1.0, "unbalance_limit": 0.03, "service_drop_pu": 0.025},
    **{"inverter_loss": 0.03, "night_kvar": False, "switch_fixed_banks": False},
}
"""A study's defaults. docs/assess.md gives the origin of each."""
_CHOICES = {"inverters", "capacitors", "regulators", "curtail", "fixed_state", "agent"}
"""A user who sets one of these is shown what it does, harm and all."""
_SPARING = 30
"""At this many times the default price, a tap step does not pay for itself within hours."""


def asked_for(
    feeder: str | os.PathLike[str] | Scenario, options: Mapping[str, Any]
) -> tuple[Scenario, set[str], dict[str, Own]]:
    """Return the user's scenario, the keys that the user has stated, and the user's own code."""
    options, own = take_own(options, copies=True)
    scenario = load_scenario(feeder, **options)
    stated = stated_keys(feeder) | {key for key, value in options.items() if value is not None}
    check_scenario(optimised_scenario(scenario, stated, own, NO_HARM), own)
    return scenario, stated, own


def optimised_scenario(
    scenario: Scenario, stated: set[str], own: Mapping[str, Own], rules: Mapping[str, Any]
) -> Scenario:
    """Return the best settings that we have. Any that the user states take their place."""
    best = {
        "objective": "energy",
        "enforce_band": True,
        "inverters": "corrected" if knows_exactly(scenario) else "feedback",
        "capacitors": "smoothed",
        "regulators": "controlled",
        "switch_cost": "auto",
        "max_daily_operations": 4,  # Our own choice: a bank may close and open twice a day.
        **rules,
    }
    if scenario.fixed_state or scenario.agent or own.keys() - {"inverters"}:
        best.pop("switch_fixed_banks", None)  # These were made for all of the feeder's banks.
    if scenario.v_min_pu + best.get("service_drop_pu", 0) >= scenario.v_max_pu:
        best.pop("service_drop_pu")  # A band so narrow leaves no room for it.
    return load_scenario(scenario, **{key: best[key] for key in best.keys() - stated})


def with_seasons(inputs: Inputs, stated: set[str]) -> tuple[Inputs, int]:
    """Return the inputs with a summer peak for any synthetic series, and their slots."""
    with closing(build_simulator(inputs.script, as_written(inputs.scenario))) as simulator:
        profiles = inputs.profiles(simulator.circuit)
    if profiles.is_synthetic and "seasons" not in stated:
        inputs = replace(inputs, scenario=inputs.scenario.model_copy(update={"seasons": "summer"}))
    return inputs, profiles.slots


def left_alone(inputs: Inputs, inverters: str = "native") -> Inputs:
    """Return the same run with the banks and taps under the feeder's own controls."""
    return with_settings(inputs, inverters=inverters, **OWN_CONTROLS)


def plan_cases(
    inputs: Inputs, between: dict[str, Inputs], stated: set[str], earlier: Mapping[str, Any] | None
) -> Plan:
    """Plan the feeder as written, the cases `between`, and `inputs` as the optimised one."""
    optimised, runs = (
        inputs.scenario,
        {AS_WRITTEN: left_alone(inputs), **between, OPTIMISED: inputs},
    )
    tried = [try_run(run) for run in runs.values()]
    data, last = describe_data(tried), tried[-1]
    description = {"feeder": Path(optimised.feeder).name, "objective": optimised.objective, **data}
    ladder, feeder = {"Coordinated control": inputs}, last["circuit"].feeder
    if not stated & _CHOICES and optimised.enforce_band:
        if feeder.regulators.names and "tap_cost" not in stated:
            price = _SPARING * make_objective(optimised, feeder).default_price
            sparing = with_settings(inputs, capacitors=optimised.capacitors, tap_cost=price)
            ladder["Coordinated control that spares the taps"] = sparing
        if last["switches"] and feeder.inverters.names:
            ladder["Control of the inverters alone"] = with_settings(inputs, **OWN_CONTROLS)
        ladder["As written"] = runs[AS_WRITTEN]
    harms = list((earlier or {}).get("harms", []))[: len(ladder) - 1]
    # A case that was set aside has left no run, whose settings a resumed one could be held to.
    asked = optimised.model_dump(mode="json", include={*OWN_CONTROLS, "inverters"})
    for key, was in earlier["asked"].items() if earlier and harms else ():
        if was != asked[key]:
            raise InputError(
                f"The study cannot be resumed: {key} has changed from {was} to {asked[key]}."
            )
    runs[OPTIMISED], *fallbacks = [*ladder.values()][len(harms) :]
    description |= {"doubts": model_doubts(last["circuit"]), "ladder": [*ladder], "harms": harms}
    description["asked"] = asked
    description["has_primary_loads"] = bool(lower_edges(last["circuit"], 0, 1).any())
    description["has_controls"] = bool(feeder.regulators.names) or any(
        banks.has_control.any() for banks in (feeder.banks, feeder.other_banks)
    )
    return Plan(runs, dict.fromkeys(runs, data["slots"]), description, fallbacks=fallbacks)
