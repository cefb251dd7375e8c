"""`--settings`: DSS commands that follow the feeder's own."""

import numpy as np
import pytest
from feeders import PLANT, REGULATOR, SMALL, write_feeder, write_series

import cosim

NATIVE = {"inverters": "native", "slots": 4}
LOWER = "Edit RegControl.reg vreg=116  ! Lower\n"
SENSITIVE = "batchedit load..* model=2\n"


@pytest.fixture
def files(tmp_path):
    def write(text):
        (tmp_path / "new.dss").write_text(text)
        return write_feeder(tmp_path, SMALL, PLANT, REGULATOR, SENSITIVE), tmp_path / "new.dss"

    return write


def test_settings_are_the_same_as_lines_at_the_end_of_the_master(files, run, tmp_path):
    master, settings = files(LOWER)
    edited = tmp_path / "edited.dss"
    edited.write_text(master.read_text() + LOWER)
    given, same = run(master, settings=settings, **NATIVE), run(edited, **NATIVE)
    assert given.voltages_ac.equals(same.voltages_ac)
    assert given.summary["load_kwh"] < run(master, **NATIVE).summary["load_kwh"]
    assert "vreg=116" in cosim.export_dss(given.folder, 0).read_text()
    assert run(given.folder / "scenario.toml").voltages_ac.equals(same.voltages_ac)
    taps = [
        cosim.load_feeder(*f, **o).regulators.initial_taps
        for f, o in (([edited], {}), ([master], {"settings": settings}))
    ]
    assert taps[0] == taps[1] != cosim.load_feeder(master).regulators.initial_taps
    levels = [
        cosim.validate(feeder, load_levels=[1], out=tmp_path / "v", force=True, **options).levels
        for feeder, options in ((edited, {}), (master, {"settings": settings}))
    ]
    assert levels[0].equals(levels[1])


def test_every_command_on_a_feeder_takes_them(cli):
    for command in ("run", "inspect", "validate", "compare", "assess", "tune", "host", "benchmark"):
        assert "--settings" in cli(command, "--help").output


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("\nEdit RegControl.rge vreg=116", r"new.dss, line 2: .*rge.* not found"),
        ("Edit RegControl.reg vrge=116", "new.dss, line 1: .*no property 'vrge'"),
        ("Disable RegControl.rge", "line 1: .*rge.* not found"),
        ("Clear\n" + SMALL, "would start another"),
        ("New object=Circuit.other", "would start another"),
        ("Edit PVSystem.roof usermodel=evil", "user-written library"),
        ("Edit PVSystem.pv_b1 %PminNoVars=5", "new.dss, line 1: .*pv_b1.* not found.*add it again"),
    ],
)
def test_wrong_settings_are_refused_by_their_line(files, text, said):
    master, settings = files(text)
    with pytest.raises(cosim.InputError, match=said):
        cosim.load_feeder(master, settings=settings)


@pytest.mark.parametrize("text", ["", "! Lost\nShow voltages\n", LOWER])
def test_a_file_with_no_setting_is_warned_of(files, run, text):
    master, settings = files(text)
    warnings = run(master, settings=settings, **NATIVE).summary["warnings"]
    assert ("new.dss holds no setting" in str(warnings)) == (text != LOWER)


def test_a_missing_file_is_named_as_the_settings(files, tmp_path):
    with pytest.raises(cosim.InputError, match=r"settings file .*none\.dss"):
        cosim.load_feeder(files("")[0], settings=tmp_path / "none.dss")


def test_a_head_measurement_is_matched_without_them(files, run, tmp_path):
    master, settings = files(LOWER)
    head = write_series(tmp_path / "head.csv", kw=np.full(4, 1500.0))
    before, after = (run(master, head_profile=head, settings=s, **NATIVE) for s in (None, settings))
    assert before.slots["source_kw"].to_numpy() == pytest.approx(1500, rel=2e-3)
    assert (after.slots["source_kw"] < 0.99 * 1500).all()
    settings.write_text("new load.depot bus1=b1 kv=12.47 kw=100")
    with pytest.raises(cosim.InputError, match="must not add or remove loads"):
        run(master, head_profile=head, settings=settings, **NATIVE)


def test_they_can_name_a_plant_that_the_scenario_adds(files, run):
    master, settings = files(
        "New XYCurve.c npts=2 xarray=[0.5 1.5] yarray=[-0.4 -0.4]\n"
        "New InvControl.i mode=voltvar vvc_curve1=c\n~ DERList=[pvsystem.pv_b1]\n"
        "Edit InvControl.i RefReactivePower=VARMAX VarChangeTolerance=0.001\n"
    )
    options = {"settings": settings, "plants": [{"bus": "b1", "kw": 100, "kva": 200}], "slots": 2}
    kvar = run(master, inverters="native", **options).inverters.groupby("inverter")["q_kvar"].mean()
    assert kvar.to_dict() == pytest.approx({"pv_b1": -80, "roof": 0}, abs=1)
    commanded = run(master, inverters="off", **options)
    assert commanded.inverters["q_kvar"].abs().max() < 1e-3
    assert any(
        "takes the place" in w and "invcontrol.i" in w for w in commanded.summary["warnings"]
    )
