"""`cosim host`: capacities against brute force in plain OpenDSS, the screen, and the folder."""

from contextlib import closing
from datetime import date

import numpy as np
import pandas as pd
import pytest
from brute_force import BruteForce, shapes
from controlled_feeders import hours, with_controls
from feeders import LINE, SMALL, write_feeder, write_series

import cosim
from cosim.core._scenario import as_written
from cosim.report._drawing import house_style
from cosim.report._hosting_page import hosting_page
from cosim.running._inputs import read_inputs
from cosim.running._inspection import load_circuit
from cosim.study._cases import NO_HARM
from cosim.study.hosting._baseline import high_and_low_days, run_as_written
from cosim.study.hosting._bench import Bench, SlotGroup
from cosim.study.hosting._plant import NewPlant
from cosim.study.hosting._screening import Screening, fit

HOURLY = {"slot_minutes": 60, "service_drop_pu": 0}
LOAD, SUN = [0.9, 0.5, 0.3, 0.35, 0.7], [0, 0.6, 1, 0.8, 0.1]
RURAL = f"""
new circuit.c basekv=12.47 pu=1.02 bus1=src r1=0.05 x1=0.3 r0=0.05 x0=0.3
new line.a bus1=src bus2=mid length=4 {LINE}
new line.b bus1=mid bus2=end length=8 {LINE} normamps=300
new transformer.t buses=[mid shop] kvs=[12.47 0.48] kvas=[300 300] xhl=2
new load.end bus1=end kv=12.47 kw=600 pf=0.95
new load.shop bus1=shop kv=0.48 kw=100 pf=0.95
"""
# The regulator is near the top of its band, and the bus beyond it near the top of the limit.
SAWTOOTH = f"""
new circuit.c basekv=12.47 pu=1.0 bus1=src r1=0.05 x1=0.3 r0=0.05 x0=0.3
new line.a bus1=src bus2=in length=10 {LINE}
new transformer.reg buses=[in out] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1
new regcontrol.reg transformer=reg winding=2 vreg=124.9 band=2 ptratio=60
new line.b bus1=out bus2=end length=3 {LINE}
new load.end bus1=out kv=12.47 kw=600 pf=0.95
"""


@pytest.fixture
def host(tmp_path, undrawn):
    def host_once(text, load=LOAD, sun=SUN, after="", **options):
        carrier = "end" if "bus2=end" in text else "b1"
        master = write_feeder(tmp_path, text, shapes(load, sun, carrier, 12.47), after)
        settings = {"out": tmp_path / "out", "force": "resume" not in options, "slots": len(load)}
        return cosim.host(master, **settings | HOURLY | options)

    return host_once


def brute_force(hosting, master, sun):
    request = hosting.summary["request"]
    nodes = hosting.layout()[0]["node"]
    return BruteForce(master, nodes, sun, request["max_change_pu"], request["kind"] == "load")


def check(hosting, master, sun=SUN, **how):
    brute = brute_force(hosting, master, sun)
    assert len(hosting.capacities)
    for row in hosting.capacities.itertuples():
        brute.check(row, **how)


@pytest.mark.parametrize(
    ("seed", "options"),
    [
        (0, {"max_change_pu": 0}),
        (8, {"max_change_pu": 0}),
        (10, {"cases": "voltvar", "buses": "b4"}),
        (13, {}),
        (3, {"kind": "load"}),
    ],
)
def test_drawn_feeders_agree_with_brute_force(tmp_path, undrawn, seed, options):
    load, sun = hours(seed, 1)
    master = write_feeder(tmp_path, with_controls(seed, load, sun))
    options = {"buses": "b3,b5,spur", "cases": "as-written"} | options
    hosting = cosim.host(master, out=tmp_path / "out", slots=24, **HOURLY | options)
    check(hosting, master, sun, sizes_below=3 if "voltvar" in options.values() else 10)


@pytest.mark.parametrize(
    ("name", "kv", "buses"),
    [
        ("13Bus/IEEE13Nodeckt.dss", 4.16, "671,611,634"),
        ("37Bus/ieee37.dss", 4.8, "701,741"),
        ("123Bus/IEEE123Master.dss", 4.16, "13,83,114"),
    ],
)
def test_public_feeders_agree_with_brute_force(reference, tmp_path, undrawn, name, kv, buses):
    master = tmp_path / "master.dss"
    carrier = f"{buses.partition(',')[0]} conn=delta"
    master.write_text(f'redirect "{reference / "feeders" / name}"' + shapes(LOAD, SUN, carrier, kv))
    options = {"buses": buses, "cases": "as-written", "slots": 5}
    check(cosim.host(master, out=tmp_path / "out", **HOURLY | options), master, sizes_below=8)


def test_the_first_failure_counts_though_a_tap_step_mends_it(host, tmp_path):
    hosting = host(SAWTOOTH, [0.5], [1], buses="end", cases="as-written", max_change_pu=0)
    check(hosting, tmp_path / "master.dss", [1], sizes_below=40)
    (brute := brute_force(hosting, tmp_path / "master.dss", [1])).connect("end")
    kw = hosting.capacities["kw"][0]
    passing = [
        size for size in np.linspace(1.1, 1.8, 30) * kw if max(brute.over(size).values()) < 0
    ]
    screen = host(SAWTOOTH, [0.5], [1], at="end", kw=passing[0], max_change_pu=0)
    assert "passes on the feeder as written" in screen.verdict
    assert "a smaller plant fails" in screen.verdict


@pytest.mark.parametrize(
    ("seed", "bus", "kw"),
    [
        pytest.param(112, "b1", 7120, id="a bank opens later than in the model"),
        pytest.param(190, "spur", 582, id="two taps move close together"),
        pytest.param(140, "spur", 477, id="a state lies between two sizes of the grid"),
    ],
)
def test_a_failure_in_a_narrow_range_of_sizes_is_found(tmp_path, undrawn, seed, bus, kw):
    load, sun = hours(seed, 2)
    master = write_feeder(tmp_path, with_controls(seed, load, sun))
    options = {"buses": bus, "cases": "as-written", "max_change_pu": 0, "slots": 48}
    hosting = cosim.host(master, out=tmp_path / "out", **HOURLY | options)
    (brute := brute_force(hosting, master, sun)).connect(bus)
    assert max(brute.over(kw).values()) > 0 > max(brute.over(1.03 * kw).values())
    assert 0.95 * kw < hosting.capacities["kw"][0] < kw


def test_slots_in_which_the_controls_hunt_as_written_are_named(host):
    options = {"buses": "end", "cases": "as-written"}
    bank = (
        "new capacitor.c bus1=end kv=12.47 kvar=900\n"
        "new capcontrol.c capacitor=c element=line.b type=kvar on=150 off=-100\n"
    )
    assert "hunt" not in host(RURAL, **options).verdict
    assert "controls hunt in 1 slot" in host(RURAL, after=bank, **options).verdict


@pytest.mark.parametrize("seed", [0, 5, 6])
def test_the_model_moves_the_taps_and_banks_as_opendss_does(tmp_path, seed):
    master = write_feeder(tmp_path, with_controls(seed, *hours(seed, 1)))
    scenario = as_written(cosim.load_scenario(master, slots=24, **NO_HARM | HOURLY))
    baseline = run_as_written(read_inputs(scenario), range(24), np.ones(1, bool))[0]
    plant = NewPlant(scenario, is_load=seed == 5, gives_kvar=seed == 6)
    with closing(Bench(baseline, 0)) as bench:
        block = SlotGroup(bench, baseline.starts[8:17])
        bench.connect("b4")
        per_unit = bench.sensitivities(block.slots[0])
        model = Screening(bench, block, plant, fit(bench, block, plant, 2000))
        moved = model._settled(np.arange(9), np.full(9, 1500.0))[0]
        real = [bench.outcome(slot, plant, 1500, per_unit).state for slot in block.slots]
    assert moved.any(axis=1).sum() >= 3
    assert (block.states + moved == real).all(axis=1).sum() >= 7


def test_the_synthetic_year_has_each_months_peak_and_a_light_sunny_day(tmp_path):
    year = {"slot_minutes": 60, "slots": 8760, "seasons": "summer", "add_pv": 1}
    inputs = read_inputs(cosim.load_scenario(write_feeder(tmp_path, RURAL), **year))
    every = inputs.profiles(load_circuit(inputs.scenario)).block(0, 8760)
    hours = pd.DataFrame({"load": every.load_kw.sum(axis=1), "sun": every.irradiance[:, 0]})
    hours["month"] = pd.date_range("2001-01-01", periods=8760, freq="h").month
    hours["export"] = hours["sun"] - hours["load"] / 700
    chosen = hours.iloc[high_and_low_days(inputs.scenario, date(2001, 1, 1))].groupby("month")
    assert chosen.size().tolist() == [48] * 12
    missed = hours.groupby("month").max() - chosen.max()
    assert (missed["load"] < 0.02 * 700).all()
    assert (missed["export"] < 0.06).all()


def test_the_model_spares_opendss_most_slots(host, monkeypatch):
    solved, outcome = [], Bench.outcome
    monkeypatch.setattr(Bench, "outcome", lambda *a: solved.append(a[1]) or outcome(*a))
    host(RURAL, *hours(1, 8), buses="end", cases="as-written")
    assert 0 < len(solved) < 15  # 88 slots have sun.


def test_more_control_takes_more_and_opendss_confirms_the_thermal_limit(host, tmp_path):
    hosting = host(RURAL, buses="end", cases="as-written,voltvar,optimised", max_change_pu=0)
    table = hosting.capacities.set_index("case")
    assert [*hosting.capacities] == ["bus", "case", "kw", "limit", "element", "time"]
    assert table.loc["as-written", ["limit", "time"]].tolist() == [
        "overvoltage",
        "2001-01-01 02:00:00",
    ]
    assert 1.5 * table["kw"]["as-written"] < table["kw"]["voltvar"] <= table["kw"]["optimised"]
    # By brute force over the plant's kvar, in the sunniest hour.
    (brute := brute_force(hosting, tmp_path / "master.dss", SUN)).connect("end")

    def has_safe_kvar(kw):
        for brute.kvar in np.linspace(-0.44, 0, 60) * kw / 0.9:
            brute._with_plant(2, kw, "off")
            pairs = zip(brute._measure(), brute.allowed, strict=True)
            if all((now <= most + 0.1 * unit).all() for now, (most, unit) in pairs):
                return True
        return False

    assert has_safe_kvar(table["kw"]["optimised"])
    assert not has_safe_kvar(table["kw"]["optimised"] / 0.95)


def test_coordinated_control_moves_the_taps(host):
    table = host(SAWTOOTH, buses="end", cases="voltvar,optimised", max_change_pu=0).capacities
    assert table["limit"].tolist() == ["overvoltage", "loading"]
    assert table["kw"][1] > 1.5 * table["kw"][0]


def test_settings_show_what_a_lower_voltage_buys(host, tmp_path):
    (tmp_path / "lower.dss").write_text("edit regcontrol.reg vreg=121")
    options = {"buses": "end", "cases": "as-written", "max_change_pu": 0}
    before = host(SAWTOOTH, **options).capacities["kw"][0]
    assert (
        host(SAWTOOTH, settings=tmp_path / "lower.dss", **options).capacities["kw"][0] > 3 * before
    )


def test_a_bank_that_a_new_load_closes_by_voltage_can_lift_another_bus_too_far(host, tmp_path):
    bank = (
        "new capacitor.c bus1=mid kv=12.47 kvar=2400 states=[0]\nopen capacitor.c 1\n"
        "new capcontrol.c capacitor=c element=line.b terminal=2 type=voltage on=118.5 off=130\n"
    )
    options = {"buses": "end", "cases": "as-written", "kind": "load", "max_change_pu": 0}
    hosting = host(RURAL, after=bank, max_kw=900, **options)
    assert hosting.capacities["limit"][0] == "overvoltage"
    check(hosting, tmp_path / "master.dss")


def test_a_control_with_no_model_is_followed_in_opendss(host, tmp_path):
    bank = (
        "new capacitor.c bus1=end kv=12.47 kvar=500 states=[0]\nopen capacitor.c 1\nmakebuslist\n"
        "new capcontrol.c capacitor=c element=line.b type=current on=40 off=30 ctratio=1"
        " voltoverride=yes vbus=end vmin=1 vmax=200\n"
    )
    options = {"buses": "end", "cases": "as-written", "max_change_pu": 0}
    alone = host(RURAL, **options).capacities["kw"][0]
    hosting = host(RURAL, after=bank, max_kw=0.8 * alone, **options)
    assert hosting.capacities["kw"][0] < 0.7 * alone
    check(hosting, tmp_path / "master.dss", sizes_below=1)


def test_a_regulator_that_turns_round_in_one_trial_is_turned_back(host, tmp_path):
    text = SAWTOOTH.replace("vreg=124.9", "vreg=122 reversible=yes revvreg=124 revthreshold=100")
    hosting = host(text.replace("pf=0.95", "pf=0.95 model=2"), buses="end", cases="as-written")
    kw = hosting.capacities["kw"][0]
    # It turns once 100 kW flow back past its load, which is 0.3 of 600 kW at noon.
    assert kw == pytest.approx(0.3 * 600 * (122 / 120) ** 2 + 100, rel=0.04)


def test_a_move_that_timed_controls_have_yet_to_make_is_not_blamed_on_the_plant(host):
    options = {"buses": "end", "kind": "load", "cases": "as-written", "slot_minutes": 1, "slots": 2}
    slow = SAWTOOTH.replace("vreg=124.9", "vreg=128 delay=600")
    timed = host(slow, after="set controlmode=time", **options).capacities
    assert timed["kw"][0] == host(slow, **options).capacities["kw"][0] > 0


def test_a_weak_sun_is_named_and_no_sun_at_all_is_a_clear_day(host):
    options = {"buses": "end", "cases": "as-written"}
    full = host(RURAL, [0.3] * 13, [0] * 12 + [1], **options)
    weak = host(RURAL, [0.3] * 13, [0] * 12 + [0.5], **options)
    assert "never passes 50%" in weak.verdict
    assert "never passes" not in full.verdict
    clear = host(RURAL, [0.3] * 13, [0.3] * 13, **options)
    assert clear.capacities["kw"][0] == pytest.approx(full.capacities["kw"][0], rel=0.04)


def test_storage_does_as_it_did_in_each_slot(host):
    shape = "new loadshape.s npts=5 interval=1 mult=[0 0 1 0 0]\n"
    unit = "bus1=end kv=12.47 yearly=s"
    storage = f"new storage.s {unit} kwrated=300 kwhrated=400 %idlingkw=0 dispmode=follow"
    stored, generated, neither = (
        host(RURAL, after=after, buses="end", cases="as-written", max_change_pu=0).capacities["kw"][
            0
        ]
        for after in (shape + storage, f"{shape}new generator.g {unit} kw=300 pf=1", "")
    )
    assert stored == pytest.approx(generated, rel=0.03)
    assert stored == pytest.approx(neither - 300, rel=0.05)
    tight = {"buses": "end", "cases": "as-written", "max_change_pu": 0.01}
    both = [
        host(RURAL, after=after, **tight).capacities["kw"][0] for after in (shape + storage, "")
    ]
    assert both[0] == pytest.approx(both[1], rel=0.06)


def test_a_violation_as_written_is_listed_and_stops_only_what_worsens_it(host):
    hosting = host(RURAL, after="edit line.b normamps=20", buses="mid,end", cases="as-written")
    found = hosting.violations
    assert found[["kind", "element", "minutes"]].to_numpy().tolist() == [["loading", "line.b", 120]]
    assert (hosting.capacities["kw"] > 500).all()
    assert "With no new plant, the feeder has loading" in hosting.verdict


def test_no_solution_and_the_largest_size_are_limits(host):
    wide = {"v_min_pu": 0.5, "loading_limit": 100, "max_change_pu": 0, "cases": "as-written"}
    wide["unbalance_limit"] = 1
    stiff = "batchedit load..* vminpu=0 vlowpu=0\nbatchedit line..* r0=0.3 x0=0.6 units=km"
    table = host(
        RURAL, [0.9], [1], stiff, kind="load", buses="end,mid", max_kw=9000, **wide
    ).capacities
    assert table["limit"].tolist() == ["no_solution", "max_kw"]
    # The nose of the PV curve of a line of 3.65 + j7.5 ohms is at 6.7 MW, with the other load.
    assert 5000 < table["kw"][0] < 6700
    assert table.loc[1, ["kw", "element", "time"]].tolist() == [9000, "", ""]


def test_a_screen_gives_each_criterion_and_the_least_remedy(host, tmp_path):
    hosting = host(RURAL, at="END", kw=2000, max_change_pu=0.05)
    screen = hosting.screen.set_index(["case", "criterion"])
    assert [*hosting.screen] == ["case", "criterion", "worst", "limit", "element", "time", "passes"]
    assert screen.index[~screen["passes"]].tolist() == [("as-written", "overvoltage")]
    (brute := brute_force(hosting, tmp_path / "master.dss", SUN)).connect("end")
    over, row = brute.over(2000), screen.loc["as-written"]
    assert row["worst"]["overvoltage"] == pytest.approx(1.051 + over["overvoltage"] / 1e3, abs=1e-5)
    assert row["worst"]["voltage_change"] == pytest.approx(
        0.05 + over["voltage_change"] / 1e3, abs=1e-5
    )
    assert hosting.summary["verdict"][0].startswith("A plant of 2,000 kW at bus end fails")
    assert "The least that would let it in is volt-var" in hosting.verdict
    limit = hosting.summary["export_limit"]
    brute.gives = np.minimum(SUN, limit["kw"] / 2000)
    assert -3 < max(brute.over(2000).values()) <= 0
    assert limit["lost_kwh"] == pytest.approx(2000 * (SUN - brute.gives).sum())


def test_a_screen_on_the_command_line_says_when_nothing_but_a_limit_helps(tmp_path, cli, undrawn):
    master = write_feeder(tmp_path, RURAL, shapes(LOAD, SUN, "end", 12.47))
    said = cli(
        "host", master, "--at", "shop", "--kw", 900, "--slots", 5, "--slot-minutes", 60
    ).output
    said = " ".join(said.split())
    assert "optimised loading transformer.t" in said
    assert "Neither volt-var nor coordinated control would let it in. An export limit of 3" in said


def test_with_no_data_it_takes_576_hours_of_the_primary_buses(tmp_path, cli, undrawn):
    said = cli("host", write_feeder(tmp_path, RURAL), "--out", "out").output
    hosting = cosim.load_hosting("out")
    assert "576 hours: a high and a low day in each month" in " ".join(said.split())
    assert "do not add up" in hosting.verdict
    rows = hosting.capacities[["bus", "case"]].to_numpy().tolist()
    assert rows == [[bus, case] for bus in ("mid", "end") for case in ("as-written", "voltvar")]
    with house_style():
        maps = hosting_page(hosting).sections[0].charts
    scales = [chart.figure.axes[0].collections[-1].norm for chart in maps]
    assert [(s.vmin, s.vmax) for s in scales] == [
        tuple(hosting.capacities["kw"].agg(["min", "max"]))
    ] * 2


def test_resuming_keeps_each_finished_bus_and_jobs_change_nothing(host, tmp_path):
    whole = host(RURAL, buses="all").capacities

    def interrupt(done, total):
        if done == 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        host(RURAL, buses="all", progress=interrupt)
    begun = cosim.load_hosting(tmp_path / "out")
    assert (begun.complete, len(begun.capacities)) == (False, 2)
    begun.capacities.assign(kw=7, limit="max_kw", element="", time="").to_csv(
        tmp_path / "out/hosting.csv", index=False
    )
    with pytest.raises(cosim.InputError, match="max_kw has changed"):
        host(RURAL, buses="all", resume=True, max_kw=5)
    ended = host(RURAL, buses="all", resume=True, jobs=2)
    assert ended.complete
    assert ended.capacities["kw"][:2].tolist() == [7, 7]
    pd.testing.assert_frame_equal(ended.capacities[2:], whole[2:])


def test_slots_that_are_too_many_to_keep_give_the_same(host, monkeypatch):
    load, sun = hours(2, 2)
    whole = host(RURAL, load, sun, cases="as-written").capacities
    monkeypatch.setattr("cosim.study.hosting._work._BLOCK_SLOTS", 5)
    monkeypatch.setattr("cosim.study.hosting._work._KEPT_NUMBERS", 1)
    parts = host(RURAL, load, sun, cases="as-written").capacities
    assert parts["kw"].to_numpy() == pytest.approx(whole["kw"].to_numpy(), rel=0.03)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"buses": "b1,b22"}, "no bus 'b22'. Did you mean 'b2'"),
        ({"buses": "b3"}, "'b3' has no supply"),
        ({"at": "src", "kw": 1}, "the source's own"),
        ({"at": "b1"}, "each needs the other"),
        ({"at": "b1", "kw": -5}, "--kw is -5"),
        ({"max_change_pu": float("nan")}, "--max-change-pu is nan"),
        ({"cases": "optimized"}, "Did you mean 'optimised'"),
        ({"kind": "wind"}, "must be pv or load"),
        ({"pv_profile": "dark.csv"}, "no sun in any of the 3 slots"),
    ],
)
def test_bad_input_is_refused_before_any_work(tmp_path, monkeypatch, options, said):
    monkeypatch.chdir(tmp_path)
    write_series(tmp_path / "dark.csv", pv=[0, 0, 0, 1])
    with pytest.raises(cosim.InputError, match=said):
        cosim.host(write_feeder(tmp_path, SMALL, "open line.c 1"), slots=3, out="out", **options)
    assert not (tmp_path / "out").exists()
