"""The set-up scripts, with real venv and pip, on a stand-in project that installs offline."""

import json
import os
import re
import runpy
import shutil
import signal
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from feeders import plain_opendss, row, voltages
from packaging.version import Version

import cosim
from cosim.cli._main import cli

ROOT = Path(__file__).resolve().parents[1]

PYPROJECT = """
[build-system]
requires = []
build-backend = "backend"
backend-path = ["."]
"""

BACKEND = r"""
import os, pathlib, zipfile

def build(folder, files):
    info = {
        "METADATA": "Metadata-Version: 2.1\nName: standin\nVersion: 1\nProvides-Extra: dev\n",
        "WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        "entry_points.txt": "[console_scripts]\ncosim = cosim:main\n",
        "RECORD": "",
    }
    files |= {f"standin-1.dist-info/{name}": text for name, text in info.items()}
    with zipfile.ZipFile(f"{folder}/standin-1-py3-none-any.whl", "w") as wheel:
        for name, text in files.items():
            wheel.writestr(name, text)
    return "standin-1-py3-none-any.whl"

def build_editable(folder, config_settings=None, metadata_directory=None):
    return build(folder, {"standin.pth": os.path.abspath("source")})

def build_wheel(folder, config_settings=None, metadata_directory=None):
    return build(folder, {"cosim.py": pathlib.Path("source/cosim.py").read_text()})
"""

# Stands in for cosim and for each checker: says how it was called, and fails on request.
TOOL = """
import json, os, pathlib, sys, time

def main():
    name = pathlib.Path(__file__).stem
    try:
        call = {"tool": name, "arguments": sys.argv[1:], "cwd": os.getcwd(), "file": __file__}
        print(json.dumps(call), flush=True)
        if os.environ.get("WAIT") == name:
            time.sleep(60)
    except KeyboardInterrupt:
        time.sleep(0.5)
        print("saved", flush=True)
        sys.exit(130)
    for output in os.environ.get("WRITE", "").split():
        pathlib.Path(output).write_text("content")
    sys.exit(2 if os.environ.get("FAIL") == name else 0)

lint_imports_command = main
if __name__ == "__main__":
    main()
"""


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    root = tmp_path_factory.mktemp("scripts").resolve() / "a checkout"
    shutil.copytree(ROOT / "scripts", root / "scripts")
    files = {"pyproject.toml": PYPROJECT, "backend.py": BACKEND, "constraints.txt": ""}
    for tool in ("cosim", "ruff", "mypy", "pytest", "importlinter/cli"):
        files[f"source/{tool}.py"] = TOOL
    files["tests/test_one.py"] = ""
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text, "utf-8")
    first = run(root, "check.py")
    assert first.returncode == 0, first.stderr
    return root


def start(project, script, *arguments, cwd=None, **variables):
    # A PYTHONPATH would put the real cosim in front of the stand-in.
    ours = ("PIP_", "PYTHONPATH")
    inherited = {key: value for key, value in os.environ.items() if not key.startswith(ours)}
    return subprocess.Popen(
        [sys.executable, project / "scripts" / script, *arguments],
        cwd=cwd or project,
        env=inherited | {"PIP_NO_INDEX": "1", "PIP_NO_CACHE_DIR": "1"} | variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def run(*arguments, **options):
    with start(*arguments, **options) as process:
        stdout, stderr = process.communicate()
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def calls(result):
    return [json.loads(line) for line in result.stdout.splitlines()]


def test_run_passes_arguments_folder_and_status_through(project, tmp_path):
    (tmp_path / "json.py").write_text("raise SystemExit('shadowed')")
    result = run(project, "run_cosim.py", "my feeder.dss", "--force", cwd=tmp_path, FAIL="cosim")
    [call] = calls(result)
    assert call["arguments"] == ["run", "my feeder.dss", "--force"]
    assert tmp_path.samefile(call["cwd"])
    assert result.returncode == 2


def test_a_command_may_be_named(project, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    [call] = calls(run(project, "run_cosim.py", "assess", "my feeder.dss"))
    assert call["arguments"] == ["assess", "my feeder.dss"]
    assert set(runpy.run_path(ROOT / "scripts" / "run_cosim.py")["COMMANDS"]) == set(cli.commands)


def test_alternating_scripts_installs_nothing_more(project):
    assert run(project, "check.py").returncode == 0
    for script in ("run_cosim.py", "check.py"):
        assert "Installing" not in run(project, script).stderr


@pytest.mark.parametrize("name", ["pyproject.toml", "constraints.txt"])
def test_changed_requirements_are_installed(project, name):
    with (project / name).open("a") as file:
        file.write("# changed\n")
    [said] = run(project, "run_cosim.py").stderr.splitlines()
    assert said.startswith("Installing cosim")
    assert "Installing" not in run(project, "run_cosim.py").stderr
    assert "Installing" in run(project, "check.py").stderr, "the dev extra is still to install"


def test_failed_install_is_explained_and_tried_again(project):
    constraints = project / "constraints.txt"
    before = constraints.read_bytes()
    constraints.write_text("standin==2\n")
    failed = run(project, "run_cosim.py")
    constraints.write_bytes(before)
    assert (failed.returncode, failed.stdout) == (1, "")
    assert failed.stderr.splitlines()[-1].startswith("Error: pip install")
    assert "standin==2" in failed.stderr, "pip's own reason is shown"

    retried = run(project, "run_cosim.py")
    assert "Installing" in retried.stderr
    assert retried.returncode == 0


def test_environment_without_an_interpreter_is_rebuilt(project):
    shutil.rmtree(project / ".venv" / ("Scripts" if os.name == "nt" else "bin"))
    result = run(project, "run_cosim.py")
    assert "Creating" in result.stderr
    assert result.returncode == 0


def test_environment_without_pip_is_completed_and_keeps_its_contents(project):
    venv = project / ".venv"
    subprocess.run([sys.executable, "-m", "venv", "--clear", "--without-pip", venv], check=True)
    (venv / "mine.txt").touch()
    assert run(project, "run_cosim.py").returncode == 0
    assert (venv / "mine.txt").exists()


def test_copied_checkout_runs_its_own_code(project, tmp_path):
    copy = shutil.copytree(project, tmp_path.resolve() / "copy", symlinks=True)
    [call] = calls(run(copy, "run_cosim.py"))
    assert Path(call["file"]).is_relative_to(copy)


@pytest.mark.skipif(os.name == "nt", reason="sends Ctrl-C to a POSIX process group")
@pytest.mark.parametrize(("script", "tool"), [("run_cosim.py", "cosim"), ("check.py", "ruff")])
def test_ctrl_c_lets_the_job_finish_and_starts_no_other(project, script, tool):
    # A suite started in the background ignores SIGINT, and its children would inherit that.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = start(project, script, WAIT=tool)
    signal.signal(signal.SIGINT, previous)
    with process:
        assert json.loads(process.stdout.readline())["tool"] == tool
        os.killpg(process.pid, signal.SIGINT)
        stdout, stderr = process.communicate()
    assert (process.returncode, stdout) == (130, "saved\n")
    assert "Traceback" not in stderr


@pytest.mark.parametrize(
    ("tool", "verdict"),
    [
        ("none", "All checks passed."),
        ("ruff", "Failed: ruff check, ruff format"),
        ("mypy", "Failed: mypy"),
        ("cli", "Failed: lint-imports"),
        ("pytest", "Failed: pytest"),
    ],
)
def test_check_runs_every_tool_and_fails_if_any_does(project, tmp_path, tool, verdict):
    result = run(project, "check.py", "-k", "fast", cwd=tmp_path, FAIL=tool)
    *linters, tests = calls(result)
    assert [call["tool"] for call in linters] == ["ruff", "ruff", "mypy", "cli"]
    assert all(project.samefile(call["cwd"]) for call in linters)
    assert tests["arguments"][-3:] == [str(project / "tests"), "-k", "fast"]
    assert result.stderr.splitlines()[-1] == verdict
    assert result.returncode == (0 if tool == "none" else 1)


def test_check_runs_only_the_tests_named_by_a_relative_path(project):
    tests = calls(run(project, "check.py", "test_one.py::test_a", cwd=project / "tests"))[-1]
    assert (project / "tests").samefile(tests["cwd"])
    assert tests["arguments"][-1] == "test_one.py::test_a"
    assert str(project / "tests") not in tests["arguments"]


def test_wheel_check_runs_the_wheel_away_from_the_checkout(project):
    written = "slots.csv report.html scorecard.csv"
    result = run(project, "check_wheel.py", WRITE=written, PYTHONPATH=str(project / "source"))
    call, *_ = [json.loads(line) for line in result.stderr.splitlines() if line.startswith("{")]
    assert call["arguments"] == ["run", "ieee123", "--report"]
    assert not Path(call["file"]).is_relative_to(project)
    assert not Path(call["cwd"]).exists()
    assert result.stderr.rstrip().endswith("wrote its reports.")
    assert result.returncode == 0


@pytest.mark.parametrize("missing", ["slots.csv", "report.html", "scorecard.csv"])
def test_wheel_check_needs_every_output(project, tmp_path, monkeypatch, missing):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    monkeypatch.delenv("PYTHONPATH", raising=False)
    monkeypatch.setenv("WRITE", "slots.csv report.html scorecard.csv".replace(missing, ""))
    check = runpy.run_path(ROOT / "scripts" / "check_wheel.py")
    with pytest.raises(check["ScriptError"], match=f"wrote no {missing}"):
        check["run_main_job"](check["executable"](project / ".venv", "cosim"), tmp_path / "work")


@pytest.mark.parametrize(
    "script", ["run_cosim.py", "check.py", "check_wheel.py", "check_floors.py"]
)
def test_old_python_is_told_what_is_needed(project, script):
    pretend = "import runpy, sys; sys.version_info = (3, 10); runpy.run_path(sys.argv[1])"
    command = [sys.executable, "-c", pretend, project / "scripts" / script]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 1
    assert result.stderr.startswith("cosim needs Python 3.11 or newer")


def test_constraints_pin_every_direct_dependency():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    groups = [project["dependencies"], *project["optional-dependencies"].values()]
    needed = {re.match(r"[\w.-]+", each)[0].lower() for group in groups for each in group}
    lines = (ROOT / "constraints.txt").read_text("utf-8").splitlines()
    pins = dict(line.split("==") for line in lines if line and not line.startswith("#"))
    assert needed - set(pins) == {project["name"]}
    assert pins["torch"] == "2.13.0"
    # A local version such as +cpu exists on only one index and one platform.
    assert not any("+" in version for version in pins.values())


def test_every_dependency_has_a_floor_no_higher_than_its_tested_version(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    floors = runpy.run_path(ROOT / "scripts" / "check_floors.py")["floors"]()
    lines = (ROOT / "constraints.txt").read_text("utf-8").splitlines()
    pins = dict(line.split("==") for line in lines if "==" in line)
    assert all(Version(floor) <= Version(pins[name]) for name, floor in floors.items())
    assert {"dask", "gymnasium", "opendssdirect.py"} <= set(floors)
    assert Version(floors["daqp"]) >= Version("0.8.6")
    assert Version(floors["torch"]) >= Version("2.10")


def test_the_generated_feeder_has_its_size_and_cosim_solves_it_as_opendss_does(run, tmp_path):
    write = runpy.run_path(ROOT / "scripts" / "_large_feeder.py")["write_large_feeder"]
    result = run(write(tmp_path, 1400), slots=1)
    assert result.summary["counts"]["nodes"] == pytest.approx(1400, rel=0.02)
    assert (result.summary["warnings"], result.summary["time_out_of_band"]) == ([], 0)
    solved = voltages(plain_opendss(cosim.export_dss(result.folder, 0)), result.nodes["node"])
    assert solved == pytest.approx(row(result.voltages_ac, 0).to_numpy(), abs=1e-6)
