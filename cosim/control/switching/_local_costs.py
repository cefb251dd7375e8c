"""Costs of states for any objective, under the band, and with regulators acting or controlled.

A row is a whole `LocalModel` of an interval's mean slot, less its slopes, with the inverters'
limits. Each state's cost is a QP on it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.control.inverters._base import Response
from cosim.control.switching._branching import best_levels
from cosim.control.switching._cost_model import CostModel
from cosim.control.switching._devices import Devices, Reach, state_count, states_within
from cosim.control.switching._margins import Margins
from cosim.core._arrays import Floats, Ints
from cosim.core._scenario import Scenario, knows_exactly
from cosim.core._step import Conditions, Record
from cosim.models._ac import AcModel
from cosim.models._controls import Controls
from cosim.models._curves import on_curves
from cosim.models._foresight import foresee, regulated, settled, step_price
from cosim.models._lindistflow import LinearModels
from cosim.models._local import MOST_POOLS, LocalModel, LocalModels
from cosim.models._objective import TYPICAL_STEP_PU, Objective
from cosim.models._pooling import pooled
from cosim.models._problem import MovePrices, Problem

_VARYING = (
    *("load_kw", "load_kvar", "generator_kw", "generator_kvar"),
    *("irradiance", "pv_kw", "q_min_kvar", "q_max_kvar"),
)
_LISTED_STATES = 16
_WORTHWHILE = 1e-3
"""Of what one tap step could save."""


def mean_slot(slots: Sequence[Conditions]) -> Conditions:
    """Return the last slot, with the mean load and sun of them all."""
    if len(slots) == 1:
        return slots[0]
    means: dict[str, Any] = {
        name: np.mean([getattr(slot, name) for slot in slots], axis=0) for name in _VARYING
    }
    return replace(slots[-1], **means)


class LocalCosts(CostModel):
    def __init__(self, models: LinearModels, scenario: Scenario, response: Response) -> None:
        feeder = models.grid.feeder
        self._objective = objective = Objective(scenario, feeder)
        self._scenario, self._response = scenario, response
        self._ac = AcModel(models, 1e-5)
        self._locals = LocalModels(self._ac, objective, scenario.curtail)
        self.controls = controls = self._locals.controls
        self.devices = Devices(feeder, scenario, objective, controls.gangs)
        self.knows_each_slot = knows_exactly(scenario)
        """Whether a relay can be placed within its band, and a broken band mended as it breaks."""
        nodes, plants = len(feeder.nodes.names), len(feeder.inverters.names)
        relays = 2 * len(models.grid.circuit.relays)
        sizes = [controls.count, nodes, 1, controls.count, relays, plants, plants, plants]
        self._splits, self.width = np.cumsum(sizes)[:-1], sum(sizes)
        self.margins = Margins(objective, scenario, nodes)
        self.standing: Floats = np.append(
            controls.closed(feeder.banks.initial_steps),
            feeder.regulators.initial_positions[controls.leaders],
        )
        """Where the banks and taps were last seen. Regulators that act answer a move from there."""

    def rows(self, records: Sequence[Record], v_pu: Floats) -> Floats:
        controls, slot = self.controls, mean_slot([record.slot for record in records])
        had = np.array([controls.vector(r.slot, r.q_kvar, r.curtailed_kw) for r in records])
        x = controls.vector(slot, had[:, controls.kvar].mean(axis=0))
        local = self._locals.at(slot, x, costed=False)
        v_squared = v_pu**2 + (x - had) @ local.slopes.v_squared.T
        if self._objective.enforces_band:
            self.margins.learn(local, v_squared, records[-1].doubt_pu)
        self.stand_at(slot)
        return self._row(slot, replace(local, v_squared=v_squared.mean(axis=0)))[None]

    def stand_at(self, slot: Conditions) -> None:
        self.standing = self.controls.vector(slot, slot.q_min_kvar)[self.controls.banks.start :]

    def row_for(self, slot: Conditions, q_kvar: Floats) -> Floats:
        """Return the AC model's row for a slot that has not been solved."""
        q_kvar = np.clip(q_kvar, slot.q_min_kvar, slot.q_max_kvar)
        local = self._locals.at(slot, self.controls.vector(slot, q_kvar), costed=False)
        return self._row(slot, local)

    def costs(self, rows: Floats, states: Ints, margin: float = 1.0) -> Floats:
        """`margin` is the share of the swings to allow for: 0 where the slot is known."""
        found: list[Floats] = []
        for i, row in enumerate(rows):
            is_repeat = i and np.array_equal(row, rows[i - 1])
            found.append(found[-1] if is_repeat else self._outcomes(row, states, margin)[0])
        return np.array(found)

    def costs_in_turn(self, rows: Floats, state: Ints) -> float:
        """Return the mean cost of known slots, each starting from the taps that the last left."""
        start, total = self.standing, 0.0
        for row in rows:
            costs, self.standing = self._outcomes(row, state[None], 0.0)
            total += costs[0]
        self.standing = start
        return total / len(rows)

    def search(
        self,
        row: Floats,
        start: Ints,
        current: Ints,
        prices: Floats,
        reach: Reach,
        margin: float = 1.0,
    ) -> Ints:
        current = np.clip(current, *reach)
        enough = _WORTHWHILE * self._objective.cost_per_pu * TYPICAL_STEP_PU
        if state_count(reach) <= _LISTED_STATES:
            states = states_within(reach)
        else:
            states = np.array([current, self._branch(row, current, prices, reach, margin, enough)])
            if (states[0] == states[1]).all():
                return current
        moves = np.abs(states - current)
        total = (
            self.costs(row[None], states, margin)[0] + moves @ prices + enough * moves.any(axis=1)
        )
        return np.asarray(states[total.argmin()])

    def v_squared(self, row: Floats) -> Floats:
        """Return the part of a row that holds its squared voltages."""
        return row[self._splits[0] : self._splits[1]]

    def band_alone(self, row: Floats) -> Floats:
        """Return a row in which losses and energy cost nothing, so that only the band moves it."""
        row = row.copy()
        row[self._splits[1] : self._splits[3]] = 0
        return row

    def broken(self, row: Floats, state: Ints) -> float:
        """Return the `violation` that a state would leave."""
        problem, lower, upper = self._unpacked(row, 0.0, with_nodes=True)
        slow = self._slow(problem.local.slopes.controls)
        lower[slow] = upper[slow] = self._levels(state[None])[0]
        v_squared = problem.local.v_squared_at(self._answer(problem, lower, upper))
        return self.margins.violation(v_squared)

    def distances(self, states: Ints, others: Ints) -> Floats:
        apart = self._levels(states)[:, None] - self._levels(others)
        return np.asarray(((apart * self._effects) ** 2).sum(axis=2))

    def forget(self) -> None:
        self._ac.forget()

    def get_state(self) -> dict[str, Any]:
        parts = {"models": self._locals.get_state(), "margins": self.margins.get_state()}
        return parts | {"standing": self.standing}

    def set_state(self, state: dict[str, Any]) -> None:
        self._locals.set_state(state["models"])
        self.margins.set_state(state["margins"])
        self.standing = state["standing"]

    @property
    def _effects(self) -> Floats:
        return self._locals.slopes.effects[self._slow(self.controls)]

    def _row(self, slot: Conditions, local: LocalModel) -> Floats:
        values = [local.x, local.v_squared, np.array([local.cost]), local.gradient, local.readings]
        return np.concatenate([*values, local.terminals, slot.q_min_kvar, slot.q_max_kvar])

    def _unpacked(
        self, row: Floats, margin: float, with_nodes: bool = False
    ) -> tuple[Problem, Floats, Floats]:
        """Return a row's problem, and the controls' bounds with every slow one held."""
        x, v_squared, cost, gradient, readings, terminals, low, high = np.split(row, self._splits)
        locals_, controls = self._locals, self.controls
        local = LocalModel(
            locals_.slopes, locals_.rule, x, v_squared, cost[0], gradient, readings, terminals
        ).with_voltages(v_squared, self._objective)
        lower, upper = x.copy(), x.copy()
        lower[controls.banks.start :] = upper[controls.banks.start :] = self.standing
        if self._response != "hold":
            lower[controls.kvar], upper[controls.kvar] = low, high
        band = self.margins.band(margin, soft=not self.knows_each_slot)
        if self._response == "optimise" and len(low) > MOST_POOLS:
            local, lower, upper = pooled(local, lower, upper, with_nodes or band is not None)
        problem = Problem(local, band)
        if problem.band and self.knows_each_slot and margin == 1:
            # A margin bars a move towards the edge, and forces none: that is left to a mend.
            # Otherwise the taps would follow the load like a regulator with no dead band.
            v_squared = local.v_squared_at(self._answer(problem, lower, upper))
            problem.band = problem.band.widened_to(v_squared)
        return problem, lower, upper

    def _slow(self, controls: Controls) -> slice:
        return slice(controls.banks.start, controls.banks.stop + self.devices.taps)

    def _outcomes(self, row: Floats, states: Ints, margin: float) -> tuple[Floats, Floats]:
        """Return each state's cost, and where the last one leaves the banks and taps."""
        problem, lower, upper = self._unpacked(row, margin)
        controls, costs = problem.local.slopes.controls, np.zeros(len(states))
        slow, taps = self._slow(controls), controls.taps
        tap_cost = self._objective.tap_cost / self._scenario.interval_slots + step_price(
            self._objective
        )
        for i, levels in enumerate(self._levels(states)):
            lower[slow] = upper[slow] = levels
            x = self._answer(problem, lower, upper)
            costs[i] = problem.cost(x) + tap_cost * np.abs(x[taps] - lower[taps]).sum()
        return costs, x[slow.start :]

    def _answer(self, problem: Problem, lower: Floats, upper: Floats) -> Floats:
        """Return the controls once the inverters and any acting regulators have answered."""
        if self._response == "voltvar":
            local, curve = problem.local, self._scenario.voltvar
            return on_curves(local, settled(local, on_curves(local, lower, curve)), curve)
        if not self.knows_each_slot:
            return regulated(problem, lower, upper)
        return foresee(problem, lower, upper, step_price(self._objective), trust_relays=True)

    def _branch(
        self, row: Floats, current: Ints, prices: Floats, reach: Reach, margin: float, enough: float
    ) -> Ints:
        problem, lower, upper = self._unpacked(row, margin)
        controls, banks = problem.local.slopes.controls, self.devices.banks
        slow = self._slow(controls)
        if self._response != "optimise":
            lower[controls.kvar] = upper[controls.kvar] = problem.local.x[controls.kvar]
        origin, price = problem.local.x.copy(), np.zeros(controls.count)
        origin[slow], lower[slow], upper[slow] = self._levels(np.array([current, *reach]))
        price[slow] = prices
        price[controls.banks] *= self.devices.highest[:banks]
        levels = {
            slow.start + i: controls.step_sizes[i, low : high + 1]
            if i < banks
            else np.arange(low, high + 1.0)
            for i, (low, high) in enumerate(zip(*reach, strict=True))
        }
        effects = dict(zip(levels, self._effects, strict=True))
        x = best_levels(problem, (lower, upper), levels, effects, MovePrices(origin, price), enough)
        if x is None:
            return current
        places = [np.abs(values - x[control]).argmin() for control, values in levels.items()]
        return np.asarray(reach[0] + places)

    def _levels(self, states: Ints) -> Floats:
        """Return the values of the slow controls in each state."""
        banks = self.devices.banks
        return np.hstack([self.controls.closed(states[:, :banks]), states[:, banks:]])
