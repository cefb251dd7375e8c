"""A reversible regulator under reverse flow, as foreseen and as OpenDSS moves it."""

import numpy as np
import pytest
from feeders import LINE, write_feeder, write_series

TAP_STEP = 0.00625
FEEDER = f"""
new circuit.c basekv=12.47 bus1=src r1=0.05 x1=0.3 r0=0.05 x0=0.3
new line.a bus1=src bus2=in length=2 {LINE}
new transformer.reg phases=3 buses=[in out] kvs=[12.47 12.47] kvas=[9000 9000]
~ xhl=0.1 %loadloss=0.01 wdg=2 maxtap=1.05 mintap=0.95 numtaps=16
new regcontrol.reg transformer=reg winding=2 vreg=120 band=2 ptratio=60
~ reversible=yes revband=2 revthreshold=50
new line.b bus1=out bus2=end length=2 {LINE}
new load.town bus1=end kv=12.47 kw=600 kvar=200
new pvsystem.farm bus1=end kv=12.47 pmpp=2000 kva=2200 %cutin=0 %cutout=0
"""


@pytest.mark.parametrize("inverters", ["lindistflow", "corrected"])
@pytest.mark.parametrize(("reverse_volts", "limit"), [(114, 1.05), (126, 0.95)])
def test_a_reversed_regulator_is_foreseen_to_run_to_its_limit(
    run, tmp_path, inverters, reverse_volts, limit
):
    """It then reads its source side, which it cannot move, and taps up to bring that side down."""
    sun = np.array([0, 0, 0.8, 0.9, 1, 0, 0, 0.9, 0.9])
    result = run(
        write_feeder(tmp_path, FEEDER, f"edit regcontrol.reg revvreg={reverse_volts}\n"),
        inverters=inverters,
        load_profile=write_series(tmp_path / "load.csv", all=np.ones(len(sun))),
        pv_profile=write_series(tmp_path / "pv.csv", sun=sun),
    )
    taps = result.regulators["reg"].to_numpy()
    assert taps[sun > 0] == pytest.approx(limit)
    assert taps[sun == 0] == pytest.approx(1, abs=2.5 * TAP_STEP)
    assert result.summary["error_acted_max_pu"] < 1.5 * TAP_STEP
