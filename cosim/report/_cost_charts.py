"""A run's cost over time, and how its agent learned."""

from cosim.report import _drawing as draw
from cosim.report._page import Chart
from cosim.report._reading import Run
from cosim.report._thinning import thinning_note
from cosim.report._words import FUTURE, counted, duration

COST_LABEL = "Cost per interval, pu⁴"
_MEAN_WINDOWS = 20


def interval_axis(run: Run) -> tuple[str, float]:
    """Return the label of an axis of intervals, and an interval's minutes."""
    minutes = run.scenario.slot_minutes * run.scenario.interval_slots
    return f"Interval ({duration(minutes)} each)", minutes


def running_cost(run: Run) -> Chart:
    intervals, (label, minutes) = run.intervals, interval_axis(run)
    figure, axes = draw.single(label, COST_LABEL)
    draw.trace(axes, intervals["cost_total"], draw.SKY, label="Each interval")
    draw.trace(
        axes, intervals["cost_running_mean"], draw.BLACK, label="Running mean", linewidth=1.4
    )
    draw.count_axis(axes, len(intervals), minutes)
    draw.legend(figure, axes)
    caption = "The mean is over all intervals so far."
    if run.summary["sees_future"]:
        caption += f" {run.summary['capacitors']} {FUTURE}."
    caption += draw.scale_to_fit(axes, intervals["cost_total"].to_numpy())
    caption += thinning_note(len(intervals), "intervals")
    return Chart("running_cost", "Running mean cost", caption, figure)


def learning_curve(run: Run) -> list[Chart]:
    """Return the chart, or none for a policy that neither trained nor explored."""
    intervals, (label, minutes) = run.intervals, interval_axis(run)
    trained, explored = intervals["loss"].notna().any(), (intervals["epsilon"] > 0).any()
    if not (trained or explored):
        return []
    window = max(len(intervals) // _MEAN_WINDOWS, 1)
    curves = {COST_LABEL: intervals["cost_total"].rolling(window, min_periods=1).mean()}
    if trained:
        curves["Training loss (no unit)"] = intervals["loss"]
    if explored:
        curves["Chance of exploring, %"] = 100 * intervals["epsilon"]
    figure = draw.new_figure(0.5 + 1.5 * len(curves))
    grid = figure.subplots(len(curves), sharex=True)
    for axes, (title, values) in zip(grid, curves.items(), strict=True):
        axes.set_title(title)
        draw.trace(axes, values, draw.BLUE)
        if draw.scale_to_fit(axes, values.to_numpy()):
            axes.set_title(f"{title}, log scale")
    grid[-1].set_xlabel(label)
    draw.count_axis(grid[-1], len(intervals), minutes)
    caption = (
        f"The cost is a mean over the last {counted(window, 'interval')}. It follows load and sun "
        "as well as learning, so judge the agent by a comparison on the same data."
    )
    caption += thinning_note(len(intervals), "intervals")
    title = f"Learning curve of {run.summary['capacitors']}"
    return [Chart("learning_curve", title, caption, figure)]
