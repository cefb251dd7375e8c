"""Each slot's loads, sun and inverter limits, from the profiles or from the caller."""

from copy import copy
from dataclasses import replace
from datetime import datetime
from typing import Any, Self

import numpy as np

from cosim.core._arrays import Floats, Ints
from cosim.core._circuit import Circuit
from cosim.core._scenario import Scenario
from cosim.core._step import Conditions, drawn_by
from cosim.models._pv import capability, output_if_on
from cosim.profiles._profiles import Profiles

CONDITIONS = ("load_kw", "load_kvar", "irradiance", "source_pu")
"""What a caller may give in place of the profiles."""
_BLOCK_NUMBERS = 200_000


class Schedule:
    """Reads the profiles a block at a time, so that memory does not grow with the run."""

    def __init__(
        self, circuit: Circuit, profiles: Profiles, scenario: Scenario, most_slots: int = 1440
    ) -> None:
        self.slots, self.interval_slots = profiles.slots, scenario.interval_slots
        self._circuit, self._profiles, feeder = circuit, profiles, circuit.feeder
        self._slot_minutes = scenario.slot_minutes
        devices = len(feeder.loads.names) + len(feeder.inverters.names) + 1
        self._block_slots = min(max(_BLOCK_NUMBERS // devices, 1), most_slots)
        self._first = -1
        self._hours: list[float] = []
        self._clock_seconds: list[float] = []
        self._columns: tuple[Floats, ...] = ()
        self._drawn_kva = np.zeros((0, 0), dtype=complex)
        self._signals: dict[str, Any] = {}
        self._given: dict[int, dict[str, Any]] = {}
        self._delay_slots = scenario.delay_slots
        midnight = datetime.combine(profiles.start, datetime.min.time())
        self._start_hour = (profiles.start - midnight).total_seconds() / 3600

    def hour(self, index: int) -> float:
        """Return the hours from the first day's midnight to the start of a slot."""
        return round(self._start_hour + index * self._slot_minutes / 60, 9)

    def slot(self, index: int, steps: Ints, taps: Floats) -> Conditions:
        """Return a slot's conditions, with every bank at `steps` and the regulators at `taps`."""
        row = index % self._block_slots
        if index - row != self._first:
            self._read(index - row)
        split = len(self._circuit.feeder.banks.names)
        kw, kvar, generator_kw, generator_kvar, sun, pv_kw, q_min, q_max = self._columns
        # By position, since keywords would take as long as all the rest.
        slot = Conditions(
            index,
            self._hours[row],
            kw[row],
            kvar[row],
            generator_kw[row],
            generator_kvar[row],
            sun[row],
            pv_kw[row],
            q_min[row],
            q_max[row],
            steps[:split],
            steps[split:],
            taps,
            clock_seconds=self._clock_seconds[row],
            **{name: column[row] for name, column in self._signals.items()},
        )
        if index in self._given:
            return self._with_given(slot, **self._given[index])
        return slot.knowing(self._drawn_kva[row], steps)

    def give(self, index: int, **conditions: Any) -> None:
        """Put some of the `CONDITIONS` in a slot.

        They are kept for as long as delayed sensors may ask for them.
        """
        self._given[index] = conditions
        while (oldest := next(iter(self._given))) < index - self._delay_slots:
            del self._given[oldest]

    def twin(self) -> Self:
        """Return a schedule of the same slots, to be read at another time than this one."""
        return copy(self)

    def _with_given(self, slot: Conditions, **given: Any) -> Conditions:
        circuit = self._circuit
        if "irradiance" in given:
            sun = given["irradiance"][None]
            given["pv_kw"], given["q_min_kvar"], given["q_max_kvar"] = np.concatenate(
                capability(circuit, sun)
            )
            if slot.pv_if_on_kw is not None:
                given["pv_if_on_kw"] = output_if_on(circuit, sun)[0]
        if "source_pu" in given:
            others = np.zeros(0) if slot.source_scale is None else slot.source_scale[1:]
            main = given["source_pu"] / circuit.scaled_sources[0].size
            given["source_scale"] = np.append(main, others)
        return replace(slot, **given)

    def _read(self, first: int) -> None:
        indices = range(first, min(first + self._block_slots, self.slots))
        block = self._profiles.block(first, indices.stop)
        self._hours = [*map(self.hour, indices)]
        self._clock_seconds = [*map(self._profiles.clock_seconds, indices)]
        self._first = first
        self._columns = (
            block.load_kw,
            block.load_kvar,
            block.generator_kw,
            block.generator_kvar,
            block.irradiance,
            *capability(self._circuit, block.irradiance),
        )
        kw, kvar, generator_kw, generator_kvar, _, pv_kw, _, _ = self._columns
        self._drawn_kva = drawn_by(kw, kvar, generator_kw, generator_kvar, pv_kw)
        self._signals = block.signals
        rules = self._circuit.inverter_rules
        if (rules.cut_out_kw < rules.cut_in_kw).any():
            self._signals["pv_if_on_kw"] = output_if_on(self._circuit, block.irradiance)
        for column in (*self._columns, self._drawn_kva, *self._signals.values()):
            column.flags.writeable = False
