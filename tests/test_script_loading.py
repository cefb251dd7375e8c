"""Loading users' DSS files: the circuit is the one OpenDSS builds, and nothing else happens."""

import gc
import os
import pickle
import re
import shutil
import subprocess
import sys
import tempfile
import time
import unicodedata
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import opendssdirect
import pytest

from cosim.core._errors import InputError
from cosim.core._limits import MAX_FILE_BYTES, MAX_INCLUDE_DEPTH
from cosim.opendss._contexts import borrow_context
from cosim.opendss._engine import Engine
from cosim.opendss.script import _allowed as allowed
from cosim.opendss.script._script import read_script
from cosim.opendss.script._vocabulary import command_names, option_names

BASE = """\
New Circuit.demo basekv=12.47
New Linecode.thick r1=0.1 x1=0.2
New Line.one bus1=sourcebus bus2=a length=2
New Line.two bus1=a bus2=b length=2
New Line.spur bus1=a bus2=c
New Load.house bus1=b kv=12.47 kw=900 kvar=300
New Load.shop bus1=c kv=12.47 xfkva=500
Set voltagebases=[12.47]
CalcVoltageBases
"""
NEXT_LINE = BASE.count("\n") + 1
METER = "New EnergyMeter.m Line.one peakcurrent=[70 70 70]\n"
BANK = """\
New Capacitor.bank bus1=b kvar=3000
New CapControl.bank capacitor=bank element=Line.two type=voltage ptratio=60 """
HUNTING = BANK + "on=125 off=110\n"


def put(path, content, encoding="utf-8"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
    return path


@pytest.fixture
def master(tmp_path):
    """Write the base circuit followed by more lines."""
    return lambda text="": put(tmp_path / "feeder" / "master.dss", BASE + text)


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "feeder"


def ask(path, question):
    with Engine(read_script(path)) as engine:
        return engine.command(question)


def numbers(text):
    return [float(number) for number in text.strip("[] ").split()]


def solved(dss):
    dss.Text.Command("Set mode=snapshot maxiterations=100 maxcontroliter=100 tolerance=1e-9")
    dss.Text.Command("Solve")
    return dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusVMag(), strict=True))


def ours(path):
    with Engine(read_script(path)) as engine:
        return solved(engine.dss)


def plain(path, verb="Redirect"):
    with borrow_context() as (dss, _):
        dss.Text.Command(f'{verb} "{path}"')
        return solved(dss)


def assert_same(actual, expected):
    assert list(actual) == list(expected)
    np.testing.assert_allclose(list(actual.values()), list(expected.values()), 1e-7, 1e-6)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize(
    "text",
    [
        "Open Line.spur 1",
        "Open Line.spur term=1\nop Line.two 1\ncl Line.spur 1",
        "disa Load.shop\nDisable Load.house\nen Load.shop",
        "e Load.house kw=100\n~ kvar=700\nmore vminpu=0.5\nm kw=200",
        "BatchEdit Load..* kw=50",
        "BatchEdit Load.house kw=50\n~ kvar=900",
        "Load.house.kw=(100 3 *) kvar=5\nkw=20",
        "Select Line.two\n~ length=9",
        "Set class=Load\nhouse.kw=10",
        "Set object=Load.house\nkw=10",
        "? Load.house.kw\n~ kw=10",
        "New object=Load.x 3 c 12.47 400 0.9",
        "New Load.x bus1 = c, kv=12.47 , 400",
        "New Load.x bus1='c' kv={12.47} kw=[400] pf=\"0.9\" // kw=1",
        "New Load.x bus1=c kv=12.47 kw=400!kw=1",
        "New Load.x bus1=c kv=12.47 kw=(400",
        "New Generator.g bus1=c kv=12.47 kw=900 debugtrace=no yes",
        "/* a note */ Load.house.kw=1\n/*\nLoad.house.kw=2\n*/ Load.house.kw=3\nLoad.shop.kw=70",
        "var @p=40 @q=(@p 2 *) @who=house @bus=c\nEdit Load.@who kw=@q bus1=@bus.1.2.3",
        "Set loadm=powerflow loadmu=0.3",
        "Solve loadmult=0.3",
        "Set year=9 %growth=5",
        "Set allocationfactors=0.9",
        "SetkVBase bus=b kvll=13.2\nSetLoadAndGenKV",
        METER + "AllocateLoads",
        METER + "Solve\nEstimate",
        METER + "Solve\nRemove Line.spur keepload=no",
        METER + "Solve\nReconductor Line.one Line.two linecode=thick editstring=(length=5)",
        METER + "Set reduceoption=ends\nDisable Load.shop\nSolve\nReduce",
        METER + "Solve\nEdit EnergyMeter.m action=allocate\nLoad.house.kw=1",
        "MakePosSeq",
        BANK + "on=125 off=140\nCapacitor.bank.states=[0]\nSolve\nSet controlmode=off",
    ],
)
def test_a_change_to_the_circuit_has_the_effect_it_has_in_opendss(master, text):
    unchanged = ours(master())
    path = master(text + "\n")
    assert_same(ours(path), plain(path))
    assert ours(path) != pytest.approx(unchanged, rel=1e-6)


def test_every_command_of_the_engine_is_recognised(master):
    refused = {}
    for name in command_names().all:
        try:
            read_script(master(f"{name} Load.house\n"))
        except InputError as error:
            refused[name] = str(error)
    assert set(refused) == {"clone", "compile", "newactor", "redirect"}, refused
    assert set(option_names().all) >= allowed.KEPT_OPTIONS


@pytest.mark.parametrize("text", ["Reduce", "Edit EnergyMeter.m action=reduce"])
def test_a_meter_can_act_before_the_first_solve(master, text):
    path = master(f"{METER}Set reduceoption=ends\nDisable Load.shop\n{text}\n")
    assert "c.1" not in ours(path)


def test_the_continuation_of_an_edit_in_an_empty_class_changes_nothing(master):
    unchanged = ours(master())
    assert_same(ours(master("Edit Fuse.nobody basefreq=60\n~ enabled=no\n")), unchanged)


def test_an_indented_block_comment_is_a_comment(master):
    assert ask(master("  /*\nLoad.house.kw=1\n  */\n"), "? Load.house.kw") == "900"


def test_what_opendss_ignores_after_an_empty_value_is_noted(master):
    path = master('Edit Load.house daily="" kw=5\n')
    assert_same(ours(path), plain(path))
    assert re.search(f"line {NEXT_LINE}: .*ignores 'kw=5'", read_script(path).notes[0].text)


def test_values_after_the_circuit_name_go_to_its_source(tmp_path):
    path = put(tmp_path / "a.dss", "New Circuit.a 33 1.02\n~ angle=30\n")
    assert ours(path)["sourcebus.1"] == pytest.approx(33e3 * 1.02 / 3**0.5)


def test_settings_of_newer_releases_do_not_stop_a_load(master):
    text = "Set GISColor=red MarkSensors=yes loadmult=0.5\nGISStart\n"
    text += "New Fuse.f Line.one InterruptingRating=9000 RatedCurrent=300\n"
    assert ask(master(text), "? Fuse.f.RatedCurrent") == "300"
    assert ask(master(text), "Get loadmult") == "0.5"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Slove", "no command 'Slove'. Did you mean 'solve'"),
        ("Set loadmlut=1", "no option 'loadmlut'. Did you mean 'loadmult'"),
        ("New Lod.x", "no class 'lod'. Did you mean 'load'"),
        ("New house", r"Class\.name"),
        ("Edit Load.house kvra=1", "no property 'kvra'. Did you mean"),
        ("Edit Generator.g kvra=1", "kvra"),
        ("Edit Load.house like=shop 3", "past the last property"),
        ("Edit Load.house kw=lots", "lots"),
        ("Load.nobody.kw=1", "nobody"),
        ("New Line.x linecode=thin", "thin"),
        ("Redirect", "needs the name of a file"),
        ("Redirect mastre.dss", "mastre.dss is not in .*Did you mean 'master.dss'"),
        (r"Redirect C:\Models\absent.dss", "does not exist on this computer"),
        ("New Loadshape.s npts=2 csvfile=absent.csv", "absent.csv is not in"),
        ("New Generator.h bus1=b userm=model.dll", "user-written library"),
        ("New Generator.h bus1=b d=1 model.dll", "user-written library"),
        ("Generator.g.shaftm=model.dll", "user-written library"),
        ("BatchEdit Storage..* dynadll=model.dll", "user-written library"),
        ("BatchEdit Lod..* kw=1", "no class 'lod'"),
        ("NewActor", "parallel actors"),
        ("Clone 2", "parallel actors"),
        ("Set ActiveActor=2", "parallel actors"),
    ],
)
def test_a_fault_is_reported_with_its_file_and_line(master, folder, text, message):
    put(folder / "part.dss", f"New Generator.g bus1=b\n\n{text}\n")
    with pytest.raises(InputError, match=rf"part\.dss, line 3: .*{message}"):
        Engine(read_script(master("Redirect part.dss\n")))


@pytest.mark.parametrize("text", ["", "! nothing\n", BASE + "Clear\n"])
def test_a_file_without_a_circuit_does_not_inherit_the_previous_one(master, tmp_path, text):
    Engine(read_script(master())).close()
    with pytest.raises(InputError, match="leaves no circuit"):
        Engine(read_script(put(tmp_path / "empty.dss", text)))


class TestIncludes:
    @pytest.mark.parametrize(
        "line",
        [
            r"Redirect 'MY PARTS\ÉTÉ.DSS'",
            'redir "my parts/été"',
            r"Redirect file=(.\My Parts\..\My Parts\Été.dss)",
            "Compile [My Parts/Été.dss] ! the loads",
            "var @parts={My Parts/Été}\nRedirect @parts.dss",
            "cd 'my parts'\nRedirect été.dss",
            "Set datap='my parts'\nRedirect été.dss",
            "cd 'D:\\Work\\feeder\\My Parts'\nRedirect été.dss",
            "Set DataPath=C:\\Users\\me\\results\nRedirect 'My Parts/Été.dss'",
        ],
    )
    def test_a_file_is_found_as_on_windows(self, master, folder, line):
        put(folder / "My Parts" / unicodedata.normalize("NFD", "Été.dss"), "Load.house.kw=7")
        assert ask(master(line), "? Load.house.kw") == "7"

    @pytest.mark.parametrize(("verb", "kw"), [("Redirect", "1"), ("Compile", "2")])
    def test_only_compile_moves_the_current_directory(self, master, folder, verb, kw):
        put(folder / "size.dss", "Load.house.kw=1")
        put(folder / "sub/size.dss", "Load.house.kw=2")
        put(folder / "sub/first.dss", "Load.shop.kw=5")
        path = master(f"{verb} sub/first.dss\nRedirect size.dss\n")
        assert ask(path, "? Load.house.kw") == kw
        assert_same(ours(path), plain(path))

    def test_a_path_from_another_computer_is_matched_by_its_longest_tail(self, master, folder):
        put(folder / "size.dss", "Load.house.kw=1")
        put(folder.parent / "common/size.dss", "Load.house.kw=2")
        path = master(r"Redirect C:\Studies\Common\size.dss")
        assert ask(path, "? Load.house.kw") == "2"
        assert "not on this computer" in read_script(path).notes[0].text

    def test_a_file_is_not_taken_from_the_working_directory(self, master, tmp_path, monkeypatch):
        put(tmp_path / "size.dss", "Load.house.kw=1")
        monkeypatch.chdir(tmp_path)
        for name in ("size.dss", r"C:\size.dss"):
            with pytest.raises(InputError, match=r"size\.dss"):
                read_script(master(f"Redirect {name}"))

    def test_names_that_differ_only_in_case_are_not_guessed_at(self, master, folder):
        if put(folder / "size.dss", "").samefile(put(folder / "Size.dss", "")):
            pytest.skip("this file system ignores case")
        with pytest.raises(InputError, match=r"could be Size\.dss or size\.dss"):
            read_script(master("Redirect SIZE.dss"))

    def test_a_circle_is_refused(self, master, folder):
        put(folder / "a.dss", "\nRedirect MASTER.dss")
        with pytest.raises(InputError, match=r"a\.dss, line 2: .*master\.dss -> a\.dss -> master"):
            read_script(master("Redirect a.dss"))

    @pytest.mark.parametrize(
        ("depth", "copies", "message"),
        [(MAX_INCLUDE_DEPTH + 1, 1, "nested deeper"), (40, 2, "over the limit")],
    )
    def test_a_deep_or_explosive_tree_is_refused_quickly(self, folder, depth, copies, message):
        for level in range(depth):
            put(folder / f"{level}.dss", f"Redirect {level + 1}.dss\n" * copies)
        put(folder / f"{depth}.dss", "")
        start = time.process_time()
        with pytest.raises(InputError, match=message):
            read_script(folder / "0.dss")
        assert time.process_time() - start < 2

    def test_a_huge_file_is_refused(self, master, folder):
        os.truncate(put(folder / "huge.dss", ""), MAX_FILE_BYTES + 1)
        with pytest.raises(InputError, match=f"line {NEXT_LINE}: .*over the limit"):
            read_script(master("Redirect huge.dss"))

    @pytest.mark.parametrize("between", ["Clear", "ClearAll", "Clear all", ""])
    def test_the_last_circuit_is_used(self, master, folder, between):
        master()
        text = "Set DefaultBaseFrequency=50\nCompile master\nNew Load.extra bus1=a\n"
        path = put(folder / "run.dss", f"{text}{between}\nCompile master\n")
        with Engine(read_script(path)) as engine:
            assert engine.dss.Loads.AllNames() == ["house", "shop"]
            assert engine.dss.Solution.Frequency() == 50


class TestEncodings:
    TEXT = BASE + "New Load.CAFÉ bus1=ÉTÉ\r\nNew Line.x bus1=b bus2=été\rLoad.café.kw=7\0\r\n\x1a"

    @pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16", "utf-16-le"])
    def test_accented_names_work_through_the_api(self, tmp_path, encoding):
        with Engine(read_script(put(tmp_path / "a.dss", self.TEXT, encoding))) as engine:
            assert engine.dss.Loads.AllNames() == ["house", "shop", "café"]
            engine.dss.Loads.Name("café")
            assert engine.dss.Loads.kW() == 7

    def test_a_fresh_process_in_the_c_locale_loads_accents_and_stays_put(self, tmp_path):
        put(tmp_path / "réseau 一/Été.csv", "1\n2\n")
        text = self.TEXT + "\nNew Loadshape.s npts=2 csvfile=ÉTÉ.csv"
        path = put(tmp_path / "réseau 一/a.dss", text, "cp1252")
        program = (
            "import os, sys, pathlib\n"
            "from cosim.opendss import _engine\nfrom cosim.opendss.script import _script\n"
            "os.chdir(os.pardir); before = os.getcwd()\n"
            "engine = _engine.Engine(_script.read_script(pathlib.Path(sys.argv[1])))\n"
            "print(engine.dss.Circuit.NumBuses(), os.getcwd() == before)"
        )
        command = [sys.executable, "-c", program, path]
        output = subprocess.check_output(command, env={**os.environ, "LC_ALL": "C"}, text=True)
        assert output.split() == ["5", "True"]


class TestDataFiles:
    @pytest.fixture(autouse=True)
    def _files(self, folder):
        put(folder / "My Data/One.csv", "3\r\n4\r\n5", "utf-8-sig")
        put(folder / "My Data/Two.csv", "1,3\n2,4\n3,5\n\n\n", "utf-16")
        put(folder / "My Data/Table.csv", "hour,é\r1,3\r2,4\r3,5\r", "cp1252")
        put(folder / "My Data/Single.sng", np.array([3, 4, 5], "<f4").tobytes())
        put(folder / "My Data/Double.dbl", np.array([3, 4, 5], "<f8").tobytes())

    @pytest.mark.parametrize(
        ("kind", "text", "array"),
        [
            ("Loadshape", r"npts=3 mult=(File='my data\one.csv')", "mult"),
            ("Loadshape", '3 1 [file = "my data/table.csv", col=2 header=yes]', "mult"),
            ("Loadshape", "npts=3 mult=(sng='my data/single.sng')", "mult"),
            ("Loadshape", "npts=3 mult=(dblfile='my data/double.dbl')", "mult"),
            ("Loadshape", "npts=3 csv=(my data/one.csv)", "mult"),
            ("Loadshape", "npts=3 stddev=1 (my data/one.csv)", "mult"),
            ("Loadshape", "npts=3\n~ sngfile=(my data/single.sng)", "mult"),
            ("Loadshape", "npts=3\nLoadshape.x.dblfile=(my data/double.dbl)", "mult"),
            ("Loadshape", "npts=3 pqcsvfile=(my data/two.csv)", "qmult"),
            ("Loadshape", "npts=3 MemoryMapping=yes mult=(sngfile='my data/single.sng')", "mult"),
            ("Loadshape", "npts=3\nvar @f='my data/one.csv'\n~ mult=(file=@f)", "mult"),
            ("Tshape", "npts=3 temp=(file='my data/one.csv')", "temp"),
            ("XYcurve", "npts=3 csvfile=(my data/two.csv)", "yarray"),
            ("Line", "bus1=b bus2=d seasons=3 ratings=(file='my data/one.csv')", "ratings"),
        ],
    )
    def test_numbers_are_read_from_any_kind_of_file(self, master, kind, text, array):
        assert numbers(ask(master(f"New {kind}.x {text}"), f"? {kind}.x.{array}")) == [3, 4, 5]

    @pytest.mark.parametrize(
        ("table", "values", "note"),
        [
            ("1;0,5\n2;1,5\n3;2\n", [0.5, 1.5, 2], "semicolons"),
            ("1,3\n\n3,5\n", [3, 0, 5], "Line 2 of t.csv has nothing in column 2"),
            ("1 3\n2\t4\n3,,7\n", [3, 4, 0], "Line 3 of t.csv has nothing in column 2"),
        ],
    )
    def test_a_table_that_opendss_would_misread_is_noted(self, master, folder, table, values, note):
        put(folder / "t.csv", table)
        path = master("New Loadshape.x npts=3 mult=(file=t.csv col=2)")
        assert numbers(ask(path, "? Loadshape.x.mult")) == values
        assert [note in text for _, text in read_script(path).notes] == [True]

    @pytest.mark.parametrize(("table", "message"), [("", "is empty"), ("1\nn/a\n", "Value 2 of")])
    def test_a_table_without_numbers_is_refused(self, master, folder, table, message):
        put(folder / "t.csv", table)
        with pytest.raises(InputError, match=f"line {NEXT_LINE}: .*{message}"):
            Engine(read_script(master("New Loadshape.x npts=2 mult=(file=t.csv)")))

    def test_an_option_can_read_a_file(self, master, folder):
        put(folder / "Buses.txt", "b\n")
        assert ask(master("Set KeepList=(file=buses.TXT)"), "Get KeepList") == "b"

    def test_normalising_is_kept(self, master):
        path = master("New Loadshape.x npts=3 csvfile=(my data/one.csv) action=norm")
        assert numbers(ask(path, "? Loadshape.x.mult")) == pytest.approx([0.6, 0.8, 1])

    def test_a_script_needs_no_file_once_read(self, master, folder, tmp_path):
        path = master("New Loadshape.x npts=3 sngfile=(my data/single.sng)\nNew Load.é bus1=a")
        script = pickle.loads(pickle.dumps(read_script(path)))
        shutil.rmtree(folder)
        script.write(tmp_path / "slot (3).dss", ["Load.house.kw=7"])
        with Engine(script) as engine, borrow_context() as (dss, _):
            dss.Text.Command(f'Redirect "{tmp_path / "slot (3).dss"}"')
            assert list(dss.LoadShape.PMult()) == list(engine.dss.LoadShape.PMult()) == [3, 4, 5]
            engine.command("Load.house.kw=7")
            assert_same(solved(dss), solved(engine.dss))

    def test_the_hash_follows_the_circuit_alone(self, master, folder, tmp_path):
        shape = "New Loadshape.x npts=3 csvfile=(my data/one.csv)\n"
        first = read_script(master(shape)).sha256
        master(shape + "Show voltages ! and a comment")
        moved = shutil.copytree(folder, tmp_path / "moved") / "master.dss"
        assert read_script(moved).sha256 == first
        assert read_script(master(shape + "Load.house.kw=1")).sha256 != first
        put(moved.parent / "My Data/One.csv", "3\n4\n6\n")
        assert read_script(moved).sha256 != first


class TestCoordinates:
    def test_every_form_is_read(self, master, folder):
        put(folder / "XY.csv", "// bus, x, y\nA, 1, 2\nb 3\t4 ! pole\n", "utf-16")
        put(folder / "earth.csv", "c,51.5,-0.1\n")
        text = "BusCoords xy.csv\nLatLongCoords earth.csv\nSetBusXY SourceBus x=7 8"
        script = read_script(master(text))
        expected = {"a": (1, 2), "b": (3, 4), "c": (-0.1, 51.5), "sourcebus": (7, 8)}
        assert (script.coordinates, script.notes) == (expected, ())

    def test_a_missing_or_malformed_file_is_a_note(self, master, folder):
        put(folder / "xy.csv", "bus,x,y\na,1,2\nb,nan,1\nc,1\n")
        script = read_script(master("BusCoords xy.csv\nBusCoords absent.csv"))
        assert script.coordinates == {"a": (1, 2)}
        assert "3, from line 1" in script.notes[0].text
        assert "absent.csv" in script.notes[1].text


class TestSolves:
    def test_other_studies_are_skipped_with_one_note(self, master):
        text = BANK + "on=100 off=110\nSet mode=y loadmult=0.5\nSolve\nSolve mode=faultstudy\n"
        script = read_script(master(text + "Solve mode=harmonic maxcontrol=33"))
        assert len(script.notes) == 1
        with Engine(script) as engine:
            assert engine.command("Get mode loadmult maxcontroliter") == "Snap, 0.5, 33"
            assert engine.dss.Capacitors.States() == [1]

    def test_a_return_to_snapshot_solves_again(self, master):
        path = master(BANK + "on=100 off=110\nSet mode=daily\nSet mode=snap\nSolve")
        assert numbers(ask(path, "? Capacitor.bank.states")) == [0]

    def test_hunting_controls_are_a_note_and_the_written_script_runs(self, master, tmp_path):
        script = read_script(master(HUNTING + "Solve\nLoad.house.kw=7\nSolve"))
        with Engine(script) as engine:
            assert f"line {NEXT_LINE + 2}: The controls did not settle" in engine.notes[0].text
            engine.dss.Solution.SolveNoControl()
            extra = ["Set controlmode=off", "Close Capacitor.bank 1", "Capacitor.bank.states=[1]"]
            engine.script.write(tmp_path / "out.dss", extra)
            for line in extra:
                engine.command(line)
            assert engine.command("? Load.house.kw") == "7"
            assert_same(plain(tmp_path / "out.dss", "Compile"), solved(engine.dss))

    def test_no_convergence_is_a_note(self, master):
        with Engine(read_script(master("Solve maxiterations=2 tolerance=1e-14"))) as engine:
            assert "did not converge" in engine.notes[0].text


class TestIsolation:
    def test_loading_writes_nothing_and_starts_nothing(self, master, folder, tmp_path, monkeypatch):
        editor = put(tmp_path / "editor.sh", f"#!/bin/sh\ntouch '{tmp_path}/edited'\n")
        editor.chmod(0o755)
        path = master(f"""{METER}
            Set Editor="{editor}" DataPath="{tmp_path}/made" demand=yes diverbose=yes log=yes
            Set recorder=yes tracecontrol=yes querylog=yes overloadreport=yes ShowExport=yes
            New Generator.g bus1=b kv=12.47 debug=yes
            New Monitor.m Line.one action=save
            New Loadshape.s npts=2 mult=[1 2] action=dblsave act=s
            Solve
            Edit EnergyMeter.m action=zonedump action=save
            sh voltages
            exp voltages "{tmp_path}/voltages.csv"
            sa circuit dir="{folder}"
            var @do=Export
            @do currents
            Dump
            Plot profile
            FileEdit master.dss
            DOS touch "{tmp_path}/ran"
            Distribute kw=10
            Rephase Line.two 1
            AlignFile master.dss
            CvrtLoadshapes
            Estimate
        """)
        scratch = tmp_path / "scratch"
        scratch.mkdir()
        monkeypatch.setattr(tempfile, "tempdir", str(scratch))
        monkeypatch.chdir(tmp_path)
        before = contents(tmp_path)
        with Engine(read_script(path)) as engine:
            assert engine.dss.Generators.AllNames() == ["g"]
            assert [list(own.iterdir()) for own in scratch.iterdir()] == [[]]
        assert contents(tmp_path) == before
        assert Path.cwd() == tmp_path

    def test_a_read_only_folder_loads(self, master, folder):
        path = master("Solve\nShow voltages\nSave circuit")
        folder.chmod(0o555)
        try:
            assert ask(path, "? Load.house.kw") == "900"
        finally:
            folder.chmod(0o755)

    def test_flags_changed_by_other_code_are_set_again(self, master):
        script = read_script(master())
        opendssdirect.Basic.AllowEditor(True)
        with Engine(script) as engine:
            assert not engine.dss.Basic.AllowEditor()

    def test_nothing_passes_from_one_feeder_to_the_next(self, master):
        question = "Get " + " ".join(sorted(allowed.KEPT_OPTIONS))
        clean = read_script(master())
        with Engine(clean) as engine:
            expected = engine.command(question), engine.command("var")
        text = "var @x=1\nSet DefaultBaseFrequency=50 SeasonRating=yes SeasonSignal=x\n"
        with Engine(read_script(master(text + HUNTING + "Solve"))) as engine:
            used = engine.dss
            used.Settings.IterateDisabled(1)
        with Engine(clean) as engine:
            assert engine.dss is used
            assert (engine.command(question), engine.command("var")) == expected
            assert not engine.dss.Settings.IterateDisabled()

    def test_a_name_used_twice_is_still_found_by_the_engine(self, master):
        with pytest.raises(InputError, match=rf"line {NEXT_LINE}: .*Duplicate.*Load.HOUSE"):
            Engine(read_script(master("New Load.HOUSE bus1=c kv=12.47")))
        with Engine(read_script(master("New Load.last bus1=c kv=12.47"))) as engine:
            assert not engine.dss.Settings.AllowDuplicates()

    def test_a_context_returns_after_failure_collection_or_closing_twice(self, master):
        good, bad = read_script(master()), read_script(master("Load.house.kw=lots"))
        engine = Engine(good)
        context = engine.dss
        del engine
        gc.collect()
        with pytest.raises(InputError):
            Engine(bad)
        engine = Engine(good)
        assert engine.dss is context
        engine.close()
        engine.close()
        with Engine(good) as first, Engine(good) as second:
            assert first.dss is not second.dss

    def test_threads_have_contexts_of_their_own(self, tmp_path):
        paths = [put(tmp_path / f"{kw}.dss", f"{BASE}Load.house.kw={kw}") for kw in range(1, 25)]
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(ours, paths)) == [ours(path) for path in paths]

    def test_too_many_nodes_are_refused(self, master, monkeypatch):
        monkeypatch.setattr("cosim.opendss._engine.MAX_NODES", 11)
        with pytest.raises(InputError, match="12 nodes, over the limit"):
            Engine(read_script(master()))


@pytest.fixture(scope="module")
def public_copy(reference, tmp_path_factory):
    """The public feeders as plain OpenDSS can run them here: any letter case, and no studies."""
    root = tmp_path_factory.mktemp("public")
    report = rb"(?im)^\s*(show|plot|export|help|fileedit|buscoords|interpolate|summary)\b.*$"
    study = rb"(?ims)^\s*(set|solve) mode=(duty|yearly).*"
    for path in (reference / "feeders").rglob("*"):
        if path.is_file():
            text = re.sub(study, b"", re.sub(report, b"", path.read_bytes())).lower()
            put(root / str(path.relative_to(reference / "feeders")).lower(), text)
    return root


@pytest.mark.parametrize(
    "name",
    [
        "13Bus/IEEE13Nodeckt.dss",
        "34Bus/ieee34Mod1.dss",
        "34Bus/ieee34Mod2.dss",
        "34Bus/Run_IEEE34Mod1.dss",
        "34Bus/Run_IEEE34Mod2.dss",
        "37Bus/ieee37.dss",
        "123Bus/IEEE123Master.dss",
        "123Bus/IEEE123Switches.dss",
        "123Bus/Run_IEEE123Bus.DSS",
        "123Bus/P174_Run_SolarRamp.DSS",
        "123Bus/P174_Run_VoltageProfile.DSS",
        "LVTestCase/Master.dss",
        "ckt5/Master_ckt5.dss",
        "ckt5/Run_ckt5.dss",
        "J1/Master_withPV.dss",
        "8500-Node/Master.dss",
        "8500-Node/Master-unbal.dss",
        "8500-Node/Run_8500Node.dss",
        "8500-Node/Run_8500Node_Unbal.dss",
        "8500-Node/Run_RecloserSiting.DSS",
        "8500-Node/P174_Run_360kW_PV.DSS",
        "8500-Node/P174_Run_Voltage_Profile.DSS",
    ],
)
def test_a_public_feeder_has_the_voltages_of_plain_opendss(reference, public_copy, name):
    assert_same(ours(reference / "feeders" / name), plain(public_copy / name.lower()))
