"""The coefficients of the branch-flow equations (Farivar and Low, 2013), phase by phase.

For the branch that feeds node k, with S = P + jQ = E conj(J), l = |J|^2, e = |E|^2, v = |V|^2:

    e = gain * (M v)                                   the turns ratio
    v = e - 2 Re(G S) + |z|^2 l                        G[k, n] = conj(Z[k, n]) E[k] / E[n]
    S - z l - C S = load_per_v * v - B q               power balance

The angles in M, G, C and B are those of no load. Each equation also has a constant that makes it
exact at a reference solution of the AC model. That constant carries the injections, and with
them the cross-phase losses and the angle shifts. On a balanced feeder with no mutual coupling
and constant-power devices it is the injection alone, and these are the paper's equations.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from cosim.core._admittance import incidence
from cosim.core._arrays import Complexes, Floats
from cosim.core._step import Conditions
from cosim.models._branches import Branches
from cosim.models._powerflow import AcModel


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """What the equations take from a solution of the AC model, in per unit."""

    e: Floats
    s: Complexes
    gain: Floats
    load_per_v: Complexes
    """The derivative of the power drawn at each node with respect to its v."""
    v_monitored: Floats


class BranchFlow:
    """The matrices above, named in lower case."""

    def __init__(self, ac: AcModel) -> None:
        self._ac, grid = ac, ac.grid
        self._branches = branches = Branches(grid.circuit)
        circuit, nodes, diagonal = grid.circuit, branches.nodes, sparse.diags_array
        taps = grid.feeder.regulators.initial_taps
        no_load = ac.models.at(taps).w
        w, emf, _ = branches.flows(no_load, taps)

        self.base_kva = branches.base_va / 1e3
        self.z: Complexes = branches.z.diagonal()
        self.m = _squared(branches.a, w)
        self.g = _pruned(diagonal(emf) @ branches.z.conj() @ diagonal(1 / emf))
        self.c = _pruned(diagonal(w) @ branches.a.conj().T @ diagonal(1 / emf))
        self.b = _pruned(self._inverters_at_nodes(no_load)[nodes])
        self._is_root = np.asarray(abs(self.m).sum(axis=1)) == 0

        across = incidence(circuit.monitored_plus, circuit.monitored_minus, circuit.ground)
        per_unit = diagonal(1 / grid.base_volts) @ across[:, nodes] @ diagonal(branches.base_volts)
        self.monitored = _squared(per_unit, w)
        """Takes v to the monitored squared voltages."""

    def at(self, slot: Conditions, q_kvar: Floats, volts: Complexes) -> OperatingPoint:
        branches = self._branches
        voltage, emf, current = branches.flows(volts, slot.taps, slot.source_scale)
        v, e = np.abs(voltage) ** 2, np.abs(emf) ** 2

        def drawn(scale: float) -> Complexes:
            amps = self._ac.device_amps(slot, q_kvar, scale * volts)
            return np.asarray(-(scale * volts * amps.conj())[branches.nodes] / branches.base_va)

        return OperatingPoint(
            e=e,
            s=emf * current.conj(),
            gain=e / np.where(self._is_root, e, self.m @ v),
            load_per_v=(drawn(1 + 1e-7) - drawn(1)) / (2e-7 * v),
            v_monitored=np.abs(self._ac.grid.monitored(volts)) ** 2,
        )

    def impedance_to_source(self) -> Floats:
        """Return, for each monitored node, the sum of |Z| along its path."""
        along = _accumulated(self.m, np.asarray(abs(self._branches.z).sum(axis=1)))
        return np.asarray(abs(self.monitored) @ np.abs(along))

    def inverters_beyond(self) -> Floats:
        """Return, for each branch, about how many inverters' power it carries."""
        return _accumulated(abs(self.c), np.asarray(abs(self.b).sum(axis=1)))

    def _inverters_at_nodes(self, no_load: Complexes) -> Any:
        grid = self._ac.grid
        legs = grid.inverter_legs
        owners = grid.legs.device[legs] - grid.first_inverter
        shares = 1j * grid.legs.share[legs] / (grid.across_legs @ no_load)[legs]
        shape = (len(grid.legs.share), len(grid.feeder.inverters.names))
        per_leg = sparse.csr_array((shares, (legs, owners)), shape=shape)
        return (sparse.diags_array(no_load) @ grid.across_legs.T @ per_leg).tocsr()


def _accumulated(step: Any, own: Floats) -> Floats:
    """Return x = own + step x: a sum along the tree."""
    return np.atleast_1d(spsolve(sparse.csc_array(sparse.eye_array(len(own)) - step), own))


def _squared(matrix: Any, w: Complexes) -> Any:
    """Return the real matrix that takes |V|^2 to |matrix V|^2 while the angles stay as in w."""
    diagonal = sparse.diags_array
    return sparse.csr_array((diagonal((matrix @ w).conj()) @ matrix @ diagonal(1 / w.conj())).real)


def _pruned(matrix: Any) -> Any:
    """Drop the real or imaginary parts that are negligible beside their entry."""
    matrix = sparse.csr_array(matrix)
    floor = 1e-4 * np.abs(matrix.data)
    matrix.data.real[np.abs(matrix.data.real) < floor] = 0
    matrix.data.imag[np.abs(matrix.data.imag) < floor] = 0
    return matrix
