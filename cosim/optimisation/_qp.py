"""The dense convex quadratic program, solved by DAQP (Arnström, Bemporad and Axehill, 2022).

    minimise  x'Hx / 2 + g'x    subject to  low <= (x, A x) <= high

Every answer is checked against the Karush-Kuhn-Tucker conditions, because DAQP can report a wrong
one as optimal. No call depends on the one before it.
"""

import math
from collections.abc import Iterable
from functools import partial
from typing import Any

import daqp
import numpy as np
from scipy.linalg import block_diag

from cosim.core._arrays import Floats
from cosim.core._errors import SolverError

_SETTINGS = {"primal_tol": 1e-9, "sing_tol": 1e-13, "iter_limit": 20_000, "cycle_tol": 1000}
"""Stricter than DAQP's defaults, because neighbouring plants have nearly equal sensitivities."""
_CAREFUL = _SETTINGS | {"eps_prox": 1e-4}
"""Proximal steps are slower. They solved what EPRI J1 gives when its band cannot be kept."""
_INFEASIBLE = -1
_KKT_TOLERANCE = 1e-5
_ENTERING = 96
"""The variables that join a working set in each round. On 1,000 plants, 64 to 128 were quickest."""
_PROXIMAL = 1e-7
"""A price on a round's move. Without it, plants that share a bus slow DAQP tenfold."""
_ELASTICITY, _STALLED = 1e-3, 0.999
"""Elastic rows are infeasible if a round leaves this share of their violation. At an elasticity
of 1e-2, a feasible program of 1,000 plants was refused."""

Answer = tuple[Floats, Floats]
"""The optimum, and the dual variables of the bounds and then of the rows."""


class InfeasibleError(SolverError):
    """No point satisfies the constraints."""


class QuadraticProgram:
    """A Hessian H and constraint matrix A, scaled once, to be solved for any gradient and limits.

    H is scaled to a unit diagonal, and `ridge` is added to that. It makes the optimum unique: two
    plants on one bus, which have equal sensitivities, share their move evenly.
    """

    def __init__(self, hessian: Floats, rows: Floats | None = None, ridge: float = 1e-10) -> None:
        curvature = hessian.diagonal()
        self._scale = scale = np.sqrt(np.where(curvature > 0, curvature, 1.0))
        self._hessian = hessian / scale / scale[:, None]
        self._hessian.flat[:: len(scale) + 1] += ridge
        rows = np.zeros((0, len(scale))) if rows is None else rows / scale
        lengths = np.maximum(np.linalg.norm(rows, axis=1), 1e-100)
        self._rows, self._factors = rows / lengths[:, None], np.concatenate([scale, 1 / lengths])
        self._is_large = len(scale) > 2 * _ENTERING

    def solve(self, gradient: Floats, low: Floats, high: Floats) -> Floats:
        """Return the optimal x. Given a matrix of each, solve one program for each of their rows.

        Raises `InfeasibleError` if there is no feasible point, and `SolverError` if DAQP fails.
        """
        size = len(self._scale)
        if not size:
            return gradient
        gradient, low, high = gradient / self._scale, low * self._factors, high * self._factors
        # DAQP's tolerances are absolute, so the program is brought to about unit size.
        step = np.zeros(low.shape)
        step[..., :size] = -gradient
        step = np.minimum(np.maximum(step, low), high)
        unit = max(math.sqrt(np.vdot(step, step) / step.size), 1e-12)
        program = gradient / unit, low / unit, high / unit
        try:
            solve = self._solve_one if gradient.ndim == 1 else self._solve_in_turn
            x = self._checked(*solve(*program), *program)
        except InfeasibleError:
            raise
        except SolverError:
            each = map(partial(self._solve_one, settings=_CAREFUL), *np.atleast_2d(*program))
            x = self._checked(*_stacked(each), *program).reshape(gradient.shape)
        return np.asarray(x * (unit / self._scale))

    def _solve_one(
        self, gradient: Floats, low: Floats, high: Floats, settings: Any = _SETTINGS
    ) -> Answer:
        if self._is_large:
            return _by_working_set(self._hessian, gradient, self._rows, low, high, 0.0, settings)
        return _answer(daqp.solve(self._hessian, gradient, self._rows, high, low, **settings))

    def _solve_in_turn(self, gradients: Floats, lows: Floats, highs: Floats) -> Answer:
        """Solve like programs, each starting from the solution of the one before."""
        hessian, rows = self._hessian, self._rows
        programs, answers = zip(gradients, lows, highs, strict=True), list[Answer]()
        if self._is_large:
            for g, low, high in programs:
                start = answers[-1][0] if answers else 0.0
                answers.append(_by_working_set(hessian, g, rows, low, high, start, _SETTINGS))
        else:
            solver = daqp.Model()
            solver.setup(hessian, gradients[0], rows, highs[0], lows[0])
            solver.settings = _SETTINGS
            for g, low, high in programs:
                solver.update(f=g, bupper=high, blower=low)
                answers.append(_answer(solver.solve()))
        return _stacked(answers)

    def _checked(self, x: Floats, duals: Floats, g: Floats, low: Floats, high: Floats) -> Floats:
        values, residual = x, x @ self._hessian + g + duals[..., : len(self._scale)]
        if len(self._rows):
            values = np.concatenate([x, x @ self._rows.T], axis=-1)
            residual = residual + duals[..., len(self._scale) :] @ self._rows
        slack = values - np.minimum(np.maximum(values + duals, low), high)
        error = np.vdot(residual, residual) + np.vdot(slack, slack)
        if not error <= _KKT_TOLERANCE**2 * (1 + np.vdot(duals, duals) + np.vdot(x, x)):
            raise SolverError("DAQP's answer does not meet the conditions of an optimum.")
        return x


def _by_working_set(
    hessian: Floats, g: Floats, rows: Floats, low: Floats, high: Floats, start: Any, settings: Any
) -> Answer:
    """Solve exactly, by column generation, since DAQP's time grows with the cube of the size.

    Of many plants, most end at a limit. So each round solves for the variables that are off their
    bounds and those whose reduced gradient promises most, and holds the rest.
    """
    size, violation = len(g), np.inf
    lower, upper = low[:size], high[:size]
    x, row_duals = np.clip(start, lower, upper), np.zeros(len(rows))
    gradient, working = g + hessian @ x, np.flatnonzero(np.isinf(upper))
    for _ in range(size):
        reduced = gradient + row_duals @ rows
        step = np.clip(x - reduced, lower, upper) - x
        step[working] = 0
        would_move = np.abs(step) > settings["primal_tol"]
        if not violation and not would_move.any():
            break
        # Where few would move, those that are nearest to moving fill the set.
        order = np.argsort(np.where(would_move, step * reduced, np.abs(reduced)))
        working, now = np.union1d(working, order[:_ENTERING]), np.append(x, rows @ x)
        kept = np.append(working, np.arange(size, len(now)))
        damped = hessian[np.ix_(working, working)] + _PROXIMAL * np.eye(len(working))
        part = damped, gradient[working], rows.take(working, axis=1)
        program = *part, (high - now)[kept], (low - now)[kept]
        try:
            (move, duals), violation = _answer(daqp.solve(*program, **settings)), 0.0
        except SolverError:
            # With the rows elastic, their duals point to the held variables that would help.
            (move, duals), before = _with_elastic_rows(*program), violation or np.inf
            if (violation := float(np.linalg.norm(duals[len(working) :]))) > _STALLED * before:
                raise InfeasibleError("No setting meets the constraints.") from None
        move = np.clip(move, (lower - x)[working], (upper - x)[working])
        x[working] += move
        gradient += move @ hessian[working]
        bound_duals, row_duals = np.split(duals, [len(working)])
        if np.abs(move).max() > _KKT_TOLERANCE:  # Without progress, dropping any could cycle.
            working = working[bound_duals == 0]
    return x, np.concatenate([-(gradient + row_duals @ rows), row_duals])


def _with_elastic_rows(
    hessian: Floats, g: Floats, rows: Floats, high: Floats, low: Floats
) -> Answer:
    """Solve with a penalised slack on each row, and leave the slacks out of the answer."""
    count, size = rows.shape
    hessian, g = block_diag(hessian, np.eye(count)), np.append(g, np.zeros(count))
    rows, room = np.hstack([rows, _ELASTICITY * np.eye(count)]), np.full(count, np.inf)
    high, low = np.insert(high, size, room), np.insert(low, size, -room)
    x, duals = _answer(daqp.solve(hessian, g, rows, high, low, **_CAREFUL))
    return x[:size], np.delete(duals, np.s_[size : size + count])


def _stacked(answers: Iterable[Answer]) -> Answer:
    x, duals = zip(*answers, strict=True)
    return np.array(x), np.array(duals)


def _answer(returned: tuple[Floats, float, int, Any]) -> Answer:
    x, _, flag, info = returned
    if flag < 1:
        kind = InfeasibleError if flag == _INFEASIBLE else SolverError
        raise kind(f"DAQP stopped with exit flag {flag}.")
    return x, info["lam"]
