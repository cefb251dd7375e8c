"""Writing a slot's powers into the engine and reading the solution, with few calls.

This is most of a slot's time outside the solver, so it uses the engine's C functions directly.
They report no errors of their own; the check after the solve reports any that they raised.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cosim.core._circuit import OPEN_BAND_PU, Circuit
from cosim.core._step import Action, Conditions, Truth
from cosim.opendss._batches import ElementBatch, matrix_kept
from cosim.opendss._elements import each, quoted
from cosim.opendss.circuit._network import UNMODELLED
from cosim.opendss.simulator._losses import LossMeter, batches, drawn_kw
from cosim.opendss.simulator._plants import PlantDriver


class Wiring:
    """`indices` holds the engine's index of each of the feeder's devices, by class."""

    def __init__(
        self, dss: Any, circuit: Circuit, indices: dict[str, list[int]], sheds: bool
    ) -> None:
        self._dss, self._lib = dss, dss.dss_lib
        self._circuit = circuit
        self._loads = ElementBatch(dss, "load", indices["load"])
        self.plants = PlantDriver(dss, circuit, indices["pvsystem"], sheds)
        self._generators = batches(dss, _enabled(dss, "generator", *UNMODELLED))
        self._storage = batches(dss, _enabled(dss, "storage"))
        self._losses = LossMeter(dss, circuit)
        # In a positive-sequence circuit the engine takes one phase's power and reports three's.
        self._share = 1 / 3 if int(dss.Settings.CktModel()) else 1.0
        self._base_volts = circuit.feeder.nodes.base_kv * 1e3
        self._volts_at = dss.dss_ffi.new("double**")

    def write(self, slot: Conditions, action: Action) -> None:
        # Writing kW rewrites kvar, so kW goes first.
        self._loads.write("kw", slot.load_kw)
        self._loads.write("kvar", slot.load_kvar)
        if slot.cvr is not None:
            with matrix_kept(self._lib):
                self._loads.write("cvrwatts", slot.cvr[:, 0])
                self._loads.write("cvrvars", slot.cvr[:, 1])
        self.plants.write(slot, action)

    def open_band(self, opened: bool) -> None:
        """Open the voltage band of the edge devices, or give them their own again."""
        for command in band_commands(self._circuit, opened):
            self._dss.Text.Command(command)

    def read(self, slot: Conditions, action: Action, status: str) -> Truth:
        dss, share, circuit = self._dss, self._share, self._circuit
        self._lib.YMatrix_getVpointer(self._volts_at)
        memory = dss.dss_ffi.buffer(self._volts_at[0], 16 * (circuit.ground + 1))
        # The engine's voltages start with ground, and ours end with it.
        volts = np.zeros(circuit.ground + 1, dtype=complex)
        volts[:-1] = np.frombuffer(memory, complex, offset=16)
        across = volts[circuit.monitored_plus] - volts[circuit.monitored_minus]
        into_source_kw, into_source_kvar = dss.Circuit.TotalPower()
        return Truth(
            slot=slot,
            status=status,
            v_pu=np.abs(across) / self._base_volts,
            pv_kva=share * self.plants.delivered_kva(),
            load_kw=share * float(self._loads.drawn_kva().real.sum()),
            losses_kw=share * self._losses.series_kw(volts),
            source_kw=-share * into_source_kw,
            source_kvar=-share * into_source_kvar,
            volts=volts,
            generator_kw=0.0 - share * drawn_kw(self._generators),
            storage_kw=0.0 - share * drawn_kw(self._storage),
            shunt_losses_kw=share * self._losses.shunt_kw(),
            own_action=self.plants.own_action(slot, action),
        )


def band_commands(circuit: Circuit, opened: bool) -> Iterator[str]:
    legs = circuit.legs
    for device in circuit.edge_loads:
        leg = np.searchsorted(legs.device, device)
        low, high = OPEN_BAND_PU if opened else (legs.v_min_pu[leg], legs.v_max_pu[leg])
        yield f"edit {quoted(circuit.devices[device])} vminpu={low} vmaxpu={high}"


def _enabled(dss: Any, *kinds: str) -> dict[str, list[int]]:
    return {kind: [index for index, _ in each(dss, kind)] for kind in kinds}
