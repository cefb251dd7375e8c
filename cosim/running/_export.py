"""A script that reproduces one slot of a result in plain OpenDSS."""

import os
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from cosim.core._errors import InputError
from cosim.core._step import Action
from cosim.models._schedule import Schedule
from cosim.opendss.simulator._build import build_simulator
from cosim.opendss.simulator._export import slot_commands
from cosim.profiles._profiles import Profiles
from cosim.results._folder import refuse_existing
from cosim.results._result import Result
from cosim.running._inputs import read_inputs
from cosim.running._inspection import check_same_reference


def export_dss(
    folder: str | os.PathLike[str],
    slot: int,
    *,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
) -> Path:
    """Write the script, and return its path: by default `slot_N.dss` in the result folder.

    The script holds the whole circuit. Making it needs the run's feeder and profiles, unchanged.
    """
    result = Result(folder)
    if not 0 <= slot < (count := result.summary["slots"]):
        held = f"slots 0 to {count - 1}" if count else "no slots"
        raise InputError(f"--slot is {slot}, and {folder} holds {held}.")
    path = Path(folder, f"slot_{slot}.dss") if out is None else Path(out)
    refuse_existing(path, force)
    scenario = result.scenario.model_copy(update={"agent": None})
    inputs = read_inputs(scenario)
    for name, digest in inputs.hashes().items():
        if name != "agent" and digest != result.summary["input_sha256"][name]:
            raise InputError(f"The {name.replace('_', ' ')} has changed since the run in {folder}.")

    with closing(build_simulator(inputs.script, scenario, snapshot=True)) as simulator:
        circuit = simulator.circuit
        check_same_reference(result, circuit, f"The run in {folder} cannot be exported")
        profiles = Profiles(circuit, scenario, inputs.load, inputs.pv)
        steps = simulator.steps.copy()
        steps[circuit.moving_banks] = result.capacitors.iloc[slot, 1:].to_numpy()
        taps = result.regulators.iloc[slot, 1:].to_numpy(dtype=float)
        conditions = Schedule(circuit, profiles, scenario).slot(slot, steps, taps)
        opened = result.slots["status"][slot] == "load_band_opened"
        conditions = replace(conditions, band_opened=opened)
        if (generators := result.generators) is not None:
            kw, kvar = generators.loc[generators["slot"] == slot, ["p_kw", "q_kvar"]].to_numpy().T
            conditions = replace(conditions, generator_kw=kw, generator_kvar=kvar)
        inverters = result.inverters[result.inverters["slot"] == slot]
        q_kvar, p_kw = (inverters[n].to_numpy(dtype=float) for n in ("q_setpoint_kvar", "p_kw"))
        # A folder of format 1 has no such column, and nothing in it was curtailed.
        action = Action(q_kvar, np.asarray(inverters.get("curtailed_kw", 0 * q_kvar), dtype=float))
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            simulator.script.write(path, slot_commands(simulator, conditions, action, p_kw))
        except OSError as error:
            raise InputError(f"{path} cannot be written: {error.strerror}.") from None
    return path
