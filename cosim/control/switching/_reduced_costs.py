"""Costs of bank states for the paper's problem, with the taps held.

With A and C LinDistFlow's responses to the inverters and the banks, the deviation from target is
r + A q + C y. Only the part of r in the span of [A C] can be controlled, so a slot is reduced to
a short row of numbers, whatever the size of the feeder.
"""

from collections.abc import Sequence

import numpy as np

from cosim.control.inverters._base import Response
from cosim.control.switching._cost_model import CostModel
from cosim.control.switching._devices import Devices, Reach
from cosim.core._arrays import Floats, Ints
from cosim.core._scenario import Scenario
from cosim.core._step import Record
from cosim.models._controls import step_sizes
from cosim.models._least_squares import BoxLeastSquares
from cosim.models._lindistflow import LinearModels
from cosim.models._objective import Objective


class ReducedCosts(CostModel):
    def __init__(self, models: LinearModels, scenario: Scenario, response: Response) -> None:
        model = models.at(models.grid.feeder.regulators.initial_taps)
        self._effects = np.hstack([model.per_kvar, model.per_bank])
        self._basis, reduced = np.linalg.qr(self._effects)
        inverters, rank = model.per_kvar.shape[1], len(reduced)
        self._a, self._c = reduced[:, :inverters], reduced[:, inverters:]
        self._qp = BoxLeastSquares(self._a)
        self._sizes = step_sizes(models.grid.circuit)
        objective = Objective(scenario, models.grid.feeder)
        self.devices = Devices(models.grid.feeder, scenario, objective)
        self._target = objective.target_squared
        self._holds_setpoints = response != "optimise"
        self._plans_on_model = scenario.inverters == "lindistflow"
        self._splits = np.cumsum([rank, rank, inverters, inverters])
        self.width = int(self._splits[-1]) + 1

    def rows(self, records: Sequence[Record], v_pu: Floats) -> Floats:
        q_kvar = np.array([record.q_kvar for record in records])
        closed = self._closed(np.array([record.slot.bank_steps for record in records]))
        controlled = np.hstack([q_kvar, closed]) @ self._effects.T + self._target
        residual = v_pu**2 - controlled
        actual = planned = residual @ self._basis
        if self._plans_on_model:
            predicted = np.array([record.v_model_pu for record in records])
            planned = (predicted**2 - controlled) @ self._basis
        lower = upper = q_kvar
        if not self._holds_setpoints:
            lower = np.array([record.slot.q_min_kvar for record in records])
            upper = np.array([record.slot.q_max_kvar for record in records])
        rest = (residual**2).sum(axis=1) - (actual**2).sum(axis=1)
        return np.column_stack([planned, actual, lower, upper, rest])

    def costs(self, rows: Floats, states: Ints) -> Floats:
        deviation, _ = self._respond(rows, states)
        return np.asarray((deviation**2).sum(axis=2) + rows[:, -1:])

    def distances(self, states: Ints, others: Ints) -> Floats:
        apart = (self._closed(states)[:, None] - self._closed(others)) @ self._c.T
        return np.asarray((apart**2).sum(axis=2))

    def search(self, row: Floats, start: Ints, current: Ints, prices: Floats, reach: Reach) -> Ints:
        """Descend the cost's local quadratic, moving one step of one or of two banks at a time."""
        steps, state = self.devices.highest, np.clip(start, *reach)
        gradient, hessian = self._quadratic(row, state)
        bank = np.tile(np.arange(len(steps)), 2)
        sign = np.repeat([1, -1], len(steps))
        size = sign / steps[bank]
        cross = hessian[bank][:, bank] * np.outer(size, size)
        own = cross.diagonal().copy()
        cross[bank[:, None] == bank] = np.inf
        for _ in range(int(steps.sum())):
            moved = state[bank] + sign
            away = np.abs(moved - current[bank]) - np.abs(state - current)[bank]
            single = 2 * size * gradient[bank] + own + prices[bank] * away
            single[(moved < reach[0][bank]) | (moved > reach[1][bank])] = np.inf
            change = single[:, None] + single + 2 * cross
            np.fill_diagonal(change, single)
            best = np.unravel_index(change.argmin(), change.shape)
            if change[best] >= -1e-15:
                break
            for move in set(best):
                state[bank[move]] += sign[move]
                gradient = gradient + hessian[bank[move]] * size[move]
        return state

    def _quadratic(self, row: Floats, state: Ints) -> tuple[Floats, Floats]:
        """Return g and H: near `state`, the cost changes by 2 g.d + d.H.d when y moves by d.

        This holds while the same inverters stay at their limits.
        """
        deviation, q_kvar = self._respond(row[None], state[None])
        _, _, lower, upper, _ = self._parts(row)
        margin = 1e-6 * (upper - lower)
        free = self._a[:, (q_kvar[0] > lower + margin) & (q_kvar[0] < upper - margin)]
        effect = self._c
        if free.size:
            effect = effect - free @ np.linalg.lstsq(free, effect, rcond=1e-6)[0]
        return deviation[0, 0] @ effect, effect.T @ effect

    def _respond(self, rows: Floats, states: Ints) -> tuple[Floats, Floats]:
        planned, actual, lower, upper, _ = self._parts(rows)
        banks = self._closed(states) @ self._c.T
        q_kvar = np.repeat(lower, len(states), axis=0)
        if not self._holds_setpoints:
            residuals = (planned[:, None] + banks).reshape(len(q_kvar), -1)
            q_kvar = self._qp.solve_many(residuals, q_kvar, np.repeat(upper, len(states), axis=0))
        inverters = (q_kvar @ self._a.T).reshape(len(rows), len(states), -1)
        return actual[:, None] + banks + inverters, q_kvar

    def _parts(self, rows: Floats) -> list[Floats]:
        edges = [0, *self._splits, None]
        return [rows[..., edges[i] : edges[i + 1]] for i in range(5)]

    def _closed(self, states: Ints) -> Floats:
        return self._sizes[np.arange(len(self._sizes)), states]
