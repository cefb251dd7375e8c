"""Writing a slot's powers into the engine and reading the solution, with few calls.

This is most of a slot's time outside the solver, so it uses the engine's C functions directly.
They report no errors of their own; the check after the solve reports any that they raised.
"""

import weakref
from typing import Any

import numpy as np

from cosim.core._arrays import Complexes, Floats
from cosim.core._circuit import OPEN_BAND_PU, Circuit
from cosim.core._step import Conditions, Truth

_SET = 0
_KEEP_Y = 2
"""`SetterFlags_AvoidFullRecalc`: without it, each write makes the engine rebuild its matrix."""


class _Batch:
    """Some elements of one class, to be written or read in one call."""

    def __init__(self, dss: Any, kind: str, indices: list[int]) -> None:
        self._lib, self._ffi, self._size = dss.dss_lib, dss.dss_ffi, len(indices)
        handle, self._result = self._ffi.new("void***"), self._ffi.new("double**")
        self._shape = self._ffi.new("int32_t[4]")
        if indices:
            shape = self._ffi.new("int32_t[4]")
            self._lib.Batch_CreateByIndexS(handle, shape, kind.encode(), indices, len(indices))
            weakref.finalize(self, _dispose, self._lib, handle[0], self._result)
        self._elements = handle[0]

    def write(self, property_number: int, values: Floats) -> None:
        if self._size:
            data = self._ffi.from_buffer("double[]", np.ascontiguousarray(values, dtype=float))
            self._lib.Batch_Float64Array(
                self._elements, self._size, property_number, _SET, data, _KEEP_Y
            )

    def drawn_kva(self) -> Complexes:
        if not self._size:
            return np.zeros(0, dtype=complex)
        self._lib.Alt_CEBatch_Get_TotalPowers(self._result, self._shape, self._elements, self._size)
        return np.frombuffer(self._ffi.buffer(self._result[0], 16 * self._size), complex).copy()


def _dispose(lib: Any, elements: Any, result: Any) -> None:
    lib.Batch_Dispose(elements)
    lib.DSS_Dispose_PDouble(result)


class Wiring:
    """`indices` holds the engine's index of each of the feeder's devices, by class."""

    def __init__(self, dss: Any, circuit: Circuit, indices: dict[str, list[int]]) -> None:
        self._dss, self._lib, self._indices = dss, dss.dss_lib, indices
        self._circuit = circuit
        self._loads = _Batch(dss, "load", indices["load"])
        self._plants = _Batch(dss, "pvsystem", indices["pvsystem"])
        # In a positive-sequence circuit the engine takes one phase's power and reports three's.
        self._share = 1 / 3 if int(dss.Settings.CktModel()) else 1.0
        self._shaped_generators = [
            (i, indices["generator"][i])
            for i, shape in enumerate(circuit.shapes.generators)
            if shape is not None
        ]
        self._kw = self._kvar = 0
        if indices["load"]:
            dss.Loads.Idx(indices["load"][0])
            names = [name.lower() for name in dss.CktElement.AllPropertyNames()]
            self._kw, self._kvar = names.index("kw") + 1, names.index("kvar") + 1
        # The engine's voltages start with ground, and ours end with it.
        size = circuit.ground + 1
        self._plus = (circuit.monitored_plus + 1) % size
        self._minus = (circuit.monitored_minus + 1) % size
        self._base_volts = circuit.feeder.nodes.base_kv * 1e3
        self._volts_at = dss.dss_ffi.new("double**")

    def write_loads(self, slot: Conditions) -> None:
        # Writing kW rewrites kvar, so kW goes first.
        self._loads.write(self._kw, slot.load_kw)
        self._loads.write(self._kvar, slot.load_kvar)
        for i, index in self._shaped_generators:
            self._lib.Generators_Set_idx(index)
            self._lib.Generators_Set_kW(slot.generator_kw[i])
            self._lib.Generators_Set_kvar(slot.generator_kvar[i])

    def write_inverters(self, irradiance: Floats, q_kvar: Floats) -> None:
        lib, plants = self._lib, self._indices["pvsystem"]
        for index, sun, kvar in zip(plants, irradiance.tolist(), q_kvar.tolist(), strict=True):
            lib.PVSystems_Set_idx(index)
            lib.PVSystems_Set_Irradiance(sun)
            lib.PVSystems_Set_kvar(kvar)

    def open_band(self, opened: bool) -> None:
        """Open the voltage band of the edge loads, or give them their own again."""
        legs, loads = self._circuit.legs, self._dss.Loads
        for load in self._circuit.edge_loads:
            leg = np.searchsorted(legs.device, load)
            low, high = OPEN_BAND_PU if opened else (legs.v_min_pu[leg], legs.v_max_pu[leg])
            loads.Idx(self._indices["load"][load])
            loads.Vminpu(low)
            loads.Vmaxpu(high)

    def read(self, slot: Conditions, status: str) -> Truth:
        dss, share = self._dss, self._share
        self._lib.YMatrix_getVpointer(self._volts_at)
        memory = dss.dss_ffi.buffer(self._volts_at[0], 16 * (self._circuit.ground + 1))
        volts = np.frombuffer(memory, complex)
        drawn_kw, drawn_kvar = dss.Circuit.TotalPower()
        return Truth(
            slot=slot,
            status=status,
            v_pu=np.abs(volts[self._plus] - volts[self._minus]) / self._base_volts,
            pv_kva=-share * self._plants.drawn_kva(),
            load_kw=share * float(self._loads.drawn_kva().real.sum()),
            losses_kw=share * dss.Circuit.Losses()[0] / 1e3,
            source_kw=-share * drawn_kw,
            source_kvar=-share * drawn_kvar,
        )
