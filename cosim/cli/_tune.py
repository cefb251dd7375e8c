"""The `tune` command."""

from typing import Any

import click

import cosim
from cosim.cli._assess import STUDY_OPTIONS, show_assessment
from cosim.cli._options import GroupedCommand, folder_options, scenario_options, worker_options

_OPTIONS = STUDY_OPTIONS | {
    "slots": ("N", "Length: by default the shorter profile's, else a week."),
    "slot-minutes": ("M", "The length of a slot (1, or 5 with no profile and no --slots)."),
    "seasons": ("KIND", "summer (default), winter or none: when synthetic load peaks."),
}


@click.command(cls=GroupedCommand)
@click.argument("feeder")
@click.option("--hold", metavar="NAMES", help="Controls or devices to leave alone, or patterns.")
@click.option("--tune-inverters", is_flag=True, help="Also choose the plants' volt-var curves.")
@click.option(
    "--peak-load",
    type=float,
    metavar="X",
    help="The year's highest load, as a share of nameplate (the highest in the data).",
)
@folder_options
@worker_options
@scenario_options(_OPTIONS)
def tune(feeder: str, **options: Any) -> None:
    """Find better settings for a feeder's own controls.

    It searches on the first days of the data and judges on the rest, and writes settings.dss,
    settings.csv, scorecard.csv and report.html. No option is needed.
    """
    from cosim.cli._screen import progress_bar, say, show_table
    from cosim.cli._views import shown

    with progress_bar("slots") as progress:
        tuning = cosim.tune(feeder, progress=progress, **options)

    def show_settings() -> None:
        if rows := tuning.settings_rows():
            say(f"Settings, also in {shown(tuning.settings_file)}", "bold")
            show_table(["Device", "Setting", "Unit", "Was", "Now"], rows, 3)

    show_assessment(tuning, show_settings)
