"""Every limit of a study as one vector, with a row for each node, rated phase and bus."""

from collections.abc import Sequence

import numpy as np

from cosim.core._arrays import Complexes, Floats
from cosim.core._circuit import Circuit
from cosim.core._scenario import Scenario
from cosim.core._step import Truth
from cosim.models._gauges import Loading, Unbalance
from cosim.models._yardstick import VIOLATION_KINDS, lower_edges


class Criteria:
    """A row's *excess* is how far it is past its limit, in its kind's tolerances.

    It is negative inside the limit. A violation is new if its excess is more than 1 above both 0
    and the worst excess as written.
    """

    def __init__(self, circuit: Circuit, scenario: Scenario) -> None:
        self._circuit, nodes = circuit, circuit.feeder.nodes
        self._loading, self._unbalance = Loading(circuit), Unbalance(circuit)
        rated = [element.name for element in self._loading.elements]
        names = (nodes.names, nodes.names, rated, self._unbalance.names)
        limits = (
            lower_edges(circuit, scenario.v_min_pu, scenario.service_drop_pu),
            scenario.v_max_pu,
            scenario.loading_limit or np.inf,
            scenario.unbalance_limit or np.inf,
        )
        counts = [*map(len, names)]
        self.kinds = np.repeat([*VIOLATION_KINDS], counts)
        self.elements = np.concatenate(names)
        self.limits: Floats = np.concatenate(
            [np.full(*pair) for pair in zip(counts, limits, strict=True)]
        )
        per_unit = [kind.sign / kind.tolerance for kind in VIOLATION_KINDS.values()]
        self.scale = np.repeat(per_unit, counts)
        self.phasor = np.append(np.arange(counts[0]), np.arange(sum(counts[1:])))
        """Which of a slot's phasors each row is the size of."""
        # The phases of an element share its name, and are relaxed together.
        starts = (self.elements[1:] != self.elements[:-1]) | (self.kinds[1:] != self.kinds[:-1])
        self._element_of = np.append(0, np.cumsum(starts))
        self._firsts = np.flatnonzero(np.append(True, starts))

    def phasors_of(self, truths: Sequence[Truth]) -> Complexes:
        """Return a row for each slot: each |V|, and the loadings and unbalances as phasors."""
        volts = np.column_stack([truth.volts for truth in truths])
        taps = np.column_stack([truth.slot.taps for truth in truths])
        base_volts = 1e3 * self._circuit.feeder.nodes.base_kv[:, None]
        v_pu = np.abs(self._circuit.across_monitored(volts)) / base_volts
        unbalance = self._unbalance.phasors(volts) * self._unbalance.are_three_phases(volts)
        return np.vstack([v_pu, self._loading.phasors(volts, taps), unbalance]).T

    def excess(self, phasors: Complexes) -> Floats:
        return np.asarray((np.abs(phasors)[..., self.phasor] - self.limits) * self.scale)

    def of(self, truths: Sequence[Truth]) -> Floats:
        return self.excess(self.phasors_of(truths))

    def per_phasor(self, own: Complexes) -> Complexes:
        """Return g for each row's own phasor. A small change d of it adds Re(g d) to the excess."""
        return np.asarray(np.exp(-1j * np.angle(own)) * self.scale)

    def by_element(self, excess: Floats) -> Floats:
        """Return for each row the worst of its element."""
        return np.asarray(np.maximum.reduceat(excess, self._firsts)[self._element_of])

    def allowed(self, as_written: Floats) -> Floats:
        """Return the excess past which each row is a new violation, given its worst as written."""
        return np.maximum(self.by_element(as_written), 0) + 1

    def values_at(self, excess: Floats) -> Floats:
        """Return excesses in their rows' own units: pu, or a fraction."""
        return np.asarray(self.limits + excess / self.scale)

    def value(self, row: int, excess: float) -> float:
        return float(self.limits[row] + excess / self.scale[row])

    def described(self, row: int, excess: float) -> str:
        value = VIOLATION_KINDS[self.kinds[row]].form.format(self.value(row, excess))
        return f"{self.kinds[row]} of {value} at {self.elements[row]}"
