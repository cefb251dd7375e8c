"""Public feeders as they are, and feeders that bring their own shapes."""

import numpy as np
import pytest
from feeders import PLANT, SMALL, plain_opendss, row, solve, voltages, write_feeder

import cosim

MASTERS = [
    "13Bus/IEEE13Nodeckt.dss",
    "34Bus/ieee34Mod1.dss",
    "37Bus/ieee37.dss",
    "123Bus/IEEE123Master.dss",
    "LVTestCase/Master.dss",
    "ckt5/Master_ckt5.dss",
    "J1/Master_withPV.dss",
    "8500-Node/Master.dss",
]
SCRIPTS = [
    "34Bus/Run_IEEE34Mod1.dss",
    "34Bus/Run_IEEE34Mod2.dss",
    "123Bus/Run_IEEE123Bus.DSS",
    "123Bus/SolarRamp.DSS",
    "ckt5/Run_ckt5.dss",
    "8500-Node/Run_8500Node_Unbal.dss",
    "8500-Node/Run_RecloserSiting.DSS",
]


def check_export(result, slot):
    dss = plain_opendss(cosim.export_dss(result.folder, slot))
    expected = row(result.voltages_ac, slot).to_numpy()
    assert np.abs(voltages(dss, result.nodes["node"]) - expected).max() < 1e-5


@pytest.mark.parametrize("master", ["J1/Master_withPV.dss", "ckt5/Master_ckt5.dss"])
def test_added_plants_leave_lindistflow_as_it_was_at_night(reference, tmp_path, master):
    options = {"load_levels": [0.3], "pv_levels": [0], "regulators": "neutral", "force": True}
    without, added = (
        cosim.validate(reference / "feeders" / master, add_pv=count, out=tmp_path, **options).nodes
        for count in (0, 10)
    )
    assert np.abs(added["v_lindistflow_pu"] - without["v_lindistflow_pu"]).max() < 1e-6


@pytest.mark.parametrize("master", MASTERS)
def test_every_master_runs_as_it_is(run, reference, measured, master):
    path, short = reference / "feeders" / master, {"slots": 3, "slot_minutes": 360}
    plain = run(path, **short)
    assert plain.summary["status_counts"] == {"ok": 3}
    assert plain.summary["error_max_pu"] < 0.1
    assert 0.85 < plain.summary["v_min_pu"] < plain.summary["v_max_pu"] < 1.1
    corrected = run(
        path, inverters="corrected", capacitors="random", add_pv=10, **short, **measured
    )
    assert corrected.summary["status_counts"] == {"ok": 3}
    assert corrected.summary["error_max_pu"] < 1e-3
    check_export(corrected, 2)


@pytest.mark.parametrize("script", SCRIPTS)
def test_run_scripts_run(run, reference, script):
    result = run(reference / "feeders" / script, inverters="corrected", slots=2)
    assert result.summary["status_counts"] == {"ok": 2}
    assert result.summary["error_max_pu"] < 1e-3


def test_lindistflow_is_near_ac_on_the_measured_day(run, measured):
    summary = run("ieee123", capacitors="dqn-paper", slots=1440, **measured).summary
    assert 1e-4 < summary["error_max_pu"] < 0.006


@pytest.mark.parametrize(
    "shape",
    [
        "mult=[0.2 0.9 0.5 0.7]",
        "mult=[0.2 0.9 0.5 0.7] qmult=[0.8 0.1 0.3 0.6]",
        "mult=[100 400 250 300] useactual=yes",
        "mult=[100 400 250 300] qmult=[80 10 30 60] useactual=yes",
    ],
)
def test_the_feeders_own_shapes_drive_it_as_in_opendss(run, tmp_path, shape):
    own = (
        f"new loadshape.s npts=4 minterval=1 {shape}\n"
        "new loadshape.sun npts=4 minterval=1 mult=[0 0.4 1 0.6]\n"
        "new load.pf bus1=b1 kv=12.47 kw=200 pf=0.9 yearly=s\n"
        "new load.kvar bus1=b1 kv=12.47 kw=200 kvar=90 daily=s\n"
        "new load.default bus1=b1 kv=12.47 kw=200 daily=s\n"
        "new load.fixed bus1=b1 kv=12.47 kw=200 daily=s status=fixed\n"
        "new load.fixedq bus1=b1 kv=12.47 kw=200 kvar=90 daily=s model=7\n"
        "new generator.g bus1=b2 kv=12.47 kw=300 pf=0.95 daily=s yearly=s\n"
        "new generator.q bus1=b1 kv=12.47 kw=300 kvar=100 model=4 daily=s yearly=s\n"
        "edit pvsystem.roof daily=sun irradiance=0.9\n"
    )
    master = write_feeder(tmp_path, SMALL, PLANT, own)
    result = run(master, inverters="off", slots=6)
    assert result.summary["error_max_pu"] < 0.003
    assert run(master, inverters="corrected", slots=4).summary["error_max_pu"] < 1e-5
    assert "own shapes" in result.summary["load_source"]
    dss = plain_opendss(master)
    dss("set mode=yearly stepsize=1m number=1")
    for slot in range(6):
        solve(dss)
        expected = voltages(dss, result.nodes["node"])
        assert row(result.voltages_ac, slot).to_numpy() == pytest.approx(expected, abs=1e-6)
    check_export(result, 2)


@pytest.mark.parametrize(
    ("edits", "share"),
    [
        ("edit load.big daily=low\nedit load.big daily=high", 0.6),
        ("edit load.big yearly=low daily=high", 0.2),
        ("edit load.big yearly=low daily=high\nset mode=daily", 0.6),
    ],
)
def test_a_load_follows_the_shape_that_the_file_means(run, tmp_path, edits, share):
    shapes = "new loadshape.low npts=2 mult=[0.2 0.2]\nnew loadshape.high npts=2 mult=[0.6 0.6]\n"
    result = run(write_feeder(tmp_path, SMALL, shapes, edits), slots=1)
    assert result.slots["load_kw"][0] == pytest.approx(700 + 1500 * share, rel=1e-3)
