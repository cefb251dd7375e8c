"""The plant: OpenDSS solving the unbalanced AC power flow of each slot."""

from dataclasses import replace
from typing import Any

import numpy as np
from dss import DSSException

from cosim._arrays import Bools, Complexes, Floats, Ints
from cosim._circuit import OPEN_BAND_PU
from cosim._slot import Measurement, Slot
from cosim.feeder import Feeder
from cosim.opendss._describe import Switchgear
from cosim.opendss._engine import Engine
from cosim.opendss._switching import enable, read_steps, read_taps, write_steps, write_taps

TOLERANCE = 1e-7
# Round-off keeps a few ill-conditioned circuits from the usual tolerance.
_RETRY_TOLERANCE = 1e-6
SOLVER_SETTINGS = (
    "set mode=snapshot controlmode=off loadmodel=powerflow loadmult=1 genmult=1 year=0 "
    f"maxiterations=300 tolerance={TOLERANCE}"
)
CONTROL_LIMIT_ERROR = 485


class Plant:
    """Takes a slot's powers, setpoints and bank states, solves, and reads back the result.

    `steps` and `taps` are the state of every bank and regulator. Each is replaced by a new array
    when, and only when, it changes.
    """

    def __init__(
        self,
        engine: Engine,
        feeder: Feeder,
        gear: Switchgear,
        self_switching: list[int],
        indices: dict[str, list[int]],
        added_commands: list[str],
    ) -> None:
        self.feeder = feeder
        self.gear = gear
        self.script = engine.script
        self.added_commands = added_commands
        """What was added to the user's script: voltage bases, plants and banks."""
        self.steps, self.taps = gear.steps, gear.taps
        self._engine, self._dss = engine, engine.dss
        self._indices = indices
        self._self_switching = self_switching
        self._held: set[int] = set()
        self._has_controls = gear.regulators_active or bool(self_switching)
        self._shaped_generators = [
            (i, indices["generator"][i])
            for i, shape in enumerate(feeder.generators._shapes)
            if shape is not None
        ]
        # With several solutions, a warm start would let the slots before decide which is found.
        self._always_cold = feeder._circuit.has_jumps
        self._base_volts = feeder.nodes.base_kv * 1e3
        self._lit: Bools = np.ones(len(feeder.inverters.names), dtype=bool)
        self.restore(self.state())

    def close(self) -> None:
        self._engine.close()

    def state(self) -> dict[str, Any]:
        """Return all that one slot passes on to the next."""
        return {"steps": self.steps, "taps": self.taps, "lit": self._lit}

    def restore(self, state: dict[str, Any]) -> None:
        """Take up a state afresh, so that what follows does not depend on what came before."""
        dss = self._dss
        self.steps, self.taps, self._lit = state["steps"], state["taps"], state["lit"]
        dss.Text.Command("set controlmode=off")
        dss.CtrlQueue.ClearQueue()
        dss.Text.Command("reset controls")
        for bank, closed in zip(self.gear.banks, self.steps.tolist(), strict=True):
            write_steps(dss, bank, closed)
        write_taps(dss, self.gear.changers, self.taps)
        rules = self.feeder.inverters._rules
        if (rules.cut_in_kw != rules.cut_out_kw).any():
            # Between its two thresholds an inverter stays as it was, so put it back as it was.
            self._write_inverters(self._lit * 10.0, np.zeros(len(self._lit)))
            dss.Solution.BuildYMatrix(2, False)
        if self._has_controls:
            dss.Text.Command("set controlmode=static")
        self._cold = True

    def switch(self, bank_steps: Ints) -> None:
        """Set the controlled banks."""
        changed = np.flatnonzero(bank_steps != self.steps[: len(bank_steps)])
        if len(changed):
            self.steps = np.concatenate([bank_steps, self.steps[len(bank_steps) :]])
            for i in changed:
                write_steps(self._dss, self.gear.banks[i], int(bank_steps[i]))

    def solve(
        self, slot: Slot, q_kvar: Floats, hour: float, operations_left: Ints
    ) -> Measurement | None:
        """Solve a slot. If it does not converge, return None and leave the state as it was.

        `hour` is the clock for time-switched banks, and `operations_left` bounds what the
        feeder's own controls may do to each controlled bank.
        """
        before = self.state()
        if self._self_switching:
            self._dss.Solution.DblHour(hour)
            self._hold({i for i, left in enumerate(operations_left) if left <= 0})
        outcome = self._attempt(slot, q_kvar, before["steps"], operations_left)
        if outcome != "ok":
            outcome = self._retry(slot, q_kvar, before, operations_left)
        if outcome == "not_converged" and len(self.feeder._circuit.edge_loads):
            slot = replace(slot, _band_opened=True)
            self._open_band(True)
            outcome = self._retry(slot, q_kvar, before, operations_left)
        measurement = None if outcome == "not_converged" else self._measure(slot, before, outcome)
        if slot._band_opened:
            self._open_band(False)
        if measurement is None:
            self.restore(before)
        return measurement

    def _retry(
        self, slot: Slot, q_kvar: Floats, before: dict[str, Any], operations_left: Ints
    ) -> str:
        """Solve from a clean start and, if the feeder's controls hunt, with them held."""
        self._dss.Solution.Convergence(_RETRY_TOLERANCE)
        self.restore(before)
        outcome = self._attempt(slot, q_kvar, before["steps"], operations_left)
        if outcome == "hunting":
            self.restore(before)
            outcome = "controls_unsettled" if self._solve_held(slot, q_kvar) else "not_converged"
        self._dss.Solution.Convergence(TOLERANCE)
        return outcome

    def _attempt(self, slot: Slot, q_kvar: Floats, before: Ints, operations_left: Ints) -> str:
        """Solve with the feeder's own controls acting, and follow what they did."""
        outcome = self._solve(slot, q_kvar)
        if outcome == "ok" and self._has_controls:
            moved = self._follow_controls()
            again = self._undo_excess(before, operations_left) or (moved and self._always_cold)
            if again and not self._solve_held(slot, q_kvar):
                return "not_converged"
        return outcome

    def _solve(self, slot: Slot, q_kvar: Floats) -> str:
        dss = self._dss
        self._write_loads(slot)
        self._write_inverters(slot.irradiance, q_kvar)
        try:
            if self._cold or self._always_cold:
                dss.Solution.BuildYMatrix(2, False)
                dss.YMatrix.SolutionInitialized(False)
                self._cold = False
            dss.Solution.Solve()
        except DSSException as error:
            return "hunting" if error.args[0] == CONTROL_LIMIT_ERROR else "not_converged"
        return "ok" if dss.Solution.Converged() else "not_converged"

    def _solve_held(self, slot: Slot, q_kvar: Floats) -> bool:
        self._dss.Text.Command("set controlmode=off")
        outcome = self._solve(slot, q_kvar)
        self._dss.Text.Command("set controlmode=static")
        return outcome == "ok"

    def _open_band(self, opened: bool) -> None:
        circuit, loads = self.feeder._circuit, self._dss.Loads
        for load in circuit.edge_loads:
            leg = np.searchsorted(circuit.legs.device, load)
            own = circuit.legs.v_min_pu[leg], circuit.legs.v_max_pu[leg]
            low, high = OPEN_BAND_PU if opened else own
            loads.Idx(self._indices["load"][load])
            loads.Vminpu(low)
            loads.Vmaxpu(high)

    def _write_loads(self, slot: Slot) -> None:
        # The C functions, without the wrapper's error check after each, are three times as fast.
        # The check after the solve reports any error that they raised.
        lib = self._dss.dss_lib
        select, set_kw, set_kvar = lib.Loads_Set_idx, lib.Loads_Set_kW, lib.Loads_Set_kvar
        powers = zip(
            self._indices["load"], slot.load_kw.tolist(), slot.load_kvar.tolist(), strict=True
        )
        for index, kw, kvar in powers:
            select(index)
            set_kw(kw)  # This rewrites kvar, so it goes first.
            set_kvar(kvar)
        for i, index in self._shaped_generators:
            lib.Generators_Set_idx(index)
            lib.Generators_Set_kW(slot.generator_kw[i])
            lib.Generators_Set_kvar(slot.generator_kvar[i])

    def _write_inverters(self, irradiance: Floats, q_kvar: Floats) -> None:
        lib = self._dss.dss_lib
        setpoints = zip(
            self._indices["pvsystem"], irradiance.tolist(), q_kvar.tolist(), strict=True
        )
        for index, sun, kvar in setpoints:
            lib.PVSystems_Set_idx(index)
            lib.PVSystems_Set_Irradiance(sun)
            lib.PVSystems_Set_kvar(kvar)

    def _hold(self, banks: set[int]) -> None:
        """Keep these banks' controls from acting, and let the others' act."""
        for i in (banks ^ self._held).intersection(self._self_switching):
            for control in self.gear.banks[i].controls:
                enable(self._dss, control, i not in banks)
        self._held = banks

    def _follow_controls(self) -> bool:
        """Read the banks and the taps if any control acted, and return whether one did."""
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
        self.switch(
            np.clip(reached[: len(start)], start - operations_left, start + operations_left)
        )
        return self.steps is not reached

    def _measure(self, slot: Slot, before: dict[str, Any], status: str) -> Measurement:
        if self.steps is not before["steps"] or self.taps is not before["taps"]:
            banks, others = np.split(self.steps, [self.gear.controlled])
            slot = replace(slot, bank_steps=banks, other_bank_steps=others, taps=self.taps)
        dss, lib, circuit = self._dss, self._dss.dss_lib, self.feeder._circuit
        volts = self._node_volts()
        across = volts[circuit.monitored_plus] - volts[circuit.monitored_minus]
        pv = self._delivered(lib.PVSystems_Set_idx, self._indices["pvsystem"])
        generated_kw = pv[0].sum()
        if self.feeder.generators.names:
            generated_kw += self._delivered(lib.Generators_Set_idx, self._indices["generator"])[
                0
            ].sum()
            generated_kw += self._delivered(lib.Storages_Set_idx, self._indices["storage"])[0].sum()
        source_kw, source_kvar = (-power for power in dss.Circuit.TotalPower())
        losses_kw = dss.Circuit.Losses()[0] / 1e3
        self._lit = pv[0] > 1e-6
        return Measurement(
            slot=slot,
            v_pu=np.abs(across) / self._base_volts,
            p_kw=pv[0],
            q_kvar=pv[1],
            load_kw=source_kw + generated_kw - losses_kw,
            losses_kw=losses_kw,
            source_kw=source_kw,
            source_kvar=source_kvar,
            status="load_band_opened" if slot._band_opened else status,
        )

    def _node_volts(self) -> Complexes:
        """Return the node voltages, ground last. The engine's own vector has ground first."""
        size = 16 * (self.feeder._circuit.ground + 1)
        volts = np.frombuffer(self._dss.dss_ffi.buffer(self._dss.YMatrix.VVector(), size), complex)
        return np.concatenate([volts[1:], [0]])

    def _delivered(self, select: Any, indices: list[int]) -> Floats:
        """Return the kW and the kvar that devices put into the grid, as two rows."""
        total_powers = self._dss.CktElement.TotalPowers
        drawn = []
        for index in indices:
            select(index)
            drawn.append(total_powers())
        return -np.array(drawn).reshape(-1, 2).T
