"""The paper's baselines `random` and `realtime`. Its `fixed` is the plain `Policy`."""

import numpy as np

from cosim.control.switching._base import Policy, Setup, Situation
from cosim.core._errors import InputError
from cosim.core._step import NO_ACTION, Action
from cosim.optimisation._constraints import is_least_squares
from cosim.optimisation._devices import Capacitors
from cosim.optimisation._linearisers import LinDistFlowLineariser
from cosim.optimisation._objectives import make_objective
from cosim.optimisation._problem import Problem


class Random(Policy):
    """Takes a uniformly random state before each interval."""

    def decide(self, now: Situation) -> Action:
        if now.occasion != "interval":
            return NO_ACTION
        rng = self.rng("random", now.observation.interval)
        return Action(bank_steps=rng.integers(self.banks.steps + 1))


class Realtime(Policy):
    """In every slot, relaxes the banks to [0, 1], solves jointly with the inverters, and rounds.

    The inverter controller then solves for the rounded states. As in the paper, the model is
    LinDistFlow, and the switching cost plays no part in the choice.
    """

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        if not is_least_squares(self.scenario):
            raise InputError(
                "--capacitors realtime serves only --objective deviation, with no band. Use "
                "--capacitors dqn, greedy or smoothed."
            )
        self._capacitors = Capacitors(setup.models.grid)
        objective = make_objective(self.scenario, self.feeder)
        self._lineariser = LinDistFlowLineariser(setup.models, objective, self._capacitors)

    def decide(self, now: Situation) -> Action:
        if now.occasion != "slot":
            return NO_ACTION
        slot, left = now.view.slot, now.observation.operations_left
        variables = self._lineariser.variables
        lower, upper = variables.bounds(slot)
        reach = np.clip([slot.bank_steps - left, slot.bank_steps + left], 0, self.banks.steps)
        lower[variables.banks], upper[variables.banks] = self._capacitors.closed(reach)
        relaxed = Problem(self._lineariser.at(slot)).solve(lower, upper)
        return self._capacitors.action(slot, relaxed[variables.banks])
