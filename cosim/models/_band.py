"""The band as a controller applies it: narrowed by the swings that the run has seen."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from cosim.core._arrays import Floats, Ints
from cosim.models._objective import Objective

LEAST_MARGIN_PU = 5e-5
# Margins on both sides must leave some of the band to aim for.
_MOST_OF_BAND = 0.4


@dataclass(frozen=True, eq=False)
class Band:
    """Limits on each squared voltage. Passing one by e costs `weight` times e squared."""

    low: Floats
    high: Floats
    weight: Floats

    @classmethod
    def narrowed(cls, objective: Objective, below_pu: Floats, above_pu: Floats) -> Self:
        """Return the objective's band, less room for swings down and up."""
        low, high = objective.band_pu
        most = _MOST_OF_BAND * (high - low)
        below, above = (np.minimum(pu + LEAST_MARGIN_PU, most) for pu in (below_pu, above_pu))
        return cls(
            (low + below) ** 2, (high - above) ** 2, np.full(len(below), objective.band_weight)
        )

    def widened_to(self, v_squared: Floats) -> Self:
        low, high = np.minimum(self.low, v_squared), np.maximum(self.high, v_squared)
        return replace(self, low=low, high=high)

    def excess(self, v_squared: Floats) -> Floats:
        """Return how far each is above the band, or as a negative number below it."""
        return v_squared - np.minimum(np.maximum(v_squared, self.low), self.high)

    def cost(self, v_squared: Floats) -> float:
        return float(self.weight @ self.excess(v_squared) ** 2)


def worst_of_each(excess: Floats, groups: Ints) -> Ints:
    """Return the node of each group that is furthest above the band, and the one furthest below."""
    outside = np.flatnonzero(excess)
    outside = outside[np.argsort(-np.abs(excess[outside]))]
    return outside[np.unique(2 * groups[outside] + (excess[outside] > 0), return_index=True)[1]]


class Swings:
    """The furthest that each node has lately strayed below and above what was expected of it."""

    def __init__(self, nodes: int, half_life: float) -> None:
        self.below, self.above = np.zeros(nodes), np.zeros(nodes)
        self._fading = 0.5 ** (1 / half_life)

    def add(self, surprise_pu: Floats) -> None:
        """Fade the memory by one step, and take in some slots, a row each."""
        self.below = np.maximum(self._fading * self.below, -surprise_pu.min(axis=0))
        self.above = np.maximum(self._fading * self.above, surprise_pu.max(axis=0))

    def get_state(self) -> dict[str, Any]:
        return {"below": self.below, "above": self.above}

    def set_state(self, state: dict[str, Any]) -> None:
        self.below, self.above = state["below"], state["above"]
