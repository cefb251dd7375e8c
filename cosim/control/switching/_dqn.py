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

from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.control.switching._base import Setup
from cosim.control.switching._candidates import MEMORIES
from cosim.control.switching._learner import Learner, Replay
from cosim.control.switching._network import Adam, Singles, backward, forward
from cosim.control.switching._pooled import LAST_INTERVAL, LONGEST, PooledPolicy
from cosim.core._arrays import Floats

_OUTLOOKS = np.array([4, 12, 48, 96])
"""For how many intervals each of the four longest memories is projected ahead."""
_TERMS = len(MEMORIES) + len(_OUTLOOKS)
_RECENT = np.isin(np.arange(_TERMS + 1), (1, 2, 3)).astype(np.float32) / 3
"""Takes the features to the mean regret over 1, 3 and 12 intervals."""
_PRIOR = np.array([-3, 0.5, -3, -3, -3, -3, -4, -4, -4, -4], np.float32)
"""Before any learning the last interval has weight 1, and the other terms 0.05 and 0.02."""
_NEAR_BEST = 0.3
_LARGE_ERROR = 0.2
_WEIGHT_DECAY = 0.1


def _evaluate(weights: list[Singles], features: Singles) -> tuple[Singles, Singles, list[Singles]]:
    """Return W for each candidate, the weights of its terms, and what passed through the layers.

    A candidate's features are its terms, and then the switching cost.
    """
    # numpy's log1p takes three times as long as its log, for digits that change no choice.
    passed = forward(weights, np.log(features + 1).reshape(-1, _TERMS + 1))
    terms = features[..., :_TERMS]
    output = (passed[-1] + _PRIOR).reshape(terms.shape)
    softplus = np.maximum(output, 0) + np.log(np.exp(-np.abs(output)) + 1)
    return np.vecdot(softplus, terms), softplus, passed


def loss_and_gradients(
    weights: list[Singles], features: Singles, target: Singles
) -> tuple[float, list[Singles]]:
    """Return how far W is from its targets, which have a row an interval and a column a state."""
    # Candidates far from the best never win, so their errors count for less.
    importance = (_NEAR_BEST + features @ _RECENT) ** -2
    importance /= importance.sum(axis=1, keepdims=True)
    value, softplus, passed = _evaluate(weights, features)
    error = value - target
    # An error that all candidates share changes no choice, so only the rest is learned.
    error -= (importance * error).sum(axis=1, keepdims=True)
    # The pseudo-Huber loss keeps one load spike from undoing days of learning.
    losses = np.sqrt(_LARGE_ERROR**2 + (importance * error * error).sum(axis=1, keepdims=True))
    per_value = importance * error / (losses * len(losses))
    per_output = per_value[..., None] * features[..., :_TERMS] * (1 - np.exp(-softplus))
    gradients = backward(weights, passed, per_output.reshape(-1, _TERMS))
    return float(losses.sum()) / len(losses) - _LARGE_ERROR, gradients


@dataclass(frozen=True)
class _State:
    """The state as the network sees it. Costs are in units of `scale`."""

    features: Singles
    switching: Floats
    """The cost of going from each candidate to each other."""
    scale: float


class Dqn(Learner, PooledPolicy):
    """Under a daily limit, the switching cost that it learns with includes the shadow price."""

    kind = "dqn"

    def __init__(self, setup: Setup) -> None:
        self._settings = settings = setup.scenario.dqn
        super().__init__(setup, [_TERMS + 1, *settings.hidden_units, _TERMS])
        size = len(self.pool.states)
        self.replay = Replay(
            settings.replay_size,
            features=(size, _TERMS + 1),
            cost=(size,),
            next_features=(size, _TERMS + 1),
            switching=(size, size),
            rescale=(1,),
        )
        self._adam = Adam(self.flat.size, settings.learning_rate, _WEIGHT_DECAY)
        self._state: _State | None = None

    def values(self) -> tuple[Floats, float]:
        assert self._state is not None
        return _evaluate(self.weights, self._state.features)[0].astype(float), self._state.scale

    def learn(self, interval: int) -> None:
        before, self._state = self._state, self._describe()
        if before is None or self.frozen:
            return
        cost = self.pool.costs[LAST_INTERVAL]
        self.replay.add(
            features=before.features,
            cost=(cost - cost.min()) / before.scale,
            next_features=self._state.features,
            switching=self._state.switching,
            rescale=self._state.scale / before.scale,
        )
        batch = self.replay.take(self.replay.draw(self.rng, interval, self._settings.batch_size))
        ahead = _evaluate(self.target_weights, batch["next_features"])[0]
        # The least along the first axis is much quicker to find than along the last.
        onward = np.add(batch["switching"].T, ahead.T[:, None], order="C")
        cost_to_go = onward.min(axis=0).T * batch["rescale"]
        target = batch["cost"] + self._settings.gamma * cost_to_go
        self.loss, gradients = loss_and_gradients(self.weights, batch["features"], target)
        self._adam.step(self.flat, gradients, self.replay.count)
        self.count_update(self._settings.target_update_intervals)

    def pool_changed(self) -> None:
        self._state = self._describe()

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {"moments": list(self._adam.moments)}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self._adam.moments = np.concatenate(state["moments"], axis=None).reshape(2, -1)
        self._state = self._describe() if self.pool.seen else None

    def _describe(self) -> _State:
        """Return the state now.

        A candidate's terms are its regrets, and then its outlooks: the least that starting from
        it would cost, with one switch allowed, if a memory's regrets went on for a while.
        """
        costs, states, prices = self.pool.costs, self.pool.states, self.devices.prices
        if self.ration.binds:
            prices = prices + self.ration.typical_prices()
        regrets = costs - costs.min(axis=1, keepdims=True)
        switching, price = np.abs(states[:, None] - states) @ prices, float(prices.max())
        ahead = regrets[-len(_OUTLOOKS) :] * _OUTLOOKS[:, None]
        outlooks = (ahead[:, None] + switching).min(axis=2)
        best, typical = abs(costs[LONGEST].min()), np.sort(regrets[LONGEST])[len(states) // 2]
        scale = max(min(typical, best) + price, 1e-9 * best, 1e-20)
        features = np.empty((len(states), _TERMS + 1), np.float32)
        features[:, :-1] = np.concatenate([regrets, outlooks]).T / scale
        features[:, -1] = price / scale
        return _State(features, switching / scale, scale)
