"""What the loads, inverters, banks and regulators did."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from cosim._arrays import Floats
from cosim.report import _drawing as draw
from cosim.report._page import Chart
from cosim.report._reading import InverterOutput, Run
from cosim.report._thinning import Extremes, bin_width, extremes, thinning_note
from cosim.report._words import FUTURE, counted

_INVERTER_PANELS, _TAP_PANELS = 8, 12
_NAMED_ROWS, _ROWS = 40, 400


def device_charts(run: Run) -> list[Chart]:
    charts = [_power(run), *_bank_states(run)]
    if run.summary["counts"]["inverters"]:
        output = run.inverters()
        charts.append(_inverter_output(run, output))
        if len(output.names) > _INVERTER_PANELS:
            charts.append(_inverter_use(run, output))
    return charts + _regulator_taps(run)


def _power(run: Run) -> Chart:
    slots, minutes, summary = run.slots, run.scenario.slot_minutes, run.summary
    figure, axes = draw.single(draw.slot_label(minutes), "Active power, kW")
    draw.trace(axes, slots["load_kw"], draw.BLUE, label="Load")
    caption = f"Totals under AC. Load data: {summary['load_source']}."
    if summary["counts"]["inverters"]:
        draw.trace(axes, slots["pv_kw"], draw.ORANGE, label="PV")
        caption += f" PV data: {summary['pv_source']}."
    draw.trace(axes, slots["losses_kw"], draw.BLACK, label="Losses")
    axes.yaxis.set_major_formatter("{x:,g}")
    draw.count_axis(axes, len(slots), minutes)
    draw.legend(figure, axes)
    return Chart("power", "Power on the feeder", caption + thinning_note(len(slots)), figure)


def _inverter_output(run: Run, output: InverterOutput) -> Chart:
    slots, minutes = run.summary["slots"], run.scenario.slot_minutes
    largest = np.argsort(-output.limit_kvar.high.max(axis=0), kind="stable")
    chosen = np.sort(largest[:_INVERTER_PANELS])
    figure, grid = draw.panels(
        [draw.short(output.names[at]) for at in chosen],
        draw.slot_label(minutes),
        "Reactive power into the grid, kvar",
        share_y=False,
    )
    for axes, at in zip(grid, chosen, strict=True):
        limit = output.limit_kvar.column(at)
        draw.span(axes, limit, draw.ORANGE, label="Limit", linewidth=1.8)
        draw.span(axes, Extremes(limit.edges, -limit.high, -limit.low), draw.ORANGE, linewidth=1.8)
        draw.span(axes, output.q_kvar.column(at), draw.BLUE, label="Delivered", linewidth=0.5)
        draw.count_axis(axes, slots, minutes, ticks=3)
    draw.legend(figure, grid[0])
    caption = "The limit is the one in the direction of the setpoint, drawn on both sides."
    if len(chosen) < len(output.names):
        sample = f"the {len(chosen)} of {len(output.names):,} inverters with the widest limits"
        caption = f"A sample: {sample}. {caption}"
    title = "Inverter output against its limits"
    return Chart("inverter_output", title, caption + thinning_note(slots), figure)


def _inverter_use(run: Run, output: InverterOutput) -> Chart:
    by_inverter = 100 * output.share_of_limit.farthest_from_zero().T
    cells = extremes(by_inverter, bin_width(len(by_inverter), _ROWS)).farthest_from_zero()
    colours = colormaps["coolwarm"].with_extremes(bad="white")
    figure, axes = _device_rows(run, output.names, "Inverter")
    image = _draw_cells(axes, run, cells, len(output.names), cmap=colours, vmin=-100, vmax=100)
    label = "Reactive power, % of limit (negative absorbs)"
    figure.colorbar(image, label=label, location="top", aspect=35, pad=0.02)
    caption = (
        "A row an inverter. A cell that covers several values shows the one nearest a limit. "
        "White is a limit of zero, or no solution."
    )
    return Chart("inverter_use", f"All {len(output.names):,} inverters", caption, figure)


def _bank_states(run: Run) -> list[Chart]:
    table = run.devices("capacitors")
    if table.empty:
        return []
    over_time, rows = extremes(table), bin_width(table.shape[1], _ROWS)
    low, high = extremes(over_time.low.T, rows).low, extremes(over_time.high.T, rows).high
    steps = max(int(high.max()), 1)
    shades = colormaps["Blues"](np.linspace(0.1, 0.85, steps + 1))
    figure, axes = _device_rows(run, table.columns.tolist(), "Bank")
    image = _draw_cells(
        axes,
        run,
        np.where(low == high, high, np.nan),
        table.shape[1],
        cmap=ListedColormap(shades).with_extremes(bad=draw.ORANGE),
        norm=BoundaryNorm(np.arange(steps + 2) - 0.5, steps + 1),
    )
    key = [Patch(color=shades[0], label="Open"), Patch(color=shades[-1], label="Closed")]
    if steps > 1:
        key = []
        figure.colorbar(image, label="Closed steps", ticks=MaxNLocator(integer=True))
    summary = run.summary
    policy = summary["capacitors"] + (f", which {FUTURE}" if summary["sees_future"] else "")
    caption = f"Policy: {policy}. {counted(summary['switches'], 'switching operation')} in all."
    if (low != high).any():
        key.append(Patch(color=draw.ORANGE, label="Switched"))
        caption += (
            f" A column spans {counted(bin_width(len(table)), 'slot')}, and is orange where the "
            "bank switched within it."
        )
    if key:
        figure.legend(handles=key, loc="outside upper center", ncols=3)
    return [Chart("bank_states", "Bank states", caption, figure)]


def _regulator_taps(run: Run) -> list[Chart]:
    table, minutes = run.devices("regulators"), run.scenario.slot_minutes
    moves = (table.diff().abs() > 0).sum().to_numpy()
    moving = np.count_nonzero(moves)
    if not moving:
        return []
    chosen = np.sort(np.argsort(-moves, kind="stable")[: min(moving, _TAP_PANELS)])
    titles = [draw.short(table.columns[at]) for at in chosen]
    figure, grid = draw.panels(titles, draw.slot_label(minutes), "Tap ratio, pu")
    for axes, at in zip(grid, chosen, strict=True):
        draw.trace(axes, table.iloc[:, at], draw.BLUE, linewidth=1.1)
        draw.count_axis(axes, len(table), minutes, ticks=3)
    caption = f"Taps moved on {moving:,} of {counted(len(moves), 'regulator')}."
    if moving > len(chosen):
        caption += f" A sample: the {len(chosen)} that moved most often."
    return [Chart("regulator_taps", "Regulator taps", caption + thinning_note(len(table)), figure)]


def _device_rows(run: Run, names: list[str], noun: str) -> tuple[Figure, Axes]:
    """Return axes with time across and a row a device, each named where there is room."""
    named = len(names) <= _NAMED_ROWS
    height = float(np.clip(1.2 + 0.28 * len(names), 1.8, 1.2 + 0.14 * max(len(names), 17)))
    figure, axes = draw.single(
        draw.slot_label(run.scenario.slot_minutes),
        noun if named else f"{noun}, numbered in the feeder's order",
        height if named else 6,
    )
    axes.grid(visible=False)
    if named:
        axes.set_yticks(range(1, len(names) + 1), [draw.short(name) for name in names])
        axes.hlines(np.arange(len(names)) + 0.5, 0, run.summary["slots"], colors="white", lw=1.5)
    return figure, axes


def _draw_cells(axes: Axes, run: Run, cells: Floats, devices: int, **options: Any) -> Any:
    slots = run.summary["slots"]
    # The last row and column may cover fewer values than the rest, so the limits cut them short.
    right, bottom = cells.shape[1] * bin_width(slots), len(cells) * bin_width(devices, _ROWS)
    image = axes.imshow(
        cells,
        aspect="auto",
        interpolation="nearest",
        extent=(0, right, bottom + 0.5, 0.5),
        **options,
    )
    axes.set_ylim(devices + 0.5, 0.5)
    draw.count_axis(axes, slots, run.scenario.slot_minutes, ticks=5)
    return image
