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
        self._scale = np.repeat(per_unit, counts)
        # The phases of an element share its name, and are relaxed together.
        starts = (self.elements[1:] != self.elements[:-1]) | (self.kinds[1:] != self.kinds[:-1])
        self._element_of = np.append(0, np.cumsum(starts))

    def excess(self, volts: Complexes, taps: Floats) -> Floats:
        """Return a row for each slot. The arguments have a column for each."""
        base_volts = 1e3 * self._circuit.feeder.nodes.base_kv[:, None]
        v_pu = np.abs(self._circuit.across_monitored(volts)) / base_volts
        values = np.vstack([v_pu, v_pu, self._loading.of(volts, taps), self._unbalance.of(volts)])
        return np.asarray((np.nan_to_num(values).T - self.limits) * self._scale)

    def of(self, truths: Sequence[Truth]) -> Floats:
        volts = np.column_stack([truth.volts for truth in truths])
        return self.excess(volts, np.column_stack([truth.slot.taps for truth in truths]))

    def allowed(self, as_written: Floats) -> Floats:
        """Return the excess past which each row is a new violation, given its worst as written."""
        worst = np.zeros(self._element_of[-1] + 1)
        np.maximum.at(worst, self._element_of, as_written)
        return np.asarray(worst[self._element_of] + 1)

    def value(self, row: int, excess: float) -> float:
        """Return an excess in the row's own unit: pu, or a fraction."""
        return float(self.limits[row] + excess / self._scale[row])

    def described(self, row: int, excess: float) -> str:
        value = VIOLATION_KINDS[self.kinds[row]].form.format(self.value(row, excess))
        return f"{self.kinds[row]} of {value} at {self.elements[row]}"
