"""What the releases' make.py scripts share. It runs on each release's own code."""

import dataclasses
import inspect
import json
import math
import os
import shutil
import tarfile
import tempfile
from contextlib import chdir, suppress
from importlib import import_module
from pathlib import Path

import cosim
from cosim.cli._main import cli

BUILT_BY_USERS = ("Result", "Comparison", "Assessment", "CapacitorEnv")


def write_profiles():
    load, sun = ["time,mill,school,farm"], []
    for minute in range(90):
        shares = (0.6 + 0.38 * math.sin(minute / period) for period in (9, 11, 5))
        stamp = f"23/06/2024 {11 + minute // 60}:{minute % 60:02}"
        load.append(",".join([stamp, *(f"{share:.3f}" for share in shares)]))
        sun.append(f"{0.55 + 0.4 * math.cos(minute / 4):.3f}")
    for name, lines in (("load", load), ("pv", sun)):
        Path(f"inputs/{name}.csv").write_text("\n".join(lines) + "\n")


def stop_after(slots):
    def progress(done, total):
        if done > slots:
            raise KeyboardInterrupt

    return progress


def write_runs(cases, cut_after):
    """`cut_after` gives the slots to let pass before Ctrl-C, from the slots of the whole run."""
    for name in cases.CUT_OFF:
        feeder = {"feeder": cases.VILLAGE}
        whole = cosim.run(out=f"unbroken/{name}", **feeder | cases.long_options(name))
        stop = stop_after(cut_after(whole.summary["slots"]))
        with suppress(KeyboardInterrupt):
            cosim.run(out=f"cut/{name}", progress=stop, **feeder | cases.long_options(name))
    for name, (feeder, options) in cases.FINISHED.items():
        cosim.run(feeder, out=f"finished/{name}", **options)


def write_scenarios(cases):
    for name, feeder in (("ieee123", "ieee123"), ("village", cases.VILLAGE)):
        cli(["init", feeder, "--out", f"inputs/init-{name}.toml"], standalone_mode=False)
    scenarios = {
        path.name: cosim.load_scenario(path).model_dump(mode="json")
        for path in sorted(Path("inputs").glob("*.toml"))
    }
    Path("scenarios.json").write_text(json.dumps(scenarios, indent=1))


def pack(root, here):
    for path in root.rglob("*"):
        if path.suffix in (".toml", ".json"):
            path.write_text(path.read_text().replace(os.fspath(root), "@ROOT@"))
    # Files of one name lie together, so that a cut-off table costs nothing beside the whole one.
    files = sorted((p for p in root.rglob("[!.]*") if p.is_file()), key=lambda p: (p.name, p))
    with tarfile.open(here / "stored.tar.xz", "w:xz", preset=9) as archive:
        for path in files:
            for folder in (root, Path(cosim.__file__).parents[1], here):
                assert os.fsencode(folder) not in path.read_bytes(), path
            entry = tarfile.TarInfo(path.relative_to(root).as_posix())
            entry.size = path.stat().st_size
            with path.open("rb") as file:
                archive.addfile(entry, file)


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def describe(thing):
    if not isinstance(thing, type):
        return {"parameters": parameters(thing)}
    if hasattr(thing, "model_fields"):
        return {"fields": list(thing.model_fields)}
    ours = [base for base in thing.__mro__ if base.__module__.startswith("cosim")]
    members = set(getattr(thing, "__dataclass_fields__", ())).union(*map(vars, ours))
    found = {"members": sorted(name for name in members if not name.startswith("_"))}
    if dataclasses.is_dataclass(thing) or thing.__name__ in BUILT_BY_USERS:
        found["parameters"] = parameters(thing)
    return found


def write_interface(here):
    modules = map(import_module, ("cosim", "cosim.feeder", "cosim.scenario", "cosim.gym"))
    names = {f"{m.__name__}.{n}": describe(getattr(m, n)) for m in modules for n in m.__all__}
    flags = {
        f"cosim {name}": [
            flag for p in command.params for flag in p.opts + p.secondary_opts if flag[0] == "-"
        ]
        for name, command in cli.commands.items()
    }
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in (names | flags).items())
    (here / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def make(here, cases, write_results):
    """Write stored.tar.xz and interface.json into the release's folder `here`."""
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        shutil.copytree(here / "inputs", "inputs")
        write_profiles()
        write_results()
        write_scenarios(cases)
        pack(Path.cwd(), here)
    write_interface(here)
