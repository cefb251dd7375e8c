"""What each command shows."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cosim.cli._screen import say, say_all, show_facts, show_table
from cosim.core._errors import RunError
from cosim.results._scorecard import loading_place, score_texts, unbalance_place
from cosim.results._wording import band_text, control_facts, cost_extras, cost_unit

if TYPE_CHECKING:
    from cosim.core._circuit import Circuit
    from cosim.core._scenario import Scenario
    from cosim.results._result import Result
    from cosim.running._validation import Validation


def shown(path: Path) -> str:
    """Return a path relative to the working directory where it is inside it."""
    here = Path.cwd()
    return os.fspath(path.relative_to(here) if here in path.parents else path)


def refuse_failures(statuses: list[str]) -> None:
    """End a study's command with an error if any of its runs failed."""
    if failed := statuses.count("failed"):
        raise RunError(
            f"{failed} of {len(statuses)} runs failed. --resume with the same --out tries them "
            "again, and keeps any others."
        )


def show_run(result: Result) -> None:
    s, scenario = result.summary, result.scenario
    say_all("Note", s["notes"])
    say_all("Warning", s["warnings"])
    say(f"\n{s['feeder']}: {s['slots']:,} slots in {s['loop_seconds']:.1f} s", "bold")
    facts = control_facts(s, scenario)
    if s["searched_on"]:
        facts["Searched on"] = s["searched_on"]
    facts["Data"] = f"load: {s['load_source']}; PV: {s['pv_source']}"
    if s["error_max_pu"] is not None:
        facts |= _scorecard(s, scenario) | {
            "Model error": f"{s['model']} against AC: largest {s['error_max_pu']:.3g} pu (worst "
            f"node {s['error_max_node']}), RMS {s['error_rms_pu']:.3g} pu",
        }
        if (s.get("error_acted_max_pu") or 0) > 1.1 * s["error_max_pu"] and s["tap_operations"] + s[
            "switches"
        ]:
            facts["Acted on"] = (
                f"a prediction up to {s['error_acted_max_pu']:.3g} pu off, made before the "
                "feeder's own controls answered"
            )
        facts["Cost"] = _cost(s, scenario)
    if s["relaxation_gap_max"] is not None:
        facts["Relaxation"] = (
            f"largest gap {s['relaxation_gap_max']:.2g}; {s['inexact_slots']:,} slots over 1e-5"
        )
    show_facts(facts | {"Files": shown(result.folder)})


def _scorecard(s: Mapping[str, Any], scenario: Scenario) -> dict[str, str]:
    text = score_texts(s)
    facts = {
        "Energy": f"{text['source_kwh']} from the source, at a peak of {text['peak_source_kw']}",
        "Losses": f"{text['losses_kwh']}, for {text['load_kwh']} of load",
        "PV": f"{s['pv_kwh']:z,.1f} kWh delivered and {text['curtailed_kwh']} curtailed; "
        f"{text['inverter_kvarh']}",
        "Voltage": f"{text['v_min_pu']} (node {s['v_min_node']}) to {text['v_max_pu']} "
        f"(node {s['v_max_node']})",
        "Out of band": f"{text['time_out_of_band']} of slots have a node outside "
        f"{band_text(scenario)} ({text['node_time_out_of_band']} of node-slots)",
    }
    if not s["counts"]["inverters"]:
        del facts["PV"]
    if place := unbalance_place(s):
        facts["Unbalance"] = f"at most {text['unbalance_max']} ({place})"
    if place := loading_place(s):
        facts["Loading"] = f"at most {text['loading_max']} ({place})"
    return facts | {"Switches": text["bank_operations"], "Tap steps": text["tap_operations"]}


def _cost(s: Mapping[str, Any], scenario: Scenario) -> str:
    rest = ""
    if scenario.objective == "deviation":
        rest = f"; the model expected {s['cost_model']:.6g}"
    if s["cost_total"] - s["cost_ac"] > 1e-9 * abs(s["cost_ac"]):
        rest += f"; the rest is {cost_extras(scenario)}"
    return (
        f"{s['cost_total']:.6g} {cost_unit(scenario)} in total, {s['cost_per_interval']:.4g} an "
        f"interval (AC {scenario.objective} {s['cost_ac']:.6g}{rest})"
    )


def show_validation(validation: Validation) -> None:
    say_all("Warning", validation.warnings)
    say("Error against OpenDSS, pu, with no inverter reactive power", "bold")
    columns = [
        "Load",
        "PV",
        "V min",
        "V max",
        "LinDistFlow\nlargest",
        "\nRMS",
        "Corrected\nlargest",
        "\nRMS",
    ]
    formats = ("g", "g", ".4f", ".4f", ".2e", ".2e", ".2e", ".2e")
    show_table(
        columns,
        [
            [
                format(x, form) if x == x else "no solution"
                for x, form in zip(row, formats, strict=True)
            ]
            for row in validation.levels.to_numpy()
        ],
        text_columns=0,
    )
    say(f"Files: {shown(validation.folder)}")


def show_feeder(circuit: Circuit) -> None:
    feeder = circuit.feeder
    nodes, loads, plants, regulators = (
        feeder.nodes,
        feeder.loads,
        feeder.inverters,
        feeder.regulators,
    )
    across = sum("-" in name.rpartition(".")[2] for name in nodes.names)
    bases = ", ".join(dict.fromkeys(f"{kv:.4g}" for kv in sorted(set(nodes.base_kv), reverse=True)))
    shapes = Counter(shape.name for shape in circuit.shapes.by_device())
    say(f"{feeder.name}: {feeder.frequency_hz:g} Hz", "bold")
    show_facts(
        {
            "Nodes": f"{len(circuit.node_names):,}, of which {len(nodes.names):,} are "
            f"monitored ({across:,} line to line)",
            "Bases": f"{bases} kV",
            "Loads": f"{len(loads.names):,}: {loads.kw.sum():,.1f} kW, "
            f"{loads.kvar.sum():,.1f} kvar",
            "Generators": f"{len(feeder.generators.names)}: {feeder.generators.kw.sum():,.1f} kW",
            "Inverters": f"{len(plants.names)}: {plants.rated_kw.sum():,.1f} kW",
            "Banks": f"{len(feeder.banks.names)} controlled, {len(feeder.other_banks.names)} not",
            "Regulators": f"{len(regulators.names)}, "
            + ("under their own controls" if regulators.active else "held"),
            "Shapes": f"{len(shapes)}, on {shapes.total():,} devices",
            "Coordinates": f"{len(feeder.coordinates):,} buses",
        }
    )
    if plants.names:
        limits = [
            "fixed" if fixed else "instantaneous" for fixed in circuit.inverter_rules.fixed_limit
        ]
        sizes = [[f"{x:.1f}" for x in column] for column in (plants.rated_kw, plants.kva)]
        rows = zip(plants.names, plants.buses, limits, *sizes, strict=True)
        show_table(["Inverter", "Bus", "Limit", "kW", "kVA"], rows, text_columns=3)
    for title, banks in (("Bank", feeder.banks), ("Uncontrolled bank", feeder.other_banks)):
        if banks.names:
            controls = ["yes" if has else "no" for has in banks.has_control]
            columns = ([f"{x:.0f}" for x in banks.kvar], banks.steps, banks.initial_steps, controls)
            rows = zip(banks.names, banks.buses, *columns, strict=True)
            show_table(
                [title, "Bus", "kvar", "Steps", "Closed", "CapControl"], rows, text_columns=2
            )
    if regulators.names:
        taps = [f"{tap:.5f}" for tap in regulators.initial_taps]
        show_table(["Regulator", "Starting tap"], zip(regulators.names, taps, strict=True))
    say_all("Note", circuit.notes)
    say_all("Warning", feeder.warnings)
