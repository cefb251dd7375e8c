"""The network's losses and the source's power, as quadratic forms in the node voltages.

    losses = Re(V^H G V)        source = Re(V^H (I_source - G_source V))

G is the Hermitian part of the admittance matrix of the lines and transformers.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from cosim.core._admittance import assemble
from cosim.core._arrays import Complexes, Floats, Ints
from cosim.core._circuit import Circuit
from cosim.core._step import Conditions


class Powers:
    """Each is returned in kW, with the weights w for which its change is Re(w . dV) in watts."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit, elements = circuit, circuit.elements
        others = {part.element for part in circuit.tapped} | {*circuit.sources}

        def conductance(which: Iterable[int]) -> Any:
            y = assemble(((elements[i].nodes, elements[i].y) for i in which), circuit.ground)
            return sparse.csr_array(y + y.conj().T) / 2

        self._g_sources = conductance(circuit.sources)
        self._g_lines = conductance(i for i in range(len(elements)) if i not in others)
        at_source = np.concatenate([elements[i].nodes for i in circuit.sources])
        self._at_source = np.isin(np.arange(circuit.ground + 1), at_source)

    def losses(self, volts: Complexes, slot: Conditions) -> tuple[float, Complexes]:
        amps, elements = self._g_lines @ volts, self._circuit.elements
        for index, g in self._g_regulators(slot.taps).items():
            np.add.at(amps, elements[index].nodes, g @ volts[elements[index].nodes])
        amps[-1] = 0
        return float(np.vdot(volts, amps).real) / 1e3, 2 * amps.conj()

    def source(self, volts: Complexes, slot: Conditions) -> tuple[float, Complexes]:
        driven = self._at_source * self._circuit.source_amps_at(slot.source_scale)
        inside = self._g_sources @ volts
        return float(np.vdot(volts, driven - inside).real) / 1e3, (driven - 2 * inside).conj()

    def both_kw(self, volts: Complexes, slot: Conditions) -> tuple[float, float]:
        return self.losses(volts, slot)[0], self.source(volts, slot)[0]

    def loss_hessian(
        self, volts: Complexes, taps: Floats, dv: Complexes, tap_columns: Ints
    ) -> Floats:
        """Return 2 Re(dV^H G dV) in kW, where dV has a column for each control."""
        circuit = self._circuit
        inside: dict[int, Complexes] = {}
        steps = circuit.feeder.regulators.tap_step / taps
        for part, column, step in zip(circuit.tapped, tap_columns, steps, strict=True):
            nodes = circuit.elements[part.element].nodes
            # A transformer's impedance sees only the change that its turns ratio does not explain.
            change = inside.setdefault(part.element, dv[nodes])
            change[:, column] -= part.in_winding * volts[nodes] * step
        amps = {index: g @ inside[index] for index, g in self._g_regulators(taps).items()}
        left = np.vstack([dv, *(inside[index] for index in amps)])
        right = np.vstack([self._g_lines @ dv, *amps.values()])
        hessian = left.real.copy().T @ right.real.copy() + left.imag.copy().T @ right.imag.copy()
        return np.asarray((hessian + hessian.T) / 1e3)

    def _g_regulators(self, taps: Floats) -> dict[int, Complexes]:
        matrices: dict[int, Complexes] = {}
        for index, change in self._circuit.tap_changes(taps):
            matrices[index] = matrices.get(index, self._circuit.elements[index].y) + change
        return {index: (y + y.conj().T) / 2 for index, y in matrices.items()}
