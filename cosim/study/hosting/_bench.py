"""Solving any slot in OpenDSS with a new plant on a bus, and judging the solution."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cosim.core._arrays import Complexes, Floats, Ints
from cosim.core._errors import RunError
from cosim.core._regulators import tap_positions, tap_ratios
from cosim.core._step import Action, Conditions, Truth
from cosim.models._criteria import Criteria
from cosim.models._yardstick import VIOLATION_KINDS
from cosim.opendss.simulator._build import build_simulator
from cosim.profiles._schedule import Schedule
from cosim.study.hosting._baseline import HUNTING, SLOTS_READ_TOGETHER, Baseline, Start
from cosim.study.hosting._controls import ControlModel
from cosim.study.hosting._plant import NewPlant

TOLERANCE_PU = VIOLATION_KINDS["overvoltage"].tolerance
_SMALL_KW, _CURVE_ROUNDS, _ON_CURVE = 5.0, 30, 2e-3
"""A plant is on its curve when it is within this share of its kVA."""


@dataclass(frozen=True, eq=False)
class BaseSlot:
    """A slot with no new plant."""

    start: Start
    conditions: Conditions
    state: Ints
    """The tap positions, and then the banks' steps."""
    readings: Complexes
    """The phasors of the `Criteria`, and then the signals of the `ControlModel`."""


class SlotOutcome(NamedTuple):
    """A slot with a plant of some size. It has no `over` if it has no solution."""

    size: float
    over: Floats
    """How far each criterion is past what is allowed, and then each node's change of voltage."""
    state: tuple[int, ...] = ()

    @property
    def worst(self) -> float:
        return float(self.over.max()) if len(self.over) else np.inf


class Bench:
    def __init__(self, baseline: Baseline, max_change_pu: float) -> None:
        inputs, self.allowed, self.max_change_pu = baseline.inputs, baseline.allowed, max_change_pu
        scenario = inputs.scenario
        self._simulator = simulator = build_simulator(inputs.script, scenario)
        self.circuit = circuit = simulator.circuit
        self._schedule = Schedule(circuit, inputs.profiles(circuit), scenario, SLOTS_READ_TOGETHER)
        self.criteria = Criteria(circuit, scenario)
        self.controls = ControlModel(circuit, simulator.bank_relays(), simulator.has_other_controls)
        self.nodes, self._probe = len(circuit.feeder.nodes.names), simulator.probe()
        self._bus_of = np.array([name.rpartition(".")[0] for name in circuit.feeder.nodes.names])
        self._bus = ""
        self.first_bus = str(self._bus_of[0])
        self.connect(self.first_bus)

    def close(self) -> None:
        self._simulator.close()

    def connect(self, bus: str) -> None:
        if bus != self._bus:
            self._probe.connect(bus)
            self._bus, self.terminals = bus, np.flatnonzero(self._bus_of == bus)[:3]
        self._simulator.forget()

    def slot(self, start: Start) -> BaseSlot:
        steps, taps = start.devices["steps"], start.devices["taps"]
        kw, kvar = start.generator_kva
        slot = self._schedule.slot(start.index, steps, taps)
        conditions = replace(slot, generator_kw=kw, generator_kvar=kvar)
        bare = BaseSlot(start, conditions, self.state_of(conditions), np.zeros(0, complex))
        if not (truth := self.held(bare, 0)):
            raise RunError(f"OpenDSS did not repeat its solution of slot {start.index}.")
        return replace(bare, readings=self.read(truth).astype(np.complex64))

    def state_of(self, slot: Conditions) -> Ints:
        return np.append(tap_positions(self.circuit.feeder.regulators, slot.taps), slot.steps)

    def read(self, truth: Truth) -> Complexes:
        return np.append(self.criteria.phasors_of([truth]), self.controls.signals(truth))

    def held(
        self, slot: BaseSlot, kva: complex, state: Ints | None = None, q_kvar: Floats | None = None
    ) -> Truth | None:
        """Solve with no control acting. The devices, and the other plants' kvar, may be given."""
        simulator, devices, regulators = (
            self._simulator,
            slot.start.devices,
            self.circuit.feeder.regulators,
        )
        if state is not None:
            positions, steps = np.split(state, [len(regulators.names)])
            devices = devices | {"taps": tap_ratios(regulators, positions), "steps": steps}
        simulator.place(devices)
        own, others = np.split(devices["steps"], [len(slot.conditions.bank_steps)])
        moved = replace(
            slot.conditions, taps=devices["taps"], bank_steps=own, other_bank_steps=others
        )
        self._probe.give(kva)
        self._probe.hold_storage(moved)
        return simulator.hold(moved, slot.start.plants | Action(q_kvar))

    def sensitivities(self, slot: BaseSlot) -> tuple[Complexes, Complexes]:
        """Return the change of the readings for each kW and each kvar of a small plant."""
        truths = [self.held(slot, kva) for kva in (0, _SMALL_KW, 1j * _SMALL_KW)]
        none, *some = (self.read(truth) if truth else slot.readings for truth in truths)
        per_kw, per_kvar = ((readings - none) / _SMALL_KW for readings in some)
        return per_kw, per_kvar

    def over(self, settled: Truth | None, held: Truth | None, slot: BaseSlot) -> Floats:
        """Return `SlotOutcome.over`, from the solutions after and before the controls act."""
        if not settled or (self.max_change_pu and not held):
            return np.zeros(0)
        change = np.abs((held or settled).v_pu - slot.readings[: self.nodes].real)
        past = (change - (self.max_change_pu or np.inf)) / TOLERANCE_PU
        return np.append(self.criteria.of([settled])[0] - self.allowed, past)

    def outcome(
        self,
        slot: BaseSlot,
        plant: NewPlant,
        size: float,
        per_unit: Sequence[Complexes],
        state: tuple[int, ...] = (),
    ) -> SlotOutcome:
        """The plant comes on with the taps and banks held, and then the controls settle.

        If a `state` is given, they stay in that, and the change of voltage is not judged.
        """
        sun, simulator = slot.start.sun, self._simulator
        per_kw, per_kvar = (each[self.terminals].real.mean() for each in per_unit)
        kva = plant.kva(size, sun)

        def steady(
            solve: Callable[[complex], Truth | None], kvar: float
        ) -> tuple[Truth | None, float]:
            for count in range(_CURVE_ROUNDS):
                if not (truth := solve(plant.power(size, sun, kvar))) or not kva:
                    break
                idle_pu = truth.v_pu[self.terminals].mean() - per_kvar * kvar
                step = float(plant.on_curve(idle_pu, per_kvar, kva)) - kvar
                if abs(step) < _ON_CURVE * kva:
                    break
                # Shorter steps settle where the sensitivity is far from that of a small plant.
                kvar += step / (1 + count // 5)
            return truth, kvar

        def settle(power: complex) -> Truth | None:
            self._probe.give(power)
            now = simulator.begin(self._as_it_stands(slot))
            self._probe.hold_storage(slot.conditions)
            return simulator.step(now, Action(slot.start.plants.q_kvar), simulator.unlimited)

        idle_pu = slot.readings[self.terminals].real.mean() + per_kw * plant.kw(size, sun)
        guess = float(plant.on_curve(idle_pu, per_kvar, kva))
        given = np.array(state) if state else None
        held, kvar = steady(lambda power: self.held(slot, power, given), guess)
        if state:
            return SlotOutcome(size, self.over(held, held, slot)[: len(self.allowed)], state)
        settled, _ = steady(settle, kvar)
        if settled and settled.status == HUNTING and not slot.start.hunts:
            settled = None  # Plain OpenDSS gives up.
        state = tuple(self.state_of(settled.slot).tolist()) if settled else ()
        return SlotOutcome(size, self.over(settled, held, slot), state)

    def _as_it_stands(self, slot: BaseSlot) -> Conditions:
        own, others = np.split(self._simulator.steps, [len(slot.conditions.bank_steps)])
        return replace(
            slot.conditions, taps=self._simulator.taps, bank_steps=own, other_bank_steps=others
        )

    def named(self, row: int | None) -> tuple[str, str]:
        """Return the criterion and the element of a row of `SlotOutcome.over`."""
        if row is None:
            return "no_solution", ""
        if (node := row - len(self.allowed)) >= 0:
            return "voltage_change", self.circuit.feeder.nodes.names[node]
        return str(self.criteria.kinds[row]), str(self.criteria.elements[row])


class SlotGroup:
    """Some slots, few enough to be held in memory with every reading."""

    def __init__(self, bench: Bench, starts: Sequence[Start]) -> None:
        self._bench, self.slots = bench, [*map(bench.slot, starts)]
        self.sun, net_kw = np.array([slot.start[-2:] for slot in self.slots]).reshape(-1, 2).T
        self.readings = np.array([slot.readings for slot in self.slots])
        self.slots = [
            replace(s, readings=row) for s, row in zip(self.slots, self.readings, strict=True)
        ]
        self.states = np.array([slot.state for slot in self.slots])
        light, heavy = net_kw.argmin(), net_kw.argmax()
        self.anchors = self.slots[light], self.slots[heavy]
        """The model is fitted in these two, and each slot lies a share `weight` of the way."""
        self.weight = (net_kw - net_kw[light]) / (net_kw[heavy] - net_kw[light] or 1)
        self.per_step = self._per_step()

    def _per_step(self) -> Complexes:
        """For each anchor, the change of the readings for a step up of each tap and bank."""
        bench, found = self._bench, []
        for slot in self.anchors:
            taps = len(slot.conditions.taps)
            ways = np.where((np.arange(len(slot.state)) >= taps) & (slot.state > 0), -1, 1)
            truths = (bench.held(slot, 0, slot.state + move) for move in np.diag(ways))
            moved = [bench.read(truth) if truth else slot.readings for truth in truths]
            found.append(
                (np.reshape(moved, (-1, len(slot.readings))) - slot.readings) * ways[:, None]
            )
        return np.array(found)

    @cached_property
    def per_kvar(self) -> Complexes:
        """The same in the first anchor, for a kvar from each of the feeder's own plants."""
        bench, slot = self._bench, self.anchors[0]
        q_kvar, inverters = slot.start.plants.q_kvar, bench.circuit.feeder.inverters
        assert q_kvar is not None
        room = np.where(q_kvar > 0, slot.conditions.q_min_kvar, slot.conditions.q_max_kvar) - q_kvar
        moves = np.where(np.abs(room) > 1e-3 * inverters.kva, room / 2, 0)
        truths = (bench.held(slot, 0, None, q_kvar + move) for move in np.diag(moves))
        moved = [bench.read(truth) if truth else slot.readings for truth in truths]
        changes = np.reshape(moved, (-1, len(slot.readings))) - slot.readings
        return np.asarray(changes / np.where(moves, moves, np.inf)[:, None])
