"""Tune some feeders, and set the tuned case of each beside the feeder as written.

Each FEEDER is a master file, and the number of plants to add: 123Bus/IEEE123Master.dss=10.
"""

import tempfile
import time
from pathlib import Path
from typing import Any

import click

import cosim
from cosim.cli._screen import show_table

HEADINGS = (
    *("Saved, %", "Optimised, %", "Node-time out of band, %", "Tap steps", "Settings changed"),
    *("Set aside", "Seconds", "In runs"),
)


def figures(tuning: cosim.Tuning) -> list[str]:
    before, after, best = (row for _, row in tuning.scorecard.iterrows())
    saved = [(before["consumed_kwh"] - row["consumed_kwh"]) for row in (after, best)]
    return [
        *(f"{100 * kwh / before['load_kwh']:.2f}" for kwh in saved),
        " to ".join(f"{100 * row['node_time_out_of_band']:.3g}" for row in (before, after)),
        " to ".join(f"{row['tap_operations']:,.0f}" for row in (before, after)),
        str(len(tuning.settings)),
        str(len(tuning.summary["set_aside"])),
    ]


@click.command(help=__doc__)
@click.argument("feeders", metavar="FEEDER...", nargs=-1, required=True)
@click.option("--load-profile", metavar="FILE")
@click.option("--pv-profile", metavar="FILE")
@click.option("--pv-share", default=0.5, help="The plants' size over nameplate load (0.5).")
@click.option("--service-drop-pu", type=float)
@click.option("--slot-minutes", default=5.0)
@click.option("--seed", default=0)
@click.option("--tune-inverters", is_flag=True)
@click.option("--keep", metavar="FOLDER", help="Keep the tunings here.")
def main(feeders: tuple[str, ...], tune_inverters: bool, keep: str | None, **options: Any) -> None:
    rows = []
    for feeder in feeders:
        master, _, plants = feeder.partition("=")
        settings: dict[str, Any] = options | {"add_pv": int(plants or 0)}
        with tempfile.TemporaryDirectory() as scratch:
            out, start = Path(keep or scratch, Path(master).stem), time.process_time()
            tuning = cosim.tune(master, tune_inverters=tune_inverters, out=out, **settings)
            seconds, start = time.process_time() - start, time.process_time()
            whole = tuning.summary["slots"] + tuning.summary["slots_searched"]
            written = tuning.result("as-written").scenario
            cosim.run(written, start_slot=0, slots=whole, out=Path(scratch, "run"))
            runs = seconds / (time.process_time() - start)
            rows.append([Path(master).name, *figures(tuning), f"{seconds:.0f}", f"{runs:.0f}"])
    show_table(["", *HEADINGS], rows)


if __name__ == "__main__":
    main()
