"""Solving the network at other taps with the factorisation that it already has."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cosim.core._arrays import Complexes, Floats
from cosim.core._circuit import Circuit

Solve = Callable[[Any], Complexes]
_LARGEST_RESIDUAL = 1e-11


class Retapping:
    """A tap changes Y at a few nodes only, so the Woodbury identity corrects a solution for it."""

    def __init__(self, circuit: Circuit, y: Any, solve: Solve, taps: Floats) -> None:
        self._circuit, self._solve = circuit, solve
        nodes = np.concatenate([circuit.elements[part.element].nodes for part in circuit.tapped])
        self._nodes = np.unique(nodes[nodes != circuit.ground])
        units = np.zeros((circuit.ground + 1, len(self._nodes)), dtype=complex)
        units[self._nodes, np.arange(len(self._nodes))] = 1
        self._z = np.ascontiguousarray(solve(units))
        self._y_rows = y.tocsr()[self._nodes]
        self._at_start = self._changes(taps)

    def solver(self, taps: Floats) -> Solve | None:
        """Return the solve at these taps, or None where round-off would spoil it."""
        nodes, change = self._nodes, self._changes(taps) - self._at_start
        feedback = np.linalg.solve(np.eye(len(nodes)) + change @ self._z[nodes], change)

        def solve(amps: Any) -> Complexes:
            volts = self._solve(amps)
            return np.asarray(volts - self._z @ (feedback @ volts[nodes]))

        source = self._circuit.source_amps
        volts = solve(source)
        residual = self._y_rows @ volts + change @ volts[nodes] - source[nodes]
        sound = np.abs(residual) <= _LARGEST_RESIDUAL * (abs(self._y_rows) @ np.abs(volts))
        return solve if sound.all() else None

    def _changes(self, taps: Floats) -> Complexes:
        size = len(self._nodes)
        total = np.zeros((size + 1, size + 1), dtype=complex)  # Ground sorts last, and is cut off.
        for index, y in self._circuit.tap_changes(taps):
            at = np.searchsorted(self._nodes, self._circuit.elements[index].nodes)
            np.add.at(total, (at[:, None], at), y)
        return total[:size, :size]
