"""The set of bank states."""

import math

import numpy as np

from cosim.control.switching._protocol import Observation
from cosim.core._arrays import Bools, Ints
from cosim.core._errors import InputError
from cosim.core._feeder import Banks
from cosim.core._limits import MAX_ENUMERATED_STATES


def state_count(banks: Banks) -> int:
    return math.prod(int(steps) + 1 for steps in banks.steps)


def all_states(banks: Banks, policy: str) -> Ints:
    """Return every state, a row each, with the last bank changing fastest."""
    if state_count(banks) > MAX_ENUMERATED_STATES:
        raise InputError(
            f"--capacitors {policy} lists every bank state, and these {len(banks.names)} banks "
            f"have {state_count(banks):,}, over the limit of {MAX_ENUMERATED_STATES:,}. Use "
            "--capacitors dqn, or leave banks out with uncontrolled_banks."
        )
    return np.indices(tuple(banks.steps + 1)).reshape(len(banks.steps), -1).T


def spread_states(banks: Banks, count: int) -> Ints:
    """Return up to `count` different states, evenly spaced from all open to all closed."""
    bank_of_step = np.repeat(np.arange(len(banks.steps)), banks.steps)
    closed = np.unique(np.linspace(0, len(bank_of_step), count).round().astype(int))
    return np.array([np.bincount(bank_of_step[:n], minlength=len(banks.steps)) for n in closed])


def operations(states: Ints, start: Ints) -> Ints:
    """Return how many operations take the banks from `start` to each state."""
    return np.asarray(np.abs(states - start).sum(axis=-1))


def allowed(states: Ints, observation: Observation) -> Bools:
    """Return which states the daily limit leaves in reach."""
    moves = np.abs(states - observation.bank_steps)
    return np.asarray((moves <= observation.operations_left).all(axis=1))
