"""A commented scenario file for a feeder."""

import os
import re
import textwrap
import tomllib
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import BaseModel

from cosim.core._errors import InputError
from cosim.core._feeder import Feeder
from cosim.core._scenario import Scenario
from cosim.core._scenario_file import PATH_KEYS, built_ins, load_scenario, to_toml
from cosim.results._folder import write_new_files
from cosim.running._choices import with_choices
from cosim.running._inspection import load_feeder

# Each key with its comment, and the example that is shown, commented out, where it is not set.
_KEYS: dict[str, tuple[str, Any]] = {
    "feeder": ("A DSS file or a built-in name. Paths are relative to this file.", None),
    "inverters": ("{inverters}.", None),
    "capacitors": ("{capacitors}.", None),
    "controls": ("{controls}: whether the feeder's controls wait out their delays.", "timed"),
    "regulators": ("{regulators}.", None),
    "slots": ("The length of the run. Unset: the shorter profile's, else default_days.", 1440),
    "slot_minutes": ("Inverters act every slot, and banks every interval.", None),
    "interval_slots": ("", None),
    "target_pu": ("", None),
    "seed": ("", None),
    "load_profile": ("Unset: the feeder's own shapes, else synthetic series.", "load.csv"),
    "pv_profile": ("", "pv.csv"),
    "add_pv": ("Plants at seeded load buses, totalling pv_share of nameplate load.", None),
    "pv_share": ("", None),
    "switch_cost": ("The cost of one bank operation, and a limit for each bank.", None),
    "max_daily_operations": ("", 10),
    "uncontrolled_banks": ("Banks that the policy leaves alone.", None),
}
_LEFT_OPEN = ("inverters", "capacitors", "regulators", "switch_cost")


def write_template(feeder: str, out: str, force: bool) -> Path:
    path = Path(out)
    if path.suffix.lower() != ".toml":
        raise InputError(f"--out is {out}, and a scenario file's name must end in .toml.")
    scenario = load_scenario(feeder)
    text = _template(scenario, load_feeder(scenario), path.resolve().parent)
    write_new_files({path: text.encode()}, force)
    return path


def _template(scenario: Scenario, feeder: Feeder, folder: Path) -> str:
    settings = tomllib.loads(to_toml(scenario))
    for key in ("feeder", *PATH_KEYS):
        if key in settings and settings[key] not in built_ins():
            settings[key] = _relative(settings[key], folder)
    lines = [
        f"# The feeder has {len(feeder.nodes.names)} monitored nodes, {len(feeder.loads.names)} "
        f"loads, {len(feeder.inverters.names)} inverters and {len(feeder.banks.names)} controlled "
        "banks.\n# `cosim inspect` on this file lists them. docs/scenario.md has every key.\n",
        f"format_version = {scenario.format_version}\n",
    ]
    plain_feeder = load_scenario(scenario.feeder)
    for key, (comment, example) in _KEYS.items():
        if wrapped := textwrap.wrap(with_choices(comment), 98, break_on_hyphens=False):
            lines += ["\n", *(f"# {part}\n" for part in wrapped)]
        line = _toml({key: settings.get(key, example)})
        # `assess` chooses these itself, unless the file states them.
        inherited = key in _LEFT_OPEN and settings.get(key) == getattr(plain_feeder, key)
        lines.append(line if key in settings and not inherited else f"# {line}")

    # What the scenario sets beyond those keys. Its plants and banks go last, as tables.
    default = Scenario(feeder="")
    rest = [k for k in settings if k not in _KEYS and getattr(scenario, k) != getattr(default, k)]
    tables = [k for k in rest if isinstance(getattr(scenario, k), BaseModel)]
    plain = [k for k in rest if k not in (*tables, "plants", "banks")]
    lines += [f"\n{_toml({k: settings[k] for k in keys})}" for keys in (plain, tables) if keys]
    bus = feeder.nodes.names[-1].rpartition(".")[0]
    for key, example in (("plants", {"kw": 100.0}), ("banks", {"kvar": 300.0, "steps": 1})):
        lines.append(f"\n# Add {key} by bus, one table each.\n")
        lines += [f"[[{key}]]\n{tomli_w.dumps(device)}\n" for device in settings[key]]
        if not settings[key]:
            sample = f"[[{key}]]\n{tomli_w.dumps({'bus': bus, **example})}"
            lines += [f"# {line}\n" for line in sample.splitlines()]
    return "".join(lines)


def _toml(settings: dict[str, Any]) -> str:
    """Return TOML with each list on one line."""
    text = re.sub(r"\[\n +", "[", tomli_w.dumps(settings))
    return re.sub(r",\n +", ", ", text).replace(",\n]", "]")


def _relative(path: str, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:  # On another Windows drive.
        return path
