"""`dqn-paper`: Algorithm 1 of Yang, Wang, Sadeghi, Giannakis and Sun (arXiv:1904.09374)."""

import math
from typing import Any

import numpy as np
from scipy.special import expit

from cosim.control.switching._base import Setup
from cosim.control.switching._devices import all_states
from cosim.control.switching._learner import Learner, Replay
from cosim.control.switching._network import Singles, backward, forward
from cosim.control.switching._protocol import Observation
from cosim.core._arrays import Floats, Ints
from cosim.core._errors import InputError
from cosim.core._step import Action, IntervalRecord


def hyper_q(weights: list[Singles], states: Singles) -> Singles:
    """Evaluate all K networks at once: (batch, inputs) to (K, batch, actions of a group)."""
    return np.asarray(expit(forward(weights, states)[-1]))


def squared_error_and_gradients(
    weights: list[Singles], states: Singles, places: Ints, target: Singles
) -> tuple[float, list[Singles]]:
    """Return half the mean squared error of Q, where each experience has a network of its own.

    `places` is each one's action, counted within its network.
    """
    passed, chosen = forward(weights, states[:, None]), (np.arange(len(states)), 0, places)
    q = expit(passed[-1][chosen])
    slope = np.zeros_like(passed[-1])
    slope[chosen] = (q - target) * q * (1 - q) / len(q)
    return float(np.mean((q - target) ** 2)) / 2, backward(weights, passed, slope)


class DqnPaper(Learner):
    """The state is the last interval's mean active power at each bus, and the banks' states.

    The sigmoid keeps Q below 1, so a cost is scaled by (1 - gamma) / (2 * mean cost), with the
    mean taken while the agent still explores. An average policy then has Q near 0.5.
    """

    kind = "dqn-paper"

    def __init__(self, setup: Setup) -> None:
        feeder, self._settings = setup.models.grid.feeder, setup.scenario.dqn_paper
        self._actions = all_states(feeder.banks, self.kind)
        count = len(self._actions)
        self._groups = self._settings.groups or (1 if count <= 16 else min(count // 4, 64))
        if self._groups > count:
            raise InputError(f"dqn_paper.groups is {self._groups}, above the {count} bank states.")
        self._group_size = math.ceil(count / self._groups)

        buses, self._bus_of = np.unique(
            [*feeder.loads.buses, *feeder.inverters.buses], return_inverse=True
        )
        nameplate_kw = np.abs(np.concatenate([feeder.loads.kw, feeder.inverters.rated_kw]))
        self._bus_kw = np.maximum(np.bincount(self._bus_of, nameplate_kw), 1e-9)
        inputs = len(buses) + len(feeder.banks.names)
        widths = [inputs, *self._settings.hidden_units, self._group_size]
        super().__init__(setup, widths, self._groups)
        self.learned.setdefault("cost_scale", 0.0)
        self.replay = Replay(
            self._settings.replay_size, state=(inputs,), action=(), cost=(), next_state=(inputs,)
        )
        self._cost_to_go = np.full(self._settings.replay_size, np.nan, np.float32)
        """What the target network makes of each next state in the replay, once it is asked."""
        self._power: Floats | None = None
        self._state = np.zeros(inputs)

    def decide(self, observation: Observation) -> Action:
        stage = (self.learned["updates"] + 1) // self._settings.epsilon_step_intervals
        self.epsilon = 0.0 if self.frozen else max(10 - stage, 0) / 10
        self._state = self._encode(observation.bank_steps)
        in_reach = (
            np.abs(self._actions - observation.bank_steps) <= observation.operations_left
        ).all(axis=1)
        if self.epsilon:
            rng = self.rng("explore", observation.interval)
            if rng.random() < self.epsilon:
                return Action(bank_steps=self._actions[rng.choice(np.flatnonzero(in_reach))])
        q = self._q(self.weights, self._state[None].astype(np.float32))[0]
        return Action(bank_steps=self._actions[np.argmin(np.where(in_reach, q, np.inf))])

    def observe(self, interval: IntervalRecord) -> None:
        self.loss = None
        if not interval.converged:
            return
        slots = [result.slot for result in interval.slots]
        totals = -sum(slot.load_kw for slot in slots), sum(slot.pv_kw for slot in slots)
        device_kw = np.concatenate(totals) / len(slots)
        self._power = np.bincount(self._bus_of, device_kw) / self._bus_kw
        if self.frozen:
            return
        steps = slots[-1].bank_steps
        row = self.replay.add(
            state=self._state,
            action=np.ravel_multi_index(tuple(steps), tuple(self.banks.steps + 1)),
            cost=interval.cost_total,
            next_state=self._encode(steps),
        )
        self._cost_to_go[row] = np.nan
        if self.epsilon:
            excess = interval.cost_total - self.learned["cost_scale"]
            self.learned["cost_scale"] += excess / (self.learned["updates"] + 1)
        self._descend(self.replay.draw(self.rng, interval.index, self._settings.batch_size))
        if self.count_update(self._settings.target_update_intervals):
            self.forget()

    def forget(self) -> None:
        self._cost_to_go[:] = np.nan

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {"power": self._power}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self._power = state["power"]

    def _encode(self, steps: Ints) -> Floats:
        power = np.zeros(len(self._bus_kw)) if self._power is None else self._power
        return np.concatenate([power, steps / self.banks.steps])

    def _q(self, weights: list[Singles], states: Singles) -> Singles:
        by_group = hyper_q(weights, states)
        return by_group.swapaxes(0, 1).reshape(len(states), -1)[:, : len(self._actions)]

    def _descend(self, rows: Ints) -> None:
        """Take one SGD step on the mini-batch loss, half the mean squared temporal difference."""
        gamma, batch = self._settings.gamma, self.replay.take(rows)
        cost = batch["cost"] * (1 - gamma) / max(2 * self.learned["cost_scale"], 1e-30)
        if (new := np.isnan(self._cost_to_go[rows])).any():
            ahead = self._q(self.target_weights, batch["next_state"][new])
            self._cost_to_go[rows[new]] = ahead.min(axis=1)
        target = np.minimum(cost + gamma * self._cost_to_go[rows], 1)

        # Only the network that holds an experience's action has a gradient, so only it is run.
        groups, places = np.divmod(batch["action"].astype(np.int64), self._group_size)
        used = [weight[groups] for weight in self.weights]
        self.loss, gradients = squared_error_and_gradients(used, batch["state"], places, target)
        for weight, gradient in zip(self.weights, gradients, strict=True):
            gradient *= self._settings.learning_rate
            for group, part in zip(groups.tolist(), gradient, strict=True):
                weight[group] -= part
