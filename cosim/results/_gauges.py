"""Unbalance and loading, worked out from solved phasors. `volts` has a column for each slot."""

from itertools import groupby

import numpy as np
from scipy import sparse

from cosim.core._admittance import incidence
from cosim.core._arrays import Complexes, Floats
from cosim.core._circuit import Circuit

_TURN = np.exp(2j * np.pi / 3)
# Three conductors of which two share a phase give 1. No three-phase supply comes near this.
_NOT_THREE_PHASE = 0.5


class Unbalance:
    """Negative- over positive-sequence voltage, at each three-phase set of monitored nodes.

    Voltages between lines give the same ratio as those to neutral. A bus that carries several
    circuits has a set for each three nodes.
    """

    def __init__(self, circuit: Circuit) -> None:
        bus_of = [name.rpartition(".")[0] for name in circuit.feeder.nodes.names]
        buses = (list(nodes) for _, nodes in groupby(range(len(bus_of)), bus_of.__getitem__))
        first = np.array([node for nodes in buses for node in nodes[:-2:3]], dtype=np.int64)
        self.names = [bus_of[node] for node in first]
        across = incidence(circuit.monitored_plus, circuit.monitored_minus, circuit.ground)
        a, b, c = (across[first + phase] for phase in range(3))
        self._forward = a + _TURN * b + _TURN**2 * c
        self._backward = a + _TURN**2 * b + _TURN * c

    def of(self, volts: Complexes) -> Floats:
        forward, backward = np.abs(self._forward @ volts), np.abs(self._backward @ volts)
        # The larger is the positive sequence, in whichever order the file numbers the phases.
        ratio = np.minimum(forward, backward) / np.maximum(forward, backward)
        return np.where(ratio > _NOT_THREE_PHASE, 0.0, ratio)


class Loading:
    """Each phase's current into a line or transformer, at its first terminal, over its rating."""

    def __init__(self, circuit: Circuit) -> None:
        elements = circuit.elements
        amps = np.array([element.rated_amps for element in elements])
        phases = np.where(amps > 0, [element.phases for element in elements], 0)
        first_row = np.cumsum(phases) - phases
        self.elements = [elements[i] for i in np.repeat(np.arange(len(amps)), phases).tolist()]
        """The element of each row."""
        entries = []
        for at, nodes, y in circuit.stacks:
            k, phase = np.nonzero(np.arange(nodes.shape[1]) < phases[at, None])
            rows = np.repeat(first_row[at[k]] + phase, nodes.shape[1])
            entries.append(((y[k, phase] / amps[at[k], None]).ravel(), rows, nodes[k].ravel()))
        weights, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        shape = len(self.elements), circuit.ground + 1
        self._matrix = sparse.csr_array((weights, (rows, columns)), shape=shape)
        self._tapped = [
            (at, part, elements[part.element], first_row[part.element])
            for at, part in enumerate(circuit.tapped)
            if amps[part.element] > 0
        ]

    def of(self, volts: Complexes, taps: Floats) -> Floats:
        """`taps` has a row for each regulator."""
        shares = self._matrix @ volts
        for at, part, element, row in self._tapped:
            local, u, phases = volts[element.nodes], 1 / taps[at] - 1, element.phases
            amps = u * (part.linear[:phases] @ local + u * (part.quadratic[:phases] @ local))
            shares[row : row + phases] += amps / element.rated_amps
        return np.asarray(np.abs(shares))


class Gauges:
    """What a run builds once, to read every batch with."""

    def __init__(self, circuit: Circuit) -> None:
        self.circuit = circuit
        self.unbalance, self.loading = Unbalance(circuit), Loading(circuit)
