"""The built-in switching policies by name. Each is imported only when it is used."""

from importlib import import_module
from typing import Any

from cosim.control.switching._base import Policy, Setup
from cosim.control.switching._hindsight import can_list_states
from cosim.control.switching._modelled import ModelledPolicy, is_reduced
from cosim.control.switching._tap_rule import WithTapRule
from cosim.core._errors import InputError, suggestion
from cosim.core._scenario import Scenario
from cosim.models._controls import controls_taps
from cosim.models._schedule import Schedule

POLICIES = {
    "dqn": "_dqn:Dqn",
    "dqn-paper": "_dqn_paper:DqnPaper",
    "greedy": "_greedy:Greedy",
    "smoothed": "_smoothed:PooledSmoothed",
    "fixed": "_fixed:Fixed",
    "random": "_random:Random",
    "realtime": "_realtime:Realtime",
    "native": "_fixed:Fixed",
    "best-fixed": "_best_fixed:BestFixed",
    "oracle": "_oracle:Oracle",
}
# What these become where they cannot cost every state.
_SEARCHING = {
    "greedy": "_smoothed:LastInterval",
    "smoothed": "_smoothed:RationedSmoothed",
    "best-fixed": "_lookahead:SearchedBestFixed",
    "oracle": "_lookahead:RecedingOracle",
}
LEARNERS = ("dqn", "dqn-paper")
SEES_THE_FUTURE = ("best-fixed", "oracle")


def check_policy(name: str) -> None:
    if name not in POLICIES:
        raise InputError(
            f"--capacitors is '{name}', and must be one of {', '.join(POLICIES)}."
            f"{suggestion(name, POLICIES)}"
        )


def make_policy(setup: Setup, schedule: Schedule) -> Policy:
    """Return the scenario's policy. Only those that see the future are given the schedule."""
    name, feeder = setup.scenario.capacitors, setup.models.grid.feeder
    check_policy(name)
    lists_states = can_list_states(setup) if name in SEES_THE_FUTURE else is_reduced(setup)
    if not (feeder.banks.names or controls_taps(feeder, setup.scenario)):
        name = "fixed"
    make = _imported(POLICIES[name] if lists_states else _SEARCHING.get(name, POLICIES[name]))
    moves_taps = controls_taps(feeder, setup.scenario) and issubclass(make, ModelledPolicy)
    if not feeder.banks.names and not moves_taps:
        if setup.agent is not None:
            raise InputError(
                f"The agent {setup.scenario.agent} was trained on a different feeder: this one "
                "has no controlled banks."
            )
        return with_taps(Policy(setup), setup)
    return with_taps(make(setup, schedule) if name in SEES_THE_FUTURE else make(setup), setup)


def with_taps(policy: Policy, setup: Setup) -> Policy:
    """Return the policy, with a rule for the controlled taps if it may leave them undecided."""
    needs_rule = controls_taps(policy.feeder, setup.scenario) and not isinstance(
        policy, ModelledPolicy
    )
    return WithTapRule(policy, setup) if needs_rule else policy


def _imported(where: str) -> Any:
    module, _, kind = where.partition(":")
    return getattr(import_module(f"cosim.control.switching.{module}"), kind)


def exempt_from_limits(scenario: Scenario) -> bool:
    """Return whether the scenario sets a daily limit that its policy does not have to keep."""
    limits = (scenario.max_daily_operations, scenario.max_daily_taps)
    return scenario.capacitors in SEES_THE_FUTURE and limits != (None, None)
