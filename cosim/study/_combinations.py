"""The plan of a comparison: every combination of controllers, seeds and values."""

from collections.abc import Callable, Iterable, Mapping
from itertools import product
from pathlib import Path
from typing import Any

from cosim.control.inverters._registry import check_controller
from cosim.control.switching._registry import LEARNERS, check_policy
from cosim.core._errors import InputError
from cosim.core._scenario import Scenario
from cosim.results._comparison import run_name
from cosim.running._assembly import scenario_with_objects
from cosim.running._inputs import read_inputs
from cosim.study._plan import Plan, describe_data, try_run, with_settings
from cosim.study._vary import make_variants


def read_lists(inverters: Any, capacitors: Any, seeds: Any) -> dict[str, list[Any]]:
    """Return the three lists, checked. One that was not given is empty."""
    return {
        "inverters": _read_list("inverters", inverters, _name_reader(check_controller)),
        "capacitors": _read_list("capacitors", capacitors, _name_reader(check_policy)),
        "seeds": _read_list("seeds", seeds, _read_seed),
    }


def make_plan(
    scenario: Scenario,
    asked: dict[str, list[Any]],
    vary: tuple[str, list[Any]] | None,
    earlier: Mapping[str, Any] | None,
) -> Plan:
    """Read the files and try the controllers. `asked` adds to the lists of an `earlier` study."""
    single = {"inverters": scenario.inverters, "capacitors": scenario.capacitors}
    lists = {
        key: list(dict.fromkeys([*(earlier[key] if earlier else ()), *asked[key]])) or [default]
        for key, default in (single | {"seeds": scenario.seed}).items()
    }
    lists = read_lists(**lists)
    learners = [name for name in lists["capacitors"] if name in LEARNERS]
    controllers = {
        "inverters": lists["inverters"][0],
        "capacitors": (learners or lists["capacitors"])[0],
    }
    variants, varied = make_variants(scenario, vary, earlier)
    runs, slots, labels, tried = {}, {}, {}, []
    for variant in variants:
        scenario_with_objects(variant.scenario, controllers)  # Refuses an agent that no run uses.
        inputs = read_inputs(variant.scenario)
        own = {
            run_name(i, c, seed): with_settings(inputs, inverters=i, capacitors=c, seed=seed)
            for i, c, seed in product(*lists.values())
        }
        data, *_ = (try_run(own[name]) for name in _trial_runs(variant.scenario, **lists))
        tried.append(data)
        for name, run in own.items():
            name += variant.suffix
            runs[name], slots[name], labels[name] = run, data["slots"], variant.label
    description = {"feeder": Path(scenario.feeder).name, **lists, **describe_data(tried)}
    if varied is None:
        return Plan(runs, slots, description)
    varied["slots"] = [data["slots"] for data in tried]
    return Plan(runs, slots, description | {"vary": varied}, labels)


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
