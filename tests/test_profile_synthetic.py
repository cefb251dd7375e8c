"""The synthetic series against the statistics of measured homes and panels."""

import numpy as np
import pytest
from feeders import SMALL, plain_opendss, solve, voltages, write_feeder
from numpy.testing import assert_allclose, assert_array_equal

from cosim.profiles._resample import MINUTE
from cosim.profiles._synthetic import SizedLoad, SyntheticLoad, SyntheticSun

SEEDS = range(20)


def statistics(series):
    """Medians over the columns: lag-1 autocorrelation, ramp deviation and 99%, peak over mean."""
    ramps = np.diff(series, axis=0) / series.max(axis=0)
    centred = series - series.mean(axis=0)
    return np.median(
        [
            (centred[1:] * centred[:-1]).mean(axis=0) / centred.var(axis=0),
            ramps.std(axis=0),
            np.nanquantile(np.where(series[1:] > 0, np.abs(ramps), np.nan), 0.99, axis=0),
            series.max(axis=0) / series.mean(axis=0),
        ],
        axis=1,
    )


@pytest.fixture(scope="module")
def homes():
    return [SyntheticLoad(seed, np.ones(354), 1.0, MINUTE).rows(0, 1440) for seed in SEEDS]


@pytest.mark.parametrize(
    ("count", "measured", "tolerance"),
    [
        (1, (0.92, 0.055, 0.26, 4.6), (0.01, 0.011, 0.026, 0.6)),
        (25, (0.94, 0.043, 0.14, 1.7), (0.01, 0.005, 0.02, 0.1)),
        (354, (0.987, 0.016, 0.04, 1.25), (0.003, 0.002, 0.005, 0.04)),
    ],
)
def test_load_has_the_statistics_of_measured_homes(homes, count, measured, tolerance):
    groups = min(354 // count, 30)
    sums = [day[:, : groups * count].reshape(1440, groups, count).sum(axis=2) for day in homes]
    found = statistics(np.hstack(sums))
    print(count, found.round(4))
    assert (np.abs(found - measured) <= tolerance).all(), found


def test_sun_has_the_statistics_of_a_measured_panel():
    panels = np.hstack([SyntheticSun(seed, 1, MINUTE).rows(0, 18 * 1440) for seed in SEEDS])
    found = statistics(panels)
    print(found.round(4))
    assert ((found >= [0.96, 0.045, 0.35, 7.5]) & (found <= [0.98, 0.055, 0.40, 9.3])).all(), found


def test_sun_is_bounded_dark_at_night_and_largely_shared():
    days = SyntheticSun(0, 2, MINUTE).rows(0, 18 * 1440)
    assert days.min() == 0
    assert 0.9 < days.max() <= 1
    assert not days.reshape(18, 24, -1)[:, [*range(5), *range(19, 24)]].any()
    assert 0.55 < np.corrcoef(np.diff(days, axis=0).T)[0, 1] < 0.85


@pytest.mark.parametrize("minutes", [0.1, 1, 5, 60, 1440])
@pytest.mark.parametrize("loads", [1, 91])
def test_total_load_peaks_at_the_setting_every_day(minutes, loads):
    kw, per_day = np.linspace(10, 200, loads), round(1440 / minutes)
    rows = SyntheticLoad(1, kw, 0.4, round(minutes * MINUTE)).rows(0, 2 * per_day)
    assert_allclose((rows @ kw).reshape(2, -1).max(axis=1), 0.4 * kw.sum())
    assert rows.min() > 0


@pytest.mark.parametrize("minutes", [0.7, 2.5, 7])
def test_slots_that_do_not_tile_the_day_stay_just_under_the_peak(minutes):
    rows = SyntheticLoad(1, np.ones(91), 1.0, round(minutes * MINUTE)).rows(0, 2100)
    assert 0.9 < rows.mean(axis=1).max() <= 1 + 1e-12


def test_days_join_up_at_midnight():
    days = SyntheticLoad(0, np.ones(200), 1.0, MINUTE).rows(0, 10 * 1440)
    ramps = np.abs(np.diff(days, axis=0))
    assert ramps[1439::1440].mean() < 1.5 * ramps.mean()


def test_the_seed_alone_decides():
    first, again, other = (SyntheticLoad(s, np.ones(3), 1.0, MINUTE).rows(0, 99) for s in (1, 1, 2))
    assert_array_equal(first, again)
    assert (first != other).all()


@pytest.mark.parametrize("count", [1, 3, 25, 354])
def test_a_service_varies_like_the_sum_of_its_homes(homes, count):
    def swing(days):
        return np.mean([(np.diff(day, axis=0) / day.mean(axis=0)).std() for day in days])

    groups = min(354 // count, 30)
    sums = [day[:, : groups * count].reshape(1440, groups, count).sum(axis=2) for day in homes]
    # So light a load stays under its ceiling.
    sized = [SizedLoad(s, np.full(30, 2.0 * count), 0.1, MINUTE).rows(0, 1440) for s in range(3)]
    assert swing(sized) == pytest.approx(swing(sums), rel=0.08)


@pytest.mark.parametrize(("peak", "ceiling"), [(0.4, 1), (1, 1.1), (2, 2.2)])
@pytest.mark.parametrize("minutes", [1, 60])
def test_sized_load_reaches_its_peak_with_no_service_past_the_ceiling(peak, ceiling, minutes):
    kw = np.array([0, 0.5, 3, 3, 12, 12, 40, 150])
    rows = SizedLoad(2, kw, peak, minutes * MINUTE).rows(0, 2 * 1440 // minutes)
    assert_allclose((rows @ kw).reshape(2, -1).max(axis=1), peak * kw.sum())
    assert 0 < rows.min() < rows.max() <= ceiling + 1e-12


def test_houses_stay_near_their_voltage_at_nameplate(run, tmp_path):
    houses = "".join(
        f"new transformer.t{i} phases=1 windings=3 buses=[b1.{i % 3 + 1} h{i}.1.0 h{i}.0.2] "
        "kvs=[7.2 .12 .12] kvas=[15 15 15] %rs=[1 2 2] xhl=2 xht=2 xlt=1.4\n"
        + "".join(f"new load.h{i}{k} phases=1 bus1=h{i}.{k} kv=.12 kw=5 kvar=2\n" for k in (1, 2))
        for i in range(6)
    )
    master = write_feeder(tmp_path, SMALL, houses, "batchedit load..* vminpu=0.8")
    result, dss = run(master, slots=60, start_slot=1170), plain_opendss(master)
    solve(dss)
    assert result.summary["v_min_pu"] > voltages(dss, result.nodes["node"]).min() - 0.007
    assert_allclose(result.voltages_ac["h0.1"], result.voltages_ac["h0.2"], atol=1e-6)
    assert result.voltages_ac["h0.1"].std() > 1e-3
