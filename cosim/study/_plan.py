"""Which runs a study holds, and whether each of them can start."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from cosim.control.switching._registry import LEARNERS
from cosim.core._errors import InputError
from cosim.core._scenario import controls_taps, draws_errors, enforces_band
from cosim.core._scenario_file import PATH_KEYS
from cosim.results._disk import latest
from cosim.results._folder import AGENT
from cosim.running._assembly import assemble, check_scenario
from cosim.running._inputs import Inputs
from cosim.running._own import is_own, names_in

# Rough time a slot, beyond that of the plain loop. Only the order of the sums matters.
_EFFORT = {
    "socp": 25,
    "socp-relaxed": 35,
    "oracle": 10,
    "best-fixed": 10,
    "dqn": 3,
    "dqn-paper": 2,
    "corrected": 1,
    "voltvar": 1,
    "realtime": 1,
    "greedy": 1,
}


@dataclass(frozen=True)
class Plan:
    runs: dict[str, Inputs]
    """By name, in the order asked for."""
    slots: dict[str, int]
    description: dict[str, Any]
    """The fixed part of the study's summary."""
    labels: dict[str, str] = field(default_factory=dict)
    """Each run's value of the setting that is varied, if one is."""
    trainers: dict[str, str] = field(default_factory=dict)
    """For a run that uses the agent of another, the name of that other."""
    fallbacks: list[Inputs] = field(default_factory=list)
    """What to run in turn in place of the last run, for as long as that does harm."""

    def own_settings(self, earlier: Mapping[str, Any] | None) -> dict[str, str]:
        """Return what tells the user's objects apart. Refuse one that takes another's name."""
        known = dict((earlier or {}).get("own", {}))
        for role, own in (each for run in self.runs.values() for each in run.own.items()):
            if (was := known.setdefault(f"{role} {own.name}", own.settings)) != own.settings:
                raise InputError(
                    f"The study cannot be resumed: {own.name} had {was or 'no attributes'}, and "
                    f"now has {own.settings or 'none'}. To add it, give it a name in a dict."
                )
        return known

    def inputs(self, name: str, folder: Path) -> Inputs:
        """Return a run's inputs, with its trainer's agent once that is in the study's folder."""
        run = self.runs[name]
        if (
            name in self.trainers
            and (path := latest(folder / self.trainers[name] / AGENT)).exists()
        ):
            scenario = run.scenario.model_copy(update={"agent": path})
            return replace(run, scenario=scenario, agent=path.read_bytes())
        return run


def longest_first(runs: Mapping[str, Inputs]) -> dict[str, Inputs]:
    """Order the runs so that no worker starts a long one when the others are about to finish."""

    def effort(name: str) -> int:
        scenario = runs[name].scenario
        return _EFFORT.get(scenario.inverters, 0) + _EFFORT.get(scenario.capacitors, 0)

    return {name: runs[name] for name in sorted(runs, key=effort, reverse=True)}


def with_settings(inputs: Inputs, **changes: Any) -> Inputs:
    """Return the same files with other settings. Only a learner keeps the agent."""
    if changes["capacitors"] not in LEARNERS:
        changes |= {"agent": None, "freeze_agent": False}
        inputs = replace(inputs, agent=None)
    scenario = inputs.scenario.model_copy(update=changes)
    own = {role: own for role, own in inputs.own.items() if own.name == names_in(scenario)[role]}
    return replace(inputs, scenario=scenario, own=own)


def try_run(inputs: Inputs) -> dict[str, Any]:
    """Set a run up without starting it, and describe its data.

    The user's code need not be given again for runs that are finished, so it may be missing here.
    """
    names, idle = names_in(inputs.scenario), {"inverters": "off", "capacitors": "fixed"}
    lacking = {role for role, name in names.items() if is_own(name) and role not in inputs.own}
    lacking |= {"capacitors"} if "network" in lacking else set()
    inputs = with_settings(inputs, **{r: idle[r] if r in lacking else names[r] for r in idle})
    check_scenario(scenario := inputs.scenario, inputs.own)
    # The run as written, which relaxes the limits, would take long and refuses nothing more.
    quick = {
        "enforce_band": enforces_band(scenario),
        "loading_limit": None,
        "unbalance_limit": None,
    }
    inputs = replace(inputs, scenario=scenario.model_copy(update=quick))
    places_plants = scenario.add_pv and scenario.placement_seed is None
    with assemble(inputs) as parts:
        feeder = parts.loop.simulator.circuit.feeder
        return {
            "is_drawn": parts.profiles.is_synthetic or places_plants or draws_errors(scenario),
            "switches": feeder.banks.names or controls_taps(feeder, scenario),
            "slots": parts.profiles.slots,
            "load_source": parts.profiles.load_source,
            "pv_source": parts.profiles.pv_source,
            "circuit": parts.loop.simulator.circuit,
            "notes": parts.notes,
            "warnings": list(feeder.warnings),
        }


def describe_data(tried: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Return several runs' descriptions as one."""
    return {
        "slots": max(data["slots"] for data in tried),
        **{
            key: " or ".join(dict.fromkeys(data[key] for data in tried))
            for key in ("load_source", "pv_source")
        },
        "notes": list(dict.fromkeys(note for data in tried for note in data["notes"])),
        # Any other warning is shown under the names of the runs that give it.
        "warnings": [w for w in tried[0]["warnings"] if all(w in d["warnings"] for d in tried)],
    }


def check_same_request(
    inputs: Inputs, choices: Mapping[str, Any], earlier: Mapping[str, Any] | None
) -> dict[str, Any]:
    """Return all that decides a study's work outside its runs, and refuse to resume another's."""
    settings = inputs.scenario.model_dump(mode="json", exclude={"feeder", *PATH_KEYS})
    request = {**inputs.hashes(), **settings, **choices}
    for key, was in earlier["request"].items() if earlier else ():
        if (now := request.get(key, was)) != was:
            how = "" if key in inputs.hashes() else f" from {was} to {now}"
            raise InputError(f"The study cannot be resumed: {key} has changed{how}.")
    return request
