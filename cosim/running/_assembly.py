"""Putting a simulation together from its inputs. Every error in the input surfaces here."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any

from cosim.control.inverters._guard import GuardedController
from cosim.control.inverters._protocol import InverterController
from cosim.control.inverters._registry import check_controller, make_controller
from cosim.control.switching._base import Setup
from cosim.control.switching._protocol import CapacitorPolicy
from cosim.control.switching._registry import LEARNERS, check_policy, make_policy
from cosim.core._errors import InputError
from cosim.core._scenario import Scenario
from cosim.core._scenario_file import load_scenario
from cosim.core._threads import one_thread
from cosim.models._conditions import Conditions
from cosim.models._lindistflow import LinearModels
from cosim.opendss.simulator._build import build_simulator
from cosim.profiles._profiles import Profiles
from cosim.running._inputs import Inputs
from cosim.simulation import _Simulation

CUSTOM = "custom:"


@dataclass(frozen=True)
class Assembly:
    scenario: Scenario
    """As resolved: its `slots` is set."""
    simulation: _Simulation
    profiles: Profiles
    policy: CapacitorPolicy


def scenario_with_objects(feeder: Any, options: dict[str, Any]) -> tuple[Scenario, dict[str, Any]]:
    """Return the scenario, and the controller objects among the options, which it only names."""
    objects = {}
    for key in ("inverters", "capacitors"):
        given = options.get(key)
        if given is not None and not isinstance(given, str):
            if isinstance(given, type) or not hasattr(given, "decide"):
                raise InputError(f"{key} must be a name, or an object that has a decide method.")
            objects[key] = given
    names = {key: f"{CUSTOM}{type(given).__name__}" for key, given in objects.items()}
    scenario = load_scenario(feeder, **options | names)
    for key, check in (("inverters", check_controller), ("capacitors", check_policy)):
        name = getattr(scenario, key)
        if key not in objects and name.startswith(CUSTOM):
            raise InputError(f"{key} is '{name}'. Pass that object to cosim.run, or name another.")
        if key not in objects:
            check(name)
    if (scenario.agent or scenario.freeze_agent) and scenario.capacitors not in LEARNERS:
        raise InputError(
            f"--agent and --freeze-agent need --capacitors {' or '.join(LEARNERS)}, and it is "
            f"{scenario.capacitors}."
        )
    return scenario, objects


@contextmanager
def assemble(
    inputs: Inputs,
    inverters: InverterController | None = None,
    capacitors: CapacitorPolicy | None = None,
) -> Iterator[Assembly]:
    """Yield a simulation at slot 0, and give its engine back afterwards."""
    with closing(build_simulator(inputs.script, inputs.scenario)) as simulator:
        feeder = simulator.feeder
        profiles = Profiles(feeder, inputs.scenario, inputs.load, inputs.pv)
        scenario = inputs.scenario.model_copy(update={"slots": profiles.slots})
        models = LinearModels(feeder)
        conditions = Conditions(feeder, profiles, scenario.slot_minutes)
        for own in (inverters, capacitors):
            if own is not None and hasattr(own, "start"):
                own.start(feeder, scenario)
        with one_thread():
            if inverters is None:
                inverters = make_controller(scenario.inverters, models, scenario)
            if capacitors is None:
                capacitors = make_policy(Setup(models, scenario, inputs.agent), conditions)
        guarded = GuardedController(inverters, models, scenario)
        yield Assembly(
            scenario, _Simulation(scenario, conditions, simulator, guarded), profiles, capacitors
        )
