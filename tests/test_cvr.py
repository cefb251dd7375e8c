"""`--cvr-factors` reaches the simulator, the models and the exported script."""

import numpy as np
import pytest
from feeders import SMALL, plain_opendss, row, voltages, write_feeder, write_series

import cosim

MIXED = """
new loadshape.curve npts=2 mult=[2 2] qmult=[1 1]
edit load.big model=4 cvrcurve=curve
edit load.mid model=2
new load.far bus1=b2.1 phases=1 kv=7.2 kw=100 kvar=-40
"""


@pytest.mark.parametrize("source_pu", [0.93, 1.0, 1.1])
def test_every_load_follows_the_factors_in_and_out_of_its_band(run, tmp_path, source_pu):
    master = write_feeder(tmp_path, SMALL, MIXED, f"edit vsource.source pu={source_pu}")
    flat = write_series(tmp_path / "load.csv", level=[1.0, 1.0])
    result = run(master, cvr_factors="0.8,3", inverters="corrected", load_profile=flat)
    assert result.summary["error_max_pu"] < 1e-5
    v = row(result.voltages_ac, 1)
    dss = plain_opendss(cosim.export_dss(result.folder, 1))
    assert voltages(dss, v.index) == pytest.approx(v.to_numpy(), abs=1e-6)
    for name, kw, kvar, nodes in (
        ("big", 1500, 700, ["b2.1", "b2.2", "b2.3"]),
        ("mid", 400, 150, ["b1.1-2"]),
        ("far", 100, -40, ["b2.1"]),
    ):
        u = voltages(dss, nodes)
        dss.Circuit.SetActiveElement(f"load.{name}")
        expected = [kw * np.mean(u**0.8), kvar * np.mean(u**3)]
        assert dss.CktElement.TotalPowers() == pytest.approx(expected, rel=5e-4)


@pytest.mark.parametrize("factors", ["1", "1,2,3", "0.8,x", "-1,2", 0.8])
def test_anything_but_two_factors_is_refused(factors):
    with pytest.raises(cosim.InputError, match="--cvr-factors"):
        cosim.load_scenario("sce47", cvr_factors=factors)


@pytest.mark.parametrize(
    ("edit", "options", "share"),
    [
        ("", {}, "100%"),
        ("edit load.tail model=2", {}, "86%"),
        ("edit load.big model=8 zipv=[.3 .2 .5 1 0 0 0]", {}, "66%"),
        ("", {"cvr_factors": (0, 2)}, "100%"),
        ("edit load.big model=5", {}, None),
        ("", {"cvr_factors": (0.8, 3)}, None),
        ("", {"objective": "losses"}, None),
    ],
)
def test_saving_energy_on_constant_power_gets_a_note(run, tmp_path, edit, options, share):
    options = {"objective": "energy", "inverters": "off", "slots": 1} | options
    notes = run(write_feeder(tmp_path, SMALL, edit), **options).summary["notes"]
    found = [note.split()[0] for note in notes if "can save nothing" in note]
    assert found == ([share] if share else [])
