"""How far inside the band the banks and taps aim, since they cannot follow every slot."""

from dataclasses import replace
from typing import Any

import numpy as np

from cosim.core._arrays import Floats
from cosim.core._scenario import Scenario
from cosim.models._band import LEAST_MARGIN_PU, Band, Swings
from cosim.models._local import LocalModel
from cosim.models._objective import TYPICAL_STEP_PU, Objective

_SWING_MEMORY_MINUTES = 1440
_EXPECTATION_MINUTES = 60
_LEAST_SWING_PU = 1.5e-4
"""Makes a node on the very edge cost enough to pay for a step."""
_MARGIN_WORTH = 4.0
"""Using all of a soft margin costs this many times what one tap step could save."""


class Margins:
    def __init__(self, objective: Objective, scenario: Scenario, nodes: int) -> None:
        self._objective = objective
        minutes = scenario.slot_minutes * scenario.interval_slots
        self._swings = Swings(nodes, _SWING_MEMORY_MINUTES / minutes)
        self._weight = min(minutes / _EXPECTATION_MINUTES, 1.0)
        self._expected: Floats | None = None
        """The recent mean of the controls, and then of the squared voltages."""
        self.doubt_pu: Floats | float = 0.0
        """How far the estimated voltages may be off. They swing less than the true ones."""

    def learn(self, local: LocalModel, v_squared: Floats, doubt_pu: Floats | float) -> None:
        """Take in an interval's slots, a row each, as if with the controls of `local`."""
        self.doubt_pu = doubt_pu
        now = np.concatenate([local.x, v_squared.mean(axis=0)])
        before = now if self._expected is None else self._expected
        x, expected = np.split(before, [len(local.x)])
        self._swings.add((v_squared - expected - local.slopes.v_squared @ (local.x - x)) / 2)
        self._expected = before + (now - before) * self._weight

    def band(self, share: float, soft: bool) -> Band | None:
        """Return the band less this share of the swings, or None where it is not enforced."""
        objective, least = self._objective, self.doubt_pu + _LEAST_SWING_PU
        if not objective.enforces_band:
            return None
        below, above = share * self._swings.below + least, share * self._swings.above + least
        band = Band.narrowed(objective, below, above)
        if not soft:
            return band
        # A wide margin is seldom all needed, so it is worth less for each pu of it.
        worth = _MARGIN_WORTH * objective.cost_per_pu * TYPICAL_STEP_PU
        weight = worth / (below + above + 2 * LEAST_MARGIN_PU) ** 2
        return replace(band, weight=np.minimum(weight, band.weight))

    def violation(self, v_squared: Floats) -> float:
        """Return the sum of squared excesses over the band, less half of the doubt."""
        return float(np.sum(self._objective.excess(v_squared, self.doubt_pu / 2) ** 2))

    def get_state(self) -> dict[str, Any]:
        return self._swings.get_state() | {"expected": self._expected, "doubt": self.doubt_pu}

    def set_state(self, state: dict[str, Any]) -> None:
        self._swings.set_state(state)
        self._expected, self.doubt_pu = state["expected"], state["doubt"]
