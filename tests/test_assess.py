"""`cosim assess`: its cases, its scorecard, its verdict and its page."""

import re
import shutil

import pandas as pd
import pytest
from feeders import BANKS, PLANT, REGULATOR, SMALL, write_feeder, write_series

import cosim
from cosim.report._assessment_page import assessment_page
from cosim.report._drawing import house_style
from cosim.study._verdict import Findings, verdict

CASES = ["as-written", "voltvar", "optimised"]
FIGURES = """source_kwh load_kwh losses_kwh curtailed_kwh inverter_kvarh peak_source_kw v_min_pu
    v_max_pu time_out_of_band node_time_out_of_band unbalance_max loading_max tap_operations
    bank_operations inverter_losses_kwh generator_kwh storage_kwh unserved_kwh source_kvarh
    consumed_kwh""".split()  # noqa: SIM905
SENSITIVE = "batchedit load..* model=2\n"


@pytest.fixture(scope="module")
def master(tmp_path_factory):
    folder = tmp_path_factory.mktemp("feeder")
    return write_feeder(folder, SMALL, BANKS, PLANT, REGULATOR, SENSITIVE)


@pytest.fixture(scope="module")
def assessment(master):
    return cosim.assess(master, slots=24, slot_minutes=60, out=master.parent / "out")


@pytest.fixture
def assess(master, tmp_path, undrawn):
    """Assess without drawing, which is slow and has its own test."""

    def assess_once(feeder=master, **options):
        return cosim.assess(feeder, **{"slots": 5, "out": tmp_path / "out"} | options)

    return assess_once


def test_the_folder_holds_three_cases_and_their_scorecard(assessment):
    assert assessment.complete
    assert {*CASES, "report.html"} <= {path.name for path in assessment.folder.iterdir()}
    table = pd.read_csv(assessment.folder / "scorecard.csv")
    assert (list(table), list(table["case"])) == (["case", *FIGURES], CASES)
    for case, *figures in table.itertuples(index=False):
        summary = assessment.result(case).summary
        assert figures == pytest.approx([summary[name] for name in FIGURES], rel=1e-9)
        assert summary["objective"] == "energy"
    saved = table["consumed_kwh"][0] - table["consumed_kwh"][2]
    assert f"{abs(saved):,.0f} kWh {'less' if saved > 0 else 'more'}" in assessment.verdict
    assert cosim.load_assessment(assessment.folder).verdict == assessment.verdict


def test_as_written_is_the_files_own_controls_whatever_is_asked_of_optimised(assess, run, master):
    asked = {"fixed_state": "00", "regulators": "neutral", "max_daily_operations": 0}
    done = assess(capacitors="fixed", v_min_pu=0.99, **asked)
    alone = run(master, inverters="native", capacitors="native", slots=5, v_min_pu=0.99)
    assert done.result("as-written").voltages_ac.equals(alone.voltages_ac)
    assert done.scorecard["time_out_of_band"][0] == alone.summary["time_out_of_band"] > 0
    assert done.result("voltvar").capacitors.equals(alone.capacitors)
    optimised = done.result("optimised").scenario
    assert {key: getattr(optimised, key) for key in asked} == asked


def test_a_users_scenario_outranks_the_defaults_and_a_built_in_one_does_not(assess, cli, tmp_path):
    assert cli("init", "ieee123").exit_code == 0
    file = tmp_path / "cwd" / "scenario.toml"
    file.write_text(f'objective = "deviation"\n{file.read_text()}')
    scenario = assess("scenario.toml", slots=1).result("optimised").scenario
    chosen = (scenario.objective, scenario.inverters, scenario.regulators)
    assert chosen == ("deviation", "corrected", "controlled")


def test_a_feeder_with_nothing_to_control_saves_nothing(cli, assess, tmp_path):
    shown = cli("assess", write_feeder(tmp_path, SMALL), "--slots", 5)
    assert shown.exit_code == 0
    assert "saved no energy" in shown.stdout
    assert shown.stdout.endswith("report.html\n")
    table = cosim.load_assessment("results/master-assess").scorecard
    assert table["source_kwh"].tolist() == pytest.approx([table["source_kwh"][0]] * 3, rel=1e-6)
    assert re.search(rf"from the source, kWh +{table['source_kwh'][0]:,.1f} ", shown.stdout)


def test_cases_are_compared_on_the_slots_that_all_solved(assess, tmp_path):
    """With its bank open the line collapses at the peak, and so seems to use less energy."""
    master = write_feeder(
        tmp_path,
        "new circuit.weak basekv=12.47 bus1=src\n",
        "new line.a bus1=src bus2=end r1=2 x1=12 r0=2 x0=12 length=1 units=km\n",
        "new load.mill bus1=end kv=12.47 kw=1000 pf=0.9 vminpu=0 vlowpu=0 vmaxpu=2\n",
        "new capacitor.c bus1=end kv=12.47 kvar=2400\n",
    )
    load = write_series(tmp_path / "load.csv", mill=[1000, 1500, 4000, 1200, 1100])
    done = assess(master, load_profile=load, load_values="kw", capacitors="fixed", fixed_state="0")
    lost = [case["slots_not_converged"] for case in done.summary["cases"].values()]
    assert lost == [0, 0, 1]
    assert done.scorecard["load_kwh"].tolist() == pytest.approx([4800 / 60] * 3, rel=1e-5)
    assert done.scorecard["peak_source_kw"].max() < 2000
    assert "the 4 of 5 slots that every case solved" in done.verdict
    assert "did not converge in 1 of optimised" in done.verdict


@pytest.mark.parametrize(("v_min_pu", "is_as_safe"), [(0.9, True), (0.96, False)])
def test_voltvar_is_praised_for_a_saving_only_if_it_is_as_safe(
    assess, tmp_path, v_min_pu, is_as_safe
):
    """This curve always absorbs, so it saves energy by lowering the voltage, band or no band."""
    done = assess(
        write_feeder(tmp_path, SMALL, BANKS, PLANT.replace("kva=550", "kva=2000"), SENSITIVE),
        load_profile=write_series(tmp_path / "load.csv", all=[0.8] * 5),
        voltvar={"v_pu": (0.5, 0.6), "q_share": (0, -0.44)},
        inverters="off",
        capacitors="fixed",
        v_min_pu=v_min_pu,
        **{"night_kvar": True, "inverter_loss": 0, "service_drop_pu": 0},
    )
    table = done.scorecard.set_index("case")
    outside = table["node_time_out_of_band"]
    assert table["source_kwh"].idxmin() == "voltvar"
    assert (outside["voltvar"] <= outside["optimised"]) == is_as_safe
    assert ("volt-var alone did better" in done.verdict) == is_as_safe


def test_a_failed_case_is_named_and_resume_mends_it(assess, tmp_path):
    blocker = tmp_path / "out" / "as-written"
    failed = assess(progress=lambda done, total: blocker.is_dir() or blocker.touch())
    assert not failed.complete
    assert failed.verdict.startswith("There is no verdict: as-written failed.")
    assert failed.scorecard["source_kwh"].isna().tolist() == [True, False, False]
    with house_style():
        assert not assessment_page(failed).charts
    blocker.unlink()
    kept = failed.result("voltvar").summary["run_id"]
    mended = assess(resume=True)
    assert (mended.complete, mended.result("voltvar").summary["run_id"]) == (True, kept)
    with pytest.raises(cosim.InputError, match="has changed"):
        assess(resume=True, v_max_pu=1.04)


def test_other_kinds_of_folder_are_kept(assess, assessment, master, tmp_path):
    folder = shutil.copytree(assessment.folder, tmp_path / "out")
    with pytest.raises(cosim.InputError, match="already holds an assessment"):
        assess()
    for command in (cosim.run, cosim.compare):
        with pytest.raises(cosim.InputError, match="holds an assessment"):
            command(master, out=folder, force=True)
    with pytest.raises(cosim.InputError, match="holds a single run"):
        assess(out=folder / "voltvar", force=True)
    assert assess(force=True).summary["slots"] == 5


def test_the_page_opens_with_the_verdict_and_pairs_its_figures(assessment):
    html = (assessment.folder / "report.html").read_text(encoding="utf-8")
    assert html.index(assessment.summary["verdict"][1][:40]) < html.index('id="scorecard"')
    assert html.index('id="scorecard"') < html.index("<figure")
    with house_style():
        charts = {c.name: c.figure.axes[0] for c in assessment_page(assessment).charts}
    for name in ("voltage_envelope", "voltage_profile"):
        assert charts[f"{name}_as_written"].get_ylim() == charts[f"{name}_optimised"].get_ylim()
    nodes = assessment.result("as-written").nodes
    low = nodes["node"][nodes["v_min_pu"] < 0.95].str.partition(".")[0].nunique()
    assert len(charts["map_band_as_written"].lines[2].get_xdata()) == low
    source = assessment.scorecard["consumed_kwh"]
    (saved,) = (line for line in charts["energy_saved"].lines if line.get_label() == "Optimised")
    assert saved.get_ydata()[-1] == pytest.approx(source[0] - source[2], abs=0.01)


BEFORE = dict(
    zip(FIGURES, (1000, 950, 50, 0, 0, 80, 0.98, 1.04, 0, 0, 0.01, 0.5, 20, 2), strict=False),
    **dict.fromkeys(FIGURES[14:-1], 0),
    consumed_kwh=1000,
    cost_ac=8.0,
    later_tap_steps=20,
    overdrawn_kwh=0,
    status="complete",
    slots_not_converged=0,
    slots_fallen_back=0,
)


@pytest.mark.parametrize(
    ("objective", "before", "after", "said"),
    [
        ("energy", {}, {"consumed_kwh": 962}, r"^Over 24 h, .* 38.0 kWh less .*4.0% of the load's"),
        ("energy", {}, {"consumed_kwh": 1019}, r"^Optimised control loses: .* 19.0 kWh more"),
        ("energy", {}, {"consumed_kwh": 962, "v_min_pu": 0.951}, "Nothing else got worse"),
        ("energy", {}, {"v_min_pu": 0.94}, "worse: lowest voltage from 0.9800 pu to 0.9400 pu"),
        ("energy", {}, {"source_kwh": 900}, "saved no energy"),
        ("energy", {}, {"consumed_kwh": 962, "unserved_kwh": 38}, "saved no energy.*not served"),
        ("energy", {}, {"source_kvarh": 500}, "power factor from 1.000 to 0.894"),
        ("energy", {}, {"losses_kwh": 55}, "worse: losses from 50.0 kWh to 55.0 kWh"),
        ("energy", {}, {"tap_operations": 1}, "took 1 tap step, 2 bank .* against 20, 2 and 0 as"),
        ("energy", {"later_tap_steps": 3}, {"later_tap_steps": 6}, "6 against 3.*worse: tap steps"),
        ("energy", {}, {"consumed_kwh": 962, "unserved_kwh": 19}, "19.0 kWh less .* not counting"),
        ("energy", {"unserved_kwh": 5}, {}, "^The model is suspect: as written, 5 kWh of load go"),
        ("energy", {}, {"curtailed_kwh": 7}, "7.00 kWh of curtailed PV"),
        (
            "energy",
            {"node_time_out_of_band": 0.2},
            {"consumed_kwh": 1019},
            "loses: .* though it cut the node-time outside 0.95-1.05 pu from 20% to 0%",
        ),
        ("energy", {}, {"consumed_kwh": 962, "node_time_out_of_band": 0.1}, "but raised the node-"),
        ("energy", {"consumed_kwh": 1100}, {"consumed_kwh": 1050}, "volt-var alone did better"),
        ("losses", {}, {"losses_kwh": 45, "consumed_kwh": 1010}, r"\(10% of them.*worse: energy"),
        ("deviation", {}, {"cost_ac": 9.0}, r"loses: .* 9.000 pu\^4, against 8.000"),
    ],
)
def test_the_verdict_says_what_the_figures_do(objective, before, after, said):
    rows = dict(zip(CASES, (BEFORE | before, BEFORE, BEFORE | after), strict=True))
    scenario = cosim.Scenario(feeder="any", objective=objective)
    study = {"doubts": [], "harms": [], "has_primary_loads": False, "has_controls": True}
    *sentences, last = verdict(Findings(rows, scenario, 1440, 1440, [], study))
    assert re.search(said, " ".join(sentences))
    assert last.startswith("cosim tune finds")
