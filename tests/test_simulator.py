"""The plant against plain OpenDSS, and each way in which the engine can be silently wrong."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from feeders import (
    BANKS,
    BASES,
    PLANT,
    REGULATOR,
    SMALL,
    plain_opendss,
    row,
    solve,
    table_bytes,
    voltages,
    write_feeder,
    write_series,
)

import cosim

MODELS = Path(__file__).parents[1] / "dss_models"
CAPCONTROL = (
    "new capcontrol.c2 capacitor=c2 element=line.b terminal=2 type=voltage ptratio=60 "
    "onsetting=116 offsetting=121\n"
)


def levels(tmp_path, *values):
    return {
        "load_profile": write_series(tmp_path / "load.csv", all=values),
        "load_values": "multiplier",
    }


def test_slots_replay_from_the_csv_files_with_plain_text_commands(run, tmp_path):
    rng = np.random.default_rng(0)
    load = rng.uniform(0.1, 0.9, (40, 3)).round(3)
    sun = rng.uniform(0, 1, 40).round(3)
    folder = run(
        "ieee123",
        capacitors="random",
        regulators="native",
        load_profile=write_series(tmp_path / "load.csv", a=load[:, 0], b=load[:, 1], c=load[:, 2]),
        pv_profile=write_series(tmp_path / "pv.csv", sun=sun),
    ).folder
    ac, banks, taps, inverters, slots = (
        pd.read_csv(folder / f"{name}.csv")
        for name in ("voltages_ac", "capacitors", "regulators", "inverters", "slots")
    )
    assert taps["reg4a"].nunique() > 1
    kvar = {3: 50, 20: 80, 44: 100, 93: 100, 96: 100, 98: 100, 100: 100, 114: 60}

    def connection(bus):
        dss.Circuit.SetActiveBus(str(bus))
        nodes = dss.Bus.Nodes()
        kv = 4.16 if len(nodes) > 1 else 4.16 / 3**0.5
        return f"bus1={'.'.join(map(str, [bus, *nodes]))} phases={len(nodes)} kv={kv}"

    for slot in (0, 7, 23, 39):
        dss = plain_opendss(MODELS / "ieee123" / "master.dss")
        dss("set controlmode=off")
        commands = []
        for i, (name, kw) in enumerate([(each.Name(), each.kW()) for each in dss.Loads]):
            commands.append(f"edit load.{name} kw={kw * load[slot, i % 3]} pf=0.8")
        for bus, size in kvar.items():
            if banks.loc[slot, f"cap_{bus}"]:
                commands.append(f"new capacitor.x{bus} {connection(bus)} kvar={size}")
        for plant in inverters[inverters["slot"] == slot].itertuples():
            commands.append(
                f"new generator.{plant.inverter} {connection(plant.inverter[3:])} "
                f"kw={plant.p_kw} kvar={plant.q_setpoint_kvar} vminpu=0.5 vmaxpu=2"
            )
        commands += [f"edit transformer.{n} wdg=2 tap={t}" for n, t in row(taps, slot).items()]
        for command in commands:
            dss(command)
        solve(dss)
        assert voltages(dss, ac.columns[1:]) == pytest.approx(row(ac, slot).to_numpy(), abs=1e-6)

        recorded = slots.loc[slot]
        drawn = sum(dss.CktElement.TotalPowers()[0] for _ in dss.Loads)
        assert recorded["load_kw"] == pytest.approx(drawn, abs=0.02)
        assert recorded["losses_kw"] == pytest.approx(dss.Circuit.Losses()[0] / 1e3, abs=0.02)
        source = -np.array(dss.Circuit.TotalPower())
        assert recorded[["source_kw", "source_kvar"]].tolist() == pytest.approx(source, abs=0.02)
        assert recorded["pv_kw"] == pytest.approx(266 * sun[slot], abs=0.01)


def test_regulator_modes(run, tmp_path):
    master = write_feeder(tmp_path, SMALL, REGULATOR)
    profile = levels(tmp_path, 0.1, 1.0, 0.1)
    taps = {
        mode: run(master, regulators=mode, **profile).regulators["reg"].tolist()
        for mode in ("native", "locked", "neutral")
    }
    dss = plain_opendss(master)
    solve(dss)
    settled = float(dss("? transformer.reg.tap") or dss.Text.Result())
    assert settled > 1.05
    assert taps["locked"] == pytest.approx([settled] * 3)
    assert taps["neutral"] == [1, 1, 1]
    assert taps["native"][0] < 1.03 < 1.05 < taps["native"][1]
    assert taps["native"][2] < 1.03


def test_the_prediction_is_made_at_the_taps_that_the_slot_ended_with(run, tmp_path):
    master = write_feeder(tmp_path, SMALL, REGULATOR, PLANT)
    for inverters in ("corrected", "socp"):
        result = run(master, inverters=inverters, **levels(tmp_path, 0.1, 1.0, 0.1))
        assert result.regulators["reg"].diff().abs().max() > 0.02
        assert result.summary["error_max_pu"] < 5e-5


def test_a_file_that_turns_its_controls_off_keeps_its_taps(run, tmp_path):
    fixed = "edit transformer.reg wdg=2 tap=1.013\nset controlmode=off\n"
    result = run(write_feeder(tmp_path, SMALL, REGULATOR, fixed), slots=3)
    assert set(result.regulators["reg"]) == {1.013}
    assert any("controlmode=off" in warning for warning in result.summary["warnings"])


def test_kvar_survives_a_load_of_zero_kw(run, tmp_path):
    reactive = "new load.var bus1=b2 kv=12.47 kw=0 kvar=500\n"
    master = write_feeder(tmp_path, SMALL, reactive)
    result = run(master, **levels(tmp_path, 1.0, 0.0, 1.0))
    dss = plain_opendss(master)
    solve(dss)
    expected = voltages(dss, result.nodes["node"])
    assert row(result.voltages_ac, 2).to_numpy() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    "left_set",
    [
        "set mode=daily",
        "set loadmult=0.3",
        "set year=5",
        "set loadmodel=admittance",
    ],
)
def test_what_a_master_leaves_set_does_not_scale_the_run(run, tmp_path, left_set):
    parts = (
        SMALL,
        "new generator.g bus1=b1 kv=12.47 kw=300 pf=1\n"
        "new loadshape.s npts=2 interval=12 mult=[0.1 0.2]\nedit load.big daily=s\n",
    )
    profile = levels(tmp_path, 1.0, 0.5)
    clean = run(write_feeder(tmp_path, *parts), **profile)
    dirty = run(write_feeder(tmp_path, *parts, left_set, name="dirty.dss"), **profile)
    assert dirty.voltages_ac.to_numpy() == pytest.approx(clean.voltages_ac.to_numpy(), abs=2e-7)


def test_added_plants_deliver_at_low_sun_and_high_voltage(run, tmp_path):
    master = write_feeder(tmp_path, SMALL, "edit vsource.source pu=1.15\n")
    sun = write_series(tmp_path / "pv.csv", sun=[0.0, 0.05, 1.0])
    table = run(master, plants=[{"bus": "b2", "kw": 1000}], pv_profile=sun).inverters
    assert table["p_kw"].tolist() == pytest.approx([0, 50, 1000], abs=0.01)
    assert table["q_kvar"].tolist() == pytest.approx([-1000 * (1.08**2 - 1) ** 0.5] * 3, abs=0.01)


@pytest.mark.parametrize(
    "settings",
    [
        "",
        "varfollowinverter=yes",
        "%pminnovars=20 %pminkvarmax=60 %cutin=0 %cutout=0",
        "kvarmax=100 kvarmaxabs=60",
        "kva=400",
        "%pmpp=70 wattpriority=yes",
        "effcurve=efficiency p-tcurve=heat temperature=50 %cutin=2 %cutout=2",
        "conn=delta pf=0.9 pfpriority=yes",
    ],
)
@pytest.mark.parametrize("target_pu", [0.9, 1.1])
def test_a_users_plant_keeps_its_settings_and_is_asked_only_what_it_gives(
    run, tmp_path, settings, target_pu
):
    curves = (
        "new xycurve.efficiency npts=3 xarray=[0.1 0.4 1] yarray=[0.86 0.93 0.97]\n"
        "new xycurve.heat npts=2 xarray=[25 75] yarray=[1 0.8]\n"
    )
    plant = f"new pvsystem.p bus1=b2 kv=12.47 pmpp=500 kva=520 {settings}\n"
    sun = write_series(tmp_path / "pv.csv", sun=[0, 0.05, 0.15, 0.3, 0.5, 0.9, 1.2, 0.1])
    result = run(
        write_feeder(tmp_path, SMALL, curves, plant),
        pv_profile=sun,
        inverters="corrected",
        target_pu=target_pu,
        **levels(tmp_path, *[0.5] * 8),
    )
    table = result.inverters
    assert table["q_kvar"].to_numpy() == pytest.approx(table["q_setpoint_kvar"], abs=0.01)
    assert table["q_setpoint_kvar"].abs().to_numpy() == pytest.approx(table["q_limit_kvar"])
    assert table["q_limit_kvar"].max() > 50
    assert result.summary["error_max_pu"] < 1e-5


def test_both_reactive_limits(run, tmp_path):
    master = write_feeder(tmp_path, SMALL, PLANT)
    options = {
        "plants": [{"bus": "b1", "kw": 100}],
        "pv_profile": write_series(tmp_path / "pv.csv", sun=[0.6, 0.6]),
    }

    def limits(**more):
        return run(master, **options, **more).inverters["q_limit_kvar"][:2].tolist()

    own_now, own_fixed = np.sqrt(550**2 - np.array([300, 500]) ** 2)
    added_now, added_fixed = np.sqrt(108**2 - np.array([60, 100]) ** 2)
    assert limits() == pytest.approx([own_now, added_fixed], abs=1e-3)
    assert limits(reactive_limit="fixed") == pytest.approx([own_fixed, added_fixed], abs=1e-3)
    assert limits(reactive_limit="instantaneous") == pytest.approx([own_now, added_now], abs=1e-3)


def test_the_feeders_controls_do_not_override_the_controllers(run, tmp_path):
    meddlers = (
        CAPCONTROL.replace("onsetting=116 offsetting=121", "onsetting=50 offsetting=60"),
        "new xycurve.vv npts=2 xarray=[0.5 1.5] yarray=[-1 -1]\n"
        "new invcontrol.i mode=voltvar vvc_curve1=vv\n"
        "new fuse.f monitoredobj=line.b ratedcurrent=1\n",
    )
    plain = write_feeder(tmp_path, SMALL, BANKS, PLANT, REGULATOR)
    meddled = write_feeder(tmp_path, SMALL, BANKS, PLANT, REGULATOR, *meddlers, name="m.dss")
    results = [
        run(master, slots=5, fixed_state="11", synthetic_load="one-home")
        for master in (plain, meddled)
    ]
    assert results[1].capacitors["c2"].all()
    assert results[1].inverters["q_kvar"].tolist() == pytest.approx(
        results[1].inverters["q_setpoint_kvar"], abs=0.01
    )
    assert results[1].summary["cost_ac"] == pytest.approx(results[0].summary["cost_ac"], rel=0.2)


def test_a_bank_whose_terminal_was_opened_is_off_and_can_be_closed(run, tmp_path):
    opened = write_feeder(tmp_path, SMALL, BANKS, "open capacitor.c2 1\n", name="opened.dss")
    assert cosim.load_feeder(opened).banks.initial_steps.tolist() == [1, 0]
    closed = run(opened, slots=2, fixed_state="11").voltages_ac.to_numpy()
    expected = run(write_feeder(tmp_path, SMALL, BANKS), slots=2).voltages_ac.to_numpy()
    assert closed == pytest.approx(expected, abs=2e-7)


@pytest.mark.parametrize(
    ("size", "kvar"),
    [
        ("kvar=600 numsteps=3", [200, 400, 600]),
        ("numsteps=3 kvar=600", [600, 1200, 1800]),
        ("numsteps=3 kvar=[100 200 300]", [100, 200, 300]),
        ("numsteps=3 cuf=[1 2 4]", np.array([1, 3, 7]) * 377e-6 * 12.47**2 * 1e3),
    ],
)
def test_multi_step_banks_are_measured_step_by_step(run, tmp_path, size, kvar):
    master = write_feeder(tmp_path, SMALL, f"new capacitor.c bus1=src kv=12.47 {size}\n")
    assert cosim.load_feeder(master).banks.kvar == pytest.approx(kvar[-1:], rel=1e-3)

    class Staircase:
        def decide(self, observation):
            return [[0, 1, 2, 3, 0, 2][observation.interval]]

    result = run(
        master,
        capacitors=Staircase(),
        inverters="corrected",
        interval_slots=1,
        **levels(tmp_path, *[0.2] * 6),
    )
    supplied = result.slots["source_kvar"][0] - result.slots["source_kvar"]
    assert supplied.tolist() == pytest.approx([0, *kvar, 0, kvar[1]], rel=0.02, abs=0.01)
    assert result.intervals["switches"].tolist() == [3, 1, 1, 1, 3, 2]
    assert result.summary["error_max_pu"] < 1e-5


def test_disabled_devices_do_not_shift_the_others(run, tmp_path):
    disabled = (
        "new load.off bus1=b1 kv=12.47 kw=9000 enabled=no\n"
        "new pvsystem.off bus1=b1 kv=12.47 pmpp=9000 enabled=no\n"
        "new capacitor.off bus1=b1 kv=12.47 kvar=9000 enabled=no\n"
        "new line.off bus1=b1 bus2=nowhere enabled=no\n"
    )
    first, _, rest = SMALL.strip().partition("\n")
    with_them = write_feeder(tmp_path, first, "\n", disabled, rest, BANKS, PLANT, name="off.dss")
    without = write_feeder(tmp_path, SMALL, BANKS, PLANT)
    options = {"slots": 20, "start_slot": 700, "capacitors": "random"}
    a, b = (run(master, **options) for master in (with_them, without))
    pd.testing.assert_frame_equal(a.voltages_ac, b.voltages_ac, check_like=True, atol=2e-7)


def test_native_banks_follow_their_capcontrols(run, tmp_path):
    master = write_feeder(tmp_path, SMALL, BANKS, CAPCONTROL)
    values = [0.1, 1.5, 1.5, 0.1, 1.5, 0.1]
    result = run(master, capacitors="native", inverters="corrected", **levels(tmp_path, *values))
    dss, expected = plain_opendss(master), []
    for level in values:
        dss(f"set loadmult={level}")
        solve(dss)
        dss.Circuit.SetActiveElement("capacitor.c2")
        expected.append(int(abs(dss.CktElement.TotalPowers()[1]) > 1))
    assert result.capacitors["c2"].tolist() == expected == [0, 1, 1, 0, 1, 0]
    assert result.summary["switches"] == 5
    assert result.summary["error_max_pu"] < 1e-5

    limited = run(master, capacitors="native", max_daily_operations=2, **levels(tmp_path, *values))
    assert limited.capacitors["c2"].tolist() == [0, 1, 1, 1, 1, 1]
    left_out = run(master, uncontrolled_banks=["c2"], **levels(tmp_path, *values))
    assert left_out.capacitors["c2"].tolist() == expected
    assert left_out.summary["switches"] == 0


def test_hunting_controls_are_held_and_flagged(run, tmp_path):
    hunting = CAPCONTROL.replace("onsetting=116 offsetting=121", "onsetting=118 offsetting=118.2")
    master = write_feeder(tmp_path, SMALL, BANKS, hunting)
    result = run(
        master, capacitors="native", inverters="corrected", **levels(tmp_path, 0.1, 0.85, 0.1)
    )
    assert result.slots["status"].tolist() == ["ok", "controls_unsettled", "ok"]
    assert result.summary["error_max_pu"] < 1e-5


def test_a_bank_that_waited_while_another_hunted_still_switches(run, tmp_path):
    hunting = CAPCONTROL.replace("onsetting=116 offsetting=121", "onsetting=118 offsetting=118.2")
    waiting = "new capcontrol.c1 capacitor=c1 element=line.a type=current ctratio=1 on=60 off=50"
    master = write_feeder(tmp_path, SMALL, BANKS, hunting, f"{waiting} delay=900")
    result = run(master, capacitors="native", **levels(tmp_path, 0.1, 0.7, 2))
    assert result.slots["status"].tolist() == ["ok", "controls_unsettled", "ok"]
    dss = plain_opendss(master)
    for slot, load in ((0, 0.1), (2, 2)):
        dss(f"set loadmult={load}\nsolve")
        closed = [bank.States()[0] for bank in dss.Capacitors]
        assert result.capacitors.loc[slot, ["c1", "c2"]].tolist() == closed == [slot // 2] * 2


def test_a_slot_that_does_not_converge_is_marked_and_harms_no_other(run, tmp_path):
    good = run("sce47", **levels(tmp_path, *[0.3] * 12))
    bad = run("sce47", **levels(tmp_path, 0.3, 40, *[0.3] * 10))
    assert bad.slots["status"].tolist() == ["ok", "not_converged", *["ok"] * 10]
    assert row(bad.voltages_ac, 1).isna().all()
    assert bad.slots.loc[1, ["cost_ac", "error_max_pu", "losses_kw"]].isna().all()
    kept = bad.slots["status"] == "ok"
    assert bad.slots["cost_ac"][kept].sum() == pytest.approx(bad.summary["cost_ac"])
    assert bad.summary["v_min_pu"] > 0.95
    night = slice(2, None)
    assert bad.voltages_ac[night].to_numpy() == pytest.approx(
        good.voltages_ac[night].to_numpy(), abs=3e-7
    )
    assert any("did not converge" in warning for warning in bad.summary["warnings"])


@pytest.mark.parametrize("policy", ["dqn", "dqn-paper"])
def test_a_learner_skips_an_interval_that_did_not_converge(run, tmp_path, policy):
    values = [0.3] * 25
    values[12] = 40
    result = run("sce47", capacitors=policy, inverters="corrected", **levels(tmp_path, *values))
    assert result.intervals["loss"].isna().tolist()[1:] == [False, True, False, False]


def test_ten_failures_in_a_row_stop_the_run_with_everything_saved(cli, tmp_path):
    profile = levels(tmp_path, *[0.3] * 7, *[40] * 20)["load_profile"]
    done = cli(
        "run", "sce47", "--load-profile", profile, "--load-values", "multiplier", "--out", "o"
    )
    assert done.exit_code == 1
    assert "ten slots in a row" in done.output
    with pytest.warns(UserWarning, match="17 of 27"):
        result = cosim.load_result("o")
    assert result.summary["status"] == "failed"
    assert result.slots["status"].tolist() == ["ok"] * 7 + ["not_converged"] * 10
    assert result.intervals["cost_ac"].isna().tolist() == [False, False, True, True]


def test_loads_that_draw_far_less_than_asked_are_flagged(run, tmp_path):
    result = run(write_feeder(tmp_path, SMALL), **levels(tmp_path, 12, 12))
    assert result.summary["v_min_pu"] < 0.8
    assert any("loads drew" in warning for warning in result.summary["warnings"])


def test_a_leading_cvr_load_on_the_edge_of_its_band_is_solved_and_flagged(run, tmp_path):
    edge = (
        "edit vsource.source pu=1.04\nbatchedit load..* enabled=no\n"
        "new load.cvr bus1=b2 kv=12.47 kw=100 kvar=-600 model=4 cvrwatts=0.8 cvrvars=3\n"
    )
    master = write_feeder(tmp_path, SMALL, edge)
    result = run(master, inverters="corrected", **levels(tmp_path, *np.linspace(0.5, 1.0, 30)))
    assert set(result.slots["status"]) == {"ok", "load_band_opened"}
    assert result.slots["status"].iloc[-1] == "ok"
    assert result.summary["error_max_pu"] < 1e-5
    for slot in (result.slots["status"].eq("load_band_opened").idxmax(), 29):
        dss = plain_opendss(cosim.export_dss(result.folder, slot))
        expected = row(result.voltages_ac, slot).to_numpy()
        assert voltages(dss, result.nodes["node"]) == pytest.approx(expected, abs=1e-6)


def test_runs_in_threads_do_not_share_an_engine(tmp_path):
    def tables(seed, name):
        folder = tmp_path / f"{name}{seed}"
        cosim.run("sce47", capacitors="random", slots=150, seed=seed, out=folder)
        return table_bytes(folder)

    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(tables, range(3), ["thread"] * 3))
    assert together == [tables(seed, "serial") for seed in range(3)]


def test_a_new_thread_can_use_the_engine_after_the_environment_has_grown():
    code = """
import os, threading, cosim
os.environ["BEFORE"] = "1"
cosim.load_feeder("sce47")
os.environ.update({f"AFTER_{i}": "x" * 50 for i in range(2000)})
litter = [b"\\xff" * size for size in range(520, 4000, 4)]
threading.Thread(target=lambda: print(cosim.load_feeder("sce47").name)).start()
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stdout.strip()) == (0, "sce47")


def test_an_invcontrol_leaves_no_curtailment_behind(run, tmp_path):
    volt_watt = (
        "new xycurve.vw npts=4 xarray=[0.5 0.9 1.1 1.5] yarray=[1 1 0 0]\n"
        "new invcontrol.i mode=voltwatt voltwatt_curve=vw\n"
    )
    master = write_feeder(tmp_path, SMALL, PLANT, volt_watt, bases=f"{BASES}solve")
    sun = write_series(tmp_path / "pv.csv", sun=[1.0, 1.0])
    result = run(master, pv_profile=sun, curtail=True, v_min_pu=0.8)
    assert result.inverters["p_kw"].tolist() == pytest.approx([500, 500], abs=0.01)
    assert any("invcontrol.i" in warning for warning in result.summary["warnings"])


def test_load_kw_is_the_loads_alone(run, tmp_path):
    others = (
        "new reactor.r bus1=b1 kv=12.47 kvar=100 rp=1000\nnew generator.g bus1=b2 kv=12.47 kw=300\n"
    )
    result = run(write_feeder(tmp_path, SMALL, others), **levels(tmp_path, 0.5, 0.5))
    assert result.slots["load_kw"].tolist() == pytest.approx([1100, 1100], abs=0.01)


def test_a_positive_sequence_circuit_reports_one_phase_throughout(run, tmp_path):
    master = write_feeder(tmp_path, SMALL, PLANT, "calcvoltagebases\nmakeposseq\n")
    result = run(master, pv_profile=write_series(tmp_path / "pv.csv", sun=[0.3, 0.3]))
    first, plant = result.slots.iloc[0], result.inverters.iloc[0]
    assert plant["p_kw"] == pytest.approx(
        0.3 * cosim.load_feeder(master).inverters.rated_kw[0], abs=0.01
    )
    assert plant["q_kvar"] == pytest.approx(plant["q_setpoint_kvar"], abs=0.01)
    supplied = first["source_kw"] + first["pv_kw"]
    assert supplied == pytest.approx(first["load_kw"] + first["losses_kw"], abs=0.01)
