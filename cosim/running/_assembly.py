"""Putting the loop together from its inputs. Every error in the input surfaces here."""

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
from cosim.control.switching._base import Policy, Setup
from cosim.control.switching._identity import identity_of
from cosim.control.switching._limits import Ledger
from cosim.control.switching._modelled import ModelledPolicy
from cosim.control.switching._protocol import CapacitorPolicy
from cosim.control.switching._registry import LEARNERS, SEES_THE_FUTURE, check_policy, policy_class
from cosim.control.switching._tap_rule import WithTapRule
from cosim.core._errors import InputError
from cosim.core._scenario import Scenario, controls_taps, knows_exactly
from cosim.core._scenario_file import load_scenario
from cosim.core._threads import one_thread
from cosim.loop import Loop
from cosim.models._lindistflow import LinearModels
from cosim.opendss.simulator._build import build_simulator
from cosim.optimisation._objectives import make_objective
from cosim.profiles._profiles import Profiles
from cosim.profiles._schedule import Schedule
from cosim.running._inputs import Inputs
from cosim.sensing._errors import believed_circuit
from cosim.sensing._estimator import Estimator
from cosim.sensing._imperfect import ImperfectSensors
from cosim.sensing._sensors import Sensors

CUSTOM = "custom:"


@dataclass(frozen=True)
class Assembly:
    scenario: Scenario
    """As resolved: its `slots` is set."""
    loop: Loop
    profiles: Profiles

    @property
    def notes(self) -> list[str]:
        return [*self.loop.simulator.circuit.notes, *self.profiles.notes]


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
        raise InputError(
            "--curtail gives up solar power to keep the band, so it needs --enforce-band."
        )


@contextmanager
def assemble(
    inputs: Inputs,
    inverters: InverterController | None = None,
    capacitors: CapacitorPolicy | None = None,
) -> Iterator[Assembly]:
    """Yield the loop at slot 0, and give its engine back afterwards."""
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
                _policy(setup, schedule) if capacitors is None else UsersPolicy(capacitors, setup)
            )
            if controls_taps(circuit.feeder, scenario) and not isinstance(policy, ModelledPolicy):
                policy = WithTapRule(policy, setup)
        objective = make_objective(scenario, circuit.feeder)
        ledger = Ledger(circuit.feeder, scenario, objective)
        guarded = GuardedController(controller, models, sensors)
        loop = Loop(schedule, simulator, sensors, objective, ledger, policy, guarded)
        yield Assembly(scenario, loop, profiles)


def _policy(setup: Setup, schedule: Schedule) -> Policy:
    """Return the scenario's policy. Only those that see the future are given the schedule."""
    name, feeder = setup.scenario.capacitors, setup.models.grid.feeder
    if feeder.banks.names or controls_taps(feeder, setup.scenario):
        kind = policy_class(name)
        if feeder.banks.names or issubclass(kind, ModelledPolicy):
            policy: Policy = kind(setup, schedule) if name in SEES_THE_FUTURE else kind(setup)
            return policy
    if setup.agent is not None:
        raise InputError(
            f"The agent {setup.scenario.agent} was trained on a different feeder: this one has no "
            "controlled banks."
        )
    return Policy(setup)


def _sensors(
    believed: LinearModels, scenario: Scenario, past: Schedule, controller: Controller
) -> Sensors:
    if knows_exactly(scenario):
        return Sensors(controller.estimator)
    estimator = controller.estimator or Estimator(believed, scenario)
    return ImperfectSensors(believed, scenario, past, estimator, controller.is_local)
