"""The large tables as Parquet give what they give as CSV."""

import numpy as np
import pandas as pd
import pytest
from feeders import BANKS, LINE, PLANT, SMALL, write_feeder

import cosim
from cosim.report._reading import Run

LARGE = ("voltages_ac", "voltages_model", "inverters")
ODD_NAMES = (
    f'new line.x bus1=b2 bus2="=x,y" {LINE}\nnew "pvsystem.-2+3" bus1=b2 kv=12.47 pmpp=100\n'
    "new pvsystem.nan bus1=b2 kv=12.47 pmpp=50\n"
)
OPTIONS = {"capacitors": "random", "slots": 400, "interval_slots": 361, "voltages_every": 3}
OPTIONS |= {"start_slot": 500}
PARQUET = OPTIONS | {"table_format": "parquet"}


@pytest.fixture(scope="module", autouse=True)
def small_groups():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cosim.results._parquet._GROUP_VALUES", 1)
        patch.setattr("cosim.results._parquet._FEWEST_GROUP_ROWS", 50)
        yield


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pair")
    master = write_feeder(folder, SMALL, BANKS, PLANT, ODD_NAMES)
    return [
        cosim.run(master, out=folder / kind, table_format=kind, **OPTIONS)
        for kind in ("csv", "parquet")
    ]


def files(folder):
    paths = (path for path in folder.glob("[!.]*") if path.name != "summary.json")
    return {path.name: path.read_bytes() for path in paths}


def test_the_tables_are_the_same_and_open_in_plain_pandas(pair):
    csv, parquet = pair
    for name in LARGE:
        expected = getattr(csv, name)
        pd.testing.assert_frame_equal(getattr(parquet, name), expected, check_exact=True)
        (path,) = parquet.folder.glob(f"{name}.*")
        pd.testing.assert_frame_equal(pd.read_parquet(path), expected, rtol=0, atol=3e-8)
    assert (csv.summary["format_version"], parquet.summary["format_version"]) == (1, 2)


def test_the_report_and_the_export_get_the_same_numbers(pair, tmp_path):
    runs = [Run(result) for result in pair]
    for nodes in (None, [7, 2, 7]):
        assert np.array_equal(*(run.voltages("voltages_ac", [399, 0, 150], nodes) for run in runs))
    csv, parquet = (run.inverters() for run in runs)
    assert csv.names == parquet.names == ["roof", "-2+3", "nan"]
    assert np.array_equal(csv.mean_kvar, parquet.mean_kvar)
    scripts = (cosim.export_dss(r.folder, 390, out=tmp_path / "s.dss", force=True) for r in pair)
    assert len({script.read_text() for script in scripts}) == 1


def test_a_stopped_run_opens_and_resumes_to_the_same_files(pair, tmp_path):
    def stop(done, total):
        if done:
            raise KeyboardInterrupt

    csv, whole = pair
    feeder, done = whole.scenario.feeder, []
    with pytest.raises(KeyboardInterrupt):
        cosim.run(feeder, out=tmp_path, progress=stop, **PARQUET)
    with (tmp_path / "voltages_ac.csv.zst").open("ab") as file:
        file.write(bytes(100))
    cut = cosim.Result(tmp_path)
    assert cut.voltages_ac.equals(csv.voltages_ac[:121])
    assert np.array_equal(*(Run(r).voltages("voltages_ac", [360, 3], [4]) for r in (cut, csv)))
    assert Run(cut).inverters().names == ["roof", "-2+3", "nan"]

    cosim.run(feeder, out=tmp_path, resume=True, progress=lambda at, _: done.append(at), **PARQUET)
    assert done[0] == 361
    assert files(tmp_path) == files(whole.folder)

    table = tmp_path / "inverters.parquet"
    table.write_bytes(table.read_bytes()[:-50])
    with pytest.raises(cosim.InputError, match=r"inverters.parquet is damaged"):
        _ = cosim.load_result(tmp_path).inverters
    cosim.run(feeder, out=tmp_path, resume=True, **PARQUET)
    assert files(tmp_path) == files(whole.folder)


def test_slots_with_no_solution_and_a_table_with_no_rows(run, tmp_path):
    master = write_feeder(tmp_path, SMALL, "batchedit load..* vminpu=0 vlowpu=0\n")
    (tmp_path / "load.csv").write_text("all\n0.5\n90\n0.5\n")
    options = {"load_profile": tmp_path / "load.csv", "load_values": "multiplier"}
    csv, parquet = (run(master, table_format=kind, **options) for kind in ("csv", "parquet"))
    assert list(csv.slots["status"]) == ["ok", "not_converged", "ok"]
    assert parquet.voltages_ac.equals(csv.voltages_ac)
    assert (len(parquet.inverters), list(parquet.inverters)) == (0, list(csv.inverters))


def test_force_keeps_a_users_own_copy_in_the_other_format(pair, run, tmp_path):
    options = {"feeder": pair[0].scenario.feeder, "slots": 2, "out": tmp_path, "force": True}
    run(**options, table_format="parquet")
    run(**options)
    assert not list(tmp_path.glob("*.parquet"))
    (tmp_path / "voltages_ac.parquet").write_text("mine")
    run(**options)
    with pytest.raises(cosim.InputError, match=r"would replace its voltages_ac.parquet"):
        run(**options, table_format="parquet")
    assert (tmp_path / "voltages_ac.parquet").read_text() == "mine"
