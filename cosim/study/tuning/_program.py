"""The linear program that proposes the regulators' settings, about a run in OpenDSS."""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linprog

from cosim.core._arrays import Floats
from cosim.core._circuit import Circuit
from cosim.core._feeder import Regulators
from cosim.opendss.circuit._dials import Dial
from cosim.study.tuning._response import KEYS, Response
from cosim.study.tuning._settings import Settings, with_values
from cosim.study.tuning._trial import Run

# On a base of 120 V, as in Beckwith's M-2001 controls. R and X are in whole volts, which any relay
# takes. Negative ones would fit the quirks of a few days, and are not proposed.
_RESOLUTION, _LOWEST, _HIGHEST = np.array([[0.1, 0.1, 1, 1], [100, 0, 0, 0], [135, 6, 24, 24]])
_BAND_STEPS = 2
"""A band is not narrowed below this many tap steps, which is the usual rule against hunting."""
# The rest are our own choices. Prices are in units of `Limits.worth`.
_MARGIN_PRICE, _HARM_PRICE, _STEP_PRICE = 100, 5000, 100
_VOLT_PRICES = (0.05, 0.05, 0.25, 0.25)
"""Of two settings that do as well, the nearer to what it was is taken."""
_ROWS_A_ZONE, _NEAR, _LEAST_EFFECT, _MOST_CUTS, _FEW_STEPS = 3, 10, 0.02, 30, 5


class Limits(NamedTuple):
    wanted: Floats
    allowed: Floats
    """For each level of load and each criterion: the excess to aim at, and the most."""
    tap_steps: float
    worth: float
    """The least saving for which a setting is changed."""


class Program:
    """Settings are arrays with a row for each of `KEYS`, and a column for each regulator."""

    def __init__(
        self,
        dials: Sequence[Dial],
        circuit: Circuit,
        run: Run,
        limits: Limits,
        put_back: Collection[int] = (),
    ) -> None:
        """The regulators to `put_back` get the settings that they had."""
        self._dials, self._settings, self._limits = dials, run.settings, limits
        forward = [relay.forward for relay in circuit.relays]
        self._was = np.array(
            [[s.volts, s.band_volts, s.compensation.real, s.compensation.imag] for s in forward]
        ).T
        self._base = 10 ** np.rint(np.log10(np.maximum(self._was[0], 1) / 120))
        self._now, self._lowest, self._highest = (self._was.copy() for _ in range(3))
        for dial in dials:
            for key, was in dial.was.items():
                place = KEYS.index(key), dial.index
                self._now[place] = run.settings.get(dial.element, {}).get(key, was)
                if dial.index not in put_back:
                    base = self._base[dial.index]
                    self._lowest[place], self._highest[place] = _range(dial, key, base)
        self._response = Response(run.solved, run.gradients, self._now[1])
        self._cost, self._criteria = self._response.cost(), self._binding_rows()
        self._criteria = np.vstack([self._criteria, *self._range_rows(circuit.feeder.regulators)])
        self._cuts = [self._response.tap_steps(np.zeros(self._was.size))]
        modelled = self._cuts[0][0].sum()
        self._real_per_modelled = (run.total("tap_steps") + _FEW_STEPS) / (modelled + _FEW_STEPS)

    def remember(self, earlier: "Program") -> None:
        """Keep the rows of an earlier run that nearly bind. Its worst slots may be so again."""
        table = earlier._criteria.copy()
        table[:, 0] += table[:, 2:] @ (self._now - earlier._now).ravel()
        self._criteria = np.vstack([self._criteria, table[table[:, 0] > -_NEAR]])

    def zone_of(self, level: int, row: int) -> int:
        """Return the regulator that has most effect on a criterion."""
        return int(
            np.abs(self._response.excess(level)[1][row, : len(self._base)] * self._base).argmax()
        )

    def least_cost(self, reach_volts: float) -> float:
        """Return the cost, with any penalties, that the best settings within reach would have."""
        return self._solve(*self._bounds(reach_volts))[0] * self._limits.worth

    def propose(self, reach_volts: float) -> tuple[Settings, float]:
        """Return settings that can be dialled in, and the cost that is expected of them.

        Each in turn is fixed: as it was if that costs next to nothing, and else rounded. R and X go
        first, since the finer settings can make up for their rounding.
        """
        low, high = self._bounds(reach_volts)
        value, found = self._solve(low, high)
        for row, at in np.argwhere(self._lowest < self._highest)[::-1]:
            place, size = (row, at), _RESOLUTION[row] * self._base[at]
            was, wanted = self._was[place], found[place]
            if self._lowest[place] <= was:
                low[place] = high[place] = was
                kept = (value, found) if abs(wanted - was) < size / 100 else self._solve(low, high)
                if kept[0] < value + 1 or abs(wanted - was) < size / 2:
                    value, found = kept
                    continue
            whole = math.ceil(wanted / size - 0.01) if KEYS[row] == "band" else round(wanted / size)
            low[place] = high[place] = round(whole * size, 9)
            value, found = self._solve(low, high)
        settings = self._settings
        for dial in self._dials:
            values = {key: low[KEYS.index(key), dial.index] for key in dial.was}
            settings = with_values(settings, dial, values)
        return settings, self._cost[0] + self._cost[1] @ (low - self._now).ravel()

    def _bounds(self, reach_volts: float) -> tuple[Floats, Floats]:
        reach = reach_volts * np.outer([1, 1, 3, 3], self._base)
        low, high = (np.clip(self._now + x, self._lowest, self._highest) for x in (-reach, reach))
        return low, high

    def _solve(self, low: Floats, high: Floats) -> tuple[float, Floats]:
        """Return the least cost, in units of `Limits.worth`, and the settings that have it.

        The variables are the change d; each setting's distance from what it was; each criterion's
        use of its margin, and its harm; each tap's steps; and the steps past the limit.
        """
        limits, now, taps = self._limits, self._now.ravel(), low.shape[1]
        over, margin, per_change = self._criteria[:, 0], self._criteria[:, 1], self._criteria[:, 2:]
        moved, each, rows = now - self._was.ravel(), *map(sparse.eye_array, (len(now), len(over)))
        prices = np.concatenate(
            [
                *(self._cost[1] / limits.worth, np.outer(_VOLT_PRICES, 1 / self._base).ravel()),
                *(np.repeat([_MARGIN_PRICE, _HARM_PRICE], len(over)), [0] * taps, [_STEP_PRICE]),
            ]
        )
        bounds = np.tile([0, np.inf], (len(prices), 1))
        bounds[: len(now)] = np.column_stack([low.ravel() - now, high.ravel() - now])
        bounds[2 * len(now) :][: len(over), 1] = margin
        for _ in range(_MOST_CUTS):
            offsets, cuts = map(np.concatenate, zip(*self._cuts, strict=True))
            blocks = [
                [each, -each, None, None, None, None],
                [-each, -each, None, None, None, None],
                [per_change, None, -rows, -rows, None, None],
                [cuts, None, None, None, -np.tile(np.eye(taps), (len(self._cuts), 1)), None],
                [None, None, None, None, np.full((1, taps), self._real_per_modelled), -np.eye(1)],
            ]
            most = np.concatenate([-moved, moved, -over, -offsets, [limits.tap_steps]])
            best = linprog(prices, sparse.block_array(blocks), most, bounds=bounds)
            if not best.success:
                return math.inf, self._now.clip(low, high)
            change = best.x[: len(now)]
            cut = self._response.tap_steps(change)
            steps = self._real_per_modelled * (cut[0] + cut[1] @ change).sum()
            if steps <= 1.05 * (limits.tap_steps + best.x[-1]) + 0.5:
                break
            self._cuts.append(cut)
        return best.fun + self._cost[0] / limits.worth, (now + change).reshape(low.shape)

    def _binding_rows(self) -> Floats:
        """Return the criteria that bind first in the zone of each regulator that may change.

        The columns are how far each is past its aim, its margin beyond that, and its row.
        """
        found, taps = [np.zeros((1, 2 + self._was.size))], len(self._base)
        for level, (wanted, allowed) in enumerate(zip(*self._limits[:2], strict=True)):
            excess, rows = self._response.excess(level)
            per_volt = rows[:, :taps] * self._base
            zone, effect = np.abs(per_volt).argmax(axis=1), np.abs(per_volt).sum(axis=1)
            counts = np.isfinite(excess) & np.isfinite(wanted) & (effect > _LEAST_EFFECT)
            at = np.flatnonzero(counts & (self._lowest < self._highest)[0, zone])
            over = excess[at] - wanted[at]
            zones = [zone[at], per_volt[at, zone[at]] > 0]
            rank = pd.Series(over / effect[at]).groupby(zones).rank("first", ascending=False)
            table = np.column_stack([over, allowed[at] - wanted[at], rows[at]])
            found.append(table[rank <= _ROWS_A_ZONE])
        return np.vstack(found)

    def _range_rows(self, regulators: Regulators) -> Iterator[Floats]:
        """Keep each tap a step from its ends, where it would not follow, or as far as it is."""
        for way, ends in ((1, regulators.highest_positions), (-1, regulators.lowest_positions)):
            for furthest, rows in self._response.furthest_positions(way):
                over = np.minimum(furthest - way * ends + 1, 0)
                yield np.column_stack([over, np.full(len(over), np.inf), rows])


def _range(dial: Dial, key: str, base: float) -> tuple[float, float]:
    was, (low, high) = dial.was[key], (base * end[KEYS.index(key)] for end in (_LOWEST, _HIGHEST))
    if key == "vreg" and not low < was < high:
        return 0.85 * was, 1.1 * was  # It is for a PT of another voltage.
    if key == "band":
        least = _BAND_STEPS * dial.step
        return min(was, least) if was > dial.step else least, max(high, was, least)
    return min(low, was), max(high, was)
