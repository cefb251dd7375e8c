"""Totals and costs at settings where a missing factor or square would show."""

import numpy as np
import pytest
from feeders import PLANT, SMALL, plain_opendss, solve, write_feeder


def test_energy_is_power_times_the_length_of_a_slot(run, tmp_path):
    master = write_feeder(tmp_path, SMALL, PLANT)
    np.savetxt(tmp_path / "flat.csv", np.ones(8))
    profiles = dict.fromkeys(("load_profile", "pv_profile"), tmp_path / "flat.csv")
    summary = run(master, inverters="off", slot_minutes=15, **profiles).summary
    dss = plain_opendss(master)
    solve(dss)
    losses_kw, source_kw = dss.Circuit.Losses()[0] / 1e3, -dss.Circuit.TotalPower()[0]
    assert summary["pv_kwh"] == pytest.approx(2 * 500, rel=1e-4)
    assert summary["losses_kwh"] == pytest.approx(2 * losses_kw, rel=1e-4)
    assert summary["load_kwh"] == pytest.approx(2 * (source_kw + 500 - losses_kw), rel=1e-4)


@pytest.mark.parametrize("inverters", ["lindistflow", "corrected"])
def test_the_target_is_a_voltage_and_not_its_square(run, tmp_path, inverters):
    master = write_feeder(
        tmp_path,
        "new circuit.one basekv=12.47 bus1=src r1=0.5 x1=3 r0=0.5 x0=3\n"
        "new line.a bus1=src bus2=b2 r1=0.1 x1=0.2 r0=0.1 x0=0.2 c1=0 c0=0\n"
        "new load.a bus1=b2 kv=12.47 kw=100 kvar=40\n",
        PLANT.replace("kva=550", "kva=5000"),
    )
    result = run(master, inverters=inverters, target_pu=1.03, slots=2)
    v_pu = result.voltages_ac.iloc[:, 1:].to_numpy()
    assert v_pu == pytest.approx(1.03, abs=1e-3)
    idle = run(master, inverters="off", target_pu=1.03, slots=2)
    by_hand = ((idle.voltages_ac.iloc[:, 1:] ** 2 - 1.0609) ** 2).sum(axis=1)
    assert idle.slots["cost_ac"].to_numpy() == pytest.approx(by_hand, rel=1e-3)
