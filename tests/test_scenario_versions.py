"""Scenarios of format version 1 keep the one-home synthetic load that they were written for."""

import tomllib

import pytest
from feeders import SMALL, table_bytes, write_feeder

import cosim


@pytest.mark.parametrize(
    ("lines", "kind"),
    [
        ("", "one-home"),
        ("format_version = 1", "one-home"),
        ("format_version = 2", "sized"),
        ("synthetic_load = 'sized'", "sized"),
    ],
)
def test_a_file_keeps_its_meaning_through_a_run_and_init(run, cli, tmp_path, lines, kind):
    master, file = write_feeder(tmp_path, SMALL), tmp_path / "study.toml"
    file.write_text(f"feeder = 'master.dss'\n{lines}\n")
    result = run(file, slots=3)
    assert table_bytes(result.folder) == table_bytes(
        run(master, slots=3, synthetic_load=kind).folder
    )
    assert cli("init", file, "--out", tmp_path / "again.toml").exit_code == 0
    for written in (result.folder / "scenario.toml", tmp_path / "again.toml"):
        assert tomllib.loads(written.read_text())["format_version"] == 2
        assert cosim.load_scenario(written).synthetic_load == kind


def test_objects_and_built_ins(tmp_path):
    def kind(feeder):
        return cosim.load_scenario(feeder).synthetic_load

    assert kind(cosim.Scenario(feeder="a.dss", format_version=1)) == "one-home"
    assert kind(cosim.Scenario(feeder="a.dss")) == kind("a.dss") == "sized"
    assert {*map(kind, ("ieee123", "sce47", "sce47-paper"))} == {"one-home"}
    assert kind(cosim.Scenario(feeder="sce47")) == "one-home"


def test_resuming_keeps_the_kind_and_refuses_the_other(run, tmp_path):
    master = write_feeder(tmp_path, SMALL)
    same = {"slots": 2, "out": run(master, slots=2, synthetic_load="one-home").folder}
    assert run(master, resume=True, **same).scenario.synthetic_load == "one-home"
    with pytest.raises(cosim.InputError, match="synthetic_load has changed"):
        run(master, resume=True, synthetic_load="sized", **same)
