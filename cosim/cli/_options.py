"""The options that commands share. Each scenario option is the scenario key of that name."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

_Command = TypeVar("_Command", bound=Callable[..., Any])

_INVERTERS = "lindistflow (default), corrected, socp, socp-relaxed, voltvar or off"
_CAPACITORS = (
    "dqn (default), dqn-paper, greedy, fixed, random, realtime, native, or the two that see the "
    "future: best-fixed and oracle"
)


def _profile_options(kind: str, what: str) -> dict[str, tuple[str, str]]:
    return {
        f"{kind}-profile": ("FILE", f"A table of {what} series: CSV or .xlsx."),
        f"{kind}-columns": ("LIST", "Which of its columns to use, by name or position."),
        f"{kind}-values": ("KIND", "multiplier of nameplate, kw, or shape (peak is nameplate)."),
        f"{kind}-date-order": ("ORDER", "day-first or month-first, for dates like 01/02/2024."),
        f"{kind}-decimal": ("MARK", "point or comma, for numbers like 1,234."),
        f"{kind}-time-zone": ("ZONE", "Its clock's zone, as in Europe/Paris."),
        f"{kind}-step-seconds": ("S", "The time between rows, for a file with no times."),
    }


FEEDER_OPTIONS = {
    "regulators": (
        "MODE",
        "native (the file's controls; default for a .dss), locked (as settled at nameplate "
        "load) or neutral.",
    ),
    "add-pv": ("N", "Add N plants at seeded load buses."),
    "pv-share": ("X", "Their total size as a share of nameplate load (0.3)."),
    "seed": ("N", "Seeds the synthetic profiles, the added plants and the policy (0)."),
    "placement-seed": ("N", "Seeds the added plants alone, to keep them while --seed changes."),
    "reactive-limit": ("KIND", "fixed or instantaneous, for every inverter."),
    "load-power-factor": ("PF", "Give every load this power factor, keeping its kW."),
    "uncontrolled-banks": ("LIST", "Banks that the capacitor policy leaves alone."),
    "fixed-state": ("101", "The banks' starting states, in the order that inspect lists them."),
}
RUN_OPTIONS = {
    "inverters": ("NAME", f"{_INVERTERS}."),
    "capacitors": ("NAME", f"{_CAPACITORS}."),
    "slots": ("N", "Length: by default the shorter profile's, else a week (built-in) or a day."),
    "slot-minutes": ("M", "The length of a slot (1)."),
    "interval-slots": ("N", "Slots between capacitor decisions (5)."),
    "start-slot": ("N", "Skip this many slots of the profiles (0)."),
    "switch-cost": ("X", "The cost of one bank operation (0)."),
    "max-daily-operations": ("N", "The most operations that a bank may make in a day."),
    "target-pu": ("V", "The voltage target (1.0)."),
    "agent": ("FILE", "Start from this trained agent.pt."),
    "freeze-agent": ("", "Do not train the agent."),
    **FEEDER_OPTIONS,
    **_profile_options("load", "load"),
    **_profile_options("pv", "solar"),
    "max-gap-minutes": ("M", "The longest gap in a profile that is filled (15)."),
    "synthetic-load-peak": (
        "X",
        "Synthetic load's peak as a share of nameplate (1; built-in 0.4).",
    ),
    "voltages-every": ("N", "Keep every Nth row of the two voltage tables (1)."),
}


def scenario_options(table: dict[str, tuple[str, str]]) -> Callable[[_Command], _Command]:
    """Add options that pass through as text, or None: the scenario validates them."""

    def decorate(command: _Command) -> _Command:
        for name, (metavar, text) in reversed(table.items()):
            kind: dict[str, Any] = {"metavar": metavar} if metavar else {"is_flag": True}
            command = click.option(f"--{name}", default=None, help=text, **kind)(command)
        return command

    return decorate


def folder_options(command: _Command) -> _Command:
    for option in (
        click.option("--report", is_flag=True, help="Make report.html at the end."),
        click.option("--resume", is_flag=True, help="Continue an earlier result."),
        click.option("--force", is_flag=True, help="Replace an earlier result."),
        click.option("--out", metavar="FOLDER", help="The result folder (a new one in results/)."),
    ):
        command = option(command)
    return command
