"""Driving the PV plants: their sun, their reactive power and their curtailment."""

from typing import Any

import numpy as np

from cosim.core._arrays import Complexes, Floats
from cosim.core._circuit import Circuit
from cosim.core._step import NO_ACTION, Action, Conditions
from cosim.opendss._batches import ElementBatch, matrix_kept

_ROUND_OFF_KW = 1e-9


def output_caps(circuit: Circuit, slot: Conditions, curtailed_kw: Floats) -> Floats:
    """Return the `%Pmpp` at which each plant curtails exactly `curtailed_kw`.

    Lowering its irradiance instead would move it along its efficiency curve, or past its cut-out.
    """
    rated_kw = np.maximum(circuit.feeder.inverters.rated_kw, 1e-9)
    return np.asarray(100 * np.maximum(slot.pv_kw - curtailed_kw, 0) / rated_kw)


class PlantDriver:
    def __init__(self, dss: Any, circuit: Circuit, indices: list[int], curtails: bool) -> None:
        """`curtails` is whether a control of the feeder's may curtail real power."""
        self._curtails = curtails
        self._lib, self._circuit, self._indices = dss.dss_lib, circuit, indices
        self._batch = ElementBatch(dss, "pvsystem", indices)
        self._caps = self._own_caps = self._batch.read("%pmpp")

    def write(self, slot: Conditions, action: Action) -> None:
        self.shine(slot.irradiance, action.q_kvar)
        caps, curtailed_kw = self._own_caps, action.curtailed_kw
        if curtailed_kw is not None and curtailed_kw.any():
            caps = np.where(curtailed_kw > 0, output_caps(self._circuit, slot, curtailed_kw), caps)
        if caps is not self._caps:
            with matrix_kept(self._lib):
                self._batch.write("%pmpp", caps)
            self._caps = caps

    def shine(self, irradiance: Floats, q_kvar: Floats | None = None) -> None:
        """With no `q_kvar`, each plant keeps its own power factor, kvar or control."""
        select, set_sun = self._lib.PVSystems_Set_idx, self._lib.PVSystems_Set_Irradiance
        set_kvar = self._lib.PVSystems_Set_kvar
        kvars = [None] * len(irradiance) if q_kvar is None else q_kvar.tolist()
        for index, sun, kvar in zip(self._indices, irradiance.tolist(), kvars, strict=True):
            select(index)
            set_sun(sun)
            if kvar is not None:
                set_kvar(kvar)

    def nominal_kva(self) -> Complexes:
        """Return what each plant gives while its voltage is within its band."""
        lib, kva = self._lib, []
        for index in self._indices:
            lib.PVSystems_Set_idx(index)
            kva.append(complex(lib.PVSystems_Get_kW(), lib.PVSystems_Get_kvar()))
        return np.array(kva, dtype=complex)

    def own_action(self, slot: Conditions, action: Action) -> Action:
        """Return what the plants chose for themselves in the solution."""
        if action.q_kvar is not None and not self._curtails:
            return NO_ACTION
        kva = self.nominal_kva()
        curtailed_kw = slot.pv_kw - kva.real
        q_kvar = kva.imag.copy() if action.q_kvar is None else None
        return Action(q_kvar, np.where(curtailed_kw > _ROUND_OFF_KW, curtailed_kw, 0.0))
