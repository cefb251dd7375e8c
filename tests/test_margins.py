"""A margin is kept on the side of the band to which the voltage has been seen to stray.

A target beyond one edge of the band presses the voltage against that edge. A sudden change of load
towards it calls for a margin there, and one away from it calls for none.
"""

import numpy as np
import pytest
from feeders import LINE, write_feeder, write_series

TAP_STEP = 0.00625
LIGHT, HEAVY = 0.3, 1.0
SOURCE = "new circuit.c basekv=12.47 bus1=src r1=0.05 x1=0.3 r0=0.05 x0=0.3\n"
TOWN = "new load.town bus1=end kv=12.47 kw=2000 kvar=900 vminpu=0.8 vmaxpu=1.2\n"
REGULATED = f"""
new line.a bus1=src bus2=in length=6 {LINE}
new transformer.reg phases=3 buses=[in end] kvs=[12.47 12.47] kvas=[9000 9000]
~ xhl=0.1 %loadloss=0.01
new regcontrol.reg transformer=reg winding=2 vreg=120 band=1 ptratio=60
"""
WITH_PLANT = f"""
new line.a bus1=src bus2=end length=6 {LINE}
new pvsystem.farm bus1=end kv=12.47 pmpp=100 kva=4000 %cutin=0 %cutout=0
"""
EDGES = {
    "lower": {"target_pu": 0.9, "v_min_pu": 0.97, "v_max_pu": 1.1},
    "upper": {"target_pu": 1.1, "v_min_pu": 0.9, "v_max_pu": 1.02},
}


@pytest.fixture(params=EDGES)
def edge(request):
    return request.param


@pytest.fixture
def clearance(run, tmp_path, edge):
    """Run a feeder, and return how far inside the edge the town is in each slot, and the result.

    `push` is 1 for the load that takes the voltage towards the edge, and 0 for the other.
    """

    def measure(feeder, push, **options):
        load = np.interp(push, [0, 1], [LIGHT, HEAVY] if edge == "lower" else [HEAVY, LIGHT])
        options |= EDGES[edge] | {"enforce_band": True, "load_values": "multiplier"}
        options["load_profile"] = write_series(tmp_path / "load.csv", all=load)
        result = run(write_feeder(tmp_path, SOURCE, feeder, TOWN), **options)
        v_pu = result.voltages_ac["end.1"].to_numpy()
        inside = v_pu - options["v_min_pu"] if edge == "lower" else options["v_max_pu"] - v_pu
        return inside, result

    return measure


def test_inverters_leave_room_for_jumps_towards_the_edge(clearance):
    """The load is told a slot late, so the first jump breaks the band by its whole size."""
    push = np.tile(np.linspace(1, 0, 12), 3)
    inside, _ = clearance(WITH_PLANT, push, inverters="corrected", delay_slots=1)
    assert inside[12] < -0.015
    assert inside[13:].min() > 0.2 * inside[12]


def test_inverters_leave_no_room_for_jumps_away_from_the_edge(clearance):
    push = np.tile(np.linspace(0, 1, 12), 3)
    inside, _ = clearance(WITH_PLANT, push, inverters="corrected", delay_slots=1)
    assert inside[24] > 0.015
    assert np.abs(inside[30:]).max() < 0.2 * inside[24]


TAPS = {"regulators": "controlled", "capacitors": "smoothed", "inverters": "off", "tap_cost": 0}
SPIKES = np.tile([0] * 12 + [1] + [0] * 7, 3)


def test_taps_that_corrected_a_spike_do_not_go_back_to_meet_the_next(clearance):
    inside, result = clearance(REGULATED, SPIKES, **TAPS)
    taps = result.regulators["reg"].to_numpy()
    assert inside[11] < 1.5 * TAP_STEP
    assert abs(taps[12] - taps[11]) > 2.5 * TAP_STEP
    assert np.ptp(taps[20:]) < 1.5 * TAP_STEP
    assert inside.min() > 0


def test_taps_leave_no_room_for_spikes_away_from_the_edge(clearance):
    """With imperfect knowledge a margin pushes the voltage inwards, so a needless one shows."""
    inside, _ = clearance(REGULATED, 1 - SPIKES, message_loss=0.1, **TAPS)
    assert inside[52] - inside[51] > 2 * TAP_STEP
    assert abs(np.median(inside[20:])) < 1.5 * TAP_STEP
