"""The feeder's own shapes on the slot grid, read as OpenDSS reads them.

OpenDSS moves its clock on before it solves, so each slot is read at its end.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from cosim.core._arrays import Floats, Ints
from cosim.core._errors import InputError
from cosim.core._shapes import Shape
from cosim.profiles._resample import HOUR, SECOND, slot_edges

_ON_A_POINT_HOURS = 1e-5
"""A time this close to one of a shape's points takes that point's value, as it does in OpenDSS."""


class _Cycle:
    """Series that share their times."""

    def __init__(self, shape: Shape, points: list[Floats], slot: int) -> None:
        self._shape, self._slot = shape, slot
        self._values = np.column_stack(points).astype(np.float64)

    def rows(self, start: int, stop: int) -> Floats:
        shape = self._shape
        # The engine's own sum, since round-off decides a slot that ends halfway between points.
        whole, rest = np.divmod(slot_edges(start, stop, self._slot)[1:], HOUR)
        hours = whole + rest / SECOND / 3600 + shape.lead_hours
        if shape.hours is not None and len(self._values) > 1:
            return self._between(shape.hours, hours)
        counted = (np.floor if shape.steps else np.rint)(hours / shape.interval_hours)
        return np.asarray(self._values[(counted.astype(np.int64) - 1) % len(self._values)])

    def _between(self, times: Floats, hours: Floats) -> Floats:
        """Read points that have times. Before the first, OpenDSS rises from 0 at hour 0."""
        period = max(times[-1], _ON_A_POINT_HOURS)
        hours = np.where(hours > period, hours - np.trunc(hours / period) * period, hours)
        after = np.minimum(np.searchsorted(times, hours - _ON_A_POINT_HOURS), len(times) - 1)
        first = after == 0
        earlier = np.where(first, 0.0, times[after - 1])
        share = (hours - earlier) / np.maximum(times[after] - earlier, _ON_A_POINT_HOURS)
        on_a_point = np.abs(times[after] - hours) < _ON_A_POINT_HOURS
        share = np.where(on_a_point, 1.0, 0.0 if self._shape.steps else share)[:, None]
        before = self._values[after - 1] * ~first[:, None]
        return np.where(
            share == 1, self._values[after], before + (self._values[after] - before) * share
        )


class OwnShapes:
    """A column for each distinct shape, and a second where it has reactive points of its own."""

    def __init__(self, shapes: Sequence[Shape], slot: int) -> None:
        by_times: dict[tuple[object, ...], list[Shape]] = defaultdict(list)
        for shape in dict.fromkeys(shapes):
            if not all(np.isfinite(part).all() for part in (shape.p, shape.q) if part is not None):
                raise InputError(f"The feeder's shape {shape.name} has a point that is no number.")
            times = shape.interval_hours if shape.hours is None else shape.hours.tobytes()
            by_times[times, len(shape.p), shape.steps, shape.lead_hours].append(shape)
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

    def p(self, start: int, stop: int) -> Floats:
        """Return a column for each of the shapes, in the order given."""
        return self.rows(start, stop).take(self.p_columns, axis=1)


def rises_from_zero(shape: Shape, slot: int, start: int, stop: int) -> bool:
    """Return whether any of these slots falls before the first point of an `hour=` shape."""
    times = shape.hours
    if times is None or len(times) < 2 or times[0] <= 0 or shape.p[0] == 0:
        return False
    ones = Shape(shape.name, np.ones(len(times)), hours=times, lead_hours=shape.lead_hours)
    two_periods = int(2 * times[-1] * HOUR // slot) + 2
    return bool((OwnShapes([ones], slot).p(start, min(stop, start + two_periods)) < 1).any())
