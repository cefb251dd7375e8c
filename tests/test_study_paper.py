"""The script that repeats the paper's experiments, at a short length."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import cosim

SCRIPT = runpy.run_path(str(Path(__file__).parents[1] / "scripts" / "reproduce_paper.py"))


def write_load(path, hours):
    times = pd.date_range("2020-06-01 06:00", periods=hours, freq="h", name="time")
    pd.DataFrame({"home": 0.1 + np.arange(hours) / 100}, times).to_csv(path)
    return str(path)


def test_a_short_profile_is_repeated_by_whole_days(tmp_path, capsys):
    file = write_load(tmp_path / "load.csv", 30)
    assert SCRIPT["long_enough"]("load", file, 1800, tmp_path) == {"load_profile": file}
    options = SCRIPT["long_enough"]("load", file, 3000, tmp_path)
    assert "repeated end to end" in capsys.readouterr().out
    table = pd.read_csv(options["load_profile"])
    assert len(table) >= 3000
    assert table["time"][1440] == "2020-06-02 06:00:00"
    assert table["home"][[0, 60, 1440, 1500]].tolist() == pytest.approx([0.1, 0.11, 0.1, 0.11])
    with pytest.raises(cosim.InputError, match="shorter than a day"):
        SCRIPT["long_enough"]("load", write_load(tmp_path / "short.csv", 5), 3000, tmp_path)


def test_settling_is_found_where_the_cost_stops_falling():
    oracle = pd.Series(np.ones(2000))
    assert SCRIPT["settling_slots"](2 * oracle, oracle) == ["0", "0"]
    cost = oracle + (oracle.index < 100)
    # The mean 1 + 100/n is under 1.1 * 1.05 from n = 646. A day of 288 may hold 28 dear intervals.
    assert SCRIPT["settling_slots"](cost, oracle) == [f"{645 * 5:,}", f"{359 * 5:,}"]
    assert SCRIPT["settling_slots"](oracle + (oracle.index > 1900), oracle)[1] == "never"


def test_an_experiment_runs_and_prints_the_figures_for_the_claims(tmp_path, monkeypatch):
    assert SCRIPT["EXPERIMENTS"] == {"sce47-paper": 10_000, "sce47": 10_000, "ieee123": 25_000}
    for feeder in ("sce47", "ieee123"):
        monkeypatch.delitem(SCRIPT["EXPERIMENTS"], feeder)
    arguments = ["--slots", "20", "--seeds", "0", "--out", str(tmp_path)]
    shown = CliRunner().invoke(SCRIPT["main"], arguments, catch_exceptions=False)
    assert shown.exit_code == 0
    cost = cosim.load_comparison(tmp_path / "sce47-paper").runs.set_index("capacitors").cost_total
    assert len(cost) == 8
    assert f"{cost['dqn-paper'] / cost['random']:.3f} (" in shown.stdout
    assert "has settled" in shown.stdout
    assert "LinDistFlow against AC" in shown.stdout
    assert (tmp_path / "sce47-paper" / "report.html").is_file()
