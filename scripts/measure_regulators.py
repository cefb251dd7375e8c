"""Measure control on feeders with regulators, against the feeder left to its own controls.

Each FEEDER is a master file, and the number of plants to add: 123Bus/IEEE123Master.dss=10.
"""

import tempfile
from pathlib import Path
from typing import Any

import click

import cosim
from cosim.cli._screen import show_table

CASES: dict[str, dict[str, Any]] = {
    "Left alone": {"inverters": "off", "capacitors": "native"},
    "Default": {},
    "Controlled": {"inverters": "corrected", "regulators": "controlled"},
}
FIGURES = {
    "cost_ac": ("Cost", ".4g"),
    "losses_kwh": ("Losses, kWh", ",.0f"),
    "tap_operations": ("Tap steps", ","),
    "switches": ("Switches", ","),
    "error_max_pu": ("Error, pu", ".1e"),
    "error_acted_max_pu": ("Acted on, pu", ".1e"),
}


@click.command(help=__doc__)
@click.argument("feeders", metavar="FEEDER...", nargs=-1, required=True)
@click.option("--load-profile", metavar="FILE")
@click.option("--pv-profile", metavar="FILE")
@click.option("--pv-share", default=0.5, help="The plants' size over nameplate load (0.5).")
@click.option("--slots", default=1440, help="The length of each run (1440).")
@click.option("--start-slot", default=0)
@click.option("--seed", default=0)
def main(feeders: tuple[str, ...], **options: Any) -> None:
    for feeder in feeders:
        master, _, plants = feeder.partition("=")
        found = {}
        for name, case in CASES.items():
            with tempfile.TemporaryDirectory() as folder:
                settings: dict[str, Any] = (
                    options | case | {"add_pv": int(plants or 0), "voltages_every": 10**6}
                )
                found[name] = cosim.run(master, out=Path(folder, "run"), **settings).summary
        alone = found["Left alone"]
        rows = [
            [
                name,
                f"{summary['cost_total'] / alone['cost_total']:.3f}",
                *(format(summary[key], form) for key, (_, form) in FIGURES.items()),
                f"{summary['slots'] - summary['status_counts'].get('ok', 0):,}",
            ]
            for name, summary in found.items()
        ]
        headings = [heading for heading, _ in FIGURES.values()]
        show_table([Path(master).name, "Total over alone", *headings, "Slots not ok"], rows)


if __name__ == "__main__":
    main()
