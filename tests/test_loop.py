"""One step is one slot, in which a controller is asked once unless it says otherwise."""

import numpy as np
import pytest
from feeders import PLANT, REGULATOR, SMALL, write_feeder, write_series

import cosim
from cosim.running._assembly import assemble
from cosim.running._inputs import read_inputs


class Ramp:
    """Moves its setpoint by 5 kvar each time that it is asked."""

    def __init__(self):
        self.q_kvar, self.asked, self.taps = 0.0, [], []

    def decide(self, slot):
        self.q_kvar -= 5
        self.asked.append(slot.index)
        self.taps.append(slot.taps[0])
        return [self.q_kvar]


class RampAgain(Ramp):
    decide_again = Ramp.decide


class RampFollowing(Ramp):
    follows_voltage = True


@pytest.fixture
def jump(tmp_path):
    """The load jumps in slot 7, so that the taps move within an interval."""
    load = write_series(tmp_path / "load.csv", all=[0.1] * 7 + [2.5] * 3)
    master = write_feeder(tmp_path, SMALL, REGULATOR, PLANT)
    return {"feeder": master, "load_profile": load, "load_values": "multiplier", "v_min_pu": 0.97}


@pytest.mark.parametrize(
    ("kind", "regulators", "again"),
    [
        (Ramp, "controlled", False),
        (Ramp, "native", False),
        (RampAgain, "controlled", True),
        (RampAgain, "native", False),
        (RampFollowing, "controlled", True),
        (RampFollowing, "native", True),
    ],
)
def test_a_controller_is_asked_again_only_if_it_says_so(run, jump, kind, regulators, again):
    own = kind()
    result = run(inverters=own, regulators=regulators, enforce_band=True, **jump)
    taps, q_kvar = result.regulators.iloc[:, 1], result.inverters["q_setpoint_kvar"]
    assert taps[7] != taps[6]
    assert q_kvar[7] - q_kvar[6] == (-10 if again else -5)
    if again:
        told = [t for t, index in zip(own.taps, own.asked, strict=True) if index == 7]
        assert told == pytest.approx([taps[6], taps[7]])
    else:
        assert own.asked == list(range(10))


def test_a_prediction_is_made_again_where_corrective_action_overtook_it(run, jump):
    class Predicting:
        def start(self, feeder, scenario):
            self.ones = np.ones(len(feeder.nodes.names))

        def decide(self, slot):
            return cosim.Setpoints([0.0], self.predict(slot, [0.0]))

        def predict(self, slot, q_kvar):
            return self.ones * (slot.taps[0] - 0.1)

    result = run(inverters=Predicting(), regulators="controlled", enforce_band=True, **jump)
    taps = result.regulators.iloc[:, 1].to_numpy()
    assert taps[0] != cosim.load_feeder(jump["feeder"]).regulators.initial_taps[0]
    assert result.voltages_model.iloc[:, 1].to_numpy() == pytest.approx(taps - 0.1)


def test_a_step_is_a_slot_of_the_run_and_ends_each_interval(run):
    options = {"capacitors": "greedy", "slots": 12, "start_slot": 700}
    with assemble(read_inputs(cosim.load_scenario("sce47", **options))) as parts:
        steps = [parts.loop.step() for _ in range(12)]
    result = run("sce47", **options)
    assert [step.record.cost for step in steps] == pytest.approx(result.slots["cost_ac"].tolist())
    ended = {i: step.interval.cost_total for i, step in enumerate(steps) if step.interval}
    assert ended == pytest.approx(
        dict(zip([4, 9, 11], result.intervals["cost_total"], strict=True))
    )
