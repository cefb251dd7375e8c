"""What users wrote against each release, and stored with it, goes on working."""

import inspect
import json
import runpy
import shutil
import tarfile
from functools import cache
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from opendssdirect import dss

import cosim
from cosim.study._cases import NO_HARM

RELEASED = Path(__file__).parent / "released"
RELEASES = ("a964a8f", "f0e434b")
CASES = {r: SimpleNamespace(**runpy.run_path(RELEASED / r / "cases.py")) for r in RELEASES}
PROGRAMS = {r: runpy.run_path(RELEASED / r / "program.py")["PARTS"] for r in RELEASES}
INTERFACES = {r: json.loads((RELEASED / r / "interface.json").read_text()) for r in RELEASES}
GROWING = ("slots", "voltages_ac", "voltages_model", "inverters", "capacitors", "regulators")
GROWING += ("intervals",)
TABLES = (*GROWING, "nodes", "worst_slot", "buses", "branches")
# Wording, timing and bookkeeping, which are no part of the promise.
NOT_FIGURES = {"format_version", "loop_seconds", "notes", "warnings", "versions", "run_id"}
NOT_FIGURES |= {"table_bytes", "seconds_per_slot", "searched_on", "table_crc32", "verdict"}


def in_each_release(names):
    """Parametrise a test by `release`, and by each `name` that `names(release)` gives."""
    pairs = [(release, name) for release in RELEASES for name in names(release)]
    return pytest.mark.parametrize(("release", "name"), pairs)


def of_release(*releases):
    return pytest.mark.parametrize("release", releases)


@cache
def archive(release):
    with tarfile.open(RELEASED / release / "stored.tar.xz") as files:
        return {entry.name: files.extractfile(entry).read() for entry in files}


@pytest.fixture
def cases(release, monkeypatch):
    """The release's cases, with checkpoints as far apart as when they were run."""
    slots = CASES[release].CHECKPOINT_SLOT
    monkeypatch.setattr("cosim.results._recorder._MAX_CHECKPOINT_SLOTS", slots)
    return CASES[release]


@pytest.fixture
def unpack(release, tmp_path, monkeypatch):
    """Put stored files and folders into a new working directory, beside their inputs."""
    monkeypatch.chdir(tmp_path)

    def unpack_these(*wanted):
        for name, content in archive(release).items():
            if any(f"{name}/".startswith(f"{start}/") for start in wanted):
                Path(name).parent.mkdir(parents=True, exist_ok=True)
                if name.endswith((".toml", ".json")):
                    content = content.replace(b"@ROOT@", Path.cwd().as_posix().encode())
                Path(name).write_bytes(content)
        return Path(wanted[0])

    unpack_these(
        "inputs",
        *(
            name
            for name in archive(release)
            if name.endswith("/agent.pt") and name.startswith("unbroken/")
        ),
    )
    return unpack_these


def stored_tables(folder):
    """The first release wrote no table of generators."""
    return (*TABLES, "generators") if (folder / "generators.csv").exists() else TABLES


def stored_table(folder, name):
    if (folder / f"{name}.parquet").exists():
        return pd.read_parquet(folder / f"{name}.parquet").round(7)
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


# Here the cost barely fixes the setpoints: the release's own warm starts move them by 0.08 kvar.
FLAT_OPTIMA = ("socp-native", "many-plants")


def assert_same_run(result, folder):
    """The tolerances allow for the last digit printed, and for another processor's rounding."""
    for name in stored_tables(folder):
        now, was = getattr(result, name), stored_table(folder, name)
        atol = 2e-3 if name in ("inverters", "generators") else 2e-7
        if folder.name in FLAT_OPTIMA:
            powers = [column for column in was if column.endswith(("_kw", "_kvar"))]
            assert_same_columns(now[powers], was[powers], name, atol=0.1)
            now, was, atol = now.drop(columns=powers), was.drop(columns=powers), 1e-6
        assert_same_columns(now, was, name, 1e-5, atol)
    summary = json.loads((folder / "summary.json").read_text())
    nodes = stored_table(folder, "nodes").set_index("node")
    for extreme in ("v_min", "v_max", "error_max"):
        # Rounding decides which of two equal nodes is named.
        named = (result.summary[f"{extreme}_node"], summary.pop(f"{extreme}_node"))
        assert_holds(*(nodes[f"{extreme}_pu"][node] for node in named), extreme)
    if (summary.get("unbalance_max") or 1) < 1e-6:  # And which bus, on a balanced feeder.
        del summary["unbalance_max_bus"]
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


@in_each_release(lambda release: CASES[release].FINISHED)
def test_a_result_opens_whole_and_repeats(unpack, cases, name):
    folder = unpack(f"finished/{name}")
    result = cosim.load_result(folder)
    for table in stored_tables(folder):
        assert_same_columns(getattr(result, table), stored_table(folder, table), table)
    assert_holds(result.summary, json.loads((folder / "summary.json").read_text()))
    assert result.scenario.slots == result.summary["slots"]

    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert cosim.run(folder / "scenario.toml", out=folder, resume=True).complete
    assert {path: path.read_bytes() for path in before} == before

    again = cosim.run(folder / "scenario.toml", out="again")
    (assert_same_shape if name in cases.CORRECTED_SINCE else assert_same_run)(again, folder)


EXPORTED = {
    "a964a8f": ["ieee123", "measured", "own-controls", "taps-acting", "voltvar"],
    "f0e434b": ["everything", "own-controls", "controlled"],
}


@in_each_release(EXPORTED.get)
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
    ("release", "stored", "shown"),
    [
        ("a964a8f", "cut/dqn-taps-acting", "corrected"),
        ("a964a8f", "study", "oracle"),
        ("f0e434b", "study", "greedy"),
    ],
)
def test_a_stored_folder_is_reported(unpack, stored, shown):
    folder = unpack(stored)
    page = cosim.write_report(folder=folder).read_text(encoding="utf-8")
    assert "village.dss" in page
    assert shown in page
    assert len(list(folder.glob("figures/*.png"))) >= 2


@in_each_release(lambda release: CASES[release].CUT_OFF)
def test_a_run_that_was_cut_off_resumes(unpack, cases, name):
    folder, unbroken = unpack(f"cut/{name}"), unpack(f"unbroken/{name}")
    with pytest.warns(UserWarning, match="incomplete"):
        cut = cosim.load_result(folder)
    assert cut.summary["slots"] == json.loads((folder / "summary.json").read_text())["slots"]
    saved = 0 if name == "before-a-checkpoint" else cases.CHECKPOINT_SLOT
    kept = {}
    for table in GROWING if saved else ():
        rows = getattr(cut, table)
        assert_same_columns(rows, stored_table(unbroken, table)[: len(rows)], table)
        # The rows after the checkpoint can be read, and are then computed again.
        slot = rows["slot"] if "slot" in rows else rows["interval"] * cut.scenario.interval_slots
        kept[table] = rows[slot < saved]
        assert len(kept[table])
    done = []
    result = cosim.run(
        out=folder,
        resume=True,
        progress=lambda slots, total: done.append(slots),
        **{"feeder": cases.VILLAGE} | cases.long_options(name),
    )
    assert done[0] == saved
    for table, rows in kept.items():
        assert_same_columns(getattr(result, table)[: len(rows)], rows, table)
    (assert_same_shape if name in cases.CORRECTED_SINCE else assert_same_run)(result, unbroken)


@pytest.mark.parametrize(("release", "name"), [("f0e434b", n) for n in CASES["f0e434b"].CUT_OFF])
def test_an_unbroken_run_repeats(unpack, cases, name):
    unbroken = unpack(f"unbroken/{name}")
    again = cosim.run(out="again", **{"feeder": cases.VILLAGE} | cases.long_options(name))
    (assert_same_shape if name in cases.CORRECTED_SINCE else assert_same_run)(again, unbroken)


@of_release("a964a8f")
@pytest.mark.parametrize("stage", ["cut", "unbroken"])
def test_a_stored_table_that_a_power_cut_zeroed_is_computed_again(unpack, cases, stage):
    unbroken = shutil.copytree(unpack("unbroken/random"), Path("expected"))
    table = unpack(f"{stage}/random") / "voltages_ac.csv"
    content = table.read_bytes()
    table.write_bytes(content[:-30] + bytes(20) + content[-10:])
    result = cosim.run(cases.VILLAGE, out=table.parent, resume=True, **cases.long_options("random"))
    assert_same_run(result, unbroken)


def assert_same_study(study, folder):
    assert study.complete
    was = pd.read_csv(folder / "comparison.csv")
    now = study.runs.iloc[:, : was.shape[1]]
    now, was = (runs.drop(columns=["seconds_per_slot", "message"]) for runs in (now, was))
    assert_same_columns(now, was, "comparison", 1e-5, 2e-7)
    assert_holds(study.summary, json.loads((folder / "comparison.json").read_text()))
    for name in was["run"]:
        assert_same_run(study.result(name), folder / name)


@of_release("a964a8f")
def test_a_comparison_opens_repeats_and_grows(unpack, cases):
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


@of_release("f0e434b")
def test_a_varied_comparison_opens_repeats_and_grows(unpack, cases):
    folder = unpack("study")
    study = cosim.load_comparison(folder)
    assert_same_study(study, folder)
    assert (study.setting, list(study.ranking["value"])) == ("delay_slots", [0, 0, 2, 2])
    assert_same_study(cosim.compare(cases.VILLAGE, out="again", **cases.STUDY), folder)

    more = cases.STUDY | {"vary": "delay_slots=1"}
    grown = cosim.compare(cases.VILLAGE, out=folder, resume=True, **more)
    assert grown.complete
    assert dict(grown.runs["value"].value_counts()) == {0: 4, 1: 4, 2: 4}


@of_release(*RELEASES)
def test_a_comparison_that_was_cut_off_resumes(unpack, cases):
    folder = unpack("cut-study")
    statuses = cosim.load_comparison(folder).runs["status"]
    assert sorted(statuses) == ["complete", "incomplete", "incomplete"]
    study = cosim.compare(cases.VILLAGE, out=folder, resume=True, **cases.LONG_STUDY)
    assert_same_study(study, unpack("unbroken-study"))


def assert_same_assessment(assessment, folder):
    assert assessment.complete
    was = pd.read_csv(folder / "scorecard.csv")
    assert_same_columns(assessment.scorecard, was, "scorecard", 1e-5, 2e-7)
    assert_holds(assessment.summary, json.loads((folder / "assessment.json").read_text()))
    for case in was["case"]:
        assert_same_run(assessment.result(case), folder / case)


@of_release("f0e434b")
def test_an_assessment_opens_and_repeats(unpack, cases):
    folder = unpack("unbroken-assessment")
    assessment = cosim.load_assessment(folder)
    assert_same_assessment(assessment, folder)
    sentences = json.loads((folder / "assessment.json").read_text())["verdict"]
    assert assessment.verdict == " ".join(sentences)
    assert assessment.violations.empty
    # The release's optimised case did harm, so only the yardstick is repeated.
    again = cosim.assess(cases.VILLAGE, out="again", **cases.ASSESSMENT)
    assert_same_run(again.result("as-written"), folder / "as-written")
    assert (again.complete, again.summary["format_version"]) == (True, 2)


@of_release("f0e434b")
def test_an_assessment_that_was_cut_off_resumes(unpack, cases):
    folder, done = unpack("cut-assessment"), []
    assert list(cosim.load_assessment(folder).complete_results()) == ["voltvar"]
    assessment = cosim.assess(
        cases.VILLAGE,
        out=folder,
        resume=True,
        progress=lambda slots, total: done.append(slots),
        **cases.ASSESSMENT,
    )
    begun = cases.ASSESSMENT["slots"]
    assert min(slots for slots in done if slots > begun) >= begun + cases.CHECKPOINT_SLOT
    assert_same_assessment(assessment, unpack("unbroken-assessment"))
    assert "village.dss" in (folder / "report.html").read_text(encoding="utf-8")


@of_release(*RELEASES)
def test_scenario_files_mean_what_they_did(unpack):
    for name, was in json.loads(unpack("scenarios.json").read_text()).items():
        assert_holds(cosim.load_scenario(f"inputs/{name}").model_dump(mode="json"), was, name)


@in_each_release(lambda release: [name for name in INTERFACES[release] if " " not in name])
def test_a_public_name_keeps_its_members_and_parameters(release, name):
    home, _, attribute = name.rpartition(".")
    module, was = import_module(home), INTERFACES[release][name]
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


@in_each_release(lambda release: [part.__name__ for part in PROGRAMS[release]])
def test_a_program_written_for_the_release_runs(unpack, release, name):
    {part.__name__: part for part in PROGRAMS[release]}[name]()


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


def as_options(flags):
    words = flags.split()
    return {flag[2:].replace("-", "_"): v for flag, v in zip(words[::2], words[1::2], strict=True)}


def assert_all_flags_are_used(release, lines, earlier=None):
    """The flags that the release `earlier` already had are left to its own test."""
    for name, flags in INTERFACES[release].items():
        if " " in name:
            used = [line.split() for line in lines if line.split()[0] == name.split()[1]]
            known = INTERFACES[earlier].get(name, ()) if earlier else ()
            assert set(flags) - set(known) <= {word for line in used for word in line}, name


@of_release("a964a8f")
def test_every_flag_of_the_first_release_works(cli, unpack, release, cases, monkeypatch):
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

    meant = cosim.load_scenario(cases.VILLAGE, seed=1, **as_options(RUN_FLAGS))
    for folder in ("run", "study/off_dqn_seed1"):
        assert cosim.load_result(folder).scenario == meant

    lines.append("compare sce47 --jobs 2 --scheduler unused")
    refused = cli(*lines[-1].split())
    assert (refused.exit_code, "Give only one" in refused.output) == (2, True)
    assert_all_flags_are_used(release, lines)


LATER_FLAGS = """--cvr-factors 0.8,3 --objective losses --v-min-pu 0.9 --v-max-pu 1.1
    --controls static --tap-cost 0.2 --max-daily-taps 5 --delay-slots 1 --load-error 0.1
    --impedance-error 0.05 --sensors 0.5 --voltage-noise-pu 0.001 --message-loss 0.2
    --table-format parquet --synthetic-load one-home --load-stamps start --pv-stamps instant"""
METER_FLAGS = """--load-profile meter.csv --load-columns used --load-energy interval
    --pv-profile meter.csv --pv-columns made --pv-energy total"""


@of_release("f0e434b")
def test_every_flag_of_the_second_release_works(undrawn, cli, unpack, release, cases):
    rows = (f"2024-06-23 12:{m:02},{5 + m % 3},{100 + 2 * m + m % 2}\n" for m in range(20))
    Path("meter.csv").write_text("time,used,made\n" + "".join(rows))
    flags, village = f"{RUN_FLAGS} {LATER_FLAGS}", cases.VILLAGE
    band, other = "--enforce-band --curtail", f"{METER_FLAGS} --no-enforce-band --slots 2"
    profiles = RUN_FLAGS[RUN_FLAGS.index("--load-profile") : RUN_FLAGS.index("--voltages-every")]
    lines = [
        f"run {village} {flags} {band} --seed 1 --out run",
        f"run {village} {other} --out metered",
        f"compare {village} {flags} {band} --vary default_days=1 --seeds 1 --out study",
        f"compare {village} {other}",
        f"assess {village} {flags} {band} --seed 1 --jobs 1 --out assessed --force",
        f"validate {village} --cvr-factors 0.8,3 --load-levels 1 --pv-levels 0",
        f"inspect {village} {profiles} --slots 4 --slot-minutes 2 --start-slot 1 --cvr-factors 1,2"
        " --synthetic-load one-home --load-stamps start --pv-stamps instant",
        f"inspect {village} {METER_FLAGS}",
        f"inspect {village} {OTHER_FLAGS.partition('--agent')[0]}",
    ]
    for line in lines:
        outcome = cli(*line.split())
        assert outcome.exit_code == 0, (line, outcome.output)
    meant = cosim.load_scenario(
        village, seed=1, enforce_band=True, curtail=True, **as_options(flags)
    )
    (varied,) = cosim.load_comparison("study").complete_results().values()
    assert cosim.load_result("run").scenario == varied.scenario == meant
    assessed = cosim.load_result("assessed/optimised").scenario
    assert assessed.model_dump(exclude=set(NO_HARM)) == meant.model_dump(exclude=set(NO_HARM))
    assert cosim.load_result("metered").scenario == cosim.load_scenario(
        village, enforce_band=False, slots=2, **as_options(METER_FLAGS)
    )

    # An assessment is slow to draw, so these go only as far as the first check of its input.
    lines.append(f"assess {village} {other} {OTHER_FLAGS} --resume --jobs 2 --scheduler unused")
    refused = cli(*lines[-1].split())
    assert (refused.exit_code, "Give only one" in refused.output) == (2, True)
    assert_all_flags_are_used(release, lines, earlier="a964a8f")


@in_each_release({"a964a8f": ["taps-acting"], "f0e434b": ["controlled"]}.get)
def test_a_stored_slot_that_is_now_read_in_another_way_is_not_exported_silently(
    unpack, name, caplog
):
    folder = unpack(f"finished/{name}")
    cosim.export_dss(folder, 3)
    assert not caplog.records
    table = pd.read_csv(folder / "slots.csv")
    table.assign(v_min_pu=table["v_min_pu"] - 1e-3).to_csv(folder / "slots.csv", index=False)
    cosim.export_dss(folder, 3, force=True)
    assert "may not match it" in caplog.text
