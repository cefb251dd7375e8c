"""The `assess` command."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

import cosim
from cosim.cli._options import (
    RUN_OPTIONS,
    GroupedCommand,
    folder_options,
    scenario_options,
    worker_options,
)

if TYPE_CHECKING:
    from cosim.results._assessment import Assessment

# Where the defaults are not those of `run`.
_OWN_TEXTS = {
    "objective": "What to minimise: {objective}. Default: energy.",
    "enforce-band": "Put the band before the objective (on).",
    "inverters": "For optimised: corrected, or feedback where knowledge is imperfect, or "
    "your own module:Class.",
    "capacitors": "For optimised: a policy of cosim run, or your own module:Class (smoothed).",
    "switch-cost": "For optimised: the cost of one bank operation (auto).",
    "max-daily-operations": "For optimised: the most that a bank may make in a day (4).",
    "regulators": "For optimised: {regulators}. Default: controlled.",
    "service-drop-pu": "Added to the lower edge at loads above 1 kV, for their services (0.025).",
    "loading-limit": "The limit on each current, as a share of its normal rating (1).",
    "unbalance-limit": "The limit on each three-phase bus's voltage unbalance (0.03).",
    "inverter-loss": "An inverter loses this times kvar²/kVA, in kW (0.03).",
    "night-kvar": "Whether commanded inverters give kvar with no sun (off).",
    "switch-fixed-banks": "For optimised: switch the file's banks that have no CapControl (off).",
}
STUDY_OPTIONS = {
    key: (kind, _OWN_TEXTS.get(key, text)) for key, (kind, text) in RUN_OPTIONS.items()
}


@click.command(cls=GroupedCommand)
@click.argument("feeder")
@folder_options
@worker_options
@scenario_options(STUDY_OPTIONS)
def assess(feeder: str, **options: Any) -> None:
    """Show what coordinated control would buy on a feeder.

    It runs the feeder as written, with volt-var, and optimised, on the same data, and writes
    scorecard.csv and report.html. No option is needed.
    """
    from cosim.cli._screen import progress_bar

    with progress_bar("slots") as progress:
        assessment = cosim.assess(feeder, progress=progress, **options)
    show_assessment(assessment)


def show_assessment(
    assessment: Assessment, before_verdict: Callable[[], None] | None = None
) -> None:
    """Print the scorecard and the verdict, and end with an error if a case failed."""
    from cosim.cli._screen import say, say_all, say_wrapped, show_facts, show_table
    from cosim.cli._views import refuse_failures, shown
    from cosim.results._assessment import OPTIMISED
    from cosim.results._folder import REPORT
    from cosim.results._wording import band_text, control_facts

    s = assessment.summary
    say_all("Note", s["notes"])
    say_all("Warning", assessment.warnings())
    say(f"\n{s['feeder']}: {s['slots']:,} slots in each case", "bold")
    facts = {"Data": f"load: {s['load_source']}; PV: {s['pv_source']}"}
    if result := assessment.complete_results().get(OPTIMISED):
        facts["Optimised"] = f"for {s['objective']}, with a band of {band_text(result.scenario)}"
        facts |= {f"  {k}": v for k, v in control_facts(result.summary, result.scenario).items()}
    show_facts(facts)
    show_table(["", *s["cases"], "change"], assessment.scorecard_rows())
    if before_verdict:
        before_verdict()
    for sentence in s["verdict"]:
        say_wrapped(sentence)
    say(f"\nReport: {shown(assessment.folder / REPORT)}")
    refuse_failures([case["status"] for case in s["cases"].values()])
