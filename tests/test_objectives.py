"""Losses, energy, the band and curtailment, against a direct search on OpenDSS itself."""

from itertools import product

import numpy as np
import pytest
from feeders import LINE, SMALL, plain_opendss, solve, voltages, write_feeder, write_series
from scipy.optimize import minimize

import cosim

IDEAL = "%cutin=0 %cutout=0 vmaxpu=1.5"
UNBALANCED = f"""
new circuit.u basekv=12.47 bus1=src r1=0.05 x1=0.3 r0=0.05 x0=0.3
new line.a bus1=src bus2=in length=1 {LINE}
new transformer.r phases=3 buses=[in out] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.5 %loadloss=0.2
new regcontrol.r transformer=r winding=2 vreg=122 band=2 ptratio=60
new line.b bus1=out bus2=mid length=3 {LINE}
new line.c bus1=mid.2 bus2=spur.2 phases=1 length=2 {LINE}
new load.z bus1=mid kv=12.47 kw=1200 kvar=600 model=2
new load.i bus1=mid.1.3 phases=1 conn=delta kv=12.47 kw=500 kvar=250 model=5
new load.p bus1=spur.2 phases=1 kv=7.2 kw=350 kvar=150 vminpu=0.8 vmaxpu=1.2
new capacitor.c bus1=mid kv=12.47 kvar=600
new pvsystem.three bus1=mid kv=12.47 pmpp=500 kva=700 {IDEAL}
new pvsystem.one bus1=spur.2 phases=1 kv=7.2 pmpp=150 kva=300 {IDEAL}
"""
SUNNY = f"""
new circuit.s basekv=12.47 pu=1.03 bus1=src r1=0.05 x1=0.3 r0=0.05 x0=0.3
new line.a bus1=src bus2=near length=0.3 {LINE}
new line.b bus1=near bus2=far length=9 r1=0.7 x1=0.4 r0=1.2 x0=1.4 units=km
new load.far bus1=far kv=12.47 kw=100 kvar=20
new pvsystem.near bus1=near kv=12.47 pmpp=500 kva=510 {IDEAL}
new pvsystem.small bus1=far kv=12.47 pmpp=500 kva=510 {IDEAL}
new pvsystem.large bus1=far kv=12.47 pmpp=1500 kva=1530 {IDEAL}
"""


def steady(folder, load=0.8, sun=0.5, slots=15):
    return {
        "load_profile": write_series(folder / "load.csv", all=np.broadcast_to(load, slots)),
        "pv_profile": write_series(folder / "pv.csv", sun=np.broadcast_to(sun, slots)),
        "load_values": "multiplier",
        "pv_values": "multiplier",
        "inverters": "corrected",
    }


class DirectSearch:
    """Minimises an objective over the setpoints, with OpenDSS as a black box."""

    def __init__(self, result, objective):
        self.dss, self.nodes = (
            plain_opendss(cosim.export_dss(result.folder, 0)),
            result.nodes["node"],
        )
        first = result.inverters[result.inverters["slot"] == 0]
        self.names, self.limits = first["inverter"].tolist(), first["q_limit_kvar"].to_numpy()
        self.objective = objective

    def at(self, shares):
        for name, kvar in zip(self.names, shares * self.limits, strict=True):
            self.dss(f"edit pvsystem.{name} kvar={kvar}")
        solve(self.dss)
        circuit = self.dss.Circuit
        kw = circuit.Losses()[0] / 1e3 if self.objective == "losses" else -circuit.TotalPower()[0]
        return kw, voltages(self.dss, self.nodes)

    def best(self):
        """Return the least kW with every voltage in the band, or infinity."""
        found = minimize(
            lambda x: self.at(x)[0],
            np.zeros(len(self.names)),
            bounds=[(-1, 1)] * len(self.names),
            constraints={"type": "ineq", "fun": lambda x: 1e3 * (0.05 - abs(self.at(x)[1] - 1))},
            options={"eps": 1e-4, "ftol": 1e-5, "maxiter": 15},
        )
        kw, v_pu = self.at(found.x)
        return kw if abs(v_pu - 1).max() < 0.05 + 1e-6 else np.inf


COLUMN = {"losses": "losses_kw", "energy": "source_kw"}


@pytest.mark.parametrize("objective", COLUMN)
@pytest.mark.parametrize("load", [0.5, 1.3])
def test_the_inverters_get_the_saving_that_a_direct_search_finds(run, tmp_path, objective, load):
    master, options = write_feeder(tmp_path, UNBALANCED), steady(tmp_path, load, slots=3)
    result = run(master, objective=objective, regulators="neutral", **options)
    search = DirectSearch(result, objective)
    idle, best = search.at(np.zeros(2))[0], search.best()
    ours = result.slots[COLUMN[objective]]
    assert abs(ours - best).max() < 0.01 * abs(idle - best)
    assert result.summary["time_out_of_band"] == 0
    assert result.summary["cost_ac"] == pytest.approx(ours.sum() / 60, rel=1e-5)


@pytest.mark.parametrize("objective", COLUMN)
def test_banks_and_taps_get_the_saving_that_a_direct_search_finds(run, tmp_path, objective):
    master, options = write_feeder(tmp_path, UNBALANCED), steady(tmp_path)
    options |= {"objective": objective, "regulators": "controlled", "tap_cost": 0}
    results = [
        run(master, capacitors=p, **options)
        for p in ("dqn", "greedy", "smoothed", "oracle", "best-fixed")
    ]
    search, found = DirectSearch(results[0], objective), []
    search.dss("close capacitor.c 1")
    for bank, position in product((0, 1), range(-8, 9)):
        search.dss(f"edit capacitor.c states=[{bank}]")
        search.dss(f"edit transformer.r wdg=2 tap={1 + position * 0.00625}")
        found.append(search.best())
    written = (
        run(master, **steady(tmp_path) | {"inverters": "off"}).slots[COLUMN[objective]].iloc[-1]
    )
    for result in results:
        assert abs(result.slots[COLUMN[objective]].iloc[-1] - min(found)) < 0.01 * (
            written - min(found)
        )
        assert result.summary["time_out_of_band"] == 0


@pytest.mark.parametrize("objective", COLUMN)
def test_the_oracle_with_held_taps_equals_brute_force(run, tmp_path, objective):
    master = write_feeder(tmp_path, UNBALANCED)
    options = steady(tmp_path, np.repeat([0.1, 2.0, 0.5], 5)) | {
        "objective": objective,
        "regulators": "neutral",
    }
    each = [run(master, fixed_state=state, **options).intervals["cost_total"] for state in "01"]
    assert len(set(np.argmin(each, axis=0))) == 2
    oracle = run(master, capacitors="oracle", **options).summary["cost_total"]
    assert oracle == pytest.approx(np.min(each, axis=0).sum(), rel=1e-4)


@pytest.mark.parametrize("inverters", ["lindistflow", "socp", "socp-relaxed"])
def test_a_controller_that_cannot_serve_an_objective_says_which_can(run, inverters):
    with pytest.raises(cosim.InputError, match=r"cannot serve --objective losses.*corrected"):
        run("sce47", inverters=inverters, objective="losses")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"v_min_pu": 1.0, "v_max_pu": 0.99}, "must be below --v-max-pu"),
        ({"curtail": True, "enforce_band": False}, "needs --enforce-band"),
        ({"inverters": "socp", "enforce_band": True}, "cannot enforce the band"),
        ({"switch_cost": "some"}, "--switch-cost is 'some'"),
    ],
)
def test_settings_that_cannot_work_are_refused(run, options, message):
    with pytest.raises(cosim.InputError, match=message):
        run("sce47", **options)


def test_the_band_comes_before_the_objective_only_where_it_is_enforced(run, tmp_path):
    master = write_feeder(tmp_path, UNBALANCED)
    options = steady(tmp_path, slots=2) | {
        "objective": "energy",
        "regulators": "neutral",
        "v_min_pu": 0.985,
    }
    kept, free = run(master, **options).summary, run(master, enforce_band=False, **options).summary
    assert free["v_min_pu"] < 0.98 < 0.985 <= kept["v_min_pu"] < 0.9852
    assert free["cost_ac"] < kept["cost_ac"]
    assert (free["time_out_of_band"], kept["time_out_of_band"]) == (1, 0)


def test_a_band_that_cannot_be_kept_gets_the_least_violation_and_names_the_nodes(run, tmp_path):
    master = write_feeder(tmp_path, UNBALANCED)
    result = run(master, objective="energy", regulators="neutral", **steady(tmp_path, 2.6, slots=2))
    search = DirectSearch(result, "energy")

    def violation(v_pu):
        return (np.maximum(0.95**2 - v_pu**2, 0) ** 2).sum()

    least = minimize(
        lambda x: 1e4 * violation(search.at(x)[1]),
        [0, 0],
        bounds=[(-1, 1)] * 2,
        options={"eps": 1e-4},
    )
    last = result.voltages_ac.iloc[-1, 1:]
    assert 0 < 1e4 * violation(last.to_numpy()) <= 1.01 * least.fun
    assert result.summary["status_counts"] == {"ok": 2}
    (warning,) = [text for text in result.summary["warnings"] if "could not be kept" in text]
    assert {node for node in last.index if f"{node} in 2" in warning} == set(
        last.index[last < 0.95]
    )
    assert ((result.nodes["time_out_of_band"] == 1).to_numpy() == (last < 0.95)).all()


def test_power_is_shed_last_and_fairly(run, tmp_path):
    master = write_feeder(tmp_path, SUNNY)
    options = steady(tmp_path, 1.0, [0.1, 0.45, 1.0], 3) | {"objective": "energy"}
    without, result = run(master, **options), run(master, curtail=True, **options)
    assert without.slots["nodes_out_of_band"].tolist() == [0, 0, 3]
    assert result.summary["time_out_of_band"] == 0
    assert result.slots["curtailed_kw"].tolist()[:2] == [0, 0]
    assert result.slots["v_max_pu"][2] > 1.0498
    last = result.inverters[result.inverters["slot"] == 2].set_index("inverter")
    assert last["q_kvar"].to_numpy() == pytest.approx(-last["q_limit_kvar"], rel=1e-3)
    assert last["p_kw"]["near"] == pytest.approx(500, abs=0.01)
    assert last["p_kw"]["small"] / 500 == pytest.approx(last["p_kw"]["large"] / 1500, rel=1e-3)
    assert last["p_kw"]["small"] < 400


def test_a_bank_opens_before_power_is_shed(run, tmp_path):
    master = write_feeder(tmp_path, SUNNY, "new capacitor.c bus1=far kv=12.47 kvar=2000\n")
    options = steady(tmp_path, 1.0, [0.1, 0.1, 0.45], 3) | {"curtail": True, "switch_cost": 1}
    assert run(master, **options).summary["curtailed_kwh"] > 0
    result = run(master, capacitors="greedy", **options)
    assert (result.summary["curtailed_kwh"], result.summary["time_out_of_band"]) == (0, 0)


def test_the_margin_follows_the_swings(run, tmp_path):
    master, lowest = write_feeder(tmp_path, UNBALANCED), []
    for swing in (0.0, 0.4):
        load = 0.8 + swing * np.resize([1, -1, 0.0, 0.0, 0.0], 40)
        options = steady(tmp_path, load, slots=40) | {
            "inverters": "off",
            "regulators": "controlled",
        }
        result = run(master, objective="energy", capacitors="smoothed", **options)
        assert result.summary["time_out_of_band"] == 0
        assert result.intervals["tap_steps"][3:].sum() == 0
        lowest.append(result.slots["v_min_pu"].iloc[-1])
    assert lowest[0] < 0.957 < lowest[1]


@pytest.mark.parametrize("policy", ["dqn", "greedy", "oracle"])
def test_a_users_controller_is_costed_as_the_same_built_in_one(run, policy):
    class Zeros:
        def decide(self, slot):
            return np.zeros(len(slot.pv_kw))

    class Claiming(Zeros):
        response_to_switching = "optimise"

    options = {"capacitors": policy, "slots": 60, "start_slot": 600}
    off, own, claiming = (
        run("sce47", inverters=i, **options) for i in ("off", Zeros(), Claiming())
    )
    assert own.capacitors.equals(off.capacitors)
    assert claiming.summary["cost_total"] > 1.2 * own.summary["cost_total"]


def test_the_oracle_plans_with_a_users_own_setpoints(run, tmp_path):
    class Absorbing:
        calls = 0

        def decide(self, slot):
            self.calls += 1
            return slot.q_min_kvar

    master = write_feeder(tmp_path, UNBALANCED)
    options = steady(tmp_path, np.repeat([0.05, 0.3, 1.0], 5)) | {"regulators": "neutral"}
    each = [
        run(master, fixed_state=s, **options | {"inverters": Absorbing()}).intervals["cost_ac"]
        for s in "01"
    ]
    own = Absorbing()
    oracle = run(master, capacitors="oracle", **options | {"inverters": own})
    idle = run(master, capacitors="oracle", **options | {"inverters": "off"})
    assert oracle.summary["cost_total"] == pytest.approx(np.min(each, axis=0).sum(), rel=1e-5)
    assert not oracle.capacitors.equals(idle.capacitors)
    assert own.calls == 15


def test_a_policy_allows_for_the_volt_var_curve(run, tmp_path):
    """The curve is steep, so that most of a bank's effect is taken back by the inverter."""
    plant = f"new pvsystem.big bus1=b2 kv=12.47 pmpp=10 kva=2500 {IDEAL}\n"
    master = write_feeder(
        tmp_path, SMALL, plant, "new capacitor.c bus1=b1 kv=12.47 kvar=4000 numsteps=4\n"
    )
    curve = {"v_pu": [0.99, 1.01], "q_share": [0.44, -0.44]}
    options = steady(tmp_path, 1.0, 0.0, 10) | {"inverters": "voltvar", "voltvar": curve}
    costs = [run(master, fixed_state=str(s), **options).slots["cost_ac"].iloc[-1] for s in range(5)]
    for start in "04":
        result = run(master, capacitors="greedy", fixed_state=start, **options)
        assert result.capacitors["c"].iloc[-1] == np.argmin(costs)


def test_nothing_is_shed_for_a_node_that_the_plants_cannot_help(run, tmp_path):
    text = SUNNY.replace("pu=1.03", "pu=1.053").replace("kw=100 kvar=20", "kw=2500 kvar=900")
    text = text.replace("length=0.3", "length=0.01").replace("r1=0.05 x1=0.3", "r1=0.001 x1=0.003")
    options = steady(tmp_path, 1.0, 0.5, 2) | {"curtail": True}
    summary = run(write_feeder(tmp_path, text), **options).summary
    assert (summary["curtailed_kwh"], summary["time_out_of_band"]) == (0, 1)


def test_a_setting_that_does_nothing_gets_a_warning(run, tmp_path):
    options = steady(tmp_path, slots=1) | {"inverters": "off", "curtail": True, "max_daily_taps": 3}
    warnings = " ".join(run(write_feeder(tmp_path, UNBALANCED), **options).summary["warnings"])
    assert "--curtail does nothing" in warnings
    assert "--max-daily-taps does nothing" in warnings
