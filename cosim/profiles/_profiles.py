"""What every load, generator and panel does in each slot of a run."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Protocol

import numpy as np

from cosim.core._arrays import Bools, Floats, Ints
from cosim.core._circuit import Circuit
from cosim.core._errors import InputError
from cosim.core._feeder import Generators, Inverters, Loads
from cosim.core._scenario import Scenario
from cosim.core._shapes import Shape
from cosim.core._words import counted, listed
from cosim.profiles._align import find_window
from cosim.profiles._deal import deal, kept_shapes
from cosim.profiles._resample import DAY, SECOND
from cosim.profiles._seasons import MONTH_DAYS, Year
from cosim.profiles._shapes import OwnShapes, rises_from_zero
from cosim.profiles._signals import Signals
from cosim.profiles._synthetic import SizedLoad, SyntheticLoad, SyntheticSun
from cosim.profiles._table import Table, slot_microseconds
from cosim.profiles.files._series import Series
from cosim.profiles.head._allocation import Allocation
from cosim.profiles.head._measurement import Measurement

_OWN_SHAPES = "the feeder's own shapes"


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive slots, a row each. Every array is C-contiguous and finite."""

    load_kw: Floats
    load_kvar: Floats
    generator_kw: Floats
    generator_kvar: Floats
    irradiance: Floats
    """Panel output as a share of `rated_kw`, a column an inverter. Never negative."""
    signals: dict[str, Any]
    """Those of `Conditions`' optional fields that the feeder's own file moves, by name."""


class _Source(Protocol):
    def rows(self, start: int, stop: int) -> Floats: ...


@dataclass(eq=False)
class _Quantity:
    """One value for each device: `constant`, plus `gain` times a column of the sources."""

    constant: Floats
    gain: Floats = field(init=False)
    column: Ints = field(init=False)

    def __post_init__(self) -> None:
        self.constant = self.constant.astype(np.float64)
        self.gain = np.zeros(len(self.constant))
        self.column = np.zeros(len(self.constant), dtype=np.int64)

    def follow(self, devices: Ints, columns: Ints, gain: Floats) -> None:
        self.constant[devices] = 0
        self.column[devices] = columns
        self.gain[devices] = gain

    def hold(self, devices: Bools, values: Floats) -> None:
        self.constant[devices] = values[devices]
        self.gain[devices] = 0

    def of(self, series: Floats) -> Floats:
        values = series.take(self.column, axis=1)
        values *= self.gain
        values += self.constant
        return values


class _Group:
    """The devices of one kind, and the sources that move them."""

    def __init__(self, kw: Floats, kvar: Floats) -> None:
        self.kw, self.kvar = kw, kvar
        self.p, self.q = _Quantity(kw), _Quantity(kvar)
        self.waiting = np.ones(len(kw), dtype=np.bool_)
        self.measured = np.zeros(len(kw), dtype=np.bool_)
        self.synthetic = np.zeros(len(kw), dtype=np.bool_)
        self.source_names: list[str] = []
        self._sources: list[tuple[_Source, int]] = []
        self._width = 0

    def add(self, name: str, source: _Source, first_slot: int) -> int:
        """Take on a source, and return the number that its first column has among all."""
        self.source_names.append(name)
        self._sources.append((source, first_slot))
        offset = self._width
        self._width += source.rows(first_slot, first_slot + 1).shape[1]
        return offset

    def follow(self, devices: Ints, columns: Ints, in_kw: Bools | bool) -> None:
        """Let the devices follow columns of multipliers or of kW, at their own power factor."""
        kw, kvar = self.kw[devices], self.kvar[devices]
        self.waiting[devices] = False
        self.p.follow(devices, columns, np.where(in_kw, 1.0, kw))
        # A device of 0 kW has no power factor to keep, so a series in kW leaves its kvar alone.
        moves = ~(in_kw & (kw == 0))
        gain = kvar / np.where(in_kw & moves, kw, 1.0)
        self.q.follow(devices[moves], columns[moves], gain[moves])

    def follow_kvar(self, devices: Ints, columns: Ints, series: Series) -> None:
        """Let the devices that have a column of kvar follow it, in place of their power factor."""
        gain = self.p.gain if series.kvar_as_kw else self.kvar
        measured = devices[columns >= 0]
        self.q.follow(measured, columns[columns >= 0], gain[measured])

    def scale(self, devices: Bools, gain: Floats) -> None:
        """Multiply these devices' kW and kvar by the two columns of `gain`."""
        for quantity, factors in zip((self.p, self.q), gain[devices].T, strict=True):
            quantity.constant[devices] *= factors
            quantity.gain[devices] *= factors

    def series(self, start: int, stop: int) -> Floats:
        if not self._sources or start == stop:
            return np.zeros((stop - start, max(self._width, 1)))
        parts = [source.rows(first + start, first + stop) for source, first in self._sources]
        return parts[0] if len(parts) == 1 else np.hstack(parts)


class Profiles:
    """A run's series: from a file if one is given, else the feeder's own shapes, else synthetic."""

    def __init__(
        self,
        circuit: Circuit,
        scenario: Scenario,
        load: Table | None,
        pv: Table | None,
        head: Table | None = None,
        allocation: Allocation | None = None,
    ) -> None:
        """With a `head` but no `allocation`, the loads are only the split that is to be scaled."""
        self._scenario, self._shapes, feeder = scenario, circuit.shapes, circuit.feeder
        self._slot = slot_microseconds(scenario)
        self._notes: list[str] = []
        self.warnings: list[str] = []
        used = []
        for table, devices, noun in (
            (head, ("head",), ""),
            (load, feeder.loads.names, "loads"),
            (pv, feeder.inverters.names, "PV plants (--add-pv adds some)"),
        ):
            if table and devices:
                used.append(table)
                self._notes += table.notes
                self.warnings += table.warnings
            elif table:
                self._notes.append(f"{table.path.name}: not used, as the feeder has no {noun}.")
        self._window = find_window(scenario, used)
        self._notes += self._window.notes

        self.head = self._measure(head, circuit) if head else None
        self._allocation = allocation
        if allocation and len(allocation.scaling.group) != len(feeder.loads.names):
            raise InputError(
                "--head-profile is matched without --settings, which must not add or remove loads. "
                "Make that change in the feeder's own file."
            )
        self._year = None
        if scenario.seasons != "none":
            self._year = Year(scenario.seasons, self._window.first_day, scenario.seed)

        self._kept = kept_shapes(scenario.keep_shapes or (), circuit)
        self.kept_loads = self._kept["load"]
        self._loads = self._drive_loads(feeder.loads, load)
        self._generators = self._drive_generators(feeder.generators)
        self._panels = self._drive_panels(feeder.inverters, pv)
        self._signals = Signals(circuit, self._slot, self._panels.measured)
        self._warn_of_departures(circuit)
        if allocation:
            self._notes += allocation.notes
            self.warnings += allocation.warnings

        self.slots: int = self._window.slots
        self.start: datetime = self._window.start
        sources = [f"{head.path.name} at the head"] if head else []
        self.load_source: str = " and ".join(sources + self._loads.source_names) or (
            "nameplate" if feeder.loads.names else "none"
        )
        self.pv_source: str = " and ".join(self._panels.source_names) or "none"
        self.is_synthetic = bool(self._loads.synthetic.any() or self._panels.synthetic.any())
        self._remark_on_seasons()
        self.notes: tuple[str, ...] = tuple(self._notes)

    def block(self, start: int, stop: int) -> Block:
        """Return slots `start` to `stop` - 1. They depend on nothing but their numbers."""
        loads = self._loads.series(start, stop)
        generators = self._generators.series(start, stop)
        irradiance = self._panels.p.of(self._panels.series(start, stop))
        on_clock = self._window.from_midnight + start, self._window.from_midnight + stop
        self._signals.derate(irradiance, *on_clock)
        on = self._signals.generators_on(*on_clock)
        running = True if on is None else on
        signals = {
            "generators_on": on,
            "source_scale": self._signals.source_scale(*on_clock),
            "cvr": self._signals.cvr(*on_clock),
        }
        kw, kvar = self._loads.p.of(loads), self._loads.q.of(loads)
        if allocation := self._allocation:
            kw, kvar = allocation.scaling.scaled(kw, kvar, allocation.factors[start:stop])
        return Block(
            load_kw=kw,
            load_kvar=kvar,
            generator_kw=self._generators.p.of(generators) * running,
            generator_kvar=self._generators.q.of(generators) * running,
            irradiance=np.maximum(irradiance, 0.0),
            signals={name: rows for name, rows in signals.items() if rows is not None},
        )

    def clock_seconds(self, index: int) -> float:
        """Return OpenDSS's clock in a slot."""
        return (self._window.from_midnight + index + 1) * self._slot / SECOND

    def _measure(self, table: Table, circuit: Circuit) -> Measurement:
        first, every = self._window.first["head"], np.arange(len(table.series.labels))
        table.check_gaps(every, first, first + self._window.slots, self._scenario.start_slot)
        measured = Measurement(table, first, circuit.feeder, self._scenario)
        self._notes += measured.notes
        self.warnings += measured.warnings
        return measured

    def _drive_loads(self, loads: Loads, table: Table | None) -> _Group:
        group = _Group(loads.kw, loads.kvar)
        if table and loads.names:
            devices, columns = self._deal(group, table, loads.names, "load", ~loads.fixed_kw)
            group.follow(devices, columns, table.series.in_kw)
            group.follow_kvar(devices, table.series.kvar_columns[columns], table.series)
            if table.series.in_kw and len(set(columns)) < len(columns) and not self.head:
                mean_kw = table.series.values.mean(axis=0)[columns].sum()
                if mean_kw > 2 * (nameplate_kw := loads.kw[devices].sum()) > 0:
                    self.warnings.append(
                        f"{table.path.name}: each load takes a whole column, for a mean of "
                        f"{mean_kw / nameplate_kw:.1f} times nameplate. If it is the whole "
                        "feeder's demand, give it as --head-profile."
                    )
        group.waiting &= ~(loads.fixed_kw & loads.fixed_kvar)
        if self._follow_shapes(group, self._shapes.loads, "load") or (
            self._shapes.holds_loads and not table
        ):
            if (count := int(group.waiting.sum())) and not self.head:
                self._notes.append(f"At nameplate, for want of a shape: {counted(count, 'load')}.")
        elif group.waiting.any() and not self.head:
            self._synthesise(group, loads)
        for quantity, fixed, nameplate, unit in (
            (group.p, loads.fixed_kw, loads.kw, "kW"),
            (group.q, loads.fixed_kvar, loads.kvar, "kvar"),
        ):
            quantity.hold(fixed, nameplate)
            if names := [loads.names[load] for load in np.flatnonzero(fixed)]:
                self._notes.append(
                    f"The feeder fixes the {unit} of {counted(len(names), 'load')} at nameplate: "
                    f"{listed(names)}."
                )
        if self._shapes.load_gain is not None:
            group.scale(~group.measured, self._shapes.load_gain)
        return group

    def _synthesise(self, group: _Group, loads: Loads) -> None:
        devices = np.flatnonzero(group.waiting)
        group.synthetic[devices] = True
        seed, peak = self._scenario.seed, self._scenario.synthetic_load_peak
        if self._scenario.synthetic_load == "one-home":
            columns = np.arange(len(devices))
            source = SyntheticLoad(seed, loads.kw[devices], peak, self._slot, self._year)
            swing = "each swings like one home (--synthetic-load sized is calmer)"
        else:
            _, columns = np.unique(np.array(loads.buses)[devices], return_inverse=True)
            service_kw = np.bincount(columns, np.abs(loads.kw[devices])).astype(float)
            source = sized = SizedLoad(seed, service_kw, peak, self._slot, self._year)
            swing = f"none passes {sized.ceiling:.0%} of its own"
        offset = group.add("synthetic", source, self._window.from_midnight)
        group.follow(devices, offset + columns, in_kw=False)
        when = f"on a few {self._year.peak_season} days" if self._year else "each day"
        self._notes.append(
            f"Load is synthetic for {counted(len(devices), 'load')}; {when} the total peaks at "
            f"{peak:.0%} of nameplate, and {swing}."
        )

    def _drive_generators(self, generators: Generators) -> _Group:
        group = _Group(generators.kw, generators.kvar)
        self._follow_shapes(group, self._shapes.generators, "generator")
        if self._shapes.generator_gain is not None:
            group.scale(~group.measured, self._shapes.generator_gain)
        if count := len(generators.names):
            self._notes.append(
                f"Generators and storage run as the feeder's file sets them: {count} in all."
            )
        return group

    def _drive_panels(self, inverters: Inverters, table: Table | None) -> _Group:
        count = len(inverters.names)
        group = _Group(np.ones(count), np.zeros(count))
        if table and count:
            devices, columns = self._deal(group, table, inverters.names, "plant", group.waiting)
            group.follow(devices, columns, in_kw=False)
            if table.series.in_kw:
                rated = inverters.rated_kw[devices]
                share = np.divide(1.0, rated, out=np.zeros(len(rated)), where=rated > 0)
                group.p.follow(devices, columns, share)
                over = devices[table.series.values.max(axis=0)[columns] > 1.5 * rated]
                if names := [inverters.names[plant] for plant in over]:
                    self.warnings.append(
                        f"{table.path.name}: gives over 1.5 times the rating of {listed(names)}. "
                        "If it is not in kW, use --pv-values shape."
                    )
        self._follow_shapes(group, self._shapes.inverters, "plant")
        if group.waiting.any():
            devices = np.flatnonzero(group.waiting)
            group.synthetic[devices] = True
            sun = SyntheticSun(self._scenario.seed, len(devices), self._slot, self._year)
            offset = group.add("synthetic", sun, self._window.from_midnight)
            group.follow(devices, offset + np.arange(len(devices)), in_kw=False)
            self._notes.append(f"Sun is synthetic for {counted(len(devices), 'plant')}.")
        return group

    def _remark_on_seasons(self) -> None:
        if self._year and self.is_synthetic:
            self._notes.append(f"The synthetic seasons follow the date, from {self.start:%d %B}.")
        elif self._year:
            self.warnings.append("--seasons does nothing, as no load or sun is synthetic.")
        elif self.is_synthetic and self.slots * self._slot > MONTH_DAYS * DAY:
            alike = "a peak day" if self._loads.synthetic.any() else "as long and as sunny"
            self.warnings.append(
                f"The synthetic series have no seasons: every day is {alike}, so the energies are "
                "not those of a real month or year. --seasons summer or winter gives a year."
            )

    def _warn_of_departures(self, circuit: Circuit) -> None:
        """Name what keeps a run on the feeder's own shapes from being OpenDSS's time series."""
        shapes, loads, plants = self._shapes, self._loads, self._panels
        if shapes.load_gain is not None and loads.measured.any():
            self.warnings.append("The file's loadmult and year do not scale the load profile.")
        if (
            self._scenario.inverters == "native"
            and shapes.by_device()
            and not (loads.measured.any() or plants.measured.any())
        ):
            first_plant = len(loads.kw) + len(self._generators.kw)
            own = np.flatnonzero(plants.synthetic[: shapes.own_plants]) + first_plant
            if names := [circuit.devices[i] for i in (*np.flatnonzero(loads.synthetic), *own)]:
                self.warnings.append(
                    f"These have no shape, so their series are synthetic: {listed(names)}. To hold "
                    "them as OpenDSS does, end the file with Set mode=daily, yearly or duty."
                )

    def _deal(
        self, group: _Group, table: Table, names: tuple[str, ...], noun: str, moving: Bools
    ) -> tuple[Ints, Ints]:
        """Make the file the group's first source. Return the devices it drives, and by which."""
        columns, notes = deal(table, names, noun, self._kept[table.kind])
        own = self._shapes.loads if table.kind == "load" else self._shapes.inverters
        driven = zip(names, own, columns >= 0, strict=False)
        if replaced := [name for name, shape, has in driven if has and shape and len(shape.p) > 1]:
            self.warnings.append(
                f"{table.path.name} takes the place of the feeder's own shape for "
                f"{counted(len(replaced), noun)}: {listed(replaced)}. --keep-shapes keeps it."
            )
        self._notes += notes
        first = self._window.first[table.kind]
        stop = first + self._window.slots
        table.check_gaps(columns[moving], first, stop, self._scenario.start_slot)
        group.add(table.path.name, table, first)
        devices = np.flatnonzero(columns >= 0)
        group.measured[devices] = True
        return devices, columns[devices]

    def _follow_shapes(self, group: _Group, shapes: Sequence[Shape | None], noun: str) -> bool:
        """Give the waiting devices their own shapes, and return whether any had one."""
        own = {at: shape for at, shape in enumerate(shapes) if shape and group.waiting[at]}
        if not own:
            return False
        devices = np.array(list(own))
        source = OwnShapes(list(own.values()), self._slot)
        offset = group.add(_OWN_SHAPES, source, self._window.from_midnight)
        actual = np.array([shape.actual for shape in own.values()])
        group.follow(devices, offset + source.p_columns, actual)
        has_q = source.q_columns != source.p_columns
        q_gain = np.where(actual, 1.0, group.kvar[devices])
        group.q.follow(devices[has_q], offset + source.q_columns[has_q], q_gain[has_q])
        names = list(dict.fromkeys(shape.name for shape in own.values()))
        first = self._window.from_midnight
        if early := [
            shape.name
            for shape in dict.fromkeys(own.values())
            if rises_from_zero(shape, self._slot, first, first + self._window.slots)
        ]:
            self.warnings.append(
                "OpenDSS reads an hour= shape as rising from 0 until its first point, and so does "
                f"this run. Give these a point at hour 0: {listed(early)}."
            )
        self._notes.append(
            f"The feeder's own shapes drive {counted(len(own), noun)}: {listed(names)}."
            + (" They are constant, so nothing changes with time." if source.constant else "")
        )
        return True
