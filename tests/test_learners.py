"""Each part of the learners' algorithms, by what goes wrong without it."""

import numpy as np
import pytest
import torch
from feeders import SMALL, write_feeder, write_series

from cosim.core._scenario_file import load_scenario
from cosim.running._assembly import assemble
from cosim.running._inputs import read_inputs


@pytest.fixture
def one_bank(tmp_path):
    return write_feeder(tmp_path, SMALL, "new capacitor.c bus1=b2 kv=12.47 kvar=2000\n")


def loads(tmp_path, values):
    return {"interval_slots": 1, "load_profile": write_series(tmp_path / "load.csv", all=values)}


@pytest.mark.parametrize("policy", ["dqn", "dqn-paper"])
def test_the_target_network_is_a_copy_that_is_renewed_at_its_period(one_bank, tmp_path, policy):
    options = {policy.replace("-", "_"): {"target_update_intervals": 4}}
    options |= loads(tmp_path, np.random.default_rng(0).uniform(0.05, 1, 14))
    with assemble(read_inputs(load_scenario(one_bank, capacitors=policy, **options))) as parts:
        weights, targets = {}, {}
        while not parts.loop.finished:
            parts.loop.run_interval()
            state = parts.loop.policy.get_state()
            for kept, key in ((weights, "weights"), (targets, "target_weights")):
                kept[state["learned"]["updates"]] = np.concatenate(state[key], axis=None)
    for update in range(4, 13):
        assert np.array_equal(targets[update], weights[update - update % 4])
        assert not np.array_equal(weights[update], weights[update - 1])


def test_dqn_makes_a_move_that_pays_only_over_many_intervals(run, one_bank, tmp_path):
    options = loads(tmp_path, np.tile(np.repeat([0.05, 1.0], 25), 8))
    on, off = (run(one_bank, fixed_state=s, **options).intervals["cost_ac"] for s in "10")
    options["switch_cost"] = 4 * (on - off).abs().max()
    far, near = (
        run(one_bank, capacitors="dqn", dqn={"gamma": gamma, "learning_rate": 0.01}, **options)
        .intervals[-100:]
        .sum()
        for gamma in (0.97, 0)
    )
    assert (far["switches"], near["switches"]) == (4, 0)
    assert far["cost_total"] < 0.8 * near["cost_total"]


def test_dqn_learns_which_of_its_memories_foretells_the_next_interval(run, one_bank, tmp_path):
    """Light and heavy load take turns, and each begins in the last slot of the interval before."""
    load = np.tile(np.repeat([0.05, 1.0], 4), 150)[1:]
    options = loads(tmp_path, load) | {"interval_slots": 4, "dqn": {"learning_rate": 0.01}}
    learned, untrained = (
        run(one_bank, capacitors="dqn", freeze_agent=f, **options) for f in (0, 1)
    )
    is_heavy = load[::4] > 0.5
    closed, first = (r.capacitors["c"].to_numpy()[::4] == 1 for r in (learned, untrained))
    assert (closed == is_heavy)[-100:].all()
    assert (first == is_heavy)[-100:].mean() <= 0.5


@pytest.mark.parametrize("policy", ["dqn", "dqn-paper"])
def test_a_learner_neither_heeds_nor_changes_the_callers_torch(run, one_bank, policy):
    plain = run(one_bank, capacitors=policy, slots=30).intervals
    before = torch.get_rng_state()
    torch.set_default_dtype(torch.float64)
    try:
        with torch.no_grad():
            odd = run(one_bank, capacitors=policy, slots=30).intervals
    finally:
        torch.set_default_dtype(torch.float32)
    assert plain["loss"].notna().sum() >= 5
    assert odd.equals(plain)
    assert torch.equal(torch.get_rng_state(), before)


def test_dqn_stays_put_where_no_move_can_repay_its_price(run, one_bank, tmp_path):
    options = {"capacitors": "dqn", **loads(tmp_path, np.tile(np.repeat([0.05, 1.0], 5), 3))}
    assert run(one_bank, **options).summary["switches"] >= 5
    assert run(one_bank, switch_cost=100, **options).summary["switches"] == 0


def test_an_agent_loads_whatever_the_errors_in_the_model(run, one_bank):
    options = {"capacitors": "dqn", "slots": 15}
    agent = run(one_bank, impedance_error=0.3, **options).folder / "agent.pt"
    for errors in ({}, {"impedance_error": 0.3, "seed": 1}):
        again = run(one_bank, agent=agent, **options, **errors).folder / "agent.pt"
        assert torch.load(again, weights_only=True)["learned"]["updates"] == 4


@pytest.mark.parametrize("band", [False, True], ids=["reduced model", "general model"])
@pytest.mark.parametrize("policy", ["dqn", "smoothed"])
def test_a_days_operations_are_saved_for_when_they_matter(run, one_bank, tmp_path, policy, band):
    """Each morning the best state flickers for a small gain. Each evening has a long peak."""
    options = {"enforce_band": band, "v_min_pu": 0.7, "v_max_pu": 1.3, "inverters": "off"}
    options["load_values"] = "multiplier"
    ramp = np.linspace(0.1, 1.5, 30)
    on, off = (run(one_bank, fixed_state=s, **options, **loads(tmp_path, ramp)) for s in "10")
    even = np.interp(0, off.slots["cost_ac"] - on.slots["cost_ac"], ramp)
    flicker = np.tile(np.repeat([even + 0.04, even - 0.04], 5), 3)
    np.savetxt(tmp_path / "days.csv", [*flicker, *[1.7] * 9, *[0.1] * 9] * 2)
    options |= {"slot_minutes": 30, "interval_slots": 1, "load_profile": tmp_path / "days.csv"}
    options |= {"capacitors": policy, "fixed_state": "0"}
    free, limited = (
        run(one_bank, max_daily_operations=limit, **options).capacitors["c"][48:].to_numpy()
        for limit in (None, 2)
    )
    assert np.abs(np.diff(free[:30])).sum() >= 2
    assert limited[36:39].all()
    assert not limited[-2:].any()


def test_smoothed_weighs_a_move_against_several_intervals(run, one_bank, tmp_path):
    options = loads(tmp_path, np.tile(np.repeat([0.05, 1.0], 25), 2))
    on, off = (run(one_bank, fixed_state=s, **options).intervals["cost_ac"] for s in "10")
    options["switch_cost"] = 1.5 * (on - off).abs().max()
    smoothed, greedy = (run(one_bank, capacitors=c, **options) for c in ("smoothed", "greedy"))
    assert greedy.summary["switches"] == 0
    assert smoothed.summary["cost_total"] < 0.8 * greedy.summary["cost_total"]
