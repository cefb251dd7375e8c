"""The network's losses and the source's power, from the AC model's voltages."""

from typing import Any

import numpy as np
from scipy import sparse

from cosim.core._admittance import assemble
from cosim.core._arrays import Complexes, Floats
from cosim.core._step import Conditions
from cosim.models._ac import AcModel
from cosim.models._controls import Controls
from cosim.models._tangent import Tangent


class Powers:
    """Both are quadratic in the voltages, and in kW."""

    def __init__(self, ac: AcModel) -> None:
        self._ac, self._circuit = ac, ac.grid.circuit
        circuit, elements = self._circuit, ac.grid.circuit.elements
        tapped = {part.element for part in circuit.tapped}

        def dissipation(which: Any) -> Any:
            y = assemble(((elements[i].nodes, elements[i].y) for i in which), circuit.ground)
            return sparse.csr_array(y + y.conj().T) / 2

        self._in_sources = dissipation(circuit.sources)
        self._in_lines = dissipation(
            sorted(set(range(len(elements))) - tapped - {*circuit.sources})
        )
        at_source = np.concatenate([elements[i].nodes for i in circuit.sources])
        self._at_source = np.isin(np.arange(circuit.ground + 1), at_source)

    def losses(self, volts: Complexes, taps: Floats) -> tuple[float, Complexes]:
        """Return the losses, and the weights w for which their change is Re(w . dV) in watts."""
        amps, elements = self._in_lines @ volts, self._circuit.elements
        for index, y in self._tapped_matrices(taps).items():
            np.add.at(amps, elements[index].nodes, y @ volts[elements[index].nodes])
        amps[-1] = 0
        return float(np.vdot(volts, amps).real) / 1e3, 2 * amps.conj()

    def source(self, volts: Complexes, slot: Conditions) -> tuple[float, Complexes]:
        """Return the same for the power that the source gives."""
        driven = self._at_source * self._circuit.source_amps_at(slot.source_scale)
        inside = self._in_sources @ volts
        return float(np.vdot(volts, driven - inside).real) / 1e3, (driven - 2 * inside).conj()

    def both(self, volts: Complexes, slot: Conditions) -> tuple[float, float]:
        return self.losses(volts, slot.taps)[0], self.source(volts, slot)[0]

    def gradient(
        self, tangent: Tangent, controls: Controls, weights: Complexes, of_losses: bool
    ) -> Floats:
        gradient = tangent.gradient(self._ac, weights, controls.count)
        if of_losses:  # A tap also changes its own transformer's matrix.
            own = tangent.along(tangent.volts.conj(), controls.count)
            gradient[controls.taps] -= own[controls.taps]
        return np.asarray(gradient / 1e3)

    def curvature(self, tangent: Tangent, controls: Controls, moved: Complexes) -> Floats:
        """Return the Hessian of the losses, from the voltages' slopes. It serves either power."""
        hessian, circuit = (moved.conj().T @ (self._in_lines @ moved)).real, self._circuit
        inside: dict[int, Complexes] = {}
        steps = circuit.feeder.regulators.tap_step / tangent.taps
        for part, column, step in zip(circuit.tapped, controls.tap_columns, steps, strict=True):
            nodes = circuit.elements[part.element].nodes
            # A transformer's impedance sees only what its turns ratio does not explain.
            tapped = np.abs(part.quadratic.diagonal()) > 1e-6 * np.abs(part.quadratic).max()
            change = inside.setdefault(part.element, moved[nodes])
            change[:, column] -= tapped * tangent.volts[nodes] * step
        for index, y in self._tapped_matrices(tangent.taps).items():
            hessian = hessian + (inside[index].conj().T @ y @ inside[index]).real
        return np.asarray((hessian + hessian.T) / 1e3)

    def _tapped_matrices(self, taps: Floats) -> dict[int, Complexes]:
        """Return the part of each tapped element's matrix that dissipates."""
        matrices: dict[int, Complexes] = {}
        for index, change in self._circuit.tap_changes(taps):
            matrices[index] = matrices.get(index, self._circuit.elements[index].y) + change
        return {index: (y + y.conj().T) / 2 for index, y in matrices.items()}
