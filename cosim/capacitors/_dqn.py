"""`dqn`: a deep Q-network that starts from the feeder model and learns what it leaves out.

    Q(s, a) = switching cost to reach a  +  W(s, a)
    W(s, a) = last interval's cost of a  +  learned remainder

The banks do not change the loads, so one interval shows what every state would have cost: the
measured AC voltages give the cost of the state that was taken, and LinDistFlow the differences
from it. Every candidate therefore has a temporal-difference target, and nothing is explored:

    W(s, a)  <-  cost'(a) + gamma * min over a' of [switching cost from a to a' + W_target(s', a')]

One network scores all candidates. It sees each one's regret (its cost above the best one's) over
several memories, and answers with a weight for each, so it is free of the feeder's scale.
"""

from typing import Any

import numpy as np
import torch
from torch.optim.adam import adam

from cosim._arrays import Floats, Ints
from cosim._slot import Interval
from cosim.capacitors._base import Setup
from cosim.capacitors._candidates import MEMORIES, Candidates
from cosim.capacitors._cost_model import CostModel
from cosim.capacitors._learner import Learner, Replay, as_arrays, as_tensors
from cosim.capacitors._protocol import Observation
from cosim.capacitors._states import allowed, operations

_LAST_INTERVAL = 1
_OUTLOOKS = np.array([4, 12, 48, 96])
"""For how many intervals each of the four longest memories is projected ahead."""
_TERMS = len(MEMORIES) + len(_OUTLOOKS)
_INPUTS = _TERMS + 3
_WEIGHT_DECAY = 0.1


def value(weights: list[torch.Tensor], terms: torch.Tensor, context: torch.Tensor) -> torch.Tensor:
    """Return W for each candidate, from its terms and the context that all candidates share."""
    x = torch.cat([terms.log1p(), context[..., None, :].expand(*terms.shape[:-1], -1)], dim=-1)
    for layer in range(0, len(weights), 2):
        x = (x.relu() if layer else x) @ weights[layer] + weights[layer + 1]
    return terms[..., _LAST_INTERVAL] + _OUT * (x * terms).sum(dim=-1)


_OUT = 0.1
_CLOCK = 1.0


class Dqn(Learner):
    kind = "dqn"

    def __init__(self, setup: Setup) -> None:
        self._settings = settings = setup.scenario.dqn
        super().__init__(setup, [_INPUTS, *settings.hidden_units, _TERMS])
        self._model = CostModel(setup.models, setup.scenario)
        self._switch_cost = setup.scenario.switch_cost
        self._pool = Candidates(self._model, self.banks, settings.candidates, self._switch_cost)
        size = len(self._pool.states)
        self.replay = Replay(
            settings.replay_size,
            terms=(size, _TERMS),
            context=(3,),
            cost=(size,),
            next_terms=(size, _TERMS),
            next_context=(3,),
            switching=(size, size),
            rescale=(),
        )
        self._moments = [torch.zeros_like(weight) for weight in 2 * self.weights]
        self._adam_steps = 0
        self._seen: dict[str, Any] | None = None
        self._hour = 0.0

    def decide(self, observation: Observation) -> Ints:
        self._hour, self._seen = observation.hour, None
        if not self._pool.seen:
            return observation.bank_steps
        self._seen = seen = self._describe(observation.hour)
        with torch.no_grad():
            w = value(
                self.weights, torch.from_numpy(seen["terms"]), torch.from_numpy(seen["context"])
            )
        moves = operations(self._pool.states, observation.bank_steps)
        q = (self._switch_cost / seen["scale"] + 1e-9) * moves + w.numpy().astype(float)
        best = np.argmin(np.where(allowed(self._pool.states, observation), q, np.inf))
        return np.asarray(self._pool.states[best].copy())

    def observe(self, interval: Interval) -> None:
        self.loss = None
        if not interval.converged:
            return
        results, pool = interval.slots, self._pool
        pool.record(self._model.rows(results, np.array([result.v_ac_pu for result in results])))
        if self._seen is not None and not self.frozen:
            self._remember(self._seen, self._hour + len(results) * self.scenario.slot_minutes / 60)
            self._descend(
                self.replay.sample(self.rng("replay", interval.index), self._settings.batch_size)
            )
            self.count_update(self._settings.target_update_intervals)
        pool.renew(results[-1].slot.bank_steps, len(results))

    def get_state(self) -> dict[str, Any]:
        own = {"moments": as_arrays(self._moments), "adam_steps": self._adam_steps}
        return super().get_state() | own | {"candidates": self._pool.get_state()}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self._moments, self._adam_steps = as_tensors(state["moments"]), state["adam_steps"]
        self._pool.set_state(state["candidates"])

    def _describe(self, hour: float) -> dict[str, Any]:
        """Return the state as the network sees it, in units of `scale`.

        A candidate's terms are its regrets, and then its outlooks: the least that starting from
        it would cost, with one switch allowed, if a memory's regrets went on for a while.
        """
        costs, states = self._pool.costs, self._pool.states
        regrets = costs - costs.min(axis=1, keepdims=True)
        switching = self._switch_cost * operations(states[:, None], states)
        ahead = regrets[-len(_OUTLOOKS) :] * _OUTLOOKS[:, None]
        outlooks = (ahead[:, None] + switching).min(axis=2)
        scale = max(np.median(regrets[-1]) + self._switch_cost, 1e-9 * costs[-1].min(), 1e-20)
        angle = 2 * np.pi * hour / 24
        context = [self._switch_cost / scale, _CLOCK * np.sin(angle), _CLOCK * np.cos(angle)]
        return {
            "terms": (np.vstack([regrets, outlooks]).T / scale).astype(np.float32),
            "context": np.array(context, dtype=np.float32),
            "switching": switching / scale,
            "scale": scale,
        }

    def _remember(self, before: dict[str, Any], hour: float) -> None:
        after = self._describe(hour)
        cost: Floats = self._pool.costs[_LAST_INTERVAL]
        self.replay.add(
            terms=before["terms"],
            context=before["context"],
            cost=(cost - cost.min()) / before["scale"],
            next_terms=after["terms"],
            next_context=after["context"],
            switching=after["switching"],
            rescale=after["scale"] / before["scale"],
        )

    def _descend(self, batch: dict[str, torch.Tensor]) -> None:
        with torch.no_grad():
            ahead = value(self.target_weights, batch["next_terms"], batch["next_context"])
            cost_to_go = (batch["switching"] + ahead[:, None]).amin(dim=2) * batch["rescale"][
                :, None
            ]
            target = batch["cost"] + self._settings.gamma * cost_to_go
            # Candidates far from the best never win, so their errors count for less.
            importance = (
                _SOFT + batch["terms"][..., _LAST_INTERVAL : _LAST_INTERVAL + 3].mean(dim=-1)
            ) ** -2
            importance /= importance.sum(dim=1, keepdim=True)
        weights = [weight.detach().requires_grad_() for weight in self.weights]
        error = value(weights, batch["terms"], batch["context"]) - target
        # An error that all candidates share changes no choice, so only the rest is learned.
        error = error - (importance * error).sum(dim=1, keepdim=True)
        loss = (importance * error.square()).sum(dim=1).mean()
        gradients = list(torch.autograd.grad(loss, weights))
        count = len(weights)
        adam(
            self.weights,
            gradients,
            self._moments[:count],
            self._moments[count:],
            [],
            [torch.tensor(float(self._adam_steps)) for _ in weights],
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
        self._adam_steps += 1
        self.loss = loss.item()


_SOFT = 0.3
