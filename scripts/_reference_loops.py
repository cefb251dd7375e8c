"""The loops that the benchmark measures cosim against. Each returns seconds a slot."""

import time
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

import cosim
from cosim.models._lindistflow import LinearModels
from cosim.opendss._engine import Engine
from cosim.opendss.script._script import read_script
from cosim.running._assembly import assemble
from cosim.running._inputs import read_inputs


class ReferenceLoops:
    """Uses the circuit and the loads of a finished run, with its devices as in slot 0."""

    def __init__(self, result: cosim.Result, slots: int) -> None:
        self._folder = result.folder
        self._script = read_script(cosim.export_dss(result.folder, 0, force=True))
        with assemble(read_inputs(result.scenario)) as parts:
            simulator, schedule = parts.loop.simulator, parts.loop.schedule
            self._circuit, self._feeder = simulator.circuit, simulator.circuit.feeder
            self._slots = [schedule.slot(i, simulator.steps, simulator.taps) for i in range(slots)]

    def plain(self) -> float:
        """Set each load through the API, solve, and read all voltages."""
        names = self._feeder.loads.names
        rows = [(slot.load_kw.tolist(), slot.load_kvar.tolist()) for slot in self._slots]
        with self._engine() as engine:
            loads, dss = engine.dss.Loads, engine.dss
            start = time.perf_counter()
            for kws, kvars in rows:
                for name, kw, kvar in zip(names, kws, kvars, strict=True):
                    loads.Name(name)
                    loads.kW(kw)
                    loads.kvar(kvar)
                dss.Solution.Solve()
                dss.Circuit.AllBusMagPu()
            return (time.perf_counter() - start) / len(rows)

    def engine_limit(self) -> float:
        """Hold the loads as shapes in the engine, solve, and read all voltages."""
        kw = np.array([slot.load_kw for slot in self._slots]).T
        kvar = np.array([slot.load_kvar for slot in self._slots]).T
        with self._engine() as engine:
            dss = engine.dss
            for i, name in enumerate(self._feeder.loads.names):
                dss(f"new loadshape.held{i} npts={len(self._slots)} minterval=1 useactual=yes")
                dss.LoadShape.PMult(kw[i].copy())
                dss.LoadShape.QMult(kvar[i].copy())
                dss(f"edit load.{name} yearly=held{i} kw={kw[i, 0]} kvar={kvar[i, 0]}")
            dss("set mode=yearly stepsize=1m number=1 controlmode=off")
            start = time.perf_counter()
            for _ in self._slots:
                dss.Solution.Solve()
                dss.Circuit.AllBusMagPu()
            return (time.perf_counter() - start) / len(self._slots)

    def textbook(self, slots: int) -> float:
        """Text commands, a CVXPY problem built in each slot, and a pandas row for each table."""
        feeder = self._feeder
        model = LinearModels(self._circuit).at(feeder.regulators.initial_taps)
        with self._engine() as engine:
            dss = engine.dss
            start = time.perf_counter()
            for slot in self._slots[:slots]:
                q = cp.Variable(len(slot.pv_kw))
                v = model.v_squared(slot) + model.per_kvar @ q
                limits = [q >= slot.q_min_kvar, q <= slot.q_max_kvar]
                cp.Problem(cp.Minimize(cp.sum_squares(v - 1)), limits).solve(solver=cp.CLARABEL)
                for name, kw, kvar in zip(
                    feeder.loads.names, slot.load_kw, slot.load_kvar, strict=True
                ):
                    dss(f"edit load.{name} kw={kw} kvar={kvar}")
                for name, sun, kvar in zip(
                    feeder.inverters.names, slot.irradiance, q.value, strict=True
                ):
                    dss(f"edit pvsystem.{name} irradiance={sun} kvar={kvar}")
                dss("solve")
                _append(self._folder / "textbook_ac.csv", dss.Circuit.AllBusMagPu())
                _append(self._folder / "textbook_model.csv", np.sqrt(v.value))
            return (time.perf_counter() - start) / slots

    def _engine(self) -> Engine:
        engine = Engine(self._script)
        engine.command("set tolerance=1e-6")
        return engine


def _append(path: Path, values: Any) -> None:
    pd.DataFrame([values]).to_csv(path, mode="a", header=False, float_format="%.7f")
