"""The model that rules slots out, so that OpenDSS need solve only those that could bind.

Every reading of a slot is its exact value with no plant, plus a change

    a p + b q + c (p^2 + q^2) + (a row for each tap and bank) @ (their steps).

The coefficients come from OpenDSS in the lightest and the heaviest slot, and are interpolated by
net load. The controls settle on these readings at each size of a grid. Between two moves of theirs
the criteria are smooth, so they are taken at the two ends, with the model's error as a margin.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cosim.core._arrays import Bools, Complexes, Floats, Ints
from cosim.study.hosting._bench import Bench, SlotGroup
from cosim.study.hosting._plant import POWER_FACTOR, NewPlant

_UNSEEN = 0.5
"""The margin leaves out so many tolerances of the model's error."""
# The errors are shares: of the whole change; of the plant's, the taps' and the banks' parts of it;
# and of its part from the load. They were chosen against brute force on drawn feeders.
_NET_ERROR, _ERRORS = 0.03, (0.01, 0.01, 0.1, 0.25)
_SIGNAL_ERRORS = 4
"""For a control's signal, these errors are taken so many times."""
_EDGE_ERROR = 0.03
"""A control may act at a size that is so much larger or smaller than the model has it."""
_SIZES, _LONGEST_RUN, _HALVINGS, _MOST_ACTIONS = 24, 8, 3, 40
_SAMPLED_RUNS, _CHANGED_NODES, _NUMBERS_TOGETHER = 150, 12, 200_000


class Suspect(NamedTuple):
    """Some sizes at which a slot may fail, with the state that is expected of its devices."""

    size: float
    """The least at which it may."""
    slot: int
    low: float
    high: float
    state: tuple[int, ...]
    """Empty if the suspicion is of the change of voltage, or of hunting."""


def fit(bench: Bench, block: SlotGroup, plant: NewPlant, top: float) -> Complexes | None:
    """Return a, b and c for each anchor, or None if a plant of size `top` has no solution."""
    kw = float(plant.kw(top, block.sun.max()))
    kvar = -0.4 * np.sign(kw) * plant.kva(top, 1.0) * POWER_FACTOR
    powers = np.array([kw, kw / 2, complex(kw, kvar)] if kvar else [kw, kw / 2], dtype=complex)
    terms = np.linalg.pinv(_terms(powers.real / kw, powers.imag / kw)) / [[kw], [kw], [kw**2]]
    found = []
    for slot in block.anchors:
        truths = [bench.held(slot, power) for power in powers]
        if not all(truths):
            return None
        found.append(terms @ ([*map(bench.read, filter(None, truths))] - slot.readings))
    return np.array(found)


class Screening:
    def __init__(self, bench: Bench, block: SlotGroup, plant: NewPlant, fitted: Complexes) -> None:
        self._bench, self._block, self._plant = bench, block, plant
        light, heavy = np.concatenate([fitted, block.per_step], axis=1)
        self._effects = np.vstack([light, heavy - light]).astype(np.complex64)
        taps = len(bench.circuit.feeder.regulators.names)
        counts = 3, taps, len(light) - 3 - taps, len(light)
        errors = np.repeat(_ERRORS, counts)
        self._errors = (np.abs(self._effects) * errors[:, None]).astype(np.float32)
        self._signals = np.arange(light.shape[1] - bench.controls.count, light.shape[1])
        self._terminal = self._effects[:, bench.terminals].real.mean(axis=1)
        self._terminal_pu = block.readings[:, bench.terminals].real.mean(axis=1)

    def suspects(self, top: float) -> list[Suspect]:
        """Return every range of sizes up to `top` that is not ruled out, the smallest first."""
        slots, grid = np.divmod(np.arange(len(self._block.slots) * (_SIZES + 1)), _SIZES + 1)
        sizes = grid * top / _SIZES
        moved, hunting = self._settled(slots, sizes)
        found = [Suspect(sizes[i - 1], int(slots[i]), sizes[i], sizes[i], ()) for i in hunting]
        found += self._by_change(slots, sizes)
        # The grid is made finer where the state changes, since others may come in between.
        for _ in range(_HALVINGS):
            at = np.flatnonzero(_changes(moved, grid))
            middle = (grid[at - 1] + grid[at]) / 2
            between = self._settled(slots[at], middle * top / _SIZES)[0]
            slots, grid = np.insert(slots, at, slots[at]), np.insert(1.0 * grid, at, middle)
            moved = np.insert(moved, at, between, axis=0)
        # A run is some sizes in a row at which a slot has one state. It ends where that changes.
        changes = _changes(moved, grid)
        first = np.flatnonzero(changes | ((grid % _LONGEST_RUN == 0) & (grid < _SIZES)))
        edges, errors = grid[first] * top / _SIZES, _EDGE_ERROR * changes[first]
        ends = np.roll(edges * (1 + errors), -1)
        ends = np.where(ends > 0, np.minimum(ends, top), top)
        return sorted(found + self._among(slots[first], edges * (1 - errors), ends, moved[first]))

    def doubts(self, size: float) -> list[Suspect]:
        """Return the slots that may fail at one size if a control is nearer to acting, or less."""
        ways, slots = np.divmod(np.arange(2 * len(self._block.slots)), len(self._block.slots))
        sizes = np.full(len(slots), size)
        moved, hunting = self._settled(slots, sizes, 1 - 2 * ways)
        differs = (moved != self._settled(slots, sizes)[0]).any(axis=1)
        found = {s.slot for s in self._among(*(x[differs] for x in (slots, sizes, sizes, moved)))}
        return [Suspect(size, slot, size, size, ()) for slot in {*found, *slots[hunting].tolist()}]

    def _features(self, slots: Ints, sizes: Floats, moved: Floats) -> Floats:
        """Return what multiplies each row of the effects. The plant is on its curve."""
        plant, sun, weight = self._plant, self._block.sun[slots], self._block.weight[slots, None]
        kw, kvar = plant.kw(sizes, sun), np.zeros(len(slots))
        if plant.gives_kvar:
            light, more = self._terminal.reshape(2, -1)
            a, b, c = (light[:3] + weight * more[:3]).T
            others = (
                self._terminal_pu[slots] + moved @ light[3:] + weight[:, 0] * (moved @ more[3:])
            )
            for _ in range(2):
                idle_pu = others + a * kw + c * (kw**2 + kvar**2)
                kvar = plant.on_curve(idle_pu, b, plant.kva(sizes, sun))
        own = np.hstack([_terms(kw, kvar), moved], dtype=np.float32)
        return np.hstack([own, own * weight], dtype=np.float32)

    def _settled(self, slots: Ints, sizes: Floats, ways: Ints | None = None) -> tuple[Floats, Ints]:
        """Return the steps that each device has made in the end, and where the controls hunt.

        `ways` is 1 to widen every dead band by the model's error, and -1 to narrow it.
        """
        block, signals = self._block, self._signals
        moved, at = np.zeros((len(slots), block.states.shape[1])), np.arange(len(slots))
        unmoved, effects = block.readings[:, signals].real, self._effects[:, signals].real.copy()
        for _ in range(_MOST_ACTIONS):
            features = self._features(slots[at], sizes[at], moved[at])
            leeway = np.zeros((len(at), len(signals)))
            if ways is not None:
                leeway += (
                    np.abs(features) @ self._errors[:, signals] * _SIGNAL_ERRORS * ways[at, None]
                )
            now, states = (
                unmoved[slots[at]] + features @ effects,
                block.states[slots[at]] + moved[at],
            )
            moves = self._bench.controls.moves(now, states, leeway)
            moved[at] += moves
            if not len(at := at[moves.any(axis=1)]):
                break
        return moved, at

    def _among(self, slots: Ints, low: Floats, high: Floats, moved: Floats) -> list[Suspect]:
        """Return those of some runs that may fail."""
        ends = [self._features(slots, sizes, moved) for sizes in (low, high)]
        if not len(slots) or not len(rows := self._rows_that_bind(slots, ends)):
            return []
        share = np.full(len(slots), np.inf)
        for some, (before, after) in self._over(slots, ends, rows):
            run, row = np.nonzero(np.maximum(before, after) > 0)
            before, after = before[run, row], after[run, row]
            crossing = np.where(before > 0, 0, -before / np.maximum(after - before, 1e-12))
            np.minimum.at(share, some[run], crossing)
        states = (self._block.states[slots] + moved).astype(int)
        return [
            Suspect(size, int(slots[at]), low[at], high[at], tuple(states[at].tolist()))
            for at in np.flatnonzero(share <= 1)
            for size in [low[at] + share[at] * (high[at] - low[at])]
        ]

    def _rows_that_bind(self, slots: Ints, ends: list[Floats]) -> Ints:
        """Return the criteria that could fail. Of very many, return the worst in some runs."""
        criteria, sizes = self._bench.criteria, np.abs(self._block.readings)
        reach = np.abs(np.vstack(ends)).max(axis=0) @ (1.1 * np.abs(self._effects) + self._errors)
        furthest = np.maximum(*(criteria.excess(x) for x in (sizes.max(0), sizes.min(0))))
        over = furthest + np.abs(criteria.scale) * reach[criteria.phasor] - self._bench.allowed
        rows = np.flatnonzero(over > 0)
        if len(rows) * len(slots) < 10 * _NUMBERS_TOGETHER:
            return rows
        last = np.flatnonzero(slots != np.append(slots[1:], -1))
        sample = np.union1d(last, np.arange(0, len(slots), len(slots) // _SAMPLED_RUNS + 1))
        features = np.vstack([ends[1][sample], ends[0][sample[::3]]])
        kinds = np.split(np.arange(len(rows)), np.flatnonzero(np.diff(criteria.scale[rows])) + 1)
        worst = [
            kind[over[:, kind].argmax(axis=1)]
            for _, (over,) in self._over(slots[np.append(sample, sample[::3])], [features], rows)
            for kind in kinds
        ]
        return np.asarray(rows[np.unique(np.concatenate(worst))])

    def _over(
        self, slots: Ints, features: list[Floats], rows: Ints
    ) -> Iterator[tuple[Ints, list[Floats]]]:
        """Yield some runs at a time, with how far each row may be past what is allowed."""
        criteria, columns = self._bench.criteria, self._bench.criteria.phasor[rows]
        scale = criteria.scale[rows].astype(np.float32)
        bounds = criteria.values_at(self._bench.allowed)[rows].astype(np.float32)
        effects = np.ascontiguousarray(self._effects[:, columns]).view(np.float32)
        unmoved, errors = self._block.readings[:, columns], self._errors[:, columns]

        def over(start: Complexes, own: Floats) -> Floats:
            change = (own @ effects).view(np.complex64)
            error = np.abs(scale) * (_NET_ERROR * np.abs(change) + np.abs(own) @ errors)
            return np.asarray(
                scale * (np.abs(start + change) - bounds) + np.maximum(error - _UNSEEN, 0)
            )

        parts = len(slots) * len(rows) // _NUMBERS_TOGETHER + 1
        for some in np.array_split(np.arange(len(slots)), parts):
            yield some, [over(unmoved[slots[some]], each[some]) for each in features]

    def _by_change(self, slots: Ints, sizes: Floats) -> list[Suspect]:
        """Return the slots in which the voltage may change too much, with the devices held."""
        bench, (count, devices) = self._bench, self._block.states.shape
        if not bench.max_change_pu:
            return []
        features = self._features(slots, sizes, np.zeros((len(slots), devices)))
        of_nodes = self._effects[:, : bench.nodes].real
        extremes = features[[*features[:, :2].argmax(axis=0), *features[:, :2].argmin(axis=0)]]
        nodes = np.unique(np.argsort(np.abs(extremes @ of_nodes), axis=1)[:, -_CHANGED_NODES:])
        change = np.abs(features @ of_nodes[:, nodes]) * (1 + _NET_ERROR)
        change += np.abs(features) @ self._errors[:, nodes]
        over = (change.max(axis=1) - bench.max_change_pu).reshape(count, -1)
        found = []
        for slot in np.flatnonzero((over > 0).any(axis=1)).tolist():
            past = np.flatnonzero(over[slot] > 0)
            around = slice(past[0] - 1, past[0] + 1)
            size = float(np.interp(0, over[slot, around], sizes[around]))
            # With volt-var the change may fall again, so its peak is tried as well as its end.
            ends = {sizes[over[slot].argmax()], sizes[past[-1]]}
            found += [Suspect(size, slot, size, end, ()) for end in ends]
        return found


def _changes(moved: Floats, grid: Floats) -> Bools:
    """Return where a slot's state is not what it was at the size before."""
    return np.asarray((moved != np.roll(moved, 1, axis=0)).any(axis=1) & (grid > 0))


def _terms(kw: Floats, kvar: Floats) -> Floats:
    return np.column_stack([kw, kvar, kw**2 + kvar**2])
