"""`dqn`: a deep Q-network that starts from the feeder model and learns what it leaves out.

    Q(s, a) = switching cost to reach a  +  W(s, a)

The banks do not change the loads, so one interval shows what every state would have cost: the
measured AC voltages give the cost of the state that was taken, and LinDistFlow the differences
from it. Every candidate therefore has a temporal-difference target, and nothing is explored:

    W(s, a)  <-  cost'(a) + gamma * min over a' of [switching cost from a to a' + W_target(s', a')]

One network scores all candidates. It sees each one's regret (its cost above the best one's) over
several memories, and answers with a positive weight for each. W is the weighted sum, so it is
free of the feeder's scale, and a state that is bad on every memory can never win.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn.functional import softplus
from torch.optim.adam import adam

from cosim.control.switching._base import Setup
from cosim.control.switching._candidates import MEMORIES, Candidates
from cosim.control.switching._devices import Reach, operations, within
from cosim.control.switching._learner import Learner, Replay, as_arrays, as_tensors
from cosim.control.switching._modelled import ModelledPolicy
from cosim.control.switching._protocol import Observation
from cosim.core._arrays import Floats
from cosim.core._errors import SolverError
from cosim.core._step import NO_ACTION, Action, IntervalRecord

_OUTLOOKS = np.array([4, 12, 48, 96])
"""For how many intervals each of the four longest memories is projected ahead."""
_TERMS = len(MEMORIES) + len(_OUTLOOKS)
_LAST_INTERVAL, _RECENT = 1, slice(1, 4)
_PRIOR = torch.tensor([-3, 0.5, -3, -3, -3, -3, -4, -4, -4, -4])
"""Before any learning the last interval has weight 1, and the other terms 0.05 and 0.02."""
_NEAR_BEST = 0.3
_LARGE_ERROR = 0.2
_WEIGHT_DECAY = 0.1


def _value(weights: list[torch.Tensor], features: torch.Tensor) -> torch.Tensor:
    """Return W for each candidate. Its features are its terms, and then the switching cost."""
    x = features.log1p().flatten(end_dim=-2)
    for layer in range(0, len(weights), 2):
        x = torch.addmm(weights[layer + 1], x.relu_() if layer else x, weights[layer])
    terms = features[..., :_TERMS]
    return (softplus(x + _PRIOR).view_as(terms) * terms).sum(dim=-1)


@dataclass(frozen=True)
class _State:
    """The state as the network sees it. Costs are in units of `scale`."""

    features: NDArray[np.float32]
    switching: Floats
    """The cost of going from each candidate to each other."""
    scale: float


class Dqn(Learner, ModelledPolicy):
    kind = "dqn"

    def __init__(self, setup: Setup) -> None:
        self._settings = settings = setup.scenario.dqn
        super().__init__(setup, [_TERMS + 1, *settings.hidden_units, _TERMS])
        self._price = float(self.devices.prices.max())
        self._reach: Reach | None = None
        self._pool = Candidates(self.model, self.banks, settings.candidates)
        size = len(self._pool.states)
        self.replay = Replay(
            settings.replay_size,
            features=(size, _TERMS + 1),
            cost=(size,),
            next_features=(size, _TERMS + 1),
            switching=(size, size),
            rescale=(1,),
        )
        self._moments = [torch.zeros_like(weight) for weight in 2 * self.weights]
        self._state: _State | None = None

    def decide(self, observation: Observation) -> Action:
        state, states = self._state, self._pool.states
        current, reach = self.devices.state(observation), self.devices.reach(observation)
        # With the taps at their daily limit, most of what a free search found would be barred.
        self._reach = reach if self.devices.taps else None
        if state is None:
            return NO_ACTION
        w = _value(self.weights, torch.from_numpy(state.features)).numpy()
        # The small extra price keeps the banks still on a tie.
        q = (
            self.devices.price(states, current) / state.scale
            + 1e-9 * operations(states, current)
            + w
        )
        return self.devices.action(states[np.argmin(np.where(within(states, reach), q, np.inf))])

    def observe(self, interval: IntervalRecord) -> None:
        self.loss = None
        if (rows := self.rows(interval)) is None:
            return
        results, settings = interval.slots, self._settings
        try:
            self._pool.record(rows, len(results))
        except SolverError:
            return
        before, self._state = self._state, self._describe()
        if before is not None and not self.frozen:
            self._remember(before, self._state)
            self._descend(
                self.replay.sample(self.rng("replay", interval.index), settings.batch_size)
            )
            self.count_update(settings.target_update_intervals)
        with suppress(SolverError):
            self._pool.renew(self.devices.state_in(results[-1].slot), len(results), self._reach)
        self._state = self._describe()

    def get_state(self) -> dict[str, Any]:
        own = {"moments": as_arrays(self._moments), "candidates": self._pool.get_state()}
        return super().get_state() | own

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self._moments = as_tensors(state["moments"])
        self._pool.set_state(state["candidates"])
        self._state = self._describe() if self._pool.seen else None

    def _describe(self) -> _State:
        """Return the state now.

        A candidate's terms are its regrets, and then its outlooks: the least that starting from
        it would cost, with one switch allowed, if a memory's regrets went on for a while.
        """
        costs, states = self._pool.costs, self._pool.states
        regrets = costs - costs.min(axis=1, keepdims=True)
        switching = self.devices.price(states[:, None], states)
        ahead = regrets[-len(_OUTLOOKS) :] * _OUTLOOKS[:, None]
        outlooks = (ahead[:, None] + switching).min(axis=2)
        best, typical_regret = abs(costs[-1].min()), np.sort(regrets[-1])[len(states) // 2]
        scale = max(min(typical_regret, best) + self._price, 1e-9 * best, 1e-20)
        features = np.vstack([regrets, outlooks, np.full(len(states), self._price)]).T
        return _State((features / scale).astype(np.float32), switching / scale, scale)

    def _remember(self, before: _State, after: _State) -> None:
        cost = self._pool.costs[_LAST_INTERVAL]
        self.replay.add(
            features=before.features,
            cost=(cost - cost.min()) / before.scale,
            next_features=after.features,
            switching=after.switching,
            rescale=after.scale / before.scale,
        )

    def _descend(self, batch: dict[str, torch.Tensor]) -> None:
        ahead = _value(self.target_weights, batch["next_features"])
        cost_to_go = (batch["switching"] + ahead[:, None]).amin(dim=2) * batch["rescale"]
        target = batch["cost"] + self._settings.gamma * cost_to_go
        # Candidates far from the best never win, so their errors count for less.
        importance = (_NEAR_BEST + batch["features"][..., _RECENT].mean(dim=-1)) ** -2
        importance /= importance.sum(dim=1, keepdim=True)

        weights = [weight.detach().requires_grad_() for weight in self.weights]
        error = _value(weights, batch["features"]) - target
        # An error that all candidates share changes no choice, so only the rest is learned.
        error = error - (importance * error).sum(dim=1, keepdim=True)
        # The pseudo-Huber loss keeps one load spike from undoing days of learning.
        loss = (_LARGE_ERROR**2 + (importance * error.square()).sum(dim=1)).sqrt().mean()
        self._adam_step(list(torch.autograd.grad(loss, weights)))
        self.loss = loss.item() - _LARGE_ERROR

    def _adam_step(self, gradients: list[torch.Tensor]) -> None:
        # The optimiser class would import torch's compiler, which takes longer than a short run.
        count = len(gradients)
        adam(
            self.weights,
            gradients,
            self._moments[:count],
            self._moments[count:],
            [],
            [torch.tensor(self.replay.count - 1.0) for _ in gradients],
            fused=True,
            decoupled_weight_decay=True,
            amsgrad=False,
            beta1=0.9,
            beta2=0.999,
            lr=self._settings.learning_rate,
            weight_decay=_WEIGHT_DECAY,
            eps=1e-8,
            maximize=False,
        )
