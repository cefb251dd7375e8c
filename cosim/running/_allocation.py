"""Scaling the loads, slot by slot, until the feeder as written draws a measured demand."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace

import numpy as np

from cosim.core._arrays import Floats
from cosim.core._circuit import Circuit
from cosim.core._errors import InputError
from cosim.core._scenario import Scenario, as_written
from cosim.core._step import NO_ACTION, Conditions
from cosim.core._threads import one_thread
from cosim.models._breaker import Breaker
from cosim.opendss.simulator._build import build_simulator
from cosim.opendss.simulator._simulator import Simulator
from cosim.profiles._profiles import Profiles
from cosim.profiles._schedule import Schedule
from cosim.profiles.files._quantities import CURRENT
from cosim.profiles.head._allocation import Allocation, Scaling
from cosim.profiles.head._measurement import Measurement
from cosim.running._inputs import Inputs
from cosim.running._match_report import MatchReport
from cosim.running._matching import TOLERANCE, Head, Matcher, Solve

_ON_PHASE = 0.25
"""A load is on the phases that carry this share of it: three carry a third each."""
_LEAST_KVAR = 0.05
"""Loads with less kvar than this for each kW have none worth scaling."""


def allocated(inputs: Inputs) -> Inputs:
    """Return the inputs with the allocation that their head profile needs, if they have one."""
    scenario, made = inputs.scenario, inputs.allocation
    fits = made and made.window == (scenario.start_slot, scenario.slots)
    if not inputs.head or (made and fits and made.seed in (None, scenario.seed)):
        return inputs
    # The measurement was taken without any new settings. With them, a saving would be scaled away.
    measured = replace(inputs, allocation=None, script=inputs.script.without_settings())
    with one_thread():
        return replace(inputs, allocation=_allocate(measured))


def _allocate(inputs: Inputs) -> Allocation:
    scenario = inputs.scenario
    changes = {"banks": (), "uncontrolled_banks": ()} if scenario.head_before_additions else {}
    written = as_written(scenario).model_copy(update=changes)
    with closing(build_simulator(inputs.script, written)) as simulator:
        circuit, profiles = simulator.circuit, inputs.profiles(simulator.circuit)
        assert profiles.head
        measured, breaker = profiles.head, _breaker(circuit, profiles.head)
        shares = np.ones((1, len(circuit.devices)), dtype=complex)
        shares = breaker.shares() if breaker and measured.by_phase else shares
        scaling = _scaling(circuit, profiles, shares.real)
        nameplate_kw = np.abs(circuit.feeder.loads.kw).sum()
        matcher = Matcher(measured, scaling, shares, nameplate_kw, breaker.kv if breaker else 1)
        if simulator.remembers:
            matcher.most_trials = 3  # An InvControl moves at each solution, so more would not help.
        report = MatchReport(profiles, circuit.feeder, scenario, scaling, breaker)
        wanted = measured.rows(0, profiles.slots)
        for slot, solve in _slots(simulator, profiles, scenario, scaling, breaker):
            report.add(slot, matcher.match(slot, wanted[slot.index], solve))
    # Trials leave their mark on timers and on storage, so only a plain run then tells the match.
    for may_correct in (True, False) * simulator.remembers:
        is_plain = True
        with closing(build_simulator(inputs.script, written)) as simulator:
            for slot, solve in _slots(simulator, profiles, scenario, scaling, breaker):
                trial = matcher.check(slot, report.factors[slot.index], wanted[slot.index], solve)
                if may_correct and trial.total_miss > TOLERANCE:
                    trial, is_plain = matcher.match(slot, wanted[slot.index], solve), False
                report.add(slot, trial)
        if is_plain:
            break
    is_drawn = profiles.is_synthetic or (scenario.add_pv and scenario.placement_seed is None)
    window, seed = (scenario.start_slot, scenario.slots), scenario.seed if is_drawn else None
    said = tuple(report.notes()), tuple(report.warnings())
    return Allocation(scaling, report.factors, report.drawn, window, seed, *said)


def _breaker(circuit: Circuit, measured: Measurement) -> Breaker | None:
    """Return None for a total of power, which is the source's."""
    if not measured.by_phase and measured.quantity != CURRENT:
        return None
    breaker = Breaker(circuit)
    if measured.by_phase and len(breaker.nodes) != 3:
        raise InputError(
            f"{measured.name} has three phases, but the feeder's head, bus {breaker.bus}, has "
            f"{len(breaker.nodes)}. Name a total with --head-columns."
        )
    return breaker


def _scaling(circuit: Circuit, profiles: Profiles, shares: Floats) -> Scaling:
    """Put the loads that are on the same phases in one group."""
    loads = circuit.feeder.loads
    on = shares[:, : len(loads.names)] > _ON_PHASE
    moves = on.any(axis=0) & ~(loads.fixed_kw | profiles.kept_loads) & (loads.kw >= 0)
    if not moves.any():
        raise InputError(
            "--head-profile has no load to scale: the feeder has none, or each has status=fixed "
            "or is in --keep-shapes."
        )
    group = np.full(len(moves), -1)
    group[moves] = np.unique(2 ** np.arange(len(on)) @ on[:, moves], return_inverse=True)[1]
    moves_kvar = moves & ~loads.fixed_kvar
    has_kvar = abs(loads.kvar[moves_kvar].sum()) > _LEAST_KVAR * loads.kw[moves_kvar].sum()
    return Scaling(group, moves_kvar, not has_kvar)


def _slots(
    simulator: Simulator,
    profiles: Profiles,
    scenario: Scenario,
    scaling: Scaling,
    breaker: Breaker | None,
) -> Iterator[tuple[Conditions, Solve]]:
    """Yield each slot before its loads are scaled, and what solves it for some factors."""
    circuit, measured = simulator.circuit, profiles.head
    assert measured
    schedule = Schedule(circuit, profiles, scenario)
    is_own = np.arange(len(circuit.feeder.inverters.names)) < circuit.shapes.own_plants

    def solve(factors: Floats) -> Head | None:
        simulator.rewind()
        kw, kvar = scaling.scaled(slot.load_kw, slot.load_kvar, factors)
        scaled = replace(slot, load_kw=kw, load_kvar=kvar)
        truth = simulator.step(scaled, NO_ACTION, simulator.unlimited)
        if truth is None:
            return None
        source = np.array([complex(truth.source_kw, truth.source_kvar)])
        if breaker is None:
            return Head(source, np.zeros(1))
        amps = breaker.into_feeder @ simulator.amps_into(breaker.elements)
        kva = truth.volts[breaker.nodes] * amps.conj() / 1e3
        if measured.quantity != CURRENT:
            # Powers add up to the source's, so the phases share what is lost above the breaker.
            kva += (source - kva.sum()) / len(kva)
        return Head(kva if measured.by_phase else kva.sum(keepdims=True), np.abs(amps))

    for index in range(profiles.slots):
        slot = schedule.slot(index, simulator.steps, simulator.taps)
        if scenario.head_before_additions:
            schedule.give(index, irradiance=slot.irradiance * is_own)
            slot = schedule.slot(index, simulator.steps, simulator.taps)
        slot = simulator.begin(slot)
        yield slot, solve
