"""Turning a feeder's name, a scenario file and options into a `Scenario`, and back into TOML."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import BaseModel, ValidationError

from cosim.core._errors import InputError, suggestion
from cosim.core._frames import HeldFile
from cosim.core._keywords import takes_settings
from cosim.core._scenario import (
    SCENARIO_FORMAT_VERSION,
    Bank,
    DqnPaperSettings,
    DqnSettings,
    Plant,
    Scenario,
    VoltVarSettings,
    migrated,
)
from cosim.core._text import decode, read_bytes

PATH_KEYS = ("load_profile", "pv_profile", "head_profile", "agent", "settings")
_ENDLESS_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){100}""")
"""The parser's time and memory grow with the square of the parts in a dotted key."""
_TABLES: dict[object, type[BaseModel]] = {
    "plants": Plant,
    "banks": Bank,
    "voltvar": VoltVarSettings,
    "dqn": DqnSettings,
    "dqn_paper": DqnPaperSettings,
}


def _models_folder() -> Path:
    """Return `dss_models`: inside the package when installed, beside it in a checkout."""
    package = Path(__file__).parents[1]
    installed = package / "dss_models"
    return installed if (installed / "README.md").is_file() else package.parent / "dss_models"


def built_ins() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_models_folder().glob("*.toml"))}


def tasks() -> dict[str, Path]:
    """Return the benchmark's scenario files, which also serve as feeders by their names."""
    return {path.stem: path for path in sorted(_models_folder().glob("tasks/*.toml"))}


@takes_settings()
def load_scenario(feeder: str | os.PathLike[str] | Scenario, **options: Any) -> Scenario:
    """Resolve a feeder and options into the settings of a run.

    Parameters
    ----------
    feeder : str, path or Scenario
        As for `run`.
    **options
        Scenario keys, as for `run`. One that is None is ignored.

    Returns
    -------
    Scenario
        The validated settings, with absolute paths.

    Raises
    ------
    InputError
        If the scenario file cannot be read, or a key or a value is wrong.
    """
    given = {key: value for key, value in options.items() if value is not None}
    if isinstance(feeder, Scenario):
        settings = _over(_settings_of(feeder.feeder), feeder.model_dump(exclude_unset=True))
        settings["feeder"] = _settings_of(feeder.feeder)["feeder"]
    else:
        settings = _settings_of(os.fspath(feeder))
    return _validated(_absolute(_over(settings, given), Path.cwd()), None)


def stated_keys(feeder: str | os.PathLike[str] | Scenario) -> set[str]:
    """Return the keys that the user's own scenario sets, and not a built-in one behind it."""
    if isinstance(feeder, Scenario):
        inherited, own = _settings_of(feeder.feeder), feeder.model_dump(exclude_unset=True)
        return {key for key, value in own.items() if (key, value) not in inherited.items()}
    path = Path(feeder).expanduser().absolute()
    return set(_read(path)) if path.suffix.lower() == ".toml" else set()


def master_file(scenario: Scenario) -> Path:
    """Return the DSS file that a scenario runs."""
    built_in = built_ins().get(scenario.feeder)
    return Path(scenario.feeder if built_in is None else _read(built_in)["feeder"])


def to_toml(scenario: Scenario) -> str:
    return tomli_w.dumps(scenario.model_dump(mode="json", exclude_none=True))


def _settings_of(feeder: str) -> dict[str, Any]:
    names = built_ins()
    if feeder.lower() in names:
        return _read(names[feeder.lower()]) | {"feeder": feeder.lower()}
    path = tasks().get(feeder.lower()) or Path(feeder).expanduser().absolute()
    if path.suffix.lower() == ".toml":
        settings = _read(path)
        base = _settings_of(settings["feeder"])
        return _over(base, settings) | {"feeder": base["feeder"]}
    if path.is_dir():
        files = sorted(f.name for f in path.iterdir() if f.suffix.lower() in (".dss", ".toml"))
        found = f" It holds {', '.join(files[:8])}." if files else ""
        raise InputError(f"{feeder} is a folder. Give a master file or a scenario file.{found}")
    if not path.suffix and not path.exists():
        raise InputError(
            f"'{feeder}' is neither a file nor a built-in feeder ({', '.join(names)})."
            f"{suggestion(feeder, [*names, *tasks()])}"
        )
    return {"feeder": os.path.normpath(path)}


def _read(path: Path) -> dict[str, Any]:
    text = decode(read_bytes(path, "scenario file"))[0]
    try:
        if _ENDLESS_KEY.search(text):
            raise RecursionError
        settings = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except tomllib.TOMLDecodeError as error:
        hint = " Write a Windows path in single quotes." if "\\" in text else ""
        hint += " Replace its no-break spaces with plain ones." if "\xa0" in text else ""
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None
    except (RecursionError, ValueError):
        raise InputError(
            f"{path} cannot be read as a scenario file: it nests too deeply, or a number in it has "
            "too many digits."
        ) from None
    version = settings.setdefault("format_version", 1)
    if isinstance(version, int) and version > SCENARIO_FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}, which needs a newer cosim.")
    _validated(settings, path)
    feeder = str(settings["feeder"])
    if feeder.lower().endswith(".toml"):
        raise InputError(f"{path}: feeder must be a DSS file or a built-in name, not {feeder}.")
    is_built_in = feeder.lower() in built_ins() | tasks()
    settings["feeder"] = feeder.lower() if is_built_in else _beside(path.parent, feeder)
    return _absolute(migrated(settings), path.parent)


def _over(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return `base` with the changes. A table changes key by key, and a list as a whole."""
    merged = dict(base)
    for key, value in changes.items():
        both_tables = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        merged[key] = {**base[key], **value} if both_tables else value
    return merged


def _absolute(settings: dict[str, Any], folder: Path) -> dict[str, Any]:
    paths = {key: settings.get(key) for key in PATH_KEYS}
    return settings | {
        key: _beside(folder, os.fspath(path))
        for key, path in paths.items()
        if isinstance(path, str | os.PathLike) and not isinstance(path, HeldFile)
    }


def _beside(folder: Path, name: str) -> str:
    path = folder / Path(name).expanduser()
    if not path.exists() and "\\" in name:
        path = folder / name.replace("\\", "/")
    return str(path.resolve())


def _validated(settings: Mapping[str, Any], file: Path | None) -> Scenario:
    try:
        return Scenario.model_validate(settings)
    except ValidationError as error:
        # A misspelt key also makes the right one missing; the misspelling is the news.
        problem = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
    place = problem["loc"]
    key = ".".join(str(part + 1) if isinstance(part, int) else part for part in place)
    if problem["type"] == "extra_forbidden":
        known = _TABLES[place[0]].model_fields if len(place) > 1 else Scenario.model_fields
        hint = suggestion(str(place[-1]), known)
        if len(place) > 1 and place[-1] in Scenario.model_fields:
            hint = " It belongs above the first [table] of the file."
        message = f"'{key}' is not a setting.{hint}"
    elif problem["type"] == "missing":
        message = f"'{key}' is missing."
    else:
        is_option = not file and place[0] not in _TABLES
        name = f"--{str(place[0]).replace('_', '-')}" if is_option else key
        reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        value = (
            ""
            if isinstance(problem["input"], dict) or place[0] in PATH_KEYS
            else f" is {problem['input']!r}"
        )
        message = f"{name}{value}: {reason}."
    raise InputError(f"{file}: {message}" if file else message)
