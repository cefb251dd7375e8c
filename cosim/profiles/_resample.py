"""Putting a series on the slot grid.

Times are whole microseconds, so that a point on a slot's edge is exactly on it. Each slot's value
is worked out from its own points alone, and so does not depend on which other slots are asked for.
"""

from collections.abc import Callable

import numpy as np

from cosim.core._arrays import Floats, Ints

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR


def slot_edges(start: int, stop: int, slot: int) -> Ints:
    """Return when slots `start` to `stop` - 1 begin, and when the last one ends."""
    return np.arange(start, stop + 1, dtype=np.int64) * slot


def distinct_times(times: Ints) -> Ints:
    """Return the times in order, each once. `np.unique` hashes them, which is far slower."""
    ordered = np.sort(times)
    return ordered[np.diff(ordered, prepend=ordered[:1] - 1) > 0]


def typical_step(times: Ints) -> int:
    """Return the lower median of the steps between two or more rising times."""
    return int(np.quantile(np.diff(times), 0.5, method="lower"))


def interpolate(times: Ints, values: Floats, at: Ints) -> Floats:
    """Return the rows on straight lines between the points. The last point holds."""
    before = np.searchsorted(times, at, side="right") - 1
    rows: Floats = values[before]
    elapsed = at - times[before]
    if elapsed.any():
        after = np.minimum(before + 1, len(times) - 1)
        share = elapsed / np.maximum(times[after] - times[before], 1)
        rows += (values[after] - rows) * share[:, None]
    return rows


def average(times: Ints, values: Floats, edges: Ints) -> Floats:
    """Return the mean between each two edges, with every point holding until the next."""
    return averager(times, edges)(values)


def averager(times: Ints, edges: Ints) -> Callable[[Floats], Floats]:
    """Return `average` as a function of the values alone, for series that share their times."""
    inside = times[np.searchsorted(times, edges[0]) : np.searchsorted(times, edges[-1])]
    cuts = distinct_times(np.concatenate([inside, edges]))
    points = np.maximum(np.searchsorted(times, cuts[:-1], side="right") - 1, 0)
    weights = (np.diff(cuts) / (edges[1] - edges[0]))[:, None]
    firsts = np.searchsorted(cuts, edges[:-1])

    def means(values: Floats) -> Floats:
        pieces = values[points]
        pieces *= weights
        return np.add.reduceat(pieces, firsts, axis=0)

    return means
