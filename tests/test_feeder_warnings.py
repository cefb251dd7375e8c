"""What a feeder's warnings say, and that a sound feeder gets none."""

import pytest
from feeders import BANKS, BASES, LINE, SMALL, plain_opendss, write_feeder

import cosim
from cosim.opendss._engine import Engine
from cosim.opendss.script._script import read_script


@pytest.mark.parametrize("name", ["ieee123", "sce47", "sce47-paper"])
def test_the_built_in_feeders_raise_none(name):
    assert cosim.load_feeder(name).warnings == ()


def test_repeats_are_grouped_and_the_gravest_is_first(tmp_path):
    lines = ["buscoords absent.csv", "set loadmult=0.9"]
    lines += ['edit load.big daily="" kw=5', 'edit load.mid daily="" kw=6']
    lines += [f"new load.x{i} bus1=b2.1 phases=1 kv=12.47 kw=5" for i in range(5)]
    bases = "set voltagebases=[12.47]\ncalcvoltagebases\nset maxiterations=2 tolerance=1e-12\nsolve"
    warnings = cosim.load_feeder(
        write_feeder(tmp_path, SMALL, "\n".join(lines), bases=bases)
    ).warnings
    wanted = ["not converge", "'kw=5'. And 1 more", "x2 and 2 more", "loadmult", "coordinates"]
    assert [part in text for part, text in zip(wanted, warnings, strict=True)] == [True] * 5


@pytest.mark.parametrize(("header", "count"), [("yes", 0), ("no", 1)])
def test_a_header_that_is_skipped_is_not_a_missing_value(tmp_path, header, count):
    (tmp_path / "day.csv").write_text("1\n1,0.5\n2,0.7\n")
    shape = f"new loadshape.day npts=2 mult=(file=day.csv col=2 header={header})"
    assert len(cosim.load_feeder(write_feeder(tmp_path, SMALL, shape)).warnings) == count


@pytest.mark.parametrize(("unit", "km"), [("kft", 1.524), ("mi", 8.04672), ("m", 0.005), ("", 5)])
def test_a_unit_written_before_the_impedance_counts(tmp_path, unit, km):
    line = f"new line.e bus1=src bus2=e length=5 {unit and 'units='}{unit} r1=0.01 x1=0.01"
    feeder = cosim.load_feeder(write_feeder(tmp_path, SMALL, line))
    assert feeder.nodes.distance_km[feeder.nodes.names.index("e.1")] == pytest.approx(km)
    assert len(feeder.warnings) == (not unit)


@pytest.mark.parametrize("ohms", [1e-7, 1e-9])
def test_a_dead_section_of_almost_no_impedance_is_left_out(run, tmp_path, ohms):
    dead = (
        f"new line.tie bus1=b2 bus2=off {LINE} enabled=no\n"
        f"new line.bar bus1=off bus2=far length=1 r1={ohms} r0={ohms} x1=0 x0=0 c1=0 c0=0\n"
        "new load.far bus1=far kw=5"
    )
    summary = run(write_feeder(tmp_path, SMALL, dead), inverters="corrected", slots=1).summary
    assert summary["warnings"][0] == "Not energised, and left out: buses off, far."
    assert summary["error_max_pu"] < 1e-5


@pytest.mark.parametrize("kind", ["load", "pvsystem", "storage"])
def test_an_opened_device_is_as_if_it_were_not_there(run, tmp_path, kind):
    device = f"new {kind}.extra bus1=b2 kv=12.47 kvar=400"
    # OpenDSS holds on to the current that a load had when it was opened.
    opened = write_feeder(tmp_path, SMALL, device, bases=f"{BASES}solve\nopen {kind}.extra 1")
    found = run(opened, slots=2)
    expected = run(write_feeder(tmp_path, SMALL, name="without.dss"), slots=2)
    assert found.summary["warnings"][0] == f"Not energised, and left out: {kind}.extra."
    assert found.voltages_ac.to_numpy() == pytest.approx(expected.voltages_ac.to_numpy(), abs=1e-6)


@pytest.mark.parametrize("undone", [False, True])
def test_the_scripts_own_solve_leaves_an_opened_load_out(tmp_path, undone):
    # So far from its rating, the current that OpenDSS would keep for it is large.
    load = "new load.x bus1=b1 kv=9 kw=1000 vmaxpu=2"

    def write(off, on):
        steps = f"{BASES}set tolerance=1e-8 maxiterations=99\nsolve\n{off}\nsolve\n"
        return write_feeder(tmp_path, SMALL, load, bases=steps + f"{on}\nsolve" * undone)

    expected = plain_opendss(write("disable load.x", "enable load.x")).Circuit.AllBusMagPu()
    with Engine(read_script(write("open load.x 1", "close load.x 1"))) as engine:
        assert engine.dss.Circuit.AllBusMagPu() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("bus", ["ΒΟΛΟΣ", "βολος", "s\u0131ra", "Straße", "变电站"])
def test_a_bus_may_be_named_in_any_alphabet(run, tmp_path, bus):
    plain = run(write_feeder(tmp_path, SMALL, BANKS), slots=1)
    named = run(write_feeder(tmp_path, (SMALL + BANKS).replace("b2", f"b2{bus}")), slots=1)
    assert named.voltages_ac.to_numpy().tolist() == plain.voltages_ac.to_numpy().tolist()


def test_buses_that_differ_only_in_small_letters_are_refused(tmp_path):
    master = write_feeder(tmp_path, SMALL.replace("b1", "s\u0131ra").replace("b2", "sira"))
    with pytest.raises(cosim.InputError, match="both SIRA"):
        cosim.load_feeder(master)


def test_an_opened_generator_runs_on_as_in_opendss(run, tmp_path):
    generator = "new generator.g bus1=b2 kv=12.47 kw=900 kvar=400\n"
    opened = write_feeder(tmp_path, SMALL, generator, "open generator.g 1")
    found = run(opened, slots=2)
    expected = run(write_feeder(tmp_path, SMALL, generator, name="closed.dss"), slots=2)
    assert "running when it is opened: generator.g." in found.summary["warnings"][0]
    for table in ("voltages_ac", "voltages_model"):
        assert getattr(found, table).to_numpy() == pytest.approx(getattr(expected, table), abs=1e-6)
    assert found.generators["p_kw"].tolist() == pytest.approx([900, 900], rel=1e-5)


@pytest.mark.parametrize("conductor", [2, 4])
def test_a_load_with_one_conductor_open_is_refused(tmp_path, conductor):
    with pytest.raises(cosim.InputError, match=r"one conductor open: load\.big\."):
        cosim.load_feeder(write_feeder(tmp_path, SMALL, f"open load.big 1 {conductor}"))


def test_a_source_at_another_frequency_is_named(tmp_path):
    master = write_feeder(tmp_path, SMALL, "edit vsource.source frequency=50")
    with pytest.raises(cosim.InputError, match=r"solved at 60 Hz.*DefaultBaseFrequency=50"):
        cosim.load_feeder(master)


@pytest.mark.parametrize(("rows", "count"), [("0,5 0,75 1", 1), ("0.5,1 1,2", 0), ("1,0 0,0", 0)])
def test_a_column_of_decimal_commas_is_pointed_out(tmp_path, rows, count):
    (tmp_path / "day.csv").write_text(rows.replace(" ", "\n"))
    master = write_feeder(tmp_path, SMALL, "new loadshape.day npts=2 mult=(file=day.csv)")
    assert ["commas" in text for text in cosim.load_feeder(master).warnings] == [True] * count


def test_a_name_is_one_bus_in_both_encodings_of_a_mixed_file(run, tmp_path):
    master = write_feeder(tmp_path, SMALL, f"new line.e bus1=b2 bus2=église {LINE}")
    master.write_bytes(master.read_bytes() + "new load.e bus1=église kw=9".encode("cp1252"))
    result = run(master, slots=1)
    assert "église.1" in set(result.nodes["node"])
    assert (result.summary["counts"]["loads"], result.summary["warnings"]) == (4, [])
    assert "line 12: église was read in the Windows code page" in result.summary["notes"][0]
