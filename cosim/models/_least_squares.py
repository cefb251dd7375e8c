"""The small dense QP behind every linear controller: min |A x + r|^2 within bounds on x."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import daqp
import numpy as np

from cosim.core._arrays import Floats, Ints
from cosim.core._errors import SolverError
from cosim.models._active_sets import AT_HIGH, AT_LOW, ActiveSets, suits

# Two plants on one bus have equal columns. This picks the even split among the equal optima.
_RIDGE = 1e-10
# Solving a batch from one shared active set costs about as much as this many single solves.
_SHARING_COST = 12
# With fewer unknowns than this in a batch, it is quicker to solve every problem.
_WORTH_SHARING = 800
_OPTIMALITY = 1e-6


@dataclass
class WarmStart:
    """The bounds that were active in the last of a series of like problems."""

    active: bytes | None = None


class BoxLeastSquares:
    """Solves with DAQP, on columns scaled to unit length because A is ill-conditioned."""

    def __init__(self, a: Floats) -> None:
        lengths = np.linalg.norm(a, axis=0)
        self._scale = np.where(lengths > 0, lengths, 1.0)
        self._a = a / self._scale
        self._hessian = self._a.T @ self._a + _RIDGE * np.eye(len(lengths))
        self._solver: Any = None
        self._inactive = np.zeros(len(lengths), dtype=np.intc)
        self._prices = np.zeros(len(lengths))

    def solve(
        self, residual: Floats, lower: Floats, upper: Floats, warm: WarmStart | None = None
    ) -> Floats:
        """Return the minimiser, and update `warm`. Nothing else passes from call to call."""
        if not len(lower):
            return lower
        gradient, warm = residual.dot(self._a), warm or WarmStart()
        if warm.active and self._sets:
            found, warm.active = self._sets.walk(warm.active, gradient, lower, upper)
            if found is not None:
                return found
        problem = gradient, lower * self._scale, upper * self._scale
        start, warm.active = warm.active, None
        try:
            x = self._checked(self._unchecked(*problem, start), *problem)
        except SolverError:
            if start is None:
                raise
            x = self._one(*problem)
        active = AT_HIGH * (self._prices > 0) + AT_LOW * (self._prices < 0)
        warm.active = active.astype(np.uint8).tobytes()
        return np.minimum(np.maximum(x / self._scale, lower), upper)

    def solve_many(self, residuals: Floats, lower: Floats, upper: Floats) -> Floats:
        """Solve one problem a row."""
        gradients, low, high = residuals.dot(self._a), lower * self._scale, upper * self._scale
        if not gradients.size:
            return lower
        x, pending = (self._sets.walk_many if self._sets else self._share)(gradients, low, high)
        if len(pending):
            rest = gradients[pending], low[pending], high[pending]
            x[pending] = self._checked(np.array(list(map(self._unchecked, *rest))), *rest)
        return np.minimum(np.maximum(x / self._scale, lower), upper)

    def _share(self, gradients: Floats, low: Floats, high: Floats) -> tuple[Floats, Ints]:
        """Return the optima that are quickly found, and the rows that are left.

        Like problems tend to have the same bounds active. So the active set of one solution is
        tried on all the others at once, and kept where it meets the optimality conditions.
        """
        x, pending = np.zeros_like(gradients), np.arange(len(gradients))
        credit = 2 * _SHARING_COST
        while credit > 0 and len(pending) * x.shape[1] > _WORTH_SHARING:
            row, pending = pending[0], pending[1:]
            x[row] = self._one(gradients[row], low[row], high[row])
            margin = 1e-9 * (high[row] - low[row])
            at_low, at_high = x[row] <= low[row] + margin, x[row] >= high[row] - margin
            found, optimal = self._with_active_set(
                at_low & ~at_high, at_high, gradients[pending], low[pending], high[pending]
            )
            x[pending[optimal]] = found[optimal]
            credit += int(optimal.sum()) - _SHARING_COST
            pending = pending[~optimal]
        return x, pending

    @cached_property
    def _sets(self) -> ActiveSets | None:
        return ActiveSets(self._hessian, self._scale) if suits(self._hessian) else None

    def _with_active_set(
        self, at_low: Any, at_high: Any, gradients: Floats, low: Floats, high: Floats
    ) -> tuple[Floats, Any]:
        free = ~(at_low | at_high)
        x = at_low * low + at_high * high
        if free.any():
            pull = (gradients + x @ self._hessian)[:, free]
            x[:, free] = -np.linalg.solve(self._hessian[free][:, free], pull.T).T
        slope = gradients + x @ self._hessian
        wrong_way = ((at_low & (slope < 0)) | (at_high & (slope > 0))) & (low < high)
        return x, ~(wrong_way | (x < low) | (x > high)).any(axis=1)

    def _one(self, gradient: Floats, low: Floats, high: Floats) -> Floats:
        return self._checked(self._unchecked(gradient, low, high), gradient, low, high)

    def _unchecked(
        self, gradient: Floats, low: Floats, high: Floats, active: bytes | None = None
    ) -> Floats:
        if self._solver is None:
            self._solver = daqp.Model()
            self._solver.setup(self._hessian, gradient, np.empty((0, len(low))), high, low)
            self._solver.settings = {"primal_tol": 1e-11, "iter_limit": 100_000}
        marks = self._inactive if active is None else np.frombuffer(active, np.uint8)
        self._solver.update(f=gradient, bupper=high, blower=low, sense=marks.astype(np.intc))
        x, _, flag, info = self._solver.solve()
        self._prices = info["lam"]
        if flag < 1:
            self._solver = None
            raise SolverError(f"DAQP stopped with exit flag {flag}.")
        return np.asarray(x)

    def _checked(self, x: Floats, gradient: Floats, low: Floats, high: Floats) -> Floats:
        """Return one answer or rows of them. Some versions of DAQP report a wrong one as right."""
        moved = np.minimum(np.maximum(x - (x @ self._hessian + gradient), low), high) - x
        size = np.vdot(gradient, gradient) + np.vdot(x, x)
        if not np.vdot(moved, moved) <= _OPTIMALITY**2 * size + 1e-20:
            self._solver = None
            raise SolverError("DAQP's answer does not meet the conditions of an optimum.")
        return x
