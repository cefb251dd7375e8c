"""How far the voltages stray from what was expected, which sizes the margins inside the band."""

from typing import Any

import numpy as np

from cosim.core._arrays import Floats


class Swings:
    """The furthest that each node has strayed each way, in pu, fading with a half-life."""

    def __init__(self, nodes: int, half_life: float) -> None:
        self.below, self.above = np.zeros(nodes), np.zeros(nodes)
        self._fading = 0.5 ** (1 / half_life)

    def add(self, error_pu: Floats) -> None:
        """Fade the memory by one step, and take in some slots, a row each."""
        self.below = np.maximum(self._fading * self.below, -error_pu.min(axis=0))
        self.above = np.maximum(self._fading * self.above, error_pu.max(axis=0))

    def get_state(self) -> dict[str, Any]:
        return {"below": self.below, "above": self.above}

    def set_state(self, state: dict[str, Any]) -> None:
        self.below, self.above = state["below"], state["above"]
