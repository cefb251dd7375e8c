"""A dense convex QP with bounds and general rows, by DAQP, with every answer checked."""

import daqp
import numpy as np

from cosim.core._arrays import Floats
from cosim.core._errors import SolverError

_INFINITE = 1e30
_INFEASIBLE = -1
# Two plants on one bus have equal columns. This picks the even split among the equal optima.
_RIDGE = 1e-7
_OPTIMALITY = 1e-5


class InfeasibleError(SolverError):
    """No point meets the rows."""


def solve_qp(hessian: Floats, gradient: Floats, rows: Floats, low: Floats, high: Floats) -> Floats:
    """Minimise x'Hx / 2 + g'x. `low` and `high` bound x, and then `rows` times x."""
    size = len(gradient)
    curvature = hessian.diagonal()
    scale = np.sqrt(np.where(curvature > 0, curvature, 1.0))
    hessian = hessian / np.outer(scale, scale) + _RIDGE * np.eye(size)
    rows = rows / scale
    lengths = np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
    rows, factors = rows / lengths[:, None], np.concatenate([scale, 1 / lengths])
    with np.errstate(over="ignore"):
        low, high = (np.clip(b * factors, -_INFINITE, _INFINITE) for b in (low, high))
    # The solver's tolerances are absolute, so the problem is brought to about unit size.
    unit = max(
        np.abs(np.clip(-gradient / scale, low[:size], high[:size])).max(),
        low.max(),
        -high.min(),
        1e-12,
    )
    gradient, low, high = gradient / (scale * unit), low / unit, high / unit
    x, _, flag, info = daqp.solve(
        hessian,
        gradient,
        rows,
        high,
        low,
        primal_tol=1e-9,
        iter_limit=20_000,
        cycle_tol=1000,
        sing_tol=1e-13,
    )
    if flag < 1:
        raise (InfeasibleError if flag == _INFEASIBLE else SolverError)(
            f"DAQP stopped with exit flag {flag}."
        )
    prices, values = info["lam"], np.concatenate([x, rows @ x])
    slope = hessian @ x + gradient + prices[:size] + prices[size:] @ rows
    nearest = np.minimum(np.maximum(values + prices, low), high)
    size_of_terms = 1 + np.abs(prices).max() + np.abs(x).max()
    if not max(np.abs(slope).max(), np.abs(values - nearest).max()) <= _OPTIMALITY * size_of_terms:
        raise SolverError("DAQP's answer does not meet the conditions of an optimum.")
    return np.asarray(x * unit / scale)
