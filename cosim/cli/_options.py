"""The options that commands share. Each scenario option is the scenario key of that name."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

_Command = TypeVar("_Command", bound=Callable[..., Any])

_EITHER_WAY = "/"
"""In place of a value's name, for a flag that also has a --no- form."""
_NETWORK = "dqn-paper-network"
"""The one option for a key in a table, since a scenario file never loads code."""


def _profile_options(kind: str, what: str) -> dict[str, tuple[str, str]]:
    formats, meanings = ("a weather file", "irradiance, ") if kind == "pv" else ("NEM12", "")
    return {
        f"{kind}-profile": ("FILE", f"{what.title()} series: CSV, .xlsx, Parquet or {formats}."),
        f"{kind}-columns": ("LIST", "Which of its columns to use, by name or position."),
        f"{kind}-values": (
            "KIND",
            f"multiplier of nameplate, kw, {meanings}or shape (peak is nameplate).",
        ),
        f"{kind}-energy": ("KIND", "interval or total: kWh in each row, or a running total."),
        f"{kind}-stamps": ("KIND", "A row's time is its interval's start or end, or an instant."),
        f"{kind}-date-order": ("ORDER", "day-first or month-first, for dates like 01/02/2024."),
        f"{kind}-decimal": ("MARK", "point or comma, for numbers like 1,234."),
        f"{kind}-time-zone": ("ZONE", "Its clock's zone, as in Europe/Paris."),
        f"{kind}-step-seconds": ("S", "The time between rows, for a file with no times."),
    }


# Each subject is a section of --help. An option has its value's name, "" for a flag, and its text.
# In a text, a scenario key in braces stands for the list of the names that it takes.
_SUBJECTS = {
    "Goal": {
        "objective": ("NAME", "What to minimise: {objective}. Default: deviation."),
        "target-pu": ("V", "The voltage target of deviation (1.0)."),
        "v-min-pu": ("V", "The lower edge of the band (0.95)."),
        "v-max-pu": ("V", "Its upper edge (1.05)."),
        "enforce-band": (_EITHER_WAY, "Put the band before the objective (on, but for deviation)."),
        "service-drop-pu": ("V", "Added to the lower edge at loads above 1 kV (0)."),
        "loading-limit": ("X", "Keep each current within this share of its rating, or as written."),
        "unbalance-limit": (
            "X",
            "Keep each bus's unbalance within this, such as 0.03, or as written.",
        ),
    },
    "Inverters": {
        "inverters": ("NAME", "{inverters}, or your own module:Class. Default: lindistflow."),
        "curtail": ("", "Let inverters curtail real power, as a last resort, to keep the band."),
        "reactive-limit": ("KIND", "{reactive_limit}, for every inverter."),
        "inverter-loss": ("X", "An inverter loses this times kvar²/kVA, in kW (0)."),
        "night-kvar": (_EITHER_WAY, "Whether commanded inverters give kvar with no sun (on)."),
    },
    "Capacitor banks": {
        "capacitors": ("NAME", "{capacitors}, or your own module:Class. Default: dqn."),
        "switch-cost": (
            "X",
            "The cost of one bank operation (0), or auto to scale it to the feeder.",
        ),
        "max-daily-operations": ("N", "The most operations that a bank may make in a day."),
        "uncontrolled-banks": ("LIST", "Banks that the capacitor policy leaves alone."),
        "switch-fixed-banks": (
            _EITHER_WAY,
            "Switch the file's banks that have no CapControl (on).",
        ),
        "fixed-state": ("101", "The banks' starting states, in the order that inspect lists them."),
        "agent": ("FILE", "Start from this trained agent.pt."),
        "freeze-agent": ("", "Do not train the agent."),
        _NETWORK: ("MODULE:CLASS", "Your own PyTorch network for dqn-paper."),
    },
    "Regulators": {
        "regulators": ("MODE", "{regulators}. Default for a .dss: native."),
        "tap-cost": ("X", "The cost of one tap step (0; under controlled, scaled to the feeder)."),
        "max-daily-taps": ("N", "The most steps that a controlled regulator may make in a day."),
        "controls": (
            "MODE",
            "{controls}: whether the feeder's own controls wait out their delays (as the "
            "file sets it).",
        ),
    },
    "Changes to the feeder": {
        "settings": ("FILE", "DSS commands to apply after the feeder's own, as tune writes them."),
        "add-pv": ("N", "Add N plants at seeded load buses."),
        "pv-share": ("X", "Their total size as a share of nameplate load (0.3)."),
        "placement-seed": ("N", "Seeds the added plants alone, to keep them while --seed changes."),
        "load-power-factor": ("PF", "Give every load this power factor, keeping its kW."),
        "cvr-factors": (
            "P,Q",
            "Every load's kW and kvar fall by P% and Q% for each 1% of voltage, as in 0.8,3.",
        ),
    },
    "What the controllers know": {
        "delay-slots": ("N", "The age of the load and sun that they are told (0)."),
        "load-error": ("X", "Relative standard deviation of each load's estimate (0)."),
        "impedance-error": ("X", "The same of each line's impedance and each bank's size (0)."),
        "sensors": ("SHARE|LIST", "Where voltage is read: a share of the nodes (1), or buses."),
        "voltage-noise-pu": ("V", "Standard deviation of a voltage reading (0)."),
        "message-loss": ("P", "The chance that an inverter's setpoint is lost (0)."),
    },
    "Time and random seed": {
        "slots": (
            "N",
            "Length: by default the shorter profile's, else a week (built-in) or a day.",
        ),
        "slot-minutes": ("M", "The length of a slot (1)."),
        "interval-slots": ("N", "Slots between capacitor decisions (5)."),
        "start-slot": ("N", "Skip this many slots of the profiles (0)."),
        "seed": ("N", "Seeds the synthetic profiles, added plants, errors and policy (0)."),
    },
    "A measurement at the feeder's head": {
        **_profile_options("head", "head"),
        "head-profile": (
            "FILE",
            "MW, MVA or amps at the breaker. Loads are scaled so the feeder as written draws it.",
        ),
        "head-values": ("UNIT", "kw, mw, kva, mva or amps, for columns that state no unit."),
        "head-sign": ("SIGN", "positive or negative: the sign that demand has in the file."),
        "head-before-additions": (_EITHER_WAY, "It was measured without added plants and banks."),
    },
    "Load data": {
        **_profile_options("load", "load"),
        "keep-shapes": (
            "LIST",
            "Loads and plants that keep the feeder's own shape under a profile: names, patterns "
            "such as ev*, or all.",
        ),
        "max-gap-minutes": ("M", "The longest gap in a profile that is filled (15)."),
        "synthetic-load": (
            "KIND",
            "sized (as many homes as each service's size implies; default for a .dss) or one-home.",
        ),
        "synthetic-load-peak": (
            "X",
            "Synthetic load's peak as a share of nameplate (1; built-in 0.4).",
        ),
        "seasons": (
            "KIND",
            "summer or winter: when synthetic load peaks, with the sun by the date. Default: none.",
        ),
    },
    "Solar data": {
        **_profile_options("pv", "solar"),
    },
    "Output": {
        "voltages-every": ("N", "Keep every Nth row of the two voltage tables (1)."),
        "table-format": ("KIND", "csv (default) or parquet, for the voltage and inverter tables."),
    },
}
RUN_OPTIONS = {name: option for group in _SUBJECTS.values() for name, option in group.items()}
# Those that change the feeder itself, and so serve inspect and validate too.
FEEDER_OPTIONS = {
    name: RUN_OPTIONS[name]
    for name in (
        "regulators",
        "settings",
        "add-pv",
        "pv-share",
        "seed",
        "placement-seed",
        "reactive-limit",
        "load-power-factor",
        "cvr-factors",
        "uncontrolled-banks",
        "fixed-state",
    )
}
PROFILE_OPTIONS = {
    **_SUBJECTS["A measurement at the feeder's head"],
    **_SUBJECTS["Load data"],
    **_SUBJECTS["Solar data"],
    **{name: RUN_OPTIONS[name] for name in ("slots", "slot-minutes", "start-slot")},
}


class _Setting(click.Option):
    """An option whose help lists its choices only when it is shown, to keep start-up quick."""

    def get_help_record(self, ctx: click.Context) -> tuple[str, str] | None:
        from cosim.running._choices import with_choices

        record = super().get_help_record(ctx)
        return record and (record[0], with_choices(record[1]))


class GroupedCommand(click.Command):
    """A command whose help lists its own options first, and then the settings by subject."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        subject_of = {f"--{name}": title for title, group in _SUBJECTS.items() for name in group}
        sections: dict[str, list[tuple[str, str]]] = {"Options": []} | {s: [] for s in _SUBJECTS}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                sections[subject_of.get(parameter.opts[0], "Options")].append(record)
        for title, records in sections.items():
            if records:
                with formatter.section(title):
                    formatter.write_dl(records)


def scenario_options(table: dict[str, tuple[str, str]]) -> Callable[[_Command], _Command]:
    """Add options that pass through as text, or None: the scenario validates them."""

    def decorate(command: _Command) -> _Command:
        for name, (metavar, text) in reversed(table.items()):
            is_flag = metavar in ("", _EITHER_WAY)
            kind: dict[str, Any] = {"is_flag": True} if is_flag else {"metavar": metavar}
            words = f"--{name}/--no-{name}" if metavar == _EITHER_WAY else f"--{name}"
            if name == _NETWORK:
                kind |= {"expose_value": False, "callback": _set_network}
            command = click.option(words, default=None, help=text, cls=_Setting, **kind)(command)
        return command

    return decorate


def _set_network(ctx: click.Context, option: click.Parameter, network: str | None) -> None:
    if network is not None:
        ctx.params["dqn_paper"] = {"network": network}


def folder_options(command: _Command) -> _Command:
    for option in (
        click.option("--resume", is_flag=True, help="Continue an earlier result."),
        click.option("--force", is_flag=True, help="Replace an earlier result."),
        click.option("--out", metavar="FOLDER", help="The result folder (a new one in results/)."),
    ):
        command = option(command)
    return command


def report_option(command: _Command) -> _Command:
    return click.option("--report", is_flag=True, help="Make report.html at the end.")(command)


def worker_options(command: _Command) -> _Command:
    for option in (
        click.option(
            "--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers."
        ),
        click.option("--jobs", type=int, default=1, metavar="N", help="Local processes (1)."),
    ):
        command = option(command)
    return command
