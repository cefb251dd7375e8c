"""How a run would change with its regulators' settings, to first order.

Let A take tap steps to the relays' readings. With the settings changed by d, the taps that centre
every reading in its band move, in slot t, by

    A^-1 (error[t] + d_vreg - Re((d_R + j d_X) per_compensation[t])).

The cost and each criterion are linear in that move. A reading may rest anywhere in its band, so a
criterion is taken at the worst edge of every band. A tap follows its centre with a play of its band
less one step, and the number of steps that it then makes is convex in d.

Each function of d is an offset and a row. d has every vreg, then every band, R and X.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from cosim.core._arrays import Floats, Ints
from cosim.core._feeder import Regulators
from cosim.study.tuning._trial import NAMEPLATE, Gradients, Solved

KEYS = ("vreg", "band", "R", "X")


class Response:
    def __init__(self, solved: Solved, gradients: Mapping[int, Gradients], band: Floats) -> None:
        self._solved, self._band = solved, band
        nearest = (min(gradients, key=lambda x: abs(x - at)) for at in range(len(solved.worst)))
        self._levels = [gradients[level] for level in nearest]
        per_step = np.array([level.reading for level in self._levels])[solved.level]
        acts = solved.regulating[:, :, None] & solved.regulating[:, None, :]
        self._steps_per_volt = np.linalg.pinv(per_step * acts, rcond=1e-3)
        self._step_volts = np.maximum(np.abs(self._levels[0].reading.diagonal()), 1e-9)
        self._data = np.flatnonzero(solved.index >= 0)

    def cost(self) -> tuple[float, Floats]:
        solved, data = self._solved, self._data
        per_step = np.array([level.cost for level in self._levels])[solved.level[data]]
        centring, rows = self._of_settings(per_step, data)
        return solved.cost[data].sum() + centring.sum(), rows.sum(axis=0)

    def excess(self, level: int) -> tuple[Floats, Floats]:
        """Return every criterion, each in the slot of this level in which it was worst."""
        solved = self._solved
        return self._at_edge(solved.worst[level], self._per_step(level), solved.worst_at[level])

    def most_excess(self, level: int, regulators: Regulators) -> Floats:
        """Return the most that the taps' ranges let each of those become."""
        solved, per_step = self._solved, self._per_step(level)
        ends = regulators.lowest_positions, regulators.highest_positions
        rises = (per_step * (end - solved.positions[solved.worst_at[level]]) for end in ends)
        return np.asarray(solved.worst[level] + np.maximum(*rises).sum(axis=1))

    def furthest_positions(self, way: int) -> Iterator[tuple[Floats, Floats]]:
        """Yield each tap's highest position times `way`, in the data and at the extremes."""
        positions, each = way * self._solved.positions, way * np.eye(len(self._band))
        for level in np.unique(self._solved.level):
            slots = np.flatnonzero(self._solved.level == level)
            if level != len(self._levels) + NAMEPLATE:
                yield self._at_edge(
                    positions[slots].max(0), each, slots[positions[slots].argmax(0)]
                )

    def tap_steps(self, change: Floats) -> tuple[Floats, Floats]:
        """Return, for each tap, the plane that touches its number of steps at this change."""
        solved, data, count = self._solved, self._data, len(self._band)
        vreg, band, r, x = change.reshape(len(KEYS), count)
        volts = solved.error_volts + vreg - ((r + 1j * x) * solved.per_compensation).real
        centres = (solved.positions + np.einsum("trk,tk->tr", self._steps_per_volt, volts))[data]
        offsets, rows = np.zeros(count), np.zeros((count, len(change)))
        for at, step in enumerate(self._step_volts):
            play = self._band[at] / step - 1
            if turns := turning_points(centres[:, at].tolist(), max(play + band[at] / step, 0)):
                # Each swing takes its height, less the play.
                ways = np.sign(np.diff(centres[turns, at]))
                weights = np.outer(-np.diff(ways, prepend=0, append=0), np.eye(count)[at])
                centring, of_turns = self._of_settings(weights, data[turns])
                rows[at] = of_turns.sum(axis=0)
                rows[at, count + at] = -len(ways) / step
                as_run = (weights * solved.positions[data[turns]]).sum()
                offsets[at] = as_run + centring.sum() - len(ways) * play
        return offsets, rows

    def _per_step(self, level: int) -> Floats:
        return (self._levels[level].phasors * self._solved.per_phasor[level, :, None]).real

    def _at_edge(
        self, values: Floats | Ints, per_step: Floats, slots: Ints
    ) -> tuple[Floats, Floats]:
        """Return these values as functions of d, with every relay at the edge that raises them."""
        (centring, rows), count = self._of_settings(per_step, slots), len(self._band)
        rows[:, count : 2 * count] = per_band = np.abs(rows[:, :count]) / 2
        return values + centring + per_band @ self._band, rows

    def _of_settings(self, per_step: Floats, slots: Ints) -> tuple[Floats, Floats]:
        """Turn the effects of tap steps in these slots into functions of d."""
        per_volt = np.einsum("tr,trk->tk", per_step, self._steps_per_volt[slots])
        amps = self._solved.per_compensation[slots]
        rows = np.hstack([per_volt, 0 * per_volt, -per_volt * amps.real, per_volt * amps.imag])
        return (per_volt * self._solved.error_volts[slots]).sum(axis=1), rows


def turning_points(path: list[float], play: float) -> list[int]:
    """Return the ends of the path's swings of more than `play`: highs and lows in turn."""
    turns, low, high, way = [], 0, 0, 0
    for at, value in enumerate(path):
        low, high = at if value < path[low] else low, at if value > path[high] else high
        if way <= 0 and value - path[low] > play:
            turns.append(low)
            way, high = 1, at
        elif way >= 0 and path[high] - value > play:
            turns.append(high)
            way, low = -1, at
    return [*turns, high if way > 0 else low] if turns else []
