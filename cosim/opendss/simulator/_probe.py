"""A constant power that can be put on any bus, for solving slots out of their order."""

from typing import Any

from cosim.core._circuit import Circuit
from cosim.core._errors import RunError
from cosim.core._step import Conditions
from cosim.opendss._elements import each, node_names, quoted
from cosim.opendss.circuit._additions import connection
from cosim.opendss.circuit._bus_table import BusTable
from cosim.opendss.circuit._switching import enable

HELD_STORAGE = (
    "dispmode=external %reserve=0 %stored=50 %idlingkw=0 %cutin=0 %cutout=0 %pminnovars=0 "
    "%pminkvarmax=0 varfollowinverter=no"
)
"""With these, storage gives the kW and kvar that follow, whatever its charge and its settings."""
_NAME = "cosim_probe"


class Probe:
    """It is a load that the circuit does not list, so it is in no total of the simulator's."""

    def __init__(self, dss: Any, circuit: Circuit, buses: BusTable) -> None:
        self._dss, self._circuit, self._buses, self._verb = dss, circuit, buses, "new"
        generators = circuit.devices[len(circuit.feeder.loads.names) :]
        self._storage = {at: name for at, name in enumerate(generators) if name[:8] == "storage."}
        for name in [name for _, name in each(dss, "storagecontroller")]:
            enable(dss, f"storagecontroller.{name}", False)

    def connect(self, bus: str) -> None:
        dss = self._dss
        dss.Text.Command(
            f"{self._verb} load.{_NAME} {connection('plant', bus, self._buses)} kw=0 kvar=0 "
            "model=1 status=fixed vlowpu=0 vminpu=0 vmaxpu=2"
        )
        self._verb = "edit"
        dss.Solution.BuildYMatrix(2, True)
        if node_names(dss) != self._circuit.node_names:
            raise RunError(f"OpenDSS renumbered the nodes when a plant was put on bus {bus}.")

    def give(self, kva: complex) -> None:
        """Set its power, positive into the grid."""
        loads = self._dss.Loads
        loads.Name(_NAME)
        loads.kW(-kva.real)
        loads.kvar(-kva.imag)

    def hold_storage(self, slot: Conditions) -> None:
        """Dispatch the storage as in the slot. Its charge would tell of the slots solved before."""
        for at, name in self._storage.items():
            powers = f"kw={slot.generator_kw[at]:.12g} kvar={slot.generator_kvar[at]:.12g}"
            # The engine may yet charge it for the last slot, which must not fill or empty it.
            self._dss.Text.Command(f"edit {quoted(name)} kwhrated=1e12 {HELD_STORAGE} {powers}")
