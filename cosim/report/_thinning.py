"""Shortening a long series to what a figure can show, without losing an extreme."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.core._arrays import Floats, Ints

COLUMNS = 480
"""About two pixels each in a figure of full width."""


@dataclass(frozen=True)
class Extremes:
    """The lowest and highest value from each edge to the next. NaN where there is none."""

    edges: Ints
    low: Floats
    high: Floats

    def column(self, index: int) -> "Extremes":
        return Extremes(self.edges, self.low[:, index], self.high[:, index])


def bin_width(length: int, columns: int = COLUMNS) -> int:
    return max(-(-length // columns), 1)


def extremes(values: Any, width: int | None = None) -> Extremes:
    """Thin along the first axis, `width` rows at a time."""
    values = np.asarray(values, dtype=float)
    starts = np.arange(0, len(values), width or bin_width(len(values)))
    return Extremes(
        np.append(starts, len(values)),
        np.fmin.reduceat(values, starts),
        np.fmax.reduceat(values, starts),
    )


def means(values: Floats, width: int) -> Floats:
    """Return the mean of each `width` rows, leaving out NaN."""
    starts = np.arange(0, len(values), width)
    counts = np.add.reduceat(np.isfinite(values), starts, dtype=float)
    sums = np.add.reduceat(np.nan_to_num(values), starts)
    return np.asarray(sums / np.where(counts > 0, counts, np.nan))


def joined(parts: list[Extremes]) -> Extremes:
    """Return the extremes of a series that was thinned a piece at a time."""
    widths = np.concatenate([np.diff(part.edges) for part in parts])
    return Extremes(
        np.append(0, widths.cumsum()),
        np.concatenate([part.low for part in parts]),
        np.concatenate([part.high for part in parts]),
    )


def thinning_note(length: int, noun: str = "slots") -> str:
    width = bin_width(length)
    if width == 1:
        return ""
    return f" Each step spans {width:,} {noun}, and keeps their lowest and highest values."
