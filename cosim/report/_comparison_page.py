"""The page of a comparison."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from cosim.report import _words as words
from cosim.report._comparison_charts import Scheme, cost_charts, voltage_charts
from cosim.report._page import Cell, Page, Section, Table
from cosim.report._reading import Run
from cosim.report._setup import feeder_facts
from cosim.report._words import counted, number
from cosim.results._comparison import Comparison, is_sound

# Heading, factor and significant digits.
_MEASURES = {
    "cost_total": ("Total cost, pu⁴", 1, 4),
    "cost_second_half": ("Second half, pu⁴", 1, 4),
    "oracle_ratio": ("Cost over oracle", 1, 4),
    "time_out_of_band": ("Out of band, %", 100, 3),
    "losses_kwh": ("Losses, kWh", 1, 4),
    "switches": ("Switches", 1, 1),
    "error_max_pu": ("Largest model error, pu", 1, 3),
    "seconds_per_slot": ("Time a slot, ms", 1000, 2),
}


def comparison_page(comparison: Comparison) -> Page:
    summary, schemes = comparison.summary, _schemes(comparison)
    runs = [run for scheme in schemes for run in scheme.runs.values()]
    sections = [Section("Ranking", tables=[_ranking(comparison), *_left_out(comparison)])]
    if charts := cost_charts(schemes):
        sections.append(Section("Cost", charts, remark=words.COST))
    if runs:
        sections.append(_voltage_section(schemes, summary["seeds"]))
    return Page(
        title=f"Voltage control schemes compared on {summary['feeder']}",
        subtitle=_subtitle(summary, len(schemes)),
        alerts=_alerts(comparison),
        cautions=words.synthetic_data(summary) + _yardsticks(comparison),
        sections=sections,
        setup=(feeder_facts(runs[0]) if runs else {"Feeder": summary["feeder"]})
        | {
            "Inverter control": ", ".join(summary["inverters"]),
            "Bank policies": ", ".join(dict.fromkeys(scheme.policy for scheme in schemes)),
            "Load data": summary["load_source"],
            "PV data": summary["pv_source"],
            "Seeds": ", ".join(map(str, summary["seeds"])),
        },
        notes=summary["notes"],
        warnings=summary["warnings"] + _run_warnings(schemes, summary["warnings"]),
        details={"Versions": runs[0].summary["versions"]} if runs else {},
    )


def _subtitle(summary: Mapping[str, Any], schemes: int) -> str:
    parts = [
        f"{summary['status'].capitalize()} comparison of {counted(schemes, 'scheme')}",
        counted(len(summary["seeds"]), "seed"),
        f"{counted(summary['slots'], 'slot')} a run",
        f"inverters: {', '.join(summary['inverters'])}",
    ]
    return " · ".join(parts)


def _schemes(comparison: Comparison) -> list[Scheme]:
    """Return the schemes in the order of the ranking."""
    summary, schemes = comparison.summary, []
    varied = [key for key in ("capacitors", "inverters") if len(summary[key]) > 1]
    complete = comparison.runs[comparison.runs["status"] == "complete"]
    for pair in comparison.ranking.to_dict("records"):
        inverters, capacitors = pair["inverters"], pair["capacitors"]
        own = complete[
            (complete["inverters"] == inverters) & (complete["capacitors"] == capacitors)
        ]
        runs = {
            seed: Run(comparison.result(name))
            for seed, name in zip(own["seed"], own["run"], strict=True)
        }
        names = tuple(pair[key] for key in varied or ["capacitors"])
        sound = own["seed"][is_sound(own)].tolist()
        schemes.append(Scheme(inverters, capacitors, pair["sees_future"], names, runs, sound))
    return schemes


def _alerts(comparison: Comparison) -> list[str]:
    runs = comparison.runs
    counts = {
        "failed": (runs["status"] == "failed").sum(),
        "did not finish": (runs["status"] == "incomplete").sum(),
        "had slots that did not converge": ((runs["status"] == "complete") & ~is_sound(runs)).sum(),
    }
    return [
        f"{count:,} of {counted(len(runs), 'run')} {what}. The ranking leaves such runs out."
        for what, count in counts.items()
        if count
    ]


def _yardsticks(comparison: Comparison) -> list[str]:
    runs, searched_on = comparison.runs, comparison.summary["searched_on"]
    cautions = []
    for policy, own in runs[runs["sees_future"]].groupby("capacitors", sort=False):
        models = dict.fromkeys(searched_on[name] for name in own["run"] if name in searched_on)
        cautions.append(words.sees_future(str(policy), "; or ".join(models)))
    return cautions


def _ranking(comparison: Comparison) -> Table:
    ranking, seeds = comparison.ranking, len(comparison.summary["seeds"])
    measures = [m for m in _MEASURES if m != "oracle_ratio" or ranking[m].notna().any()]
    # The names share a column, which leaves a phone room for the cost.
    names = ["capacitors"]
    if len(comparison.summary["inverters"]) > 1:
        names.append("inverters")
    rows = [
        [
            _rank(pair, seeds),
            Cell(", ".join(pair[name] for name in names), words.FUTURE * pair["sees_future"]),
            *(_spread(pair, measure) for measure in measures),
        ]
        for pair in ranking.to_dict("records")
    ]
    caption = (
        f"The median of {seeds} seeds, with their range below it where they differ."
        if seeds > 1
        else "One seed, so nothing here shows how much of a difference is chance."
    )
    caption += (
        " The second half's cost leaves out early learning. Out of band is the share of slots with "
        f"a node outside {words.BAND}. comparison.csv has every run."
    )
    if "oracle_ratio" in measures:
        caption += " A run is set against the oracle with the same inverters and seed."
    if {"realtime", "oracle"} <= set(comparison.summary["capacitors"]):
        caption += " realtime may switch in every slot, and oracle only once an interval."
    scheme = "Banks, inverters" if len(names) > 1 else "Banks"
    headings = ["Rank", scheme, *(_MEASURES[m][0] for m in measures)]
    title = "Lowest total cost first"
    return Table("ranking", title, caption, headings, rows, text_columns=2, wide=True)


def _rank(pair: Mapping[Any, Any], seeds: int) -> Cell:
    if pair["seeds_left_out"]:
        return Cell(words.MISSING, f"{pair['seeds']} of {counted(seeds, 'seed')}")
    return Cell(str(pair["rank"]))


def _spread(pair: Mapping[Any, Any], measure: str) -> Cell:
    _, factor, digits = _MEASURES[measure]
    median, low, high = (
        number(pair[f"{measure}{suffix}"] * factor, digits) for suffix in ("", "_min", "_max")
    )
    return Cell(median, "" if low == high else f"{low} to {high}")


def _left_out(comparison: Comparison) -> list[Table]:
    rows = [
        [Cell(run["run"]), Cell(run["status"]), Cell(_reason(run))]
        for run in comparison.runs[~is_sound(comparison.runs)].to_dict("records")
    ]
    caption = "A scheme with any of these has no rank, since its figures are from other data."
    headings = ["Run", "Status", "Reason"]
    table = Table("left_out", "Runs left out", caption, headings, rows, text_columns=3, wide=True)
    return [table] if rows else []


def _reason(run: Mapping[Any, Any]) -> str:
    if run["status"] == "complete":
        lost = counted(int(run["slots_not_converged"]), "slot")
        return f"Its cost lacks {lost} in which the power flow did not converge."
    return str(run["message"] or f"It holds {counted(run['slots'], 'slot')} so far.")


def _voltage_section(schemes: Sequence[Scheme], seeds: Sequence[int]) -> Section:
    seed = max(seeds, key=lambda seed: sum(seed in scheme.runs for scheme in schemes))
    shown = [scheme for scheme in schemes if seed in scheme.runs]
    remark = f"Seed {seed}: the schemes had the same load and sun, and their panels share scales."
    if absent := [", ".join(scheme.names) for scheme in schemes if seed not in scheme.runs]:
        remark += f" No complete run of this seed: {'; '.join(absent)}."
    return Section("Voltage", voltage_charts(shown, seed), remark=remark)


def _run_warnings(schemes: Sequence[Scheme], common: Sequence[str]) -> list[str]:
    """Return what single runs warn of, each warning once."""
    sources = defaultdict(list)
    for scheme in schemes:
        for seed, run in scheme.runs.items():
            for warning in run.summary["warnings"]:
                if warning not in common:
                    sources[warning].append(f"{', '.join(scheme.names)}, seed {seed}")
    return [f"{warning} ({'; '.join(names)})" for warning, names in sources.items()]
