"""The page of an assessment: the verdict, the scorecard, and the feeder before and after."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from cosim.core._words import counted
from cosim.models._yardstick import VIOLATION_KINDS
from cosim.report import _drawing as draw
from cosim.report import _words as words
from cosim.report._layout import lay_out
from cosim.report._map_charts import band_map
from cosim.report._months import month_sections
from cosim.report._page import Cell, Chart, Page, PageTable, Section
from cosim.report._reading import Run
from cosim.report._setup import feeder_facts, run_details
from cosim.report._thinning import bin_width, thinning_note
from cosim.report._voltage_charts import voltage_envelope, voltage_profile
from cosim.results._assessment import AS_WRITTEN, OPTIMISED, VOLTVAR, Assessment
from cosim.results._scorecard import loading_place
from cosim.results._tuning import TUNED
from cosim.results._wording import band_text, control_facts, duration

TITLES = {AS_WRITTEN: "As written", VOLTVAR: "Volt-var", TUNED: "Tuned", OPTIMISED: "Optimised"}
COLOURS = {AS_WRITTEN: draw.GREY, VOLTVAR: draw.ORANGE, TUNED: draw.GREEN, OPTIMISED: draw.BLUE}
_WIDTHS = {AS_WRITTEN: 2.6, VOLTVAR: 1.3, TUNED: 1.3, OPTIMISED: 0.9}
"""Lines that coincide can all be seen, since the later ones are thinner."""
_BETWEEN = {
    OPTIMISED: "Volt-var puts the inverters on a local curve.",
    TUNED: "Tuned is the same, with the new settings.",
}
_WORST_ROWS, _PANELS, _LEAST_MOVE = 3, 8, 1e-3


def assessment_page(assessment: Assessment, judged: str = OPTIMISED) -> Page:
    """`judged` is the case that is set beside the feeder as written."""
    summary = assessment.summary
    runs = {case: Run(result) for case, result in assessment.complete_results().items()}
    sections = [Section("Scorecard", tables=[_scorecard(assessment, runs, judged)])]
    sections += violations_section(assessment.violations)
    if runs.keys() >= {AS_WRITTEN, judged} and summary["slots_compared"]:
        gives_saving = summary.get("gives_saving", True)
        energy = [_demand(runs, judged), *([_saved(runs)] if gives_saving else [])]
        sections += [_before_and_after(runs, judged), Section("Energy", energy)]
        sections += [Section("Taps, banks and kvar", charts)] if (charts := _moves(runs)) else []
        compared = {judged: runs[judged]} if gives_saving else {}
        sections += month_sections({"as written": runs[AS_WRITTEN]} | compared)
    subtitle = [f"{counted(summary['slots'], 'slot')} a case", f"objective: {summary['objective']}"]
    cautions, setup = words.synthetic_data(summary), {"Feeder": summary["feeder"]}
    if best := runs.get(OPTIMISED):
        subtitle[0] += f" ({duration(summary['slots'] * best.scenario.slot_minutes)})"
        subtitle.append(f"band: {band_text(best.scenario)}")
        cautions += words.yardstick(best)
        setup = feeder_facts(best)
    for case, run in runs.items():
        controls = control_facts(run.summary, run.scenario, "{control}").items()
        setup[TITLES[case]] = " ".join(f"{devices}: {text}." for devices, text in controls)
    return Page(
        title=f"What coordinated control would buy on {summary['feeder']}",
        subtitle=" · ".join(subtitle),
        verdict=summary["verdict"],
        alerts=[],
        cautions=cautions,
        sections=sections,
        setup=setup | {"Load data": summary["load_source"], "PV data": summary["pv_source"]},
        notes=summary["notes"],
        warnings=assessment.warnings(),
        details=run_details(best) if best else {},
    )


def _scorecard(assessment: Assessment, runs: Mapping[str, Run], judged: str) -> PageTable:
    caption = (
        f"As written, every device does what the feeder's file says. {_BETWEEN[judged]} Optimised "
        "coordinates the inverters, banks and taps, unless the verdict says that it fell back. "
        "Time out of band is the share of slots with any node outside, and node-time the share of "
        "all nodes and slots."
    )
    if judged in runs and (place := loading_place(runs[judged].summary)):
        caption += f" The highest {judged} loading is on {place}."
    return PageTable(
        "scorecard",
        "Three cases on the same load and sun",
        caption,
        [
            "Figure",
            *(TITLES[case] for case in assessment.summary["cases"]),
            f"{TITLES[judged]} less as written",
        ],
        [[Cell(text) for text in row] for row in assessment.scorecard_rows()],
    )


def violations_section(found: pd.DataFrame) -> list[Section]:
    if found.empty:
        return []
    worst = (
        found.groupby(["case", "kind"])
        .head(_WORST_ROWS)
        .sort_values("new", kind="stable", key=np.logical_not)
    )
    rows = [
        [
            *(TITLES[row["case"]], row["kind"], row["element"], row["time"]),
            "New" if row["new"] else "Not new" * (row["case"] != AS_WRITTEN),
            *map(VIOLATION_KINDS[row["kind"]].form.format, (row["worst"], row["limit"])),
            duration(row["minutes"]),
        ]
        for row in worst.to_dict("records")
    ]
    caption = (
        f"The worst of each kind in each case: {len(rows)} of the {len(found):,} rows of "
        "violations.csv. One is new if it is past the worst that the same element reaches as "
        "written. The lower limit of a load on the primary includes the service drop."
    )
    headings = ["Case", "What", "Where", "Worst at", "New", "Worst", "Limit", "For"]
    cells = [[*map(Cell, row)] for row in rows]
    table = PageTable("violations", "Limits passed", caption, headings, cells, 5, wide=True)
    return [Section("Violations", tables=[table])]


def _moves(runs: Mapping[str, Run]) -> list[Chart]:
    """Return a chart for each kind of device that does anything, with a line for each case."""
    first, charts = runs[AS_WRITTEN], []
    taps, banks = ({c: r.devices(t) for c, r in runs.items()} for t in ("regulators", "capacitors"))
    kvar = {c: r.accounts["inverter_kvar"].to_frame("All inverters") for c, r in runs.items()}
    for name, title, label, tables in (
        ("taps", "Regulator taps", "Tap ratio, pu", taps),
        ("banks", "Banks", "Closed steps", banks),
        ("kvar", "Inverters' reactive power", "Given or absorbed, kvar", kvar),
    ):
        every = pd.concat(tables.values()).dropna(axis=1, how="all")
        moves = every.diff().abs().gt(_LEAST_MOVE).sum()
        shown = every.columns.intersection(moves[moves > 0].nlargest(_PANELS).index)
        if shown.empty:
            continue
        figure, grid = draw.panels([*map(draw.short, shown)], first.clock.label, label)
        for axes, device in zip(grid, shown, strict=True):
            for case, table in tables.items():
                style = {"linewidth": _WIDTHS[case], "label": TITLES[case]}
                draw.trace(axes, table[device], COLOURS[case], **style)
            first.clock.mark(axes, len(first.slots), ticks=3)
        draw.legend(figure, grid[0])
        caption = "Each case has a line, and the widest is the feeder as written."
        if len(shown) < len(moves):
            caption += f" These are the {len(shown)} of {len(moves):,} that move most often."
        charts.append(
            Chart(f"{name}_by_case", title, caption + thinning_note(len(first.slots)), figure)
        )
    return charts


def _before_and_after(runs: Mapping[str, Run], judged: str) -> Section:
    pair = {case: runs[case] for case in (AS_WRITTEN, judged)}
    before = runs[AS_WRITTEN]
    layout = lay_out(before.nodes, before.buses, before.branches)
    rows = [_on_one_scale(voltage_envelope(run) for run in pair.values())]
    demand = before.slots["source_kw"].where(runs[judged].slots["source_kw"].notna())
    if len(kept := demand.iloc[:: before.summary["voltages_every"]].dropna()):
        slot = int(kept.index[int(kept.argmax())])
        caption = f"Every monitored node at {before.clock.at(slot)}, the peak of demand as written."
        figures = (voltage_profile(r, r.voltages("voltages_ac", [slot])[0]) for r in pair.values())
        rows.append(
            _on_one_scale(Chart("voltage_profile", "Voltage by phase", caption, f) for f in figures)
        )
    rows.append([band_map(run, layout) for run in pair.values()])
    charts = [
        replace(
            chart,
            name=f"{chart.name}_{case.replace('-', '_')}",
            title=f"{chart.title}: {TITLES[case].lower()}",
        )
        for row in rows
        for case, chart in zip(pair, row, strict=True)
    ]
    return Section("Before and after", charts, remark="The two figures of a pair share a scale.")


def _on_one_scale(charts: Iterable[Chart]) -> list[Chart]:
    charts = list(charts)
    limits = np.array([chart.figure.axes[0].get_ylim() for chart in charts])
    for chart in charts:
        chart.figure.axes[0].set_ylim(limits.min(), limits.max())
    return charts


def _demand(runs: Mapping[str, Run], judged: str) -> Chart:
    clock, count = runs[AS_WRITTEN].clock, len(runs[AS_WRITTEN].slots)
    figure, axes = draw.single(clock.label, "Power from the source, kW")
    width = bin_width(count, 200)
    for case in (AS_WRITTEN, judged):
        power = runs[case].slots["source_kw"].reset_index()
        means = power.groupby(power["index"] // width).mean()
        x, style = means["index"] + 0.5, "o" if count == 1 else "-"
        axes.plot(x, means["source_kw"], style, color=COLOURS[case], label=TITLES[case])
    axes.yaxis.set_major_formatter("{x:,g}")
    clock.mark(axes, count)
    draw.legend(figure, axes)
    caption = "The loads and the losses, less what is generated on the feeder."
    if width > 1:
        caption += f" Each point is the mean of {width:,} slots."
    return Chart("source_power", "Demand", caption, figure)


def _saved(runs: Mapping[str, Run]) -> Chart:
    before = runs[AS_WRITTEN]
    of_losses = before.scenario.objective == "losses"
    column, what = ("losses_kw", "Losses") if of_losses else ("consumed_kw", "Energy")
    figure, axes = draw.single(before.clock.label, f"{what} saved so far, kWh")
    solved = np.all([run.accounts[column].notna() for run in runs.values()], axis=0)
    for case, run in runs.items():
        if case != AS_WRITTEN:
            saved_kw = run.saved_kw(before, column).where(solved, 0)
            saved_kwh = np.append(0, saved_kw.cumsum()) * before.scenario.slot_minutes / 60
            axes.plot(saved_kwh, color=COLOURS[case], label=TITLES[case])
    axes.axhline(0, color=draw.GREY, linewidth=0.8)
    axes.yaxis.set_major_formatter("{x:,g}")
    before.clock.mark(axes, len(solved))
    draw.legend(figure, axes)
    caption = "Against the feeder as written. Where a line falls, that case is doing worse."
    return Chart("energy_saved", f"{what} saved", caption, figure)
