"""The cheapest setting of the controls on a local model, under the band and the regulators."""

from dataclasses import dataclass, field

import numpy as np

from cosim.core._arrays import Floats, Ints, no_ints
from cosim.models._band import Band, worst_of_each
from cosim.models._local import LocalModel
from cosim.models._qp import solve_qp

_MAX_ROUNDS = 6
_MOST_CARRIED = 64
_STIFFENING = 2e-3


@dataclass(frozen=True, eq=False)
class MovePrices:
    """What it costs to take each control one unit away from `origin`, either way."""

    origin: Floats
    price: Floats


@dataclass(eq=False)
class Problem:
    """Only the nodes that a solution was seen to put outside the band are given to the solver."""

    local: LocalModel
    band: Band | None
    _carried: Ints = field(default_factory=no_ints)

    def cost(self, x: Floats) -> float:
        charge = self.band.cost(self.local.v_squared_at(x)) if self.band else 0.0
        return self.local.cost_at(x) + charge

    def solve(
        self,
        lower: Floats,
        upper: Floats,
        readings: tuple[Floats, Floats] | None = None,
        moves: MovePrices | None = None,
    ) -> Floats:
        """Return the best controls within bounds, and with the relays' readings between limits.

        Raises `InfeasibleError` where those readings cannot be had. The band never does that:
        where it cannot be kept, this takes the least sum of squared violations.
        """
        local, band = self.local, self.band
        x = np.clip(local.x if moves is None else moves.origin, lower, upper)
        if not (lower < upper).any():
            return x
        if band is None:
            return self._solve(x, lower, upper, readings, moves, np.zeros(0))
        start = x
        for count in range(_MAX_ROUNDS):
            v_squared = local.v_squared_at(x)
            excess = band.excess(v_squared)
            if count and self._covers(excess):
                break
            self._carry(band, v_squared, excess)
            weights = band.weight[self._carried] * self._standing_for(excess)
            x = self._solve(start, lower, upper, readings, moves, weights)
        return x

    def _covers(self, excess: Floats) -> bool:
        """Return whether the worst node of each group that is outside the band is carried."""
        worst = worst_of_each(excess, self.local.slopes.groups)
        return bool(np.isin(worst, self._carried).all())

    def _carry(self, band: Band, v_squared: Floats, excess: Floats) -> None:
        """Add the worst node of each group. Past a number, keep only those that still bind most."""
        nodes = np.union1d(self._carried, worst_of_each(excess, self.local.slopes.groups))
        if len(nodes) > _MOST_CARRIED:
            room = np.minimum(v_squared - band.low, band.high - v_squared)[nodes]
            groups = (
                2 * self.local.slopes.groups[nodes]
                + (v_squared > (band.low + band.high) / 2)[nodes]
            )
            order = np.argsort(room)
            leads = np.isin(np.arange(len(nodes)), np.unique(groups[order], return_index=True)[1])
            ranked = order[np.argsort(~(leads & (room[order] < 0)), kind="stable")]
            nodes = nodes[ranked[:_MOST_CARRIED]]
        self._carried = nodes

    def _standing_for(self, excess: Floats) -> Floats:
        """Return how many nodes each carried one must count for, where few stand for many."""
        labels, size = 2 * self.local.slopes.groups + (excess > 0), np.abs(excess)
        carried = labels[self._carried]
        everyone = np.bincount(labels, size)[carried]
        seen = np.bincount(carried, size[self._carried])[carried]
        return np.maximum(everyone / np.maximum(seen, 1e-12), 1) ** (size[self._carried] > 0)

    def _solve(
        self,
        start: Floats,
        lower: Floats,
        upper: Floats,
        readings: tuple[Floats, Floats] | None,
        moves: MovePrices | None,
        weights: Floats,
    ) -> Floats:
        """Solve for the move from `start`, with a slack for each carried node."""
        local, slopes, nodes = self.local, self.local.slopes, self._carried
        free, toll = np.flatnonzero(lower < upper), 0.0 * start
        low, high, sign = (lower - start)[free], (upper - start)[free], np.ones(len(free))
        if moves is not None:
            # A priced control becomes a move up and a move down, so that its price is linear.
            toll, priced = moves.price, moves.price[free] > 0
            high = np.concatenate([high, -low[priced]])
            low = np.concatenate([np.where(priced, 0, low), 0 * low[priced]])
            free, sign = np.append(free, free[priced]), np.append(sign, -sign[priced])

        size = len(free)
        hessian = np.diag(np.append(np.zeros(size), 2 * weights))
        hessian[:size, :size] = slopes.hessian[np.ix_(free, free)] * np.outer(sign, sign)
        # Without this, a move up and the same move down would leave the solver a flat direction.
        hessian[np.diag_indices(size)] *= 1 + _STIFFENING * (toll[free] > 0)
        gradient = np.append(local.gradient_at(start)[free] * sign + toll[free], 0 * weights)
        rows = [np.zeros((0, len(gradient)))]
        lows, highs = [low, np.full(len(nodes), -np.inf)], [high, np.full(len(nodes), np.inf)]
        if self.band and len(nodes):
            per_control = slopes.v_squared[nodes]
            now = local.v_squared[nodes] + per_control @ (start - local.x)
            rows.append(np.hstack([per_control[:, free] * sign, np.eye(len(nodes))]))
            lows.append(self.band.low[nodes] - now)
            highs.append(self.band.high[nodes] - now)
        if readings is not None:
            limited, now = np.isfinite(readings).any(axis=0), local.readings_at(start)
            per_control = slopes.readings[limited][:, free] * sign
            rows.append(np.hstack([per_control, np.zeros((len(per_control), len(nodes)))]))
            lows.append((readings[0] - now)[limited])
            highs.append((readings[1] - now)[limited])
        move = solve_qp(hessian, gradient, np.vstack(rows), *map(np.concatenate, (lows, highs)))
        return np.clip(start + np.bincount(free, move[:size] * sign, len(start)), lower, upper)
