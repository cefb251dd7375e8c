"""The QP against its CVXPY statement, and what a new constraint has to supply."""

import cvxpy as cp
import daqp
import numpy as np
import pytest
from feeders import BANKS, PLANT, REGULATOR, SMALL, plain_opendss, solve, write_feeder, write_series

import cosim
from cosim.optimisation import _constraints, _daqp, _tuning
from cosim.optimisation._daqp import InfeasibleError
from cosim.optimisation._linearisers import AcLineariser
from cosim.optimisation._problem import MovePrices, Problem, define_soft_rows
from cosim.optimisation._qp import QuadraticProgram
from cosim.running._assembly import assemble
from cosim.running._inputs import read_inputs


def least_squares(a, residual, limit, rows=None, low=None, high=None):
    x = cp.Variable(len(limit))
    constraints = [cp.abs(x) <= limit]
    constraints += [] if rows is None else [low <= rows @ x, rows @ x <= high]
    return cp.Problem(cp.Minimize(cp.sum_squares(a @ x + residual)), constraints).solve(cp.CLARABEL)


@pytest.mark.parametrize(("seed", "size"), [(0, 8), (2, 8), (4, 8), (5, 8), (1, 250)])
def test_singular_and_pinned_programs_singly_and_in_a_batch(seed, size, monkeypatch):
    monkeypatch.setattr("cosim.optimisation._qp.CAREFUL", None)  # It would hide a broken batch.
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(30, 1)) + 10.0**-seed * rng.normal(size=(30, size))
    a[:, 1], a[:, 2] = a[:, 0], 0
    residuals = rng.normal(size=30) + 0.3 * rng.normal(size=(8, 30))
    limits = rng.uniform(0, 2.4 / size, (8, size)) * (rng.random((8, size)) > 0.1)
    qp = QuadraticProgram(a.T @ a)
    batch = qp.solve(residuals @ a, -limits, limits)
    for residual, limit, found in zip(residuals, limits, batch, strict=True):
        best = least_squares(a, residual, limit)
        for x in (found, qp.solve(residual @ a, -limit, limit)):
            assert (np.abs(x) <= limit + 1e-9).all()
            assert np.sum((a @ x + residual) ** 2) == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize("needed", [0.0, 0.6, 0.98, 1.02])
def test_many_plants_are_solved_exactly_a_few_at_a_time(needed, monkeypatch):
    """One row needs a share of all that the plants could give, which no working set has."""
    rng, size = np.random.default_rng(0), 600
    a = np.cumsum(rng.normal(size=(40, size)), axis=1) / size + rng.normal(size=(40, 1)) / 50
    residual, limit = rng.normal(size=40), rng.uniform(0.5, 1.5, size)
    rows = np.array([rng.uniform(0.5, 1, size), rng.normal(size=size)])
    low, high = np.array([needed * rows[0] @ limit, -30]), np.array([1e4, 30])
    sizes, real = [], daqp.solve
    monkeypatch.setattr(daqp, "solve", lambda h, *a, **k: sizes.append(len(h)) or real(h, *a, **k))
    program = residual @ a, np.append(-limit, low), np.append(limit, high)
    best = least_squares(a, residual, limit, rows, low, high)
    if needed > 1:
        assert best == np.inf
        with pytest.raises(InfeasibleError):
            QuadraticProgram(a.T @ a, rows, 1e-7).solve(*program)
    else:
        x = QuadraticProgram(a.T @ a, rows, 1e-7).solve(*program)
        assert np.sum((a @ x + residual) ** 2) == pytest.approx(best, rel=1e-5)
        assert (rows @ x >= low - 1e-6).all()
    assert max(sizes) < size / 3


def test_plants_with_equal_sensitivities_share_evenly():
    a = np.array([[1.0, 1, 0.2], [2, 2, -1], [0.5, 0.5, 3]])
    x = QuadraticProgram(a.T @ a).solve(-a.T @ a @ [1, 0, 0.3], -np.ones(3), np.array([1, 0.7, 1]))
    assert x == pytest.approx([0.5, 0.5, 0.3], abs=1e-4)


@pytest.mark.parametrize("fault", ["not stationary", "not feasible"])
def test_a_wrong_answer_from_the_solver_is_not_taken_for_an_optimum(monkeypatch, fault):
    qp, program = QuadraticProgram(np.array([[5.0, 5], [5, 10]])), ([-16.0, -3], [-1, -1], [1, 1])
    program, real, spoiled = np.array(program), daqp.solve, [_daqp.SETTINGS]

    def sometimes_wrong(hessian, gradient, rows, high, low, **settings):
        if settings not in spoiled:
            return real(hessian, gradient, rows, high, low, **settings)
        if fault == "not feasible":
            return real(hessian, gradient, rows, 100 * high, 100 * low, **settings)
        return real(hessian, 0.9 * gradient, rows, high, low, **settings)

    monkeypatch.setattr(daqp, "solve", sometimes_wrong)
    assert qp.solve(*program) == pytest.approx([1, -0.2], abs=1e-6)
    spoiled.append(_daqp.CAREFUL)
    with pytest.raises(cosim.SolverError, match="conditions of an optimum"):
        qp.solve(*program)


@pytest.mark.parametrize(
    ("v_min_pu", "price", "row_groups"),
    [(0.94, 0, 32), (0.94, 0.01, 32), (0.99, 0, 32), (1.02, 0, 1)],
)
def test_the_problem_with_every_family_of_rows_matches_its_cvxpy_statement(
    tmp_path, monkeypatch, v_min_pu, price, row_groups
):
    """The bands are one that binds, one that cannot be kept, and one far off with few rows."""
    monkeypatch.setattr(_tuning, "ROW_GROUPS", row_groups)
    master = write_feeder(tmp_path, SMALL, REGULATOR, BANKS, PLANT)
    options = {"capacitors": "fixed", "enforce_band": True, "start_slot": 700, "slots": 1}
    scenario = cosim.load_scenario(master, target_pu=0.9, v_min_pu=v_min_pu, **options)
    with assemble(read_inputs(scenario)) as parts:
        loop, slot = parts.loop, parts.loop.step().record.slot
    lineariser = AcLineariser(loop.inverters.controller.ac, loop.objective, scenario)
    variables, band = lineariser.variables, lineariser.band
    model = lineariser.at(slot, variables.setting(slot))
    lower, upper = variables.bounds(slot)
    lower[variables.banks], upper[variables.banks] = 0, 1
    lower[variables.taps], upper[variables.taps] = -16, 16
    relays = model.relays.between(np.array([117.0, -np.inf]), np.array([121.0, np.inf]))
    prices = np.zeros(variables.count)
    prices[variables.slow] = price
    problem = Problem(model, [band])
    ours = problem.solve(lower, upper, [relays], MovePrices(model.x, prices) if price else None)

    move = cp.multiply(variables.spans, cp.Variable(variables.count))
    v_squared, reading = (
        model.values[c.name] + model.sensitivities.of[c.name] @ move for c in (band, relays)
    )
    cost = cp.sum_squares(v_squared - 0.9**2) + prices @ cp.abs(move)
    cost += band.weight @ (cp.pos(band.low - v_squared) ** 2 + cp.pos(v_squared - band.high) ** 2)
    limits = [lower <= model.x + move, model.x + move <= upper, cp.abs(reading[0] - 119) <= 2]
    best = cp.Problem(cp.Minimize(cost), limits).solve(cp.CLARABEL)
    assert problem.cost(ours) + prices @ np.abs(ours - model.x) == pytest.approx(best, rel=1e-4)
    assert (ours - model.x) / variables.spans == pytest.approx(
        move.value / variables.spans, abs=0.01
    )
    violation = band.violation(model.v_squared_at(ours))
    assert violation.min() < 0
    if row_groups == 1:  # The one row that is carried pulls as hard as all of them.
        worst = violation.argmin(keepdims=True)
        rows = define_soft_rows(model, band, model.x, worst, violation)
        assert rows.weight @ violation[worst] == pytest.approx(band.weight @ violation.clip(max=0))


class HeadCurrent(_constraints.Constraint):
    """A limit on the amperes in each phase of the feeder's first line."""

    name = "head current"
    amps = np.inf

    def __init__(self, ac, objective):
        super().__init__(ac, objective)
        self.line = next(element for element in ac.grid.circuit.elements if element.is_line)
        self.nodes = self.line.nodes
        self.low, self.high, self.weight = np.zeros(3), np.full(3, self.amps), np.ones(3)

    def measure(self, volts, taps):
        return np.abs(self.line.y @ volts)[:3]


@pytest.mark.parametrize("device", ["inverter", "bank"])
def test_a_new_constraint_is_one_class(run, tmp_path, monkeypatch, device):
    """A high target makes the devices export kvar, until the line's limit stops them."""
    bank = "new capacitor.c bus1=b2 kv=12.47 kvar=3000 numsteps=6\n"
    plant = PLANT.replace("kva=550", "kva=3000")
    master = write_feeder(tmp_path, SMALL, plant if device == "inverter" else bank)
    options = {"inverters": "corrected", "capacitors": "greedy", "target_pu": 1.1}
    options |= {"load_profile": write_series(tmp_path / "load.csv", all=[0.05] * 10)}
    options |= {"pv_profile": write_series(tmp_path / "pv.csv", all=[0.0] * 10)}
    options |= {"load_values": "multiplier", "pv_values": "multiplier"}

    def amps():
        dss = plain_opendss(cosim.export_dss(run(master, **options).folder, 9))
        solve(dss)
        dss.Lines.First()
        return max(dss.CktElement.CurrentsMagAng()[:6:2])

    limit = 0.6 * amps()
    monkeypatch.setattr(HeadCurrent, "amps", limit)
    monkeypatch.setitem(_constraints.CONSTRAINTS, HeadCurrent, lambda scenario: True)
    assert (0.98 if device == "inverter" else 0.7) * limit < amps() < 1.02 * limit


def test_the_cone_program_is_compiled_once(run, tmp_path, monkeypatch):
    chain = cp.reductions.solvers.solving_chain.SolvingChain
    compilations, real = [], chain.apply
    monkeypatch.setattr(chain, "apply", lambda *a, **k: compilations.append(1) or real(*a, **k))
    result = run(write_feeder(tmp_path, SMALL, REGULATOR, PLANT), inverters="socp", slots=6)
    assert (result.summary["status_counts"], len(compilations)) == ({"ok": 6}, 1)
