"""What coordinated control would buy on a feeder: three cases, into an assessment folder."""

import os
from collections.abc import Mapping
from functools import partial
from typing import Any

from cosim.control.inverters._protocol import InverterController
from cosim.control.switching._protocol import CapacitorPolicy
from cosim.core._keywords import takes_settings
from cosim.core._scenario import Scenario
from cosim.results._assessment import VOLTVAR, Assessment
from cosim.running._allocation import allocated
from cosim.running._inputs import read_inputs
from cosim.running._own import Own
from cosim.running._run import Progress
from cosim.study._cases import NO_HARM, asked_for, left_alone, optimised_scenario, plan_cases
from cosim.study._conduct import check_workers, conducted
from cosim.study._folder import study_folder
from cosim.study._plan import Plan
from cosim.study._scoring import AssessmentStanding


@takes_settings(inverters=str | InverterController, capacitors=str | CapacitorPolicy)
def assess(
    feeder: str | os.PathLike[str] | Scenario,
    *,
    jobs: int = 1,
    scheduler: str | None = None,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    resume: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> Assessment:
    """Run a feeder as written, with volt-var, and optimised, and write the scorecard and report.

    Parameters
    ----------
    feeder : str, path or Scenario
        As for `run`.
    jobs, scheduler, out, force, resume, progress
        As for `compare`.
    **options
        Scenario keys, as for `run`. Those of the controllers, their prices and their limits apply
        to the optimised case alone, and the rest to all three. An object of your own is copied.

    Returns
    -------
    Assessment
        A failed case raises nothing. The others go on, the assessment is not `complete`, and its
        `verdict` says why.

    Raises
    ------
    InputError
        If a file or a setting is wrong. Nothing has been written.
    RunError
        If the folder cannot be written, or the Dask cluster is lost.
    """
    from cosim.report._write import write_report  # Matplotlib is slow to load.

    check_workers(jobs, scheduler)
    scenario, stated, own = asked_for(feeder, options)
    folder = study_folder(AssessmentStanding.kind, scenario.feeder, out, reuse=force or resume)
    how: dict[str, Any] = {"jobs": jobs, "scheduler": scheduler, "force": force, "resume": resume}
    make_plan = partial(_plan, scenario, stated, own)
    with conducted(AssessmentStanding, folder, make_plan, progress=progress, **how):
        write_report(folder)
        return Assessment(folder)


def _plan(
    scenario: Scenario, stated: set[str], own: dict[str, Own], earlier: Mapping[str, Any] | None
) -> Plan:
    # An assessment of the first version goes on as it began, and its verdict says so.
    is_first = earlier is not None and earlier["format_version"] == 1
    optimised = optimised_scenario(scenario, stated, own, {} if is_first else NO_HARM)
    inputs = allocated(read_inputs(optimised, own))
    # Nothing is set aside where the user has chosen the controllers, nor was it in that version.
    chosen = stated | {"inverters"} if is_first else stated
    plan = plan_cases(inputs, {VOLTVAR: left_alone(inputs, "voltvar")}, chosen, earlier)
    plan.description.update({"format_version": 1} if is_first else {})
    return plan
