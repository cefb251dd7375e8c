"""Measure the capacitor policies over the second half of a run, with and without a switching cost.

The switching cost is the oracle's mean interval cost without one. Each figure is the median over
the seeds of `cost_total`, as a multiple of the oracle's on the same seed.
"""

from pathlib import Path
from typing import Any

import click
import pandas as pd

import cosim
from cosim.cli._screen import say, show_table

SEEDED = ["dqn", "dqn-paper", "random"]
UNSEEDED = ["oracle", "best-fixed", "greedy", "realtime", "fixed"]


@click.command(help=__doc__)
@click.argument("feeders", nargs=-1, required=True)
@click.option("--load-profile", metavar="FILE", required=True)
@click.option("--pv-profile", metavar="FILE", required=True)
@click.option("--slots", type=int, help="The length (the profiles').")
@click.option("--seeds", metavar="LIST", default="0,1,2,3,4")
@click.option("--jobs", default=1)
@click.option("--out", type=Path, metavar="FOLDER", default="results/policies")
def main(feeders: tuple[str, ...], seeds: str, out: Path, **options: Any) -> None:
    columns = {}
    for feeder in feeders:
        switch_cost = 0.0
        for case in ("free", "priced"):
            folder = out / f"{Path(feeder).stem}-{case}"
            shared = options.copy()
            shared.update(switch_cost=switch_cost, voltages_every=100, force=True)
            # On measured profiles the seed changes nothing for the others, so they run once.
            studies = [
                cosim.compare(feeder, capacitors=UNSEEDED, out=folder / "baselines", **shared),
                cosim.compare(
                    feeder, capacitors=SEEDED, seeds=seeds, out=folder / "seeded", **shared
                ),
                cosim.compare(feeder, freeze_agent=True, out=folder / "frozen", **shared),
            ]
            frozen = studies[2].runs.assign(capacitors="dqn, frozen untrained")
            runs = pd.concat([studies[0].runs, studies[1].runs, frozen]).set_index("capacitors")
            oracle = runs.loc[["oracle"]].iloc[0]
            ratios = (runs["cost_second_half"] / oracle["cost_second_half"]).groupby(
                level=0, sort=False
            )
            columns[f"{feeder}, switch cost {switch_cost:.4g}"] = ratios.agg(spread)
            say(
                f"{feeder}, {case}: the oracle's second half costs {oracle['cost_second_half']:.5g}"
            )
            switch_cost = float(oracle["cost_per_interval"])
    table = pd.DataFrame(columns)
    show_table(["Capacitors", *table.columns], table.itertuples())
    say("oracle and best-fixed see the future, and search on the AC-corrected model.")


def spread(ratios: "pd.Series[float]") -> str:
    span = f" ({ratios.min():.3f} to {ratios.max():.3f})" if len(ratios) > 1 else ""
    return f"{ratios.median():.3f}{span}"


if __name__ == "__main__":
    main()
