"""The `host` command."""

from typing import Any

import click

import cosim
from cosim.cli._assess import STUDY_OPTIONS
from cosim.cli._options import GroupedCommand, folder_options, scenario_options, worker_options

_OPTIONS = STUDY_OPTIONS | {
    "slots": ("N", "Length: by default the shorter profile's, else 24 days of a synthetic year."),
    "slot-minutes": ("M", "The length of a slot (1, or 60 in the synthetic year)."),
    "seasons": ("KIND", "summer (default), winter or none: when synthetic load peaks."),
    **{
        key: (STUDY_OPTIONS[key][0], "It has no effect here.")
        for key in ("inverters", "capacitors", "regulators")
    },
}
_LISTED_BUSES = 15


@click.command(cls=GroupedCommand)
@click.argument("feeder")
@click.option("--buses", metavar="LIST", help="Names, or primary (default), three-phase or all.")
@click.option(
    "--cases", metavar="LIST", help="Any of as-written, voltvar and optimised (the first two)."
)
@click.option("--kind", default="pv", metavar="KIND", help="pv (default), or a constant load.")
@click.option("--max-kw", default=20_000.0, metavar="KW", help="The largest size to try (20,000).")
@click.option(
    "--max-change-pu",
    default=0.03,
    metavar="V",
    help="The most that a voltage may move as the plant comes on (0.03; 0 for no limit).",
)
@click.option("--at", metavar="BUS", help="Screen one plant at this bus, with --kw.")
@click.option("--kw", type=float, metavar="N", help="The size of that plant.")
@folder_options
@worker_options
@scenario_options(_OPTIONS)
def host(feeder: str, **options: Any) -> None:
    """Find how much solar or load each bus can take.

    It writes hosting.csv and report.html. With --at and --kw it screens one plant, and writes
    screen.csv too. No option is needed.
    """
    from cosim.cli._screen import progress_bar, say, say_all, say_wrapped, show_facts, show_table
    from cosim.cli._views import shown
    from cosim.results._folder import REPORT
    from cosim.results._hosting import SCREEN_HEADINGS

    with progress_bar("buses") as progress:
        hosting = cosim.host(feeder, progress=progress, **options)
    s = hosting.summary
    say_all("Note", s["notes"])
    say_all("Warning", s["warnings"])
    say(f"\n{s['feeder']}: {s['slots']:,} slots", "bold")
    show_facts({"Data": f"load: {s['load_source']}; PV: {s['pv_source']}"})
    first, *others = s["verdict"]
    if screened := hosting.screen_rows():
        say()
        say_wrapped(first)
        show_table(SCREEN_HEADINGS, screened, 4)
    else:
        headings, rows = hosting.capacity_rows(_LISTED_BUSES)
        show_table(
            headings, [[" ".join(cell).strip() for cell in row] for row in rows], len(headings)
        )
        if len(rows) < s["buses"]:
            say(f"These {len(rows)} take least. hosting.csv has them all.\n")
        say_wrapped(first)
    for sentence in others:
        say_wrapped(sentence)
    say(f"\nReport: {shown(hosting.folder / REPORT)}")
