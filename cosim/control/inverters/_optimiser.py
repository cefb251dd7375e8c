"""Setpoints for any objective, under the band, and with the regulators foreseen.

Each round solves the AC model, and then the QP on its local model. The rounds end when the QP's
move is small enough for that model to be right about it.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cosim.core._arrays import Floats
from cosim.core._errors import SolverError
from cosim.core._scenario import Scenario, knows_exactly
from cosim.core._step import Action, Conditions
from cosim.models._ac import AcModel
from cosim.models._band import LEAST_MARGIN_PU, Band, Swings
from cosim.models._foresight import foresee, settled, step_price, still_between
from cosim.models._lindistflow import magnitudes
from cosim.models._local import MOST_POOLS, LocalModel, LocalModels
from cosim.models._objective import Objective
from cosim.models._problem import Problem

_MAX_ROUNDS = 8
_REVIEW_SLOTS = 5
"""With many plants, taps that can be kept still are weighed against others only this often."""
_MEMORY_SLOTS = 120
# The largest move of a squared voltage that is trusted to the slopes. A band needs more care, and
# LinDistFlow's own error would hide any.
_SMALL_MOVE, _SMALL_MOVE_IN_BAND, _SMALL_LINEAR_MOVE = 8e-3, 2e-3, 3e-2
# Shedding is priced this far above any other way to lower a voltage, and the band far above it.
_LAST_RESORT = 300.0
# The price of a plant's last kW over that of its first. Plants that help equally then shed equal
# shares, and one that helps much less is spared.
_FAIRNESS = 1.2
# Nothing is shed for a node that shedding everything would barely help.
_LEAST_RELIEF, _LEAST_RELIEF_PU = 0.1, 1e-3


@dataclass(frozen=True, eq=False)
class SetpointPlan:
    """The controls `x`, with the taps where they are expected to settle."""

    local: LocalModel
    x: Floats
    start: Floats
    """The tap positions before the slot."""
    v_pu: Floats

    @property
    def q_kvar(self) -> Floats:
        return self.x[self.local.slopes.controls.kvar]

    @property
    def action(self) -> Action:
        return Action(self.q_kvar, self.local.slopes.controls.shed_kw(self.x))

    @property
    def moves_taps(self) -> bool:
        return bool((self.x[self.local.slopes.controls.taps] != self.start).any())

    def limits_on_kvar(self) -> tuple[Floats, Floats, Floats] | None:
        """Return A, low and high: the taps stay where planned while low <= A q <= high."""
        if self.local.rule is None:
            return None
        slopes, now = self.local.slopes, self.local.readings_at(self.x)
        low, high = still_between(self.local, self.x[slopes.controls.taps], now)
        per_kvar = slopes.readings[:, slopes.controls.kvar]
        rest = now - per_kvar @ self.q_kvar
        return per_kvar, low - rest, high - rest

    def is_kept_by(self, q_kvar: Floats) -> bool:
        """Return whether other setpoints would take the taps to the same positions."""
        controls, x = self.local.slopes.controls, self.x.copy()
        x[controls.kvar], x[controls.taps] = q_kvar, self.start
        return bool((settled(self.local, x)[controls.taps] == self.x[controls.taps]).all())


class Optimiser:
    """With `linear`, the voltages are LinDistFlow's, and the AC model only reads the relays."""

    def __init__(self, ac: AcModel, objective: Objective, scenario: Scenario, linear: bool) -> None:
        self._models = LocalModels(ac, objective, scenario.curtail)
        self.controls = self._models.controls
        self._objective, self._linear = objective, linear
        self.trusts_relays = knows_exactly(scenario)
        self._surprises = Swings(len(ac.grid.base_volts), _MEMORY_SLOTS)
        self._last = np.zeros(self.controls.count)
        self._expected_pu: Floats | None = None
        self._small_move = _SMALL_MOVE if objective.is_least_squares else _SMALL_MOVE_IN_BAND
        if linear and objective.is_least_squares:
            self._small_move = _SMALL_LINEAR_MOVE

    def plan(self, slot: Conditions, doubt_pu: Floats | float = 0.0) -> SetpointPlan:
        controls, band = self.controls, None
        lower, upper = (controls.vector(slot, q) for q in (slot.q_min_kvar, slot.q_max_kvar))
        most_shed = controls.vector(slot, slot.q_max_kvar, slot.pv_kw)
        if self._objective.enforces_band:
            margins = (self._surprises.below, self._surprises.above)
            band = Band.narrowed(self._objective, *(np.maximum(m, doubt_pu) for m in margins))
        self._expected_pu = None
        try:
            local = self._local(slot, np.clip(self._last, lower, most_shed))
        except SolverError:
            local = self._local(slot, np.clip(0, lower, upper))
        reach, settles = 1.0, len(slot.pv_kw) > MOST_POOLS and slot.index % _REVIEW_SLOTS > 0
        for count in range(_MAX_ROUNDS):
            x = self._best(Problem(local, band), lower, upper, most_shed, settles)
            v_squared = local.v_squared_at(x)
            if np.abs(v_squared - local.v_squared).max() <= self._small_move:
                break
            # Far from linear, full steps can swing back and forth. Taps move in whole ones.
            reach = 1.0 if count < 2 else reach * 0.7
            x[: controls.banks.start] += (reach - 1) * (x - local.x)[: controls.banks.start]
            local = self._towards(slot, local, x)
            x, v_squared = local.x, local.v_squared
        plan = SetpointPlan(local, x, lower[controls.taps], magnitudes(v_squared))
        self._last, self._expected_pu = x, plan.v_pu
        return plan

    def observe(self, v_pu: Floats | None) -> None:
        """Learn how far the voltages turn out from what was planned."""
        if self._objective.enforces_band and v_pu is not None and self._expected_pu is not None:
            self._surprises.add((v_pu - self._expected_pu)[None])

    def get_state(self) -> dict[str, Any]:
        parts = {"models": self._models.get_state(), "surprises": self._surprises.get_state()}
        return parts | {"last": self._last}

    def set_state(self, state: dict[str, Any]) -> None:
        self._models.set_state(state["models"])
        self._surprises.set_state(state["surprises"])
        self._last = state["last"]

    def _best(
        self, problem: Problem, lower: Floats, upper: Floats, most_shed: Floats, settles: bool
    ) -> Floats:
        price, local, band = step_price(self._objective), problem.local, problem.band
        x = foresee(problem, lower, upper, price, self.trusts_relays, settles)
        if band is None or not (most_shed > upper).any():
            return x
        v_squared = local.v_squared_at(x)
        shed, excess = self.controls.shed, band.excess(v_squared)
        relief = np.maximum(-local.slopes.v_squared[:, shed], 0) @ most_shed[shed]
        helped = relief > np.maximum(_LEAST_RELIEF * excess, 2 * _LEAST_RELIEF_PU)
        if not (helped & (excess > LEAST_MARGIN_PU)).any():
            return x
        # Shedding is for the high ones that it can help. The others must only not get worse.
        loose = band.widened_to(v_squared)
        band = Band(loose.low, np.where(helped, band.high, loose.high), band.weight * _LAST_RESORT)
        shedding = Problem(self._with_shedding(local, most_shed), band)
        return foresee(shedding, lower, most_shed, price, self.trusts_relays)

    def _with_shedding(self, local: LocalModel, most_shed: Floats) -> LocalModel:
        shed, slopes = self.controls.shed, local.slopes
        pu_per_kw = np.abs(slopes.v_squared[:, shed]).max() / 2
        price = _LAST_RESORT * self._objective.cost_per_pu * pu_per_kw
        rising, first = np.zeros((2, self.controls.count))
        first[shed] = price
        rising[shed] = price * (_FAIRNESS - 1) / np.maximum(most_shed[shed], 1e-6)
        return replace(
            local,
            slopes=replace(slopes, hessian=slopes.hessian + np.diag(rising), origin=slopes),
            gradient=local.gradient + first + rising * local.x,
        )

    def _towards(self, slot: Conditions, local: LocalModel, x: Floats) -> LocalModel:
        """Return the model at `x` or, if the power flow has no solution there, nearer to home."""
        for _ in range(3):
            try:
                return self._local(slot, x)
            except SolverError:
                x = (x + local.x) / 2
                x[self.controls.taps] = np.rint(x[self.controls.taps])
        raise SolverError("The AC model has no solution near the best setpoints.")

    def _local(self, slot: Conditions, x: Floats) -> LocalModel:
        local = self._models.at(slot, x, costed=not self._linear)
        if not self._linear:
            return local
        slot = self.controls.applied(slot, x)
        v_squared = self._models.ac.models.at(slot.taps).v_squared(slot, x[self.controls.kvar])
        if local.rule is not None:
            # LinDistFlow's error can pass a relay's band, so each zone is put level with its relay.
            zones = local.slopes.v_squared[:, self.controls.taps]
            v_squared = v_squared + zones @ (
                local.slopes.taps_from_voltages @ (local.v_squared - v_squared)
            )
        return local.with_voltages(v_squared, self._objective)
