"""The branch-flow relaxation (Farivar and Low, 2013), with a cone for each phase of each branch.

For the branch that feeds node k, with S = P + jQ = E conj(J), l = |J|^2, e = |E|^2, v = |V|^2:

    e = gain * (M v)                                   through the turns ratio
    v = e - 2 Re(G S) + |z|^2 l                        G[k, n] = conj(Z[k, n]) E[k] / E[n]
    S - z l - C S = slope * v - B q                    what arrives, less what goes on, is drawn
    P^2 + Q^2 <= e l                                   the relaxed definition of l

The angles in M, G, C and B are those of no load. Each equation also has a constant that makes it
exact at a reference solution of the AC model. That constant carries the injections, and with
them the cross-phase losses and the angle shifts. On a balanced feeder with no mutual coupling
and constant-power devices it is the injection alone, and this is the paper's program.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from cosim.core._admittance import incidence
from cosim.core._arrays import Complexes, Floats
from cosim.core._errors import SolverError
from cosim.core._step import Conditions
from cosim.models._ac import AcModel
from cosim.models._branches import Branches
from cosim.models._objective import Objective

# A switch gets no cone: its current is not tied down by a loss too small for the solver to see.
_LOSSLESS_PU = 1e-6


@dataclass(frozen=True, eq=False)
class ConeSolution:
    q_kvar: Floats
    v_squared: Floats
    gap: float
    """The losses that the relaxation invented, as a share of the feeder's nameplate kVA."""
    accurate: bool
    """Whether the solver reached its tolerances."""


class ConeProgram:
    """The program of a feeder, compiled at its first solve and re-solved with new parameters."""

    def __init__(self, ac: AcModel, objective: Objective) -> None:
        self._ac, self._target = ac, objective.target_squared
        grid = ac.grid
        self._branches = Branches(grid.circuit)
        self._coefficients(ac.models.at(grid.feeder.regulators.initial_taps).w)
        size, cones = len(self._branches.nodes), len(self._lossy)
        inverters = len(grid.feeder.inverters.names)

        self._x = {name: cp.Variable(size) for name in ("v", "e", "p", "q")}
        self._x |= {"l": cp.Variable(cones), "setpoint": cp.Variable(max(inverters, 1))}
        sizes = dict.fromkeys(("gain", "slope_p", "slope_q", "e0", "v0", "p0", "q0"), size)
        sizes |= dict.fromkeys(("price_l", "price_p", "price_q", "price_e"), cones)
        sizes |= dict.fromkeys(("lower", "upper"), max(inverters, 1))
        sizes["deviation0"] = len(grid.base_volts)
        self._parameters = {name: cp.Parameter(n) for name, n in sizes.items()}
        if relays := len(grid.circuit.relays):
            self._parameters["rows"] = cp.Parameter((2 * relays, max(inverters, 1)))
            self._parameters |= {name: cp.Parameter(2 * relays) for name in ("row_low", "row_high")}
        self.problem = cp.Problem(cp.Minimize(self._objective()), self._constraints())

    def solve(
        self,
        slot: Conditions,
        q_kvar: Floats,
        volts: Complexes,
        *,
        exactness: float,
        hold: bool = False,
        rows: tuple[Floats, Floats, Floats] | None = None,
    ) -> ConeSolution:
        """Solve around `volts`, the AC model's solution at the setpoints `q_kvar`.

        `exactness` scales the penalty on invented losses: 0 is the plain relaxation, and at 1
        they should never pay. With `hold`, the setpoints stay at `q_kvar`. `rows` are A, low and
        high, for low <= A q <= high: one for each reading of the regulators' relays.
        """
        kvar = self._branches.base_va / 1e3
        lower, upper = (q_kvar, q_kvar) if hold else (slot.q_min_kvar, slot.q_max_kvar)
        values = self._linearise(slot, q_kvar, volts, exactness)
        values |= {"lower": _at_least_one(lower) / kvar, "upper": _at_least_one(upper) / kvar}
        if "rows" in self._parameters:
            shape = self._parameters["rows"].shape
            a, low, high = rows or (np.zeros(shape), *np.full((2, shape[0]), [[-1.0], [1.0]]))
            # An interior-point method needs finite limits, and near ones suit it best.
            far = np.abs(a).sum(axis=1) * np.abs([lower, upper]).max(initial=0) + 1
            values |= {
                "rows": a * kvar,
                "row_low": np.maximum(low, -far),
                "row_high": np.minimum(high, far),
            }
        for name, value in values.items():
            self._parameters[name].value = value
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate|.*too many param")
                self.problem.solve(solver=cp.CLARABEL, warm_start=False, enforce_dpp=True)
        except cp.SolverError as error:
            raise SolverError(f"Clarabel failed: {error}") from None
        if self.problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise SolverError(f"Clarabel found the program {self.problem.status}.")

        x = {name: variable.value for name, variable in self._x.items()}
        lossy = self._lossy
        slack = x["l"] - (x["p"][lossy] ** 2 + x["q"][lossy] ** 2) / np.maximum(x["e"][lossy], 1e-9)
        setpoints = x["setpoint"][: len(q_kvar)] * kvar
        # An interior-point method stops just short of the limits that bind.
        margin = 1e-4 * (upper - lower)
        setpoints = np.where(setpoints > upper - margin, upper, setpoints)
        return ConeSolution(
            q_kvar=np.where(setpoints < lower + margin, lower, setpoints),
            v_squared=self._monitored @ x["v"] + values["deviation0"] + self._target,
            gap=float(np.abs(self._z[lossy]) @ np.maximum(slack, 0)) / 3,
            accurate=self.problem.status == cp.OPTIMAL,
        )

    def _coefficients(self, no_load: Complexes) -> None:
        branches, grid = self._branches, self._ac.grid
        nodes, diagonal = branches.nodes, sparse.diags_array
        w, emf, _ = branches.flows(no_load, grid.feeder.regulators.initial_taps)
        self._z = branches.z.diagonal()
        self._lossy = np.flatnonzero(np.abs(self._z) > _LOSSLESS_PU)
        self._of_cone = sparse.eye_array(len(nodes), format="csc")[:, self._lossy]
        self._m = _squared(branches.a, w)
        self._g = _pruned(diagonal(emf) @ branches.z.conj() @ diagonal(1 / emf))
        self._c = _pruned(diagonal(w) @ branches.a.conj().T @ diagonal(1 / emf))
        self._is_root = np.asarray(abs(self._m).sum(axis=1)) == 0

        circuit = grid.circuit
        across = incidence(circuit.monitored_plus, circuit.monitored_minus, circuit.ground)
        per_unit = diagonal(1 / grid.base_volts) @ across[:, nodes] @ diagonal(branches.base_volts)
        self._monitored = _squared(per_unit, w)

        legs = grid.inverter_legs
        owners = grid.legs.device[legs] - grid.first_inverter
        shares = 1j * grid.legs.share[legs] / (grid.across_legs @ no_load)[legs]
        shape = (len(grid.legs.share), max(len(grid.feeder.inverters.names), 1))
        per_leg = sparse.csr_array((shares, (legs, owners)), shape=shape)
        self._b = _pruned((diagonal(no_load) @ grid.across_legs.T @ per_leg).tocsr()[nodes])

        tree = sparse.csc_array(sparse.eye_array(len(nodes)) - self._m)
        path_impedance = spsolve(tree, np.asarray(abs(branches.z).sum(axis=1)))
        self._reach = abs(self._monitored) @ np.abs(path_impedance)

    def _equations(self, x: dict[str, Any], given: dict[str, Any], times: Any) -> dict[str, Any]:
        """Return each equation's left side, for CVXPY's variables or for numbers."""
        v, e, p, q, setpoint = x["v"], x["e"], x["p"], x["q"], x["setpoint"]
        z, g, c, b = self._z, self._g, self._c, self._b

        def loss(weight: Floats) -> Any:
            return (sparse.diags_array(weight) @ self._of_cone) @ x["l"]

        onward_p, onward_q = c.real @ p - c.imag @ q, c.imag @ p + c.real @ q
        return {
            "e0": e - times(given["gain"], self._m @ v),
            "v0": v - e + 2 * (g.real @ p - g.imag @ q) - loss(np.abs(z) ** 2),
            "p0": p - loss(z.real) - onward_p - times(given["slope_p"], v) + b.real @ setpoint,
            "q0": q - loss(z.imag) - onward_q - times(given["slope_q"], v) + b.imag @ setpoint,
        }

    def _constraints(self) -> list[Any]:
        x, given = self._x, self._parameters
        sides = self._equations(x, given, cp.multiply)
        current, (e, p, q) = x["l"], (x[name][self._lossy] for name in "epq")
        relays = []
        if "rows" in given:
            readings = given["rows"] @ x["setpoint"]
            relays = [readings >= given["row_low"], readings <= given["row_high"]]
        return [
            *relays,
            *(side == given[constant] for constant, side in sides.items()),
            cp.SOC(current + e, cp.vstack([2 * p, 2 * q, current - e]), axis=0),
            x["setpoint"] >= given["lower"],
            x["setpoint"] <= given["upper"],
        ]

    def _objective(self) -> Any:
        """Return the voltage cost, plus a price on each l above its tangent at the reference."""
        x, given = self._x, self._parameters
        penalty = given["price_l"] @ x["l"]
        for name in "pqe":
            penalty += given[f"price_{name}"] @ x[name][self._lossy]
        return _OBJECTIVE_SCALE * (
            cp.sum_squares(self._monitored @ x["v"] + given["deviation0"]) + penalty
        )

    def _linearise(
        self, slot: Conditions, q_kvar: Floats, volts: Complexes, exactness: float
    ) -> dict[str, Floats]:
        """Return the parameters that make the equations exact at the reference."""
        branches, lossy = self._branches, self._lossy
        voltage, emf, current = branches.flows(volts, slot.taps)
        flow, v, e = emf * current.conj(), np.abs(voltage) ** 2, np.abs(emf) ** 2
        x = {"v": v, "e": e, "p": flow.real, "q": flow.imag, "l": np.abs(current[lossy]) ** 2}
        x["setpoint"] = _at_least_one(q_kvar) * 1e3 / branches.base_va

        def drawn(scale: float) -> Complexes:
            amps = self._ac.device_amps(slot, q_kvar, scale * volts)
            return np.asarray(-(scale * volts * amps.conj())[branches.nodes] / branches.base_va)

        slope = (drawn(1 + 1e-7) - drawn(1)) / (2e-7 * v)
        values = {
            "gain": e / np.where(self._is_root, e, self._m @ v),
            "slope_p": slope.real,
            "slope_q": slope.imag,
        }
        values |= self._equations(x, values, np.multiply)
        deviation = np.abs(self._ac.grid.monitored(volts)) ** 2 - self._target
        values["deviation0"] = deviation - self._monitored @ v

        # A unit of invented loss moves each v by at most twice the impedance back to the source.
        worth = 4 * np.abs(deviation) @ self._reach
        price = exactness * (1.5 * worth + _LEAST_PRICE) * np.abs(self._z[lossy])
        values["price_l"] = price
        values["price_p"] = -2 * price * (flow.real / e)[lossy]
        values["price_q"] = -2 * price * (flow.imag / e)[lossy]
        values["price_e"] = price * x["l"] / e[lossy]
        return values


_OBJECTIVE_SCALE = 100.0
_LEAST_PRICE = 0.01


def _squared(matrix: Any, w: Complexes) -> Any:
    """Return the real matrix that takes |V|^2 to |matrix V|^2 while the angles stay as in w."""
    diagonal = sparse.diags_array
    return sparse.csr_array((diagonal((matrix @ w).conj()) @ matrix @ diagonal(1 / w.conj())).real)


def _pruned(matrix: Any) -> Any:
    """Drop the real or imaginary parts that are negligible beside their entry."""
    matrix = sparse.csr_array(matrix)
    floor = 1e-4 * np.abs(matrix.data)
    matrix.data.real[np.abs(matrix.data.real) < floor] = 0
    matrix.data.imag[np.abs(matrix.data.imag) < floor] = 0
    return matrix


def _at_least_one(values: Floats) -> Floats:
    """CVXPY has no empty variables, so a feeder with no inverters gets one that is held at 0."""
    return values if len(values) else np.zeros(1)
