"""Settings for the controls that a feeder already has, into a tuning folder."""

import math
import os
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from cosim.control.inverters._protocol import InverterController
from cosim.control.switching._protocol import CapacitorPolicy
from cosim.core._errors import InputError
from cosim.core._keywords import takes_settings
from cosim.core._scenario import Scenario
from cosim.core._scenario_file import load_scenario
from cosim.results._tuning import SETTINGS_DSS, TUNED, TUNING, Tuning
from cosim.running._inputs import read_inputs
from cosim.running._own import Own
from cosim.running._run import Progress
from cosim.study._cases import (
    NO_HARM,
    asked_for,
    left_alone,
    optimised_scenario,
    plan_cases,
    with_seasons,
)
from cosim.study._conduct import check_workers, conducted
from cosim.study._folder import study_folder
from cosim.study._lists import items_of
from cosim.study._plan import Plan, check_same_request
from cosim.study.tuning._days import Days, split
from cosim.study.tuning._settings import free_dials
from cosim.study.tuning._standing import SEARCH, TuningPlan, TuningStanding

_SEARCH_RUNS = 8
"""For the progress bar: the search takes about as long as so many runs of its days."""


@takes_settings(inverters=str | InverterController, capacitors=str | CapacitorPolicy)
def tune(
    feeder: str | os.PathLike[str] | Scenario,
    *,
    hold: str | Iterable[str] | None = None,
    tune_inverters: bool = False,
    peak_load: float | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    resume: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> Tuning:
    """Choose settings for a feeder's own controls on some days, and judge them on the others.

    Parameters
    ----------
    feeder : str, path or Scenario
        As for `run`.
    hold : iterable of str or comma-separated str, optional
        Controls to leave alone, by their own names or their devices', or by patterns.
    tune_inverters : bool, default False
        Also choose the plants' volt-var curves, within the ranges of IEEE 1547.
    peak_load : float, optional
        The highest load at which the settings must do no harm, as a share of nameplate. The
        default is the highest in the data.
    jobs, scheduler, out, force, resume, progress
        As for `compare`.
    **options
        Scenario keys, as for `assess`.

    Returns
    -------
    Tuning
        It has no `settings` if nothing safe is better than the feeder as written.

    Raises
    ------
    InputError
        If a file or a setting is wrong, or there is nothing to tune. Nothing has been written.
    RunError
        If the feeder cannot be solved, the folder cannot be written, or the Dask cluster is lost.
    """
    from cosim.report._write import write_report  # Matplotlib is slow to load.

    check_workers(jobs, scheduler)
    if peak_load is not None and not (isinstance(peak_load, int | float) and 0 < peak_load <= 10):
        raise InputError(f"--peak-load is {peak_load!r}, and must be a share of nameplate, as 0.8.")
    scenario, stated, own = asked_for(feeder, options)
    folder = study_folder(TUNING, scenario.feeder, out, reuse=force or resume)
    choices = {"hold": [*map(str, items_of("hold", hold))], "tune_inverters": bool(tune_inverters)}
    choices["peak_load"] = peak_load
    make_plan = partial(_plan, _long_enough(scenario, stated), stated, own, choices, folder)
    how: dict[str, Any] = {"jobs": jobs, "scheduler": scheduler, "force": force, "resume": resume}
    with conducted(TuningStanding, folder, make_plan, progress=progress, **how):
        write_report(folder)
        return Tuning(folder)


def _long_enough(scenario: Scenario, stated: set[str]) -> Scenario:
    """Where nothing sets the length, take a week, in longer slots unless any are counted."""
    sets_slot = {
        "slot_minutes",
        "slots",
        "start_slot",
        "load_profile",
        "pv_profile",
        "head_profile",
    }
    days, minutes = (
        None if stated & keys else x for x, keys in ((7, {"default_days"}), (5, sets_slot))
    )
    return load_scenario(scenario, default_days=days, slot_minutes=minutes)


def _plan(
    scenario: Scenario,
    stated: set[str],
    own: dict[str, Own],
    choices: dict[str, Any],
    folder: Path,
    earlier: Mapping[str, Any] | None,
) -> Plan:
    optimised = optimised_scenario(scenario, stated, own, NO_HARM)
    whole, slots = with_seasons(read_inputs(optimised, own), stated)
    read = {optimised.settings, *(command.file for command in whole.script.commands)}
    if (ours := (folder / SETTINGS_DSS).resolve()) in {path.resolve() for path in read if path}:
        raise InputError(f"The study would replace its own input {ours}. Choose another --out.")
    request = check_same_request(whole, choices, earlier)
    first, rest = split(whole, slots)
    searched = Days(first, choices["peak_load"])
    judged = searched if rest is first else Days(rest, choices["peak_load"])
    dials = free_dials(searched.dials, choices["hold"], choices["tune_inverters"])
    cases = plan_cases(rest, {TUNED: left_alone(rest)}, stated, earlier)
    plan = TuningPlan(**vars(cases), searched=searched, judged=judged, dials=dials)
    shared = min(searched.slots, judged.slots)
    pairs = zip(searched.load_kw[:shared], judged.load_kw[:shared], strict=True)
    plan.slots[SEARCH] = _SEARCH_RUNS * searched.slots
    plan.description.update(
        request=request,
        slots_searched=searched.slots,
        is_split=rest is not first,
        load_repeats=all(math.isclose(*pair, rel_tol=1e-6) for pair in pairs),
        load_range=[min(searched.lowest, judged.lowest), max(searched.highest, judged.highest)],
        nameplate_kw=float(searched.circuit.feeder.loads.kw.sum()),
        candidates=(earlier or {}).get("candidates"),
        set_aside=[*(earlier or {}).get("set_aside", [])],
    )
    plan.runs[TUNED] = plan.tuned(folder)
    if earlier:
        plan.check_unedited(folder)
    return plan
