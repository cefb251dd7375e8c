"""The slow devices as one state: a vector of bank steps, then of controlled tap positions."""

import math

import numpy as np

from cosim.control.switching._protocol import Observation
from cosim.core._arrays import Bools, Floats, Ints
from cosim.core._errors import InputError
from cosim.core._feeder import Banks, Feeder
from cosim.core._limits import MAX_ENUMERATED_STATES
from cosim.core._regulators import tap_positions, tap_ratios
from cosim.core._scenario import Scenario, controls_taps
from cosim.core._step import Action, Conditions
from cosim.optimisation._objectives import Objective

Reach = tuple[Ints, Ints]
"""The lowest and the highest state that may be taken."""


class SlowDevices:
    """Regulators that share a number in `gangs` are one device. By default each is its own."""

    def __init__(
        self, feeder: Feeder, scenario: Scenario, objective: Objective, gangs: Ints | None = None
    ) -> None:
        banks, regulators = feeder.banks, feeder.regulators
        self._regulators = regulators
        self._gangs = np.arange(len(regulators.names)) if gangs is None else gangs
        _, self._leaders, sizes = np.unique(self._gangs, return_index=True, return_counts=True)
        self.banks = len(banks.names)
        self.taps = len(self._leaders) * controls_taps(feeder, scenario)
        self.initial = self._joined(banks.initial_steps, regulators.initial_positions)
        self.lowest = -self._joined(0 * banks.steps, self._least(-regulators.lowest_positions))
        self.highest = self._joined(banks.steps, self._least(regulators.highest_positions))
        self.everywhere: Reach = (self.lowest, self.highest)
        self.prices: Floats = np.append(
            np.full(self.banks, float(objective.switch_cost)),
            objective.tap_cost * sizes[: self.taps],
        )
        """Of one step of each."""

    def state(self, observation: Observation) -> Ints:
        return self._joined(observation.bank_steps, observation.tap_positions)

    def left(self, observation: Observation) -> Ints:
        """Return how many more steps each may move today."""
        return self._joined(observation.operations_left, self._least(observation.taps_left))

    def state_in(self, slot: Conditions) -> Ints:
        if not self.taps:
            return slot.bank_steps
        return self._joined(slot.bank_steps, tap_positions(self._regulators, slot.taps))

    def reach(self, observation: Observation) -> Reach:
        now, left = self.state(observation), self.left(observation)
        return np.maximum(now - left, self.lowest), np.minimum(now + left, self.highest)

    def action(self, state: Ints) -> Action:
        taps = tap_ratios(self._regulators, state[self.banks :][self._gangs]) if self.taps else None
        return Action(bank_steps=state[: self.banks].copy(), taps=taps)

    def price(self, states: Ints, start: Ints) -> Floats:
        """Return what it costs to go from `start` to each state."""
        return np.asarray(np.abs(states - start) @ self.prices)

    def cheapest(self, states: Ints, costs: Floats, current: Ints, reach: Reach) -> Ints:
        """Return the state in reach whose cost and price are least. On a tie it moves least."""
        total = np.where(_within(states, reach), costs + self.price(states, current), np.inf)
        if total.min() == np.inf:
            return current
        ties = states[total <= total.min() + 1e-9 * abs(total.min()) + 1e-15]
        return np.asarray(ties[np.abs(ties - current).sum(axis=1).argmin()])

    def beside(self, state: Ints) -> Ints:
        """Return the states that are one step of one device away."""
        steps = np.eye(len(state), dtype=np.int64)
        near = state + np.vstack([steps, -steps])
        return near[_within(near, self.everywhere)]

    def _joined(self, banks: Ints, taps: Ints) -> Ints:
        return np.concatenate([banks, taps[self._leaders]]) if self.taps else banks

    def _least(self, values: Ints) -> Ints:
        """Return, for each regulator, the least value in its gang."""
        if len(self._leaders) == len(values):
            return values
        return np.array([values[self._gangs == gang].min() for gang in self._gangs])


def state_count(reach: Reach) -> int:
    return math.prod(int(span) + 1 for span in reach[1] - reach[0])


def states_within(reach: Reach) -> Ints:
    """Return every state, a row each, with the last device changing fastest."""
    spans = tuple(reach[1] - reach[0] + 1)
    return reach[0] + np.indices(spans).reshape(len(spans), state_count(reach)).T


def all_states(banks: Banks, policy: str) -> Ints:
    """Return every state of the banks, for a policy that cannot do without the list."""
    reach = (0 * banks.steps, banks.steps)
    if state_count(reach) > MAX_ENUMERATED_STATES:
        raise InputError(
            f"--capacitors {policy} lists every bank state, and these {len(banks.names)} banks "
            f"have {state_count(reach):,}, over the limit of {MAX_ENUMERATED_STATES:,}. Use "
            "--capacitors dqn, or leave banks out with uncontrolled_banks."
        )
    return states_within(reach)


def spread_states(steps: Ints, count: int) -> Ints:
    """Return up to `count` different states, evenly spaced from all open to all closed."""
    bank_of_step = np.repeat(np.arange(len(steps)), steps)
    closed = np.unique(np.linspace(0, len(bank_of_step), count).round().astype(int))
    return np.array([np.bincount(bank_of_step[:n], minlength=len(steps)) for n in closed])


def _within(states: Ints, reach: Reach) -> Bools:
    return np.asarray(((states >= reach[0]) & (states <= reach[1])).all(axis=1))
