"""The feeder drawn from its bus coordinates."""

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from cosim.report import _drawing as draw
from cosim.report._page import Chart
from cosim.report._reading import Run
from cosim.report._words import number

_SMALLEST_RANGE_PU = 1e-6


def feeder_maps(run: Run) -> list[Chart]:
    """Return the two maps, or none where the coordinates do not make a picture."""
    places = run.buses.dropna().set_index("bus")
    nodes = run.nodes.join(places, on="bus", how="inner")
    if nodes.empty or len(places.drop_duplicates()) < 2:
        return []
    ends = run.branches.join(places, on="from_bus").join(places.add_suffix("_to"), on="to_bus")
    lines = ends[["x", "y", "x_to", "y_to"]].dropna()
    note = " Positions are the feeder's own coordinates, which have no unit."
    if missing := len(run.buses) - len(places):
        note += f" Left out for want of them: {missing:,} of {len(run.buses):,} buses."

    target, slot = run.scenario.target_pu, run.summary["worst_slot"]
    deviation = (nodes["v_ac_pu"] - target).abs()
    reach = max(deviation.max(), _SMALLEST_RANGE_PU)
    voltage = _draw_map(
        nodes.assign(value=nodes["v_ac_pu"], severity=deviation),
        lines,
        "AC voltage, pu",
        "coolwarm",
        Normalize(target - reach, target + reach),
    )
    least, most = nodes.groupby("bus")["error_max_pu"].max().agg(["min", "max"])
    error = _draw_map(
        nodes.assign(value=nodes["error_max_pu"], severity=nodes["error_max_pu"]),
        lines,
        "Largest voltage error, pu",
        "viridis_r",
        Normalize(least, max(most, least + _SMALLEST_RANGE_PU)),
    )
    return [
        Chart(
            "map_voltage",
            "Voltage at the worst slot",
            f"Each bus at slot {slot:,}, by its phase farthest from {target:g} pu.{note}",
            voltage,
        ),
        Chart(
            "map_error",
            f"Error of {run.summary['model']}",
            f"Each bus by its largest error against AC, over all phases and slots.{note}",
            error,
        ),
    ]


def _draw_map(
    nodes: pd.DataFrame, lines: pd.DataFrame, label: str, colours: str, scale: Normalize
) -> Figure:
    # The most severe are drawn last, so that a crowd of buses cannot hide them.
    buses = nodes.sort_values("severity", kind="stable").drop_duplicates("bus", keep="last")
    width, height = np.ptp(buses[["x", "y"]].to_numpy(), axis=0)
    figure = draw.new_figure(1 + float(np.clip(5 * height / width if width else 5, 2, 5)))
    axes = figure.add_subplot()
    segments = list(lines.to_numpy().reshape(-1, 2, 2))
    axes.add_collection(LineCollection(segments, colors=draw.GREY, linewidths=0.6, zorder=1))
    size = 1.5 * draw.dot_size(len(buses))
    dots = axes.scatter(
        buses["x"],
        buses["y"],
        c=buses["value"],
        s=size**2,
        cmap=colours,
        norm=scale,
        edgecolors=draw.GREY,
        linewidths=0.4 if size > 4 else 0,
        zorder=2,
    )
    worst = buses.iloc[-1]
    axes.plot(
        worst["x"],
        worst["y"],
        "o",
        color=draw.BLACK,
        mfc="none",
        markersize=size + 5,
        label=f"Worst shown: node {draw.short(worst['node'])}, {number(worst['value'], 5)} pu",
    )
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_axis_off()
    bar = figure.colorbar(dots, label=label, location="bottom", shrink=0.8, aspect=35, pad=0.02)
    bar.ax.locator_params(nbins=5)
    draw.legend(figure, axes)
    return figure
