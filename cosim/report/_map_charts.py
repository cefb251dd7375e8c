"""The feeder as a map, with each bus coloured by the worst of its nodes."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from cosim.report import _drawing as draw
from cosim.report._layout import Layout, lay_out
from cosim.report._page import Chart
from cosim.report._reading import Run
from cosim.results._wording import band_text, significant

_SMALLEST_RANGE_PU = 1e-6


def feeder_maps(run: Run) -> list[Chart]:
    nodes, layout = run.nodes, lay_out(run.nodes, run.buses, run.branches)
    target, slot = run.scenario.target_pu, run.summary["worst_slot"]
    deviation = (nodes["v_ac_pu"] - target).abs()
    reach = max(deviation.max(), _SMALLEST_RANGE_PU)
    voltage = _shaded_map(
        nodes.assign(value=nodes["v_ac_pu"], severity=deviation),
        layout,
        "AC voltage, pu",
        "coolwarm",
        Normalize(target - reach, target + reach),
    )
    least, most = nodes.groupby("bus")["error_max_pu"].max().agg(["min", "max"])
    error = _shaded_map(
        nodes.assign(value=nodes["error_max_pu"], severity=nodes["error_max_pu"]),
        layout,
        "Largest voltage error, pu",
        "viridis_r",
        Normalize(least, max(most, least + _SMALLEST_RANGE_PU)),
    )
    return [
        Chart(
            "map_voltage",
            "Voltage at the worst slot",
            f"Each bus at {run.clock.at(slot)}, by its phase farthest from {target:g} pu."
            + layout.note,
            voltage,
        ),
        Chart(
            "map_error",
            f"Error of {run.summary['model']}",
            f"Each bus by its largest error against AC, over all phases and slots.{layout.note}",
            error,
        ),
    ]


def band_map(run: Run, layout: Layout) -> Chart:
    """Mark the buses that left the band at any time."""
    nodes, (lowest, highest) = run.nodes.join(layout.places, on="bus"), run.band_pu
    figure, axes = network(layout)
    size = 1.5 * draw.dot_size(len(layout.places))
    low, high = nodes["v_min_pu"] < lowest, nodes["v_max_pu"] > highest
    inside = ~(low | high).groupby(nodes["bus"]).transform("any")
    for chosen, label, colour, marker, scale in (
        (inside, "Always inside", "#b4bac2", "o", 0.6),
        (high, f"Over {highest:g} pu", draw.RED, "^", 1.2),
        (low, f"Under {lowest:g} pu", draw.BLUE, "v", 1.2),
    ):
        buses = nodes[chosen].drop_duplicates("bus")
        style: dict[str, Any] = {"color": colour, "markersize": scale * size, "mew": 0}
        axes.plot(buses["x"], buses["y"], marker, label=f"{label} ({len(buses):,})", **style)
    draw.legend(figure, axes, markerscale=6 / size, handlelength=1)
    caption = f"Buses with a phase outside {band_text(run.scenario)} in any slot.{layout.note}"
    return Chart("map_band", "Where the band is broken", caption, figure)


def network(layout: Layout) -> tuple[Figure, Axes]:
    width, height = np.ptp(layout.places.to_numpy(), axis=0)
    figure = draw.new_figure(1 + float(np.clip(5 * height / width if width else 5, 2, 5)))
    axes = figure.add_subplot()
    segments = list(layout.lines.to_numpy().reshape(-1, 2, 2))
    axes.add_collection(LineCollection(segments, colors=draw.GREY, linewidths=0.6, zorder=1))
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_axis_off()
    return figure, axes


def _shaded_map(
    nodes: pd.DataFrame, layout: Layout, label: str, colours: str, scale: Normalize
) -> Figure:
    # The most severe are drawn last, so that a crowd of buses cannot hide them.
    ordered = nodes.join(layout.places, on="bus").sort_values("severity", kind="stable")
    buses = ordered.drop_duplicates("bus", keep="last")
    figure, axes = network(layout)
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
        label=f"Worst: node {draw.short(worst['node'])}, {significant(worst['value'], 5)} pu",
    )
    bar = figure.colorbar(dots, label=label, location="bottom", shrink=0.8, aspect=35, pad=0.02)
    bar.ax.locator_params(nbins=5)
    draw.legend(figure, axes)
    return figure
