"""What start-up does for many lines, elements or controls at once equals doing it one by one."""

import re

import numpy as np
import pytest
from feeders import BANKS, LINE, PLANT, REGULATOR, SMALL, plain_opendss, write_feeder
from hypothesis import given, settings
from hypothesis import strategies as st

import cosim
from cosim.core._errors import InputError
from cosim.models._lindistflow import LinearModels
from cosim.models._powerflow import AcModel
from cosim.opendss._batches import ElementBatch
from cosim.opendss._elements import enabled
from cosim.opendss.script._plain import read_plain
from cosim.opendss.script._script import read_script
from cosim.opendss.script._vocabulary import property_names
from cosim.optimisation._linearisers import AcLineariser
from cosim.profiles._resample import MINUTE
from cosim.profiles._synthetic import SizedLoad, SyntheticLoad
from cosim.running._assembly import assemble
from cosim.running._inputs import read_inputs

# Most are plain, and each of the others is a step away from it.
HEADS = [
    *("New Line.A", "new\tline.l(r:a-b)", 'NEW "Line.b.c"', "Edit line.A", "edit Load.x", "~"),
    *("new loadshape.s", "New Generator.g", "new monitor.m", "New Lime.a", "new circuit.d"),
    *('new "line.a', 'new line.a"', "new line.@v", "new line.(a", "BatchEdit line..*", "more"),
    *("Solve", "Select line.a", "new=1", "edit =2", "new line.a//b", "new line.a!b"),
]
NAMES = ["", "phases", "Units", "un", "like", "%mean", "action", "csvfile", "debugtrace", "userm"]
VALUES = [
    *("3", "-1", "(-1)", "KM", '"ft"', "[1, 2 | 3]", "a(b)", "a/b", "a//b", "%s", "{1}", "'1'"),
    *("", "[]", "[ ]", "[1", "[1]2", "[a!b]", "(file=a)", "@v", "[@v]", "É", "1 ! a=b", "1,"),
]


def vetted(path):
    try:
        script = read_script(path)
    except InputError as error:
        return str(error)
    return script.commands, script.line_units, script.notes, script.coordinates


def assert_same_word_by_word(path):
    quick = vetted(path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cosim.opendss.script._edits.read_plain", lambda text: None)
        patch.setattr("cosim.opendss.script._includes._EDIT", re.compile("(?!)"))
        patch.setattr("cosim.opendss.script._data._PLAIN_POINT", re.compile("(?!)"))
        assert quick == vetted(path), path.read_text(encoding="utf-8")


def test_each_odd_word_is_vetted_as_it_is_word_by_word(tmp_path):
    lines = [f"{head} like=a" for head in HEADS]
    lines += [f"new line.a {name}={value}" for name in ("phases", "units") for value in VALUES]
    lines += [f"new {kind}.a {name}=s" for name in NAMES for kind in ("loadshape", "generator")]
    assert sum(bool(read_plain(line)) for line in lines) > 40
    (tmp_path / "xy").write_text("A,1,2\nb 3\t4\nc , 5 ,6\nd,,7,8\ne 1 x\nf 1 2 3\n'g' 1 2")
    for line in [*lines, "buscoords xy", "select load.x", "edit line.z\nsolve"]:
        text = f"new circuit.c\nvar @v=-2\nnew line.z\n{line}\n~ like=b\n~ like=c"
        assert_same_word_by_word(write_feeder(tmp_path, text))


@settings(max_examples=60)
@given(st.data())
def test_drawn_lines_are_vetted_as_they_are_word_by_word(tmp_path_factory, data):
    def pick(*choices):
        return data.draw(st.sampled_from(choices))

    def pair():
        gap, equals = pick(" ", "\t", ",", ", ", " ,", ",,"), pick("=", " = ", "==")
        return f"{gap}{pick('like', 'en', 'basefreq')}{equals}{pick(*VALUES[:9])}"

    lines = [pick(*HEADS[:9]) + pair() + pair() + "\n" for _ in range(3)]
    folder = tmp_path_factory.getbasetemp()
    assert_same_word_by_word(write_feeder(folder, "new circuit.c\n", *lines, name="drawn.dss"))


def test_each_class_has_its_own_properties():
    assert property_names("gicsource").all[:2] == ("volts", "angle")
    assert property_names("line").all[:2] == ("bus1", "bus2")


BRANCHES = f"""
new line.l(r:a-b) bus1=b1 bus2=e1 {LINE}
new line.1.5+#/% bus1=e1 bus2=e2 {LINE}
new line.off bus1=e2 bus2=b2 enabled=no {LINE}
new line.f bus1=b1.3.1 bus2=f.3.1 phases=2 {LINE}
new transformer.ct phases=1 windings=3 buses=[f.1 x.1.0 x.0.2] kvs=[7.2 .12 .12] kvas=[50 50 50]
new load.home bus1=X.1.2 phases=2 kv=.208 kw=30
new transformer.dd buses=[e2 d] conns=[delta delta] kvs=[12.47 .48] kvas=[500 500]
new load.motor bus1=d conn=delta kv=.48 kw=300 model=5
new line.ring1 bus1=b2 bus2=r1 {LINE}
new line.ring2 bus1=r1 bus2=r2 {LINE}
new line.ring3 bus1=r2 bus2=b4 length=30 {LINE}
new line.spur bus1=r2.3 bus2=s.3 phases=1 {LINE}
new load.spur bus1=s.3 phases=1 kv=7.2 kw=200
new line.sun bus1=b3.2 bus2=p.2 phases=1 {LINE}
new pvsystem.far bus1=p.2 phases=1 kv=7.2 pmpp=50 kva=60
new line.island bus1=i1 bus2=i2 {LINE}
new generator.partly bus1=b2 kv=12.47 kw=10
new generator.wholly bus1=b2 kv=12.47 kw=10
edit vsource.source z1=[0.05 0.3] z0=[0.05 0.3] z2=[0.1 0.2]
open generator.partly 1 1
open generator.wholly 1
"""


@pytest.fixture
def branched(tmp_path):
    return write_feeder(tmp_path, SMALL, BANKS, PLANT, REGULATOR, BRANCHES)


@pytest.mark.parametrize("kind", ["line", "transformer", "load", "generator", "vsource"])
def test_a_batch_reads_what_each_element_gives(branched, kind):
    dss = plain_opendss(branched)
    dss.Solution.BuildYMatrix(2, True)
    names, element = enabled(dss, kind), dss.CktElement
    assert "off" not in names.values()
    batch = ElementBatch(dss, kind, list(names))
    columns = batch.nodes(-1), batch.primitives(), batch.buses(), batch.is_open()
    for name, nodes, y, buses, is_open in zip(names.values(), *columns, strict=True):
        assert dss.Circuit.SetActiveElement(f"{kind}.{name}") >= 0
        assert (nodes + 1).tolist() == list(element.NodeRef())
        assert y.ravel("F").view(float).tolist() == list(element.YPrim())
        assert buses == [bus.split(".")[0] for bus in element.BusNames()]
        assert is_open == (name == "wholly")


def test_a_second_tap_on_a_transformer_does_not_spoil_the_fit_of_the_first(tmp_path):
    second = "new regcontrol.two transformer=reg winding=1\nedit transformer.reg taps=[1.05 1.05]"
    master = write_feeder(tmp_path, SMALL, REGULATOR, second, "\nset controlmode=off")
    with assemble(read_inputs(cosim.load_scenario(master, capacitors="fixed"))) as parts:
        tapped = parts.loop.simulator.circuit.tapped
    # A winding's own block goes as 1 / tap**2, and the other winding's does not move.
    for part, (own, other) in zip(tapped, [(4, 0), (0, 4)], strict=True):
        assert part.linear[own, own] == pytest.approx(2 * part.quadratic[own, own])
        assert abs(part.quadratic[other, other]) < 1e-6 * abs(part.quadratic[own, own])


@pytest.mark.parametrize("group_nodes", [1, 8000])
def test_sensitivities_by_the_backbone_are_those_of_the_whole_network(
    branched, monkeypatch, group_nodes
):
    scenario = cosim.load_scenario(
        branched, capacitors="fixed", start_slot=700, slots=1, curtail=True
    )
    with assemble(read_inputs(scenario)) as parts:
        loop = parts.loop
        circuit, slot = loop.simulator.circuit, loop.run_interval().slots[0].slot

    def sensitivities():
        models = AcLineariser(AcModel(LinearModels(circuit)), loop.objective, scenario)
        found = models.at(slot, models.variables.bounds(slot)[0]).sensitivities
        return found, models.ac.grid.backbone.nodes

    whole, _ = sensitivities()
    monkeypatch.setattr("cosim.models._backbone._WHOLE_NODES", 0)
    monkeypatch.setattr("cosim.models._backbone._GROUP_NODES", group_nodes)
    reduced, kept = sensitivities()
    left = {name.split(".")[0] for name in np.delete(circuit.node_names, kept[:-1])}
    assert left == {"e1", "e2", "d", "f", "x", "s"}
    for name in ("v_squared", "relays", "terminals"):
        expected, found = whole.of[name], reduced.of[name]
        assert (np.abs(found - expected) <= 1e-7 * np.abs(expected).max(axis=0)).all()


@pytest.mark.parametrize(
    ("kind", "cells", "total"),
    [
        (SizedLoad, [1.1, 0.94214064123296, 1.1, 0.80115663779971], 1149.87726998766),
        (
            SyntheticLoad,
            [1.14185084339313, 0.82938720097334, 1.02780370078871, 0.64202336854805],
            799.35674075161,
        ),
    ],
)
def test_a_seed_gives_the_load_that_stored_results_had(kind, cells, total):
    rows = kind(3, np.arange(1, 71) * 0.17, 1.0, MINUTE).rows(1430, 1450)
    assert rows[[0, 9, 10, 19], [0, 31, 32, 69]] == pytest.approx(cells, rel=1e-12)
    assert rows.sum() == pytest.approx(total, rel=1e-12)
