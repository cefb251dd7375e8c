"""What users' classes and Gymnasium are told, and that nothing they do with it reaches a run."""

from dataclasses import fields, is_dataclass

import numpy as np
import pandas as pd
import pytest
from feeders import BANKS, PLANT, REGULATOR, SMALL, table_bytes, write_feeder, write_series

from cosim import Setpoints


def arrays_in(value):
    if isinstance(value, np.ndarray):
        yield value
    elif is_dataclass(value):
        for field in fields(value):
            yield from arrays_in(getattr(value, field.name))
    elif isinstance(value, tuple):
        for item in value:
            yield from arrays_in(item)


class Keeper:
    """Keeps every array that passes through it. A careless one overwrites them when next called."""

    def __init__(self, careless=False):
        self.careless, self.kept = careless, []

    def keep(self, *values):
        if self.careless:
            for array in self.kept:
                if array.flags.writeable:
                    array[...] = 0
        self.kept += arrays_in(values)
        return values[-1]

    def start(self, feeder, scenario):
        self.keep(feeder)


class Inverters(Keeper):
    def start(self, feeder, scenario):
        self.nodes = len(feeder.nodes.names)
        super().start(feeder, scenario)

    def decide(self, slot):
        share = 0.1 * (1 + slot.index % 7)
        return self.keep(slot, Setpoints(share * slot.q_max_kvar, np.full(self.nodes, 1 + share)))

    def predict(self, slot, q_kvar):
        return self.keep(slot, q_kvar, np.full(self.nodes, 0.99))


class Switching(Keeper):
    def decide(self, observation):
        return self.keep(observation, np.array([observation.interval % 2, 1]))

    def observe(self, interval):
        self.keep(interval)


class SwitchingEverySlot(Switching):
    def decide_slot(self, slot, operations_left):
        return self.keep(slot, operations_left, np.array([1, slot.index % 2]))


@pytest.fixture
def swinging(tmp_path):
    """A feeder whose regulator moves, and its profiles."""
    return write_feeder(tmp_path, SMALL, BANKS, PLANT, REGULATOR), {
        "load_profile": write_series(tmp_path / "load.csv", all=np.tile([0.2, 0.2, 0.9], 7)),
        "pv_profile": write_series(tmp_path / "pv.csv", sun=np.linspace(0, 1, 21)),
    }


@pytest.mark.parametrize("policy", [Switching, SwitchingEverySlot])
def test_editing_what_was_handed_out_or_returned_changes_nothing(run, swinging, policy):
    master, options = swinging
    options["max_daily_operations"] = 3
    careful, careless = (
        run(master, inverters=Inverters(edits), capacitors=policy(edits), **options)
        for edits in (False, True)
    )
    assert careful.regulators["reg"].nunique() > 1
    assert careful.summary["switches"] >= 3
    assert table_bytes(careless.folder) == table_bytes(careful.folder)
    assert careless.summary["counts"] == careful.summary["counts"]


def test_no_array_is_a_window_on_a_larger_one(run, swinging):
    master, options = swinging
    inverters, policy = Inverters(), SwitchingEverySlot()
    run(master, inverters=inverters, capacitors=policy, **options)
    kept = inverters.kept + policy.kept
    assert len(kept) > 500
    assert all(array.base is None or array.base.size == array.size for array in kept)


def test_a_policy_is_told_the_time_of_day(run, tmp_path):
    times = pd.date_range("2024-06-03 21:00", periods=12, freq="30min")
    pd.DataFrame({"time": times, "all": 0.5}).to_csv(tmp_path / "load.csv", index=False)
    hours = []

    class Clock:
        def decide(self, observation):
            hours.append(observation.hour)
            return observation.bank_steps

    options = {"slot_minutes": 30, "interval_slots": 3, "load_profile": tmp_path / "load.csv"}
    run(write_feeder(tmp_path, SMALL, BANKS), capacitors=Clock(), **options)
    assert hours == [21, 22.5, 0, 1.5]


@pytest.fixture
def make_env():
    pytest.importorskip("gymnasium")
    from cosim.gym import CapacitorEnv

    return CapacitorEnv


def test_the_environment_observes_load_sun_banks_and_time(make_env, tmp_path):
    env = make_env(
        write_feeder(tmp_path, SMALL, BANKS, PLANT),
        load_profile=write_series(tmp_path / "load.csv", all=[0.2, 0.4, 0.9, 0.7]),
        pv_profile=write_series(tmp_path / "pv.csv", sun=[1.0, 0.5, 0.1, 0.3]),
        interval_slots=2,
        max_daily_operations=1,
    )
    env.reset()
    for minutes, load, sun in ((2, 0.3, 0.75), (4, 0.8, 0.2)):
        angle = 2 * np.pi * minutes / 1440
        expected = [load, load, load, sun, 0, 1, 0, 1, np.sin(angle), np.cos(angle)]
        assert env.step(np.array([0, 1]))[0] == pytest.approx(expected, abs=1e-6)


def test_copies_of_the_environment_differ_unless_they_share_a_seed(make_env, tmp_path):
    master = write_feeder(tmp_path, SMALL, BANKS)

    def first_reward(**seed):
        env = make_env(master, slots=5, **seed)
        env.reset()
        reward = env.step(np.array([1, 1]))[1]
        env.close()
        return reward

    assert first_reward() != first_reward()
    assert first_reward(seed=0) == first_reward(seed=0)


def test_a_render_mode_is_refused_in_the_way_that_trainers_expect(make_env):
    import gymnasium

    with pytest.raises(TypeError, match="draws nothing"):
        make_env("sce47", render_mode="rgb_array")
    with pytest.raises(TypeError), pytest.warns(UserWarning, match="render_mode"):
        gymnasium.make("cosim/Capacitors-v0", feeder="sce47", render_mode="rgb_array")
