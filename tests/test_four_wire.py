"""Feeders with neutral conductors, against the voltages that plain OpenDSS puts across a load."""

import json

import numpy as np
import pytest
from feeders import LINE, SMALL, plain_opendss, row, solve, write_feeder

import cosim

WIRE = "r1=0.3 x1=0.08 r0=0.9 x0=0.4 c1=0 c0=0 units=km"
STREET = f"""
new transformer.t buses=[b2 lv.1.2.3.4] conns=[delta wye] kvs=[12.47 0.416] kvas=[500 500] xhl=4
new line.lv bus1=lv.1.2.3.4 bus2=e.1.2.3.4 phases=4 length=0.1 {WIRE}
new load.e1 bus1=e.1.4 phases=1 kv=0.24 kw=40
new load.e2 bus1=e.2.4 phases=1 kv=0.24 kw=10
"""
EARTH = "new reactor.earth bus1=lv.4 phases=1 r=5 x=0\n"
ROD = "new reactor.lead bus1=lv.4 bus2=rod.1 phases=1 r=.1 x=0\n" + EARTH.replace("lv.4", "rod.1")
BONDED = f"""
new line.tap bus1=b1.1.0 bus2=pole.1.7 phases=2 length=1 {LINE}
new transformer.t phases=1 windings=3 buses=[pole.1.7 x.1.7 x.7.2] kvs=[7.2 .12 .12] kvas=[50 50 50]
new reactor.bond bus1=pole.7 bus2=x.7 phases=1 r=0.01 x=0
new line.drop bus1=x.1.7.2 bus2=e.1.7.2 phases=3 length=0.03 {WIRE}
new load.e1 bus1=e.1.7 phases=1 kv=0.12 kw=6
new load.e2 bus1=e.2.7 phases=1 kv=0.12 kw=1
"""
KINDS = {
    "earthed": (STREET + EARTH, 4),
    "earthed at a bus of its own": (STREET + ROD, 4),
    "never earthed": (STREET, 4),
    "broken neutral": (STREET + EARTH + "open line.lv 1 4\nbatchedit load.e.* model=2", 4),
    "bonded across a service transformer": (BONDED, 7),
}


def across(dss, bus, phase, neutral):
    names, volts = dss.Circuit.AllNodeNames(), np.array(dss.Circuit.AllBusVolts()).view(complex)
    at = dict(zip(names, volts, strict=True))
    return abs(at[f"{bus}.{phase}"] - at.get(f"{bus}.{neutral}", 0))


def expected(dss, nodes, neutral):
    volts = [across(dss, *node.split("."), neutral) for node in nodes["node"]]
    return volts / (1e3 * nodes["base_kv"].to_numpy())


@pytest.mark.parametrize("kind", KINDS)
def test_voltages_are_to_the_neutral_and_devices_connect_to_it(run, tmp_path, kind):
    extra, neutral = KINDS[kind]
    added = {"plants": [{"bus": "e.2", "kw": 3}], "banks": [{"bus": "e.1", "kvar": 2}]}
    master = write_feeder(tmp_path, SMALL, extra)
    result = run(master, inverters="corrected", slots=1, start_slot=720, **added)
    assert cosim.load_feeder(master).warnings == ()
    assert result.summary["counts"]["loads"] == 5
    assert result.summary["error_max_pu"] < 1e-5
    dss = plain_opendss(cosim.export_dss(result.folder, 0))
    found = row(result.voltages_ac, 0)
    assert found.to_numpy() == pytest.approx(expected(dss, result.nodes, neutral), abs=2e-6)
    assert across(dss, "e", neutral, 0) > 0.3
    for element in ("pvsystem.pv_e_2", "capacitor.cap_e_1"):
        dss.Circuit.SetActiveElement(element)
        assert dss.CktElement.NodeOrder()[-1] == neutral


@pytest.mark.parametrize(
    "extra",
    [
        f"new line.e bus1=b2 bus2=e length=1 {LINE}\nopen line.e 1 3\n"
        "new load.e bus1=e.1.3 phases=1 kv=12.47 kw=1",
        "new capacitor.star bus1=b2 bus2=b2.4.4.4 kv=12.47 kvar=300",
        "new load.star bus1=b2.1.2.3.4 kv=12.47 kw=300",
        "new transformer.t buses=[b2.1.2.3.4 e] conns=[wye delta] kvs=[12.47 .48] kvas=[99 99]",
    ],
)
def test_an_open_phase_or_a_floating_star_is_no_neutral(run, tmp_path, extra):
    assert not run(write_feeder(tmp_path, SMALL, extra), slots=1).summary["four_wire"]


def test_the_public_neutral_to_earth_case(reference, tmp_path):
    master = reference / "feeders/NEVTestCase/NEVMASTER.DSS"
    feeder, dss = cosim.load_feeder(master), plain_opendss(master)
    assert (len(feeder.loads.names), feeder.warnings) == (dss.Loads.Count(), ())
    solve(dss)
    nodes = cosim.validate(master, load_levels=[1], pv_levels=[0], out=tmp_path).nodes
    wye = ~nodes["node"].str.startswith("tertiary")
    nodes = nodes.assign(base_kv=feeder.nodes.base_kv)[wye]
    assert "load4c.2" in set(nodes["node"])
    assert nodes["v_ac_pu"].to_numpy() == pytest.approx(expected(dss, nodes, 10), abs=1e-6)
    assert np.abs(nodes["v_corrected_pu"] - nodes["v_ac_pu"]).max() < 1e-5


def test_a_result_with_voltages_to_ground_opens_but_is_not_continued(tmp_path):
    master = write_feeder(tmp_path, SMALL, STREET, EARTH)
    same = {"slots": 2, "capacitors": "fixed"}
    study = cosim.compare(master, out=tmp_path / "study", **same)
    folder = study.result(study.runs["run"][0]).folder
    summary = json.loads((folder / "summary.json").read_text())
    del summary["four_wire"]
    (folder / "summary.json").write_text(json.dumps(summary))
    assert len(cosim.load_result(folder).voltages_ac) == 2
    for go_on in (
        lambda: cosim.export_dss(folder, 0),
        lambda: cosim.run(master, out=folder, resume=True, **same),
        lambda: cosim.compare(master, out=study.folder, resume=True, seeds="1", **same),
    ):
        with pytest.raises(cosim.InputError, match="now taken to neutral"):
            go_on()
