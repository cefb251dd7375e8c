"""The branch-flow relaxation: the equations of `_branch_flow`, with P^2 + Q^2 <= e l.

The unknowns are changes from the reference, so the equations' constants drop out. In place of l
stands t, its excess over the tangent of |S|^2 / e there. With k = S / e at the reference,

    l = t + 2 Re(conj(k) S) - |k|^2 e,    and the cone is    |S - k e|^2 <= e t.

This is the same cone. Stated in l, its slack would be a small difference of large numbers, and
the solver would stall short of its tolerances.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cosim.core._arrays import Complexes, Floats
from cosim.core._step import Conditions
from cosim.models._ac import AcModel
from cosim.models._branch_flow import BranchFlow, OperatingPoint
from cosim.models._conic import Affine, minimise, variables
from cosim.models._objective import Objective

# A switch gets no cone: its current is not tied down by a loss too small for the solver to see.
_LOSSLESS_PU = 1e-6
_LEAST_PRICE = 0.01
# The solver sees each branch's |z| t in these units, which keeps the sides of every cone alike.
_LOSS_UNIT_PU, _RELAXED_LOSS_UNIT_PU = 1e-3, 0.1
# Its tolerance is 1e-8 of the cost's unit: this many times the reference's cost, with a floor.
_COSTS_IN_UNIT, _LEAST_COST_UNIT = 10, 0.01

Rows = tuple[Floats, Floats, Floats]
"""A, low and high, for low <= A q <= high on the setpoints in kvar."""


@dataclass(frozen=True, eq=False)
class ConeSolution:
    q_kvar: Floats
    v_squared: Floats
    gap: float
    """The losses that the relaxation invented, as a share of the feeder's nameplate kVA."""
    accurate: bool
    """Whether the solver reached its tolerances."""


class ConeProgram:
    """The program of a feeder. In its methods, v, e, p, q and l are changes from the reference.

    With `relaxed`, any branch may invent losses. Otherwise they are to be priced so as never to
    pay, and a branch with no inverter beyond it needs no cone: its flow hardly moves, so t is 0.
    """

    def __init__(self, ac: AcModel, objective: Objective, *, relaxed: bool) -> None:
        self._flow = flow = BranchFlow(ac)
        self._target, self._reach = objective.target_squared, flow.impedance_to_source()
        free = relaxed | (flow.inverters_beyond() > 1e-6)
        self._coned = np.flatnonzero(free & (np.abs(flow.z) > _LOSSLESS_PU))
        self._z_coned = np.abs(flow.z[self._coned])
        self._t_unit = (_RELAXED_LOSS_UNIT_PU if relaxed else _LOSS_UNIT_PU) / self._z_coned

        nodes, inverters = flow.b.shape
        sizes = (nodes, nodes, nodes, len(self._coned), inverters)
        v, p, q, t, setpoints = variables(*sizes)
        self._v, self._p, self._q, self._setpoints = v, p, q, setpoints
        self._t = (self._t_unit * t).through(sparse.eye_array(nodes, format="csc")[:, self._coned])

        # The products with the feeder's matrices are the same in every slot.
        g, c, b = flow.g, flow.c, flow.b
        self._m_v, self._monitored = v.through(flow.m), v.through(flow.monitored)
        self._g_s = p.through(g.real) - q.through(g.imag)
        self._onward_p = p.through(c.real) - q.through(c.imag)
        self._onward_q = p.through(c.imag) + q.through(c.real)
        self._inverter_p, self._inverter_q = setpoints.through(b.real), setpoints.through(b.imag)
        monitored = self._monitored.matrix(sum(sizes))
        self._hessian = sparse.triu(2 * monitored.T @ monitored, format="csc")

    def solve(
        self,
        slot: Conditions,
        q_kvar: Floats,
        volts: Complexes,
        *,
        exactness: float,
        hold: bool = False,
        rows: Rows | None = None,
    ) -> ConeSolution:
        """Solve around `volts`, the AC model's solution at the setpoints `q_kvar`.

        `exactness` scales the price of invented losses: 0 is the plain relaxation, and at 1
        they should never pay. With `hold`, the setpoints stay at `q_kvar`. `rows` has one row
        for each reading of the regulators' relays.
        """
        point = self._flow.at(slot, q_kvar, volts)
        lower, upper = (q_kvar, q_kvar) if hold else (slot.q_min_kvar, slot.q_max_kvar)
        e = self._turns_ratio(point)
        current = self._squared_current(point, e)
        cones = self._cones(point, e)
        pinned, within_limits = self._inverter_limits(q_kvar, lower, upper)
        deviation = point.v_monitored - self._target
        cost_unit = max(_COSTS_IN_UNIT * float(deviation @ deviation), _LEAST_COST_UNIT)
        x, accurate = minimise(
            self._hessian / cost_unit,
            self._cost_gradient(deviation, exactness) / cost_unit,
            zero=[self._voltage_drop(e, current), *self._power_balance(point, current), pinned],
            nonnegative=within_limits + (self._relay_bands(q_kvar, *rows) if rows else []),
            cones=cones,
        )
        setpoints_kvar = q_kvar + self._flow.base_kva * self._setpoints.at(x)
        return ConeSolution(
            q_kvar=_snapped(setpoints_kvar, lower, upper),
            v_squared=point.v_monitored + self._monitored.at(x),
            gap=self._invented_losses(*(side.at(x) for side in cones)),
            accurate=accurate,
        )

    def _turns_ratio(self, point: OperatingPoint) -> Affine:
        """e = gain * (M v)"""
        e: Affine = point.gain * self._m_v
        return e

    def _squared_current(self, point: OperatingPoint, e: Affine) -> Affine:
        """l = t + 2 Re(conj(k) S) - |k|^2 e"""
        k = point.s / point.e
        tangent: Affine = 2 * k.real * self._p + 2 * k.imag * self._q - np.abs(k) ** 2 * e
        return self._t + tangent

    def _voltage_drop(self, e: Affine, current: Affine) -> Affine:
        """v = e - 2 Re(G S) + |z|^2 l"""
        rise: Affine = np.abs(self._flow.z) ** 2 * current
        return self._v - e + 2 * self._g_s - rise

    def _power_balance(self, point: OperatingPoint, current: Affine) -> list[Affine]:
        """S - z l - C S = slope * v - B q"""
        z, slope, v = self._flow.z, point.slope, self._v
        return [
            self._p - z.real * current - self._onward_p - slope.real * v + self._inverter_p,
            self._q - z.imag * current - self._onward_q - slope.imag * v + self._inverter_q,
        ]

    def _cones(self, point: OperatingPoint, e: Affine) -> list[Affine]:
        """|S - k e|^2 <= e t, as e + t >= |(e - t, 2 (S - k e))|"""
        k, at = point.s / point.e, self._coned
        whole_e, t = (e + point.e)[at], 1 / self._t_unit * self._t[at]
        off_line = (self._p - k.real * e)[at], (self._q - k.imag * e)[at]
        return [whole_e + t, whole_e - t, *(2 / np.sqrt(self._t_unit) * part for part in off_line)]

    def _inverter_limits(
        self, q_kvar: Floats, lower: Floats, upper: Floats
    ) -> tuple[Affine, list[Affine]]:
        """lower <= q <= upper. Equal limits leave no interior, so they become an equation."""
        above_lower = self._setpoints + (q_kvar - lower) / self._flow.base_kva
        below_upper = -1 * self._setpoints + (upper - q_kvar) / self._flow.base_kva
        pinned, free = np.flatnonzero(lower >= upper), np.flatnonzero(lower < upper)
        return above_lower[pinned], [above_lower[free], below_upper[free]]

    def _relay_bands(self, q_kvar: Floats, a: Floats, low: Floats, high: Floats) -> list[Affine]:
        """low <= A q <= high, where those are finite"""
        readings = self._setpoints.through(a * self._flow.base_kva) + a @ q_kvar
        sides = readings - low, -1 * readings + high
        return [side[np.flatnonzero(np.isfinite(side.constant))] for side in sides]

    def _cost_gradient(self, deviation: Floats, exactness: float) -> Floats:
        """|deviation + v|^2 + price t, less the square of v, which is in the Hessian"""
        # A unit of invented loss moves each v by at most twice the impedance back to the source.
        worth = 4 * np.abs(deviation) @ self._reach
        price = exactness * (1.5 * worth + _LEAST_PRICE) * np.abs(self._flow.z)
        width = self._hessian.shape[0]
        return self._monitored.gradient(2 * deviation, width) + self._t.gradient(price, width)

    def _invented_losses(self, plus: Floats, minus: Floats, p: Floats, q: Floats) -> float:
        """|z| (l - |S|^2 / e), from the sides of the cones, over the branches and per phase"""
        e, t = (plus + minus) / 2, (plus - minus) / 2
        slack = self._t_unit * (t - (p**2 + q**2) / np.maximum(4 * e, 1e-9))
        return float(self._z_coned @ np.maximum(slack, 0)) / 3


def _snapped(q_kvar: Floats, lower: Floats, upper: Floats) -> Floats:
    """An interior-point method stops just short of the limits that bind."""
    margin = 1e-4 * (upper - lower)
    q_kvar = np.where(q_kvar > upper - margin, upper, q_kvar)
    return np.where(q_kvar < lower + margin, lower, q_kvar)
