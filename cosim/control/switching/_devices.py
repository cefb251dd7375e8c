"""The slow devices as one vector of whole numbers: bank steps, then controlled tap positions."""

import math

import numpy as np

from cosim.control.switching._protocol import Observation
from cosim.core._arrays import Bools, Floats, Ints
from cosim.core._errors import InputError
from cosim.core._feeder import Banks, Feeder
from cosim.core._limits import MAX_ENUMERATED_STATES
from cosim.core._regulators import tap_positions, tap_ratios
from cosim.core._scenario import Scenario
from cosim.core._step import Action, Conditions
from cosim.models._controls import controls_taps
from cosim.models._objective import Objective

Reach = tuple[Ints, Ints]
"""The lowest and the highest state that may be taken."""


class Devices:
    """Regulators that share a number in `gangs` are one device. By default each is its own."""

    def __init__(
        self, feeder: Feeder, scenario: Scenario, objective: Objective, gangs: Ints | None = None
    ) -> None:
        banks, regulators = feeder.banks, feeder.regulators
        self._regulators, self._objective = regulators, objective
        self._gangs = np.arange(len(regulators.names)) if gangs is None else gangs
        _, self._leaders, self._sizes = np.unique(
            self._gangs, return_index=True, return_counts=True
        )
        self.banks, self.taps = (
            len(banks.names),
            len(self._leaders) * controls_taps(feeder, scenario),
        )
        self.initial = self._joined(banks.initial_steps, regulators.initial_positions)
        self.lowest = -self._joined(0 * banks.steps, self._least(-regulators.lowest_positions))
        self.highest = self._joined(banks.steps, self._least(regulators.highest_positions))
        self.prices: Floats = np.append(
            np.full(self.banks, float(objective.switch_cost)),
            objective.tap_cost * self._sizes[: self.taps],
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
        moves, objective = np.abs(states - start), self._objective
        price = objective.switch_cost * moves[..., : self.banks].sum(axis=-1)
        if self.taps:
            price = price + objective.tap_cost * (moves[..., self.banks :] @ self._sizes)
        return np.asarray(price)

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


def spread_states(banks: Banks, count: int) -> Ints:
    """Return up to `count` different states, evenly spaced from all open to all closed."""
    bank_of_step = np.repeat(np.arange(len(banks.steps)), banks.steps)
    closed = np.unique(np.linspace(0, len(bank_of_step), count).round().astype(int))
    return np.array([np.bincount(bank_of_step[:n], minlength=len(banks.steps)) for n in closed])


def operations(states: Ints, start: Ints) -> Ints:
    """Return how many steps take the devices from `start` to each state."""
    return np.asarray(np.abs(states - start).sum(axis=-1))


def within(states: Ints, reach: Reach) -> Bools:
    return np.asarray(((states >= reach[0]) & (states <= reach[1])).all(axis=1))
