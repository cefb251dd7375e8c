"""The AC correction: LinDistFlow's own matrix, iterated to the AC power flow.

Repeating v <- w + solve(Y, i(v)) adds back the losses, and the way that loads and capacitors
follow their voltage. It never calls OpenDSS.
"""

from typing import Any

import numpy as np

from cosim._arrays import Complexes, Floats
from cosim._errors import SolverError
from cosim._slot import Slot
from cosim.models._fixed_point import fixed_point
from cosim.models._lindistflow import LinearModels

_TOLERANCE_PU = 1e-5


class AcModel:
    """The controller's own AC power flow. Each solve starts from the one before."""

    def __init__(self, models: LinearModels, tolerance_pu: float = _TOLERANCE_PU) -> None:
        self.models = models
        self.grid = models.grid
        self._tolerance_pu = tolerance_pu
        circuit = self.grid.circuit
        # Neutrals and dead nodes have no base, and only follow the others.
        self._scale = np.where(circuit.live, circuit.node_base_volts, circuit.node_base_volts.max())
        self._last: Complexes | None = None

    def forget(self) -> None:
        self._last = None

    def volts(self, slot: Slot, q_kvar: Floats) -> Complexes:
        """Return the node voltages, or raise `SolverError` where the model has no solution."""
        linear = self.models.at(slot.taps)
        kva, y_shunt = self.grid.leg_kva(slot, q_kvar), self.grid.y_shunt(slot._steps)

        def step(x: Floats) -> Floats:
            amps = self._injected(x.view(complex) * self._scale, kva, y_shunt)
            return np.asarray((linear.w + linear.lu.solve(amps)) / self._scale).view(float)

        start = linear.w / self._scale if self._last is None else self._last
        was_warm, self._last = self._last is not None, None
        try:
            solved = fixed_point(step, start.view(float), self._tolerance_pu, "The AC model")
        except SolverError:
            if was_warm:
                return self.volts(slot, q_kvar)
            raise
        self._last = solved.view(complex)
        return np.asarray(self._last * self._scale)

    def v_squared(self, slot: Slot, q_kvar: Floats) -> Floats:
        return np.abs(self.grid.monitored(self.volts(slot, q_kvar))) ** 2

    def device_amps(self, slot: Slot, q_kvar: Floats, volts: Complexes) -> Complexes:
        """Return the current that the loads, plants and banks inject at each node."""
        grid = self.grid
        amps = self._injected(volts, grid.leg_kva(slot, q_kvar), grid.y_shunt(slot._steps))
        return np.asarray(amps - grid.y_anchors @ volts)

    def _injected(self, volts: Complexes, kva: Complexes, y_shunt: Any) -> Complexes:
        grid = self.grid
        across = grid.across_legs @ volts
        conductance, susceptance = grid.response(np.abs(across) / grid.legs.rated_volts)
        siemens = (kva.real * conductance - 1j * (kva.imag * susceptance)) * grid.siemens_per_kva
        legs = grid.into_nodes @ (siemens * across)
        return np.asarray(legs - y_shunt @ volts + grid.circuit.other_amps)
