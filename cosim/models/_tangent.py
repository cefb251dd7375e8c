"""The AC power flow, differentiated at one of its solutions.

A leg draws y(|u|) u at voltage u, so a change du changes its current by a du + b conj(du). With N
the map from nodes to legs, and D the currents that a move of the controls forces in,

    Y dV + N' (a N dV + b conj(N dV)) = D.

Solving this for every control gives the slopes. Solving its adjoint once gives a cost's gradient.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from cosim.core._admittance import factorise
from cosim.core._arrays import Complexes, Floats, Ints
from cosim.core._step import Conditions
from cosim.models._ac import AcModel
from cosim.models._controls import Controls
from cosim.models._grid import Grid

_NUDGE = 1e-6
# No smooth load is steeper than this. A nudge that crosses the edge of a load's band would be.
_STEEPEST = 8
_SOLVED_TOGETHER = 16
"""The columns of so many controls stay in the cache."""


@dataclass(frozen=True, eq=False)
class Tangent:
    """Plain arrays, so that a checkpoint can hold it."""

    volts: Complexes
    steps: Ints
    taps: Floats
    a: Complexes
    b: Complexes
    rows: Ints
    columns: Ints
    amps: Complexes
    """With `rows` and `columns`, the entries of D."""

    def volts_per_control(self, grid: Grid, controls: int) -> tuple[Any, Floats]:
        """Return the slopes of the node voltages as a product of two, the first of them sparse."""
        across, size = grid.across_legs, len(self.volts)
        if not controls:
            return sparse.csr_array((size, 0), dtype=complex), np.zeros((0, 0))
        direct, conjugate = (across.T @ sparse.diags_array(d) @ across for d in (self.a, self.b))
        direct = direct + grid.y_network(self.taps) + grid.y_anchors + grid.y_shunt(self.steps)
        reduced, spread = grid.backbone.reduce(direct, conjugate)
        forced = sparse.csr_array((self.amps, (self.rows, self.columns)), shape=(size, controls))
        forced = forced[grid.backbone.nodes]
        forced = sparse.vstack([forced.real, forced.imag], format="csc")
        solve, on_backbone = factorise(reduced), np.empty(forced.shape)
        for first in range(0, controls, _SOLVED_TOGETHER):
            some = slice(first, first + _SOLVED_TOGETHER)
            on_backbone[:, some] = solve(forced[:, some].toarray())
        return spread, on_backbone

    def gradient(self, ac: AcModel, weights: Complexes, controls: int) -> Floats:
        """Return the slopes of Re(weights . V). Y is taken to be its own transpose."""
        grid, solve = ac.grid, ac.models.at(self.taps).solve
        shunt, b = grid.y_shunt(self.steps), self.b.conj()

        def step(adjoint: Complexes) -> Complexes:
            across = grid.across_legs @ adjoint
            legs = grid.into_nodes @ (self.a * across + b * across.conj())
            return solve(weights + legs - shunt @ adjoint)

        return self.along(ac.iterate(step, solve(weights)), controls)

    def along(self, weights: Complexes, controls: int) -> Floats:
        """Return Re(weights . D) for each control."""
        parts = (weights[self.rows] * self.amps).real
        return np.bincount(self.columns, parts, controls).astype(np.float64)


def tangent_at(
    ac: AcModel, controls: Controls, slot: Conditions, q_kvar: Floats, volts: Complexes
) -> Tangent:
    grid, circuit = ac.grid, ac.grid.circuit
    across = grid.across_legs @ volts
    size = np.maximum(np.abs(across), 1e-9)
    admittance = ac.leg_admittance(slot, q_kvar)
    y = admittance(size)
    growth = (admittance(size * (1 + _NUDGE)) - y) / (2 * _NUDGE)
    growth = np.where(np.abs(growth) > _STEEPEST * np.abs(y), 0, growth)

    entries: list[tuple[Any, Any, Any]] = []
    legs = grid.inverter_legs
    plants = grid.legs.device[legs] - grid.first_inverter
    multiple = grid.response(size / grid.legs.rated_volts)[:, legs]
    per_kw, per_kvar = multiple * grid.siemens_per_kva[legs] * across[legs]
    for part, drawn in ((controls.kvar, 1j * per_kvar), (controls.shed, per_kw)):
        if part.stop > part.start:
            entries.append((grid.legs.plus[legs], part.start + plants, -drawn))
            entries.append((grid.legs.minus[legs], part.start + plants, drawn))
    for i, bank in enumerate(circuit.banks[: len(grid.feeder.banks.names)]):
        column = np.full(len(bank.nodes), controls.banks.start + i)
        entries.append((bank.nodes, column, -bank.y_by_steps[-1] @ volts[bank.nodes]))
    for i, (part_of, tap) in enumerate(zip(circuit.tapped, slot.taps, strict=True)):
        nodes = circuit.elements[part_of.element].nodes
        per_ratio = (part_of.linear + 2 * (1 / tap - 1) * part_of.quadratic) / tap**2
        forced = per_ratio @ volts[nodes] * grid.feeder.regulators.tap_step[i]
        entries.append((nodes, np.full(len(nodes), controls.tap_columns[i]), forced))
    entries.append((np.zeros(0, int), np.zeros(0, int), np.zeros(0, complex)))
    rows, columns, amps = map(np.concatenate, zip(*entries, strict=True))
    amps[rows == circuit.ground] = 0
    turn = (across / size) ** 2
    return Tangent(volts, slot.steps, slot.taps, y + growth, growth * turn, rows, columns, amps)
