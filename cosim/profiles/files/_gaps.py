"""Filling the short gaps in a file's series, and listing the long ones."""

from dataclasses import replace

import numpy as np

from cosim.core._arrays import Bools, Ints
from cosim.core._limits import MAX_FILE_BYTES
from cosim.profiles.files._request import Request, counted, duration
from cosim.profiles.files._series import Gaps
from cosim.profiles.files._timeline import Timeline

MAX_VALUES = MAX_FILE_BYTES // 8
"""The most that filling or averaging may make: as much memory as the largest file allowed."""


def fill_gaps(line: Timeline, request: Request) -> tuple[Timeline, Gaps]:
    """Return finite values: on a straight line across a short gap, and held across a long one."""
    line = _with_missing_rows(line, request)
    edges = np.append(line.times, line.times[-1] + line.step)
    long_gaps = []
    filled_gaps = filled_values = longest = 0
    for column, values in enumerate(line.values.T):
        missing = np.isnan(values)
        if not missing.any():
            continue
        first, stop = _runs(missing)
        lengths = edges[stop] - edges[first]
        short = lengths <= request.max_gap
        values[missing] = np.interp(line.times[missing], line.times[~missing], values[~missing])
        for begin, end in zip(first[~short], stop[~short], strict=True):
            if begin:
                values[begin:end] = values[begin - 1]
            long_gaps.append((column, edges[begin], edges[end], line.rows[begin]))
        filled_gaps += int(short.sum())
        filled_values += int((stop - first)[short].sum())
        longest = max(longest, int(lengths[short].max(initial=0)))
    if filled_gaps:
        request.note(
            f"filled {counted(filled_values, 'missing value')} in {counted(filled_gaps, 'gap')} "
            f"by interpolation; the longest gap is {duration(longest)}."
        )
    return line, Gaps(*np.array(long_gaps, dtype=np.int64).reshape(-1, 4).T)


def _runs(flags: Bools) -> tuple[Ints, Ints]:
    changes = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return changes[::2], changes[1::2]


def _with_missing_rows(line: Timeline, request: Request) -> Timeline:
    """Add an empty row for each that a short gap lacks, and one to mark where a long gap starts."""
    spans = np.diff(line.times, append=line.times[-1] + line.step)
    counts = np.maximum(np.ceil(spans / line.step - 0.5), 1).astype(np.int64)
    counts = np.where(spans - line.step > request.max_gap, np.minimum(counts, 2), counts)
    if counts.sum() == len(counts):
        return line
    if counts.sum(dtype=np.float64) * line.values.shape[1] > MAX_VALUES:
        raise request.error(
            "its gaps are too large to fill. Correct the times, or lower --max-gap-minutes.",
            int(line.rows[counts.argmax()]),
        )
    source = np.repeat(np.arange(len(counts)), counts)
    added = np.arange(len(source)) - (counts.cumsum() - counts)[source]
    values = line.values[source]
    values[added > 0] = np.nan
    # A gap between two rows is reported at the later one, where the time jumps.
    rows = line.rows[source + (added > 0)]
    return replace(line, times=line.times[source] + added * line.step, values=values, rows=rows)
