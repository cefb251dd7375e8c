"""The feeder near one AC solution: voltages linear in the controls, and the cost quadratic."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from cosim.core._arrays import Bools, Complexes, Floats, Ints
from cosim.core._step import Conditions
from cosim.models._ac import AcModel
from cosim.models._controls import Controls
from cosim.models._objective import Objective
from cosim.models._powers import Powers
from cosim.models._relays import RelayRule, Relays
from cosim.models._tangent import Tangent, tangent_at

MOST_POOLS = 20
"""How many groups of plants a policy tells apart."""
_STALE_PU = 0.03
"""How far any node's phasor may move from where the slopes were taken."""
_NUMBERS_A_SLOT = 8000
"""Slopes are kept for at least as many slots as it takes to pay for them at this rate."""
_NUDGE = 1e-5
_GROUPS = 32
_SKETCH = 12
"""Random mixtures that stand for a long vector of slopes, when only distances matter."""


@dataclass(frozen=True, eq=False)
class Slopes:
    """Each has a column a control."""

    controls: Controls
    v_squared: Floats
    hessian: Floats
    """Of the cost."""
    readings: Floats
    """Of the relays, as `RelayRule` orders them."""
    terminals: Floats
    """Of each inverter's own voltage, as a share of its rated voltage."""
    origin: "Slopes | None" = None
    """The slopes that these were made from, whose groups of nodes they share."""

    @cached_property
    def effects(self) -> Floats:
        """How far a unit of each control moves the voltages in all."""
        return np.asarray(np.sqrt(np.einsum("ij,ij->j", self.v_squared, self.v_squared)))

    @cached_property
    def taps_from_voltages(self) -> Floats:
        """Takes a change of the squared voltages to the tap steps that come nearest to it."""
        return np.asarray(np.linalg.pinv(self.v_squared[:, self.controls.taps], rcond=1e-6))

    @cached_property
    def groups(self) -> Ints:
        """A label for each node. Nodes of one label answer the controls alike."""
        if self.origin is not None:
            return self.origin.groups
        mix = np.random.default_rng(0).normal(size=(self.controls.count, _SKETCH))
        return _clusters(self.v_squared @ (mix * self.controls.spans[:, None]), _GROUPS)

    @cached_property
    def plant_groups(self) -> Ints:
        """A label for each plant. Plants of one label move the voltages alike."""
        mix = np.random.default_rng(0).normal(size=(len(self.v_squared), 2 * _SKETCH))
        return _clusters(self.v_squared[:, self.controls.kvar].T @ mix, MOST_POOLS)


def _clusters(places: Floats, count: int) -> Ints:
    """Label each row by its nearest centre. Each centre is the row furthest from those before."""
    labels, distance = np.zeros(len(places), dtype=np.int64), np.full(len(places), np.inf)
    for label in range(count):
        to_centre = ((places - places[distance.argmax()]) ** 2).sum(axis=1)
        labels[to_centre < distance] = label
        distance = np.minimum(distance, to_centre)
    return labels


@dataclass(frozen=True, eq=False)
class LocalModel:
    """The values with the controls at `x`, and their slopes."""

    slopes: Slopes
    rule: RelayRule | None
    """None where no regulator acts by itself."""
    x: Floats
    v_squared: Floats
    cost: float
    gradient: Floats
    readings: Floats
    terminals: Floats

    def v_squared_at(self, x: Floats) -> Floats:
        return self.v_squared + self.slopes.v_squared @ (x - self.x)

    def readings_at(self, x: Floats) -> Floats:
        return self.readings + self.slopes.readings @ (x - self.x)

    def gradient_at(self, x: Floats) -> Floats:
        return self.gradient + self.slopes.hessian @ (x - self.x)

    def cost_at(self, x: Floats) -> float:
        return self.cost + float((self.gradient + self.gradient_at(x)) @ (x - self.x)) / 2

    def with_voltages(self, v_squared: Floats, objective: Objective) -> Self:
        """Return the model with other voltages at `x`, such as measured ones."""
        if not objective.is_deviation:
            return replace(self, v_squared=v_squared)
        deviation = objective.deviation(v_squared)
        cost, gradient = float(deviation @ deviation), 2 * deviation @ self.slopes.v_squared
        return replace(self, v_squared=v_squared, cost=cost, gradient=gradient)


class LocalModels:
    """Makes a `LocalModel` at any slot. Its values are fresh, and its slopes kept a while."""

    def __init__(self, ac: AcModel, objective: Objective, may_shed: bool) -> None:
        self.ac, self.objective, circuit = ac, objective, ac.grid.circuit
        self.controls = Controls(circuit, may_shed)
        self._relays = Relays(circuit) if circuit.relays else None
        self._powers = None if objective.is_deviation else Powers(ac)
        self._backward: Bools = np.zeros(len(circuit.relays), dtype=bool)
        self._tangent: Tangent | None = None
        self._taken_at = 0
        self._patience = circuit.ground * self.controls.count // _NUMBERS_A_SLOT
        self.slopes: Slopes

    @property
    def rule(self) -> RelayRule | None:
        return self._relays.rule(self._backward) if self._relays else None

    def at(self, slot: Conditions, x: Floats, costed: bool = True) -> LocalModel:
        """Solve the AC model with the controls at `x`. Raises `SolverError` if it cannot.

        Without `costed`, the caller will give it other voltages, and so its deviation.
        """
        ac, controls, relays, powers = self.ac, self.controls, self._relays, self._powers
        slot, q_kvar, readings = controls.applied(slot, x), x[controls.kvar], np.zeros(0)
        volts, stale = ac.volts(slot, q_kvar), False
        if relays:
            backward = relays.directions(volts[relays.nodes], slot.taps, self._backward)
            stale, self._backward = bool((backward != self._backward).any()), backward
            readings = relays.read(volts[relays.nodes], slot.taps, backward)
        stale = stale or self._is_stale(slot.index, volts)
        cost, gradient = 0.0, np.zeros(controls.count)
        if stale or powers:
            tangent = tangent_at(ac, controls, slot, q_kvar, volts)
        if stale:
            self._take_slopes(tangent, slot.index)
        if powers:
            of_losses, hours = self.objective.name == "losses", self.objective.slot_hours
            kw, weights = (
                powers.losses(volts, slot.taps) if of_losses else powers.source(volts, slot)
            )
            cost, gradient = (
                kw * hours,
                powers.gradient(tangent, controls, weights, of_losses) * hours,
            )
        terminals = ac.grid.terminals @ np.abs(ac.grid.across_inverters @ volts)
        v_squared = ac.squared(volts)
        local = LocalModel(
            self.slopes, self.rule, x, v_squared, cost, gradient, readings, terminals
        )
        return local.with_voltages(v_squared, self.objective) if costed else local

    def get_state(self) -> dict[str, Any]:
        tangent = self._tangent and vars(self._tangent)
        return {"tangent": tangent, "taken_at": self._taken_at, "backward": self._backward}

    def set_state(self, state: dict[str, Any]) -> None:
        self._backward = state["backward"]
        if state["tangent"]:
            self._take_slopes(Tangent(**state["tangent"]), state["taken_at"])

    def _is_stale(self, index: int, volts: Complexes) -> bool:
        if self._tangent is None:
            return True
        if abs(index - self._taken_at) < self._patience:
            return False
        return bool(np.abs(self.ac.grid.monitored(volts - self._tangent.volts)).max() > _STALE_PU)

    def _take_slopes(self, tangent: Tangent, index: int) -> None:
        grid, controls, objective = self.ac.grid, self.controls, self.objective
        spread, moved = tangent.volts_per_control(grid, controls.count)
        doubled = sparse.diags_array(2 * grid.monitored(tangent.volts).conj())
        v_squared = (doubled @ grid.to_monitored @ spread).real @ moved
        hessian = 2 * (v_squared.T @ v_squared)
        if self._powers:
            # Loads curve too. This little of it keeps a tap's step finite where lines barely do.
            hessian *= objective.cost_per_pu / (4 * len(v_squared))
            hessian[controls.kvar], hessian[:, controls.kvar] = 0, 0
            curvature = self._powers.curvature(tangent, controls, spread @ moved)
            hessian += curvature * objective.slot_hours
        across = grid.across_inverters @ tangent.volts
        turned = sparse.diags_array(np.exp(-1j * np.angle(across))) @ grid.across_inverters
        along = (turned @ spread).real @ moved
        readings = self._reading_slopes(tangent, spread, moved)
        self.slopes = Slopes(controls, v_squared, hessian, readings, grid.terminals @ along)
        self._tangent, self._taken_at = tangent, index

    def _reading_slopes(self, tangent: Tangent, spread: Any, moved: Floats) -> Floats:
        """Differentiate centrally: a regulator's tiny impedance makes a one-sided error huge."""
        relays, controls = self._relays, self.controls
        if relays is None:
            return np.zeros((0, controls.count))
        volts, per_step = tangent.volts[relays.nodes], self.ac.grid.feeder.regulators.tap_step
        columns, rows = [], spread[relays.nodes]
        at_relays = rows.real @ moved + 1j * (rows.imag @ moved)
        for unit, column in zip(np.eye(controls.count), at_relays.T, strict=True):
            size = 100 * _NUDGE * float(unit @ controls.spans)
            above, below = (
                relays.read(
                    volts + h * column,
                    tangent.taps + h * per_step * unit[controls.taps],
                    self._backward,
                )
                for h in (size, -size)
            )
            columns.append((above - below) / (2 * size))
        return np.array(columns).T
