"""Costs of bank states for the paper's problem, with the taps held.

    cost(y) = min over q of |r + A q + C y|^2

A and C are LinDistFlow's sensitivities to the inverters' kvar q and the banks' closed shares y, and
r is the rest of |V|^2 - V0^2. Only the part of r in the span of [A C] can be controlled, so a slot
is reduced to a short row of numbers, whatever the size of the feeder.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from cosim.control.inverters._base import Response
from cosim.control.inverters._protocol import EXACT_GAP
from cosim.control.switching._states import Reach, states_within
from cosim.control.switching.costs._base import CostModel
from cosim.core._arrays import Floats, Ints
from cosim.core._scenario import Scenario
from cosim.core._step import Record
from cosim.models._lindistflow import LinearModels, magnitudes
from cosim.optimisation._devices import Capacitors
from cosim.optimisation._qp import QuadraticProgram

_UP_AND_DOWN = np.array([[1], [-1]])


class ReducedCosts(CostModel):
    """A row holds r as the controller expects it and as it was, the limits on q, and the rest."""

    is_quick = True

    def __init__(self, models: LinearModels, scenario: Scenario, response: Response) -> None:
        super().__init__(models, scenario, response)
        model = models.at(models.grid.feeder.regulators.initial_taps)
        self._effects = np.hstack([model.per_kvar, model.per_bank])
        self._basis, reduced = np.linalg.qr(self._effects)
        inverters, rank = model.per_kvar.shape[1], len(reduced)
        self._a, self._c = reduced[:, :inverters], reduced[:, inverters:]
        self._qp = QuadraticProgram(self._a.T @ self._a)
        self._closed = Capacitors(models.grid).closed
        edges = np.cumsum([0, rank, rank, inverters, inverters]).tolist()
        self._parts, self.width = list(map(slice, edges, edges[1:])), edges[-1] + 1
        self._moves = lru_cache(128)(self._work_out_moves)

    def rows(self, records: Sequence[Record], v_pu: Floats) -> Floats:
        q_kvar = np.array([record.q_kvar for record in records])
        closed = self._closed(np.array([record.slot.bank_steps for record in records]))
        controlled = (
            np.hstack([q_kvar, closed]).dot(self._effects.T) + self.objective.target_squared
        )
        residual = v_pu * v_pu - controlled
        actual = planned = residual.dot(self._basis)
        if self.scenario.inverters == "lindistflow":
            predicted = np.array([record.v_model_pu for record in records])
            planned = (predicted * predicted - controlled).dot(self._basis)
        lower = upper = q_kvar
        if self.response == "optimise":
            lower = np.array([record.slot.q_min_kvar for record in records])
            upper = np.array([record.slot.q_max_kvar for record in records])
        rest = np.vecdot(residual, residual) - np.vecdot(actual, actual)
        return np.concatenate([planned, actual, lower, upper, rest[:, None]], axis=1)

    def own_voltages(self, record: Record) -> Floats | None:
        """They are the controller's or, where a relaxation invented losses, LinDistFlow's."""
        if (record.relaxation_gap or 0) <= EXACT_GAP:
            return record.v_model_pu
        return magnitudes(self.models.at(record.slot.taps).v_squared(record.slot, record.q_kvar))

    def costs(self, rows: Floats, states: Ints) -> Floats:
        planned, actual, lower, upper = (rows[:, part] for part in self._parts)
        banks, count = self._closed(states).dot(self._c.T), len(states)
        # A state's slots come in turn, since each has nearly the active set of the one before.
        residuals = (planned + banks[:, None]).reshape(count * len(rows), -1)
        q_kvar = self._setpoints(residuals, *np.tile([lower, upper], (count, 1)))
        deviation = actual + banks[:, None] + q_kvar.dot(self._a.T).reshape(count, len(rows), -1)
        return np.asarray(np.vecdot(deviation, deviation).T + rows[:, -1:])

    def best_state(self, rows: Floats, current: Ints, reach: Reach) -> Ints:
        states = states_within(reach)
        return self.devices.cheapest(states, self.costs(rows, states).sum(axis=0), current, reach)

    def distances(self, states: Ints, others: Ints) -> Floats:
        apart = (self._closed(states)[:, None] - self._closed(others)) @ self._c.T
        return np.asarray((apart**2).sum(axis=2))

    def search(self, row: Floats, start: Ints, current: Ints, prices: Floats, reach: Reach) -> Ints:
        """Descend the cost's quadratic at `start`, by one step of one or two banks at a time.

        Steps i and j together change the cost by alone[i] + alone[j] + X[i, j], and their prices.
        """
        state = np.minimum(np.maximum(start, reach[0]), reach[1])
        planned, actual, lower, upper = (row[part] for part in self._parts)
        banks = self._c.dot(self._closed(state))
        q_kvar = self._setpoints(planned + banks, lower, upper)
        free = np.minimum(q_kvar - lower, upper - q_kvar) > 1e-6 * (upper - lower)
        effects, cross, pairs = self._moves(free.tobytes())
        alone = effects.dot(actual + banks + self._a.dot(q_kvar)) + cross.diagonal() / 2
        for _ in range(self.devices.highest.sum()):
            moved = state + _UP_AND_DOWN
            price = prices * (np.abs(moved - current) - np.abs(state - current))
            price[(moved < reach[0]) | (moved > reach[1])] = np.inf
            single = alone + price.ravel()
            change = single[:, None] + single + pairs
            np.fill_diagonal(change, single)
            best = divmod(int(change.argmin()), len(single))
            if change[best] >= -1e-15:
                break
            for move in set(best):
                way, bank = divmod(move, len(state))
                state[bank] += _UP_AND_DOWN[way, 0]
                alone = alone + cross[move]
        return state

    def _setpoints(self, residuals: Floats, lower: Floats, upper: Floats) -> Floats:
        if self.response != "optimise":
            return lower
        return self._qp.solve(residuals.dot(self._a), lower, upper)

    def _work_out_moves(self, free: bytes) -> tuple[Floats, Floats, Floats]:
        """Return E and X for each bank's step up, and then down, while these inverters are free.

        From deviation d, making the moves m changes the cost by m.E.d + m.X.m / 2. Last comes X
        again, with no bank allowed to move twice.
        """
        effect, responding = self._c, self._a[:, np.frombuffer(free, bool)]
        if responding.size:
            effect = effect - responding @ np.linalg.lstsq(responding, effect, rcond=1e-6)[0]
        up = (effect / self.devices.highest).T
        moves, bank = np.vstack([up, -up]), np.tile(np.arange(len(up)), 2)
        cross = 2 * moves @ moves.T
        return 2 * moves, cross, np.where(bank[:, None] == bank, np.inf, cross)
