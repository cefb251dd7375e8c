"""A radial feeder as branches, one for each phase of each bus, in per unit.

Every energised node k has one branch that feeds it. With J the currents that the branches
deliver, the primitive matrices of any line, regulator or transformer give

    V = E - Z J,    E = A V,

where A takes a parent bus's voltages through the turns ratio and Z couples a branch's phases.
"""

from collections import defaultdict, deque
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NoReturn

import numpy as np
from scipy import sparse

from cosim.core._admittance import assemble
from cosim.core._arrays import Complexes, Floats, Ints
from cosim.core._circuit import Circuit
from cosim.core._errors import InputError


@dataclass(frozen=True, eq=False)
class _Span:
    """The elements between one set of buses, such as three single-phase regulators."""

    elements: list[int]
    fed: Ints


class Branches:
    """The matrices above, over the energised nodes only."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit, feeder = circuit, circuit.feeder
        self.nodes = np.flatnonzero(circuit.live)
        self.base_volts = circuit.node_base_volts[self.nodes]
        kva = np.hypot(feeder.loads.kw, feeder.loads.kvar).sum() + feeder.inverters.kva.sum()
        self.base_va = 1e3 * max(float(kva), 1.0) / 3
        self._groups = _radial_groups(circuit)
        self._rows = lru_cache(maxsize=64)(self._assemble_rows)

        y = self._rows(feeder.regulators.initial_taps.tobytes())[:, self.nodes]
        position = np.cumsum(circuit.live) - 1
        fed = [position[group.fed] for group in self._groups]
        blocks = [(at, _inverse(own)) for at, own in zip(fed, _blocks(y, fed), strict=True)]
        size = len(self.nodes)
        self.z = sparse.csr_array(assemble(blocks, size)[:size, :size])
        own = assemble([(at, np.ones_like(z)) for at, z in blocks], size)[:size, :size]
        self.a = sparse.csr_array(-self.z @ (y - y * own))
        # Line charging leaves tiny entries between phases, which would only slow the solver.
        self.a.data[np.abs(self.a.data) < 1e-3] = 0
        self.a.eliminate_zeros()

    def flows(
        self, volts: Complexes, taps: Floats, source_scale: Floats | None = None
    ) -> tuple[Complexes, Complexes, Complexes]:
        """Return V, E and J at a solution of the AC model."""
        amps = self._circuit.source_amps_at(source_scale)
        source = amps[self.nodes] * self.base_volts / self.base_va
        j = source - self._rows(taps.tobytes()) @ (volts / self._circuit.node_base_volts)
        v = volts[self.nodes] / self.base_volts
        return v, v + self.z @ j, j

    def _assemble_rows(self, taps: bytes) -> Any:
        """Return, in row k, the admittances of the elements that feed node k."""
        circuit = self._circuit
        matrices = [element.y for element in circuit.elements]
        for index, change in circuit.tap_changes(np.frombuffer(taps)):
            matrices[index] = matrices[index] + change
        blocks = [
            (nodes, matrices[i] * (nodes[:, None] == group.fed).any(axis=1, keepdims=True))
            for group in self._groups
            for i in group.elements
            for nodes in [circuit.elements[i].nodes]
        ]
        base = sparse.diags_array(circuit.node_base_volts)
        y = base @ assemble(blocks, circuit.ground) @ base / self.base_va
        return sparse.csr_array(y)[self.nodes]


def _blocks(y: Any, sets: list[Ints]) -> list[Complexes]:
    """Return y among each of the sets that its rows fall into, far sooner than slicing would."""
    owner, place = np.empty((2, y.shape[0]), dtype=int)
    for index, at in enumerate(sets):
        owner[at], place[at] = index, np.arange(len(at))
    entries = sparse.coo_array(y)
    inside = owner[entries.row] == owner[entries.col]
    padded = np.zeros((y.shape[0], place.max() + 1), dtype=complex)
    padded[entries.row[inside], place[entries.col[inside]]] = entries.data[inside]
    return [padded[at, : len(at)] for at in sets]


def _inverse(y: Complexes) -> Complexes:
    """Invert, leaving out the common voltage that a delta winding does not set."""
    scale = np.abs(y.diagonal()) ** -0.5
    scales = np.outer(scale, scale)
    return np.asarray(np.linalg.pinv(y * scales, rcond=1e-6) * scales)


def _refuse(element: str, reason: str) -> NoReturn:
    raise InputError(
        f"The SOCP needs a radial feeder with one source and no neutral conductors, and {element} "
        f"{reason}. Use --inverters corrected, which takes any feeder."
    )


def _radial_groups(circuit: Circuit) -> list[_Span]:
    """Walk out from the source, or refuse a feeder that is not a tree."""
    for extra in circuit.sources[1:]:
        _refuse(circuit.elements[extra].name, "is a second source")
    bus_of = [name.rpartition(".")[0] for name in circuit.node_names]
    between: dict[frozenset[str], list[int]] = defaultdict(list)
    for index, element in enumerate(circuit.elements):
        live = circuit.live[element.nodes]
        neutral = ~live & (element.nodes != circuit.ground)
        if element.y[live][:, neutral].any():
            _refuse(element.name, "has a neutral or an open phase")
        buses = np.array([bus_of[node] for node in element.nodes[live]])
        if element.y[live][:, live][buses[:, None] != buses].any():
            between[frozenset(buses.tolist())].append(index)
    touching = defaultdict(list)
    for ends in between:
        for bus in ends:
            touching[bus].append(ends)

    source = circuit.elements[circuit.sources[0]].nodes
    groups = [_Span([circuit.sources[0]], np.unique(source[circuit.live[source]]))]
    is_fed = np.zeros(circuit.ground + 1, dtype=bool)
    is_fed[groups[0].fed] = True
    queue = deque([bus_of[source[0]]])
    while queue:
        parent = queue.popleft()
        for ends in touching[parent]:
            elements = between.get(ends)
            if elements is None:
                continue
            nodes = np.unique(np.concatenate([circuit.elements[i].nodes for i in elements]))
            nodes = nodes[circuit.live[nodes]]
            at_parent = np.array([bus_of[node] == parent for node in nodes])
            if not is_fed[nodes[at_parent]].all():
                continue  # Its other phases reach the parent by another way, later.
            if is_fed[nodes[~at_parent]].any():
                _refuse(circuit.elements[elements[0]].name, "closes a loop")
            del between[ends]
            is_fed[nodes] = True
            groups.append(_Span(elements, nodes[~at_parent]))
            queue.extend(sorted(ends - {parent}))
    for elements in between.values():
        _refuse(circuit.elements[elements[0]].name, "is fed from both ends")
    for node in np.flatnonzero(circuit.live & ~is_fed):
        _refuse(f"node {circuit.node_names[node]}", "is fed by no branch")
    return groups
