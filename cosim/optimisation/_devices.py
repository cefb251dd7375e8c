"""The kinds of device that can be commanded, and the one vector x that holds their settings."""

from collections.abc import Sequence
from functools import reduce
from operator import or_

import numpy as np

from cosim.core._arrays import Complexes, Floats, Ints
from cosim.core._regulators import tap_positions, tap_ratios
from cosim.core._step import NO_ACTION, Action, Conditions
from cosim.models._grid import Grid
from cosim.models._sensitivity import (
    Injections,
    bank_injections,
    inverter_injections,
    tap_injections,
)


class Device:
    """One kind of device, with a control for each device of that kind."""

    name: str

    def __init__(self, grid: Grid, spans: Floats) -> None:
        self.grid, self.spans = grid, spans
        """The size of a large move of each control."""

    def setting(self, slot: Conditions, action: Action) -> Floats:
        """Return the controls as they stand in a slot, with the inverters as in `action`."""
        raise NotImplementedError

    def bounds(self, slot: Conditions) -> tuple[Floats, Floats]:
        """Return the range that the inverter controller has. By default it holds the setting."""
        return (self.setting(slot, NO_ACTION),) * 2

    def action(self, slot: Conditions, x: Floats) -> Action:
        """Return the command that sets the controls to `x`."""
        raise NotImplementedError

    def injections(self, slot: Conditions, volts: Complexes) -> Injections:
        """Return the currents that one unit of each control injects: its sensitivities' source."""
        raise NotImplementedError


class ReactivePower(Device):
    """Each inverter's kvar, positive into the grid."""

    name = "kvar"

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid, np.maximum(grid.feeder.inverters.kva, 1e-6))

    def setting(self, slot: Conditions, action: Action) -> Floats:
        return 0 * self.spans if action.q_kvar is None else action.q_kvar

    def bounds(self, slot: Conditions) -> tuple[Floats, Floats]:
        return slot.q_min_kvar, slot.q_max_kvar

    def action(self, slot: Conditions, x: Floats) -> Action:
        return Action(q_kvar=x)

    def injections(self, slot: Conditions, volts: Complexes) -> Injections:
        return inverter_injections(self.grid, volts, 1j)


class Pools(Device):
    """Groups of inverters, each from -1 at its lowest kvar to 1 at its highest."""

    name = ReactivePower.name


class Curtailment(Device):
    """The kW that each plant gives up."""

    name = "curtailed"

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid, np.maximum(grid.feeder.inverters.kva, 1e-6))

    def setting(self, slot: Conditions, action: Action) -> Floats:
        return 0 * self.spans if action.curtailed_kw is None else action.curtailed_kw

    def bounds(self, slot: Conditions) -> tuple[Floats, Floats]:
        return 0 * self.spans, slot.pv_kw

    def action(self, slot: Conditions, x: Floats) -> Action:
        return Action(curtailed_kw=x if x.any() else None)

    def injections(self, slot: Conditions, volts: Complexes) -> Injections:
        return inverter_injections(self.grid, volts, -1)


class Capacitors(Device):
    """The share of each controlled bank that is closed, from 0 to 1."""

    name = "banks"

    def __init__(self, grid: Grid) -> None:
        steps = grid.feeder.banks.steps
        super().__init__(grid, np.ones(len(steps)))
        self.levels = np.ones((len(steps), steps.max(initial=0) + 1))
        """That share with 0, 1, ... steps closed, a row for each bank."""
        for row, bank in zip(self.levels, grid.circuit.banks, strict=False):
            siemens = np.abs(bank.y_by_steps).sum(axis=(1, 2))
            row[: len(siemens)] = siemens / max(siemens[-1], 1e-30)

    def closed(self, steps: Ints) -> Floats:
        return self.levels[np.arange(len(self.levels)), steps]

    def setting(self, slot: Conditions, action: Action) -> Floats:
        return self.closed(slot.bank_steps)

    def action(self, slot: Conditions, x: Floats) -> Action:
        return Action(bank_steps=np.abs(self.levels - x[:, None]).argmin(axis=1))

    def injections(self, slot: Conditions, volts: Complexes) -> Injections:
        return bank_injections(self.grid, volts)


class TapChangers(Device):
    """The position of each gang of regulators, in steps from neutral."""

    name = "taps"

    def __init__(self, grid: Grid) -> None:
        self.leaders = np.unique(grid.gangs, return_index=True)[1]
        """The regulator whose position stands for each gang's."""
        super().__init__(grid, np.full(len(self.leaders), 4.0))

    def setting(self, slot: Conditions, action: Action) -> Floats:
        return tap_positions(self.grid.feeder.regulators, slot.taps)[self.leaders].astype(float)

    def action(self, slot: Conditions, x: Floats) -> Action:
        now = tap_positions(self.grid.feeder.regulators, slot.taps)
        moves = np.rint(x).astype(np.int64) - now[self.leaders]
        return Action(taps=tap_ratios(self.grid.feeder.regulators, now + moves[self.grid.gangs]))

    def injections(self, slot: Conditions, volts: Complexes) -> Injections:
        each = tap_injections(self.grid, volts, slot.taps)
        return each._replace(controls=self.grid.gangs[each.controls])


class Variables:
    """Lays a list of devices end to end in one vector. Banks and then taps come last."""

    def __init__(self, devices: Sequence[Device]) -> None:
        self.devices, self.spans = devices, np.concatenate([d.spans for d in devices])
        self.count = len(self.spans)
        edges = np.cumsum([0, *(len(device.spans) for device in devices)]).tolist()
        self._parts = list(zip(devices, map(slice, edges, edges[1:]), strict=True))
        named = {device.name: part for device, part in self._parts}
        self.kvar, self.curtailed, self.banks, self.taps = (
            named.get(kind.name, slice(self.count, self.count))
            for kind in (ReactivePower, Curtailment, Capacitors, TapChangers)
        )
        self.fast, self.slow = slice(self.banks.start), slice(self.banks.start, None)

    def setting(self, slot: Conditions, action: Action = NO_ACTION) -> Floats:
        return np.concatenate([device.setting(slot, action) for device in self.devices])

    def bounds(self, slot: Conditions) -> tuple[Floats, Floats]:
        lower, upper = zip(*(device.bounds(slot) for device in self.devices), strict=True)
        return np.concatenate(lower), np.concatenate(upper)

    def action(self, slot: Conditions, x: Floats) -> Action:
        return reduce(or_, (device.action(slot, x[part]) for device, part in self._parts))

    def injections(self, slot: Conditions, volts: Complexes) -> Injections:
        each = ((device.injections(slot, volts), part.start) for device, part in self._parts)
        return Injections.joined([(d.nodes, d.controls + first, d.amps) for d, first in each])
