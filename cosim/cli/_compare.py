"""The `compare` command, and its ranked table."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import click

import cosim
from cosim.cli._options import RUN_OPTIONS, GroupedCommand, folder_options, scenario_options
from cosim.core._errors import RunError

if TYPE_CHECKING:
    from cosim.results._comparison import Comparison

_OPTIONS = {
    **{
        key: ("LIST", f"Names, with commas: {RUN_OPTIONS[key][1]}")
        for key in ("inverters", "capacitors")
    },
    "seeds": ("LIST", "Seeds, with commas. The runs of one seed get the same data (0)."),
    **{k: v for k, v in RUN_OPTIONS.items() if k not in ("inverters", "capacitors", "seed")},
}
# Heading, factor and significant digits.
_MEASURES = {
    "cost_total": ("Cost", 1, 4),
    "oracle_ratio": ("Over\noracle", 1, 3),
    "time_out_of_band": ("Out of\nband, %", 100, 2),
    "losses_kwh": ("Losses,\nkWh", 1, 3),
    "switches": ("Switches", 1, 1),
    "error_max_pu": ("Max error,\n0.001 pu", 1000, 2),
    "seconds_per_slot": ("ms a\nslot", 1000, 2),
}


@click.command(cls=GroupedCommand)
@click.argument("feeder")
@folder_options
@click.option("--jobs", type=int, default=1, metavar="N", help="Local processes to run in (1).")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
@scenario_options(_OPTIONS)
def compare(feeder: str, report: bool, **options: Any) -> None:
    """Run and rank every combination of controllers and seeds."""
    from cosim.cli._screen import progress_bar

    with progress_bar("slots") as progress:
        comparison = cosim.compare(feeder, progress=progress, **options)
    show_comparison(comparison)
    statuses = comparison.runs["status"].tolist()
    if report and "complete" in statuses:
        click.echo(f"Report: {cosim.write_report(comparison.folder)}")
    if not comparison.complete:
        raise RunError(
            f"{statuses.count('failed')} of {len(statuses)} runs failed. --resume with the same "
            "--out tries them again, and keeps any others."
        )


def show_comparison(comparison: Comparison) -> None:
    from cosim.cli._screen import say, say_all
    from cosim.cli._views import shown

    s = comparison.summary
    say_all("Note", s["notes"])
    say_all("Warning", s["warnings"] + _run_warnings(comparison))
    seeds = f"seed {s['seeds'][0]}"
    if len(s["seeds"]) > 1:
        seeds = f"median of {len(s['seeds'])} seeds, with the range below it"
    say(f"\n{s['feeder']}: {s['slots']:,} slots, {seeds}", "bold")
    if len(s["inverters"]) == 1:
        say(f"Inverters: {s['inverters'][0]}")
    say(f"Load: {s['load_source']}; PV: {s['pv_source']}")
    _show_ranking(comparison)
    for line in _footnotes(comparison):
        say(line)
    say(f"Files: {shown(comparison.folder)}")


def _show_ranking(comparison: Comparison) -> None:
    from cosim.cli._screen import show_table

    ranking, s = comparison.ranking, comparison.summary
    measures = [m for m in _MEASURES if m != "oracle_ratio" or ranking[m].notna().any()]
    names = ["capacitors", "inverters"] if len(s["inverters"]) > 1 else ["capacitors"]
    # A range takes a second line, which then has room for the second name.
    joint = "\n" if len(s["seeds"]) > 1 else ", "
    rows = []
    for pair in ranking.to_dict("records"):
        label = pair | {"capacitors": pair["capacitors"] + "*" * pair["sees_future"]}
        rank = "-" if pair["seeds_left_out"] else pair["rank"]
        cells = [_cell(pair, measure) for measure in measures]
        rows.append([rank, joint.join(label[name] for name in names), *cells])
    headings = ["#", joint.join(names).capitalize(), *(_MEASURES[m][0] for m in measures)]
    show_table(headings, rows, text_columns=2)


def _cell(pair: Mapping[Any, Any], measure: str) -> str:
    _, factor, digits = _MEASURES[measure]
    median, low, high = (
        _number(pair[f"{measure}{suffix}"] * factor, digits) for suffix in ("", "_min", "_max")
    )
    # The spread of the time is the machine's, not the seeds'.
    return median if low == high or measure == "seconds_per_slot" else f"{median}\n{low}-{high}"


def _number(value: float, digits: int) -> str:
    if value != value:
        return "-"
    if value == 0 or value >= 10 ** (digits - 1) - 0.5:
        return f"{value:.0f}"
    return f"{value:#.{digits}g}"


def _run_warnings(comparison: Comparison) -> list[str]:
    """Return what single runs warn of, beyond what they all say about the feeder."""
    runs = comparison.runs
    return [
        f"{name}: {warning}"
        for name in runs["run"][runs["status"] == "complete"]
        for warning in comparison.result(name).summary["warnings"]
        if warning not in comparison.summary["warnings"]
    ]


def _footnotes(comparison: Comparison) -> list[str]:
    lines = []
    if comparison.ranking["sees_future"].any():
        lines.append("* Sees the future: a yardstick, not a controller.")
    models = dict.fromkeys(comparison.summary["searched_on"].values())
    lines += [f"  Searched on {model}." for model in models]
    if comparison.ranking["seeds_left_out"].any():
        lines.append("- Not ranked, and its figures leave out these runs:")
    for run in comparison.runs.to_dict("records"):
        if run["status"] != "complete":
            lines.append(f"  {run['run']} ({run['status']}): {run['message']}")
        elif count := int(run["slots_not_converged"]):
            lines.append(f"  {run['run']}: its cost lacks {count:,} slots that did not converge.")
    return lines
