"""One closed-loop run into a result folder."""

import os
import platform
import re
from collections.abc import Callable
from contextlib import closing, suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from cosim.control._hooks import Resumable
from cosim.control.inverters._opf import Opf
from cosim.control.inverters._protocol import InverterController
from cosim.control.switching._protocol import CapacitorPolicy
from cosim.control.switching._registry import SEES_THE_FUTURE
from cosim.core._errors import InputError, RunError
from cosim.core._keywords import takes_settings
from cosim.core._scenario import Scenario
from cosim.core._scenario_file import PATH_KEYS
from cosim.core._threads import one_thread
from cosim.opendss.simulator._build import build_simulator
from cosim.profiles._profiles import Profiles
from cosim.profiles._schedule import Schedule
from cosim.results._damage import damaged_file, has_lost_scenario
from cosim.results._folder import (
    LOCK,
    OUR_FILES,
    SCENARIO,
    SUMMARY,
    check_writable,
    default_folder,
    has_lost_summary,
    locked,
    read_summary,
    refuse_held_tables,
)
from cosim.results._result import Result, read_scenario
from cosim.results._resuming import say_starting_again, tidy
from cosim.results._writer import ResultWriter
from cosim.running._assembly import CUSTOM, Assembly, assemble, scenario_with_objects
from cosim.running._inputs import Inputs, read_inputs
from cosim.running._stored import (
    changed_inputs,
    check_first_release,
    is_first_release,
    sample_slots,
)

Progress = Callable[[int, int], None]
_PACKAGES = ("opendss-cosim", "dss-python", "numpy", "scipy", "daqp", "cvxpy", "clarabel", "torch")


@takes_settings(inverters=str | InverterController, capacitors=str | CapacitorPolicy)
def run(
    feeder: str | os.PathLike[str] | Scenario,
    *,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    resume: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> Result:
    """Simulate a feeder under closed-loop control, and write a result folder.

    Parameters
    ----------
    feeder : str, path or Scenario
        A built-in name, a DSS master file, a scenario file or a `Scenario`.
    out : str or path, optional
        The result folder. By default it is a new one under `results`.
    force : bool, default False
        Replace an earlier result in that folder.
    resume : bool, default False
        Continue an earlier run from its last checkpoint.
    progress : callable, optional
        Called as ``progress(done, total)``, with counts of slots.
    **options
        Scenario keys, which override the scenario. docs/scenario.md gives their meanings, units and
        defaults. `inverters` also takes an `InverterController`, and `capacitors` a
        `CapacitorPolicy`.

    Returns
    -------
    Result
        The summary and the tables of the run.

    Raises
    ------
    InputError
        If a file or a setting is wrong. Nothing has been written.
    RunError
        If the run stops early. The folder holds what was saved.
    """
    scenario, objects = scenario_with_objects(feeder, options)
    folder = (
        Path(out).expanduser() if out is not None else _default_folder(scenario, force or resume)
    )
    check_writable(folder, scenario.table_format, force=force, resume=resume)
    if resume and not (
        read_summary(folder) or has_lost_summary(folder) or (folder / LOCK).exists()
    ):
        raise InputError(f"{folder} holds no run to resume.")
    scenario = continuing(scenario, folder) if resume else scenario
    return run_inputs(read_inputs(scenario), folder, force, resume, progress, **objects)


def _default_folder(scenario: Scenario, reuse: bool) -> Path:
    parts = (Path(scenario.feeder).stem, scenario.inverters, scenario.capacitors)
    name = re.sub(r"[^\w-]+", "_", "-".join(parts).replace(CUSTOM, ""))
    return default_folder(f"{name}-seed{scenario.seed}", reuse)


def run_inputs(
    inputs: Inputs,
    folder: Path,
    force: bool = False,
    resume: bool = False,
    progress: Progress | None = None,
    **objects: Any,
) -> Result:
    """Run inputs that have already been read."""
    for path in inputs.paths():
        if path.name in OUR_FILES and path.parent == folder.resolve():
            raise InputError(f"The run would replace its own input {path}. Choose another --out.")
    with assemble(inputs, **objects) as parts, locked(folder), one_thread():
        check_writable(folder, inputs.scenario.table_format, force=force, resume=resume)
        earlier = Result(folder) if resume and read_summary(folder) else None
        if earlier:
            check_unchanged(earlier, parts.scenario, inputs)
        if earlier and earlier.complete:
            if not (damaged := damaged_file(folder, earlier.summary)):
                tidy(folder)
                return earlier
            say_starting_again(damaged)
        elif resume and has_lost_summary(folder):
            say_starting_again(folder / SUMMARY)
        refuse_held_tables(folder)
        writer = ResultWriter(
            folder,
            parts.loop.simulator.circuit,
            parts.scenario,
            parts.profiles.start,
            _description(parts, inputs),
        )
        try:
            with closing(writer):
                if not (earlier and not earlier.complete and _resume(parts, writer)):
                    writer.begin()
                _simulate(parts, writer, progress or (lambda done, total: None))
        except OSError as error:
            # A user's controller or `progress` may have raised it, so the folder is not blamed.
            cause = ": ".join(map(str, filter(None, [error.filename, error.strerror or error])))
            raise RunError(
                f"The run stopped: {cause}. {folder} holds what was saved, and --resume continues "
                "from its last checkpoint."
            ) from error
        finally:
            with suppress(OSError):
                tidy(folder)
        if parts.loop.stalled:
            raise RunError(
                "The power flow did not converge in ten slots in a row, up to slot "
                f"{parts.loop.slot - 1}. Everything so far is saved in {folder}."
            )
    return Result(folder)


def continuing(scenario: Scenario, folder: Path) -> Scenario:
    """Keep the earlier run's synthetic load, unless a kind is asked for: the default has moved."""
    is_stored = (folder / SCENARIO).exists() and not has_lost_scenario(folder)
    if "synthetic_load" in scenario.model_fields_set or not is_stored:
        return scenario
    return scenario.model_copy(update={"synthetic_load": read_scenario(folder).synthetic_load})


def check_unchanged(earlier: Result, scenario: Scenario, inputs: Inputs) -> None:
    """Refuse to go on from a result whose settings or files were different. Files may move."""
    refusal = f"The run in {earlier.folder} cannot be resumed"
    for name in changed_inputs(earlier, inputs):
        raise InputError(f"{refusal}: its {name} has changed.")
    if has_lost_scenario(earlier.folder):
        settings = {key: earlier.summary[key] for key in ("inverters", "capacitors", "seed")}
    elif earlier.summary["slots"] or (earlier.folder / SCENARIO).exists():
        settings = dict(earlier.scenario)
    else:
        return
    for key, was in settings.items():
        now = getattr(scenario, key)
        if was != now and key not in ("feeder", *PATH_KEYS):
            raise InputError(
                f"{refusal}: {key} has changed from {was} to {now}. Its settings are in "
                f"{earlier.folder / SCENARIO}, which can be given as the feeder."
            )
    if is_first_release(earlier):
        with closing(build_simulator(inputs.script, scenario, snapshot=True)) as simulator:
            circuit = simulator.circuit
            schedule = Schedule(
                circuit, Profiles(circuit, scenario, inputs.load, inputs.pv), scenario
            )
            check_first_release(earlier, simulator, schedule, sample_slots(earlier), refusal)


def _controllers(parts: Assembly) -> dict[str, Resumable]:
    return {"capacitors": parts.loop.policy, "inverters": parts.loop.inverters.controller}


def _resume(parts: Assembly, writer: ResultWriter) -> bool:
    """Take up the checkpoint, and return whether there was a sound one."""
    if (point := writer.resume_point()) is None:
        return False
    for key, controller in _controllers(parts).items():
        if not controller.can_resume:
            raise InputError(f"To resume, the {key} object needs get_state and set_state methods.")
    state = point.saved["run"]
    parts.loop.set_state(state["simulation"])
    for key, controller in _controllers(parts).items():
        controller.set_state(state.get(key, {}))
    writer.resume(point)
    return True


def _simulate(parts: Assembly, writer: ResultWriter, progress: Progress) -> None:
    loop, policy, total = parts.loop, parts.loop.policy, parts.profiles.slots
    progress(loop.slot, total)
    try:
        while not loop.finished:
            due = writer.add(loop.run_interval(), policy.epsilon, policy.loss)
            if due and not loop.finished:
                state = {key: c.get_state() for key, c in _controllers(parts).items()}
                state["simulation"] = loop.get_state()
                writer.checkpoint(state)
                # A resumed run starts cold here, so this one does too, and both end the same.
                loop.set_state(state["simulation"])
            progress(loop.slot, total)
        status = "failed" if loop.stalled else "complete"
        writer.finish(status, policy.agent_file, policy.warnings())
    except BaseException:
        # Ctrl-C, or an error in a user's controller. A failure to save must not hide it.
        with suppress(OSError):
            writer.stop()
        raise


def _idle_settings(parts: Assembly) -> list[str]:
    """Warn of settings that do nothing. They are not refused, since a comparison shares them."""
    scenario, found = parts.scenario, []
    if scenario.curtail and not isinstance(parts.loop.inverters.controller, Opf):
        found.append(f"--curtail does nothing with --inverters {scenario.inverters}.")
    if scenario.max_daily_taps is not None and scenario.regulators == "native":
        found.append("--max-daily-taps does nothing without --regulators controlled.")
    return found


def _description(parts: Assembly, inputs: Inputs) -> dict[str, Any]:
    scenario, loop, profiles = parts.scenario, parts.loop, parts.profiles
    feeder = loop.simulator.circuit.feeder
    groups = ("nodes", "loads", "generators", "inverters", "banks", "regulators")
    return {
        "slots_requested": profiles.slots,
        "voltages_every": scenario.voltages_every,
        "table_format": scenario.table_format,
        "feeder": Path(scenario.feeder).name,
        "counts": {group: len(getattr(feeder, group).names) for group in groups},
        "inverters": scenario.inverters,
        "model": loop.inverters.controller.model_name,
        "capacitors": scenario.capacitors,
        "sees_future": scenario.capacitors in SEES_THE_FUTURE,
        "searched_on": loop.policy.searched_on,
        "regulators": scenario.regulators,
        "objective": scenario.objective,
        "switch_cost": loop.objective.switch_cost,
        "tap_cost": loop.objective.tap_cost,
        "seed": scenario.seed,
        "load_source": profiles.load_source,
        "pv_source": profiles.pv_source,
        "four_wire": loop.simulator.circuit.four_wire,
        "notes": parts.notes,
        "warnings": [*feeder.warnings, *profiles.warnings, *_idle_settings(parts)],
        "input_sha256": inputs.hashes(),
        "versions": dict(_versions()),
    }


@cache
def _versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {p: version(p) for p in _PACKAGES}
