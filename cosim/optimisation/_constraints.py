"""The families of limits, each of the form low <= measure(V, taps) <= high.

A new family is one class with a `measure` and its limits, listed in `CONSTRAINTS`. Its rows are
then linearised, carried where they can bind, and obeyed by the inverters, banks and taps.
"""

from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from cosim.core._arrays import Bools, Complexes, Floats, Ints
from cosim.core._scenario import Scenario, enforces_band
from cosim.models._powerflow import AcModel
from cosim.models._regulators import Relays
from cosim.models._sensitivity import Jacobian, VoltsPerControl
from cosim.optimisation import _tuning as tuning
from cosim.optimisation._devices import Variables
from cosim.optimisation._objectives import Objective

_DIFFERENCE = 1e-3
"""The share of a control's span over which a measure is differentiated."""
_SLACK_VOLTS = 1e-4
"""Keeps round-off from making a relay's row infeasible."""


class Quantity:
    """Some numbers that follow from a solution of the power flow."""

    name: str
    nodes: Ints | slice = slice(None)
    """The nodes whose voltages `measure` is given."""

    def __init__(self, ac: AcModel, objective: Objective) -> None:
        self.ac, self.objective = ac, objective

    def measure(self, volts: Complexes, taps: Floats) -> Floats:
        raise NotImplementedError

    @cached_property
    def size(self) -> int:
        taps = self.ac.grid.feeder.regulators.initial_taps
        return len(self.measure(self.ac.models.at(taps).w[self.nodes], taps))

    def sensitivity(self, jacobian: Jacobian, variables: Variables, dv: VoltsPerControl) -> Floats:
        """Return a column for each control, by central differences along dV = dv[0] @ dv[1]."""
        volts, rows = jacobian.volts[self.nodes], dv[0][self.nodes]
        dv_nodes = rows.real @ dv[1] + 1j * (rows.imag @ dv[1])
        tap_step = self.ac.grid.feeder.regulators.tap_step
        tap_columns = variables.taps.start + self.ac.grid.gangs
        found = np.empty((self.size, variables.count))
        for i, step in enumerate(_DIFFERENCE * variables.spans):
            d_volts, d_taps = step * dv_nodes[:, i], step * tap_step * (tap_columns == i)
            above = self.measure(volts + d_volts, jacobian.taps + d_taps)
            below = self.measure(volts - d_volts, jacobian.taps - d_taps)
            found[:, i] = (above - below) / (2 * step)
        return found


class TerminalVoltage(Quantity):
    """The voltage that each inverter reads: the mean of its phases, over its rated voltage."""

    name = "terminals"

    def measure(self, volts: Complexes, taps: Floats) -> Floats:
        return self.ac.grid.terminal_pu(volts)

    def sensitivity(self, jacobian: Jacobian, variables: Variables, dv: VoltsPerControl) -> Floats:
        return np.asarray((self.ac.grid.terminal_change(jacobian.volts) @ dv[0]).real @ dv[1])


class Constraint(Quantity):
    """A quantity with limits. Passing one by e costs `weight` e^2; with no weight it is barred."""

    low: Floats
    high: Floats
    weight: Floats | None = None

    def between(self, low: Floats, high: Floats, weight: Floats | None = None) -> Self:
        """Return a copy with other limits and, if it is given, another weight."""
        other = copy(self)
        other.low, other.high, other.weight = low, high, self.weight if weight is None else weight
        return other

    def relaxed_to(self, values: Floats) -> Self:
        """Return a copy whose limits admit these values."""
        return self.between(np.minimum(self.low, values), np.maximum(self.high, values))

    def violation(self, values: Floats) -> Floats:
        """Return how far each value is above its limits, or as a negative number below them."""
        return values - np.minimum(np.maximum(values, self.low), self.high)

    def penalty(self, values: Floats) -> float:
        return 0.0 if self.weight is None else float(self.weight @ self.violation(values) ** 2)


class VoltageBand(Constraint):
    """v_min^2 <= |V|^2 <= v_max^2 at each monitored node, in pu."""

    name = "v_squared"
    weight: Floats

    def __init__(self, ac: AcModel, objective: Objective) -> None:
        super().__init__(ac, objective)
        self.low, self.high = (np.full(objective.nodes, pu**2) for pu in objective.band_pu)
        self.weight = np.full(objective.nodes, objective.band_weight)

    def measure(self, volts: Complexes, taps: Floats) -> Floats:
        return self.ac.squared(volts)

    def sensitivity(self, jacobian: Jacobian, variables: Variables, dv: VoltsPerControl) -> Floats:
        """d|V|^2 = 2 Re(conj(V) dV)"""
        doubled = sparse.diags_array(2 * self.ac.grid.monitored(jacobian.volts).conj())
        return np.asarray((doubled @ self.ac.grid.to_monitored @ dv[0]).real @ dv[1])

    def with_margins(self, below_pu: Floats, above_pu: Floats) -> Self:
        """Return the band with each node's lower limit raised, and its upper limit lowered."""
        low, high = self.objective.band_pu
        below, above = (
            np.minimum(pu + tuning.LEAST_MARGIN_PU, tuning.LARGEST_MARGIN * (high - low))
            for pu in (below_pu, above_pu)
        )
        return self.between((low + below) ** 2, (high - above) ** 2)


class RelayBand(Constraint):
    """Limits on the readings of the regulators that act, of which `backward` see reverse flow."""

    name = "relays"

    def __init__(self, ac: AcModel, objective: Objective, relays: Relays, backward: Bools) -> None:
        super().__init__(ac, objective)
        self.relays, self.backward, self.nodes = relays, backward, relays.nodes
        self.rule = relays.rule(backward)

    def measure(self, volts: Complexes, taps: Floats) -> Floats:
        return self.relays.read(volts, taps, self.backward)

    def holding_taps(self, positions: Floats, readings: Floats | None = None) -> Self:
        """Return the limits within which no tap leaves `positions`, relaxed to admit `readings`."""
        low, high = self.rule.dead_band(positions, tuning.RELAY_CLEARANCE)
        if readings is not None:
            low, high = np.minimum(low, readings), np.maximum(high, readings)
        return self.between(low - _SLACK_VOLTS, high + _SLACK_VOLTS)

    def at_setpoints(self, readings: Floats, regulating: Bools) -> Self:
        """Return the limits that hold some relays at `vreg`, or as near as `vlimit` allows."""
        rule, count = self.rule, len(regulating)
        target = np.minimum(rule.setpoint, rule.voltage_limit + readings[:count] - readings[count:])
        slack = np.append(np.where(regulating, _SLACK_VOLTS, np.inf), np.full(count, np.inf))
        return self.between(np.tile(target, 2) - slack, np.tile(target, 2) + slack)


CONSTRAINTS: dict[type[Constraint], Callable[[Scenario], bool]] = {VoltageBand: enforces_band}
"""Each with the test of whether a scenario enforces it. `_regulated` adds the relays' limits."""


def is_least_squares(scenario: Scenario) -> bool:
    """Return whether it is the paper's problem: least deviation, within the devices' limits."""
    return scenario.objective == "deviation" and not any(f(scenario) for f in CONSTRAINTS.values())
