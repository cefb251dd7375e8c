"""Each shortcut in a slot gives what the long way gives."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

import cosim
from cosim.core._errors import SolverError
from cosim.core._step import Action
from cosim.models._ac import AcModel
from cosim.models._demand import VoltageResponse
from cosim.models._least_squares import BoxLeastSquares, WarmStart
from cosim.running._assembly import assemble
from cosim.running._inputs import read_inputs


def _assembled(feeder="ieee123", **options):
    options = {"capacitors": "random", "slots": 20, "start_slot": 700} | options
    return assemble(read_inputs(cosim.load_scenario(feeder, **options)))


@pytest.mark.parametrize(("unknowns", "twins"), [(6, False), (6, True), (25, False)])
def test_a_warm_start_finds_the_optimum(unknowns, twins):
    rng = np.random.default_rng(0)
    a = rng.normal(size=(40, unknowns)) * rng.uniform(0.1, 10, unknowns) + rng.normal(size=(40, 1))
    if twins:
        a[:, 1] = a[:, 0]
    qp, warm, residual, seen = BoxLeastSquares(a), WarmStart(), np.zeros(40), set()
    for _ in range(60):
        residual = 0.9 * residual + 3 * rng.normal(size=40)
        lower, upper = -rng.uniform(0.1, 0.3, unknowns), rng.uniform(0.1, 0.3, unknowns)
        best = lsq_linear(a, -residual, (lower, upper), method="bvls", tol=1e-14).x
        x = qp.solve(residual, lower, upper, warm)
        assert a @ x == pytest.approx(a @ best, abs=1e-7)
        assert ((lower <= x) & (x <= upper)).all()
        seen.add(warm.active)
    assert len(seen) > 10


@pytest.mark.parametrize("likeness", [0, 1, 100])
def test_a_batch_is_solved_together_to_each_optimum(likeness):
    rng = np.random.default_rng(0)
    a = rng.normal(size=(40, 7)) * rng.uniform(0.1, 10, 7) + likeness * rng.normal(size=(40, 1))
    lower, upper = -rng.uniform(0, 0.3, (50, 7)), rng.uniform(0, 0.3, (50, 7))
    upper[:5, 0] = lower[:5, 0] + 1e-15
    residuals = rng.normal(size=(50, 40)) + rng.normal(0, 0.2, (50, 7)) @ a.T
    qp = BoxLeastSquares(a)
    found = qp.solve_many(residuals, lower, upper)
    assert qp._solver is None  # None was left to DAQP.
    for x, residual, *bounds in zip(found, residuals, lower, upper, strict=True):
        best = lsq_linear(a, -residual, bounds, method="bvls", tol=1e-14).x
        assert a @ x == pytest.approx(a @ best, abs=1e-6)
    residuals[3] = np.nan
    with pytest.raises(SolverError):
        qp.solve_many(residuals, lower, upper)


def test_the_dense_ac_model_repeats_the_sparse_one(monkeypatch):
    with _assembled() as parts:
        loop = parts.simulation
        slots = [loop.run_interval().slots[0].slot for _ in range(4)]
    models, q_kvar = loop.fast.controller.models, np.full(len(slots[0].pv_kw), 30.0)
    assert len({slot.steps.tobytes() for slot in slots}) > 1
    dense = AcModel(models, 1e-9)
    monkeypatch.setattr(dense, "iterate", None)  # It must not fall back on the sparse passes.
    quick = [dense.v_squared(slot, q_kvar) for slot in slots]
    monkeypatch.setattr("cosim.models._ac._DENSE_NUMBERS", 0)
    monkeypatch.setattr(VoltageResponse, "common", lambda self, u: None)
    for slot, found in zip(slots, quick, strict=True):
        assert found == pytest.approx(AcModel(models, 1e-9).v_squared(slot, q_kvar), abs=1e-8)


def test_the_powers_are_the_engines_own_totals(tmp_path):
    with _assembled() as parts:
        loop = parts.simulation
        truth, circuit = loop.run_interval().slots[-1].truth, loop.simulator._dss.Circuit
        assert truth.dissipation is not None
        assert truth.losses_kw == pytest.approx(circuit.Losses()[0] / 1e3, abs=1e-7)
    path = tmp_path / "sources.dss"
    path.write_text(
        """new circuit.c basekv=12.47
new line.a bus1=sourcebus bus2=b
new load.l bus1=b kv=12.47 kw=900
new isource.i bus1=b amps=10 angle=20
new line.c bus1=b bus2=c
new vsource.v bus1=c basekv=12.47 pu=1.001
set voltagebases=[12.47]
calcv
"""
    )
    with _assembled(path, capacitors="fixed") as parts:
        truth = parts.simulation.run_interval().slots[-1].truth
        into_sources = parts.simulation.simulator._dss.Circuit.TotalPower()
        assert [-truth.source_kw, -truth.source_kvar] == pytest.approx(into_sources, abs=1e-7)


def test_a_guess_saves_passes_and_does_not_decide_the_solution():
    with _assembled() as parts:
        loop, simulator = parts.simulation, parts.simulation.simulator
        record = loop.run_interval().slots[-1]
        passes = []
        for error in (0, 0.1):
            simulator.expect(record.truth.volts * (1 - error))
            truth = simulator.step(record.slot, Action(record.q_kvar), loop.ledger.left(0))
            assert truth.v_pu == pytest.approx(record.v_pu, abs=1e-7)
            passes.append(simulator._dss.Solution.Iterations())
        assert passes[0] + 2 <= passes[1]


@pytest.mark.parametrize("inverters", ["lindistflow", "corrected"])
def test_warm_starts_do_not_outlast_a_checkpoint(inverters):
    def rest(loop, state):
        loop.set_state(state)
        return [(r.q_kvar.tobytes(), r.v_pu.tobytes()) for r in loop.run_interval().slots]

    options = {"inverters": inverters, "capacitors": "fixed"}
    with _assembled(**options) as unbroken, _assembled(**options) as resumed:
        unbroken.simulation.run_interval()
        state = unbroken.simulation.get_state()
        assert rest(unbroken.simulation, state) == rest(resumed.simulation, state)
