"""Curtailment, the plants' own settings and the power balance, against plain OpenDSS."""

import numpy as np
import pytest
from feeders import SMALL, plain_opendss, row, solve, voltages, write_feeder, write_series

import cosim
from cosim.control.inverters._rules import Off
from cosim.core._step import Action, Decision

CURVED = """
new xycurve.eff npts=3 xarray=[0.1 0.5 1] yarray=[0.85 0.94 0.97]
new pvsystem.own bus1=b2 kv=12.47 pmpp=900 kva=1000 effcurve=eff %pmpp=80 pf=-0.9
"""


def _run(tmp_path, *parts, sun=(1.0, 1.0, 0.7, 0.7), **options):
    return cosim.run(
        write_feeder(tmp_path, SMALL, *parts),
        pv_profile=write_series(tmp_path / "sun.csv", sun=sun),
        pv_values="multiplier",
        capacitors="fixed",
        out=tmp_path / "out",
        **options,
    )


def _exported_error(result, slot):
    ours = row(result.voltages_ac, slot)
    theirs = voltages(plain_opendss(cosim.export_dss(result.folder, slot)), ours.index)
    return np.abs(theirs - ours).max()


def test_curtailment_is_exact_lasts_one_slot_and_is_exported(tmp_path, monkeypatch):
    def curtail(self, view):
        # Nine tenths takes the file's plant below its cut-out, where it must not turn off.
        curtail_kw = None if view.slot.index % 2 else 0.9 * view.slot.pv_kw
        return Decision(Action(np.full(2, -50.0), curtail_kw))

    monkeypatch.setattr(Off, "decide", curtail)
    result = _run(tmp_path, CURVED, inverters="off", plants=[{"bus": "b1", "kw": 400}])
    p_kw = result.inverters["p_kw"].to_numpy().reshape(4, 2)
    offered_kw = np.array([[720, 400], [630 * (0.94 + 0.03 * 0.26), 280]])
    assert p_kw[1::2] == pytest.approx(offered_kw, abs=1e-3)
    assert p_kw[::2] == pytest.approx(0.1 * offered_kw, abs=1e-3)
    assert result.inverters["curtailed_kw"][:2].tolist() == pytest.approx([648, 360])
    assert not any("expected" in warning for warning in result.summary["warnings"])
    assert _exported_error(result, 2) < 1e-6


def test_native_plants_keep_their_power_factor_and_added_ones_unity(tmp_path):
    result = _run(tmp_path, CURVED, inverters="native", plants=[{"bus": "b1", "kw": 400}])
    first = result.inverters[:2]
    assert first["q_kvar"].tolist() == pytest.approx([-720 * np.tan(np.arccos(0.9)), 0], abs=1e-3)
    assert first["q_setpoint_kvar"].tolist() == pytest.approx(first["q_kvar"].tolist(), abs=1e-3)
    assert _exported_error(result, 0) < 1e-6


@pytest.mark.parametrize("large_nodes", [0, 1000])
def test_the_powers_balance(tmp_path, monkeypatch, large_nodes):
    monkeypatch.setattr("cosim.opendss.simulator._meter._LARGE_NODES", large_nodes)
    devices = """
new generator.g bus1=b1 kv=12.47 kw=300 pf=0.9
new storage.s bus1=b2 kv=12.47 kwrated=200 kwhrated=900 %stored=50 state=charging dispmode=external
new reactor.shunt bus1=b1 kv=12.47 r=40 x=900
new reactor.series bus1=b2 bus2=b5 r=1 x=2
new load.behind bus1=b5 kv=12.47 kw=300
new capacitor.filter bus1=b2 kv=12.47 kvar=600 r=3 xl=5
new transformer.t buses=[b1 b6] kvs=[12.47 0.48] kvas=[500 500] %noloadloss=1
new regcontrol.t transformer=t winding=2 vreg=125 ptratio=2.31
new fault.leak bus1=b1.1 r=5000
"""
    slots = _run(tmp_path, CURVED, devices, inverters="off").slots
    assert slots["generator_kw"].tolist() == pytest.approx([300] * 4, abs=1e-2)
    assert slots["storage_kw"].tolist() == pytest.approx([-200] * 4, abs=1e-2)
    assert (slots["shunt_losses_kw"] > 20).all()
    given = slots[["source_kw", "pv_kw", "generator_kw", "storage_kw"]].sum(axis=1)
    taken = slots[["load_kw", "losses_kw", "shunt_losses_kw"]].sum(axis=1)
    assert np.abs(given - taken).max() < 1e-2


@pytest.mark.parametrize(("source_pu", "kva"), [(1.0, 6000), (1.04, 6000), (1.11, 6480)])
def test_voltvar_curtails_real_power_for_its_kvar_as_invcontrol_does(tmp_path, source_pu, kva):
    plant = f"""
edit vsource.source pu={source_pu}
new pvsystem.farm bus1=b2 kv=12.47 pmpp=6000 kva={kva} vmaxpu=1.3
"""
    result = _run(tmp_path, plant, sun=(1.0, 1.0), inverters="voltvar", synthetic_load_peak=1e-6)
    ours = result.inverters.iloc[0]
    assert np.hypot(ours["p_kw"], ours["q_kvar"]) == pytest.approx(kva, rel=1e-6)
    assert ours["p_kw"] + ours["curtailed_kw"] == pytest.approx(6000, abs=1e-2)
    assert (ours["q_kvar"] / kva == pytest.approx(-0.44)) == (source_pu == 1.11)

    control = """
batchedit load..* enabled=no
new xycurve.b npts=6 xarray=[0.5 0.92 0.98 1.02 1.08 1.5] yarray=[0.44 0.44 0 0 -0.44 -0.44]
new invcontrol.b mode=voltvar vvc_curve1=b refreactivepower=varmax deltaq_factor=0.2
~ varchangetolerance=1e-6 voltagechangetolerance=1e-7
set maxcontroliter=500
"""
    dss = plain_opendss(write_feeder(tmp_path, SMALL, plant, control, name="plain.dss"))
    solve(dss)
    v_pu = row(result.voltages_ac, 0)
    assert np.abs(voltages(dss, v_pu.index) - v_pu).max() < 2e-5
