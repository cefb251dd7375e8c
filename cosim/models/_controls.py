"""Everything that can be set, as one vector."""

from copy import copy
from typing import Self

import numpy as np

from cosim.core._arrays import Floats, Ints
from cosim.core._circuit import Circuit
from cosim.core._feeder import Feeder
from cosim.core._regulators import tap_positions, tap_ratios
from cosim.core._scenario import Scenario
from cosim.core._step import Action, Conditions


def controls_taps(feeder: Feeder, scenario: Scenario) -> bool:
    return scenario.regulators == "controlled" and bool(feeder.regulators.names)


def step_sizes(circuit: Circuit) -> Floats:
    """Return the share of each bank that is closed with 0, 1, ... steps, a row a bank."""
    steps = circuit.feeder.banks.steps
    sizes = np.ones((len(steps), steps.max(initial=0) + 1))
    for row, bank in zip(sizes, circuit.banks, strict=False):
        totals = np.abs(bank.y_by_steps).sum(axis=(1, 2))
        row[: len(totals)] = totals / max(totals[-1], 1e-30)
    return sizes


def tap_gangs(circuit: Circuit) -> Ints:
    """Return a number for each regulator, from 0. Those of one number are moved as one.

    They are the ones in parallel: at different taps, current would circulate between them.
    """
    regulators = circuit.feeder.regulators
    keys = [
        i
        if regulators.active
        else (
            frozenset(circuit.elements[part.element].nodes.tolist()),
            name.partition(".")[2],
            step,
        )
        for i, (part, name, step) in enumerate(
            zip(circuit.tapped, regulators.names, regulators.tap_step, strict=True)
        )
    ]
    distinct = list(dict.fromkeys(keys))
    return np.array([distinct.index(key) for key in keys], dtype=np.int64)


class Controls:
    """The parts are `kvar`, the `shed` kW, the closed share of the `banks`, and `taps` in steps."""

    def __init__(self, circuit: Circuit, may_shed: bool) -> None:
        feeder = circuit.feeder
        self._regulators, self.step_sizes = feeder.regulators, step_sizes(circuit)
        self.may_shed, self.gangs = may_shed, tap_gangs(circuit)
        self.leaders = np.unique(self.gangs, return_index=True)[1]
        """The regulator whose position stands for each gang's."""
        kva = np.maximum(feeder.inverters.kva, 1e-6)
        spans = [kva, kva[: len(kva) * may_shed], np.ones(len(feeder.banks.names))]
        spans.append(np.full(len(self.leaders), 4.0))
        self._lay_out(spans)

    def with_plants(self, count: int) -> Self:
        """Return the same slow controls, after `count` of kvar and none of shedding."""
        other = copy(self)
        other.may_shed = False
        other._lay_out([np.ones(count), np.ones(0), self.spans[self.banks], self.spans[self.taps]])
        return other

    def _lay_out(self, spans: list[Floats]) -> None:
        edges = np.cumsum([0, *map(len, spans)]).tolist()
        self.kvar, self.shed, self.banks, self.taps = map(slice, edges[:-1], edges[1:])
        self.count, self.tap_columns = edges[-1], self.taps.start + self.gangs
        self.spans = np.concatenate(spans)
        """The size of a large move of each."""

    def vector(self, slot: Conditions, q_kvar: Floats, shed_kw: Floats | None = None) -> Floats:
        x = np.zeros(self.count)
        x[self.kvar], x[self.banks] = q_kvar, self.closed(slot.bank_steps)
        x[self.taps] = tap_positions(self._regulators, slot.taps)[self.leaders]
        if shed_kw is not None and self.may_shed:
            x[self.shed] = shed_kw
        return x

    def closed(self, bank_steps: Ints) -> Floats:
        return self.step_sizes[np.arange(len(self.step_sizes)), bank_steps]

    def applied(self, slot: Conditions, x: Floats) -> Conditions:
        """Return the slot with the plants, banks and taps as `x` has them."""
        steps = np.abs(self.step_sizes - x[self.banks, None]).argmin(axis=1)
        now = tap_positions(self._regulators, slot.taps)
        moves = np.rint(x[self.taps]).astype(np.int64) - now[self.leaders]
        taps = tap_ratios(self._regulators, now + moves[self.gangs])
        return slot.after(Action(None, self.shed_kw(x), steps, taps))

    def shed_kw(self, x: Floats) -> Floats | None:
        return x[self.shed] if x[self.shed].any() else None
