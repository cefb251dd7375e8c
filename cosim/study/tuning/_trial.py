"""Trying some settings in OpenDSS, and keeping what the search needs to know of them."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from cosim.core._arrays import Bools, Complexes, Floats, Ints
from cosim.core._feeder import Loads
from cosim.core._regulators import tap_positions, tap_ratios
from cosim.core._step import NO_ACTION, Action, Conditions, Truth
from cosim.models._criteria import Criteria
from cosim.models._regulators import Relays
from cosim.opendss.simulator._build import build_simulator
from cosim.optimisation._objectives import make_objective
from cosim.profiles._schedule import Schedule
from cosim.running._inputs import Inputs
from cosim.study.tuning._settings import Settings

NAMEPLATE, LIGHTEST, HEAVIEST = EXTREME_LEVELS = (-3, -2, -1)
"""These follow the levels of the data."""
_SLOTS_TOGETHER = 64


class Extreme(NamedTuple):
    """A slot of the data, moved to a share of nameplate load and to a sun."""

    index: int  # type: ignore[assignment]
    load: float
    sun: float
    level: int


@dataclass(frozen=True)
class TrialRequest:
    """Either `slots` to run in order, or else `extremes` and a `typical` slot of each level."""

    commands: Sequence[str]
    slots: Sequence[int] = ()
    extremes: Sequence[Extreme] = ()
    typical: Sequence[int] = ()
    patience: int = 0
    """The run ends when its controls have hunted in more slots. Each of those takes very long."""


class Gradients(NamedTuple):
    """What one step up of each tap does at a level of load, in a column for each tap."""

    phasors: Complexes
    """Those of the `Criteria`, in a row for each criterion."""
    reading: Floats
    cost: Floats


@dataclass(frozen=True, eq=False)
class Solved:
    """Some slots. The arrays have a row for each, except the last three."""

    index: Ints
    """-1 for an extreme."""
    level: Ints
    cost: Floats
    load_kw: Floats
    nodes_outside: Ints
    unsettled: Bools
    tap_steps: Ints
    bank_operations: Ints
    positions: Ints
    error_volts: Floats
    """Each relay's set voltage, less its reading."""
    regulating: Bools
    """False while a tap is at its limit, or power flows backward through a reversible one."""
    per_compensation: Complexes
    """R + jX adds the real part of its product with this to the reading."""
    worst: Floats
    """For each level of load, the highest excess of each criterion."""
    worst_at: Ints
    per_phasor: Complexes
    """There, a change of its phasor adds the real part of its product with this to the excess."""

    def __add__(self, later: "Solved") -> "Solved":
        parts = {key: [value, getattr(later, key)] for key, value in vars(self).items()}
        worse = later.worst > self.worst
        return replace(
            Solved(**{key: np.concatenate(both) for key, both in parts.items()}),
            worst=np.where(worse, later.worst, self.worst),
            per_phasor=np.where(worse, later.per_phasor, self.per_phasor),
            worst_at=np.where(worse, later.worst_at + len(self.index), self.worst_at),
        )


class Answer(NamedTuple):
    solved: Solved | None
    gradients: dict[int, Gradients]
    bank_rise_pu: Floats
    """The most that one step of each bank moves any voltage."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """Some settings, with the answers to all of their requests."""

    settings: Settings
    solved: Solved
    gradients: dict[int, Gradients]
    bank_rise_pu: Floats

    def total(self, name: str) -> float:
        return float(getattr(self.solved, name)[self.solved.index >= 0].sum())


@dataclass(frozen=True, eq=False)
class Trials:
    """The task that answers a `TrialRequest`, each on a new engine that keeps no earlier state."""

    inputs: Inputs
    """Of the feeder as written."""
    level_of: Ints
    """Each slot's level of load."""
    levels: int

    def __call__(self, request: TrialRequest) -> Answer:
        with closing(_Trial(self, request)) as trial:
            return trial.in_order(request) if request.slots else trial.probed(request)


class _Trial:
    def __init__(self, trials: Trials, request: TrialRequest) -> None:
        inputs, self._trials = trials.inputs, trials
        # A lone slot has no time in which a control could wait out its delay.
        settled = {} if request.slots else {"controls": "static"}
        self._scenario = scenario = inputs.scenario.model_copy(update=settled)
        self._simulator = build_simulator(inputs.script.with_settings(request.commands), scenario)
        self._circuit = circuit = self._simulator.circuit
        self._schedule = Schedule(circuit, inputs.profiles(circuit), scenario)
        self._criteria = Criteria(circuit, scenario)
        self._objective = make_objective(scenario, circuit.feeder)
        self._backward = np.zeros(len(circuit.relays), dtype=bool)
        self._relays = Relays(circuit, self._backward) if circuit.relays else None
        self._compensation = np.array([relay.forward.compensation for relay in circuit.relays])
        self._last: Conditions | None = None

    def close(self) -> None:
        self._simulator.close()

    def in_order(self, request: TrialRequest) -> Answer:
        truths, solved = self._until_hunting(request.slots, request.patience), None
        while some := list(islice(truths, _SLOTS_TOGETHER)):
            index = np.array([truth.slot.index for truth in some])
            more = self._measured(some, index, self._trials.level_of[index])
            solved = solved + more if solved else more
        return Answer(solved, {}, np.zeros(0))

    def probed(self, request: TrialRequest) -> Answer:
        typical = {int(self._trials.level_of[i]): self._step(i) for i in request.typical}
        count = self._trials.levels
        found = [(e.level % count, truth) for e in request.extremes for truth in self._both_ways(e)]
        levels, truths = np.array([level for level, _ in found]), [truth for _, truth in found]
        solved = self._measured(truths, np.full(len(found), -1), levels) if found else None
        # These come last, since holding the plants' kvar takes them off their own controls.
        points = {level: truth for level, truth in (typical | dict(found)).items() if truth}
        if not (request.typical and points):
            return Answer(solved, {}, np.zeros(0))
        gradients = {level: self._gradients(truth) for level, truth in points.items()}
        return Answer(solved, gradients, self._bank_rise(points[min(points)]))

    def _until_hunting(self, slots: Sequence[int], patience: int) -> Iterator[Truth]:
        for truth in filter(None, map(self._step, slots)):
            yield truth
            if (patience := patience - (truth.status == "controls_unsettled")) < 0:
                return

    def _step(self, index: int, action: Action = NO_ACTION) -> Truth | None:
        simulator = self._simulator
        slot = simulator.begin(self._schedule.slot(index, simulator.steps, simulator.taps))
        return simulator.step(slot.after(action), action, simulator.unlimited)

    def _both_ways(self, extreme: Extreme) -> Iterator[Truth]:
        """Yield the solutions that the regulators reach from above and from below."""
        simulator, feeder, schedule = self._simulator, self._circuit.feeder, self._schedule
        schedule.give(extreme.index)
        slot = schedule.slot(extreme.index, simulator.steps, simulator.taps)
        sun = np.full(len(slot.irradiance), extreme.sun)
        schedule.give(extreme.index, irradiance=sun, **_at_load(slot, feeder.loads, extreme.load))
        self._step(extreme.index)
        regulators = feeder.regulators
        settled = tap_positions(regulators, simulator.taps)
        across = np.zeros(len(settled), dtype=np.int64)
        if self._relays:
            rule = self._relays.rule(self._backward)
            across[:] = np.ceil(2 * rule.half_band / np.abs(rule.volts_per_step)) * rule.regulates
        for way in (1, -1):
            start = settled + way * across
            start = start.clip(regulators.lowest_positions, regulators.highest_positions)
            if truth := self._step(extreme.index, Action(taps=tap_ratios(regulators, start))):
                yield truth

    def _measured(self, truths: Sequence[Truth], index: Ints, level: Ints) -> Solved:
        scenario, criteria = self._scenario, self._criteria
        phasors = criteria.phasors_of(truths)
        excess = criteria.excess(phasors)
        worst = np.full((self._trials.levels, excess.shape[1]), -np.inf)
        worst_at = np.zeros(worst.shape, dtype=np.int64)
        for each in np.unique(level):
            at = np.flatnonzero(level == each)
            worst[each], worst_at[each] = excess[at].max(axis=0), at[excess[at].argmax(axis=0)]
        slots = [self._last or truths[0].slot, *(truth.slot for truth in truths)]
        self._last, v_pu = slots[-1], np.array([truth.v_pu for truth in truths])
        positions = tap_positions(
            self._circuit.feeder.regulators, np.array([s.taps for s in slots])
        )
        error, regulating, per_compensation = map(
            np.array, zip(*map(self._read, truths), strict=True)
        )
        return Solved(
            index=index,
            level=level,
            cost=np.array([*map(self._objective.cost, truths)]),
            load_kw=np.array([truth.load_kw for truth in truths]),
            nodes_outside=((v_pu < scenario.v_min_pu) | (v_pu > scenario.v_max_pu)).sum(axis=1),
            unsettled=np.array([truth.status == "controls_unsettled" for truth in truths]),
            tap_steps=np.abs(np.diff(positions, axis=0)).sum(axis=1),
            bank_operations=np.abs(np.diff([slot.steps for slot in slots], axis=0)).sum(axis=1),
            positions=positions[1:],
            error_volts=error,
            regulating=regulating,
            per_compensation=per_compensation,
            worst=worst,
            worst_at=worst_at,
            per_phasor=criteria.per_phasor(phasors[worst_at, criteria.phasor]),
        )

    def _read(self, truth: Truth) -> tuple[Floats, Bools, Complexes]:
        if not (relays := self._relays):
            return np.zeros(0), np.zeros(0, dtype=bool), np.zeros(0, dtype=complex)
        volts, taps = truth.volts[relays.nodes], truth.slot.taps
        self._backward = relays.directions(volts, taps, self._backward)
        rule, (sensed, amps) = relays.rule(self._backward), relays.inputs(volts, taps)
        error = rule.setpoint - relays.read(volts, taps, self._backward)[: len(taps)]
        is_near = np.abs(error) < rule.half_band + np.abs(rule.volts_per_step)
        in_phase = np.exp(-1j * np.angle(sensed + self._compensation * amps))
        return error, is_near & rule.regulates & ~self._backward, in_phase * amps

    def _gradients(self, truth: Truth) -> Gradients:
        """A step down is measured, since a load's power may jump at the top of its band."""
        slot, steps = truth.slot, np.diag(self._circuit.feeder.regulators.tap_step)
        moved = [replace(slot, taps=slot.taps - step) for step in steps[: len(self._backward)]]
        truths = [truth, *(self._simulator.hold(s, truth.own_action) or truth for s in moved)]
        readings = np.array([-self._read(each)[0] for each in truths])
        costs = np.array([*map(self._objective.cost, truths)])
        phasors = self._criteria.phasors_of(truths)[:, self._criteria.phasor]
        return Gradients(*((x[0] - x[1:]).T for x in (phasors, readings, costs)))

    def _bank_rise(self, truth: Truth) -> Floats:
        slot, rises = truth.slot, []
        for move in np.diag(np.where(slot.steps > 0, -1, 1)):
            own, others = np.split(slot.steps + move, [len(slot.bank_steps)])
            switched = replace(slot, bank_steps=own, other_bank_steps=others)
            after = self._simulator.hold(switched, truth.own_action)
            rises.append(np.abs(after.v_pu - truth.v_pu).max() if after else np.inf)
        return np.array(rises)


def _at_load(slot: Conditions, loads: Loads, share: float) -> dict[str, Floats]:
    """Return a slot's loads with another total. As they rise to nameplate, they come to it."""
    now, nameplate = slot.load_kw + 1j * slot.load_kvar, loads.kw + 1j * loads.kvar
    room, rise = (kw - slot.load_kw.sum() for kw in (loads.kw.sum(), share * loads.kw.sum()))
    kva = now + (nameplate - now) * (np.clip(rise / room, 0, 1) if room > 0 else 0)
    if total := kva.real.sum():
        kva = kva * share * loads.kw.sum() / total
    return {
        "load_kw": np.where(loads.fixed_kw, slot.load_kw, kva.real),
        "load_kvar": np.where(loads.fixed_kvar, slot.load_kvar, kva.imag),
    }
