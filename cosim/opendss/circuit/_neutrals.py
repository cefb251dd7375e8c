"""Telling the neutral conductors from the other nodes that have no voltage, such as open phases."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cosim.core._arrays import Bools, Floats, Ints
from cosim.opendss.circuit._network import TRANSFORMERS, Network

_WIRES = ("line", "reactor", "load")


@dataclass(frozen=True, eq=False)
class Neutrals:
    is_neutral: Bools
    """By node. Ground rods and star points count."""
    uses: Counter[int]
    """How much depends on each node: a load that returns to it counts for more than any lines."""

    def of_bus(self, nodes: dict[int, int]) -> tuple[int, int] | None:
        """Return the number and the node of the neutral that a customer at this bus would use."""
        found = [item for item in nodes.items() if self.is_neutral[item[1]] and self.uses[item[1]]]
        return max(found, key=lambda item: self.uses[item[1]], default=None)


def find_neutrals(network: Network, live: Bools, magnitudes: Floats) -> Neutrals:
    """A neutral is wired to ground or to a star point, or is a line that wye loads return by."""
    uses: Counter[int] = Counter()
    wires: list[Ints] = [np.zeros((2, 0), dtype=np.int64)]
    seeds = [network.ground]
    is_dead = np.append(~live[:-1], False)
    near_dead = [at[is_dead[nodes].any(axis=1)] for at, nodes, _ in network.stacks]
    for part in map(network.parts.__getitem__, np.concatenate(near_dead).tolist()):
        nodes = part.element.nodes
        if part.kind in _WIRES and len(nodes) % 2 == 0:
            ends = nodes.reshape(2, -1)
            closed = np.diagonal(part.element.y, ends.shape[1]) != 0
            wires.append(ends[:, closed & ~live[ends].any(axis=0)])
            uses.update(nodes.tolist() if part.kind == "line" else ())
        elif part.kind in (*TRANSFORMERS, "vsource"):
            for terminal in nodes.reshape(len(part.buses), -1):
                if part.kind == "vsource" or live[terminal[0]]:
                    seeds.append(terminal[-1])
    # A one-phase load across two phases is written like a wye load, but is rated for more.
    # Its rating is at least sqrt(3) times the phase's voltage, and we part the two at 1.3.
    returns = [
        minus
        for plus, minus, rated_volts in network.returns
        if live[plus] and rated_volts < 1.3 * magnitudes[plus]
    ]
    seeds += [node for node in returns if uses[node]]
    uses.update(dict.fromkeys(returns, len(network.parts)))
    first, second = np.hstack(wires)
    graph = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(len(live),) * 2)
    label = connected_components(graph, directed=False)[1]
    return Neutrals(np.isin(label, label[seeds]) & ~live, uses)
