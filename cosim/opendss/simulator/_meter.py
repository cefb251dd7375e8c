"""The powers of a solved circuit."""

from typing import Any

import numpy as np
from scipy import sparse

from cosim.core._admittance import assemble_stacks
from cosim.core._arrays import Complexes
from cosim.core._circuit import Circuit
from cosim.opendss._batches import ElementBatch, TerminalPowers
from cosim.opendss._elements import all_names, each, enabled, numbers, primitive
from cosim.opendss.circuit._network import TRANSFORMERS, UNMODELLED

_IN_SERIES = ("line", "reactor", "capacitor", "gictransformer", *TRANSFORMERS)
_LARGE_NODES = 200
"""Past this many, a matrix stands in for the engine's total of losses, which visits every element.

Only the tapped and the stiffest elements are then asked of the engine.
"""
# Both sums give the same losses, so these sizes are our own trade of speed against round-off.
_STIFF_VA, _MOST_STIFF = 1e11, 50
_LOAD, _SOURCE_KW, _SOURCE_KVAR, _GENERATOR, _STORAGE, _SHUNT, _LOSSES = range(7)
_SUPPLIES = (_SOURCE_KW, _GENERATOR, _STORAGE)


class PowerMeter:
    """As in OpenDSS, the losses leave out the source's impedance, the shunts and the faults."""

    def __init__(self, dss: Any, circuit: Circuit, indices: dict[str, list[int]]) -> None:
        self._dss, self._plants = dss, len(indices["pvsystem"])
        # In a positive-sequence circuit the engine takes one phase's power and reports three's.
        self._share = 1 / 3 if int(dss.Settings.CktModel()) else 1.0
        shunts = _shunts(dss)
        lossy = {kind: [i for i, _, has_r in found if has_r] for kind, found in shunts.items()}
        groups = {
            _LOAD: {"load": indices["load"]},
            _SOURCE_KW: _enabled(dss, "vsource", "isource"),
            _GENERATOR: _enabled(dss, "generator", *UNMODELLED),
            _STORAGE: _enabled(dss, "storage"),
            _SHUNT: lossy | _enabled(dss, "fault"),
        }
        self.dissipation: Any = None
        if circuit.ground > _LARGE_NODES:
            tapped = {circuit.elements[part.element].name for part in circuit.tapped}
            shunted = {name for found in shunts.values() for _, name, _ in found}
            asked = (tapped | _stiffest(circuit)) - shunted
            groups[_LOSSES] = {kind: _indices(dss, kind, asked) for kind in _IN_SERIES}
            apart = asked | shunted
            self.dissipation = _dissipation(circuit, apart) / 1e3
        batches, rows = [ElementBatch(dss, "pvsystem", indices["pvsystem"])], []
        for row, group in groups.items():
            for kind, some in group.items():
                batches.append(ElementBatch(dss, kind, some))
                for terminals in batches[-1].terminals():
                    # A source's power is that at its first terminal.
                    rows += [row] + [-1 if row == _SOURCE_KW else row] * (terminals - 1)
        self._powers = TerminalPowers(dss, batches)
        sums, row_of = np.zeros((_LOSSES + 1, len(rows), 2)), np.array(rows)
        for row in groups:
            sums[row, row_of == row, 0] = -1 if row in _SUPPLIES else 1
        sums[_SOURCE_KVAR, :, 1] = sums[_SOURCE_KW, :, 0]
        self._sums = self._share * sums.reshape(len(sums), -1)

    def read(self) -> tuple[Complexes, list[float]]:
        """Return what each plant delivers, and the totals.

        Those are the load's kW, the source's kW and kvar, and the kW of the generators, the
        storage, the shunts, and the losses that are not in `dissipation`.
        """
        drawn = self._powers.read()
        totals = self._sums.dot(drawn[2 * self._plants :]).tolist()
        if self.dissipation is None:
            totals[_LOSSES] = self._share * float(self._dss.Circuit.Losses()[0]) / 1e3
        return (drawn[: 2 * self._plants] * -self._share).view(complex), totals


def _dissipation(circuit: Circuit, apart: set[str]) -> Any:
    """Return the matrix whose quadratic form is the watts lost in all but these elements."""
    names = (element.name for element in circuit.elements)
    fixed = np.array([name.partition(".")[0] in _IN_SERIES and name not in apart for name in names])
    y = assemble_stacks((stack.only(fixed) for stack in circuit.stacks), circuit.ground)
    return sparse.csr_array(y + y.conj().T) / 2


def _stiffest(circuit: Circuit) -> set[str]:
    """Return the switches and the like, which would swamp their neighbours in the matrix."""
    elements = circuit.elements
    stiffness = np.zeros(len(elements))
    for positions, nodes, y in circuit.stacks:
        stiffness[positions] = np.abs(y[:, 0, 0]) * circuit.node_base_volts[nodes[:, 0]] ** 2
    most = np.argsort(-stiffness)[:_MOST_STIFF]
    return {elements[i].name for i in most if stiffness[i] > _STIFF_VA}


def _enabled(dss: Any, *kinds: str) -> dict[str, list[int]]:
    return {kind: list(enabled(dss, kind)) for kind in kinds}


def _indices(dss: Any, kind: str, elements: set[str]) -> list[int]:
    if not any(name.startswith(f"{kind}.") for name in elements):
        return []
    names = all_names(dss, kind)
    return [i for i, name in enumerate(names, start=1) if f"{kind}.{name.lower()}" in elements]


def _shunts(dss: Any) -> dict[str, list[tuple[int, str, bool]]]:
    """Return each shunt bank's and reactor's index, name, and whether it has resistance."""
    found: dict[str, list[tuple[int, str, bool]]] = {"capacitor": [], "reactor": []}
    for kind, shunts in found.items():
        is_shunt = ElementBatch.of_enabled(dss, kind).is_shunt()
        for (index, name), shunted in zip(each(dss, kind), is_shunt, strict=True):
            has_r = primitive(dss).real.any() or (kind == "capacitor" and any(numbers(dss, "r")))
            if shunted:
                shunts.append((index, f"{kind}.{name}", bool(has_r)))
    return found
