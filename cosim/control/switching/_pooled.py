"""What the policies that score a pool of candidate states share."""

from typing import Any

import numpy as np

from cosim.control.switching._base import Setup
from cosim.control.switching._candidates import Candidates
from cosim.control.switching._devices import Reach, operations, within
from cosim.control.switching._modelled import ModelledPolicy
from cosim.control.switching._protocol import Observation
from cosim.control.switching._ration import Ration
from cosim.core._arrays import Floats
from cosim.core._errors import SolverError
from cosim.core._step import NO_ACTION, Action, IntervalRecord

LAST_INTERVAL, LONGEST = 1, -1
"""Two of the candidates' memories."""


class PooledPolicy(ModelledPolicy):
    """Takes the candidate whose value, with the price of getting there, is least."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.pool = Candidates(self.model, self.banks, setup.scenario.dqn.candidates)
        self.ration = Ration(self.devices, setup.scenario)
        self._reach: Reach | None = None

    def values(self) -> tuple[Floats, float]:
        """Return what each candidate is expected to cost from here on, and in what unit."""
        raise NotImplementedError

    def learn(self, interval: int) -> None:
        """Called once the pool's costs take in an interval."""

    def pool_changed(self) -> None:
        """Called once the pool has other candidates."""

    def decide(self, observation: Observation) -> Action:
        devices, states, ration = self.devices, self.pool.states, self.ration
        current, reach = devices.state(observation), devices.reach(observation)
        # At a daily limit, most of what a free search found would be barred.
        self._reach = reach if devices.taps or ration.binds else None
        if not self.pool.seen:
            return NO_ACTION
        values, unit = self.values()
        price = devices.price(states, current)
        if ration.binds:
            usual = self.pool.costs[LONGEST]
            price = price + np.abs(states - current) @ ration.prices(observation)
            price += ration.stranding(states, usual - usual.min(), observation)
        # The small extra price keeps the banks still on a tie.
        total = price / unit + 1e-9 * operations(states, current) + values
        total[~within(states, reach)] = np.inf
        return devices.action(states[total.argmin()]) if total.min() < np.inf else NO_ACTION

    def observe(self, interval: IntervalRecord) -> None:
        self.loss, pool, slots = None, self.pool, interval.slots
        if (rows := self.rows(interval)) is None:
            return
        try:
            pool.record(rows, len(slots))
        except SolverError:
            self.failures += 1
            return
        if self.ration.binds:
            last = pool.costs[LAST_INTERVAL]
            self.ration.observe(float(last[pool.costs[LONGEST].argmin()] - last.min()))
        self.learn(interval.index)
        try:
            changed = pool.renew(self.devices.state_in(slots[-1].slot), len(slots), self._reach)
        except SolverError:
            self.failures += 1
            changed = True
        if changed:
            self.pool_changed()

    def get_state(self) -> dict[str, Any]:
        own = {"candidates": self.pool.get_state(), "ration": self.ration.get_state()}
        return super().get_state() | own

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self.pool.set_state(state["candidates"])
        self.ration.set_state(state.get("ration", {}))
