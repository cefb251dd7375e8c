"""Each part of the learners' algorithms, by what goes wrong without it."""

import numpy as np
import pytest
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
        while not parts.simulation.finished:
            parts.simulation.run_interval()
            state = parts.simulation.slow.get_state()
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


def test_dqn_stays_put_where_no_move_can_repay_its_price(run, one_bank, tmp_path):
    options = {"capacitors": "dqn", **loads(tmp_path, np.tile(np.repeat([0.05, 1.0], 5), 3))}
    assert run(one_bank, **options).summary["switches"] >= 5
    assert run(one_bank, switch_cost=100, **options).summary["switches"] == 0
