"""The losses of a solved circuit."""

from typing import Any

import numpy as np
from scipy import sparse

from cosim.core._admittance import assemble
from cosim.core._arrays import Complexes
from cosim.core._circuit import Circuit
from cosim.opendss._batches import ElementBatch
from cosim.opendss._elements import each, numbers, primitive
from cosim.opendss.circuit._network import TRANSFORMERS

_IN_SERIES = ("line", "reactor", "capacitor", "gictransformer", *TRANSFORMERS)
_LARGE_NODES = 1000
"""Past this many, a matrix stands in for the engine's total, which visits every element.

The two differ by round-off, which can reach the last digit of the tables.
"""


class LossMeter:
    """As in OpenDSS, the losses leave out the source's impedance, the shunts and the faults."""

    def __init__(self, dss: Any, circuit: Circuit) -> None:
        shunts = _shunts(dss)
        faults = {"fault": [index for index, _ in each(dss, "fault")]}
        lossy = {kind: [i for i, _, has_r in found if has_r] for kind, found in shunts.items()}
        self._shunts = batches(dss, lossy | faults)
        self._dss, self._is_large = dss, circuit.ground > _LARGE_NODES
        if not self._is_large:
            return
        tapped = {circuit.elements[part.element].name for part in circuit.tapped}
        self._tapped = batches(dss, {kind: _indices(dss, kind, tapped) for kind in TRANSFORMERS})
        apart = tapped | {name for found in shunts.values() for _, name, _ in found}
        fixed = (
            (element.nodes, element.y)
            for element in circuit.elements
            if element.name.partition(".")[0] in _IN_SERIES and element.name not in apart
        )
        y = assemble(fixed, circuit.ground)
        self._dissipation = sparse.csr_array(y + y.conj().T) / 2

    def series_kw(self, volts: Complexes) -> float:
        if not self._is_large:
            return float(self._dss.Circuit.Losses()[0]) / 1e3
        return float(np.vdot(volts, self._dissipation @ volts).real) / 1e3 + drawn_kw(self._tapped)

    def shunt_kw(self) -> float:
        return drawn_kw(self._shunts)


def batches(dss: Any, indices: dict[str, list[int]]) -> list[ElementBatch]:
    return [ElementBatch(dss, kind, some) for kind, some in indices.items() if some]


def drawn_kw(elements: list[ElementBatch]) -> float:
    return sum([float(batch.drawn_kva().real.sum()) for batch in elements])


def _indices(dss: Any, kind: str, elements: set[str]) -> list[int]:
    dss.Circuit.SetActiveClass(kind)
    names = dss.ActiveClass.AllNames() if elements and dss.ActiveClass.Count() else []
    return [i for i, name in enumerate(names, start=1) if f"{kind}.{name.lower()}" in elements]


def _shunts(dss: Any) -> dict[str, list[tuple[int, str, bool]]]:
    """Return each shunt bank's and reactor's index, name, and whether it has resistance."""
    found: dict[str, list[tuple[int, str, bool]]] = {"capacitor": [], "reactor": []}
    for kind, shunts in found.items():
        for index, name in each(dss, kind):
            has_r = primitive(dss).real.any() or (kind == "capacitor" and any(numbers(dss, "r")))
            dss.PDElements.Name(f"{kind}.{name}")
            if dss.PDElements.IsShunt():
                shunts.append((index, f"{kind}.{name}", bool(has_r)))
    return found
