"""Carrying a plan out: from a free folder to a finished study."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from cosim.core._errors import InputError, RunError
from cosim.results._disk import settle
from cosim.results._folder import locked, remove_report
from cosim.running._run import Progress
from cosim.study._cluster import connect, run_on_cluster
from cosim.study._folder import check_runs, clear, earlier_study
from cosim.study._local import run_locally
from cosim.study._plan import Plan, longest_first
from cosim.study._pool import Pool
from cosim.study._standing import Standing
from cosim.study._worker import check_sendable


def check_workers(jobs: int, scheduler: str | None) -> None:
    if not isinstance(jobs, int) or jobs < 1:
        raise InputError(f"--jobs is {jobs!r}, and must be a whole number from 1.")
    if jobs > 1 and scheduler is not None:
        raise InputError("--jobs runs on this machine and --scheduler on a cluster. Give only one.")


@contextmanager
def conducted(
    keeper: type[Standing],
    folder: Path,
    make_plan: Callable[[Mapping[str, Any] | None], Plan],
    *,
    jobs: int,
    scheduler: str | None,
    force: bool,
    resume: bool,
    progress: Progress | None,
) -> Iterator[None]:
    """Do the runs, and then hold the folder. `make_plan` gets the summary of a study to resume."""
    kind = keeper.kind
    earlier = earlier_study(kind, folder, force=force, resume=resume)
    plan = make_plan(earlier if resume else None)
    plan.description["own"] = plan.own_settings(earlier if resume else None)
    check_runs(kind, folder, plan, force=force, resume=resume)
    if jobs > 1 or scheduler is not None:
        for own in {own for run in plan.runs.values() for own in run.own.values()}:
            check_sendable(own)

    with ExitStack() as held:
        client = None if scheduler is None else held.enter_context(connect(scheduler))
        held.enter_context(locked(folder))
        if earlier_study(kind, folder, force=force, resume=resume) != earlier:
            raise InputError(f"Another study has just written {folder}.")
        try:
            if force:
                clear(kind, folder, plan)
            standing = keeper(folder, plan, progress)
            if standing.missing():
                remove_report(folder)
            standing.publish()
            standing.prepare(Pool(jobs, client))
            # A run that needs another's agent, or that replaces a harmful one, has a later round.
            while runs := longest_first({n: plan.inputs(n, folder) for n in standing.ready()}):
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
                settle(folder, (kind.summary_file, kind.table_file, *kind.other_files))
        yield
