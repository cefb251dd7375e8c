"""Measure the capacitor policies over the second half of a run.

Each figure is the median over the seeds of `cost_total`, as a multiple of the case's yardstick.

\b
free     no price and no limit, against the oracle
priced   an operation costs the oracle's mean interval cost when free, against the oracle
limited  two operations a bank a day, against the best fixed state
field    the field setting with feedback, against smoothed on the same seed
"""

from pathlib import Path
from typing import Any

import click
import pandas as pd

import cosim
from cosim.cli._screen import say, show_table

FIELD = {
    "inverters": "feedback",
    "delay_slots": 15,
    "load_error": 0.2,
    "impedance_error": 0.2,
    "sensors": 0.1,
    "voltage_noise_pu": 0.002,
}
_SEEDED = ["dqn", "dqn-paper", "random"]
_UNSEEDED = ["oracle", "best-fixed", "smoothed", "greedy", "realtime", "fixed"]
# Each case's settings, the policies that run once, and those that run on every seed. On measured
# profiles the seed changes nothing for the first. The policy that is named first is the yardstick.
CASES: dict[str, tuple[dict[str, Any], list[str], list[str]]] = {
    "free": ({}, _UNSEEDED, _SEEDED),
    "priced": ({}, _UNSEEDED, _SEEDED),
    "limited": ({"max_daily_operations": 2}, ["best-fixed", "smoothed"], ["dqn"]),
    "field": (FIELD, [], ["smoothed", "dqn", "oracle"]),
}


@click.command(help=__doc__)
@click.argument("feeders", nargs=-1, required=True)
@click.option("--load-profile", metavar="FILE", required=True)
@click.option("--pv-profile", metavar="FILE", required=True)
@click.option("--case", "cases", type=click.Choice(list(CASES)), multiple=True, default=list(CASES))
@click.option("--slots", type=int, help="The length (the profiles').")
@click.option("--seeds", metavar="LIST", default="0,1,2,3,4")
@click.option("--jobs", default=1)
@click.option("--out", type=Path, metavar="FOLDER", default="results/policies")
def main(feeders: list[str], cases: list[str], seeds: str, out: Path, **options: Any) -> None:
    options.update(voltages_every=100, force=True)
    columns = {}
    for feeder in feeders:
        for case in cases:
            folder = out / f"{Path(feeder).stem}-{case}"
            settings, once, seeded = CASES[case]
            settings = settings | options
            if case == "priced":
                free = cosim.compare(feeder, capacitors="oracle", out=folder / "price", **options)
                settings["switch_cost"] = float(free.runs["cost_per_interval"].iloc[0])
                say(f"{feeder}: an operation costs {settings['switch_cost']:.4g}")
            costs = second_halves(feeder, once, seeded, seeds, folder, settings)
            name = (once + seeded)[0]
            yardstick = costs[name].fillna(costs[name].median())
            say(f"{feeder}, {case}: the second half costs {yardstick.median():.5g} with {name}")
            columns[f"{feeder}, {case}"] = costs.div(yardstick, axis=0).apply(spread)
    table = pd.DataFrame(columns).fillna("")
    show_table(["Capacitors", *table.columns], table.itertuples())
    say("oracle and best-fixed see the future, and search on the AC-corrected model.")


def second_halves(
    feeder: str, once: list[str], seeded: list[str], seeds: str, out: Path, settings: dict[str, Any]
) -> pd.DataFrame:
    """Return the costs, with a row a seed and a column a policy."""
    runs = [
        cosim.compare(feeder, capacitors=seeded, seeds=seeds, out=out / "seeded", **settings).runs
    ]
    if once:
        runs.append(cosim.compare(feeder, capacitors=once, out=out / "baselines", **settings).runs)
        frozen = cosim.compare(feeder, freeze_agent=True, out=out / "frozen", **settings)
        runs.append(frozen.runs.assign(capacitors="dqn, frozen untrained"))
    return pd.concat(runs).pivot_table("cost_second_half", "seed", "capacitors", sort=False)


def spread(ratios: "pd.Series[float]") -> str:
    span = f" ({ratios.min():.3f} to {ratios.max():.3f})" if ratios.nunique() > 1 else ""
    return f"{ratios.median():.3f}{span}"


if __name__ == "__main__":
    main()
