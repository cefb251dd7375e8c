"""Costs of bank states for the paper's problem, with the taps held.

With A and C LinDistFlow's responses to the inverters and the banks, the deviation from target is
r + A q + C y. Only the part of r in the span of [A C] can be controlled, so a slot is reduced to
a short row of numbers, whatever the size of the feeder.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from cosim.control.inverters._base import Response
from cosim.control.switching._cost_model import CostModel
from cosim.control.switching._devices import Devices, Reach
from cosim.core._arrays import Floats, Ints
from cosim.core._scenario import Scenario
from cosim.core._step import Record
from cosim.models._controls import step_sizes
from cosim.models._least_squares import BoxLeastSquares, WarmStart
from cosim.models._lindistflow import LinearModels
from cosim.models._objective import Objective

_UP_AND_DOWN = np.array([[1], [-1]])
_KEPT_SETS = 128


class ReducedCosts(CostModel):
    def __init__(self, models: LinearModels, scenario: Scenario, response: Response) -> None:
        model = models.at(models.grid.feeder.regulators.initial_taps)
        self._effects = np.hstack([model.per_kvar, model.per_bank])
        self._basis, reduced = np.linalg.qr(self._effects)
        inverters, rank = model.per_kvar.shape[1], len(reduced)
        self._a, self._c = reduced[:, :inverters], reduced[:, inverters:]
        self._qp = BoxLeastSquares(self._a)
        self._sizes = step_sizes(models.grid.circuit)
        self._firsts = np.arange(0, self._sizes.size, self._sizes.shape[1])
        objective = Objective(scenario, models.grid.feeder)
        self.devices = Devices(models.grid.feeder, scenario, objective)
        self._target = objective.target_squared
        self._holds_setpoints = response != "optimise"
        self._plans_on_model = scenario.inverters == "lindistflow"
        edges = np.cumsum([0, rank, rank, inverters, inverters]).tolist()
        self._parts, self.width = list(map(slice, edges, edges[1:])), edges[-1] + 1
        self._most_moves = int(self.devices.highest.sum())
        self._moves = lru_cache(_KEPT_SETS)(self._work_out_moves)
        self._warm = WarmStart()

    def rows(self, records: Sequence[Record], v_pu: Floats) -> Floats:
        q_kvar = np.array([record.q_kvar for record in records])
        closed = self._closed(np.array([record.slot.bank_steps for record in records]))
        controlled = np.concatenate([q_kvar, closed], axis=1).dot(self._effects.T) + self._target
        residual = v_pu * v_pu - controlled
        actual = planned = residual.dot(self._basis)
        if self._plans_on_model:
            predicted = np.array([record.v_model_pu for record in records])
            planned = (predicted * predicted - controlled).dot(self._basis)
        lower = upper = q_kvar
        if not self._holds_setpoints:
            lower = np.array([record.slot.q_min_kvar for record in records])
            upper = np.array([record.slot.q_max_kvar for record in records])
        rest = np.vecdot(residual, residual) - np.vecdot(actual, actual)
        return np.concatenate([planned, actual, lower, upper, rest[:, None]], axis=1)

    def costs(self, rows: Floats, states: Ints) -> Floats:
        planned, actual, lower, upper = (rows[:, part] for part in self._parts)
        banks = self._closed(states).dot(self._c.T)
        q_kvar = lower.repeat(len(states), axis=0)
        if not self._holds_setpoints:
            residuals = (planned[:, None] + banks).reshape(len(q_kvar), -1)
            q_kvar = self._qp.solve_many(residuals, q_kvar, upper.repeat(len(states), axis=0))
        inverters = q_kvar.dot(self._a.T).reshape(len(rows), len(states), -1)
        deviation = actual[:, None] + banks + inverters
        return np.asarray(np.vecdot(deviation, deviation) + rows[:, -1:])

    def distances(self, states: Ints, others: Ints) -> Floats:
        apart = (self._closed(states)[:, None] - self._closed(others)) @ self._c.T
        return np.asarray((apart**2).sum(axis=2))

    def search(self, row: Floats, start: Ints, current: Ints, prices: Floats, reach: Reach) -> Ints:
        """Descend the cost's local quadratic, moving one step of one or of two banks at a time."""
        state = np.minimum(np.maximum(start, reach[0]), reach[1])
        planned, actual, lower, upper = (row[part] for part in self._parts)
        banks, q_kvar = self._c.dot(self._closed(state)), lower
        if not self._holds_setpoints:
            q_kvar = self._qp.solve(planned + banks, lower, upper, self._warm)
        free = np.minimum(q_kvar - lower, upper - q_kvar) > 1e-6 * (upper - lower)
        effects, cross, pairs = self._moves(free.tobytes())
        alone = effects.dot(actual + banks + self._a.dot(q_kvar)) + cross.diagonal() / 2
        for _ in range(self._most_moves):
            moved = state + _UP_AND_DOWN
            toll = prices * (np.abs(moved - current) - np.abs(state - current))
            toll[(moved < reach[0]) | (moved > reach[1])] = np.inf
            single = alone + toll.ravel()
            change = single[:, None] + single + pairs
            change.ravel()[:: len(single) + 1] = single
            best = divmod(int(change.argmin()), len(single))
            if change[best] >= -1e-15:
                break
            for move in set(best):
                way, bank = divmod(move, len(state))
                state[bank] += _UP_AND_DOWN[way, 0]
                alone = alone + cross[move]
        return state

    def forget(self) -> None:
        self._warm = WarmStart()

    def _work_out_moves(self, free: bytes) -> tuple[Floats, Floats, Floats]:
        """Return E and X for each bank's step up, and then down, while these inverters are free.

        From deviation d, making the moves m changes the cost by m.E.d + m.X.m / 2. Last comes X
        again, with no bank allowed to move twice.
        """
        effect, answering = self._c, self._a[:, np.frombuffer(free, bool)]
        if answering.size:
            effect = effect - answering @ np.linalg.lstsq(answering, effect, rcond=1e-6)[0]
        up = (effect / self.devices.highest).T
        moves, bank = np.vstack([up, -up]), np.tile(np.arange(len(up)), 2)
        cross = 2 * moves @ moves.T
        return 2 * moves, cross, np.where(bank[:, None] == bank, np.inf, cross)

    def _closed(self, states: Ints) -> Floats:
        return self._sizes.take(self._firsts + states)
