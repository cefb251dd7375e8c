"""The linear program that proposes the regulators' settings, about a run in OpenDSS."""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from cosim.core._arrays import Floats, Ints
from cosim.core._circuit import Circuit
from cosim.core._feeder import Regulators
from cosim.models._yardstick import VIOLATION_KINDS
from cosim.opendss.circuit._dials import Dial
from cosim.study.tuning._response import KEYS, Response
from cosim.study.tuning._settings import Settings, with_values
from cosim.study.tuning._trial import Candidate

# On a base of 120 V, as in Beckwith's M-2001 controls. R and X are in whole volts, which any relay
# takes. Negative ones would fit the quirks of a few days, and are not proposed.
_RESOLUTION, _LOWEST, _HIGHEST = np.array([[0.1, 0.1, 1, 1], [100, 0, 0, 0], [135, 6, 24, 24]])
_BAND_STEPS = 2
"""A band is not narrowed below this many tap steps, which is the usual rule against hunting."""
# The rest are our own choices. Prices are in units of `Limits.worth`.
_MARGIN_PRICE, _HARM_PRICE, _STEP_PRICE = 100, 5000, 300
_VOLT_PRICES = (0.05, 0.05, 0.25, 0.25)
"""Of two settings that do as well, the nearer to what it was is taken."""
_SLACK, _LEAST_EFFECT, _MOST_ROUNDS, _FEW_STEPS = 0.1, 0.02, 40, 5


class Limits(NamedTuple):
    wanted: Floats
    allowed: Floats
    """For each level of load and each criterion: the excess to aim at, and the most."""
    tap_steps: float
    worth: float
    """The least saving for which a setting is changed."""


class _Rows(NamedTuple):
    """Each wants `over + rows @ d` to be at most 0, and does harm past `margin`."""

    over: Floats
    margin: Floats
    group: Ints
    rows: Floats


class Program:
    """Settings are arrays with a row for each of `KEYS`, and a column for each regulator."""

    def __init__(
        self,
        dials: Sequence[Dial],
        circuit: Circuit,
        run: Candidate,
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
        self._now = self._as_array(run.settings)
        self._lowest, self._highest = self._was.copy(), self._was.copy()
        for dial in dials:
            for key in dial.was if dial.index not in put_back else ():
                place, base = (KEYS.index(key), dial.index), self._base[dial.index]
                self._lowest[place], self._highest[place] = _range(dial, key, base)
        self._response = Response(run.solved, run.gradients, self._now[1])
        self._cost, regulators = self._response.cost(), circuit.feeder.regulators
        self._table = _joined([*self._ranges(regulators), *self._criteria(regulators)])
        self._is_carried = np.arange(len(self._table.over)) == 0
        self._cuts = [self._response.tap_steps(np.zeros(self._was.size))]
        modelled = self._cuts[0][0].sum()
        self._real_per_modelled = (run.total("tap_steps") + _FEW_STEPS) / (modelled + _FEW_STEPS)

    def remember(self, earlier: "Program") -> None:
        """Keep the rows that an earlier run's program carried. Its worst slots may be so again."""
        old = _Rows(*(column[earlier._is_carried] for column in earlier._table))
        old = old._replace(over=old.over + old.rows @ (self._now - earlier._now).ravel())
        self._table = _joined([self._table, old])
        self._is_carried = np.append(self._is_carried, np.ones(len(old.over), dtype=bool))

    def rise_pu(self, settings: Settings, rows: Ints) -> float:
        """Return what other settings would add to some voltages, by their overvoltage rows."""
        change = (self._as_array(settings) - self._now) * [[1], [0], [1], [1]]
        middle = self._response.excess(len(self._limits.wanted) // 3)[1]
        return float(
            (middle[rows] @ change.ravel()).mean() * VIOLATION_KINDS["overvoltage"].tolerance
        )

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
        return settings, float(self._cost[0] + self._cost[1] @ (low - self._now).ravel())

    def _as_array(self, settings: Settings) -> Floats:
        found = self._was.copy()
        for dial in self._dials:
            for key, value in settings.get(dial.element, {}).items():
                found[KEYS.index(key), dial.index] = value
        return found

    def _bounds(self, reach_volts: float) -> tuple[Floats, Floats]:
        reach = reach_volts * np.outer([1, 1, 3, 3], self._base)
        low, high = (np.clip(self._now + x, self._lowest, self._highest) for x in (-reach, reach))
        return low, high

    def _solve(self, low: Floats, high: Floats) -> tuple[float, Floats]:
        """Return the least cost, in units of `Limits.worth`, and the settings that have it.

        Few of a feeder's thousands of rows bind, so they are added as they are violated. So are
        the planes that bound the tap steps.
        """
        now, table = self._now.ravel(), self._table
        for _ in range(_MOST_ROUNDS):
            best = self._solve_carried(np.column_stack([low.ravel() - now, high.ravel() - now]))
            if not best.success:
                return math.inf, self._now.clip(low, high)
            change = best.x[: len(now)]
            over = table.over + table.rows @ change
            # The worst row of each group stands for the rest.
            past = np.flatnonzero(over > _SLACK)
            past = past[np.argsort(-over[past] - _SLACK * self._is_carried[past], kind="stable")]
            worst = past[np.unique(table.group[past], return_index=True)[1]]
            cut = self._response.tap_steps(change)
            steps = self._real_per_modelled * (cut[0] + cut[1] @ change).sum()
            if steps > 1.05 * (self._limits.tap_steps + best.x[-1]) + 0.5:
                self._cuts.append(cut)
            elif self._is_carried[worst].all():
                break
            self._is_carried[worst] = True
        return best.fun + self._cost[0] / self._limits.worth, (now + change).reshape(low.shape)

    def _solve_carried(self, ranges: Floats) -> Any:
        """The variables are the change d; each setting's distance from what it was; each row's use
        of its margin, and its harm; each tap's steps; and the steps past the limit.
        """
        over, margin, _, per_change = (column[self._is_carried] for column in self._table)
        offsets, cuts = map(np.concatenate, zip(*self._cuts, strict=True))
        moved, taps = (self._now - self._was).ravel(), len(self._base)
        each, rows = sparse.eye_array(len(moved)), sparse.eye_array(len(over))
        blocks = [
            [each, -each, None, None, None, None],
            [-each, -each, None, None, None, None],
            [per_change, None, -rows, -rows, None, None],
            [cuts, None, None, None, -np.tile(np.eye(taps), (len(self._cuts), 1)), None],
            [None, None, None, None, np.full((1, taps), self._real_per_modelled), -np.eye(1)],
        ]
        most = np.concatenate([-moved, moved, -over, -offsets, [self._limits.tap_steps]])
        prices: list[Any] = [
            self._cost[1] / self._limits.worth,
            np.outer(_VOLT_PRICES, 1 / self._base).ravel(),
        ]
        prices += [np.repeat([_MARGIN_PRICE, _HARM_PRICE], len(over)), [0] * taps, [_STEP_PRICE]]
        bounds = np.tile([0, np.inf], (sum(map(len, prices)), 1))
        bounds[: len(moved)], bounds[2 * len(moved) :][: len(over), 1] = ranges, margin
        return linprog(np.concatenate(prices), sparse.block_array(blocks), most, bounds=bounds)

    def _criteria(self, regulators: Regulators) -> Iterator[_Rows]:
        """Yield those that could bind in the zone of a regulator that may change."""
        taps, (wanted, allowed) = len(self._base), self._limits[:2]
        for level in range(len(wanted)):
            excess, rows = self._response.excess(level)
            per_volt = rows[:, :taps] * self._base
            zone, effect = np.abs(per_volt).argmax(axis=1), np.abs(per_volt).sum(axis=1)
            counts = (effect > _LEAST_EFFECT) & (self._lowest < self._highest)[0, zone]
            at = np.flatnonzero(
                counts & (self._response.most_excess(level, regulators) > wanted[level])
            )
            group = 2 * (level * taps + zone[at]) + (per_volt[at, zone[at]] > 0)
            aim = wanted[level, at]
            yield _Rows(excess[at] - aim, allowed[level, at] - aim, group, rows[at])

    def _ranges(self, regulators: Regulators) -> Iterator[_Rows]:
        """Keep each tap a step from its ends, where it would not follow, or as far as it is."""
        for way, ends in ((1, regulators.highest_positions), (-1, regulators.lowest_positions)):
            for furthest, rows in self._response.furthest_positions(way):
                over = np.minimum(furthest - way * ends + 1, 0)
                yield _Rows(over, 0 * over, -1 - np.arange(len(over)), rows)


def _joined(parts: Iterable[_Rows]) -> _Rows:
    return _Rows(*map(np.concatenate, zip(*parts, strict=True)))


def _range(dial: Dial, key: str, base: float) -> tuple[float, float]:
    was, (low, high) = dial.was[key], (base * end[KEYS.index(key)] for end in (_LOWEST, _HIGHEST))
    if key == "vreg" and not low < was < high:
        return 0.85 * was, 1.1 * was  # It is for a PT of another voltage.
    if key == "band":
        least = _BAND_STEPS * dial.step
        return min(was, least) if was > dial.step else least, max(high, was, least)
    return min(low, was), max(high, was)
