"""Files in their publishers' layouts, against a direct computation for each."""

import hashlib
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cosim.profiles._table import read_table
from cosim.scenario import Scenario


def read(path, kind="load", **settings):
    settings = {f"{kind}_{key}": value for key, value in {"profile": path, **settings}.items()}
    table = read_table(Scenario(feeder="any", **settings), kind)
    assert not len(table.series.gaps.row)
    return table, table.rows(0, table.series.slots)


@pytest.fixture
def published(reference):
    return lambda pattern: next((reference / "profiles" / "as-published").glob(pattern))


@pytest.mark.parametrize("kind", ["load", "pv"])
def test_a_week_of_minutes_passes_through_exactly(reference, kind):
    path = reference / "profiles" / f"{kind}_7days.csv"
    table, rows = read(path, kind)
    assert_array_equal(rows, np.loadtxt(path, str, delimiter=",", skiprows=1)[:, 1:].astype(float))
    assert table.series.clock.start == datetime(2011, 7, 30)
    assert table.sha256 == hashlib.sha256(path.read_bytes()).hexdigest()


def test_newest_row_first(published):
    path = published("smartstar_microgrid_*")
    table, rows = read(path, values="kw")
    assert_array_equal(rows[:, 0], np.loadtxt(path, delimiter=",")[::-1, 1])
    assert table.series.clock.start == datetime(2011, 4, 2)


def test_seconds_with_dropouts(published):
    path = published("smartstar_homeC-power_*")
    seconds, watts = np.loadtxt(path, delimiter=",").T
    means = np.interp(seconds[0] + np.arange(21_600), seconds, watts).reshape(-1, 60).mean(axis=1)
    table, rows = read(path)
    assert_allclose(rows[:, 0], means / means.max())
    assert any("filled 11 missing values" in note for note in table.notes)


def test_three_panels_among_other_sensors(published):
    path = published("smartstar_homeC-generation_*")
    means = np.loadtxt(path, delimiter=",")[:, 3:6].reshape(-1, 12, 3).mean(axis=1)
    table, rows = read(path, "pv", columns="4,5,6", time_zone="America/New_York")
    assert_allclose(rows, means / means.max(axis=0))
    assert table.series.clock.start == datetime(2011, 8, 2, 20)


def test_local_time_without_a_header(published):
    path = published("smartstar_apartment_*")
    assert_array_equal(read(path, values="kw")[1][:, 0], np.loadtxt(path, delimiter=",", usecols=1))


def test_date_and_time_in_two_columns(published):
    path = published("uci_*")
    frame = pd.read_csv(path, sep=";", na_values="?")
    frame.index = pd.to_datetime(frame.pop("Date") + frame.pop("Time"), format="%d/%m/%Y%H:%M:%S")
    expected = frame.asfreq("min").interpolate()
    table, rows = read(path, columns="global_active_power", values="kw")
    assert_allclose(rows, expected[["Global_active_power"]])
    assert table.series.clock.start == datetime(2006, 12, 16, 17, 24)
    powers = expected[["Global_active_power", "Global_reactive_power"]]
    assert_allclose(read(path)[1], powers / expected["Global_active_power"].max())


def test_one_bare_column(published):
    path = published("opendss_*")
    points = np.loadtxt(path)
    assert_array_equal(read(path, "pv")[1][:, 0], points)
    means = points[:2880].reshape(-1, 60).mean(axis=1)
    assert_allclose(read(path, "pv", step_seconds=1)[1][:, 0], means)


def test_an_offset_and_negative_nights(published):
    path = published("pvdaq_*")
    watts = np.loadtxt(path, delimiter=",", skiprows=1, usecols=1).clip(0)
    table, rows = read(path, "pv")
    assert_allclose(rows[:, 0], watts / watts.max())
    assert table.series.clock.start == datetime(2022, 3, 18, 4, 33)
