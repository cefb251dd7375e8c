"""Random scripts, against what the engine makes of the same commands by itself."""

import os
import tempfile
from pathlib import Path

from hypothesis import given
from hypothesis import strategies as st
from opendssdirect import DSSException

from cosim.core._errors import InputError
from cosim.opendss._contexts import borrow_context
from cosim.opendss._engine import Engine
from cosim.opendss.script._script import read_script
from cosim.opendss.script._syntax import split
from cosim.opendss.script._vocabulary import property_names

ENCODINGS = ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be"]
FOLDERS = [".", "Parts", "Parts/Réseau nord", "More data"]
COMMENTS = ["", "! Redirect absent.dss", "// déjà vu", "/* a\nRedirect absent.dss\n*/ Clear"]

# A number is a load of that many kW; a list is an included file.
trees = st.lists(
    st.recursive(st.integers(1, 500), lambda inner: st.lists(inner, max_size=4), max_leaves=8),
    min_size=1,
    max_size=4,
)


class TreeWriter:
    """Spreads a chain of lines and loads over files, and keeps the same commands in one list."""

    def __init__(self, root, draw):
        self.root, self.draw = root, draw
        self.flat = ["New Circuit.tree basekv=12.47 bus1=b0"]
        self.buses = self.files = 0

    def pick(self, *choices):
        return self.draw(st.sampled_from(choices))

    def write(self, path, tree, first=()):
        lines, current = list(first), path.parent
        for item in tree:
            lines += self.pick(*COMMENTS).split("\n")
            if isinstance(item, int):
                lines += self.load(item)
                continue
            self.files += 1
            child = self.root / self.pick(*FOLDERS) / f"Pièce {self.files}.dss"
            self.write(child, item)
            verb = self.pick("Redirect", "REDIR", "Compile", "c")
            lines.append(f"{verb} {self.spell(child, current)}")
            if verb in ("Compile", "c"):
                current = child.parent
        text = self.pick("\n", "\r\n", "\r").join(["! Part of a feeder", *lines])
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text.encode(self.pick(*ENCODINGS)))

    def load(self, kw):
        self.buses += 1
        bus = self.buses
        lines = [
            f"New Line.l{bus} bus1=b{bus - 1} bus2=b{bus}",
            f"New Load.café{bus} bus1=b{bus}",
            f"~ kv=12.47 kw={kw}",
        ]
        self.flat += lines
        return lines

    def spell(self, path, current):
        name = os.path.relpath(path, current).replace(os.sep, self.pick("/", "\\"))
        name = self.pick(str, str.upper, str.lower)(name.removesuffix(self.pick("", ".dss")))
        opener, closer = self.pick('""', "''", "()", "[]", "{}")
        return opener + name + closer


def solution(dss):
    dss.Text.Command("Solve")
    return dss.Loads.AllNames(), dss.Circuit.AllNodeNames(), list(dss.Circuit.AllBusVMag())


@given(trees, st.data())
def test_a_tree_of_includes_builds_the_circuit_of_the_flat_file(tree, data):
    with tempfile.TemporaryDirectory() as folder:
        writer = TreeWriter(Path(folder), data.draw)
        writer.write(Path(folder, "Master.dss"), tree, first=writer.flat)
        script = read_script(Path(folder, "Master.dss"))
    with Engine(script) as engine, borrow_context() as (dss, scratch):
        (scratch / "flat.dss").write_text("\n".join(writer.flat), encoding="utf-8")
        dss.Text.Command("Redirect flat.dss")
        assert solution(engine.dss) == solution(dss)


@given(st.lists(st.text("ab1 \t,=!/()[]{}\"'", max_size=16), min_size=25, max_size=25))
def test_a_line_is_split_as_the_engine_splits_it(lines):
    with borrow_context() as (dss, _):
        for line in lines:
            dss.Parser.CmdString(line)
            expected = []
            while (pair := (dss.Parser.NextParam(), dss.Parser.StrValue()))[1]:
                expected.append(pair)
            assert [word[:2] for word in split(line, {})[0]] == expected, line


@given(st.sampled_from(["load", "generator", "pvsystem", "reactor"]), st.data())
def test_abbreviations_and_positions_reach_the_properties_they_do_in_the_engine(kind, data):
    names = property_names(kind).all
    numeric = [name for name in names if name.startswith(("k", "%", "vm", "x"))]
    numeric = [name for name in numeric if name != "xmatrix"]
    abbreviation = st.builds(lambda name, n: name[:n], st.sampled_from(numeric), st.integers(1, 9))
    parts = data.draw(st.lists(abbreviation, min_size=1, max_size=4))
    words = [f"{name.upper()}=0.{index + 2}" for index, name in enumerate(parts)]
    words.append(data.draw(st.sampled_from(["", "1"])))
    lines = ["New Circuit.a", f"New {kind}.x {' '.join(words)}"]

    def properties(dss):
        dss.Text.Command(f"Select {kind}.x")
        return dss.Element.ToJSON()

    with borrow_context() as (dss, scratch):
        (scratch / "a.dss").write_text("\n".join(lines))
        try:
            dss.Text.Command("Redirect a.dss")
            expected = properties(dss)
        except DSSException:
            expected = "refused"
        try:
            with Engine(read_script(scratch / "a.dss")) as engine:
                actual = properties(engine.dss)
        except InputError:
            actual = "refused"
    assert actual == expected
