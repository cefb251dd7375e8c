"""The few ways in which a feeder's voltages can differ from a model's.

Thousands of loads and lines move the voltages in a few dozen ways that matter. These patterns are
the leading singular vectors of LinDistFlow's slopes. Sparse solves find them without forming the
slopes, so the work grows only in step with the feeder.
"""

from typing import Any

import numpy as np
from scipy import sparse

from cosim.core._admittance import incidence
from cosim.core._arrays import Complexes, Floats, Ints
from cosim.core._step import Conditions
from cosim.models._lindistflow import LinDistFlow, LinearModels

_LOAD_PATTERNS, _SUN_PATTERNS, _LINE_PATTERNS = 16, 6, 12


class Patterns:
    """Amounts of the patterns form one vector: the loads', the sun's, the lines', and each bank.

    `effects` has a column for each: the change of the monitored squared voltages for an amount of
    1. A load's or a plant's amount is in shares of nameplate, a line's in shares of its drop at
    nameplate load, and a bank's in shares of its size.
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
        """As drawn, in the order of `Conditions.drawn_kva`."""
        known = self.nameplate_kva != 0
        self._per_kva = known / np.where(known, self.nameplate_kva, 1)

        devices = _device_amps(linear, self.nameplate_kva)
        of_loads, of_plants = devices[:, : len(loads)], devices[:, len(loads) :]
        lines = _line_amps(linear, linear.w + linear.solve(of_loads.sum(axis=1)))
        self._loads = _leading(linear, of_loads, _LOAD_PATTERNS)
        self._sun = _leading(linear, of_plants, _SUN_PATTERNS)
        amps = [
            of_loads @ self._loads,
            of_plants @ self._sun,
            lines @ _leading(linear, lines, _LINE_PATTERNS),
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
        """Return the kVA that loads and generators draw, and the plants' sun, in these amounts."""
        shares = self._loads @ amounts[self.loads]
        return shares * self.nameplate_kva[: len(shares)], self._sun @ amounts[self.sun]

    def closed(self, steps: Ints) -> Floats:
        return np.asarray(steps / self._steps)


def _device_amps(linear: LinDistFlow, kva: Complexes) -> Any:
    """Return the currents injected when each device (columns) draws its kVA at no-load voltage."""
    grid, legs = linear.grid, linear.grid.legs
    across = grid.across_legs @ linear.w
    live = np.abs(across) > 0.1 * legs.rated_volts
    amps = live * (1e3 * legs.share * kva[legs.device] / np.where(live, across, 1)).conj()
    drawn = sparse.csc_array((amps, (np.arange(len(amps)), legs.device)), (len(amps), len(kva)))
    return sparse.csc_array(grid.into_nodes @ drawn)


def _line_amps(linear: LinDistFlow, volts: Complexes) -> Any:
    """Return the currents that stand for each line (columns) dropping its voltage once more."""
    lines = [element for element in linear.grid.circuit.elements if element.is_line]
    if not lines:
        return sparse.csc_array((len(volts), 0), dtype=complex)
    nodes = np.concatenate([line.nodes for line in lines])
    amps = np.concatenate([line.y @ volts[line.nodes] for line in lines])
    columns = np.repeat(np.arange(len(lines)), [len(line.nodes) for line in lines])
    amps[nodes == linear.grid.circuit.ground] = 0
    return sparse.csc_array((amps, (nodes, columns)), (len(volts), len(lines)))


def _bank_amps(linear: LinDistFlow) -> Complexes:
    banks = linear.grid.circuit.banks
    amps = np.zeros((len(linear.w), len(banks)), dtype=complex)
    for column, bank in zip(amps.T, banks, strict=True):
        np.add.at(column, bank.nodes, -bank.y_by_steps[-1] @ linear.w[bank.nodes])
    amps[-1] = 0
    return amps


def _effects(linear: LinDistFlow, amps: Complexes) -> Floats:
    moved, w = linear.grid.monitored(linear.solve(amps)), linear.grid.monitored(linear.w)
    return np.ascontiguousarray(2 * (moved * w.conj()[:, None]).real)


def _leading(linear: LinDistFlow, amps: Any, count: int) -> Floats:
    """Return orthonormal mixes of the causes (columns of `amps`) that move the voltages most."""
    grid, causes = linear.grid, amps.shape[1]
    if causes <= count:
        return np.eye(causes)
    circuit = grid.circuit
    across = incidence(circuit.monitored_plus, circuit.monitored_minus, circuit.ground)
    weights = (grid.monitored(linear.w).conj() / grid.base_volts)[:, None]
    mixes = np.random.default_rng(0).standard_normal((causes, 2 * count))
    for _ in range(2):
        # The admittance matrix is symmetric, so the same solve serves for the transposed slopes.
        back = linear.solve(across.T @ (weights * _effects(linear, amps @ mixes)))
        mixes = np.linalg.qr((amps.T @ back).real)[0]
    directions = np.linalg.svd(_effects(linear, amps @ mixes), full_matrices=False)[2]
    return np.asarray(mixes @ directions[:count].T)
