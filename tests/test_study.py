"""Studies in one process: the tables, the ranking, the folder and bad input."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import cosim
from cosim.cli._main import cli
from cosim.results._comparison import is_comparison, table_bytes

FEEDER = """
New Circuit.small basekv=12.47 bus1=source
New Line.a bus1=source bus2=end r1=2 x1=4 r0=2 x0=4 length=1 units=km
New Load.home bus1=end kv=12.47 kw=1000 pf=0.9 vminpu=0 vlowpu=0
New Capacitor.bank bus1=end kv=12.47 kvar=300
Set VoltageBases=[12.47]
CalcVoltageBases
"""


@pytest.fixture(autouse=True)
def feeder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "small.dss").write_text(FEEDER)
    return tmp_path / "small.dss"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return cosim.compare(
        "sce47",
        inverters="lindistflow, off",
        capacitors=["fixed", "greedy", "oracle"],
        seeds=range(3),
        slots=20,
        switch_cost=1e-4,
        out=tmp_path_factory.mktemp("study"),
    )


def small(**options):
    return cosim.compare("small.dss", **{"capacitors": "fixed", "slots": 10, "out": "s"} | options)


def command(text):
    return CliRunner().invoke(cli, ["compare", *text.split()])


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_run_in_a_study_is_the_run_that_cosim_run_makes(study):
    alone = cosim.run("sce47", capacitors="greedy", seed=2, slots=20, switch_cost=1e-4)
    inside = study.result("lindistflow_greedy_seed2")
    for name in ("slots.csv", "voltages_ac.csv", "scenario.toml"):
        assert (inside.folder / name).read_bytes() == (alone.folder / name).read_bytes()
    row = study.runs.set_index("run").loc["lindistflow_greedy_seed2"]
    for name in ("cost_total", "cost_ac", "losses_kwh", "switches", "time_out_of_band"):
        assert row[name] == pytest.approx(alone.summary[name])
    assert row["cost_second_half"] == pytest.approx(alone.intervals["cost_total"][2:].sum())
    oracle = study.result("lindistflow_oracle_seed2").summary["cost_total"]
    assert row["oracle_ratio"] == pytest.approx(alone.summary["cost_total"] / oracle)


def test_the_runs_of_a_seed_share_their_load_and_seeds_differ(study):
    assert len(study.runs) == 18
    loads = {
        seed: np.array([study.result(name).slots["load_kw"] for name in runs["run"]])
        for seed, runs in study.runs.groupby("seed")
    }
    for load in loads.values():
        np.testing.assert_allclose(load, load[[0] * len(load)], rtol=1e-4)
    assert not np.allclose(loads[0], loads[1], rtol=1e-2)


def test_the_ranking_is_by_median_cost_with_its_range(study):
    ranking = cosim.load_comparison(study.folder).ranking
    assert ranking["rank"].iloc[0] == 1
    assert ranking["cost_total"].is_monotonic_increasing
    assert ranking["sees_future"].tolist() == (ranking["capacitors"] == "oracle").tolist()
    for pair in ranking.itertuples():
        costs = study.runs.query("inverters == @pair.inverters and capacitors == @pair.capacitors")
        expected = sorted(costs["cost_total"])
        assert [pair.cost_total_min, pair.cost_total, pair.cost_total_max] == expected
        assert pair.seeds == 3


def test_the_screen_is_narrow_and_names_hindsight_and_synthetic_data(study):
    shown = command(f"sce47 --slots 20 --switch-cost 1e-4 --resume --out {study.folder}")
    assert shown.exit_code == 0
    table = shown.stdout[shown.stdout.index("sce47: 20 slots") : shown.stdout.index("Files:")]
    assert max(map(len, table.splitlines())) <= 100
    for text in ("oracle*", "Sees the future", "model with off inverters", "Load: synthetic"):
        assert text in table


def test_the_lists_default_to_the_scenario(tmp_path):
    (tmp_path / "a.toml").write_text('feeder = "small.dss"\ncapacitors = "random"\nseed = 7')
    folders = [cosim.compare("a.toml", slots=5) for _ in range(2)]
    assert [study.folder.name for study in folders] == ["small-compare", "small-compare-2"]
    assert folders[0].runs["run"].tolist() == ["lindistflow_random_seed7"]
    assert folders[0].runs["oracle_ratio"].isna().all()


def test_slots_that_did_not_converge_keep_a_run_out_of_the_ranking(tmp_path):
    (tmp_path / "load.csv").write_text("home\n" + "500\n" * 7 + "90000\n" + "500\n" * 2)
    shown = command("small.dss --capacitors fixed --load-profile load.csv --load-values kw --out s")
    study = cosim.load_comparison("s")
    assert study.runs["slots_not_converged"].tolist() == [1]
    assert study.ranking["rank"].isna().all()
    assert "Not ranked" in shown.stdout


def test_a_run_that_stalls_is_failed_and_has_no_cost(tmp_path):
    (tmp_path / "load.csv").write_text("home\n" + "500\n" * 5 + "90000\n" * 15)
    shown = command("small.dss --capacitors fixed --load-profile load.csv --load-values kw --out s")
    assert shown.exit_code == 1
    assert "1 of 1 runs failed" in shown.stderr
    (run,) = cosim.load_comparison("s").runs.itertuples()
    assert run.status == "failed"
    assert "did not converge" in run.message
    assert np.isnan(run.cost_total)


def test_one_failure_spares_the_other_runs_and_unranks_its_pair(tmp_path):
    blocker = tmp_path / "s" / "lindistflow_greedy_seed1"

    def block(done, total):
        blocker.touch()

    study = small(capacitors="greedy,fixed", seeds="0,1", progress=block)
    assert study.summary["status"] == "failed"
    assert study.runs["status"].tolist() == ["complete", "failed", "complete", "complete"]
    assert study.ranking["capacitors"].tolist() == ["fixed", "greedy"]
    assert study.ranking["rank"].tolist() == [1, pd.NA]
    blocker.unlink()
    assert small(resume=True).complete


def test_a_message_stays_text_in_a_spreadsheet_and_reads_back():
    study, message = small(), '=HYPERLINK("x"), and more'
    row = study.runs.iloc[0].dropna().to_dict() | {"message": message}
    (study.folder / "comparison.csv").write_bytes(table_bytes([row]))
    assert "\"'=HYPERLINK" in (study.folder / "comparison.csv").read_text()
    assert cosim.load_comparison("s").runs["message"].tolist() == [message]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("sce47 --capacitors fixed,gredy", "Did you mean 'greedy'"),
        ("sce47 --inverters off,nothing", "--inverters is 'nothing'"),
        ("sce47 --capacitors fixed,fixed", "lists fixed twice"),
        ("sce47 --capacitors fixed,", "empty entry"),
        ("sce47 --seeds 1,01", "lists 1 twice"),
        ("sce47 --seeds 0-4", "--seeds has '0-4'"),
        ("sce47 --jobs 0", "--jobs is 0"),
        ("sce47 --jobs 2 --scheduler tcp://127.0.0.1:0", "Give only one"),
        ("sce47 --force --resume", "Give only one"),
        ("sce47 --load-profile missing.csv", "does not exist"),
        ("sce47 --capacitors fixed,greedy --freeze-agent", "need --capacitors dqn"),
        ("sce47 --capacitors fixed,dqn --agent small.dss", "not an agent.pt"),
        ("sce47 --out small.dss", "is a file"),
        ("missing.dss", "missing.dss"),
        ("many.dss --capacitors fixed,oracle", "lists every bank state"),
    ],
)
def test_bad_input_is_one_message_and_makes_no_folder(tmp_path, arguments, message):
    banks = "".join(f"New Capacitor.c{n} bus1=end kv=12.47 kvar=10\n" for n in range(24))
    (tmp_path / "many.dss").write_text(FEEDER + banks)
    shown = command(arguments)
    assert shown.exit_code == 2
    assert message in shown.stderr
    assert len(shown.stderr.splitlines()) == 1
    assert sorted(path.name for path in tmp_path.iterdir()) == ["many.dss", "small.dss"]


def test_an_agent_goes_to_the_learner_alone_and_is_not_replaced():
    agent = small(capacitors="dqn").folder / "lindistflow_dqn_seed0" / "agent.pt"
    study = small(capacitors="dqn,fixed", agent=agent, freeze_agent=True, out="t")
    learner, other = (study.result(name) for name in study.runs["run"])
    assert (learner.scenario.agent, learner.scenario.freeze_agent) == (agent, True)
    assert (other.scenario.agent, other.summary["input_sha256"]["agent"]) == (None, None)
    with pytest.raises(cosim.InputError, match="its own input"):
        small(capacitors="dqn", seeds=5, agent=agent, force=True)
    assert agent.exists()


def test_resume_adds_runs_and_leaves_finished_ones_alone():
    folder = small().folder / "lindistflow_fixed_seed0"
    before = contents(folder)
    study = small(capacitors="oracle", seeds=1, resume=True)
    assert (study.summary["capacitors"], study.summary["seeds"]) == (["fixed", "oracle"], [0, 1])
    assert study.runs["oracle_ratio"].notna().tolist() == [True] * 4
    assert contents(folder) == before


def test_resume_continues_from_a_checkpoint():
    def interrupt(done, total):
        if done > 730:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        small(slots=800, progress=interrupt)
    assert cosim.load_comparison("s").ranking["rank"].isna().all()
    seen = []
    resumed = small(slots=800, resume=True, progress=lambda *count: seen.append(count))
    assert (seen[0], seen[-1]) == ((720, 800), (800, 800))
    assert resumed.runs["cost_total"].equals(small(slots=800, out="whole").runs["cost_total"])


def test_resume_refuses_other_settings_and_other_files(feeder):
    folder = small().folder
    before = contents(folder)
    with pytest.raises(cosim.InputError, match="slots has changed from 10 to 15"):
        small(slots=15, seeds=1, resume=True)
    feeder.write_text(FEEDER.replace("kw=1000", "kw=900"))
    with pytest.raises(cosim.InputError, match="feeder has changed"):
        small(seeds=1, resume=True)
    assert contents(folder) == before


def test_damaged_tables_are_named_and_resume_recovers():
    run = small().folder / "lindistflow_fixed_seed0"
    (run.parent / "comparison.csv").write_text("other,columns\n")
    with pytest.raises(cosim.InputError, match="damaged"):
        print(cosim.load_comparison("s").runs)
    (run / "intervals.csv").unlink()
    assert small(resume=True).complete
    assert len(cosim.load_result(run).intervals) == 2
    (run.parent / "comparison.json").write_bytes(bytes(300))
    assert small(resume=True).complete


def test_force_removes_only_the_files_of_the_study():
    folder = small(seeds="0,1,2").folder
    outside = cosim.run("small.dss", capacitors="fixed", slots=5, out="outside")
    summary = json.loads((folder / "comparison.json").read_text())
    summary["runs"].append("../outside")
    (folder / "comparison.json").write_text(json.dumps(summary))
    kept = [folder / "notes.txt", folder / "lindistflow_fixed_seed1" / "notes.txt"]
    for path in [*kept, folder / "report.html"]:
        path.write_text("text")
    with pytest.raises(cosim.InputError, match="already holds a comparison"):
        small()
    assert small(slots=5, force=True).runs["slots"].tolist() == [5]
    assert [path.read_text() for path in kept] == ["text", "text"]
    assert list(kept[1].parent.iterdir()) == [kept[1]]
    assert not (folder / "lindistflow_fixed_seed2").exists()
    assert not (folder / "report.html").exists()
    assert cosim.load_result(outside.folder).complete


@pytest.mark.parametrize("name", ["comparison.csv", "lindistflow_fixed_seed0/slots.csv"])
def test_force_does_not_replace_a_file_that_only_shares_a_name(tmp_path, name):
    path = tmp_path / "s" / name
    path.parent.mkdir(parents=True)
    path.write_text("mine")
    with pytest.raises(cosim.InputError, match="would replace"):
        small(force=True)
    assert contents(tmp_path / "s") == {path: b"mine"}


def test_two_studies_cannot_write_one_folder():
    def intrude(done, total):
        try:
            small(force=True)
        except cosim.InputError as error:
            refusals.append(str(error))

    refusals = []
    assert small(slots=5, progress=intrude).complete
    assert refusals
    assert all("Another run is writing" in refusal for refusal in refusals)


def test_a_run_and_a_comparison_are_not_taken_for_each_other():
    study = small()
    run = study.folder / study.runs["run"][0]
    assert (is_comparison(study.folder), is_comparison(run)) == (True, False)
    with pytest.raises(cosim.InputError, match="single run"):
        small(out=run, force=True)
    with pytest.raises(cosim.InputError, match="single run"):
        cosim.load_comparison(run)
    with pytest.raises(cosim.InputError, match="not a cosim result"):
        cosim.load_result(study.folder)
