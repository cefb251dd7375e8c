"""Each part of the learners' algorithms, by what goes wrong without it."""

from functools import partial

import numpy as np
import pytest
import torch
from feeders import BANKS, REGULATOR, SMALL, write_feeder, write_series

from cosim.control.switching import _dqn, _dqn_paper
from cosim.control.switching._learner import Replay
from cosim.control.switching._network import Adam, end_to_end
from cosim.core._chance import generator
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
        while not parts.simulation.finished:
            parts.simulation.run_interval()
            state = parts.simulation.slow.get_state()
            for kept, key in ((weights, "weights"), (targets, "target_weights")):
                kept[state["learned"]["updates"]] = np.concatenate(state[key], axis=None)
    for update in range(4, 13):
        assert np.array_equal(targets[update], weights[update - update % 4])
        assert not np.array_equal(weights[update], weights[update - 1])


def test_the_papers_kept_targets_are_those_that_it_would_work_out_afresh(one_bank, tmp_path):
    options = loads(tmp_path, np.random.default_rng(0).uniform(0.05, 1, 40))
    inputs = read_inputs(load_scenario(one_bank, capacitors="dqn-paper", **options))
    with assemble(inputs) as keeping, assemble(inputs) as afresh:
        while not keeping.simulation.finished:
            afresh.simulation.slow._cost_to_go.fill(np.nan)
            keeping.simulation.run_interval()
            afresh.simulation.run_interval()
            expected = afresh.simulation.slow.loss
            assert keeping.simulation.slow.loss == pytest.approx(expected, rel=1e-3)


def test_a_checkpoint_drops_the_kept_targets_as_a_resume_does(tmp_path):
    master = write_feeder(tmp_path, SMALL, BANKS, REGULATOR)
    scenario = load_scenario(master, capacitors="dqn-paper", regulators="controlled", slots=10)
    with assemble(read_inputs(scenario)) as parts:
        loop, kept = parts.simulation, parts.simulation.slow._policy._cost_to_go
        loop.run_interval()
        assert not np.isnan(kept).all()
        loop.set_state(loop.get_state())
        assert np.isnan(kept).all()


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


def test_dqn_stays_put_where_no_move_can_repay_its_price(run, one_bank, tmp_path):
    options = {"capacitors": "dqn", **loads(tmp_path, np.tile(np.repeat([0.05, 1.0], 5), 3))}
    assert run(one_bank, **options).summary["switches"] >= 5
    assert run(one_bank, switch_cost=100, **options).summary["switches"] == 0


def random_arrays(*shapes):
    rng = np.random.default_rng(0)
    return [rng.normal(0, 0.5, shape).astype(np.float32) for shape in shapes]


def torch_layers(weights, x):
    w1, b1, w2, b2, w3, b3 = weights
    return ((x @ w1 + b1).relu() @ w2 + b2).relu() @ w3 + b3


def assert_as_autograd(ours, loss, leaves):
    assert ours[0] == pytest.approx(loss.item(), rel=1e-5)
    for mine, theirs in zip(ours[1], torch.autograd.grad(loss, leaves), strict=True):
        assert theirs.abs().max() > 0
        torch.testing.assert_close(torch.tensor(mine), theirs, rtol=1e-3, atol=1e-6)


def test_dqns_gradients_are_autograds():
    *weights, features, target = random_arrays(
        (11, 7), (1, 7), (7, 5), (1, 5), (5, 10), (1, 10), (4, 6, 11), (4, 6)
    )
    leaves, x = [torch.tensor(w, requires_grad=True) for w in weights], torch.tensor(abs(features))
    output = torch_layers(leaves, x.log1p()) + torch.tensor(_dqn._PRIOR)
    error = (torch.nn.functional.softplus(output) * x[..., :10]).sum(-1) - torch.tensor(target)
    importance = torch.nn.functional.normalize((0.3 + x[..., 1:4].mean(-1)) ** -2, p=1)
    variance = (importance * error**2).sum(1) - (importance * error).sum(1) ** 2
    loss = (0.04 + variance).sqrt().mean() - 0.2
    assert_as_autograd(_dqn.loss_and_gradients(weights, abs(features), target), loss, leaves)


def test_the_papers_gradients_are_autograds():
    *weights, states, target = random_arrays(
        (4, 9, 7), (4, 1, 7), (4, 7, 5), (4, 1, 5), (4, 5, 3), (4, 1, 3), (4, 9), (4,)
    )
    leaves, places = [torch.tensor(w, requires_grad=True) for w in weights], np.array([2, 0, 1, 2])
    q = torch_layers(leaves, torch.tensor(states)[:, None]).sigmoid()[range(4), 0, places]
    loss = torch.nn.functional.mse_loss(q, torch.tensor(target)) / 2
    ours = _dqn_paper.squared_error_and_gradients(weights, states, places, target)
    assert_as_autograd(ours, loss, leaves)


def test_adam_takes_torchs_steps():
    from torch.optim.adam import adam

    flat, weights = end_to_end(random_arrays((3, 4), (1, 4)))
    theirs, ours = [torch.tensor(w) for w in weights], Adam(flat.size, 0.05, 0.1)
    moments = [[torch.zeros_like(w) for w in theirs] for _ in range(2)]
    steps = [torch.tensor(0.0) for _ in theirs]
    settings = {"beta1": 0.9, "beta2": 0.999, "lr": 0.05, "weight_decay": 0.1, "eps": 1e-8}
    flags = {"decoupled_weight_decay": True, "amsgrad": False, "maximize": False}
    for count in range(1, 30):
        ours.step(flat, [np.sin(3 * w) for w in weights], count)
        adam(theirs, [(3 * w).sin() for w in theirs], *moments, [], steps, **settings, **flags)
    torch.testing.assert_close([torch.tensor(w) for w in weights], theirs, rtol=1e-4, atol=1e-5)


def test_batches_that_are_drawn_ahead_are_those_of_their_own_intervals():
    replay, rng = Replay(40, number=()), partial(generator, 7)
    for count, interval in enumerate(np.delete(np.arange(90), [5, 6, 50]).tolist(), start=1):
        replay.add(number=(count - 1) % 40)
        rows = rng("replay", interval).choice(min(count, 40), min(count, 8), replace=False)
        assert replay.take(replay.draw(rng, interval, 8))["number"].tolist() == rows.tolist()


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
