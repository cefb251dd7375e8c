"""Putting a series on the slot grid.

Times are whole microseconds, so that a point on a slot's edge is exactly on it. Each slot's value
is worked out from its own points alone, and so does not depend on which other slots are asked for.
"""

import numpy as np

from cosim.core._arrays import Floats, Ints

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR


def slot_edges(start: int, stop: int, slot: int) -> Ints:
    """Return when slots `start` to `stop` - 1 begin, and when the last one ends."""
    return np.arange(start, stop + 1, dtype=np.int64) * slot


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
    cuts = np.union1d(times[(times > edges[0]) & (times < edges[-1])], edges)
    pieces = values[np.searchsorted(times, cuts[:-1], side="right") - 1]
    pieces *= (np.diff(cuts) / (edges[1] - edges[0]))[:, None]
    return np.add.reduceat(pieces, np.searchsorted(cuts, edges[:-1]), axis=0)
