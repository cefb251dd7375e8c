"""Splitting the data into days to search on and days to judge on, and finding their extremes."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from cosim.core._scenario import as_written
from cosim.models._criteria import Criteria
from cosim.opendss.circuit._dials import Dial
from cosim.opendss.simulator._build import build_simulator
from cosim.profiles._schedule import Schedule
from cosim.running._allocation import allocated
from cosim.running._inputs import Inputs
from cosim.study.tuning._settings import Settings, commands
from cosim.study.tuning._trial import EXTREME_LEVELS, HEAVIEST, LIGHTEST, NAMEPLATE, Extreme, Trials

_SEARCHED_SHARE = 4 / 7
_LEVELS = 6
"""The slots are sorted by their net load into so many levels, which each have their own limits."""
_ROUNDS_A_TAP = 20
_STRETCH = 0.05
"""The search goes so much past the highest and the lowest load that it has seen."""


def split(inputs: Inputs, slots: int) -> tuple[Inputs, Inputs]:
    """Return the first whole days, and the rest. With under two days, both are all of the data."""
    scenario = inputs.scenario
    a_day = 1440 / scenario.slot_minutes
    days = int((slots + 0.5) / a_day)

    def window(start: int, count: int) -> Inputs:
        chosen = {"start_slot": scenario.start_slot + start, "slots": count}
        return allocated(replace(inputs, scenario=scenario.model_copy(update=chosen)))

    if days < 2:
        return (window(0, slots),) * 2
    first = round(min(round(_SEARCHED_SHARE * days), days - 1) * a_day)
    return window(0, first), window(first, slots - first)


class Days:
    """Some slots of the feeder as written. Loads are in shares of their nameplate."""

    def __init__(self, inputs: Inputs, peak_load: float | None) -> None:
        self.inputs = replace(inputs, scenario=as_written(inputs.scenario), own={}, agent=None)
        scenario = self.inputs.scenario
        with closing(build_simulator(inputs.script, scenario)) as simulator:
            self.circuit, self.dials = simulator.circuit, simulator.dials(scenario.night_kvar)
            self._rounds = max(simulator.control_rounds, _ROUNDS_A_TAP * len(self.circuit.relays))
            profiles = self.inputs.profiles(self.circuit)
            schedule = Schedule(self.circuit, profiles, scenario)
            slots = (
                schedule.slot(i, simulator.steps, simulator.taps) for i in range(profiles.slots)
            )
            self.load_kw, net_kw = np.array(
                [(s.load_kw.sum(), s.drawn_kva.real.sum()) for s in slots]
            ).T
        self.slots, self.minutes = profiles.slots, profiles.slots * scenario.slot_minutes
        self.criteria = Criteria(self.circuit, scenario)
        levels = np.array_split(np.argsort(net_kw, kind="stable"), min(_LEVELS, self.slots))
        level_of = np.zeros(self.slots, dtype=np.int64)
        for level, members in enumerate(levels):
            level_of[members] = level
        self.typical = [int(members[len(members) // 2]) for members in levels]
        self.trials = Trials(self.inputs, level_of, len(levels) + len(EXTREME_LEVELS))

        shares = self.load_kw / (self.circuit.feeder.loads.kw.sum() or 1)
        # A synthetic year's peak is known, in whatever season these days are.
        if peak_load is None and profiles.load_source == "synthetic":
            peak_load = scenario.synthetic_load_peak
        self.lowest, self.highest = float(shares.min()), max(float(shares.max()), peak_load or 0)
        beyond = (1 - _STRETCH) * self.lowest, max((1 + _STRETCH) * shares.max(), self.highest)
        self.stretched = self.extremes(*beyond)
        self.nameplate = Extreme(int(self.load_kw.argmax()), 1.0, 0.0, NAMEPLATE)

    def commands(self, dials: Sequence[Dial], settings: Settings) -> list[tuple[str, str]]:
        """Return each command with its comment."""
        rounds = f"Set MaxControlIter={self._rounds}", "Lets OpenDSS settle after the change"
        return [*commands(dials, settings), rounds]

    def extremes(self, lowest: float, highest: float) -> list[Extreme]:
        """Return the lightest slot with full sun and the heaviest with none, at these loads."""
        return [
            Extreme(int(self.load_kw.argmin()), lowest, 1.0, LIGHTEST),
            Extreme(int(self.load_kw.argmax()), highest, 0.0, HEAVIEST),
        ]
