"""The shipped models in plain OpenDSS. Nothing here imports cosim."""

import csv
import tomllib
from pathlib import Path

import numpy as np
import opendssdirect
import pytest

MODELS = Path(__file__).resolve().parents[1] / "dss_models"
IEEE123 = MODELS / "ieee123" / "master.dss"
SCE47 = MODELS / "sce47" / "master.dss"
BOTH_FEEDERS = pytest.mark.parametrize("master", [IEEE123, SCE47], ids=["ieee123", "sce47"])


@pytest.fixture(scope="module")
def dss():
    opendssdirect.Basic.AllowChangeDir(False)
    context = opendssdirect.NewContext()
    yield context
    context("clear")


def load(dss, master):
    dss("clear")
    dss(f'redirect "{master}"')


def solve(dss):
    """Per-unit voltage by node, solved far tighter than any tolerance asserted here."""
    dss("set tolerance=1e-8 maxiterations=100")
    dss("solve")
    assert dss.Solution.Converged()
    return dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))


def taps(dss):
    return {control.Name(): control.TapNumber() for control in dss.RegControls}


def scenario(name):
    return tomllib.loads((MODELS / f"{name}.toml").read_text("utf-8"))


def read_table(path):
    return list(csv.DictReader(path.read_text("utf-8").splitlines()))


@pytest.mark.parametrize("load_multiplier", [1.0, 0.3])
def test_ieee123_matches_the_published_model(dss, reference, load_multiplier):
    def outcome(master):
        load(dss, master)
        solve(dss)
        dss(f"set loadmult={load_multiplier}")
        return solve(dss), taps(dss), set(dss.Circuit.AllElementNames())

    our_v_pu, our_taps, our_elements = outcome(IEEE123)
    v_pu, published_taps, elements = outcome(reference / "feeders/123Bus/IEEE123Master.dss")

    assert len(v_pu) == 278
    assert our_v_pu == pytest.approx(v_pu, abs=1e-6)
    assert our_taps == published_taps
    assert our_elements == elements


def test_sce47_matches_the_exact_power_flow(dss, reference):
    rows = read_table(reference / "tables/sce47/peak_voltages.csv")
    by_bus = {"1": 1.0} | {row["bus"]: float(row["ac_pu"]) for row in rows}
    expected = {f"{bus}.{phase}": v_pu for bus, v_pu in by_bus.items() for phase in (1, 2, 3)}
    load(dss, SCE47)
    assert solve(dss) == pytest.approx(expected, abs=1e-5)


def test_sce47_scenario_has_the_published_devices(reference):
    plants = read_table(reference / "tables/sce47/pv.csv")
    banks = read_table(reference / "tables/sce47/capacitors.csv")
    settings = scenario("sce47")
    assert {plant["bus"]: plant["kw"] for plant in settings["plants"]} == pytest.approx(
        {row["bus"]: 1000 * float(row["mw"]) for row in plants}
    )
    assert {bank["bus"]: bank["kvar"] for bank in settings["banks"]} == pytest.approx(
        {row["bus"]: 1000 * float(row["mvar"]) for row in banks if row["bus"] != "1"}
    )


@BOTH_FEEDERS
def test_master_leaves_a_solved_circuit(dss, master):
    load(dss, master)
    as_loaded = np.array(dss.Circuit.AllBusMagPu())
    assert as_loaded == pytest.approx(list(solve(dss).values()), abs=1e-4)
    assert as_loaded.min() > 0.9
    assert as_loaded.max() < 1.06


@BOTH_FEEDERS
def test_feeder_is_a_tree_with_every_bus_on_the_map(dss, master):
    load(dss, master)
    links = {
        frozenset(bus.split(".")[0] for bus in dss.CktElement.BusNames())
        for elements in (dss.Lines, dss.Transformers)
        for _ in elements
    }
    assert len(links) == dss.Circuit.NumBuses() - 1
    assert dss.Topology.NumIsolatedBranches() == 0
    for bus in dss.Circuit.AllBusNames():
        dss.Circuit.SetActiveBus(bus)
        assert dss.Bus.Coorddefined(), bus


def test_ieee123_has_the_standard_load_banks_and_taps(dss):
    load(dss, IEEE123)
    assert dss.Circuit.NumNodes() == 278
    assert dss.Loads.Count() == 91
    assert sum(each.kW() for each in dss.Loads) == pytest.approx(3490)
    assert sum(each.kvar() for each in dss.Loads) == pytest.approx(1920)
    banks = {bank.Name(): bank.kvar() for bank in dss.Capacitors}
    assert banks == {"c83": 600, "c88a": 50, "c90b": 50, "c92c": 50}
    assert all(control.Name() == f"c{control.Transformer()}" for control in dss.RegControls)
    assert list(taps(dss).values()) == [6, 0, 2, 0, 10, 4, 6]


def test_sce47_is_balanced_and_sags_at_peak(dss):
    load(dss, SCE47)
    v_pu = solve(dss)
    by_bus = np.array([[v_pu[f"{bus}.{phase}"] for phase in (1, 2, 3)] for bus in range(1, 48)])
    assert np.ptp(by_bus, axis=1).max() < 1e-8
    assert by_bus[0, 0] == pytest.approx(1, abs=1e-6)
    assert by_bus.min() == pytest.approx(0.91444, abs=1e-5)
    assert dss.Capacitors.Count() == dss.PVsystems.Count() == 0


@pytest.mark.parametrize("source_pu", [0.7, 1.0, 1.2])
def test_sce47_loads_draw_their_rating_at_any_voltage(dss, source_pu):
    load(dss, SCE47)
    dss(f"edit vsource.source pu={source_pu}")
    solve(dss)
    drawn = np.array([dss.CktElement.TotalPowers()[:2] for _ in dss.Loads])
    assert drawn.sum(axis=0) == pytest.approx([0.8 * 11_300, 0.6 * 11_300], rel=1e-6)
    assert drawn[:, 1] / drawn[:, 0] == pytest.approx(0.75, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "pv_kw", "bank_kvar"),
    [("ieee123", 266, 690), ("sce47", 6400, 4800), ("sce47-paper", 1280, 480)],
)
def test_scenario_fits_its_feeder(dss, name, pv_kw, bank_kvar):
    settings = scenario(name)
    load(dss, MODELS / settings["feeder"])
    buses = {device["bus"] for device in settings["plants"] + settings["banks"]}
    assert buses <= set(dss.Circuit.AllBusNames())
    assert settings.get("uncontrolled_banks", []) == [bank.Name() for bank in dss.Capacitors]
    assert sum(plant["kw"] for plant in settings["plants"]) == pv_kw
    assert sum(bank["kvar"] for bank in settings["banks"]) == bank_kvar
