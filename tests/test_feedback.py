"""`feedback` against the same controller without readings, as OpenDSS costs both."""

import numpy as np
import pytest
from feeders import BANKS, PLANT, REGULATOR, SMALL, write_feeder, write_series

FIELD = {
    "delay_slots": 15,
    "load_error": 0.2,
    "impedance_error": 0.2,
    "sensors": 0.1,
    "voltage_noise_pu": 0.002,
}


def wandering(tmp_path, slots):
    time = np.arange(slots)
    return {
        "load_profile": write_series(tmp_path / "load.csv", all=0.5 + 0.2 * np.sin(time / 9)),
        "pv_profile": write_series(tmp_path / "pv.csv", sun=0.5 + 0.4 * np.cos(time / 7)),
    }


def test_it_wins_back_most_of_what_poor_knowledge_loses(run):
    def cost(**options):
        return run("sce47", fixed_state="010", start_slot=660, slots=150, **options).summary[
            "cost_total"
        ]

    exact, blind = cost(), cost(**FIELD)
    assert blind > 5 * exact
    assert blind - cost(inverters="feedback", message_loss=0.2, **FIELD) > 0.6 * (blind - exact)


@pytest.mark.parametrize(
    "error", [{"delay_slots": 15}, {"load_error": 0.3}, {"impedance_error": 0.3}], ids=str
)
def test_it_corrects_each_error_at_nodes_that_have_no_sensor(run, tmp_path, error):
    master = write_feeder(tmp_path, SMALL, BANKS, PLANT)
    options = {"sensors": "b2", "capacitors": "random", **error, **wandering(tmp_path, 60)}

    def miss(inverters):
        result = run(master, inverters=inverters, **options)
        return (result.voltages_model - result.voltages_ac)["b1.1"][30:].abs().mean()

    assert miss("feedback") < 0.5 * miss("corrected")


@pytest.mark.parametrize("objective", ["deviation", "losses", "energy"])
def test_it_keeps_the_band_with_a_regulator_acting_and_messages_lost(run, tmp_path, objective):
    master = write_feeder(tmp_path, SMALL, PLANT.replace("kva=550", "kva=2500"), REGULATOR)
    options = {"objective": objective, "enforce_band": True, "v_min_pu": 0.985}
    options |= wandering(tmp_path, 70)
    poor = FIELD | {"sensors": "b2,b4", "message_loss": 0.2}
    blind, seeing = (run(master, inverters=i, **options, **poor) for i in ("corrected", "feedback"))

    def below(result):
        return np.maximum(0.985 - result.slots["v_min_pu"][20:], 0).sum()

    assert below(seeing) < 0.2 * below(blind)
    assert seeing.summary["tap_operations"] <= blind.summary["tap_operations"]


def test_decided_taps_keep_a_margin_for_what_is_not_known(run, tmp_path):
    master = write_feeder(tmp_path, SMALL, BANKS, REGULATOR)
    options = {"objective": "energy", "regulators": "controlled", "capacitors": "smoothed"}
    options |= {"inverters": "feedback", "cvr_factors": "0.8,2"}
    options["load_profile"] = write_series(tmp_path / "load.csv", all=[0.6] * 30)

    def lowest(**knowledge):
        return run(master, **options, **knowledge).slots["v_min_pu"][10:].min()

    assert 0.95 <= lowest() < 0.957
    assert all(lowest(load_error=0.3, sensors=0, seed=seed) > 0.957 for seed in range(2))


def test_an_overestimate_of_the_sun_leaves_no_kvar_unused(run, tmp_path):
    """The load falls, which the readings cannot tell from more sun."""
    options = {
        "load_profile": write_series(tmp_path / "load.csv", all=[1.0] * 3 + [0.8] * 7),
        "pv_profile": write_series(tmp_path / "pv.csv", sun=[0.8] * 10),
    }
    master = write_feeder(tmp_path, SMALL, PLANT)
    table = run(master, inverters="feedback", delay_slots=10, sensors="b2", **options).inverters
    assert table["q_kvar"].to_numpy() == pytest.approx((550**2 - 400**2) ** 0.5, rel=1e-3)


def steady_and_noisy(tmp_path):
    return {
        "inverters": "feedback",
        "load_profile": write_series(tmp_path / "load.csv", all=[0.6] * 60),
        "pv_profile": write_series(tmp_path / "pv.csv", sun=[0.5] * 60),
        "load_error": 0.3,
        "sensors": "b2",
        "voltage_noise_pu": 0.005,
    }


def test_the_estimate_averages_the_noise_of_many_readings(run, tmp_path):
    """One that trusted each reading as much as the first would keep over half of the noise."""
    options = steady_and_noisy(tmp_path)
    result = run(write_feeder(tmp_path, SMALL, PLANT), **options)
    miss = (result.voltages_model - result.voltages_ac)[["b2.1", "b2.2", "b2.3"]][20:].to_numpy()
    assert np.sqrt(np.mean(miss**2)) < 0.35 * options["voltage_noise_pu"]


def test_the_margin_for_uncertainty_narrows_as_readings_come_in(run, tmp_path):
    master = write_feeder(tmp_path, SMALL, PLANT.replace("kva=550", "kva=2500"))
    result = run(master, objective="energy", cvr_factors="1,2", **steady_and_noisy(tmp_path))
    margin = result.slots["v_min_pu"] - 0.95
    assert margin.min() > 0
    assert margin[30:].mean() < 0.5 * margin[0]
