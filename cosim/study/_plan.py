"""Which runs a study holds, and whether each of them can start."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

from cosim.control.inverters._registry import check_controller
from cosim.control.switching._registry import LEARNERS, check_policy
from cosim.core._errors import InputError
from cosim.core._scenario import Scenario
from cosim.results._comparison import run_name
from cosim.running._assembly import assemble, scenario_with_objects
from cosim.running._inputs import Inputs, read_inputs

# Rough time a slot, beyond that of the plain loop. Only the order of the sums matters.
_EFFORT = {
    "socp": 200,
    "socp-relaxed": 100,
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
    description: dict[str, Any]
    """The fixed part of comparison.json."""


def read_lists(inverters: Any, capacitors: Any, seeds: Any) -> dict[str, list[Any]]:
    """Return the three lists, checked. One that was not given is empty."""
    return {
        "inverters": _read_list("inverters", inverters, _name_reader(check_controller)),
        "capacitors": _read_list("capacitors", capacitors, _name_reader(check_policy)),
        "seeds": _read_list("seeds", seeds, _read_seed),
    }


def make_plan(
    scenario: Scenario, asked: dict[str, list[Any]], earlier: Mapping[str, Any] | None
) -> Plan:
    """Read the files and try the controllers. `asked` adds to the lists of an `earlier` study."""
    own = {"inverters": scenario.inverters, "capacitors": scenario.capacitors}
    lists = {
        key: list(dict.fromkeys([*(earlier[key] if earlier else ()), *asked[key]])) or [default]
        for key, default in (own | {"seeds": scenario.seed}).items()
    }
    lists = read_lists(**lists)
    learners = [name for name in lists["capacitors"] if name in LEARNERS]
    # This refuses an agent that no run would use.
    scenario_with_objects(
        scenario,
        {"inverters": lists["inverters"][0], "capacitors": (learners or lists["capacitors"])[0]},
    )
    inputs = read_inputs(scenario)
    runs = {run_name(*choice): _variant(inputs, *choice) for choice in product(*lists.values())}
    data = [_try(runs[name]) for name in _trial_runs(scenario, **lists)][0]  # noqa: RUF015
    return Plan(runs, {"feeder": Path(scenario.feeder).name, **lists, "runs": list(runs), **data})


def longest_first(runs: Mapping[str, Inputs]) -> dict[str, Inputs]:
    """Order the runs so that no worker starts a long one when the others are about to finish."""

    def effort(name: str) -> int:
        scenario = runs[name].scenario
        return _EFFORT.get(scenario.inverters, 0) + _EFFORT.get(scenario.capacitors, 0)

    return {name: runs[name] for name in sorted(runs, key=effort, reverse=True)}


def _read_list(key: str, given: Any, read: Callable[[Any], Any]) -> list[Any]:
    if given is None:
        return []
    if isinstance(given, str):
        given = [part.strip() for part in given.split(",")]
    items = list(given) if isinstance(given, Iterable) else [given]
    if not items or "" in items:
        raise InputError(f"--{key} is empty or has an empty entry.")
    values = [read(item) for item in items]
    for at, value in enumerate(values):
        if value in values[:at]:
            raise InputError(f"--{key} lists {value} twice.")
    return values


def _name_reader(check: Callable[[str], None]) -> Callable[[Any], str]:
    def read(item: Any) -> str:
        if not isinstance(item, str):
            raise InputError(
                f"compare takes controllers by name, and was given a {type(item).__name__}. Run "
                "your own controller with cosim.run and the same seeds."
            )
        check(item)
        return item

    return read


def _read_seed(item: Any) -> int:
    text = str(item)
    if not (text.isdecimal() and len(text) < 20 and int(text) < 2**63):
        raise InputError(
            f"--seeds has '{text}'. It takes whole numbers from 0, with commas, as in 0,1,2."
        )
    return int(text)


def _variant(inputs: Inputs, inverters: str, capacitors: str, seed: int) -> Inputs:
    changes: dict[str, Any] = {"inverters": inverters, "capacitors": capacitors, "seed": seed}
    if capacitors not in LEARNERS:
        changes |= {"agent": None, "freeze_agent": False}
        inputs = replace(inputs, agent=None)
    return replace(inputs, scenario=inputs.scenario.model_copy(update=changes))


def _trial_runs(
    scenario: Scenario, inverters: list[str], capacitors: list[str], seeds: list[int]
) -> list[str]:
    """Return a few runs that between them meet every refusal: a large feeder is slow to build."""
    names = [
        run_name(inverters[at % len(inverters)], capacitors[at % len(capacitors)], seeds[0])
        for at in range(max(len(inverters), len(capacitors)))
    ]
    if scenario.add_pv and scenario.placement_seed is None:
        # Each seed then has other plants, which an agent may not have been trained on.
        policy = max(capacitors, key=lambda name: name in LEARNERS)
        names += [run_name(inverters[0], policy, seed) for seed in seeds[1:]]
    return names


def _try(inputs: Inputs) -> dict[str, Any]:
    """Set a run up without starting it, and describe its data."""
    with assemble(inputs) as parts:
        return {
            "slots": parts.profiles.slots,
            "load_source": parts.profiles.load_source,
            "pv_source": parts.profiles.pv_source,
            "notes": parts.notes,
            "warnings": list(parts.simulation.simulator.circuit.feeder.warnings),
        }
