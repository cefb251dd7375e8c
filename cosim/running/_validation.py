"""Each model against the AC power flow over a range of load and PV levels, with no control."""

import os
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cosim.core._arrays import Floats
from cosim.core._errors import InputError, SolverError
from cosim.core._scenario import Scenario
from cosim.core._scenario_file import load_scenario
from cosim.core._step import Action
from cosim.models._lindistflow import LinearModels, magnitudes
from cosim.models._model import slot_at
from cosim.models._powerflow import AcModel
from cosim.opendss.script._script import script_of
from cosim.opendss.simulator._build import build_simulator
from cosim.opendss.simulator._simulator import Simulator
from cosim.results._csv import header, name_cell, rows
from cosim.results._folder import default_folder, write_new_files

_MODELS = ("lindistflow", "corrected")


@dataclass(frozen=True, eq=False)
class Validation:
    """The tables of `validation.csv` and `validation_nodes.csv`. No solution reads as NaN."""

    levels: pd.DataFrame
    nodes: pd.DataFrame
    folder: Path
    warnings: tuple[str, ...]


def validate(
    feeder: str | os.PathLike[str] | Scenario,
    *,
    load_levels: Sequence[float] | str | None = None,
    pv_levels: Sequence[float] | str | None = None,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    **options: Any,
) -> Validation:
    """Compare LinDistFlow and the corrected model with OpenDSS, at each level of load and PV.

    The inverters give no reactive power. An error is the model's voltage less OpenDSS's, in pu.

    Parameters
    ----------
    feeder : str, path or Scenario
        As for `run`.
    load_levels : sequence of float or comma-separated str, optional
        Shares of nameplate load. The default is 0.2, 0.4, 0.6, 0.8 and 1.
    pv_levels : sequence of float or comma-separated str, optional
        Shares of rated PV output. The default is 0, 0.5 and 1, or 0 for a feeder with no plants.
    out : str or path, optional
        The folder for the two CSV files. By default it is a new one under `results`.
    force : bool, default False
        Replace earlier files.
    **options
        Scenario keys, as for `run`.

    Returns
    -------
    Validation
        `levels` has a row for each pair of levels, and `nodes` a row for each node at each pair.
        It also has the `folder`, and the feeder's `warnings`.

    Raises
    ------
    InputError
        If a file, a setting or a level is wrong, or the files exist and `force` is not set.
    """
    scenario = load_scenario(feeder, **options).model_copy(update={"capacitors": "fixed"})
    loads = _levels("--load-levels", load_levels, (0.2, 0.4, 0.6, 0.8, 1.0))
    script = script_of(scenario)
    with closing(build_simulator(script, scenario, snapshot=True)) as simulator:
        suns = _levels(
            "--pv-levels",
            pv_levels,
            (0, 0.5, 1) if simulator.circuit.feeder.inverters.names else (0,),
        )
        models = LinearModels(simulator.circuit)
        cases = [_case(simulator, models, load, sun) for load, sun in product(loads, suns)]
    nodes, levels = pd.concat(cases, ignore_index=True), pd.DataFrame(map(_overview, cases))
    name = f"{Path(scenario.feeder).stem}-validation"
    folder = default_folder(name, reuse=force) if out is None else Path(out)
    files = {"validation.csv": _csv(levels), "validation_nodes.csv": _csv(nodes)}
    write_new_files({folder / name: content for name, content in files.items()}, force)
    return Validation(levels, nodes, folder.absolute(), simulator.circuit.feeder.warnings)


def _levels(
    option: str, given: Sequence[float] | str | None, default: Sequence[float]
) -> list[float]:
    words = default if given is None else given.split(",") if isinstance(given, str) else given
    try:
        levels = [float(word) for word in words]
    except ValueError:
        levels = []
    if not levels or not all(0 <= level <= 100 for level in levels):
        raise InputError(f"{option} is '{given}', and must be numbers from 0 to 100, as in 0.5,1.")
    return levels


def _case(simulator: Simulator, models: LinearModels, load: float, sun: float) -> pd.DataFrame:
    feeder, start = simulator.circuit.feeder, simulator.state()
    slot = slot_at(simulator.circuit, load, sun)
    idle, unsolved = 0 * slot.pv_kw, np.full(len(feeder.nodes.names), np.nan)
    ac = simulator.step(slot, Action(idle), feeder.banks.steps)
    slot = slot if ac is None else ac.slot
    simulator.restore(start)
    try:
        corrected: Floats = AcModel(models).prediction(slot, idle)
    except SolverError:
        corrected = unsolved
    table = pd.DataFrame({"load_level": load, "pv_level": sun, "node": feeder.nodes.names})
    table["v_ac_pu"] = unsolved if ac is None else ac.v_pu
    table["v_lindistflow_pu"] = magnitudes(models.at(slot.taps).v_squared(slot))
    table["v_corrected_pu"] = corrected
    for model in _MODELS:
        table[f"error_{model}_pu"] = table[f"v_{model}_pu"] - table["v_ac_pu"]
    return table


def _overview(case: pd.DataFrame) -> dict[str, float]:
    row = {name: case[name].iloc[0] for name in ("load_level", "pv_level")}
    row |= {"v_min_pu": case["v_ac_pu"].min(), "v_max_pu": case["v_ac_pu"].max()}
    for model in _MODELS:
        error = case[f"error_{model}_pu"]
        row[f"{model}_error_max_pu"] = error.abs().max()
        row[f"{model}_error_rms_pu"] = (error**2).mean() ** 0.5
    return row


def _csv(table: pd.DataFrame) -> bytes:
    formats = [
        "%s" if n == "node" else "%.7f" if n.endswith("_pu") else "%g" for n in table.columns
    ]
    columns = [
        [*map(name_cell, table[n])] if n == "node" else table[n].to_numpy() for n in table.columns
    ]
    return header(table.columns) + rows(formats, columns)
