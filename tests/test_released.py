"""What users wrote against release a964a8f, and stored with it, goes on working."""

import inspect
import json
import runpy
import shutil
import tarfile
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from opendssdirect import dss

import cosim

RELEASE = Path(__file__).parent / "released" / "a964a8f"
cases = SimpleNamespace(**runpy.run_path(RELEASE / "cases.py"))
PROGRAM = runpy.run_path(RELEASE / "program.py")["PARTS"]
INTERFACE = json.loads((RELEASE / "interface.json").read_text())
GROWING = ("slots", "voltages_ac", "voltages_model", "inverters", "capacitors", "regulators")
GROWING += ("intervals",)
TABLES = (*GROWING, "nodes", "worst_slot", "buses", "branches")
# Wording, timing and bookkeeping, which are no part of the promise.
NOT_FIGURES = {"format_version", "loop_seconds", "notes", "warnings", "versions", "run_id"}
NOT_FIGURES |= {"table_bytes", "seconds_per_slot", "searched_on"}


@pytest.fixture(scope="session")
def archive():
    with tarfile.open(RELEASE / "stored.tar.xz") as files:
        return {entry.name: files.extractfile(entry).read() for entry in files}


@pytest.fixture
def unpack(archive, tmp_path, monkeypatch):
    """Put stored files and folders into a new working directory, beside their inputs."""
    monkeypatch.chdir(tmp_path)

    def unpack_these(*wanted):
        for name, content in archive.items():
            if any(f"{name}/".startswith(f"{start}/") for start in wanted):
                Path(name).parent.mkdir(parents=True, exist_ok=True)
                if name.endswith((".toml", ".json")):
                    content = content.replace(b"@ROOT@", Path.cwd().as_posix().encode())
                Path(name).write_bytes(content)
        return Path(wanted[0])

    unpack_these("inputs", "unbroken/dqn/agent.pt", "unbroken/dqn-paper/agent.pt")
    return unpack_these


def stored_table(folder, name):
    names = dict.fromkeys(("node", "bus", "from_bus", "to_bus"), str)
    dates = ["time"] if name == "slots" else None
    return pd.read_csv(folder / f"{name}.csv", dtype=names, parse_dates=dates)


def assert_same_columns(now, was, name, rtol=0, atol=0):
    """A table may have gained columns, at its end."""
    pd.testing.assert_frame_equal(
        now.iloc[:, : was.shape[1]], was, check_dtype=False, rtol=rtol, atol=atol, obj=name
    )


def assert_holds(now, was, where=""):
    """Every stored value is there. A mapping may have gained keys."""
    if isinstance(was, dict):
        for key in was.keys() - NOT_FIGURES:
            assert_holds(now[key], was[key], f"{where} {key}")
    elif isinstance(was, list):
        for pair in zip(now, was, strict=True):
            assert_holds(*pair, where)
    elif isinstance(was, torch.Tensor):
        torch.testing.assert_close(now, was, rtol=1e-3, atol=1e-5)
    elif isinstance(was, float):
        assert now == pytest.approx(was, rel=1e-5, abs=2e-7, nan_ok=True), where
    elif isinstance(was, str):
        assert str(now).replace("\\", "/") == was, where
    else:
        assert now == was, where


def assert_same_run(result, folder):
    """The tolerances allow for the last digit printed, and for another processor's rounding."""
    for name in TABLES:
        atol = 2e-3 if name == "inverters" else 2e-7
        assert_same_columns(getattr(result, name), stored_table(folder, name), name, 1e-5, atol)
    summary = json.loads((folder / "summary.json").read_text())
    nodes = stored_table(folder, "nodes").set_index("node")
    for extreme in ("v_min", "v_max", "error_max"):
        # Rounding decides which of two equal nodes is named.
        named = (result.summary[f"{extreme}_node"], summary.pop(f"{extreme}_node"))
        assert_holds(*(nodes[f"{extreme}_pu"][node] for node in named), extreme)
    assert_holds(result.summary, summary)
    if (folder / "agent.pt").exists():
        now, was = (torch.load(f / "agent.pt", weights_only=True) for f in (result.folder, folder))
        assert_holds(now, was)


def assert_same_shape(result, folder):
    assert result.complete
    for name in TABLES:
        now, was = getattr(result, name), stored_table(folder, name)
        assert (len(now), list(now)[: was.shape[1]]) == (len(was), list(was))
    assert np.isfinite(result.slots["cost_ac"]).all()
    assert result.summary["cost_ac"] == pytest.approx(result.slots["cost_ac"].sum())


@pytest.mark.parametrize("name", cases.FINISHED)
def test_a_result_opens_whole_and_repeats(unpack, name):
    folder = unpack(f"finished/{name}")
    result = cosim.load_result(folder)
    for table in TABLES:
        assert_same_columns(getattr(result, table), stored_table(folder, table), table)
    assert_holds(result.summary, json.loads((folder / "summary.json").read_text()))
    assert result.scenario.slots == result.summary["slots"]

    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert cosim.run(folder / "scenario.toml", out=folder, resume=True).complete
    assert {path: path.read_bytes() for path in before} == before

    again = cosim.run(folder / "scenario.toml", out="again")
    (assert_same_shape if name in cases.CORRECTED_SINCE else assert_same_run)(again, folder)


@pytest.mark.parametrize("name", ["ieee123", "measured", "own-controls", "taps-acting", "voltvar"])
def test_a_stored_slot_is_exported_as_it_was_solved(unpack, name):
    folder = unpack(f"finished/{name}")
    script = cosim.export_dss(folder, 20).absolute()
    engine = dss.NewContext()
    engine.Basic.AllowChangeDir(False)
    engine.Text.Command(f'redirect "{script}"')
    solved = dict(zip(engine.Circuit.AllNodeNames(), engine.Circuit.AllBusMagPu(), strict=True))
    stored = stored_table(folder, "voltages_ac").set_index("slot").loc[20]
    stored = stored[[node for node in stored.index if "-" not in node]]
    assert [solved[node] for node in stored.index] == pytest.approx(list(stored), abs=2e-6)


@pytest.mark.parametrize(
    ("stored", "shown"), [("cut/dqn-taps-acting", "corrected"), ("study", "oracle")]
)
def test_a_stored_folder_is_reported(unpack, stored, shown):
    folder = unpack(stored)
    page = cosim.write_report(folder=folder).read_text(encoding="utf-8")
    assert "village.dss" in page
    assert shown in page
    assert len(list(folder.glob("figures/*.png"))) >= 2


@pytest.mark.parametrize("name", cases.CUT_OFF)
def test_a_run_that_was_cut_off_resumes(unpack, name):
    folder, unbroken = unpack(f"cut/{name}"), unpack(f"unbroken/{name}")
    with pytest.warns(UserWarning, match="incomplete"):
        saved = cosim.load_result(folder).summary["slots"]
    assert saved == (0 if name == "before-a-checkpoint" else cases.CHECKPOINT_SLOT)
    kept = {table: stored_table(folder, table) for table in GROWING if saved}
    done = []
    result = cosim.run(
        cases.VILLAGE,
        out=folder,
        resume=True,
        progress=lambda slots, total: done.append(slots),
        **cases.long_options(name),
    )
    assert done[0] == saved
    for table, rows in kept.items():
        assert_same_columns(getattr(result, table)[: len(rows)], rows, table)
    (assert_same_shape if name in cases.CORRECTED_SINCE else assert_same_run)(result, unbroken)


@pytest.mark.parametrize("stage", ["cut", "unbroken"])
def test_a_stored_table_that_a_power_cut_zeroed_is_computed_again(unpack, stage):
    unbroken = shutil.copytree(unpack("unbroken/random"), Path("expected"))
    table = unpack(f"{stage}/random") / "voltages_ac.csv"
    content = table.read_bytes()
    table.write_bytes(content[:-30] + bytes(20) + content[-10:])
    result = cosim.run(cases.VILLAGE, out=table.parent, resume=True, **cases.long_options("random"))
    assert_same_run(result, unbroken)


def assert_same_study(study, folder):
    assert study.complete
    was = pd.read_csv(folder / "comparison.csv").drop(columns=["seconds_per_slot", "message"])
    assert_same_columns(study.runs, was, "comparison", 1e-5, 2e-7)
    assert_holds(study.summary, json.loads((folder / "comparison.json").read_text()))
    for name in was["run"]:
        assert_same_run(study.result(name), folder / name)


def test_a_comparison_opens_repeats_and_grows(unpack):
    folder = unpack("study")
    study = cosim.load_comparison(folder)
    assert_same_study(study, folder)
    medians = pd.read_csv(folder / "comparison.csv").groupby("capacitors")["cost_total"].median()
    assert dict(study.ranking[["capacitors", "cost_total"]].to_numpy()) == pytest.approx(
        dict(medians)
    )
    again = cosim.compare(cases.VILLAGE, out="again", synthetic_load="one-home", **cases.STUDY)
    assert_same_study(again, folder)

    grown = cosim.compare(cases.VILLAGE, out=folder, resume=True, **cases.STUDY | {"seeds": 2})
    assert (grown.complete, len(grown.runs)) == (True, 9)
    assert {grown.result(name).scenario.synthetic_load for name in grown.runs["run"]} == {
        "one-home"
    }


def test_a_comparison_that_was_cut_off_resumes(unpack):
    folder = unpack("cut-study")
    statuses = cosim.load_comparison(folder).runs["status"]
    assert list(statuses) == ["incomplete", "complete", "incomplete"]
    study = cosim.compare(cases.VILLAGE, out=folder, resume=True, **cases.LONG_STUDY)
    assert_same_study(study, unpack("unbroken-study"))


def test_scenario_files_mean_what_they_did(unpack):
    for name, was in json.loads(unpack("scenarios.json").read_text()).items():
        assert_holds(cosim.load_scenario(f"inputs/{name}").model_dump(mode="json"), was, name)


@pytest.mark.parametrize("name", [name for name in INTERFACE if " " not in name])
def test_a_public_name_keeps_its_members_and_parameters(name):
    home, _, attribute = name.rpartition(".")
    module, was = import_module(home), INTERFACE[name]
    thing = getattr(module, attribute)
    assert attribute in module.__all__
    assert set(was.get("fields", ())) <= set(getattr(thing, "model_fields", ()))
    assert set(was.get("members", ())) <= {*dir(thing), *getattr(thing, "__dataclass_fields__", ())}
    if "parameters" not in was:
        return
    now = inspect.signature(thing).parameters
    kinds = [parameter.kind.name for parameter in now.values()]
    for position, (key, kind, default) in enumerate(was["parameters"]):
        if kind == "VAR_KEYWORD":
            assert kind in kinds
            continue
        if kind == "POSITIONAL_OR_KEYWORD":
            assert (list(now)[position], kinds[position]) == (key, kind)
        assert default in (None, repr(now[key].default))


@pytest.mark.parametrize("part", PROGRAM, ids=lambda part: part.__name__)
def test_a_program_written_for_the_release_runs(unpack, part):
    part()


FEEDER_FLAGS = """--regulators locked --add-pv 1 --pv-share 0.1 --placement-seed 2 --fixed-state 1
    --reactive-limit fixed --load-power-factor 0.9 --uncontrolled-banks farm"""
RUN_FLAGS = f"""{FEEDER_FLAGS} --inverters off --capacitors dqn --slots 4 --slot-minutes 2
    --interval-slots 2 --start-slot 1 --switch-cost 0.1 --max-daily-operations 3 --target-pu 1.01
    --load-profile inputs/load.csv --load-columns mill,school --load-values multiplier
    --load-date-order day-first --load-decimal point --load-time-zone UTC
    --pv-profile inputs/pv.csv --pv-columns 1 --pv-values shape --pv-date-order month-first
    --pv-decimal point --pv-step-seconds 60 --max-gap-minutes 5 --synthetic-load-peak 0.7
    --voltages-every 2"""
OTHER_FLAGS = """--load-profile inputs/pv.csv --load-step-seconds 60 --pv-profile inputs/load.csv
    --pv-time-zone UTC --agent run/agent.pt --freeze-agent"""


def test_every_released_flag_works(cli, unpack, monkeypatch):
    reported = []
    monkeypatch.setattr(cosim, "write_report", reported.append)  # Drawing has its own test above.
    feeder = f"{cases.VILLAGE} {FEEDER_FLAGS}"
    lines = [
        f"run {cases.VILLAGE} {RUN_FLAGS} --seed 1 --out run --force",
        "run run/scenario.toml --out run --resume --report",
        f"run {feeder} {OTHER_FLAGS} --slots 2 --out frozen",
        f"compare {cases.VILLAGE} {RUN_FLAGS} --seeds 1 --jobs 1 --out study --force",
        f"compare {cases.VILLAGE} {RUN_FLAGS} --out study --resume --report",
        f"compare {feeder} {OTHER_FLAGS} --slots 2",
        f"validate {feeder} --seed 1 --load-levels 1 --pv-levels 0 --out levels --force",
        f"inspect {feeder} --seed 1",
        f"init {cases.VILLAGE} --out mine.toml --force",
        "export-dss run --slot 1 --out slot.dss --force",
        "report run",
    ]
    for line in [*lines, "--version", "-h"]:
        outcome = cli(*line.split())
        assert outcome.exit_code == 0, (line, outcome.output)
    assert [Path(folder).name for folder in reported] == ["run", "study", "run"]
    assert all(map(Path.exists, map(Path, ("levels/validation.csv", "mine.toml", "slot.dss"))))

    words = RUN_FLAGS.split()
    options = {
        flag[2:].replace("-", "_"): v for flag, v in zip(words[::2], words[1::2], strict=True)
    }
    meant = cosim.load_scenario(cases.VILLAGE, seed=1, **options)
    for folder in ("run", "study/off_dqn_seed1"):
        assert cosim.load_result(folder).scenario == meant

    lines.append("compare sce47 --jobs 2 --scheduler unused")
    refused = cli(*lines[-1].split())
    assert (refused.exit_code, "Give only one" in refused.output) == (2, True)
    for name, flags in INTERFACE.items():
        if " " in name:
            used = [line.split() for line in lines if line.split()[0] == name.split()[1]]
            assert set(flags) <= {word for line in used for word in line}


def test_a_stored_slot_that_is_now_read_in_another_way_is_not_exported_silently(unpack, caplog):
    folder = unpack("finished/taps-acting")
    cosim.export_dss(folder, 3)
    assert not caplog.records
    table = pd.read_csv(folder / "slots.csv")
    table.assign(v_min_pu=table["v_min_pu"] - 1e-3).to_csv(folder / "slots.csv", index=False)
    cosim.export_dss(folder, 3, force=True)
    assert "may not match it" in caplog.text
