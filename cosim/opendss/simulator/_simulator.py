"""OpenDSS solving the unbalanced AC power flow of each slot."""

from dataclasses import replace
from typing import Any

import numpy as np
from dss import DSSException

from cosim.core._arrays import Bools, Ints
from cosim.core._circuit import Circuit
from cosim.core._step import Action, Conditions, Truth
from cosim.opendss._engine import Engine
from cosim.opendss.circuit._describe import Switchgear
from cosim.opendss.circuit._switching import enable, read_steps, read_taps, write_steps, write_taps
from cosim.opendss.simulator._reversal import Reversals
from cosim.opendss.simulator._wiring import Wiring

TOLERANCE = 1e-7
# Round-off keeps a few ill-conditioned circuits from the usual tolerance.
_RETRY_TOLERANCE = 1e-6
SOLVER_SETTINGS = (
    "set mode=snapshot controlmode=off loadmodel=powerflow loadmult=1 genmult=1 year=0 "
    f"maxiterations=300 tolerance={TOLERANCE}"
)
CONTROL_LIMIT_ERROR = 485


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
        self_switching: list[int],
        reversals: Reversals,
        indices: dict[str, list[int]],
        added_commands: list[str],
    ) -> None:
        self.circuit = circuit
        self.gear = gear
        self.script = engine.script
        self.added_commands = added_commands
        """What was added to the user's script: voltage bases, plants and banks."""
        self.steps, self.taps = gear.steps, gear.taps
        self._engine, self._dss = engine, engine.dss
        self._wiring = Wiring(engine.dss, circuit, indices)
        self._self_switching, self._reversals = self_switching, reversals
        self._held: set[int] = set()
        self._has_controls = gear.regulators_active or bool(self_switching)
        # With several solutions, a warm start would let the slots before decide which is found.
        self._always_cold = circuit.has_jumps
        self._lit: Bools = np.ones(len(circuit.feeder.inverters.names), dtype=bool)
        self.restore(self.state())

    def close(self) -> None:
        self._engine.close()

    def state(self) -> dict[str, Any]:
        """Return all that one slot passes on to the next."""
        return {
            "steps": self.steps,
            "taps": self.taps,
            "lit": self._lit,
            "backward": self._reversals.backward,
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Take up a state afresh, so that what follows does not depend on what came before."""
        dss = self._dss
        self.steps, self.taps, self._lit = state["steps"], state["taps"], state["lit"]
        self._reversals.restore(state["backward"])
        dss.Text.Command("set controlmode=off")
        dss.CtrlQueue.ClearQueue()
        dss.Text.Command("reset controls")
        for bank, closed in zip(self.gear.banks, self.steps.tolist(), strict=True):
            write_steps(dss, bank, closed)
        write_taps(dss, self.gear.changers, self.taps)
        rules = self.circuit.inverter_rules
        if (rules.cut_in_kw != rules.cut_out_kw).any():
            # Between its two thresholds an inverter stays as it was, so put it back as it was.
            self._wiring.plants.shine(self._lit * 10.0)
            dss.Solution.BuildYMatrix(2, False)
        if self._has_controls:
            dss.Text.Command("set controlmode=static")
        self._cold = True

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
        if action.bank_steps is not None:
            self._switch(action.bank_steps)
        if action.taps is not None:
            moved = np.flatnonzero(action.taps != self.taps)
            write_taps(self._dss, [self.gear.changers[i] for i in moved], action.taps[moved])
            self.taps = action.taps
        before = self.state()
        if self._self_switching:
            self._dss.Solution.DblHour(slot.hour)
            self._hold({i for i, left in enumerate(operations_left) if left <= 0})
        outcome = self._attempt(slot, action, before["steps"], operations_left)
        if outcome != "ok":
            outcome = self._retry(slot, action, before, operations_left)
        if outcome == "not_converged" and len(self.circuit.edge_loads):
            slot = replace(slot, band_opened=True)
            self._wiring.open_band(True)
            outcome = self._retry(slot, action, before, operations_left)
        truth = None if outcome == "not_converged" else self._measure(slot, action, before, outcome)
        if slot.band_opened:
            self._wiring.open_band(False)
        if truth is None:
            self.restore(before)
        return truth

    def _retry(
        self, slot: Conditions, action: Action, before: dict[str, Any], operations_left: Ints
    ) -> str:
        """Solve from a clean start and, if the feeder's controls hunt, with them held."""
        self._dss.Solution.Convergence(_RETRY_TOLERANCE)
        self.restore(before)
        outcome = self._attempt(slot, action, before["steps"], operations_left)
        if outcome == "hunting":
            self.restore(before)
            outcome = "controls_unsettled" if self._solve_held(slot, action) else "not_converged"
        self._dss.Solution.Convergence(TOLERANCE)
        return outcome

    def _attempt(
        self, slot: Conditions, action: Action, before: Ints, operations_left: Ints
    ) -> str:
        """Solve with the feeder's own controls acting, and follow what they did."""
        outcome = self._solve(slot, action)
        if outcome == "ok" and self._has_controls:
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
                dss.Solution.BuildYMatrix(2, False)
                dss.YMatrix.SolutionInitialized(False)
                self._cold = False
            dss.Solution.Solve()
        except DSSException as error:
            return "hunting" if error.args[0] == CONTROL_LIMIT_ERROR else "not_converged"
        return "ok" if dss.Solution.Converged() else "not_converged"

    def _solve_held(self, slot: Conditions, action: Action) -> bool:
        self._dss.Text.Command("set controlmode=off")
        outcome = self._solve(slot, action)
        self._dss.Text.Command("set controlmode=static")
        return outcome == "ok"

    def _hold(self, banks: set[int]) -> None:
        """Keep these banks' controls from acting, and let the others' act."""
        for i in (banks ^ self._held).intersection(self._self_switching):
            for control in self.gear.banks[i].controls:
                enable(self._dss, control, i not in banks)
        self._held = banks

    def _follow_controls(self) -> bool:
        """Read the banks and the taps if any control acted, and return whether one did."""
        if self.gear.regulators_active:
            self._reversals.follow()
        acted = bool(self._dss.Solution.ControlIterations() > 1)
        if acted:
            steps = read_steps(self._dss, self.gear.banks)
            taps = read_taps(self._dss, self.gear.changers)
            if (steps != self.steps).any():
                self.steps = steps
            if (taps != self.taps).any():
                self.taps = taps
        return acted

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
        truth = self._wiring.read(slot, action, status)
        self._lit = truth.pv_kva.real > 1e-6
        return truth
