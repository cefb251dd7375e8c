"""The paper's second-order cone relaxation of the branch-flow model, stated in CVXPY.

The equations are those of `models/_branch_flow.py`, with P^2 + Q^2 <= v_parent * l. As in the
paper, v is |V|^2, P + jQ = S flows into a branch, l is its squared current, p + jq is injected at
a node, and q_g are the setpoints. Two changes of variable let Clarabel reach its tolerances:

- every quantity is its change from a reference solution of the AC model, so the equations'
  constants drop out;
- l is stated through t, its excess over the linearisation of |S|^2 / v_parent at the reference.
  With k = S / v_parent there, l = t + 2 Re(conj(k) S) - |k|^2 v_parent, and the same cone reads
  |S - k v_parent|^2 <= v_parent * t. Its slack is then no small difference of large numbers.

The program is compiled once. Each solve only gives its parameters new values.
"""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cosim.core._arrays import Bools, Complexes, Floats
from cosim.core._errors import SolverError
from cosim.core._step import Conditions
from cosim.models._branch_flow import BranchFlow
from cosim.models._powerflow import AcModel

_LOSSLESS_PU = 1e-6
"""A switch gets no cone: its current is not tied down by a loss too small for the solver to see."""
_LOSS_UNIT_PU, _RELAXED_LOSS_UNIT_PU = 1e-3, 0.1
"""The solver sees each branch's |z| t in these units, which keep the sides of every cone alike."""
_COSTS_IN_UNIT, _LEAST_COST_UNIT = 10, 0.01
"""Clarabel's tolerance is 1e-8 of the cost's unit: so many times the reference's, with a floor."""
_PENALTY_FACTOR, _LEAST_PENALTY = 1.5, 0.01
"""Invented losses are priced this far above a bound on what they could gain, with a floor."""
_ATTEMPTS: list[dict[str, Any]] = [
    {"iterative_refinement_enable": False},
    {"max_step_fraction": 0.9},
    {},
]
"""Clarabel's settings, in turn. Refinement takes a third of the time, and few programs need it."""

RelayRows = tuple[Floats, Floats, Floats]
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
    """The program of one feeder, in per unit.

    With `relaxed`, any branch may invent losses. Otherwise they are to be priced so as never to
    pay, and a branch with no inverter beyond it needs no cone: its flow hardly moves, so t is 0.
    """

    def __init__(self, ac: AcModel, target_squared: float, *, relaxed: bool) -> None:
        self._flow = flow = BranchFlow(ac)
        self._target, self._z_to_source = target_squared, flow.impedance_to_source()
        free = relaxed | (flow.inverters_beyond() > 1e-6)
        self._coned = np.flatnonzero(free & (np.abs(flow.z) > _LOSSLESS_PU))
        self._z_coned = np.abs(flow.z[self._coned])
        self._t_unit = (_RELAXED_LOSS_UNIT_PU if relaxed else _LOSS_UNIT_PU) / self._z_coned
        self._problem = self._state(2 * len(ac.grid.circuit.relays))

    def _state(self, readings: int) -> Any:
        flow, at, (nodes, inverters) = self._flow, self._coned, self._flow.b.shape
        r, x, g, c, b, times = flow.z.real, flow.z.imag, flow.g, flow.c, flow.b, cp.multiply
        v, P, Q = (cp.Variable(nodes, name=name) for name in ("v", "P", "Q"))
        t, q_free = cp.Variable(len(at), name="t"), cp.Variable(inverters, name="q_g")

        def given(name: str, *shape: int, **signs: bool) -> Any:
            return cp.Parameter(shape, name=name, **signs)

        # CVXPY compiles no product of two parameters, so each multiple of v_parent has its own.
        v_parent, k_p_v_parent, k_q_v_parent, k_squared_v_parent = (
            times(given(name, nodes), flow.m @ v)
            for name in ("gain", "k_p_gain", "k_q_gain", "k_squared_gain")
        )
        # Equal limits would leave the solver no interior, so such a setpoint is a constant.
        q_g = times(given("is_free", inverters), q_free) + given("q_pinned", inverters)
        linear_part = 2 * times(given("k_p", nodes), P) + 2 * times(given("k_q", nodes), Q)
        excess = sparse.eye_array(nodes, format="csc")[:, at] @ times(self._t_unit, t)
        ell = excess + linear_part - k_squared_v_parent
        p = b.real @ q_g - times(given("p_load_per_v", nodes), v)
        q = b.imag @ q_g - times(given("q_load_per_v", nodes), v)

        p_balance = p == (c.real @ P - c.imag @ Q) - (P - times(r, ell))
        q_balance = q == (c.imag @ P + c.real @ Q) - (Q - times(x, ell))
        voltage_drop = v == v_parent - 2 * (g.real @ P - g.imag @ Q) + times(r**2 + x**2, ell)
        inverter_limits = [given("q_min", inverters) <= q_free, q_free <= given("q_max", inverters)]
        constraints = [p_balance, q_balance, voltage_drop, *inverter_limits]

        whole_v = v_parent[at] + given("v_parent_reference", len(at))
        unit = 2 / np.sqrt(self._t_unit)
        flows = [times(unit, (P - k_p_v_parent)[at]), times(unit, (Q - k_q_v_parent)[at])]
        if len(at):
            cones = cp.SOC(whole_v + t, cp.vstack([whole_v - t, *flows]))
            constraints.append(cones)
        if readings:
            relays = given("relay_rows", 2 * readings, inverters) @ q_free
            constraints.append(relays <= given("relay_limits", 2 * readings))

        # |v - v0|^2 less its value at the reference, and the penalty on invented losses.
        squares = cp.quad_form(v, cp.psd_wrap(flow.monitored.T @ flow.monitored))
        deviation = given("per_unit", nonneg=True) * squares + given("gradient", nodes) @ v
        self._v, self._q_g, self._t, self._whole_v, self._flows = v, q_g, t, whole_v, flows
        return cp.Problem(cp.Minimize(deviation + given("penalty", len(at)) @ t), constraints)

    def solve(
        self,
        slot: Conditions,
        q_kvar: Floats,
        volts: Complexes,
        *,
        exactness: float,
        hold: bool = False,
        relays: RelayRows | None = None,
    ) -> ConeSolution:
        """Solve around `volts`, the AC model's solution at the setpoints `q_kvar`.

        `exactness` scales the price of invented losses: 0 is the plain relaxation, and at 1 they
        should never pay. With `hold`, the setpoints stay at `q_kvar`.
        """
        flow, point = self._flow, self._flow.at(slot, q_kvar, volts)
        lower, upper = (q_kvar, q_kvar) if hold else (slot.q_min_kvar, slot.q_max_kvar)
        k, deviation = point.s / point.e, point.v_monitored - self._target
        unit = max(_COSTS_IN_UNIT * float(deviation @ deviation), _LEAST_COST_UNIT)
        # A unit of invented loss moves each v by at most twice the impedance back to the source.
        worth = 4 * np.abs(deviation) @ self._z_to_source
        penalty = exactness * (_PENALTY_FACTOR * worth + _LEAST_PENALTY)
        values = {
            "k_p": k.real,
            "k_q": k.imag,
            "k_p_gain": k.real * point.gain,
            "k_q_gain": k.imag * point.gain,
            "k_squared_gain": np.abs(k) ** 2 * point.gain,
            "p_load_per_v": point.load_per_v.real,
            "q_load_per_v": point.load_per_v.imag,
            "gain": point.gain,
            "is_free": 1.0 * (lower < upper),
            "q_pinned": np.where(lower < upper, 0, (lower - q_kvar) / flow.base_kva),
            "q_min": np.where(lower < upper, (lower - q_kvar) / flow.base_kva, -1),
            "q_max": np.where(lower < upper, (upper - q_kvar) / flow.base_kva, 1),
            "v_parent_reference": point.e[self._coned],
            "per_unit": 1 / unit,
            "gradient": 2 * deviation @ flow.monitored / unit,
            "penalty": penalty * self._z_coned * self._t_unit / unit,
            **self._relay_values(np.where(lower < upper, q_kvar, lower), lower < upper, relays),
        }
        for name, parameter in self._problem.param_dict.items():
            parameter.value = np.broadcast_to(values[name], parameter.shape)
        accurate = self._solve()
        return ConeSolution(
            q_kvar=_snapped(q_kvar + flow.base_kva * self._q_g.value, lower, upper),
            v_squared=point.v_monitored + flow.monitored @ self._v.value,
            gap=self._invented_losses(),
            accurate=accurate,
        )

    def _relay_values(
        self, q_kvar: Floats, is_free: Bools, relays: RelayRows | None
    ) -> dict[str, Any]:
        """Return the rows as A q_g <= b. One with no limit becomes 0 <= 1."""
        if relays is None:
            return {"relay_rows": 0.0, "relay_limits": 1.0}
        matrix, low, high = relays
        rows = np.vstack([matrix, -matrix])
        limits = np.append(high, -low) - rows @ q_kvar
        is_finite = np.isfinite(limits)
        rows = rows * np.outer(is_finite, is_free) * self._flow.base_kva
        return {"relay_rows": rows, "relay_limits": np.where(is_finite, limits, 1.0)}

    def _solve(self) -> bool:
        """Solve from a cold start, and return whether Clarabel reached its tolerances."""
        for settings in _ATTEMPTS:
            status = cp.SOLVER_ERROR
            with warnings.catch_warnings(action="ignore"), suppress(cp.SolverError):
                self._problem.solve(cp.CLARABEL, warm_start=False, enforce_dpp=True, **settings)
                status = self._problem.status
            if status == cp.OPTIMAL:
                return True
        if status != cp.OPTIMAL_INACCURATE:
            raise SolverError(f"Clarabel ended with the status {status}.")
        return False

    def _invented_losses(self) -> float:
        """Return |z| (l - |S|^2 / v_parent), summed over the branches, for one phase."""
        if not len(self._coned):
            return 0.0
        flows = sum(part.value**2 for part in self._flows)
        slack = self._t_unit * (self._t.value - flows / np.maximum(4 * self._whole_v.value, 1e-9))
        return float(self._z_coned @ np.maximum(slack, 0)) / 3


def _snapped(q_kvar: Floats, lower: Floats, upper: Floats) -> Floats:
    """An interior-point method stops just short of the limits that bind."""
    margin = 1e-4 * (upper - lower)
    q_kvar = np.where(q_kvar > upper - margin, upper, q_kvar)
    return np.where(q_kvar < lower + margin, lower, q_kvar)
