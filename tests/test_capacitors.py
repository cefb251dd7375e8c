"""The capacitor policies against brute force, and what each may know."""

import tracemalloc
from itertools import product

import numpy as np
import pandas as pd
import pytest
import torch
from feeders import BANKS, LINE, PLANT, SMALL, table_bytes, write_feeder, write_series

import cosim
from cosim.control.switching.learning._dqn_paper import HyperQNetwork
from cosim.control.switching.learning._learner import as_stored

CAUSAL = ["dqn", "dqn-paper", "greedy", "fixed", "random", "realtime", "native"]
STATES = ["00", "01", "10", "11"]
MULTI_STEP = (
    "new capacitor.c1 bus1=b1 kv=12.47 kvar=600\n"
    "new capacitor.c2 bus1=b2 kv=12.47 kvar=1200 numsteps=2\n"
)


@pytest.fixture
def small(tmp_path):
    return write_feeder(tmp_path, SMALL, BANKS, PLANT.replace("kva=550", "kva=510"))


def profiles(tmp_path, load, name="load"):
    return {
        "load_profile": write_series(tmp_path / f"{name}.csv", all=load),
        "pv_profile": write_series(tmp_path / f"{name}-pv.csv", sun=np.ones(len(load))),
    }


def many_banks(tmp_path, count):
    text = "new circuit.long basekv=12.47 bus1=n0 r1=0.05 x1=0.3 r0=0.05 x0=0.3\n"
    for i in range(1, count + 1):
        parent = i - 1 if i % 4 else max(i - 4, 0)
        text += (
            f"new line.l{i} bus1=n{parent} bus2=n{i} length=0.8 {LINE}\n"
            f"new load.d{i} bus1=n{i} kv=12.47 kw=100 kvar=60\n"
            f"new capacitor.c{i} bus1=n{i} kv=12.47 kvar=150\n"
        )
    return write_feeder(tmp_path, text, name=f"banks{count}.dss")


@pytest.mark.parametrize("switch_cost", [0, 0.004])
@pytest.mark.parametrize("inverters", ["lindistflow", "corrected"])
def test_the_hindsight_policies_equal_brute_force(run, tmp_path, switch_cost, inverters):
    master = write_feeder(tmp_path, SMALL, MULTI_STEP, PLANT)
    load = np.repeat([0.15, 0.9, 0.5, 0.2, 0.7], 2)
    options = {"interval_slots": 2, "inverters": inverters, **profiles(tmp_path, load)}
    states = np.array(list(product(range(2), range(3))))
    costs = [run(master, fixed_state=f"{a}{b}", **options).intervals["cost_ac"] for a, b in states]
    costs = np.array(costs)

    def total(path):
        moves = np.abs(np.diff([[1, 2], *states[list(path)]], axis=0)).sum()
        return costs[path, range(5)].sum() + switch_cost * moves

    totals = {path: total(path) for path in product(range(6), repeat=5)}
    best_fixed = min(totals[(state,) * 5] for state in range(6))
    assert min(totals.values()) < 0.95 * best_fixed
    for policy, expected in (("oracle", min(totals.values())), ("best-fixed", best_fixed)):
        summary = run(master, capacitors=policy, switch_cost=switch_cost, **options).summary
        assert summary["cost_total"] == pytest.approx(expected, rel=1e-5)
        assert summary["sees_future"]
        assert "AC-corrected model" in summary["searched_on"]


def test_the_oracle_on_many_states_is_near_brute_force(run, tmp_path):
    master, options = many_banks(tmp_path, 5), {"slots": 8, "interval_slots": 2, "add_pv": 2}
    costs = [
        run(master, fixed_state="".join(state), **options).intervals["cost_ac"]
        for state in product("01", repeat=5)
    ]
    oracle = run(master, capacitors="oracle", **options).summary
    assert oracle["cost_total"] == pytest.approx(np.min(costs, axis=0).sum(), rel=0.005)
    assert "linearised" in oracle["searched_on"]


def test_the_oracle_on_4096_priced_states_needs_little_memory(run, tmp_path):
    banks = "".join(f"new capacitor.c{i} bus1=b2 kv=12.47 kvar={10 + i}\n" for i in range(12))
    master = write_feeder(tmp_path, SMALL, banks)
    tracemalloc.start()
    try:
        result = run(master, capacitors="oracle", switch_cost=1e-9, fixed_state="0" * 12, slots=10)
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()
    assert result.summary["switches"] == 12


def test_a_hindsight_search_says_when_its_model_had_no_solution(run, tmp_path):
    options = {"load_values": "multiplier", **profiles(tmp_path, [0.3, 40, 0.3])}
    warnings = run("sce47", capacitors="best-fixed", **options).summary["warnings"]
    assert any("In 1 slots the model had no solution" in warning for warning in warnings)


def test_greedy_takes_the_state_that_was_best_in_the_last_interval(run, small, tmp_path):
    options = profiles(tmp_path, np.repeat([0.1, 0.9, 0.45, 0.2, 0.6, 0.1], 5))
    slots = [run(small, fixed_state=state, **options).slots for state in STATES]
    best = np.argmin([table.groupby("interval")["cost_model"].sum() for table in slots], axis=0)
    taken = run(small, capacitors="greedy", **options).capacitors[::5]
    assert len(set(best)) > 2
    assert (2 * taken["c1"] + taken["c2"]).tolist() == [3, *best[:-1]]
    assert run(small, capacitors="greedy", switch_cost=100, **options).summary["switches"] == 0


def test_greedy_is_not_misled_by_an_inexact_relaxation(run, tmp_path):
    options = {"capacitors": "greedy", **profiles(tmp_path, [0.2] * 6)}
    relaxed, linear = (
        run("sce47", inverters=i, **options) for i in ("socp-relaxed", "lindistflow")
    )
    assert relaxed.summary["inexact_slots"] >= 5
    assert relaxed.capacitors.equals(linear.capacitors)
    assert relaxed.summary["switches"] > 0


def test_realtime_switches_within_an_interval_and_rounds_the_relaxed_optimum(run, tmp_path):
    master = write_feeder(
        tmp_path, SMALL, "new capacitor.c bus1=b2 kv=12.47 kvar=2400 numsteps=4\n"
    )
    options = profiles(tmp_path, [0.05, 0.3, 0.9, 0.6, 0.1])
    costs = [
        run(master, fixed_state=str(steps), **options).slots["cost_model"] for steps in range(5)
    ]
    taken = run(master, capacitors="realtime", **options).capacitors["c"]
    assert taken.nunique() > 2
    assert taken.tolist() == np.argmin(costs, axis=0).tolist()


@pytest.mark.parametrize("policy", CAUSAL)
def test_no_decision_depends_on_later_slots(run, tmp_path, policy):
    control = (
        "new capcontrol.c capacitor=c2 element=line.b terminal=2 type=voltage ptratio=60 "
        "onsetting=117 offsetting=121\n"
    )
    master = write_feeder(tmp_path, SMALL, BANKS, PLANT, control)
    rng, k = np.random.default_rng(0), 151
    load = np.repeat(rng.uniform(0.05, 1.4, 60), 5)
    changed = np.concatenate([load[: k + 1], 1.45 - load[k + 1 :]])
    settings = {"capacitors": policy, "dqn_paper": {"epsilon_step_intervals": 2}}
    a, b = (
        run(master, **settings, **profiles(tmp_path, x, name))
        for name, x in (("a", load), ("b", changed))
    )
    for name in ("capacitors", "inverters"):
        first, second = (getattr(result, name) for result in (a, b))
        pd.testing.assert_frame_equal(first[first["slot"] <= k], second[second["slot"] <= k])
    assert not a.inverters.equals(b.inverters)
    if policy != "realtime" and policy != "native":
        # The decision for the interval that holds slot k was made before that slot.
        assert a.capacitors[:155].equals(b.capacitors[:155])


@pytest.mark.parametrize("policy", ["dqn", "dqn-paper", "greedy", "random", "realtime"])
def test_the_daily_limit_binds_and_renews_at_midnight(run, tmp_path, policy):
    master = write_feeder(tmp_path, SMALL, MULTI_STEP)
    load = np.tile(np.repeat([0.05, 1.0], 4), 12)
    profile = tmp_path / "load.csv"
    np.savetxt(profile, load)
    options = {"slot_minutes": 30, "interval_slots": 1, "load_profile": profile}
    table = run(master, capacitors=policy, max_daily_operations=3, **options).capacitors
    moves = np.abs(np.diff([[1, 2], *table[["c1", "c2"]].to_numpy()], axis=0)).reshape(2, 48, 2)
    assert moves.sum(axis=1).max(axis=1).tolist() == [3, 3]


def test_switching_cost_and_running_mean_add_up(run):
    result = run("sce47", capacitors="random", switch_cost=0.5, slots=53)
    table = result.intervals
    states = np.vstack([np.ones(3), result.capacitors.iloc[::5, 1:]])
    assert table["switches"].tolist() == np.abs(np.diff(states, axis=0)).sum(axis=1).tolist()
    by_interval = result.slots.groupby("interval")["cost_ac"].sum()
    assert table["cost_total"].to_numpy() == pytest.approx(by_interval + 0.5 * table["switches"])
    assert table["cost_running_mean"].to_numpy() == pytest.approx(
        table["cost_total"].expanding().mean()
    )
    by_slot = ((result.voltages_ac.iloc[:, 1:] ** 2 - 1) ** 2).sum(axis=1)
    assert result.slots["cost_ac"].to_numpy() == pytest.approx(by_slot, rel=1e-4)


def test_the_papers_dqn_learns_a_state_dependent_policy(run, tmp_path):
    master = write_feeder(tmp_path, SMALL, "new capacitor.c bus1=b2 kv=12.47 kvar=2000\n")
    # Light and heavy load take turns, so the last interval tells which is next.
    options = {"interval_slots": 1, **profiles(tmp_path, np.tile([0.05, 1.0], 600))}

    def final_cost(**more):
        return run(master, **options, **more).intervals["cost_total"][-300:].mean()

    rivals = [final_cost(capacitors="random"), *(final_cost(fixed_state=s) for s in "01")]
    assert final_cost(capacitors="dqn-paper") < 0.25 * min(rivals)


def test_the_papers_epsilon_schedule(run, small):
    table = run(small, capacitors="dqn-paper", slots=520, interval_slots=1).intervals
    tau = table["interval"] + 1
    assert table["epsilon"].to_numpy() == pytest.approx(np.maximum(1 - 0.1 * (tau // 50), 0))
    assert table["loss"].notna().all()


def test_the_hyper_network_equals_its_networks_one_by_one(run):
    agent = torch.load(
        run("ieee123", capacitors="dqn-paper", slots=100).folder / "agent.pt", weights_only=True
    )
    weights = agent["weights"]
    assert [tuple(w.shape) for w in weights[2::2]] == [(64, 44, 12), (64, 12, 4)]
    states = torch.rand(3, weights[0].shape[1], generator=torch.Generator().manual_seed(0))
    network = HyperQNetwork(states.shape[1], (44, 12), actions=256, groups=64)
    for ours, stored in zip(as_stored(list(network.parameters())), weights, strict=True):
        ours.copy_(stored)
    together = network(states).split(4, dim=1)
    assert torch.cat(together).std() > 0
    for k in range(64):
        w1, b1, w2, b2, w3, b3 = (weight[k] for weight in weights)
        alone = torch.sigmoid(torch.relu(torch.relu(states @ w1 + b1) @ w2 + b2) @ w3 + b3)
        assert torch.allclose(together[k], alone, atol=1e-6)


def test_learning_beats_the_same_agent_frozen_and_carries_over_to_other_data(run, small, tmp_path):
    rng = np.random.default_rng(0)
    # A slow swing under heavy noise: the last interval alone is a poor guide.
    load = np.clip(0.5 + 0.3 * np.sin(np.arange(1400) / 60) + rng.normal(0, 0.25, 1400), 0, 1.4)
    options = {
        "capacitors": "dqn",
        "interval_slots": 1,
        "switch_cost": 0.001,
        **profiles(tmp_path, load),
    }
    agent = run(small, slots=800, **options).folder / "agent.pt"
    later = {"start_slot": 800, "freeze_agent": True, **options}
    trained, untrained = run(small, agent=agent, **later), run(small, **later)
    assert trained.summary["cost_total"] < 0.9 * untrained.summary["cost_total"]
    assert trained.intervals["loss"].isna().all()
    saved = [
        torch.load(path, weights_only=True)["weights"]
        for path in (agent, trained.folder / "agent.pt")
    ]
    assert all(map(torch.equal, *saved))


def test_dqn_handles_32_banks_and_the_enumerating_policies_refuse_them(run, tmp_path):
    master, options = (
        many_banks(tmp_path, 32),
        {"slots": 300, "add_pv": 4, "synthetic_load": "one-home"},
    )
    rivals = [run(master, fixed_state=state * 32, **options) for state in "01"]
    rivals.append(run(master, capacitors="random", **options))
    cost = run(master, capacitors="dqn", **options).summary["cost_total"]
    assert cost < 0.8 * min(rival.summary["cost_total"] for rival in rivals)
    for policy in ("dqn-paper", "greedy", "best-fixed", "oracle"):
        with pytest.raises(cosim.InputError, match=r"limit of 4,096.*--capacitors dqn\b"):
            run(master, capacitors=policy, **options)


def test_an_agent_is_refused_elsewhere_with_the_difference_named(run, small, tmp_path):
    agent = run(small, capacitors="dqn", slots=10).folder / "agent.pt"
    refusals = [
        ({"banks": [{"bus": "b3", "kvar": 50}]}, "this one has bank cap_b3"),
        ({"uncontrolled_banks": ["c1"]}, r"it had bank c1 \(600 kvar"),
        ({"uncontrolled_banks": ["c1", "c2"]}, "no controlled banks"),
        ({"add_pv": 1}, "this one has inverter pv_"),
        ({"capacitors": "dqn-paper"}, "--capacitors dqn"),
        ({"capacitors": "greedy"}, "--agent and --freeze-agent need"),
        ({"dqn": {"hidden_units": [8]}}, "hidden_units"),
        ({"agent": small}, "not an agent.pt"),
    ]
    for options, message in refusals:
        with pytest.raises(cosim.InputError, match=message):
            run(small, **{"capacitors": "dqn", "agent": agent, "slots": 10} | options)


@pytest.mark.parametrize("policy", ["dqn", "dqn-paper", "random"])
def test_the_same_seed_gives_the_same_tables(run, policy):
    a, b, other = (run("ieee123", capacitors=policy, slots=100, seed=seed) for seed in (3, 3, 4))
    assert table_bytes(a.folder) == table_bytes(b.folder)
    assert not a.capacitors.equals(other.capacitors)


@pytest.mark.parametrize("answer", [[1], [1, 2], [0.5, 1], None, "11"])
def test_a_policy_with_an_impossible_answer_stops_the_run(run, small, answer):
    class Wrong:
        def decide(self, observation):
            return answer

    with pytest.raises(cosim.RunError, match="each of the 2 banks"):
        run(small, capacitors=Wrong(), slots=5)
