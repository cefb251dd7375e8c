"""The page of a hosting study: maps of capacity, what limits it, and how it falls with distance."""

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm

from cosim.core._words import counted
from cosim.report import _drawing as draw
from cosim.report import _words as words
from cosim.report._assessment_page import COLOURS, TITLES, violations_section
from cosim.report._layout import Layout, lay_out
from cosim.report._map_charts import network
from cosim.report._page import Cell, Chart, Page, PageTable, Section
from cosim.results._hosting import LIMITS, SCREEN_HEADINGS, Hosting
from cosim.results._wording import duration

_LISTED_BUSES = 300
_MARKERS = "^vsDoXP"


def hosting_page(hosting: Hosting) -> Page:
    summary, request, (nodes, buses, branches) = (
        hosting.summary,
        hosting.summary["request"],
        hosting.layout(),
    )
    nodes["bus"] = nodes["node"].str.rpartition(".")[0]
    layout, sections = lay_out(nodes, buses, branches), []
    table = hosting.capacities.join(layout.places, on="bus")
    table = table.join(nodes.groupby("bus")["distance_km"].first(), on="bus")
    cases = {str(case): own for case, own in table.groupby("case", sort=False)}
    noun = "load" if request["kind"] == "load" else "solar plant"
    if rows := [[*map(Cell, row)] for row in hosting.screen_rows()]:
        caption = (
            "The element that comes nearest to its limit. A limit is relaxed to the worst as "
            "written, plus a tolerance."
        )
        sections.append(
            Section(
                "Screen",
                tables=[PageTable("screen", "Each criterion", caption, SCREEN_HEADINGS, rows, 4)],
            )
        )
    if cases:
        least = max(table["kw"].min(), table["kw"].max() / 300, 0.1)
        scale = LogNorm(least, max(table["kw"].max(), 2 * least))
        remark = f"Each capacity is for one new {noun}, and they do not add up."
        sections += [
            Section(
                "Capacity",
                [_capacity_map(*case, layout, scale) for case in cases.items()],
                remark=remark,
            ),
            Section("What limits it", [_limit_map(*case, layout) for case in cases.items()]),
            Section("Distance", [_by_distance(cases, words.distance_label(summary))]),
            Section("By bus", tables=[_by_bus(hosting)]),
        ]
    band = f"{request['v_min_pu']:g}-{request['v_max_pu']:g} pu"
    change = f"{request['max_change_pu']:g} pu" if request["max_change_pu"] else "no limit"
    length = counted(summary["slots"], "slot")
    length += f" ({duration(summary['slots'] * request['slot_minutes'])})"
    return Page(
        title=f"Hosting capacity of {summary['feeder']} for a new {noun}",
        subtitle=f"{length} · band: {band} · voltage change: {change}",
        verdict=summary["verdict"],
        alerts=[],
        cautions=words.synthetic_data(summary),
        sections=sections + violations_section(hosting.violations),
        setup={
            "Feeder": summary["feeder"],
            "Load data": summary["load_source"],
            "PV data": summary["pv_source"],
        },
        notes=summary["notes"],
        warnings=summary["warnings"],
        details={"Every setting": {k: str(x) for k, x in request.items() if x not in (None, [])}},
    )


def _capacity_map(case: str, table: pd.DataFrame, layout: Layout, scale: LogNorm) -> Chart:
    figure, axes = network(layout)
    # The smallest are drawn last, so that a crowd of buses cannot hide them.
    table, size = table.sort_values("kw", ascending=False), 1.5 * draw.dot_size(len(table))
    shades = table["kw"].clip(lower=scale.vmin)
    dots = axes.scatter(
        table["x"],
        table["y"],
        c=shades,
        s=size**2,
        cmap="viridis",
        norm=scale,
        zorder=2,
        linewidths=0,
    )
    bar = figure.colorbar(
        dots, label="Capacity, kW", location="bottom", shrink=0.8, aspect=35, pad=0.02
    )
    draw.log_ticks(bar.ax.xaxis, np.array([scale.vmin, scale.vmax]))
    caption = f"Each bus that was studied. The cases share one logarithmic scale.{layout.note}"
    return Chart(f"map_capacity_{case.replace('-', '_')}", TITLES[case], caption, figure)


def _limit_map(case: str, table: pd.DataFrame, layout: Layout) -> Chart:
    figure, axes = network(layout)
    size = 1.5 * draw.dot_size(len(table))
    colours = (draw.RED, draw.BLUE, draw.BLACK, draw.PINK, draw.GREEN, draw.ORANGE, draw.SKY)
    for (limit, name), colour, marker in zip(LIMITS.items(), colours, _MARKERS, strict=True):
        if len(own := table[table["limit"] == limit]):
            label = f"{name.capitalize()} ({len(own):,})"
            axes.plot(own["x"], own["y"], marker, color=colour, markersize=size, mew=0, label=label)
    draw.legend(figure, axes, markerscale=6 / size, handlelength=1)
    caption = (
        "The criterion that a slightly larger plant would fail, wherever on the feeder that is."
    )
    return Chart(f"map_limit_{case.replace('-', '_')}", TITLES[case], caption, figure)


def _by_distance(cases: dict[str, pd.DataFrame], label: str) -> Chart:
    figure, axes = draw.single(label, "Capacity, kW")
    for (case, own), marker in zip(cases.items(), "o^s", strict=False):
        size = draw.dot_size(len(own))
        axes.plot(
            own["distance_km"],
            own["kw"],
            marker,
            color=COLOURS[case],
            markersize=size,
            mew=0,
            alpha=0.8,
            label=TITLES[case],
        )
    note = draw.scale_to_fit(axes, pd.concat(cases.values())["kw"].to_numpy())
    draw.legend(figure, axes, markerscale=5 / size)
    return Chart(
        "capacity_distance",
        "Capacity against distance",
        f"A point for each bus and case.{note}",
        figure,
    )


def _by_bus(hosting: Hosting) -> PageTable:
    headings, rows = hosting.capacity_rows(_LISTED_BUSES)
    caption = (
        f"The {len(rows):,} of {hosting.summary['buses']:,} buses that take least. hosting.csv has "
        "them all, with the time of each limit."
    )
    cells = [[Cell(*cell) for cell in row] for row in rows]
    return PageTable(
        "buses", "Capacity and its limit", caption, [TITLES.get(h, h) for h in headings], cells
    )
