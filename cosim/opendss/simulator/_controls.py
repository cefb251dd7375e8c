"""Choosing which of the feeder's own controls act in a run."""

from dataclasses import dataclass, replace
from typing import Any

from cosim.core._errors import InputError
from cosim.core._scenario import Scenario
from cosim.opendss._elements import each, number, quoted, text
from cosim.opendss._warnings import Gravity, Warnings
from cosim.opendss.circuit._describe import Switchgear
from cosim.opendss.circuit._study import FileStudy
from cosim.opendss.circuit._switching import enable
from cosim.opendss.script._commands import SOLVE
from cosim.opendss.script._script import Command, Script

_INVERTER_CONTROLS = ("invcontrol", "expcontrol")
_DISPATCHERS = ("storagecontroller", "gendispatcher")
# These would open lines, or move devices that the models hold, behind the models' back.
_IDLED = ("espvlcontrol", "upfccontrol", "swtcontrol", "relay", "recloser", "fuse")
_DELAYS = {"capcontrol": ("delay", "delayoff", "deadtime"), "regcontrol": ("delay", "tapdelay")}
_CURVES = {
    **dict.fromkeys(("voltvar", "vv_drc"), ("vvc_curve1",)),
    **{mode: (f"{mode}_curve",) for mode in ("voltwatt", "wattpf", "wattvar")},
    "vv_vw": ("vvc_curve1", "voltwatt_curve"),
}
"""What each mode of an InvControl needs. The engine finds one missing only as it solves."""
_DEFAULT_DEAD_SECONDS = 300
SET_ASIDE = "The inverter controller takes the place of these: {}. --inverters native keeps them."
_UNFORESEEN = "These act after the inverter controller, which does not foresee what they do: {}."


@dataclass(frozen=True)
class OwnControls:
    mode: str
    """The engine's control mode: off, static or time."""
    self_switching: list[int]
    """The banks that switch themselves."""
    remembers: bool
    """Whether the engine carries something from slot to slot that it cannot report."""
    has_others: bool
    """Whether any acts on inverters or generators."""
    curtails: bool
    """Whether a control of the feeder's may curtail a plant's real power."""


def inverter_controls(dss: Any) -> list[str]:
    return _enabled(dss, *_INVERTER_CONTROLS)


def without_inverter_controls(script: Script) -> Script:
    """Keep them out of the file's own solves: a plant stays curtailed once one has acted."""
    edits = [f"BatchEdit {kind}..* enabled=no" for kind in _INVERTER_CONTROLS]
    commands: list[Command] = []
    for command in script.commands:
        if command.text == SOLVE:
            commands += [command._replace(text=edit) for edit in edits]
        commands.append(command)
    return replace(script, commands=tuple(commands))


def idle_controls(dss: Any, warnings: Warnings, own: list[str], snapshot: bool) -> None:
    """Turn off what no run follows. `own` are the file's inverter controls."""
    idled = _enabled(dss, *_IDLED) + (own + _enabled(dss, *_DISPATCHERS) if snapshot else [])
    for control in idled:
        enable(dss, control, False)
    warnings.name(Gravity.DEPARTS, "These controls do not act during a run: {}.", idled)


def share_inverters(dss: Any, scenario: Scenario, own: list[str], warnings: Warnings) -> None:
    """Leave the file's inverter controls whatever the run's controller does not command.

    This comes before plants are added, which a control with no list would take for its own.
    """
    native, set_aside = scenario.inverters == "native", []
    plants = [f"pvsystem.{name}" for _, name in each(dss, "pvsystem")]
    storage = _enabled(dss, "storage")
    for control in own:
        dss.Circuit.SetActiveElement(control)
        if control.startswith("expcontrol."):
            edit, acts = "", native and bool(plants)
            if acts and not text(dss, "pvsystemlist").strip("[] "):
                edit = f"derlist=[{' '.join(plants)}]"
            set_aside += [] if native else [control]
        else:
            listed = text(dss, "derlist").strip("[] ").replace(",", " ").split()
            edit, acts, lost = _share(dss, scenario, listed, plants + storage)
            set_aside += [f"{control} {lost}"] if lost else []
        if edit:
            dss.Text.Command(f"edit {quoted(control)} {edit}")
        enable(dss, control, acts)
        if acts and not native and control.startswith("invcontrol."):
            warnings.name(Gravity.APPROXIMATE, _UNFORESEEN, [control])
    if not native:
        for _, name in each(dss, "pvsystem"):
            if number(dss, "pf") != 1 or number(dss, "kvar"):
                set_aside.append(f"pvsystem.{name} pf or kvar")
    warnings.name(Gravity.DEPARTS, SET_ASIDE, set_aside)


def _share(
    dss: Any, scenario: Scenario, listed: list[str], every: list[str]
) -> tuple[str, bool, str]:
    """Return how to edit the active InvControl, whether it then acts, and what it has lost."""
    devices = listed or every
    storage = [device for device in devices if device.startswith("storage.")]
    combined = text(dss, "combimode")
    mode = combined or text(dss, "mode")
    pinned = "" if listed or not devices else f"derlist=[{' '.join(devices)}]"
    keeps_watts = not scenario.curtail
    if scenario.inverters == "native" or storage == devices or (mode == "voltwatt" and keeps_watts):
        return pinned, bool(devices), ""
    if storage:
        return f"derlist=[{' '.join(storage)}]", True, f"{mode} on its plants"
    if mode == "vv_vw" and keeps_watts:
        return f"mode=voltwatt {pinned}", True, "vvc_curve1"
    return "", False, mode


def choose_controls(
    dss: Any, scenario: Scenario, study: FileStudy, gear: Switchgear, warnings: Warnings
) -> OwnControls:
    """Disable the bank and tap controls that must not act, and describe all that are left."""
    native = scenario.capacitors == "native"
    self_switching = [
        i
        for i, bank in enumerate(gear.banks)
        if study.controls_on and bank.controls and (native or i >= gear.controlled)
    ]
    keep = {control for i in self_switching for control in gear.banks[i].controls}
    kinds = ("capcontrol",) if gear.regulators_active else ("capcontrol", "regcontrol")
    for control in _enabled(dss, *kinds):
        if control not in keep:
            enable(dss, control, False)
    others = _enabled(dss, *_INVERTER_CONTROLS, *_DISPATCHERS)
    for _, name in each(dss, "invcontrol") if study.controls_on else ():
        mode = text(dss, "combimode") or text(dss, "mode")
        for curve in (curve for curve in _CURVES.get(mode, ()) if not text(dss, curve)):
            raise InputError(f"invcontrol.{name} is in mode {mode}, and has no {curve}.")
    if not study.controls_on and (others or gear.changers or any(b.controls for b in gear.banks)):
        warnings.add(
            Gravity.MINOR, "The file sets controlmode=off, so its own controls do not act."
        )
    idle = [bank.name for bank in gear.banks[: gear.controlled] if not bank.controls]
    if native:
        warnings.name(
            Gravity.NOTE, "These banks have no CapControl, and stay as they are: {}.", idle
        )
    acting = study.controls_on and bool(others or self_switching or gear.regulators_active)
    if acting and not study.timed:
        warnings.name(
            Gravity.DEPARTS,
            "The controls settle within each slot, which is shorter than these delays: {}. "
            "--controls timed waits them out.",
            _long_delays(dss, 60 * scenario.slot_minutes),
        )
    return OwnControls(
        mode="off" if not acting else "time" if study.timed else "static",
        self_switching=self_switching,
        remembers=(acting and (study.timed or bool(others))) or bool(_enabled(dss, "storage")),
        has_others=acting and bool(_enabled(dss, *_INVERTER_CONTROLS, "gendispatcher")),
        curtails=acting and bool(_enabled(dss, "invcontrol")),
    )


def _long_delays(dss: Any, slot_seconds: float) -> list[str]:
    found = []
    for kind, names in _DELAYS.items():
        for _, control in each(dss, kind):
            turns = kind == "regcontrol" and "yes" in (text(dss, "reversible"), text(dss, "cogen"))
            for name in (*names, "revdelay") if turns else names:
                seconds = number(dss, name)
                # Every CapControl has this dead time, whether or not its author thought of one.
                if seconds > slot_seconds and (name, seconds) != (
                    "deadtime",
                    _DEFAULT_DEAD_SECONDS,
                ):
                    found.append(f"{kind}.{control} {name}={seconds:g}")
    return found


def _enabled(dss: Any, *kinds: str) -> list[str]:
    return [f"{kind}.{name}" for kind in kinds for _, name in each(dss, kind)]
