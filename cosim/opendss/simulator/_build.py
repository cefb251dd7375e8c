"""From a script and a scenario to a simulator that is ready for its first slot."""

from dataclasses import replace
from typing import Any

import numpy as np
from dss import DSSException

from cosim.core._arrays import Floats, Ints
from cosim.core._collector import collector_paused
from cosim.core._errors import InputError, suggestion
from cosim.core._scenario import Scenario
from cosim.opendss._elements import buses_of, each, quoted, text
from cosim.opendss._engine import Engine
from cosim.opendss._warnings import Gravity, Warnings
from cosim.opendss.circuit._additions import addition_commands
from cosim.opendss.circuit._buses import ROOT3, Bus, survey_buses
from cosim.opendss.circuit._describe import Switchgear, describe
from cosim.opendss.circuit._network import read_network
from cosim.opendss.circuit._switching import (
    BankSwitch,
    enable,
    find_banks,
    find_tap_changers,
    read_steps,
    read_taps,
    write_taps,
)
from cosim.opendss.script._commands import SOLVE
from cosim.opendss.script._script import Command, Script
from cosim.opendss.simulator._reversal import Reversals
from cosim.opendss.simulator._simulator import CONTROL_LIMIT_ERROR, SOLVER_SETTINGS, Simulator

_INVERTER_CONTROLS = ("invcontrol", "expcontrol")
# These would move setpoints or open lines behind the models' back.
_IDLED_CONTROLS = (
    *_INVERTER_CONTROLS,
    "storagecontroller",
    "gendispatcher",
    "espvlcontrol",
    "upfccontrol",
    "swtcontrol",
    "relay",
    "recloser",
    "fuse",
)


@collector_paused()
def build_simulator(script: Script, scenario: Scenario) -> Simulator:
    engine = Engine(_without_inverter_controls(script))
    try:
        return _build(engine, script, scenario)
    except DSSException as error:
        engine.close()
        raise InputError(f"OpenDSS cannot solve {script.path}: {error}") from None
    except BaseException:
        engine.close()
        raise


def _without_inverter_controls(script: Script) -> Script:
    """Keep them out of the file's own solves too: a plant stays curtailed once one has acted."""
    whole = "\n".join(command.text for command in script.commands).lower()
    edits = [f"BatchEdit {kind}..* enabled=no" for kind in _INVERTER_CONTROLS if kind in whole]
    commands: list[Command] = []
    for command in script.commands:
        if command.text == SOLVE:
            commands += [replace(command, text=edit) for edit in edits]
        commands.append(command)
    return replace(script, commands=tuple(commands))


def _build(engine: Engine, script: Script, scenario: Scenario) -> Simulator:
    dss, warnings = engine.dss, Warnings([*script.notes, *engine.notes])
    controls_on = _take_over(dss, warnings)
    changers = find_tap_changers(dss)
    own_plants = {name for _, name in each(dss, "pvsystem")}
    taps, neutral = read_taps(dss, changers), np.ones(len(changers))

    write_taps(dss, changers, neutral)
    network = read_network(dss, script.line_units, warnings)
    own_banks = find_banks(dss, network)
    own_steps = dict(zip(own_banks, read_steps(dss, own_banks), strict=True))
    buses = survey_buses(dss, network, warnings)
    commands = _base_commands(buses)
    _run(dss, commands)
    write_taps(dss, changers, taps)
    reversals = Reversals(dss, changers)
    if controls_on and changers and scenario.regulators != "neutral":
        _solve_nameplate(dss, "static", warnings)
        reversals.follow()
        taps = read_taps(dss, changers)
    _solve_nameplate(dss, "off", warnings)

    additions = addition_commands(dss, scenario, buses, warnings)
    _run(dss, additions)
    # The engine numbers the nodes anew, and the network that was read must still fit them.
    if tuple(name.lower() for name in dss.Circuit.YNodeOrder()) != network.node_names:
        raise InputError(f"OpenDSS renumbered the nodes of {script.path} when devices were added.")
    _solve_nameplate(dss, "off", Warnings())

    controlled, others = _split_banks(dss, find_banks(dss, network), scenario, buses)
    steps = np.array([own_steps.get(b, b.steps) for b in controlled + others], dtype=np.int64)
    if scenario.fixed_state is not None:
        steps[: len(controlled)] = _parse_state(scenario.fixed_state, controlled)
    gear = Switchgear(
        banks=controlled + others,
        controlled=len(controlled),
        steps=steps,
        changers=changers,
        taps=_starting_taps(scenario, taps),
        regulators_active=bool(changers) and controls_on and scenario.regulators == "native",
    )
    self_switching = _choose_controls(dss, scenario, gear, controls_on, warnings)
    circuit, indices = describe(dss, script, scenario, network, buses, gear, own_plants, warnings)
    return Simulator(
        engine, circuit, gear, self_switching, reversals, indices, commands + additions
    )


def _take_over(dss: Any, warnings: Warnings) -> bool:
    """Put the engine in snapshot mode, and return whether the file leaves its controls on."""
    solution = dss.Solution
    controls_on = int(solution.ControlMode()) != -1
    for option, value, default in (
        ("loadmult", solution.LoadMult(), 1),
        ("genmult", solution.GenMult(), 1),
        ("year", solution.Year(), 0),
    ):
        if value != default:
            warnings.add(
                Gravity.DEPARTS, f"The file leaves {option}={value:g}. Runs use {option}={default}."
            )
    dss.Text.Command(SOLVER_SETTINGS)
    solution.MaxControlIterations(max(solution.MaxControlIterations(), 100))
    idled = [
        f"{kind}.{name}"
        for kind in _IDLED_CONTROLS
        for _, name in each(dss, kind, disabled_too=kind in _INVERTER_CONTROLS)
    ]
    for control in idled:
        enable(dss, control, False)
    warnings.name(Gravity.DEPARTS, "These controls do not act during a run: {}.", idled)
    shaped = [
        f"{kind}.{name}"
        for kind in ("vsource", "isource")
        for _, name in each(dss, kind)
        if text(dss, "daily") or text(dss, "yearly")
    ]
    warnings.name(
        Gravity.DEPARTS, "These sources are held, and do not follow their shapes: {}.", shaped
    )
    if int(dss.Settings.CktModel()):
        warnings.add(
            Gravity.MINOR,
            "This is a positive-sequence circuit, so every power is that of one phase.",
        )
    return controls_on


def _base_commands(buses: dict[str, Bus]) -> list[str]:
    """Return the commands that give the engine our bases: it judges convergence by them."""
    return [
        f"setkvbase bus={quoted(name)} kvln={bus.base_volts / (1e3 * factor)!r}"
        for name, bus in buses.items()
        for factor in [ROOT3 if bus.line_to_line else 1]
        if bus.base_inferred
    ]


def _run(dss: Any, commands: list[str]) -> None:
    for command in commands:
        dss.Text.Command(command)
    dss.Solution.BuildYMatrix(2, True)


def _solve_nameplate(dss: Any, control_mode: str, warnings: Warnings) -> None:
    dss.Text.Command(f"set controlmode={control_mode}")
    dss.YMatrix.SolutionInitialized(False)
    try:
        dss.Text.Command("solve")
    except DSSException as error:
        if error.args[0] != CONTROL_LIMIT_ERROR:
            raise
        warnings.add(Gravity.UNSOLVED, "The feeder's controls do not settle at nameplate load.")
    dss.Text.Command("set controlmode=off")
    if control_mode == "off" and not dss.Solution.Converged():
        warnings.add(Gravity.UNSOLVED, "The power flow does not converge at nameplate load.")


def _starting_taps(scenario: Scenario, settled: Floats) -> Floats:
    return np.ones(len(settled)) if scenario.regulators == "neutral" else settled


def _split_banks(
    dss: Any, banks: list[BankSwitch], scenario: Scenario, buses: dict[str, Bus]
) -> tuple[list[BankSwitch], list[BankSwitch]]:
    """Return the banks that the policy switches, and the others."""
    known = [bank.name for bank in banks]
    left_out = {name.lower() for name in scenario.uncontrolled_banks}
    for name in sorted(left_out - set(known)):
        raise InputError(
            f"uncontrolled_banks names '{name}', and the feeder has no such bank."
            f"{suggestion(name, known)}"
        )
    for bank in banks:
        dss.Capacitors.Idx(bank.index)
        if buses_of(dss)[0] not in buses:
            left_out.add(bank.name)
    return [b for b in banks if b.name not in left_out], [b for b in banks if b.name in left_out]


def _parse_state(state: str, banks: list[BankSwitch]) -> Ints:
    words = [word.strip() for word in state.split(",")] if "," in state else list(state)
    if len(banks) == 1 and banks[0].steps > 9:
        words = [state]
    if len(words) != len(banks) or not all(word.isdecimal() for word in words):
        names = ", ".join(bank.name for bank in banks) or "none"
        raise InputError(
            f"--fixed-state '{state}' needs one digit for each of the {len(banks)} controlled "
            f"banks ({names})."
        )
    for word, bank in zip(words, banks, strict=True):
        if int(word) > bank.steps:
            raise InputError(
                f"--fixed-state closes {word} steps of bank '{bank.name}', which has {bank.steps}."
            )
    return np.array([int(word) for word in words], dtype=np.int64)


def _choose_controls(
    dss: Any, scenario: Scenario, gear: Switchgear, controls_on: bool, warnings: Warnings
) -> list[int]:
    """Disable the controls that must not act, and return which banks still switch themselves."""
    native = scenario.capacitors == "native"
    self_switching = [
        i
        for i, bank in enumerate(gear.banks)
        if controls_on and bank.controls and (native or i >= gear.controlled)
    ]
    keep = {control for i in self_switching for control in gear.banks[i].controls}
    kinds = ("capcontrol",) if gear.regulators_active else ("capcontrol", "regcontrol")
    for control in [f"{kind}.{name}" for kind in kinds for _, name in each(dss, kind)]:
        if control not in keep:
            enable(dss, control, False)
    if not controls_on and (gear.changers or any(bank.controls for bank in gear.banks)):
        warnings.add(
            Gravity.MINOR, "The file sets controlmode=off, so its own controls do not act."
        )
    idle = [bank.name for bank in gear.banks[: gear.controlled] if not bank.controls]
    if native:
        warnings.name(
            Gravity.MINOR, "These banks have no CapControl, and stay as they are: {}.", idle
        )
    return self_switching
