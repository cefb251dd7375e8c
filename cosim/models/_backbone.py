"""Solving for many currents that all enter the network on its backbone.

The backbone joins the controlled devices to the source. The rest of a feeder hangs from it in
branches, whose voltages follow those of the one bus that each hangs by. So a few solves serve every
branch at once, and only the backbone is solved for each current (Kron reduction).
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from cosim.core._admittance import factorise
from cosim.core._arrays import Bools
from cosim.core._circuit import Circuit

_WHOLE_NODES = 1000
"""Up to this many, a network is solved whole sooner than it is reduced."""


def find_backbone(circuit: Circuit, y: Any) -> Bools:
    """Return the nodes on a way from the source to an inverter, a bank, a tap or a loop."""
    if circuit.ground <= _WHOLE_NODES:
        return np.ones(circuit.ground + 1, dtype=bool)
    legs, bus_of = circuit.legs, circuit.buses.of_node
    of_plants = legs.device >= len(circuit.devices) - len(circuit.feeder.inverters.names)
    controlled = [
        legs.plus[of_plants],
        *(bank.nodes for bank in circuit.banks),
        *(circuit.elements[part.element].nodes for part in circuit.tapped),
    ]
    entries, count = y.tocoo(), len(circuit.buses.numbers) + 1
    a, b = bus_of[entries.row].astype(np.int32), bus_of[entries.col].astype(np.int32)
    graph = sparse.csr_array((np.ones(len(a)), (a, b)), shape=(count, count))
    root = bus_of[circuit.elements[circuit.sources[0]].nodes[0]]
    parent = breadth_first_order(graph, root, directed=False)[1]
    in_loop = a[(a != b) & (parent[a] != b) & (parent[b] != a)]
    parents, kept = parent.tolist(), np.zeros(count, dtype=bool)
    for bus in np.union1d(bus_of[np.concatenate(controlled)], np.append(in_loop, root)).tolist():
        while bus >= 0 and not kept[bus]:
            kept[bus], bus = True, parents[bus]
    return kept[bus_of]


def reduce_to(matrix: Any, kept: Bools) -> tuple[Any, Any]:
    """Return the matrix between the kept unknowns, and what takes their values to all of them.

    They hold for a right-hand side that is 0 in the other rows, whichever unknowns are kept.
    """
    if kept.all():
        return matrix, sparse.eye_array(len(kept), format="csr")
    matrix, size = sparse.csr_array(matrix), np.count_nonzero(kept)
    rows = matrix[~kept]
    inner, ties = rows[:, ~kept], sparse.coo_array(rows[:, kept])
    count, branch = connected_components(abs(inner), directed=False)
    pairs, pair = np.unique(branch[ties.row] * np.int64(size) + ties.col, return_inverse=True)
    of_branch, to_kept = np.divmod(pairs, size)
    # Branches do not touch, so the first tie of each shares a column, and so on.
    turn = np.arange(len(pairs)) - np.searchsorted(of_branch, of_branch)
    of_turn = np.full((count, turn.max(initial=0) + 1), -1)
    of_turn[of_branch, turn] = to_kept
    forced = np.zeros((len(branch), of_turn.shape[1]), dtype=matrix.dtype, order="F")
    forced[ties.row, turn[pair]] = -ties.data
    columns = np.full((len(kept), of_turn.shape[1]), -1)
    values = np.ones(columns.shape, dtype=matrix.dtype)
    columns[kept, 0] = np.arange(size)
    columns[~kept], values[~kept] = of_turn[branch], factorise(inner)(forced)
    used = columns >= 0
    ends = np.append(0, used.sum(axis=1).cumsum())
    spread = sparse.csr_array((values[used], columns[used], ends), shape=(len(kept), size))
    return matrix[kept] @ spread, spread
