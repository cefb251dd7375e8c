"""The controllers' own unbalanced AC power flow, by fixed-point (Z-bus) iteration.

    V <- w + solve(Y, I(V))

Y is the network's admittance matrix, w its no-load voltages, and I(V) the currents that the loads,
plants and banks inject at the voltages V. LinDistFlow is the first step of this iteration. The
later ones add the losses and the devices' dependence on voltage. It never calls OpenDSS.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from cosim.core._admittance import factorise
from cosim.core._arrays import Complexes, Floats
from cosim.core._errors import SolverError
from cosim.core._step import Conditions
from cosim.models._fixed_point import fixed_point
from cosim.models._lindistflow import LinearModels

_TOLERANCE_PU = 1e-6
_LARGEST_JUMP_PU = 2e-3
"""How far the voltages may keep oscillating where a load's power jumps at its `vminpu`."""
_ONE = np.ones(1, dtype=complex)


class AcModel:
    """Solves one slot after another, each starting from the solution before.

    The iteration ends when no voltage changes by more than `tolerance_pu`. The error that is left
    is about a tenth of that.
    """

    def __init__(self, models: LinearModels, tolerance_pu: float = _TOLERANCE_PU) -> None:
        self.models = models
        self.grid = models.grid
        self.tolerance_pu = tolerance_pu
        self._accepted_pu = _LARGEST_JUMP_PU if self.grid.circuit.has_jumps else tolerance_pu
        self._scale = np.repeat(self.grid.node_scale_volts, 2)
        self._last: Complexes | None = None
        self.offset: Floats | None = None
        """The estimated error of the model, which is added to each monitored |V|^2, in pu."""

    def forget(self) -> None:
        self._last = None

    def volts(self, slot: Conditions, q_kvar: Floats) -> Complexes:
        """Return the node voltages, or raise `SolverError` where the model has no solution."""
        linear, start, self._last = self.models.at(slot.taps), self._last, None
        injected = self._injection(slot, q_kvar)

        def step(volts: Complexes) -> Complexes:
            return linear.w + linear.solve(injected(volts))

        try:
            self._last = self.iterate(step, linear.w if start is None else start)
        except SolverError:
            if start is None:
                raise
            self._last = self.iterate(step, linear.w)
        return self._last

    def squared(self, volts: Complexes) -> Floats:
        """Return |V|^2 at the monitored nodes, in pu."""
        v_squared = np.abs(self.grid.monitored(volts)) ** 2
        return v_squared if self.offset is None else np.maximum(v_squared + self.offset, 0)

    def prediction(self, slot: Conditions, q_kvar: Floats) -> Floats:
        """Return the per-unit voltages to expect of the simulator.

        Where loads jump there can be several solutions. The simulator then starts each slot
        with every device as an admittance, and iterating in the same way finds the same one.
        """
        grid = self.grid
        if not grid.circuit.has_jumps:
            return np.sqrt(self.squared(self.volts(slot, q_kvar)))
        rated = sparse.diags_array(grid.leg_siemens(slot, q_kvar))
        y_devices = grid.y_shunt(slot.steps) - grid.into_nodes @ rated @ grid.across_legs
        solve = factorise(self.models.at(slot.taps).y + y_devices)
        injected, source = self._injection(slot, q_kvar), grid.circuit.source_amps

        def step(volts: Complexes) -> Complexes:
            return solve(source + injected(volts) + y_devices @ volts)

        return np.sqrt(self.squared(self.iterate(step, solve(source), as_opendss=True)))

    def iterate(
        self, step: Callable[[Complexes], Complexes], start: Complexes, as_opendss: bool = False
    ) -> Complexes:
        """Return the voltages that `step` leaves unchanged. OpenDSS takes plain steps only."""
        scale = self._scale
        solved, mismatch = fixed_point(
            lambda x: step((x * scale).view(complex)).view(float) / scale,
            start.view(float) / scale,
            _TOLERANCE_PU if as_opendss else self.tolerance_pu,
            accelerate=not as_opendss,
        )
        if not mismatch <= self._accepted_pu:
            raise SolverError("The AC model did not converge.")
        return np.asarray(solved * scale).view(complex)

    def device_amps(self, slot: Conditions, q_kvar: Floats, volts: Complexes) -> Complexes:
        """Return the current that the loads, plants and banks inject at each node."""
        slot = slot if slot.source_scale is None else replace(slot, source_scale=None)
        return np.asarray(self._injection(slot, q_kvar)(volts) - self.grid.y_anchors @ volts)

    def leg_admittance(self, slot: Conditions, q_kvar: Floats) -> Callable[[Floats], Complexes]:
        """Return each leg's siemens as a function of the volts across it."""
        grid, rated = self.grid, self.grid.leg_siemens(slot, q_kvar)
        response = grid.opened_response if slot.band_opened else grid.response
        response = response if slot.cvr is None else response.with_cvr(slot.cvr)

        def siemens(size: Floats) -> Complexes:
            u = size / grid.legs.rated_volts
            if (common := response.common(u)) is not None:
                return rated * common
            multiple = response(u)
            return np.asarray(rated.real * multiple[0] + 1j * (rated.imag * multiple[1]))

        return siemens

    def _injection(self, slot: Conditions, q_kvar: Floats) -> Callable[[Complexes], Complexes]:
        """Return I(V) for a slot."""
        grid, siemens = self.grid, self.leg_admittance(slot, q_kvar)
        into_nodes = grid.into_nodes_with_banks(slot.steps)

        def injected(volts: Complexes) -> Complexes:
            across = volts[grid.legs.plus] - volts[grid.legs.minus]
            drawn = siemens(np.abs(across)) * across
            return np.asarray(into_nodes @ np.concatenate([drawn, volts, _ONE]))

        if slot.source_scale is None:
            return injected
        from_sources = grid.circuit.source_amps_at(slot.source_scale) - grid.circuit.source_amps
        return lambda volts: injected(volts) + from_sources
