"""The look of every figure, and the marks that several share."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from cosim.core._arrays import Floats
from cosim.report._thinning import Extremes, extremes

# The palette of Okabe and Ito, which stays distinct under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, RED = "#0072b2", "#e69f00", "#009e73", "#d55e00"
PINK, SKY, BLACK = "#cc79a7", "#56b4e9", "#1c2430"
GREY, PALE = "#7d8590", "#e4e8ed"
COLOURS = (BLUE, RED, GREEN, BLACK, ORANGE, PINK, SKY)
DASHES = ("solid", (0, (5, 1.5)), (0, (1, 1)))

# Narrow enough that the text can be read on a phone. A desktop shows two side by side.
_WIDTH_INCHES = 5.4
_LONGEST_NAME = 24
_STYLE: dict[Any, Any] = {
    "font.size": 9.5,
    "figure.labelsize": 9.5,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.titlepad": 4,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-9, 9),
    "grid.color": PALE,
    "grid.linewidth": 0.6,
    "xtick.labelsize": 9,
    "ytick.labelsize": 9,
    "legend.fontsize": 9,
    "legend.frameon": False,
    "legend.columnspacing": 1.2,
    "legend.handletextpad": 0.5,
    "lines.linewidth": 1.3,
    # A name from a feeder may hold dollar signs.
    "text.parse_math": False,
}


@contextmanager
def house_style() -> Iterator[None]:
    """Draw the same whatever the caller's matplotlib settings are, and leave those as they were."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # A name in a script that the font lacks is still right in the page's text.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def new_figure(height_inches: float) -> Figure:
    return Figure(figsize=(_WIDTH_INCHES, height_inches), layout="constrained")


def single(x_label: str, y_label: str, height_inches: float = 3.5) -> tuple[Figure, Axes]:
    figure = new_figure(height_inches)
    return figure, figure.add_subplot(xlabel=x_label, ylabel=y_label)


def panels(
    titles: Sequence[str], x_label: str, y_label: str, *, share_y: bool = True
) -> tuple[Figure, list[Axes]]:
    """Return a figure with a small panel for each title."""
    columns = 1 if len(titles) < 4 else 2
    rows = -(-len(titles) // columns)
    figure = new_figure(max(0.8 + 1.3 * rows, 3.5))
    cells = figure.add_gridspec(rows, columns)
    grid: list[Axes] = []
    for at, title in enumerate(titles):
        row, column = divmod(at, columns)
        first = grid[0] if grid else None
        # The last takes what is left of its row.
        cell = cells[row, column:] if at == len(titles) - 1 else cells[row, column]
        axes = figure.add_subplot(cell, sharex=first, sharey=first if share_y else None)
        axes.set_title(title)
        axes.locator_params(nbins=8 // columns)
        above_wide = len(titles) % columns > 0 and row == rows - 2
        axes.tick_params(
            labelbottom=row == rows - 1 or above_wide, labelleft=not (share_y and column)
        )
        grid.append(axes)
    figure.supxlabel(x_label)
    figure.supylabel(y_label)
    return figure, grid


def legend(figure: Figure, axes: Axes, columns: int = 3, **options: Any) -> None:
    """Put the key of one panel above the figure, where it hides nothing."""
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=columns, **options)


def short(name: str) -> str:
    """Return a name on one line, and short enough to leave room for the plot."""
    name = "".join(c if c.isprintable() else "?" for c in name)
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}"


def span(axes: Axes, values: Extremes, colour: str, linewidth: float = 0.7, **options: Any) -> None:
    """Fill between the extremes, step by step. Where they are equal this is a line."""
    axes.fill_between(
        np.repeat(values.edges, 2)[1:-1],
        np.repeat(values.low, 2),
        np.repeat(values.high, 2),
        color=colour,
        linewidth=linewidth,
        **options,
    )


def trace(axes: Axes, values: Any, colour: str, **options: Any) -> None:
    span(axes, extremes(values), colour, **options)


def envelope(axes: Axes, lowest: Any, highest: Any, band_pu: tuple[float, float]) -> None:
    low, high = extremes(lowest), extremes(highest)
    span(axes, Extremes(low.edges, low.low, high.high), SKY, alpha=0.25, linewidth=0)
    span(axes, high, RED, label="Highest node")
    span(axes, low, BLUE, label="Lowest node")
    band(axes, band_pu)


def band(axes: Axes, band_pu: tuple[float, float]) -> None:
    for limit, label in zip(band_pu, ("{:g}-{:g} pu".format(*band_pu), None), strict=True):
        axes.axhline(limit, color=BLACK, linewidth=0.8, linestyle=(0, (4, 3)), label=label)


def scale_to_fit(axes: Axes, values: Floats, axis: str = "y") -> str:
    """Use a log scale where a few large values would flatten the rest. Return a caption's note."""
    values = values[np.isfinite(values)]
    if not len(values) or values.min() <= 0 or values.max() < 10 * values.min():
        return ""
    axes.set(**{f"{axis}scale": "log"})
    log_ticks(axes.yaxis if axis == "y" else axes.xaxis, values)
    return " The scale is logarithmic."


def log_ticks(ticks: Axis, values: Floats) -> None:
    subs = (1.0, 2.0, 5.0) if values.max() < 200 * values.min() else (1.0,)
    ticks.set_major_locator(LogLocator(subs=subs))
    ticks.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ticks.set_minor_locator(NullLocator())


def dot_size(count: int) -> float:
    """Return a marker's diameter, in points, that suits a figure with so many."""
    return float(np.clip(60 / np.sqrt(max(count, 1)), 1.4, 5.5))
