"""The page of one run."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cosim.report import _words as words
from cosim.report._cost_charts import learning_curve, running_cost
from cosim.report._device_charts import device_charts
from cosim.report._map_charts import feeder_maps
from cosim.report._page import Cell, Page, Section, Table
from cosim.report._reading import Run
from cosim.report._setup import run_details, run_facts
from cosim.report._voltage_charts import (
    model_error,
    model_parity,
    voltage_distance,
    voltage_envelope,
)
from cosim.report._words import bank_policy, counted, number, percent
from cosim.results._result import Result

_WORST_NODES = 10
_VOLTAGES = {"v_min_pu": "Lowest, pu", "v_mean_pu": "Mean, pu", "v_max_pu": "Highest, pu"}
_ERRORS = {"error_max_pu": "Largest, pu", "error_mean_pu": "Mean, pu"}


def run_page(result: Result) -> Page:
    run, summary = Run(result), result.summary
    solved = summary["worst_slot"] is not None
    cautions = words.synthetic_data(summary)
    if summary["sees_future"] and summary["counts"]["banks"]:
        cautions.append(words.sees_future(summary["capacitors"], summary["searched_on"]))
    return Page(
        title=f"Voltage control on {summary['feeder']}",
        subtitle=_subtitle(run),
        alerts=_alerts(summary),
        cautions=cautions,
        headlines=_headlines(summary) if solved else {},
        sections=_sections(run) if solved else [],
        setup=run_facts(run),
        notes=summary["notes"],
        warnings=summary["warnings"],
        details=run_details(run),
    )


def _subtitle(run: Run) -> str:
    summary, counts = run.summary, run.summary["counts"]
    parts = [f"{summary['status'].capitalize()} run of {counted(summary['slots'], 'slot')}"]
    if summary["slots"]:
        parts[0] += f" ({words.duration(summary['slots'] * run.scenario.slot_minutes)})"
    parts.append(f"inverters: {summary['inverters']}" if counts["inverters"] else "no inverters")
    parts.append(f"banks: {bank_policy(summary)}" if counts["banks"] else "no controlled banks")
    return " · ".join([*parts, f"seed {summary['seed']}"])


def _alerts(summary: Mapping[str, Any]) -> list[str]:
    done = f"{summary['slots']:,} of {counted(summary['slots_requested'], 'slot')}"
    alerts = {
        "incomplete": [
            f"This run is incomplete: it was stopped or is still going. The page covers {done}."
        ],
        "failed": [f"This run failed: it stopped after {done}."],
    }.get(summary["status"], [])
    if lost := summary["status_counts"].get("not_converged"):
        alerts.append(
            f"The power flow did not converge in {lost:,} of {counted(summary['slots'], 'slot')}. "
            "Voltages and costs leave them out."
        )
    if summary["worst_slot"] is None:
        alerts.append("No slot was solved, so there is nothing to plot.")
    return alerts


def _headlines(s: Mapping[str, Any]) -> dict[str, Cell]:
    return {
        "Lowest voltage": Cell(f"{s['v_min_pu']:.4f} pu", f"node {s['v_min_node']}"),
        "Highest voltage": Cell(f"{s['v_max_pu']:.4f} pu", f"node {s['v_max_node']}"),
        "Time out of band": Cell(
            percent(s["time_out_of_band"]),
            f"of slots have a node outside {words.BAND}; "
            f"{percent(s['node_time_out_of_band'])} of node-slots",
        ),
        "Largest model error": Cell(
            f"{number(s['error_max_pu'], 3)} pu",
            f"{s['model']} at node {s['error_max_node']}; RMS {number(s['error_rms_pu'], 3)} pu",
        ),
        "Total cost": Cell(
            f"{number(s['cost_total'])} pu⁴", f"{number(s['cost_per_interval'])} an interval"
        ),
        "Cost by the model": Cell(
            f"{number(s['cost_model'])} pu⁴",
            f"against {number(s['cost_ac'])} under AC, both without switching",
        ),
        "Losses": Cell(
            f"{s['losses_kwh']:z,.1f} kWh",
            f"for {s['load_kwh']:z,.1f} kWh of load and {s['pv_kwh']:z,.1f} kWh of PV",
        ),
        "Bank switches": Cell(
            f"{s['switches']:,}", counted(s["counts"]["banks"], "controlled bank")
        ),
    }


def _sections(run: Run) -> list[Section]:
    maps = feeder_maps(run)
    return [
        Section("Voltage", [voltage_envelope(run), voltage_distance(run)]),
        Section("Model against AC", [model_parity(run), model_error(run)], remark=_relaxation(run)),
        Section("Map", maps, remark="" if maps else "The feeder has too few coordinates to draw."),
        Section("Devices", device_charts(run)),
        Section("Cost", [running_cost(run), *learning_curve(run)], remark=words.COST),
        Section("Worst nodes", tables=_worst_nodes(run)),
    ]


def _relaxation(run: Run) -> str:
    gap, inexact = run.summary["relaxation_gap_max"], run.summary["inexact_slots"]
    if gap is None:
        return ""
    return f"The largest relaxation gap was {gap:.2g}, with {counted(inexact, 'inexact slot')}."


def _worst_nodes(run: Run) -> list[Table]:
    nodes, target = run.nodes, run.scenario.target_pu
    deviation = np.maximum(target - nodes["v_min_pu"], nodes["v_max_pu"] - target)
    farthest = nodes.loc[pd.Series(deviation).nlargest(_WORST_NODES).index]
    caption = f"{len(farthest)} of {counted(len(nodes), 'node')}, over every slot."
    return [
        Table(
            "worst_voltage",
            f"Farthest from {target:g} pu",
            f"{caption} nodes.csv has them all.",
            ["Node", *_VOLTAGES.values()],
            _node_rows(farthest, _VOLTAGES, places=4),
        ),
        Table(
            "worst_error",
            f"Largest error of {run.summary['model']}",
            caption,
            ["Node", *_ERRORS.values()],
            _node_rows(nodes.nlargest(_WORST_NODES, "error_max_pu"), _ERRORS, places=7),
        ),
    ]


def _node_rows(nodes: pd.DataFrame, columns: Iterable[str], places: int) -> list[list[Cell]]:
    return [
        [Cell(node["node"]), *(Cell(f"{node[column]:.{places}f}") for column in columns)]
        for node in nodes.to_dict("records")
    ]
