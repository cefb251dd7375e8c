"""Make stored.tar.xz and interface.json with the release. They are never made with later code.

git worktree add ../release a964a8f
PYTHONPATH=../release python tests/released/a964a8f/make.py
"""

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

import cases
from cosim._template import write_template  # Only the release has this module.

import cosim
from cosim.cli._main import cli

HERE = Path(__file__).resolve().parent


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


def write_results():
    for name in cases.CUT_OFF:
        whole = cosim.run(cases.VILLAGE, out=f"unbroken/{name}", **cases.long_options(name))
        stop = stop_after(whole.summary["slots"] - 30)
        with suppress(KeyboardInterrupt):
            cosim.run(cases.VILLAGE, out=f"cut/{name}", progress=stop, **cases.long_options(name))
    for name, (feeder, options) in cases.FINISHED.items():
        cosim.run(feeder, out=f"finished/{name}", **options)
    cosim.compare(cases.VILLAGE, out="study", **cases.STUDY)
    cosim.compare(cases.VILLAGE, out="unbroken-study", **cases.LONG_STUDY)
    with suppress(KeyboardInterrupt):
        # This leaves one run finished, one at its checkpoint, and one not begun.
        stop = stop_after(cases.LONG["slots"] + cases.CHECKPOINT_SLOT + 10)
        cosim.compare(cases.VILLAGE, out="cut-study", progress=stop, **cases.LONG_STUDY)
    for name, feeder in (("ieee123", "ieee123"), ("village", cases.VILLAGE)):
        write_template(feeder, f"inputs/init-{name}.toml", False)
    scenarios = {
        path.name: cosim.load_scenario(path).model_dump(mode="json")
        for path in sorted(Path("inputs").glob("*.toml"))
    }
    Path("scenarios.json").write_text(json.dumps(scenarios, indent=1))


def pack(root):
    for path in root.rglob("*"):
        if path.suffix in (".toml", ".json"):
            path.write_text(path.read_text().replace(os.fspath(root), "@ROOT@"))
    # Files of one name lie together, so that a cut-off table costs nothing beside the whole one.
    files = sorted((p for p in root.rglob("[!.]*") if p.is_file()), key=lambda p: (p.name, p))
    with tarfile.open(HERE / "stored.tar.xz", "w:xz", preset=9) as archive:
        for path in files:
            for folder in (root, Path(cosim.__file__).parents[1], HERE):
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
    members = {*vars(thing), *getattr(thing, "__dataclass_fields__", ())}
    found = {"members": sorted(name for name in members if not name.startswith("_"))}
    if dataclasses.is_dataclass(thing) or thing.__name__ in (
        "Result",
        "Comparison",
        "CapacitorEnv",
    ):
        found["parameters"] = parameters(thing)
    return found


def write_interface():
    modules = map(import_module, ("cosim", "cosim.feeder", "cosim.scenario", "cosim.gym"))
    names = {f"{m.__name__}.{n}": describe(getattr(m, n)) for m in modules for n in m.__all__}
    flags = {
        f"cosim {name}": [flag for p in command.params for flag in p.opts if flag[0] == "-"]
        for name, command in cli.commands.items()
    }
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in (names | flags).items())
    (HERE / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        shutil.copytree(HERE / "inputs", "inputs")
        write_profiles()
        write_results()
        pack(Path.cwd())
    write_interface()
