"""The feeder's own load shapes on the slot grid. Each repeats, and slot 0 is its first point."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from cosim.core._arrays import Floats, Ints
from cosim.core._circuit import Shape
from cosim.core._errors import InputError
from cosim.profiles._resample import HOUR, interpolate, slot_edges, typical_step


class _Cycle:
    """Series that share their times and their period."""

    def __init__(self, shape: Shape, points: list[Floats], slot: int) -> None:
        times = np.rint(shape.hours * HOUR).astype(np.int64)
        self._period = max(round(shape.period_hours * HOUR), int(times[-1]) + 1)
        self._times = np.append(times, self._period)
        self._slot = slot
        values = np.column_stack(points).astype(np.float64)
        self._finer = typical_step(self._times) < slot
        if self._finer:
            # A slot may span many periods, so its mean is taken from the running integral.
            areas = values * (np.diff(self._times) / slot)[:, None]
            self._values = np.vstack([np.zeros(len(points)), areas.cumsum(axis=0)])
        else:
            self._values = np.vstack([values, values[0]])

    def rows(self, start: int, stop: int) -> Floats:
        periods, within = np.divmod(slot_edges(start, stop, self._slot), self._period)
        at_edges = interpolate(self._times, self._values, within)
        if not self._finer:
            return at_edges[:-1]
        means: Floats = np.diff(at_edges, axis=0) + np.diff(periods)[:, None] * self._values[-1]
        return means


class OwnShapes:
    """A column for each distinct shape, and a second where it has reactive points of its own."""

    def __init__(self, shapes: Sequence[Shape], slot: int) -> None:
        by_times: dict[tuple[bytes, float], list[Shape]] = defaultdict(list)
        for shape in dict.fromkeys(shapes):
            if not all(np.isfinite(part).all() for part in (shape.p, shape.q) if part is not None):
                raise InputError(f"The feeder's shape {shape.name} has a point that is no number.")
            by_times[shape.hours.tobytes(), shape.period_hours].append(shape)
        self._cycles = []
        columns: dict[Shape, tuple[int, int]] = {}
        width = 0
        for group in by_times.values():
            points: list[Floats] = []
            for shape in group:
                first = width + len(points)
                points += [shape.p] if shape.q is None else [shape.p, shape.q]
                columns[shape] = (first, width + len(points) - 1)
            width += len(points)
            self._cycles.append(_Cycle(group[0], points, slot))
        self.p_columns: Ints = np.array([columns[shape][0] for shape in shapes])
        self.q_columns: Ints = np.array([columns[shape][1] for shape in shapes])
        self.constant = all(
            np.ptp(shape.p) == 0 and (shape.q is None or np.ptp(shape.q) == 0) for shape in columns
        )

    def rows(self, start: int, stop: int) -> Floats:
        return np.hstack([cycle.rows(start, stop) for cycle in self._cycles])
