"""The built-in capacitor policies by name. Each is imported only when it is used."""

from importlib import import_module

from cosim.control.switching._base import Policy, Setup
from cosim.core._errors import InputError, suggestion
from cosim.models._schedule import Schedule

POLICIES = {
    "dqn": "_dqn:Dqn",
    "dqn-paper": "_dqn_paper:DqnPaper",
    "greedy": "_greedy:Greedy",
    "fixed": "_fixed:Fixed",
    "random": "_random:Random",
    "realtime": "_realtime:Realtime",
    "native": "_fixed:Fixed",
    "best-fixed": "_best_fixed:BestFixed",
    "oracle": "_oracle:Oracle",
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
    name = setup.scenario.capacitors
    check_policy(name)
    if not setup.models.grid.feeder.banks.names:
        if setup.agent is not None:
            raise InputError(
                f"The agent {setup.scenario.agent} was trained on a different feeder: this one "
                "has no controlled banks."
            )
        name = "fixed"
    module, _, kind = POLICIES[name].partition(":")
    make = getattr(import_module(f"cosim.control.switching.{module}"), kind)
    policy: Policy = make(setup, schedule) if name in SEES_THE_FUTURE else make(setup)
    return policy
