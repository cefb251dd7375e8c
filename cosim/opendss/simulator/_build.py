"""From a script and a scenario to a simulator that is ready for its first slot."""

from dataclasses import replace
from typing import Any

import numpy as np
from dss import DSSException

from cosim.core._arrays import Floats, Ints
from cosim.core._collector import collector_paused
from cosim.core._errors import InputError, suggestion
from cosim.core._scenario import Scenario
from cosim.opendss._elements import buses_of, each, node_names, quoted
from cosim.opendss._engine import Engine
from cosim.opendss._warnings import Gravity, Warnings
from cosim.opendss.circuit._additions import addition_commands
from cosim.opendss.circuit._bus_table import BusTable
from cosim.opendss.circuit._buses import ROOT3, survey_buses
from cosim.opendss.circuit._describe import Switchgear, describe
from cosim.opendss.circuit._devices import opened_load_commands
from cosim.opendss.circuit._network import read_network
from cosim.opendss.circuit._study import read_study
from cosim.opendss.circuit._switching import (
    BankSwitch,
    enable,
    find_banks,
    find_tap_changers,
    read_contacts,
    read_steps,
    read_taps,
    write_contacts,
    write_taps,
)
from cosim.opendss.script._commands import SOLVE
from cosim.opendss.script._script import Command, Script
from cosim.opendss.script._settings import split_off_added_plants
from cosim.opendss.simulator._clock import give_storage_its_signal, start_time_series
from cosim.opendss.simulator._controls import (
    SET_ASIDE,
    choose_controls,
    idle_controls,
    inverter_controls,
    share_inverters,
    without_inverter_controls,
)
from cosim.opendss.simulator._reversal import Reversals
from cosim.opendss.simulator._simulator import CONTROL_LIMIT_ERROR, SOLVER_SETTINGS, Simulator


@collector_paused()
def build_simulator(script: Script, scenario: Scenario, snapshot: bool = False) -> Simulator:
    """With `snapshot`, time stands still: storage is held, and only banks and taps move."""
    waiting: list[Command] = []
    if script.first_setting < len(script.commands):
        now, waiting = split_off_added_plants(script.commands, script.first_setting)
        script = replace(script, commands=tuple(now))
    engine = Engine(script)
    try:
        own = inverter_controls(engine.dss)
        if own and (snapshot or scenario.inverters != "native"):
            engine.close()
            engine = Engine(without_inverter_controls(script))
        return _build(engine, script, scenario, own, waiting, snapshot)
    except DSSException as error:
        engine.close()
        raise InputError(f"OpenDSS cannot solve {script.path}: {error}") from None
    except ArithmeticError as error:
        engine.close()
        raise InputError(f"{script.path} has a rating or a ratio of 0 ({error}).") from error
    except BaseException:
        engine.close()
        raise


def _build(
    engine: Engine,
    script: Script,
    scenario: Scenario,
    own_controls: list[str],
    waiting: list[Command],
    snapshot: bool,
) -> Simulator:
    dss, warnings = engine.dss, Warnings([*script.notes, *engine.notes])
    study = read_study(dss, script, warnings)
    if snapshot or scenario.controls:
        study = replace(study, timed=scenario.controls == "timed" and not snapshot)
    _take_over(dss, warnings)
    if disabling := opened_load_commands(dss, warnings):
        _run(dss, disabling)
    idle_controls(dss, warnings, own_controls, snapshot)
    if not snapshot:
        share_inverters(dss, scenario, own_controls, warnings)
        give_storage_its_signal(dss, study, warnings)
    changers = find_tap_changers(dss)
    own_plants = {name for _, name in each(dss, "pvsystem")}
    taps, neutral = read_taps(dss, changers), np.ones(len(changers))

    write_taps(dss, changers, neutral)
    network = read_network(dss, script.line_units, warnings)
    own_banks = find_banks(dss, network)
    own_steps = dict(zip(own_banks, read_steps(dss, own_banks), strict=True))
    contacts = {bank: read_contacts(dss, bank) for bank in own_banks}
    buses = survey_buses(dss, network, warnings)
    if commands := _base_commands(buses):
        _run(dss, commands)
    write_taps(dss, changers, taps)
    reversals = Reversals(dss, changers)
    # The file's own time series starts from the taps that the file leaves.
    as_left = (study.has_shapes or study.asked) and scenario.regulators in ("native", "controlled")
    if study.controls_on and changers and scenario.regulators != "neutral" and not as_left:
        _solve_nameplate(dss, "static", warnings)
        reversals.follow()
        taps = read_taps(dss, changers)
    _solve_nameplate(dss, "off", warnings)
    if as_left and study.controls_on and any(c.text == SOLVE for c in script.commands):
        reversals.follow()

    additions = addition_commands(dss, scenario, buses, warnings)
    # A generator that holds its voltage carries its kvar from one solution to the next.
    if additions or waiting or dss.Generators.Count():
        _run(dss, additions)
        additions += _set_added_plants(engine, waiting, scenario, snapshot, warnings)
        # The engine numbers the nodes anew, and the network that was read must still fit them.
        if node_names(dss) != network.node_names:
            raise InputError(
                f"OpenDSS renumbered the nodes of {script.path} when devices were added."
            )
        _solve_nameplate(dss, "off", Warnings())

    controlled, others = _split_banks(dss, find_banks(dss, network), own_banks, scenario, buses)
    steps = np.array([own_steps.get(b, b.steps) for b in controlled + others], dtype=np.int64)
    if scenario.fixed_state is not None:
        steps[: len(controlled)] = _parse_state(scenario.fixed_state, controlled)
    gear = Switchgear(
        banks=controlled + others,
        controlled=len(controlled),
        steps=steps,
        changers=changers,
        taps=_starting_taps(scenario, taps),
        regulators_active=bool(changers) and study.controls_on and scenario.regulators == "native",
    )
    controls = choose_controls(dss, scenario, study, gear, warnings)
    circuit, indices = describe(
        dss, script, study, scenario, network, buses, gear, own_plants, warnings
    )
    remembers = not snapshot and (controls.remembers or bool(circuit.voltage_holders))
    controls = replace(controls, remembers=remembers)
    if remembers or (
        not snapshot and (circuit.feeder.generators.names or any(circuit.shapes.sources))
    ):
        start_time_series(dss, circuit, study, 60 * scenario.slot_minutes)
    added = disabling + commands + additions
    simulator = Simulator(engine, circuit, gear, controls, reversals, indices, added, buses)
    # A CapControl takes a bank with no step in for closed until it has opened the terminal, and
    # its dead time runs from then.
    for i in controls.self_switching:
        if steps[i] == own_steps[gear.banks[i]]:
            write_contacts(dss, gear.banks[i], *contacts[gear.banks[i]])
    return simulator


def _set_added_plants(
    engine: Engine, commands: list[Command], scenario: Scenario, snapshot: bool, warnings: Warnings
) -> list[str]:
    """Apply the settings of added plants. Their controls give way to the run's controller."""
    earlier = inverter_controls(engine.dss)
    try:
        for command in commands:
            engine.run(command)
    except InputError as error:
        raise InputError(f"{error}. If that is an added plant, add it again as before.") from None
    if snapshot or scenario.inverters != "native":
        new = [control for control in inverter_controls(engine.dss) if control not in earlier]
        for control in new:
            enable(engine.dss, control, False)
        warnings.name(Gravity.DEPARTS, SET_ASIDE, [] if snapshot else new)
    return [command.text for command in commands]


def _take_over(dss: Any, warnings: Warnings) -> None:
    """Put the engine in snapshot mode, with its controls off."""
    dss.Text.Command(SOLVER_SETTINGS)
    dss.Solution.MaxControlIterations(max(dss.Solution.MaxControlIterations(), 100))
    if int(dss.Settings.CktModel()):
        warnings.add(
            Gravity.MINOR,
            "This is a positive-sequence circuit, so every power is that of one phase.",
        )


def _base_commands(buses: BusTable) -> list[str]:
    """Return the commands that give the engine our bases: it judges convergence by them."""
    return [
        f"setkvbase bus={quoted(name)} kvln={bus.base_volts / (1e3 * factor)!r}"
        for name in buses.where(buses.base_inferred)
        for bus in [buses[name]]
        for factor in [ROOT3 if bus.line_to_line else 1]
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
    dss: Any, banks: list[BankSwitch], own: list[BankSwitch], scenario: Scenario, buses: BusTable
) -> tuple[list[BankSwitch], list[BankSwitch]]:
    """Return the banks that the policy switches, and the others."""
    known = [bank.name for bank in banks]
    left_out = {name.lower() for name in scenario.uncontrolled_banks}
    for name in sorted(left_out - set(known)):
        raise InputError(
            f"uncontrolled_banks names '{name}', and the feeder has no such bank."
            f"{suggestion(name, known)}"
        )
    if scenario.switch_fixed_banks is False:
        left_out |= {bank.name for bank in own if not bank.controls}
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
