"""`realtime`: the paper's single-timescale baseline, which may switch in every slot."""

from functools import lru_cache

import numpy as np

from cosim.control.switching._base import BuiltInPolicy, Setup
from cosim.control.switching._cost_model import step_sizes
from cosim.core._arrays import Ints
from cosim.core._slot import Slot
from cosim.models._least_squares import BoxLeastSquares
from cosim.models._lindistflow import LinDistFlow


def _joint_problem(model: LinDistFlow) -> BoxLeastSquares:
    return BoxLeastSquares(np.hstack([model.per_kvar, model.per_bank]))


class Realtime(BuiltInPolicy):
    """Relaxes the states to [0, 1], solves jointly with the inverters on LinDistFlow, and rounds.

    The inverter controller then solves again for the rounded states. As in the paper, the
    switching cost plays no part in the choice.
    """

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._models = setup.models
        self._sizes = step_sizes(setup.models)
        self._problem = lru_cache(setup.models.grid.cache_size())(_joint_problem)

    def decide_slot(self, slot: Slot, operations_left: Ints) -> Ints:
        model, each = self._models.at(slot.taps), np.arange(len(self._sizes))
        fewest = np.maximum(slot.bank_steps - operations_left, 0)
        most = np.minimum(slot.bank_steps + operations_left, self.banks.steps)
        all_open = model.v_squared(slot) - model.per_bank @ self._sizes[each, slot.bank_steps]
        relaxed = self._problem(model).solve(
            all_open - self.scenario.target_pu**2,
            np.concatenate([slot.q_min_kvar, self._sizes[each, fewest]]),
            np.concatenate([slot.q_max_kvar, self._sizes[each, most]]),
        )
        return np.asarray(np.abs(self._sizes - relaxed[-len(each) :, None]).argmin(axis=1))
