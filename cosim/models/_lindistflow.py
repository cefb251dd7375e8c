"""Three-phase LinDistFlow, from the admittance matrix of any network.

With Y the network's admittance matrix, w its no-load voltages and i the currents that the
injections would draw at w,

    |v|^2 = |w|^2 + 2 Re(conj(w) * solve(Y, i)).

On a radial network of plain lines this is the model of Baran and Wu (1989). Every device is a
constant power here: the power that it has when its bus is at 1 pu.
"""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from cosim.core._admittance import factorise
from cosim.core._arrays import Complexes, Floats, Ints
from cosim.core._circuit import Circuit
from cosim.core._step import Conditions
from cosim.models._device_network import DeviceNetwork
from cosim.models._grid import Grid
from cosim.models._least_squares import BoxLeastSquares
from cosim.models._retapping import Retapping, Solve

_DENSE_NUMBERS = 80_000
_RETAPPED_NODES = 1000
"""Past this many, taps that keep moving are worth correcting for, rather than factorising again."""


class LinDistFlow:
    """The linear model at one set of taps. Its results are squared per-unit voltages."""

    def __init__(self, grid: Grid, taps: Floats, solve: Solve | None = None) -> None:
        self.grid, self._taps = grid, taps
        circuit = grid.circuit
        self.is_at_start = bool((taps == grid.feeder.regulators.initial_taps).all())
        self.solve = solve or factorise(self.y)
        self.w: Complexes = self.solve(circuit.source_amps)
        self._w_monitored = grid.monitored(self.w)
        self._no_load = np.abs(self._w_monitored) ** 2

        level = np.where(circuit.live, np.abs(self.w) / circuit.node_base_volts, 1.0)
        across = grid.across_legs @ self.w
        nominal = np.abs(grid.across_legs @ (self.w / level))
        energised = nominal > 0.1 * grid.legs.rated_volts
        # The current conj(S / w) of the power S that an admittance draws at nominal voltage.
        amps = energised * grid.siemens_per_kva * nominal**2 / np.where(energised, across.conj(), 1)
        conductance, susceptance = grid.response(nominal / grid.legs.rated_volts)
        self._amps_per_kw, self._amps_per_kvar = amps * conductance, -1j * amps * susceptance
        self._bank_volts = self.w / level**2
        self._constant_amps = circuit.other_amps + grid.y_anchors @ self.w
        self._by_steps: dict[bytes, Floats] = {}
        # A dense product beats the sparse solve on a small feeder, once it has paid for itself.
        small = len(self._no_load) * grid.devices <= _DENSE_NUMBERS
        self._dense = small and not grid.feeder.regulators.active

    @cached_property
    def y(self) -> Any:
        return self.grid.y_network(self._taps) + self.grid.y_anchors

    def v_squared(self, slot: Conditions, q_kvar: Floats | None = None) -> Floats:
        grid, result = self.grid, self._without_devices(slot.steps)
        if self._dense:
            result = result + slot.drawn_kva.view(float).dot(self._per_device)
        else:
            # Taps that keep moving would never pay back the inverters' slopes.
            direct, q_kvar = (q_kvar, None) if grid.feeder.regulators.active else (None, q_kvar)
            kva = grid.leg_kva(slot, direct)
            legs = kva.real * self._amps_per_kw + kva.imag * self._amps_per_kvar
            result = result + self._squared_change(self.solve(grid.into_nodes @ legs))
        if slot.source_scale is not None:
            no_load = self._w_monitored + self._per_source @ (slot.source_scale - 1)
            result = result + np.abs(no_load) ** 2 - self._no_load
        return result if q_kvar is None else result + self.per_kvar @ q_kvar

    def volts_per_kvar(self) -> Complexes:
        """Return the change of each node voltage for 1 kvar from each inverter."""
        return self._volts_per_device(-self._amps_per_kvar, self.grid.first_inverter)

    def volts_per_kw(self) -> Complexes:
        """Return the change of each node voltage for 1 kW from each inverter."""
        return self._volts_per_device(-self._amps_per_kw, self.grid.first_inverter)

    @cached_property
    def per_kvar(self) -> Floats:
        """The change of each squared voltage for 1 kvar from each inverter."""
        return self._squared_change(self.volts_per_kvar())

    @cached_property
    def per_bank(self) -> Floats:
        """The change of each squared voltage when each controlled bank closes fully."""
        amps = np.zeros((len(self.w), len(self.grid.feeder.banks.names)), dtype=complex)
        for column, bank in zip(amps.T, self.grid.circuit.banks, strict=False):
            np.add.at(column, bank.nodes, -bank.y_by_steps[-1] @ self._bank_volts[bank.nodes])
        amps[-1] = 0
        return self._squared_change(self._solve_columns(amps))

    @cached_property
    def qp(self) -> BoxLeastSquares:
        """The setpoint problem: the least squared deviation that the inverters can reach."""
        return BoxLeastSquares(self.per_kvar)

    @cached_property
    def device_network(self) -> DeviceNetwork:
        return DeviceNetwork(self.grid, self.solve)

    @cached_property
    def _per_source(self) -> Complexes:
        """The no-load voltages that each source with a shape gives alone."""
        return self.grid.monitored(self.solve(self.grid.circuit.shaped_amps))

    @cached_property
    def _per_device(self) -> Floats:
        """The change of the squared voltages for each device's kW and then its kvar, as rows."""
        parts = (self._amps_per_kw, self._amps_per_kvar)
        changes = [self._squared_change(self._volts_per_device(amps, 0)).T for amps in parts]
        return np.stack(changes, axis=1).reshape(-1, len(self._no_load))

    def _without_devices(self, steps: Ints) -> Floats:
        key = steps.tobytes()
        if key not in self._by_steps:
            if len(self._by_steps) * len(self._no_load) > _DENSE_NUMBERS:
                self._by_steps.clear()
            amps = self._constant_amps.copy()
            for bank, closed in zip(self.grid.circuit.banks, steps.tolist(), strict=True):
                np.subtract.at(
                    amps, bank.nodes, bank.y_by_steps[closed] @ self._bank_volts[bank.nodes]
                )
            amps[-1] = 0
            self._by_steps[key] = self._no_load + self._squared_change(self.solve(amps))
        return self._by_steps[key]

    def _volts_per_device(self, leg_amps: Complexes, first: int) -> Complexes:
        """Return, for each device from `first` on, the voltages when its legs draw these amps."""
        grid, legs = self.grid, np.arange(len(leg_amps))
        drawn = sparse.csc_array((leg_amps, (legs, grid.legs.device)), (len(legs), grid.devices))
        return self._solve_columns((grid.into_nodes @ drawn[:, first:]).toarray())

    def _solve_columns(self, amps: Complexes) -> Complexes:
        return self.solve(amps) if amps.size else amps

    def _squared_change(self, volts: Complexes) -> Floats:
        return np.asarray(2 * (self.grid.monitored(volts).T * self._w_monitored.conj()).real.T)


class LinearModels:
    """The linear model of a feeder at any taps. Those of recent taps are kept."""

    def __init__(self, circuit: Circuit) -> None:
        self.grid = grid = Grid(circuit)
        self._at = lru_cache(grid.cache_size())(self._build)

    def at(self, taps: Floats) -> LinDistFlow:
        return self._at(taps.tobytes())

    def _build(self, key: bytes) -> LinDistFlow:
        grid, taps, regulators = self.grid, np.frombuffer(key), self.grid.feeder.regulators
        moved = bool((taps != regulators.initial_taps).any())
        is_large = regulators.active and grid.circuit.ground > _RETAPPED_NODES
        return LinDistFlow(grid, taps, self._retapping.solver(taps) if moved and is_large else None)

    @cached_property
    def _retapping(self) -> Retapping:
        taps = self.grid.feeder.regulators.initial_taps
        return Retapping(self.grid.circuit, self.at(taps).y, self.at(taps).solve, taps)


def magnitudes(v_squared: Floats) -> Floats:
    """Return per-unit voltages. Far past collapse the linear model goes negative; that reads 0."""
    return np.sqrt(np.maximum(v_squared, 0.0))
