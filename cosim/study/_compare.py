"""Every combination of controllers, seeds and values, into a comparison folder."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from cosim.core._errors import InputError
from cosim.core._keywords import takes_settings
from cosim.core._scenario import Scenario
from cosim.core._scenario_file import load_scenario
from cosim.results._comparison import Comparison
from cosim.running._run import Progress, continuing
from cosim.study._combinations import make_plan, read_lists
from cosim.study._conduct import check_workers, conducted
from cosim.study._folder import study_folder
from cosim.study._plan import Plan
from cosim.study._ranking import ComparisonStanding
from cosim.study._vary import read_vary


@takes_settings()
def compare(
    feeder: str | os.PathLike[str] | Scenario,
    *,
    inverters: str | Iterable[str] | None = None,
    capacitors: str | Iterable[str] | None = None,
    seeds: str | int | Iterable[int] | None = None,
    vary: str | Mapping[str, Any] | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    resume: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> Comparison:
    """Run every combination of controllers and seeds. The runs of one seed get the same data.

    The three lists may be comma strings, and default to the scenario's one value. `vary` repeats
    the runs for each value of one setting, as in `{"delay_slots": [0, 1, 5]}`. With `resume` the
    lists and the values add to the earlier study's. `options` are scenario keys, as for `run`.
    Runs go to `jobs` local processes, or to the Dask `scheduler` at that address. `progress` is
    called with the slots done and the slots in all, over every run.

    Raises `InputError` before anything is written. A failed run raises nothing: the others go
    on, the result is not `complete`, and its `runs` table says why.
    """
    check_workers(jobs, scheduler)
    if seeds is not None and options.get("seed") is not None:
        raise InputError("Give seed or seeds, not both.")
    lists, varied = read_lists(inverters, capacitors, seeds), read_vary(vary, options)
    scenario = load_scenario(feeder, **options)
    folder = study_folder(Comparison.kind, scenario, out, reuse=force or resume)

    def plan(earlier: Mapping[str, Any] | None) -> Plan:
        settings = scenario
        for name in earlier["runs"] if earlier else ():
            settings = continuing(settings, folder / name)
        return make_plan(settings, lists, varied, earlier)

    with conducted(
        ComparisonStanding,
        folder,
        plan,
        jobs=jobs,
        scheduler=scheduler,
        force=force,
        resume=resume,
        progress=progress,
    ):
        return Comparison(folder)
