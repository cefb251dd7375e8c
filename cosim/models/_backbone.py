"""Kron reduction of a large network to its backbone, which makes its sensitivities quick to find.

The backbone joins the controlled devices to the source. The rest of a feeder hangs from it in
branches, whose voltages follow those of the one bus that each hangs by. So a few solves serve every
branch at once, and only the backbone is solved for each current.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from cosim.core._admittance import factorise
from cosim.core._arrays import Ints
from cosim.core._circuit import Circuit

_WHOLE_NODES = 1000
"""Up to this many, a network is solved whole sooner than it is reduced."""
_GROUP_NODES = 8000
"""Branches are solved about this many nodes at a time, which keeps the work in the cache."""


class Backbone:
    """Reduces equations that join only the nodes of one bus, or of two that `y` joins."""

    def __init__(self, circuit: Circuit, y: Any) -> None:
        bus_of = circuit.buses.of_node
        hangs_by = _hangs_by(circuit, y)[bus_of] if circuit.ground > _WHOLE_NODES else bus_of
        self.nodes = np.flatnonzero(hangs_by == bus_of)
        others = np.flatnonzero(hangs_by != bus_of)
        others = others[np.argsort(hangs_by[others], kind="stable")]
        cuts = np.unique(np.searchsorted(hangs_by[others], hangs_by[others[::_GROUP_NODES]]))
        self._groups = np.split(others, cuts)[1:]
        self._places = np.argsort(np.concatenate([self.nodes, others]))

        # Branches at different buses do not touch, so the first node of each bus shares a solve.
        buses = bus_of[self.nodes] + 1
        order = np.argsort(buses, kind="stable")
        self._turn = np.empty_like(order)
        self._turn[order] = np.arange(len(order)) - np.searchsorted(buses[order], buses[order])
        by_turn = np.full((buses.max() + 1, self._turn.max() + 1), -1)
        by_turn[buses, self._turn] = np.arange(len(buses))
        self._follows = [by_turn[hangs_by[group] + 1] for group in self._groups]

    def reduce(self, direct: Any, conjugate: Any) -> tuple[Any, Any]:
        """Reduce `direct @ v + conjugate @ conj(v)`, where it is 0 off the backbone.

        The unknowns are the real and then the imaginary parts of the voltages at `nodes`. Return
        the real matrix of their equations, and the complex one that takes them to every voltage.
        """
        direct, conjugate = sparse.csr_array(direct), sparse.csr_array(conjugate)
        unit = sparse.eye_array(len(self.nodes), format="csr")
        parts = [sparse.hstack([unit, 1j * unit], format="csr")]
        for group, follows in zip(self._groups, self._follows, strict=True):
            parts.append(self._spread(direct[group], conjugate[group], group, follows))
        spread = sparse.csr_array(sparse.vstack(parts, format="csr"))[self._places]
        amps = direct[self.nodes] @ spread + (conjugate[self.nodes].conj() @ spread).conj()
        return sparse.vstack([amps.real, amps.imag], format="csr"), spread

    def _spread(self, direct: Any, conjugate: Any, group: Ints, follows: Ints) -> Any:
        """Return how some branches' voltages follow the backbone's, given their rows."""
        size, turns = follows.shape
        ties = sparse.coo_array(direct[:, self.nodes])
        amps = np.zeros((size, turns), dtype=complex)
        amps[ties.row, self._turn[ties.col]] = -ties.data
        direct, conjugate = direct[:, group], conjugate[:, group]
        total, difference = direct + conjugate, direct - conjugate
        real_form = sparse.block_array(
            [[total.real, -difference.imag], [total.imag, difference.real]], format="csr"
        )
        solved = factorise(real_form)(np.block([[amps.real, -amps.imag], [amps.imag, amps.real]]))
        volts = solved[:size] + 1j * solved[size:]
        rows, turn = np.nonzero(volts)
        columns = np.hstack([follows, follows + len(self.nodes)])[rows, turn]
        shape = size, 2 * len(self.nodes)
        return sparse.csr_array((volts[rows, turn], (rows, columns)), shape=shape)


def _hangs_by(circuit: Circuit, y: Any) -> Ints:
    """Return the bus of the backbone that each bus hangs by, or is. Ground comes last, as -1.

    On the backbone are the ways from the source to each inverter, bank, tap and loop.
    """
    legs, bus_of, count = circuit.legs, circuit.buses.of_node, len(circuit.buses.numbers)
    of_plants = legs.device >= len(circuit.devices) - len(circuit.feeder.inverters.names)
    controlled = [
        legs.plus[of_plants],
        legs.minus[of_plants],
        *(bank.nodes for bank in circuit.banks),
        *(circuit.elements[part.element].nodes for part in circuit.tapped),
    ]
    entries = y.tocoo()
    a, b = bus_of[entries.row].astype(np.int32), bus_of[entries.col].astype(np.int32)
    graph = sparse.csr_array((np.ones(len(a)), (a, b)), shape=(count, count))
    root = bus_of[circuit.elements[circuit.sources[0]].nodes[0]]
    order, parent = breadth_first_order(graph, root, directed=False)
    kept = np.append(parent < 0, True)  # The source, and whatever it does not reach.
    kept[bus_of[np.concatenate(controlled)]] = True
    in_loop = (a != b) & (parent[a] != b) & (parent[b] != a)
    kept[a[in_loop]] = kept[b[in_loop]] = True
    outward, parents, is_kept = order[1:].tolist(), parent.tolist(), kept.tolist()
    for bus in reversed(outward):
        is_kept[parents[bus]] |= is_kept[bus]
    hangs_by = [*range(count), -1]
    for bus in outward:
        if not is_kept[bus]:
            hangs_by[bus] = hangs_by[parents[bus]]
    return np.array(hangs_by)
