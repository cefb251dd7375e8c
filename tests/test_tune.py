"""`cosim tune`: settings that save, can be dialled in, and do the same in plain OpenDSS."""

import json
import re
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from feeders import LINE, SMALL, plain_opendss, voltages, write_feeder

import cosim
from cosim.opendss.circuit._dials import Dial
from cosim.report._drawing import house_style
from cosim.report._tuning_page import tuning_page
from cosim.running._inputs import read_inputs
from cosim.study._cases import NO_HARM
from cosim.study.tuning._days import Days
from cosim.study.tuning._moves import curve_about, threshold_moves
from cosim.study.tuning._response import Response, turning_points
from cosim.study.tuning._search import SettingsSearch
from cosim.study.tuning._settings import commands
from cosim.study.tuning._trial import TrialRequest

DAY = 0.45 - 0.2 * np.cos(np.arange(12) * np.pi / 6)
OPTIONS = {"slot_minutes": 120, "interval_slots": 1, "slots": 36, "service_drop_pu": 0}
TOWN = f"""
new circuit.c basekv=12.47 pu=1.02 bus1=src r1=0.05 x1=0.3 r0=0.05 x0=0.3
new transformer.ltc buses=[src out] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1
new regcontrol.head transformer=ltc winding=2 vreg=124 band=2 ptratio=60 ctprim=200
new line.a bus1=out bus2=town length=6 {LINE}
new load.town bus1=town kv=12.47 kw=2500 pf=0.9 model=2 yearly=days
"""
BANK = """
new capacitor.c bus1=town kv=12.47 kvar=450 states=[0]
new capcontrol.c capacitor=c element=line.a type=kvar on=900 off=300
"""
PLANT = """
new loadshape.sun npts=12 interval=2 mult=[0 0 0 .3 .7 1 1 .7 .3 0 0 0]
new pvsystem.field bus1=town kv=12.47 pmpp=900 kva=1000 yearly=sun %cutin=0 %cutout=0
"""
CONSTANT_POWER = "edit load.town model=1\n"


def town(folder, *parts, days=(1, 0.95, 0.98)):
    values = np.outer(days, DAY).ravel().round(4).tolist()
    shape = f"new loadshape.days npts={len(values)} interval=2 mult={values}\n"
    return write_feeder(folder, TOWN.replace("new transformer", shape + "new transformer"), *parts)


@pytest.fixture
def tune(tmp_path, undrawn):
    def tune_once(*parts, days=(1, 0.95, 0.98), **options):
        master = town(tmp_path, *parts, days=days)
        return cosim.tune(master, **{"out": tmp_path / "out"} | OPTIONS | options)

    return tune_once


@pytest.fixture(scope="module")
def tuning(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tuned")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cosim.report._write.write_report", lambda folder: None)
        return cosim.tune(town(folder), out=folder / "out", **OPTIONS)


def now(tuning):
    return {(row.device, row.setting): row.now for row in tuning.settings.itertuples()}


def in_plain_opendss(tuning, *files):
    """Return the voltages and the kWh of the last day, in OpenDSS's own time series."""
    tuned = tuning.result("tuned")
    dss, nodes, found, kwh = plain_opendss(tuned.scenario.feeder), tuned.nodes["node"], [], 0
    for file in files:
        dss(f'redirect "{file}"')
    dss("set mode=yearly stepsize=2h number=1 hour=48 tolerance=1e-8 maxiterations=100")
    for _ in range(12):
        dss("solve")
        found.append(voltages(dss, nodes))
        kwh -= 2 * dss.Circuit.TotalPower()[0]
    return np.array(found), kwh


def assert_repeats_in_plain_opendss(tuning):
    ours = tuning.result("tuned").voltages_ac.iloc[:, 1:].to_numpy()
    assert in_plain_opendss(tuning, tuning.settings_file)[0] == pytest.approx(ours, abs=1e-5)


def test_plain_opendss_repeats_the_tuned_case_and_its_saving(tuning):
    assert_repeats_in_plain_opendss(tuning)
    (v_pu, after), (_, before) = (
        in_plain_opendss(tuning, tuning.settings_file),
        in_plain_opendss(tuning),
    )
    assert 0.95 < v_pu.min() < 0.975
    assert after < 0.94 * before
    table = tuning.scorecard.set_index("case")
    assert [*table.index] == ["as-written", "tuned", "optimised"]
    assert table["consumed_kwh"].tolist()[:2] == pytest.approx([before, after], rel=1e-5)
    assert f"consumed {before - after:,.0f} kWh less" in tuning.verdict
    assert not tuning.violations["new"].any()


def test_the_settings_can_be_dialled_in(tuning):
    assert [*tuning.settings] == ["device", "setting", "was", "now", "unit"]
    found = now(tuning)
    assert tuning.settings.set_index("setting")["was"]["vreg"] == 124
    assert all(
        round(value, 1 if key in ("vreg", "band") else 0) == value
        for (_, key), value in found.items()
    )
    assert found.get(("regcontrol.head", "band"), 2) >= 1.5
    *edits, _ = [line for line in tuning.settings_file.read_text().splitlines() if line[0] != "!"]
    assert len(edits) == len(found)
    assert all(line.startswith("Edit regcontrol.head ") and " ! " in line for line in edits)


def test_the_verdict_gives_the_days_and_the_range_of_load(tuning):
    assert (
        "first 2 days of the data, and these figures cover the rest, which it did not"
        in tuning.verdict
    )
    assert "24% of nameplate (594 kW) with full sun, and of 65% of nameplate" in tuning.verdict
    assert "Coordinated control would add" in tuning.verdict
    dss = plain_opendss(tuning.result("tuned").scenario.feeder)
    dss(f'redirect "{tuning.settings_file}"\nsolve')
    assert min(dss.Circuit.AllBusMagPu()) < 0.949
    assert "At nameplate load they would cause a new undervoltage" in tuning.verdict


def test_the_page_opens_with_the_settings_and_shows_both_profiles(tuning):
    with house_style():
        page = tuning_page(cosim.load_tuning(tuning.folder))
    assert len(page.sections[0].tables[0].rows) == len(tuning.settings)
    assert {"voltage_profile_as_written", "voltage_profile_tuned"} <= {c.name for c in page.charts}


def test_the_search_does_not_see_the_last_day_or_depend_on_jobs(tuning, tune):
    seen = []
    other = tune(days=(1, 0.95, 0.7), jobs=2, progress=lambda *pair: seen.append(pair))
    assert now(other) == now(tuning)
    assert seen == sorted(seen)
    assert 0 < seen[0][0] < seen[-1][0] == seen[-1][1]


def test_settings_that_harm_a_heavier_day_are_not_given(tune):
    found = tune(days=(1, 0.95, 1.9))
    assert found.settings.empty
    assert "set aside: they caused a new undervoltage" in found.verdict
    assert "Change nothing" in found.verdict
    assert found.scorecard["consumed_kwh"][0] == found.scorecard["consumed_kwh"][1]


def test_each_candidate_is_judged_at_the_extremes_and_on_the_last_day(tune, monkeypatch):
    # Under full sun, which these days lack, the first would take the town out of the band.
    ladder = [{"vreg": 126.0, "R": -9.0}, {"vreg": 118.0, "R": 16.0}, {"vreg": 121.0}]
    monkeypatch.setattr(
        SettingsSearch, "ladder", lambda self: [{"regcontrol.head": x} for x in ladder]
    )
    found = tune(PLANT.replace("yearly=sun", "yearly=sun irradiance=0.01"))
    at_extremes, on_the_day = found.summary["set_aside"]
    assert "overvoltage" in at_extremes
    assert "tap steps after its first move, where 2 are allowed" in on_the_day
    assert now(found) == {("regcontrol.head", "vreg"): 121}
    assert "served only to set" in found.verdict


def test_the_linear_response_is_that_of_opendss(tmp_path):
    fine = (
        "edit transformer.ltc wdg=2 numtaps=3200\nedit regcontrol.head band=0.02 maxtapchange=999"
    )
    scenario = cosim.load_scenario(town(tmp_path, fine), objective="energy", **NO_HARM | OPTIONS)
    days = Days(read_inputs(scenario), None)
    solved = days.trials(TrialRequest([], range(12))).solved
    response = Response(
        solved, days.trials(TrialRequest([], typical=days.typical)).gradients, np.zeros(1)
    )
    for key, row, value in (("vreg", 0, -1), ("R", 2, 4), ("X", 3, 8)):
        edit = f"edit regcontrol.head {key}={value + 124 * (key == 'vreg')}"
        moved = days.trials(TrialRequest([edit], range(12))).solved
        real = moved.cost.sum() - solved.cost.sum()
        assert response.cost()[1][row] * value == pytest.approx(real, rel=0.1)
        real = (moved.worst[2] - solved.worst[2])[:6]
        assert response.excess(2)[1][:6, row] * value == pytest.approx(real, rel=0.1)


def test_taps_that_start_inside_their_band_are_judged_where_they_stand(tmp_path):
    master = town(tmp_path, "edit transformer.ltc wdg=2 maxtap=1.0125 numtaps=18")
    days = Days(read_inputs(cosim.load_scenario(master, **NO_HARM | OPTIONS)), None)
    solved = days.trials(TrialRequest([], extremes=days.stretched)).solved
    assert solved.worst[:, days.criteria.kinds == "loading"].max() < 0
    assert len(set(solved.positions[:, 0])) > 1


def test_plants_whose_names_differ_only_in_a_mark_get_their_own_curves():
    dials = [Dial(f"pvsystem.pv{mark}1", (), {}, "pu", step=1) for mark in "-_+"]
    lines = commands(dials, {dial.element: curve_about(dial, 1) for dial in dials})
    assert len({line.split()[1] for line, _ in lines}) == 6


def test_a_bank_that_a_lower_voltage_would_set_hunting_moves_with_it(tune):
    bank = BANK.replace("450", "1200").replace(
        "type=kvar on=900 off=300", "type=volt on=118 off=119"
    )
    found = tune(bank.replace("line.a", "line.a terminal=2"), slots=24)
    on, off = (now(found)["capcontrol.c", key] for key in ("ONsetting", "OFFsetting"))
    assert off - on > 4
    assert found.scorecard["consumed_kwh"][1] < 0.94 * found.scorecard["consumed_kwh"][0]
    assert "controls_unsettled" not in found.result("tuned").summary["status_counts"]


def test_a_tap_is_kept_within_its_range_and_a_trifle_is_left_alone(tune):
    found = tune(
        "edit transformer.ltc wdg=2 mintap=0.975 maxtap=1.025 numtaps=8\n"
        "new transformer.spur buses=[src spur] kvs=[12.47 12.47] kvas=[900 900] xhl=0.1\n"
        "new regcontrol.spur transformer=spur winding=2 vreg=122 band=2 ptratio=60\n"
        "new load.hut bus1=spur kv=12.47 kw=1.8 model=2 yearly=days\n",
        slots=24,
    )
    assert set(found.settings["device"]) == {"regcontrol.head"}
    assert 120 < now(found)["regcontrol.head", "vreg"] < 123


def test_a_peak_load_is_served_in_plain_opendss(tune, tuning):
    found = tune(peak_load=1)
    dss = plain_opendss(found.result("tuned").scenario.feeder)
    dss(f'redirect "{found.settings_file}"\nsolve')
    assert min(dss.Circuit.AllBusMagPu()) > 0.95
    assert 0 < now(found)["regcontrol.head", "vreg"] < 124
    assert "100% of nameplate (2,500 kW) with none" in found.verdict


def test_a_bank_is_closed_where_that_cuts_losses_and_a_held_regulator_stays(tune):
    found = tune(BANK, CONSTANT_POWER, hold="LTC")
    on, off = (now(found)["capcontrol.c", key] for key in ("ONsetting", "OFFsetting"))
    assert len(found.settings) == 2
    assert on < 900
    assert on - off >= 1.5 * 450
    assert found.scorecard["losses_kwh"][1] < 0.95 * found.scorecard["losses_kwh"][0]
    assert_repeats_in_plain_opendss(found)


def test_a_volt_var_curve_keeps_to_ieee_1547(tune):
    found = tune(PLANT, hold=["regcontrol.*"], tune_inverters=True)
    v1, v2, v3, v4, q1, q4, _ = now(found).values()
    centre = (v2 + v3) / 2
    assert 0.95 <= centre <= 1.05
    assert centre - 0.18 <= v1 <= v2 - 0.02 < v2 <= v3 <= centre + 0.03 < v3 + 0.02 <= v4
    assert (q1, q4) == (0.44, -0.44)
    plant = found.result("tuned").inverters
    assert plant["q_kvar"].min() < -100
    assert plant["q_kvar"][plant["p_kw"] == 0].abs().max() < 1e-6
    assert_repeats_in_plain_opendss(found)


@pytest.mark.parametrize("feature", ["bus=town.1", "reversible=yes revvreg=121 revr=2"])
def test_remote_and_reversible_regulators_keep_their_features(tune, feature):
    found = tune(f"edit regcontrol.head {feature}\n", slots=24)
    assert {"vreg"} <= set(found.settings["setting"]) <= {"vreg", "band"}


def test_one_day_is_too_little_to_split_and_given_settings_are_kept(tune, tmp_path):
    (tmp_path / "given.dss").write_text("regcontrol.head.delay=20")
    found = tune(slots=12, settings=tmp_path / "given.dss")
    assert "too little data to split" in found.verdict
    assert found.summary["slots"] == 12
    assert "Edit regcontrol.head delay=20" in found.settings_file.read_text()


def test_days_that_repeat_are_no_test_and_nothing_is_changed_for_nothing(tune):
    found = tune("edit load.town model=1 kw=1\n", days=(1,), slots=24)
    assert "the load repeats itself" in found.verdict
    assert found.settings.empty


def test_resuming_keeps_the_search_and_refuses_other_choices(tuning, tmp_path, cli, undrawn):
    folder, master = tmp_path / "copy", tuning.result("tuned").scenario.feeder
    shutil.copytree(tuning.folder, folder)
    shutil.rmtree(folder / "tuned")
    summary = json.loads((folder / "tuning.json").read_text())
    summary["candidates"][0]["at_nameplate"] = "what the search found"
    (folder / "tuning.json").write_text(json.dumps(summary))
    words = [f"--{key.replace('_', '-')}={value}" for key, value in OPTIONS.items()]
    words = ["tune", master, "--out", folder, "--resume", *words]
    assert "peak_load has changed" in cli(*words, "--peak-load", 0.9).output
    said = " ".join(cli(*words).output.split())
    assert "would cause what the search found" in said
    assert "regcontrol.head vreg V 124" in said
    assert cosim.load_tuning(folder).scorecard.equals(tuning.scorecard)
    (folder / "settings.dss").write_text("! My own notes")
    assert "has been changed" in cli(*words).output
    assert "its own input" in cli(*words, "--settings", folder / "settings.dss").output
    shutil.copy(tuning.settings_file, folder)
    (tmp_path / "both.dss").write_text(f'redirect "{master}"\nredirect copy/settings.dss')
    assert "its own input" in cli("tune", tmp_path / "both.dss", "--out", folder, "--force").output


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"hold": "haed"}, "--hold names 'haed'.*Did you mean 'head'"),
        ({"hold": "head"}, "nothing to tune: --hold names every control"),
        ({"peak_load": 80}, "--peak-load is 80"),
    ],
)
def test_bad_input_is_refused_before_any_work(tune, tmp_path, options, said):
    with pytest.raises(cosim.InputError, match=said):
        tune(**options)
    assert not (tmp_path / "out").exists()


def test_a_feeder_with_nothing_to_tune_gets_one_sentence(tmp_path, cli):
    said = cli("tune", write_feeder(tmp_path, SMALL)).output
    assert said.startswith("Error: There is nothing to tune")
    assert said.count(".") == 1


@pytest.mark.parametrize(("unit", "step", "least"), [("V", 0, 1.5 * 0.03 * 121), ("A", 10, 15)])
def test_thresholds_are_moved_too_far_apart_to_hunt(unit, step, least):
    was = dict(
        zip(("ONsetting", "OFFsetting"), (120, 122)[:: 1 if unit == "V" else -1], strict=True)
    )
    moves = [*threshold_moves(Dial("capcontrol.c", (), was, unit, step=step), was, rise_pu=0.03)]
    gaps = [(m["OFFsetting"] - m["ONsetting"]) * (1 if unit == "V" else -1) for m in moves]
    assert len(gaps) == 4
    assert all(least <= gap + 1e-9 < 1.1 * least for gap in gaps)


def test_the_swings_give_the_travel_of_a_follower_with_play():
    for seed in range(20):
        path, play = np.random.default_rng(seed).normal(size=60).cumsum(), 0.2 * seed
        travels = []
        for at in np.linspace(path[0] - play / 2, path[0] + play / 2, 400):
            places = [at := min(max(at, x - play / 2), x + play / 2) for x in path]
            travels.append(np.abs(np.diff(places)).sum())
        swings = np.abs(np.diff(path[turning_points(path.tolist(), play)])) - play
        assert swings.sum() == pytest.approx(min(travels), abs=0.02)


def test_the_measuring_script_needs_no_folder_to_keep(tmp_path, undrawn):
    script = runpy.run_path(Path(__file__).parents[1] / "scripts" / "measure_tunings.py")
    words = [str(town(tmp_path)), "--slot-minutes", "1440", "--service-drop-pu", "0"]
    shown = CliRunner().invoke(script["main"], words, catch_exceptions=False)
    assert re.search(r"\.dss +\d+\.\d\d ", shown.stdout)
