"""Putting a simulation together from its inputs. Every error in the input surfaces here."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

from cosim.control.inverters._adapter import UsersController
from cosim.control.inverters._base import Controller
from cosim.control.inverters._guard import GuardedController
from cosim.control.inverters._protocol import InverterController
from cosim.control.inverters._registry import check_controller, check_goal, controller_class
from cosim.control.switching._adapter import UsersPolicy
from cosim.control.switching._base import Setup
from cosim.control.switching._identity import identity_of
from cosim.control.switching._ledger import Ledger
from cosim.control.switching._protocol import CapacitorPolicy
from cosim.control.switching._registry import (
    LEARNERS,
    SEES_THE_FUTURE,
    check_policy,
    make_policy,
    with_taps,
)
from cosim.core._errors import InputError
from cosim.core._scenario import Scenario, knows_exactly
from cosim.core._scenario_file import load_scenario
from cosim.core._threads import one_thread
from cosim.models._lindistflow import LinearModels
from cosim.models._objective import Objective
from cosim.models._schedule import Schedule
from cosim.opendss.simulator._build import build_simulator
from cosim.profiles._profiles import Profiles
from cosim.running._inputs import Inputs
from cosim.sensing._errors import believed_circuit
from cosim.sensing._estimator import Estimator
from cosim.sensing._imperfect import ImperfectSensors
from cosim.sensing._sensors import Sensors
from cosim.simulation import Simulation

CUSTOM = "custom:"


@dataclass(frozen=True)
class Assembly:
    scenario: Scenario
    """As resolved: its `slots` is set."""
    simulation: Simulation
    profiles: Profiles

    @property
    def notes(self) -> list[str]:
        return [*self.simulation.simulator.circuit.notes, *self.profiles.notes]


def scenario_with_objects(feeder: Any, options: dict[str, Any]) -> tuple[Scenario, dict[str, Any]]:
    """Return the scenario, and the controller objects among the options, which it only names."""
    objects = {}
    for key in ("inverters", "capacitors"):
        given = options.get(key)
        if given is not None and not isinstance(given, str):
            if isinstance(given, type) or not isinstance(
                given, InverterController | CapacitorPolicy
            ):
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
    _check_together(scenario)
    return scenario, objects


def _check_together(scenario: Scenario) -> None:
    """Refuse settings that contradict each other."""
    if scenario.v_min_pu >= scenario.v_max_pu:
        raise InputError(
            f"--v-min-pu is {scenario.v_min_pu:g}, and must be below --v-max-pu, which is "
            f"{scenario.v_max_pu:g}."
        )
    if scenario.curtail and scenario.enforce_band is False:
        raise InputError("--curtail sheds power to keep the band, so it needs --enforce-band.")


@contextmanager
def assemble(
    inputs: Inputs,
    inverters: InverterController | None = None,
    capacitors: CapacitorPolicy | None = None,
) -> Iterator[Assembly]:
    """Yield a simulation at slot 0, and give its engine back afterwards."""
    with closing(build_simulator(inputs.script, inputs.scenario)) as simulator:
        circuit = simulator.circuit
        profiles = Profiles(circuit, inputs.scenario, inputs.load, inputs.pv)
        scenario = inputs.scenario.model_copy(update={"slots": profiles.slots})
        schedule = Schedule(circuit, profiles, scenario)
        believed = believed_circuit(circuit, scenario)
        models = LinearModels(believed)

        @cache
        def true_models() -> LinearModels:
            return models if believed is circuit else LinearModels(circuit)

        with one_thread():
            if inverters is None:
                if circuit.feeder.inverters.names:
                    check_goal(scenario)
                kind = controller_class(scenario.inverters)
                controller = kind(true_models() if kind.is_local else models, scenario)
            else:
                controller = UsersController(inverters, models, scenario)
            past = Schedule(circuit, profiles, scenario)
            sensors = _sensors(models, scenario, past, controller)
            planned_on = true_models() if scenario.capacitors in SEES_THE_FUTURE else models
            setup = Setup(
                planned_on, scenario, controller, identity_of(circuit.feeder), inputs.agent
            )
            policy = (
                make_policy(setup, schedule)
                if capacitors is None
                else with_taps(UsersPolicy(capacitors, setup), setup)
            )
        simulation = Simulation(
            schedule=schedule,
            simulator=simulator,
            sensors=sensors,
            objective=Objective(scenario, circuit.feeder),
            ledger=Ledger(circuit.feeder, scenario),
            slow=policy,
            fast=GuardedController(controller, models),
        )
        yield Assembly(scenario, simulation, profiles)


def _sensors(
    believed: LinearModels, scenario: Scenario, past: Schedule, controller: Controller
) -> Sensors:
    if knows_exactly(scenario):
        return Sensors(controller.estimator)
    estimator = controller.estimator or Estimator(believed, scenario)
    return ImperfectSensors(believed, scenario, past, estimator, controller.is_local)
