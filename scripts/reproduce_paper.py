"""Repeat the experiments of Yang et al. (arXiv:1904.09374), and print what its claims need.

Run it with the Python that has cosim installed: python scripts/reproduce_paper.py --jobs 2
"""

from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

import cosim
from cosim.cli._compare import show_comparison
from cosim.cli._screen import progress_bar, say, show_table
from cosim.profiles._table import read_table
from cosim.profiles.files._request import Kind
from cosim.results._folder import write_new_files

EXPERIMENTS = {"sce47-paper": 10_000, "sce47": 10_000, "ieee123": 25_000}
LEARNERS = ("dqn-paper", "dqn")
BASELINES = ("fixed", "random", "realtime")
POLICIES = (*LEARNERS, *BASELINES, "best-fixed", "greedy", "oracle")
DAY_SLOTS, INTERVAL_SLOTS = 1440, 5
TOLERANCE = 0.1


@click.command(help=__doc__)
@click.option("--load-profile", metavar="FILE", help="Measured load (synthetic).")
@click.option("--pv-profile", metavar="FILE", help="Measured solar output (synthetic).")
@click.option("--seeds", metavar="LIST", default="0,1,2", help="Seeds, with commas (0,1,2).")
@click.option("--jobs", metavar="N", default=1, help="Local processes to run in (1).")
@click.option("--out", type=Path, metavar="FOLDER", default="results/paper", help="(results/paper)")
@click.option("--resume", is_flag=True, help="Run only what is missing.")
@click.option("--slots", type=click.IntRange(10), help="Shorten every experiment to this.")
def main(
    load_profile: str | None, pv_profile: str | None, out: Path, slots: int | None, **options: Any
) -> None:
    complete = True
    try:
        for feeder, full_length in EXPERIMENTS.items():
            length = slots or full_length
            data = long_enough("load", load_profile, length, out)
            data |= long_enough("pv", pv_profile, length, out)
            with progress_bar("slots") as progress:
                comparison = cosim.compare(
                    feeder,
                    inverters="lindistflow",
                    capacitors=POLICIES,
                    slots=length,
                    out=out / feeder,
                    progress=progress,
                    **data | options,
                )
            show_comparison(comparison)
            if comparison.ranking["seeds_left_out"].any():
                say("The claims are not judged, since some runs are not ranked.\n")
                complete = False
            else:
                show_claims(comparison)
                say(f"Report: {cosim.write_report(comparison.folder)}\n")
    except cosim.CosimError as error:
        click.echo(f"Error: {error}", err=True)
        raise SystemExit(2 if isinstance(error, cosim.InputError) else 1) from None
    raise SystemExit(0 if complete else 1)


def long_enough(kind: Kind, file: str | None, slots: int, out: Path) -> dict[str, Any]:
    """Return the options for a profile. A short one is repeated, by whole days, in a new file."""
    options: dict[str, Any] = {f"{kind}_profile": file}
    table = read_table(cosim.load_scenario("sce47", **options), kind)
    if table is None or table.series.slots >= slots:
        return options
    series, days = table.series, table.series.slots // DAY_SLOTS
    drivers = len(series.kvar_columns)
    if not days:
        raise cosim.InputError(f"{file} is shorter than a day, so it cannot be repeated.")
    table.check_gaps(np.arange(drivers), 0, days * DAY_SLOTS, 0)
    # Matching load to PV by time of day can drop up to a day of either.
    rows = np.resize(table.rows(0, days * DAY_SLOTS)[:, :drivers], (slots + DAY_SLOTS, drivers))
    names = [name or f"series{at}" for at, name in enumerate(series.names[:drivers], 1)]
    frame = pd.DataFrame(rows, columns=names)
    if series.clock:
        frame.index = pd.date_range(series.clock.start, periods=len(rows), freq="min", name="time")
    path = out / f"{kind}-repeated-{table.sha256[:8]}-{slots}.csv"
    text = frame.to_csv(index=series.clock is not None, lineterminator="\n")
    write_new_files({path: text.encode()}, force=True)
    say(
        f"{file} has {series.slots:,} minutes and the run needs {slots:,}, so its first "
        f"{days * DAY_SLOTS:,} are repeated end to end in {path}. The learners meet each day again."
    )
    return {f"{kind}_profile": path, f"{kind}_values": "multiplier"}


def show_claims(comparison: cosim.Comparison) -> None:
    runs = comparison.runs.set_index(["capacitors", "seed"]).sort_index()
    say("\nA learner's cost over a baseline's on the same seed: median (range)", "bold")
    rows = []
    for learner in LEARNERS:
        for baseline in BASELINES:
            row = [learner, baseline]
            for cost in (runs["cost_total"], runs["cost_second_half"]):
                ratios = cost.xs(learner) / cost.xs(baseline)
                row += [spread(ratios, ".3f"), f"{(ratios < 1).sum()} of {len(ratios)}"]
            rows.append(row)
    columns = ["Learner", "Against", "Whole run", "Cheaper in", "Second half", "Cheaper in"]
    show_table(columns, rows, text_columns=2)

    say("The slot from which a learner has settled, by seed", "bold")
    say(f"  Running mean: its running mean cost stays within {TOLERANCE:.0%} of the final value.")
    say(
        "  Against the oracle: its last day's cost over the oracle's stays at most "
        f"{TOLERANCE:.0%} above\n  the same ratio for the second half."
    )
    rows = []
    for learner in LEARNERS:
        for seed in comparison.summary["seeds"]:
            own, oracle = (
                comparison.result(str(runs["run"][policy, seed])).intervals["cost_total"]
                for policy in (learner, "oracle")
            )
            rows.append([learner, seed, *settling_slots(own, oracle)])
    show_table(["Learner", "Seed", "Running mean", "Against the oracle"], rows)

    say("LinDistFlow against AC, pu: median (range)", "bold")
    errors = [runs["error_max_pu"], runs["error_rms_pu"]]
    rows = [[name, *(spread(error.xs(name), ".2e") for error in errors)] for name in POLICIES]
    show_table(["Capacitors", "Largest error", "RMS error"], rows)


def settling_slots(cost: "pd.Series[float]", oracle: "pd.Series[float]") -> list[str]:
    """Return when a learner settles by each definition, from its cost in each interval."""
    mean = cost.expanding().mean()
    day, half = DAY_SLOTS // INTERVAL_SLOTS, len(cost) // 2
    recent = cost.rolling(day, min_periods=1).sum() / oracle.rolling(day, min_periods=1).sum()
    level = cost.iloc[half:].sum() / oracle.iloc[half:].sum()
    found = []
    for unsettled in ((mean / mean.iloc[-1] - 1).abs(), recent / level - 1):
        first = int(np.flatnonzero(unsettled > TOLERANCE).max(initial=-1)) + 1
        found.append("never" if first == len(cost) else f"{first * INTERVAL_SLOTS:,}")
    return found


def spread(values: Any, form: str) -> str:
    return f"{values.median():{form}} ({values.min():{form}} to {values.max():{form}})"


if __name__ == "__main__":
    main()
