"""`realtime`: the paper's single-timescale baseline, which may switch in every slot."""

from functools import lru_cache

import numpy as np

from cosim.control.switching._base import Policy, Setup
from cosim.control.switching._protocol import Observation
from cosim.core._errors import InputError
from cosim.core._step import Action, View
from cosim.models._controls import step_sizes
from cosim.models._least_squares import BoxLeastSquares
from cosim.models._lindistflow import LinDistFlow


def _joint_problem(model: LinDistFlow) -> BoxLeastSquares:
    return BoxLeastSquares(np.hstack([model.per_kvar, model.per_bank]))


class Realtime(Policy):
    """Relaxes the states to [0, 1], solves jointly with the inverters on LinDistFlow, and rounds.

    The inverter controller then solves again for the rounded states. As in the paper, the
    switching cost plays no part in the choice.
    """

    acts_in_every_slot = True

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        if not self.objective.is_least_squares:
            raise InputError(
                "--capacitors realtime serves only --objective deviation, with no band. Use "
                "--capacitors dqn, greedy or smoothed."
            )
        self._models = setup.models
        self._sizes = step_sizes(setup.models.grid.circuit)
        self._problem = lru_cache(setup.models.grid.cache_size())(_joint_problem)

    def decide_slot(self, view: View, observation: Observation) -> Action:
        slot, operations_left = view.slot, observation.operations_left
        model, each = self._models.at(slot.taps), np.arange(len(self._sizes))
        fewest = np.maximum(slot.bank_steps - operations_left, 0)
        most = np.minimum(slot.bank_steps + operations_left, self.banks.steps)
        all_open = model.v_squared(slot) - model.per_bank @ self._sizes[each, slot.bank_steps]
        relaxed = self._problem(model).solve(
            self.objective.deviation(all_open),
            np.concatenate([slot.q_min_kvar, self._sizes[each, fewest]]),
            np.concatenate([slot.q_max_kvar, self._sizes[each, most]]),
        )
        return Action(bank_steps=np.abs(self._sizes - relaxed[-len(each) :, None]).argmin(axis=1))
