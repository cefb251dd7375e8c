"""Which series drives which device, and that a block depends on nothing but its slots."""

import pickle
import subprocess
import sys
import tracemalloc
from dataclasses import fields
from datetime import datetime
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cosim.core._errors import InputError
from cosim.core._shapes import DeviceShapes, Shape
from cosim.feeder import Generators, Inverters, Loads
from cosim.profiles._profiles import Block, Profiles
from cosim.profiles._table import read_table
from cosim.scenario import Scenario


def feeder(kw=(10, 20, 30), kvar=None, shapes=None, fixed=(), fixed_kvar=(), suns=(None,), own=()):
    """Loads l0, l1..., plants of 50 kW pv0, pv1..., and generators of 8 kW and 2 kvar."""
    kw = np.array(kw, dtype=float)
    loads, plants = np.arange(len(kw)), len(suns)
    devices = SimpleNamespace(
        loads=Loads(
            names=tuple(f"l{at}" for at in loads),
            buses=("b",) * len(kw),
            kw=kw,
            kvar=kw / 2 if kvar is None else np.array(kvar, dtype=float),
            fixed_kw=np.isin(loads, fixed),
            fixed_kvar=np.isin(loads, fixed + fixed_kvar),
        ),
        generators=Generators(("g",) * len(own), np.full(len(own), 8.0), np.full(len(own), 2.0)),
        inverters=Inverters(
            names=tuple(f"pv{at}" for at in range(plants)),
            buses=("b",) * plants,
            rated_kw=np.full(plants, 50.0),
            kva=np.full(plants, 54.0),
        ),
    )
    return SimpleNamespace(
        feeder=devices, shapes=DeviceShapes(shapes or (None,) * len(kw), own, suns)
    )


def shape(p, q=None, minutes=1.0, actual=False):
    q = None if q is None else np.array(q, dtype=float)
    return Shape("own", np.array(p, dtype=float), q, minutes / 60, actual=actual)


def profiles(network=None, **settings):
    scenario = Scenario(feeder="any", **settings)
    tables = read_table(scenario, "load"), read_table(scenario, "pv")
    return Profiles(network or feeder(), scenario, *tables)


def everything(made):
    return made.block(0, made.slots)


def said(made):
    return "\n".join(made.notes)


@pytest.fixture
def write(tmp_path):
    def save(text, name="load.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return save


def hourly(start, hours, zone=""):
    """Each row holds its own hour of the day, in hundredths."""
    times = (np.datetime64(start, "m") + np.arange(hours) * 60).tolist()
    return "time,x\n" + "".join(f"{time}{zone},{time.hour / 100}\n" for time in times)


def test_columns_are_dealt_out_in_turn(write):
    made = profiles(load_profile=write("a,b\n0.5,0.25\n1.0,0.75\n"))
    assert_array_equal(everything(made).load_kw, [[5, 5, 15], [10, 15, 30]])
    assert_array_equal(everything(made).load_kvar, [[2.5, 2.5, 7.5], [5, 7.5, 15]])
    assert (made.load_source, made.pv_source) == ("load.csv", "synthetic")
    assert "columns 1 (a), 2 (b) are dealt out in turn to 3 loads" in said(made)


def test_named_columns_drive_their_loads_and_the_rest_are_dealt(write):
    made = profiles(load_profile=write("L2 (kW),other,Load.L0\n1.5,2.5,3.5\n"), load_values="kw")
    assert_array_equal(everything(made).load_kw, [[3.5, 2.5, 1.5]])
    assert "matched by name to 2 of 3 loads: l0, l2" in said(made)
    assert "column 2 (other) drives 1 other load" in said(made)


def test_loads_left_without_a_column_are_synthetic(write):
    made = profiles(load_profile=write("l1\n0.5\n0.25\n"))
    assert_array_equal(everything(made).load_kw[:, 1], [10, 5])
    assert made.load_source == "load.csv and synthetic"
    assert "has no column for l0, l2" in said(made)


def test_two_columns_for_one_load_are_refused(write):
    with pytest.raises(InputError, match=r"both named after the load l1.*--load-columns"):
        profiles(load_profile=write("l1,L1\n0.5,0.25\n"))


def test_kw_keeps_the_power_factor_and_spares_loads_without_one(write):
    network, path = feeder(kw=(10, 0), kvar=(5, 7)), write("x\n0.5\n")
    in_kw = everything(profiles(network, load_profile=path, load_values="kw"))
    assert (in_kw.load_kw.tolist(), in_kw.load_kvar.tolist()) == ([[0.5, 0.5]], [[0.25, 7]])
    scaled = everything(profiles(network, load_profile=path))
    assert (scaled.load_kw.tolist(), scaled.load_kvar.tolist()) == ([[5, 0]], [[2.5, 3.5]])


@pytest.mark.parametrize(
    ("header", "values", "kvar"),
    [
        ("l1 kW,x kW,l1 kvar", "kw", [0.125, -0.25]),
        ("l1 kW,x kW,l1 kvar", "shape", [5, -10]),
        ("l1 kW,x kW,l1 kvar", "multiplier", [1.25, -5]),
        ("P2,P1,Q2", "multiplier", [-1.25, 2.5]),
    ],
)
def test_a_kvar_column_drives_its_load_alone(write, header, values, kvar):
    settings = {"load_profile": write(f"{header}\n0.5,0.25,-0.25\n"), "load_values": values}
    assert everything(profiles(feeder(kw=(10, 20)), **settings)).load_kvar.tolist() == [kvar]


def test_a_long_gap_in_kvar_stops_the_run(write):
    with pytest.raises(InputError, match=r"2 \(kvar\) has a gap"):
        profiles(load_profile=write("kW,kvar\n1,1\n" + "1,\n" * 20))


def test_a_load_whose_name_reads_as_a_quantity_is_not_dropped_silently(write):
    with pytest.raises(InputError, match=r"2 \(l1 \(V\)\) is named after the load l1.*voltage"):
        profiles(load_profile=write("l0,l1 (V)\n0.5,0.25\n"))


def test_a_typical_year_meets_the_load_on_its_own_day(write):
    days = np.arange("2001-01-01", "2002-01-01", dtype="datetime64[D]").tolist()
    sun = "month,day,x\n" + "".join(f"{day:%m,%d},0.{day:%m%d}\n" for day in days)
    load = write(hourly("2024-07-09", 48))
    made = profiles(load_profile=load, pv_profile=write(sun, "pv.csv"), slot_minutes=1440)
    assert everything(made).irradiance[:, 0].tolist() == [0.0709, 0.0710]


def test_fixed_loads_keep_nameplate_whatever_the_source(write):
    network = feeder(fixed=(0,), fixed_kvar=(1,))
    own = feeder(fixed=(0,), fixed_kvar=(1,), shapes=(shape([0.5, 0.25], [3, 4]),) * 3)
    for made in profiles(network), profiles(own), profiles(network, load_profile=write(".5\n.2")):
        block = everything(made)
        assert (block.load_kw[:, 0] == 10).all()
        assert (block.load_kvar[:, :2] == [5, 10]).all()
        assert np.ptp(block.load_kw[:, 1]) > 0
        assert "fixes the kvar of 2 loads" in said(made)


def test_pv_in_kw_is_a_share_of_the_rating(write):
    made = profiles(pv_profile=write("x\n25\n-1\n100\n"), pv_values="kw")
    assert_allclose(everything(made).irradiance[:, 0], [0.5, 0, 2])
    assert "over 1.5 times the rating of pv0" in made.warnings[0]


def test_a_pv_file_without_inverters_is_noted_and_sets_no_length(write):
    made = profiles(feeder(suns=()), pv_profile=write("0.5\n"))
    assert (made.pv_source, made.slots) == ("none", 1440)
    assert made.block(0, 3).irradiance.shape == (3, 0)
    assert "not used, as the feeder has no PV plants" in said(made)


def test_own_shapes_repeat_and_follow_opendss():
    shapes = (shape([1, 2]), shape([1, 2], [3, 4]), shape([6, 8], actual=True), None)
    network = feeder(kw=(10,) * 5, shapes=(*shapes, shape([6, 8], [1, 2], actual=True)))
    made = profiles(network, slots=3)
    assert_array_equal(made.block(1, 3).load_kw, [[20, 20, 8, 10, 8], [10, 10, 6, 10, 6]])
    assert_array_equal(made.block(1, 3).load_kvar, [[10, 20, 4, 5, 2], [5, 15, 3, 5, 1]])
    assert made.load_source == "the feeder's own shapes"
    assert "for want of a shape: 1 load" in said(made)


@pytest.mark.parametrize(
    ("minutes", "expected"),
    [
        (2, [9, 0, 3, 3, 3, 9, 0]),  # A slot that ends between two points takes the even one.
        (0.5, [3, 0, 9, 3]),
        (1 / 60, [9, 9]),
        (0.75, [0, 9]),
    ],
)
def test_own_shapes_give_the_point_nearest_the_end_of_the_slot(minutes, expected):
    made = profiles(feeder(kw=(1,), shapes=(shape([0, 3, 9], minutes=minutes),)))
    assert_allclose(made.block(0, len(expected)).load_kw[:, 0], expected)


def test_constant_shapes_are_called_so():
    assert "are constant" in said(profiles(feeder(kw=(1,), shapes=(shape([1, 1]),))))


def test_generators_and_plants_follow_their_own_shapes():
    made = profiles(feeder(own=(shape([0.5, 1]), None), suns=(shape([-0.1, 0.8]), None)))
    block = made.block(0, 2)
    assert_array_equal(block.generator_kw, [[4, 8], [8, 8]])
    assert_array_equal(block.generator_kvar, [[1, 2], [2, 2]])
    assert_array_equal(block.irradiance, [[0, 0], [0.8, 0]])
    assert made.pv_source == "the feeder's own shapes and synthetic"


@pytest.mark.parametrize(
    ("load", "pv", "start", "slots", "words"),
    [
        (("2020-01-01T17", 72), ("2011-07-30", 96), "2020-01-01T17", 72, "time of day"),
        (("2020-01-01", 48), ("2011-07-30T05", 24), "2020-01-01T05", 24, "first 5 slots"),
        (("2020-01-01", 24), ("2011-07-30T22", 26), "2020-01-01", 24, "first 2 slots"),
        (("2020-01-01", 96), ("2020-01-02", 96), "2020-01-02", 72, "date and time"),
        (("2020-01-01", 96), ("2020-01-04", 96), "2020-01-01", 96, "time of day"),
    ],
)
def test_load_and_pv_are_aligned(write, load, pv, start, slots, words):
    files = {"load_profile": write(hourly(*load)), "pv_profile": write(hourly(*pv), "pv.csv")}
    made = profiles(feeder(kw=(1,)), slot_minutes=60, **files)
    assert (made.start, made.slots) == (datetime.fromisoformat(start), slots)
    assert_array_equal(everything(made).load_kw, everything(made).irradiance)
    assert words in said(made)


def test_simultaneous_files_in_different_zones_are_aligned_by_the_instant(write):
    load, pv = hourly("2020-01-01", 48, "-07:00"), hourly("2020-01-01", 48, "Z")
    made = profiles(load_profile=write(load), pv_profile=write(pv, "pv.csv"), slot_minutes=60)
    assert (made.slots, made.block(0, 1).irradiance[0, 0]) == (41, 0.07)


def test_files_that_share_no_time_of_day_are_refused(write):
    load, pv = write(hourly("2020-01-01T20", 2)), write(hourly("2020-01-01T10", 2), "pv.csv")
    with pytest.raises(InputError, match=r"20:00 to 22:00.*10:00 to 12:00.*share no time"):
        profiles(load_profile=load, pv_profile=pv)


def test_synthetic_sun_and_own_shapes_keep_the_clock_of_a_file(write):
    network = feeder(own=(shape(range(24), minutes=60),))
    made = profiles(network, load_profile=write(hourly("2020-01-01T10", 4)))
    unfiled = profiles(network).block(600, 840)
    assert_array_equal(everything(made).irradiance, unfiled.irradiance)
    assert_array_equal(everything(made).generator_kw, unfiled.generator_kw)


def test_length_and_start(write):
    assert (profiles().slots, profiles().start) == (1440, datetime(2001, 1, 1))
    assert profiles(default_days=7, slot_minutes=15).slots == 672
    path = write(hourly("2020-01-01", 3))
    made = profiles(load_profile=path, start_slot=30)
    assert (made.slots, made.start) == (150, datetime(2020, 1, 1, 0, 30))
    with pytest.raises(InputError, match=r"load\.csv ends at row 4.*Use --slots 180 or fewer"):
        profiles(load_profile=path, slots=181)
    with pytest.raises(InputError, match="too few for --start-slot 180"):
        profiles(load_profile=path, start_slot=180)
    with pytest.raises(InputError, match="after the year 9999"):
        profiles(slots=50_000_000, slot_minutes=1440)


def test_a_long_gap_matters_only_in_the_slots_and_columns_used(write):
    path = write("time,a\n00:00,0.1\n00:01,0.2\n00:02,0.3\n00:33,0.4\n00:34,0.5\n")
    remedies = "--max-gap-minutes 30 fills it; --slots 3 stops before it; --start-slot 33 starts"
    with pytest.raises(InputError, match=rf"load\.csv, row 5: .*gap of 30 min.*{remedies}"):
        profiles(load_profile=path)
    assert_allclose(everything(profiles(load_profile=path, slots=3)).load_kw[:, 0], [1, 2, 3])
    assert_allclose(everything(profiles(load_profile=path, start_slot=33)).load_kw[:, 0], [4, 5])
    for settings in {"slots": 4}, {"start_slot": 32}:
        with pytest.raises(InputError, match="gap of 30 min"):
            profiles(load_profile=path, **settings)
    filled = profiles(load_profile=path, max_gap_minutes=30)
    assert_allclose(filled.block(2, 34).load_kw[:, 0], np.linspace(3, 4, 32))
    spare = write("a,b\n0.5,0.5\n" + "0.5,\n" * 20)
    assert profiles(feeder(kw=(1,)), load_profile=spare).slots == 21


@pytest.mark.parametrize("slot_minutes", [0.25, 1, 2.5, 7, 60])
@pytest.mark.parametrize("filed", [False, True])
def test_a_block_depends_only_on_its_slots(write, slot_minutes, filed):
    network = feeder(own=(shape([1, 5, 2], minutes=0.7),), suns=(None, shape([0, 1], minutes=90)))
    settings = {"slot_minutes": slot_minutes, "seed": 3}
    if filed:
        settings["load_profile"] = write(hourly("2020-01-01T05", 60))
    slots = int(2 * 1440 / slot_minutes)
    whole = profiles(network, slots=slots, **settings).block(0, slots)
    later = profiles(network, slots=slots - 13, start_slot=13, **settings)
    for start, stop in np.sort(np.random.default_rng(0).integers(slots - 12, size=(8, 2))).tolist():
        part = later.block(start, stop)
        for field in (field for field in fields(Block) if field.name != "signals"):
            rows = getattr(part, field.name)
            assert_array_equal(rows, getattr(whole, field.name)[start + 13 : stop + 13])
            assert (rows.flags.c_contiguous, rows.dtype) == (True, np.float64)
            rows[:] = np.nan


def test_memory_does_not_grow_over_a_year():
    made = profiles(slots=525_600)
    tracemalloc.start()
    for start in range(0, made.slots, 14_400):
        made.block(start, start + 1440)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1_000_000


def test_a_table_travels_without_its_file_or_pandas(write):
    path = write(hourly("2020-01-01T05", 2))
    pickled = pickle.dumps(read_table(Scenario(feeder="any", load_profile=path), "load"))
    path.unlink()
    script = (
        "import pickle, sys, cosim.profiles._profiles;"
        "table = pickle.load(sys.stdin.buffer);"
        "print(table.rows(60, 61)[0, 0], 'pandas' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], input=pickled, capture_output=True)
    assert done.stdout.split() == [b"0.06", b"False"]
