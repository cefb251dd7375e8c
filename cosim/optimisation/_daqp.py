"""Calling DAQP, on a whole program or on a working set of its variables."""

from typing import Any

import daqp
import numpy as np
from scipy.linalg import block_diag

from cosim.core._arrays import Floats
from cosim.core._errors import SolverError

SETTINGS = {"primal_tol": 1e-9, "sing_tol": 1e-13, "iter_limit": 20_000, "cycle_tol": 1000}
"""Stricter than DAQP's defaults, because neighbouring plants have nearly equal sensitivities."""
CAREFUL = SETTINGS | {"eps_prox": 1e-4}
"""Proximal steps are slower. They solved what EPRI J1 gives when its band cannot be kept."""
_INFEASIBLE = -1
ENTERING = 96
"""The variables that join a working set in each round. On 1,000 plants, 64 to 128 were quickest."""
_PROXIMAL, _LEAST_MOVE = 1e-7, 1e-5
"""A price on a round's move, without which plants that share a bus slow DAQP tenfold, and the
move that counts as progress."""
_ELASTICITY, _STALLED = 1e-3, 0.999
"""Elastic rows are infeasible if a round leaves this share of their violation. At an elasticity
of 1e-2, a feasible program of 1,000 plants was refused."""

Answer = tuple[Floats, Floats]
"""The optimum, and the dual variables of the bounds and then of the rows."""


class InfeasibleError(SolverError):
    """No point satisfies the constraints."""


def answer(returned: tuple[Floats, float, int, Any]) -> Answer:
    x, _, flag, info = returned
    if flag < 1:
        kind = InfeasibleError if flag == _INFEASIBLE else SolverError
        raise kind(f"DAQP stopped with exit flag {flag}.")
    return x, info["lam"]


def by_working_set(
    hessian: Floats, g: Floats, rows: Floats, low: Floats, high: Floats, start: Any, settings: Any
) -> Answer:
    """Solve exactly, by column generation, since DAQP's time grows with the cube of the size.

    Of many plants, most end at a limit. So each round solves for the variables that are off their
    bounds and those whose reduced gradient promises most, and holds the rest.
    """
    size, is_feasible, violation = len(g), False, np.inf
    lower, upper = low[:size], high[:size]
    x, row_duals = np.clip(start, lower, upper), np.zeros(len(rows))
    gradient, working = g + hessian @ x, np.flatnonzero(np.isinf(upper))
    for _ in range(size):
        reduced = gradient + row_duals @ rows
        step = np.clip(x - reduced, lower, upper) - x
        step[working] = 0
        would_move = np.abs(step) > settings["primal_tol"]
        if is_feasible and not would_move.any():
            break
        # Where few would move, those that are nearest to moving fill the set.
        order = np.argsort(np.where(would_move, step * reduced, np.abs(reduced)))
        working, now = np.union1d(working, order[:ENTERING]), np.append(x, rows @ x)
        kept = np.append(working, np.arange(size, len(now)))
        damped = hessian[np.ix_(working, working)] + _PROXIMAL * np.eye(len(working))
        part = damped, gradient[working], rows.take(working, axis=1)
        program = *part, (high - now)[kept], (low - now)[kept]
        try:
            move, duals = answer(daqp.solve(*program, **settings))
            is_feasible, violation = True, np.inf
        except SolverError:
            # With the rows elastic, their duals point to the held variables that would help.
            move, duals = _with_elastic_rows(*program)
            is_feasible, before = False, violation
            if (violation := float(np.linalg.norm(duals[len(working) :]))) > _STALLED * before:
                raise InfeasibleError("No setting meets the constraints.") from None
        move = np.clip(move, (lower - x)[working], (upper - x)[working])
        x[working] += move
        gradient += move @ hessian[working]
        bound_duals, row_duals = np.split(duals, [len(working)])
        if np.abs(move).max() > _LEAST_MOVE:  # Without progress, dropping any could cycle.
            working = working[bound_duals == 0]
    return x, np.concatenate([-(gradient + row_duals @ rows), row_duals])


def _with_elastic_rows(
    hessian: Floats, g: Floats, rows: Floats, high: Floats, low: Floats
) -> Answer:
    """Solve a program, given in DAQP's order, with a penalised slack on each row."""
    count, size = rows.shape
    hessian, g = block_diag(hessian, np.eye(count)), np.append(g, np.zeros(count))
    rows, room = np.hstack([rows, _ELASTICITY * np.eye(count)]), np.full(count, np.inf)
    high, low = np.insert(high, size, room), np.insert(low, size, -room)
    x, duals = answer(daqp.solve(hessian, g, rows, high, low, **CAREFUL))
    return x[:size], np.delete(duals, np.s_[size : size + count])
