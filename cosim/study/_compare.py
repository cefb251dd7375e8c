"""Every combination of controllers and seeds, into a comparison folder."""

import os
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from typing import Any

from cosim.core._errors import InputError, RunError
from cosim.core._scenario import Scenario
from cosim.core._scenario_file import load_scenario
from cosim.results._comparison import Comparison
from cosim.results._disk import settle
from cosim.results._folder import COMPARISON_SUMMARY, COMPARISON_TABLE, locked, remove_report
from cosim.running._run import Progress, continuing
from cosim.study._cluster import connect, run_on_cluster
from cosim.study._folder import check_runs, clear, earlier_study, study_folder
from cosim.study._local import run_locally
from cosim.study._plan import longest_first, make_plan, read_lists
from cosim.study._standing import Standing


def compare(
    feeder: str | os.PathLike[str] | Scenario,
    *,
    inverters: str | Iterable[str] | None = None,
    capacitors: str | Iterable[str] | None = None,
    seeds: str | int | Iterable[int] | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    resume: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> Comparison:
    """Run every combination of controllers and seeds. The runs of one seed get the same data.

    The three lists may be comma strings, and default to the scenario's one value. With `resume`
    they add to the earlier study's. `options` are scenario keys, as for `run`. Runs go to `jobs`
    local processes, or to the Dask `scheduler` at that address. `progress` is called with the
    slots done and the slots in all, over every run.

    Raises `InputError` before anything is written. A failed run raises nothing: the others go
    on, the result is not `complete`, and its `runs` table says why.
    """
    _check_choices(jobs, scheduler, seeds, options)
    lists = read_lists(inverters, capacitors, seeds)
    scenario = load_scenario(feeder, **options)
    folder = study_folder(scenario, out, reuse=force or resume)
    earlier = earlier_study(folder, force=force, resume=resume)
    for name in earlier["runs"] if earlier and resume else ():
        scenario = continuing(scenario, folder / name)
    plan = make_plan(scenario, lists, earlier if resume else None)
    check_runs(folder, plan, force=force, resume=resume)

    with ExitStack() as held:
        client = None if scheduler is None else held.enter_context(connect(scheduler))
        held.enter_context(locked(folder))
        if earlier_study(folder, force=force, resume=resume) != earlier:
            raise InputError(f"Another study has just written {folder}.")
        try:
            if force:
                clear(folder, plan)
            standing = Standing(folder, plan, progress)
            runs = longest_first({name: plan.runs[name] for name in standing.missing()})
            if runs:
                remove_report(folder)
            standing.publish()
            if client is None:
                run_locally(runs, standing, jobs)
            else:
                run_on_cluster(runs, standing, client)
        except OSError as error:
            raise RunError(
                f"The study in {folder} stopped: {error.strerror or error}. The finished runs are "
                "kept, and --resume does the others."
            ) from error
        finally:
            with suppress(OSError):
                settle(folder, (COMPARISON_SUMMARY, COMPARISON_TABLE))
        return Comparison(folder)


def _check_choices(jobs: int, scheduler: str | None, seeds: Any, options: dict[str, Any]) -> None:
    if not isinstance(jobs, int) or jobs < 1:
        raise InputError(f"--jobs is {jobs!r}, and must be a whole number from 1.")
    if jobs > 1 and scheduler is not None:
        raise InputError("--jobs runs on this machine and --scheduler on a cluster. Give only one.")
    if seeds is not None and options.get("seed") is not None:
        raise InputError("Give seed or seeds, not both.")
