"""A reduced basis for the ways in which a feeder's voltages can differ from a model's.

Thousands of loads and lines move the voltages in only a few dozen ways that matter. These patterns
are the leading singular vectors of LinDistFlow's sensitivities. Sparse solves find them without
forming the sensitivity matrix, so the work grows linearly with the feeder.
"""

from typing import Any

import numpy as np
from scipy import sparse

from cosim.core._admittance import incidence
from cosim.core._arrays import Complexes, Floats, Ints
from cosim.core._step import Conditions
from cosim.models._lindistflow import LinDistFlow, LinearModels
from cosim.sensing import _tuning as tuning


class Patterns:
    """The patterns of the loads, the sun and the lines, and one for each bank. The basis is ours.

    A vector a of amounts has an entry for each pattern, in that order. It changes the squared
    voltages of the monitored nodes, in pu^2, by::

        effects @ a,    effects = 2 Re(conj(w) Y^-1 I)

    Y is the admittance matrix at the initial taps, and w the no-load voltages, with both w and
    Y^-1 I taken in pu. I has a column of injected currents for each pattern. An amount of load or
    sun is in shares of nameplate, a line's in shares of its voltage drop at nameplate load, and a
    bank's in shares of its size.
    """

    def __init__(self, models: LinearModels) -> None:
        feeder = models.grid.feeder
        linear = models.at(feeder.regulators.initial_taps)
        loads = np.concatenate(
            [
                feeder.loads.kw + 1j * feeder.loads.kvar,
                -feeder.generators.kw - 1j * feeder.generators.kvar,
            ]
        )
        self.nameplate_kva = np.concatenate([loads, -feeder.inverters.rated_kw])
        """The power that each device draws at nameplate, in the order of `Conditions.drawn_kva`."""
        known = self.nameplate_kva != 0
        self._per_kva = known / np.where(known, self.nameplate_kva, 1)

        devices = _device_amps(linear, self.nameplate_kva)
        of_loads, of_plants = devices[:, : len(loads)], devices[:, len(loads) :]
        lines = _line_amps(linear, linear.w + linear.solve(of_loads.sum(axis=1)))
        self._loads = _leading(linear, of_loads, tuning.LOAD_PATTERNS)
        self._sun = _leading(linear, of_plants, tuning.SUN_PATTERNS)
        amps = [
            of_loads @ self._loads,
            of_plants @ self._sun,
            lines @ _leading(linear, lines, tuning.LINE_PATTERNS),
            _bank_amps(linear),
        ]
        self.effects = _effects(linear, np.hstack(amps))
        edges = np.cumsum([0, *(part.shape[1] for part in amps)]).tolist()
        self.loads, self.sun, self.lines, self.banks = map(slice, edges, edges[1:])
        self.powers = slice(0, self.sun.stop)
        self._steps = np.concatenate([feeder.banks.steps, feeder.other_banks.steps])

    def shares(self, slot: Conditions) -> tuple[Floats, Floats]:
        """Return the power of the loads and generators, and of the plants, over nameplate."""
        shares = (slot.drawn_kva * self._per_kva).real
        return shares[: len(self._loads)], shares[len(self._loads) :]

    def amounts(self, slot: Conditions) -> Floats:
        """Return how much of each pattern of load and sun a slot has."""
        loads, sun = self.shares(slot)
        return np.concatenate([loads @ self._loads, sun @ self._sun])

    def spread(self, amounts: Floats) -> tuple[Complexes, Floats]:
        """Turn amounts into the kVA that each load and generator draws, and each plant's sun."""
        shares = self._loads @ amounts[self.loads]
        return shares * self.nameplate_kva[: len(shares)], self._sun @ amounts[self.sun]

    def closed(self, steps: Ints) -> Floats:
        """Return the share of each bank's steps that are closed."""
        return np.asarray(steps / self._steps)


def _device_amps(linear: LinDistFlow, kva: Complexes) -> Any:
    """Return the currents injected when each device (columns) draws its kVA at no-load voltage."""
    grid, legs = linear.grid, linear.grid.legs
    across = grid.across_legs @ linear.w
    live = np.abs(across) > tuning.ENERGISED_PU * legs.rated_volts
    amps = live * (1e3 * legs.share * kva[legs.device] / np.where(live, across, 1)).conj()
    drawn = sparse.csc_array((amps, (np.arange(len(amps)), legs.device)), (len(amps), len(kva)))
    return sparse.csc_array(grid.into_nodes @ drawn)


def _line_amps(linear: LinDistFlow, volts: Complexes) -> Any:
    """Return the injected currents that would double the voltage drop of each line (columns)."""
    lines = [element for element in linear.grid.circuit.elements if element.is_line]
    if not lines:
        return sparse.csc_array((len(volts), 0), dtype=complex)
    nodes = np.concatenate([line.nodes for line in lines])
    amps = np.concatenate([line.y @ volts[line.nodes] for line in lines])
    columns = np.repeat(np.arange(len(lines)), [len(line.nodes) for line in lines])
    amps[nodes == linear.grid.circuit.ground] = 0
    return sparse.csc_array((amps, (nodes, columns)), (len(volts), len(lines)))


def _bank_amps(linear: LinDistFlow) -> Complexes:
    """Return the currents that each bank (columns) injects, fully closed, at no-load voltage."""
    banks = linear.grid.circuit.banks
    amps = np.zeros((len(linear.w), len(banks)), dtype=complex)
    for column, bank in zip(amps.T, banks, strict=True):
        np.add.at(column, bank.nodes, -bank.y_by_steps[-1] @ linear.w[bank.nodes])
    amps[-1] = 0
    return amps


def _effects(linear: LinDistFlow, amps: Complexes) -> Floats:
    """Return the change in the monitored squared voltages, in pu^2, for each column of currents."""
    moved, w = linear.grid.monitored(linear.solve(amps)), linear.grid.monitored(linear.w)
    return np.ascontiguousarray(2 * (moved * w.conj()[:, None]).real)


def _leading(linear: LinDistFlow, amps: Any, count: int) -> Floats:
    """Return the `count` orthonormal combinations of the columns that move the voltages most.

    These are the leading right singular vectors of the sensitivities. They are found by a
    randomised SVD, with twice as many samples as vectors and two power iterations: see Halko,
    Martinsson and Tropp, "Finding structure with randomness", arXiv:0909.4061.
    """
    grid, causes = linear.grid, amps.shape[1]
    if causes <= count:
        return np.eye(causes)
    circuit = grid.circuit
    across = incidence(circuit.monitored_plus, circuit.monitored_minus, circuit.ground)
    weights = (grid.monitored(linear.w).conj() / grid.base_volts)[:, None]
    mixes = np.random.default_rng(0).standard_normal((causes, 2 * count))
    for _ in range(2):
        # The admittance matrix is symmetric, so one solve also gives the transposed sensitivities.
        back = linear.solve(across.T @ (weights * _effects(linear, amps @ mixes)))
        mixes = np.linalg.qr((amps.T @ back).real)[0]
    directions = np.linalg.svd(_effects(linear, amps @ mixes), full_matrices=False)[2]
    return np.asarray(mixes @ directions[:count].T)
