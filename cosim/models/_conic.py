"""Stating a second-order cone program in affine expressions, and solving it with Clarabel.

A modelling library would spend as long on handing over each slot's numbers as the solver does on
solving. An expression here is only a list of coefficients, so a program is cheap to state afresh.
"""

from dataclasses import dataclass
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from cosim.core._arrays import Floats, Ints
from cosim.core._errors import SolverError


@dataclass(frozen=True, eq=False)
class Affine:
    """The vector A x + constant, with A as triplets whose repeats add up."""

    rows: Ints
    columns: Ints
    values: Floats
    constant: Floats

    __array_ufunc__ = None  # So that NumPy leaves `array * expression` to this class.

    def __len__(self) -> int:
        return len(self.constant)

    def __add__(self, other: "Affine | Floats | float") -> "Affine":
        if not isinstance(other, Affine):
            return Affine(self.rows, self.columns, self.values, self.constant + other)
        return Affine(
            np.concatenate([self.rows, other.rows]),
            np.concatenate([self.columns, other.columns]),
            np.concatenate([self.values, other.values]),
            self.constant + other.constant,
        )

    def __sub__(self, other: "Affine | Floats | float") -> "Affine":
        return self + -1.0 * other

    def __rmul__(self, scale: Floats | float) -> "Affine":
        each = scale[self.rows] if isinstance(scale, np.ndarray) else scale
        return Affine(self.rows, self.columns, each * self.values, scale * self.constant)

    def __getitem__(self, distinct: Ints) -> "Affine":
        place = np.full(len(self), -1)
        place[distinct] = np.arange(len(distinct))
        kept = np.flatnonzero(place[self.rows] >= 0)
        rows = place[self.rows[kept]]
        return Affine(rows, self.columns[kept], self.values[kept], self.constant[distinct])

    def through(self, matrix: Any) -> "Affine":
        """Return `matrix` times this. It is the one slow operation."""
        a = sparse.coo_array(matrix @ self.matrix(self.columns.max(initial=0) + 1))
        return Affine(a.row.astype(int), a.col.astype(int), a.data, matrix @ self.constant)

    def matrix(self, width: int) -> Any:
        return sparse.csc_array((self.values, (self.rows, self.columns)), shape=(len(self), width))

    def gradient(self, weights: Floats, width: int) -> Floats:
        """Return the gradient of the rows' weighted sum."""
        return np.bincount(self.columns, weights[self.rows] * self.values, width).astype(float)

    def at(self, x: Floats) -> Floats:
        return self.constant + np.bincount(self.rows, self.values * x[self.columns], len(self))


def variables(*sizes: int) -> list[Affine]:
    """Return the consecutive parts of x."""
    return [
        Affine(np.arange(size), np.arange(end - size, end), np.ones(size), np.zeros(size))
        for size, end in zip(sizes, np.cumsum(sizes), strict=True)
    ]


def minimise(
    hessian: Any,
    gradient: Floats,
    *,
    zero: list[Affine],
    nonnegative: list[Affine],
    cones: list[Affine],
) -> tuple[Floats, bool]:
    """Minimise x'Hx / 2 + g'x, given H's upper triangle. Return x, and whether it is accurate.

    Row by row, the first of `cones` must be at least the Euclidean norm of the others.
    """
    count = len(cones[0])
    kinds = [
        clarabel.ZeroConeT(sum(map(len, zero))),
        clarabel.NonnegativeConeT(sum(map(len, nonnegative))),
        *[clarabel.SecondOrderConeT(len(cones))] * count,
    ]
    by_cone = np.arange(len(cones) * count).reshape(len(cones), count).T.ravel()
    sides = _stacked([*zero, *nonnegative, _stacked(cones)[by_cone]])
    a = -sides.matrix(len(gradient))
    a.eliminate_zeros()
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    # Refining every step takes a third of the time, and few programs need it. The tolerances are
    # the same either way.
    for refine in (False, True):
        settings.iterative_refinement_enable = refine
        solver = clarabel.DefaultSolver(hessian, gradient, a, sides.constant, kinds, settings)
        found = solver.solve()
        if found.status == clarabel.SolverStatus.Solved:
            return np.array(found.x), True
    if found.status != clarabel.SolverStatus.AlmostSolved:
        raise SolverError(f"Clarabel ended with the status {found.status}.")
    return np.array(found.x), False


def _stacked(parts: list[Affine]) -> Affine:
    starts = np.cumsum([0, *map(len, parts[:-1])])
    return Affine(
        np.concatenate([part.rows + start for part, start in zip(parts, starts, strict=True)]),
        np.concatenate([part.columns for part in parts]),
        np.concatenate([part.values for part in parts]),
        np.concatenate([part.constant for part in parts]),
    )
