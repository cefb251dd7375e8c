"""The runs that are stored here, and the user's objects that some of them need."""

import numpy as np


class Lagging:
    """An inverter controller with a memory."""

    def __init__(self):
        self.q_kvar = 0.0

    def decide(self, slot):
        self.q_kvar = 0.9 * self.q_kvar + 0.01 * (slot.load_kvar.sum() - 2 * slot.pv_kw)
        return np.clip(self.q_kvar, slot.q_min_kvar, slot.q_max_kvar)

    def get_state(self):
        return {"q_kvar": self.q_kvar}

    def set_state(self, state):
        self.q_kvar = state["q_kvar"]


class Rota:
    """A capacitor policy whose state has every kind of value that a checkpoint may hold."""

    def start(self, feeder, scenario):
        self.state = {"seen": (0, [0.0], "text", None), 7: np.arange(len(feeder.banks.names))}

    def decide(self, observation):
        count, (cost,), _, _ = self.state["seen"]
        return (self.state[7] + count // 5 + int(100 * cost)) % 2

    def observe(self, interval):
        count, (cost,), *rest = self.state["seen"]
        self.state["seen"] = (count + 1, [cost + interval.cost_total], *rest)

    def get_state(self):
        return self.state

    def set_state(self, state):
        self.state = state


VILLAGE, HELD = "inputs/village.dss", {"regulators": "locked"}
STEPPED = {"banks": [{"bus": "school", "kvar": 600, "steps": 3}], "synthetic_load_peak": 0.5}
FILES = {"load_profile": "inputs/load.csv", "pv_profile": "inputs/pv.csv", "pv_step_seconds": 60}

# Name: the feeder and the options. Paths are relative to the folder of the stored data.
FINISHED = {
    "ieee123": ("ieee123", {"slots": 30, "start_slot": 700, "voltages_every": 10}),
    "sce47-paper": ("sce47-paper", {"slots": 60, "capacitors": "dqn-paper", "voltages_every": 10}),
    "sce47-oracle": ("sce47", {"slots": 20, "capacitors": "oracle", "inverters": "corrected"}),
    "measured": ("inputs/measured.toml", {}),
    "socp": (VILLAGE, HELD | {"slots": 6, "capacitors": "fixed", "inverters": "socp"}),
    "own-controls": (VILLAGE, FILES | {"capacitors": "native", "inverters": "off"}),
    "frozen-dqn": (
        VILLAGE,
        HELD | STEPPED | {"slots": 60, "agent": "unbroken/dqn/agent.pt", "freeze_agent": True},
    ),
    "trained-dqn-paper": (
        VILLAGE,
        HELD
        | STEPPED
        | {"slots": 60, "capacitors": "dqn-paper", "agent": "unbroken/dqn-paper/agent.pt"},
    ),
    "taps-acting": (VILLAGE, FILES),
    "voltvar": (VILLAGE, HELD | {"slots": 30, "capacitors": "fixed", "inverters": "voltvar"}),
    "shapes": ("inputs/shaped.dss", HELD | {"slots": 30, "capacitors": "fixed"}),
}

# The release saved its first checkpoint at slot 720.
CHECKPOINT_SLOT = 720
LONG = STEPPED | {"slots": 780, "start_slot": 360, "interval_slots": 10, "voltages_every": 20}
CUT_OFF = {
    "dqn": HELD | {"switch_cost": 1e-4},
    "dqn-paper": HELD | {"capacitors": "dqn-paper"},
    "greedy": HELD | {"capacitors": "greedy", "inverters": "corrected", "max_daily_operations": 4},
    "random": HELD | {"capacitors": "random", "inverters": "off"},
    "objects": HELD | {"capacitors": Rota, "inverters": Lagging},
    "before-a-checkpoint": HELD | {"capacitors": "fixed", "slots": 40},
    "dqn-daily-limit": HELD | {"max_daily_operations": 4},
    "dqn-taps-acting": {"inverters": "corrected"},
    "greedy-voltvar": HELD | {"capacitors": "greedy", "inverters": "voltvar"},
    "greedy-object": HELD | {"capacitors": "greedy", "inverters": Lagging},
}

# The release's figures for these were wrong, so a new run need not repeat them.
CORRECTED_SINCE = {
    *("taps-acting", "voltvar", "shapes"),
    *("dqn-daily-limit", "dqn-taps-acting", "greedy-voltvar", "greedy-object"),
}

STUDY = HELD | {"capacitors": "fixed,greedy,oracle", "seeds": "0,1", "slots": 20}
LONG_STUDY = HELD | LONG | {"capacitors": "fixed,greedy,random"}


def long_options(name):
    """Return the options of a run that was cut off, with new objects where it has any."""
    options = LONG | CUT_OFF[name]
    return {key: value() if isinstance(value, type) else value for key, value in options.items()}
