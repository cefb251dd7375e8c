"""OpenDSS solving the unbalanced AC power flow of each slot."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from dss import DSSException

from cosim.core._arrays import Bools, Complexes, Floats, Ints
from cosim.core._circuit import Circuit, Element
from cosim.core._errors import RunError
from cosim.core._limits import NO_LIMIT
from cosim.core._step import Action, Conditions, Truth
from cosim.models._bank_relays import BankRelay
from cosim.opendss._engine import Engine
from cosim.opendss.circuit._bank_relays import read_bank_relays
from cosim.opendss.circuit._bus_table import BusTable
from cosim.opendss.circuit._describe import Switchgear
from cosim.opendss.circuit._dials import Dial, read_dials
from cosim.opendss.circuit._switching import enable, read_steps, read_taps, write_steps, write_taps
from cosim.opendss.simulator._clock import EngineClock
from cosim.opendss.simulator._controls import OwnControls
from cosim.opendss.simulator._journal import Journal, entries
from cosim.opendss.simulator._probe import Probe
from cosim.opendss.simulator._reversal import Reversals
from cosim.opendss.simulator._wiring import Wiring

# We chose the last decimal of the voltage tables, in pu. At OpenDSS's default of 1e-4, a solution
# depends visibly on the slot before it.
TOLERANCE = 1e-7
# Round-off keeps a few ill-conditioned circuits from the usual tolerance.
_RETRY_TOLERANCE = 1e-6
# OpenDSS's default of 15 is too few at this tolerance. We chose a limit that few slots near.
_ITERATIONS = 300
SOLVER_SETTINGS = (
    "set mode=snapshot controlmode=off loadmodel=powerflow loadmult=1 genmult=1 year=0 "
    f"maxiterations={_ITERATIONS} tolerance={TOLERANCE}"
)
CONTROL_LIMIT_ERROR = 485
_GUESSED_NODES = 200


class Simulator:
    """Takes a slot's powers, setpoints and bank states, solves, and reads back the result.

    `steps` and `taps` are the state of every bank and regulator. Each is replaced by a new array
    when, and only when, it changes.
    """

    def __init__(
        self,
        engine: Engine,
        circuit: Circuit,
        gear: Switchgear,
        controls: OwnControls,
        reversals: Reversals,
        indices: dict[str, list[int]],
        added_commands: list[str],
        buses: BusTable,
    ) -> None:
        self.circuit, self.buses = circuit, buses
        self.gear = gear
        self.script = engine.script
        self.added_commands = added_commands
        """What was added to the user's script: loads disabled, voltage bases, plants and banks."""
        self.steps, self.taps = gear.steps, gear.taps
        self._engine, self._dss = engine, engine.dss
        self._wiring = Wiring(engine.dss, circuit, indices, controls.curtails)
        self._clock = EngineClock(engine.dss, circuit, indices)
        self._controls, self._reversals = controls, reversals
        self.remembers = controls.remembers
        self.has_other_controls = controls.has_others or bool(circuit.voltage_holders)
        self.control_rounds = int(engine.dss.Solution.MaxControlIterations())
        self.unlimited: Ints = np.full(gear.controlled, NO_LIMIT)
        """The `operations_left` of banks that have no daily limit."""
        self._held: set[int] = set()
        self._from_nameplate = self._may_have_turned = False
        # With several solutions, a warm start would let the slots before decide which is found.
        self._always_cold = circuit.has_jumps
        # A journal does not hold the guesses, and on a tiny feeder they save nothing.
        self._takes_guesses = not controls.remembers and circuit.ground > _GUESSED_NODES
        self._lit: Bools = self._wiring.plants.nominal_kva().real > 0
        self._journal = Journal()
        self._journal_start: dict[str, Any] | None = None
        self._begun: int | None = None
        self._unfinished = False
        self._at_start = self.devices()
        self._reset(self._at_start)

    def dials(self, night_kvar: bool) -> list[Dial]:
        """Return the settings of the feeder's own controls that act."""
        return read_dials(self._dss, self.circuit, self.gear.changers, self.gear.banks, night_kvar)

    def bank_relays(self) -> list[BankRelay | None]:
        return read_bank_relays(self._dss, self.circuit, self.gear.banks)

    def probe(self) -> Probe:
        return Probe(self._dss, self.circuit, self.buses)

    def close(self) -> None:
        self._engine.close()

    def state(self) -> dict[str, Any]:
        """Return all that one slot passes on to the next."""
        if not self._controls.remembers:
            return self.devices()
        journal = {"journal": self._journal.numbers(), "journal_start": self._journal_start}
        return self.devices() | journal

    def restore(
        self,
        state: dict[str, Any],
        slots: Callable[[int, Ints, Floats], Conditions] | None = None,
    ) -> None:
        """Take up a state, so that what follows is the same as in the run that gave it.

        One with a journal must be the present state, or be given to a new simulator, which solves
        its `slots` again.
        """
        if "journal" not in state:
            self._reset(state)
            self._journal_start = self.devices()
        elif len(state["journal"]) != len(self._journal):
            assert slots
            assert not len(self._journal)
            if state["journal_start"]:
                self.restore(state["journal_start"])
            for index, action, operations_left in entries(state["journal"]):
                if index != self._begun:
                    slot = self.begin(slots(index, self.steps, self.taps))
                self.step(slot, action, operations_left)
            if (self.steps != state["steps"]).any() or (self.taps != state["taps"]).any():
                raise RunError(
                    "OpenDSS did not repeat the slots before the checkpoint, so the run cannot be "
                    "resumed here. Start again with --force."
                )

    def devices(self) -> dict[str, Any]:
        return {
            "steps": self.steps,
            "taps": self.taps,
            "lit": self._lit,
            "backward": self._reversals.backward,
        }

    def place(self, devices: dict[str, Any]) -> None:
        """Put the devices as `devices` had them in some slot, unless they are so already."""
        is_there = all(np.array_equal(now, devices[key]) for key, now in self.devices().items())
        if self._may_have_turned:
            self._reversals.make_certain()
        if self._may_have_turned or not is_there:
            self._reset(devices)
        self._may_have_turned = False

    def forget(self) -> None:
        """Drop the warm start, so that the next solution owes nothing to the last."""
        self._reset(self.devices())

    def _reset(self, devices: dict[str, Any]) -> None:
        """Put the devices in a state, and drop every pending action and warm start."""
        dss = self._dss
        self.steps, self.taps, self._lit = devices["steps"], devices["taps"], devices["lit"]
        self._reversals.restore(devices["backward"])
        dss.Text.Command("set controlmode=off")
        # Resetting every control would also idle a StorageController's fleet.
        for controls in (dss.CapControls, dss.RegControls):
            for _ in controls:
                controls.Reset()
        # A CapControl whose action is only dropped stays armed, and never asks again. After the
        # reset that action moves nothing, and disarms it.
        dss.CtrlQueue.DoAllQueue()
        for bank, closed in zip(self.gear.banks, self.steps.tolist(), strict=True):
            write_steps(dss, bank, closed)
        write_taps(dss, self.gear.changers, self.taps)
        rules = self.circuit.inverter_rules
        if (rules.cut_in_kw != rules.cut_out_kw).any():
            # Between its two thresholds an inverter stays as it was, so put it back as it was.
            self._wiring.plants.shine(self._lit * 10.0)
            dss.Solution.BuildYMatrix(2, False)
        dss.Text.Command(f"set controlmode={self._controls.mode}")
        self._cold = True

    def begin(self, slot: Conditions) -> Conditions:
        """Move the engine's clock on, and return the slot with what the engine dispatches then."""
        if self._unfinished:
            self._clock.finish_step()
        self._begun, self._unfinished = slot.index, False
        self._at_start = self.devices()
        self._clock.set(slot)
        if slot.pv_if_on_kw is not None:
            slot = replace(slot, pv_kw=np.where(self._lit, slot.pv_if_on_kw, slot.pv_kw))
        return self._clock.foresee(slot)

    def rewind(self) -> None:
        """Take back what the controls have done in this slot, unless their timers have run."""
        start, self._lit = self._at_start, self._at_start["lit"]
        has_moved = self.steps is not start["steps"] or self.taps is not start["taps"]
        has_turned = not np.array_equal(self._reversals.backward, start["backward"])
        if (has_moved or has_turned) and self._controls.mode != "time":
            self._reset(start)

    def amps_into(self, elements: Sequence[Element]) -> Complexes:
        """Return the current into each conductor of these elements, as last solved."""
        parts = []
        for element in elements:
            self._dss.Circuit.SetActiveElement(element.name)
            parts.append(self._dss.CktElement.Currents())
        return np.concatenate(parts).view(complex)

    def expect(self, volts: Complexes | None) -> None:
        """Start the next solution from these voltages. It ends at the same tolerance, sooner."""
        if volts is not None and self._takes_guesses and not self._cold:
            self._wiring.start_from(volts)

    def _switch(self, bank_steps: Ints) -> None:
        """Set the controlled banks."""
        changed = np.flatnonzero(bank_steps != self.steps[: len(bank_steps)])
        if len(changed):
            self.steps = np.concatenate([bank_steps, self.steps[len(bank_steps) :]])
            for i in changed:
                write_steps(self._dss, self.gear.banks[i], int(bank_steps[i]))

    def step(self, slot: Conditions, action: Action, operations_left: Ints) -> Truth | None:
        """Solve a slot. If it does not converge, return None: only the action's moves then stay.

        `operations_left` bounds what the feeder's own controls may do to each controlled bank.
        """
        if self._controls.remembers:
            self._journal.add(slot.index, action, operations_left)
        if slot.index != self._begun:
            slot = self.begin(slot)
        if action.bank_steps is not None:
            self._switch(action.bank_steps)
        if action.taps is not None:
            moved = np.flatnonzero(action.taps != self.taps)
            write_taps(self._dss, [self.gear.changers[i] for i in moved], action.taps[moved])
            self.taps = action.taps
        before = self.devices()
        self._may_have_turned |= bool(len(before["backward"])) and self._controls.mode == "static"
        if self._controls.self_switching:
            self._suspend({i for i, left in enumerate(operations_left) if left <= 0})
        outcome = self._attempt(slot, action, before["steps"], operations_left)
        if outcome != "ok":
            outcome = self._retry(slot, action, before, operations_left)
        if outcome == "not_converged" and len(self.circuit.edge_loads):
            slot = replace(slot, band_opened=True)
            self._wiring.open_band(True)
            outcome = self._retry(slot, action, before, operations_left)
            if outcome == "not_converged":
                slot = replace(slot, band_opened=False)
                self._wiring.open_band(False)
        if outcome == "not_converged":
            outcome = self._retry_as_plain(slot, action, before, operations_left)
        truth = None if outcome == "not_converged" else self._measure(slot, action, before, outcome)
        if slot.band_opened:
            self._wiring.open_band(False)
        if truth is None:
            self._reset(before)
        self._unfinished = self._controls.remembers and truth is not None
        return truth

    def hold(self, slot: Conditions, action: Action) -> Truth | None:
        """Solve a slot with the banks and taps where it has them, and no control acting.

        They stay there for the next step. The slots before leave no other trace.
        """
        self.place(self.devices() | {"steps": slot.steps, "taps": slot.taps})
        acting, command = self._controls, self._dss.Text.Command
        self._controls = replace(acting, mode="off", self_switching=[], remembers=False)
        command("set controlmode=off")
        try:
            return self.step(self.begin(slot), action, self.unlimited)
        finally:
            self._controls = acting
            command(f"set controlmode={acting.mode}")

    def _retry_as_plain(
        self, slot: Conditions, action: Action, before: dict[str, Any], operations_left: Ints
    ) -> str:
        """Try what plain OpenDSS does: keep the matrix of nameplate load, and ask for less.

        The loads in the matrix only steer the iteration, but near collapse they decide if it ends.
        """
        solution, own = self._dss.Solution, self._engine.own_tolerance
        solution.MaxIterations(max(self._engine.own_iterations, _ITERATIONS))
        for from_nameplate, tolerance in ((True, _RETRY_TOLERANCE), (False, own), (True, own)):
            self._from_nameplate = from_nameplate
            outcome = self._retry(slot, action, before, operations_left, tolerance)
            if outcome != "not_converged":
                break
        self._from_nameplate = False
        solution.MaxIterations(_ITERATIONS)
        return outcome

    def _retry(
        self,
        slot: Conditions,
        action: Action,
        before: dict[str, Any],
        operations_left: Ints,
        tolerance: float = _RETRY_TOLERANCE,
    ) -> str:
        """Solve from a clean start and, if the feeder's controls hunt, with them held."""
        self._dss.Solution.Convergence(tolerance)
        if self._controls.mode == "time":
            # The timers cannot be put back, so what the controls have done and planned stays.
            self._dss.Text.Command("set controlmode=time")
            self._read_devices()
            self._cold = True
        else:
            self._reset(before)
        outcome = self._attempt(slot, action, before["steps"], operations_left)
        if outcome == "hunting":
            self._reset(before)
            outcome = "controls_unsettled" if self._solve_held(slot, action) else "not_converged"
        self._dss.Solution.Convergence(TOLERANCE)
        return outcome

    def _attempt(
        self, slot: Conditions, action: Action, before: Ints, operations_left: Ints
    ) -> str:
        """Solve with the feeder's own controls acting, and follow what they did."""
        outcome = self._solve(slot, action)
        if outcome == "ok" and self._controls.mode != "off":
            moved = self._follow_controls()
            again = self._undo_excess(before, operations_left) or (moved and self._always_cold)
            if again and not self._solve_held(slot, action):
                return "not_converged"
        return outcome

    def _solve(self, slot: Conditions, action: Action) -> str:
        dss = self._dss
        self._wiring.write(slot, action)
        try:
            if self._cold or self._always_cold:
                if self.circuit.voltage_holders:
                    # Starting resets their kvar, and a matrix built before would be 1% of it off.
                    dss.YMatrix.SetGeneratordQdV()
                if self._from_nameplate:
                    loads = self.circuit.feeder.loads
                    self._wiring.write(
                        replace(slot, load_kw=loads.kw, load_kvar=loads.kvar), action
                    )
                dss.Solution.BuildYMatrix(2, False)
                dss.YMatrix.SolutionInitialized(False)
                if self._from_nameplate:
                    dss.Solution.SolveNoControl()
                    self._wiring.write(slot, action)
                self._cold = False
            dss.Solution.SolveSnap()
        except DSSException as error:
            return "hunting" if error.args[0] == CONTROL_LIMIT_ERROR else "not_converged"
        return "ok" if dss.dss_lib.Solution_Get_Converged() else "not_converged"

    def _solve_held(self, slot: Conditions, action: Action) -> bool:
        self._dss.Text.Command("set controlmode=off")
        outcome = self._solve(slot, action)
        self._dss.Text.Command(f"set controlmode={self._controls.mode}")
        return outcome == "ok"

    def _suspend(self, banks: set[int]) -> None:
        """Keep these banks' controls from acting, and let the others' act."""
        for i in (banks ^ self._held).intersection(self._controls.self_switching):
            for control in self.gear.banks[i].controls:
                enable(self._dss, control, i not in banks)
        self._held = banks

    def _follow_controls(self) -> bool:
        """Read the banks and the taps if any control acted, and return whether one did."""
        if self.gear.regulators_active and self._controls.mode == "static":
            self._reversals.follow()
        acted = bool(self._dss.Solution.ControlIterations() > 1)
        if acted:
            self._read_devices()
        return acted

    def _read_devices(self) -> None:
        steps = read_steps(self._dss, self.gear.banks)
        taps = read_taps(self._dss, self.gear.changers)
        if (steps != self.steps).any():
            self.steps = steps
        if (taps != self.taps).any():
            self.taps = taps

    def _undo_excess(self, before: Ints, operations_left: Ints) -> bool:
        """Take back the steps that controls moved past the daily limit; say if there were any."""
        if self.steps is before:
            return False
        start, reached = before[: len(operations_left)], self.steps
        self._switch(
            np.clip(reached[: len(start)], start - operations_left, start + operations_left)
        )
        return self.steps is not reached

    def _measure(
        self, slot: Conditions, action: Action, before: dict[str, Any], status: str
    ) -> Truth:
        if self.steps is not before["steps"] or self.taps is not before["taps"]:
            banks, others = np.split(self.steps, [self.gear.controlled])
            slot = replace(slot, bank_steps=banks, other_bank_steps=others, taps=self.taps)
        status = "load_band_opened" if slot.band_opened else status
        truth = self._wiring.read(self._clock.dispatched(slot), action, status)
        curtailed_kw = 0 if action.curtailed_kw is None else action.curtailed_kw
        self._lit = truth.pv_kva.real + curtailed_kw > 1e-6
        return truth
