import numpy as np
import pytest
from feeders import SMALL, write_feeder, write_series

import cosim

gymnasium = pytest.importorskip("gymnasium")

from gymnasium.utils.env_checker import check_env  # noqa: E402

from cosim.gym import CapacitorEnv  # noqa: E402


@pytest.mark.filterwarnings("error")
def test_it_passes_gymnasiums_own_check():
    check_env(gymnasium.make("cosim/Capacitors-v0", feeder="sce47", slots=50).unwrapped)


def test_side_by_side_environments_each_give_the_costs_of_a_run(run):
    cases = [("sce47", "lindistflow"), ("ieee123", "corrected"), ("sce47", "voltvar")]
    options = {"slots": 23, "switch_cost": 0.01, "seed": 2, "start_slot": 700}
    results = [run(f, inverters=i, capacitors="random", **options) for f, i in cases]
    envs = [CapacitorEnv(feeder, inverters=inverters, **options) for feeder, inverters in cases]
    for env in envs:
        env.reset()
    for interval in range(5):
        for env, result in zip(envs, results, strict=True):
            action = result.capacitors.iloc[5 * interval, 1:].to_numpy()
            observation, reward, terminated, truncated, _ = env.step(action)
            assert -reward == pytest.approx(result.intervals["cost_total"][interval], rel=1e-9)
            assert observation in env.observation_space
            assert (terminated, truncated) == (False, interval == 4)
    with pytest.raises(cosim.RunError, match="reset"):
        envs[0].step(np.zeros(3, dtype=int))


def test_a_feeder_with_no_banks_is_refused(tmp_path):
    with pytest.raises(cosim.InputError, match="no controlled banks"):
        CapacitorEnv(write_feeder(tmp_path, SMALL))


def test_a_voltage_collapse_is_the_worst_reward(tmp_path):
    load = write_series(tmp_path / "load.csv", all=[1.2, 40])
    env = CapacitorEnv("sce47", load_profile=load, load_values="multiplier", interval_slots=1)
    env.reset()
    heavy, collapsed = (env.step(np.zeros(3, dtype=int)) for _ in range(2))
    assert collapsed[1] == -138 < heavy[1]
    assert not collapsed[4]["converged"]
