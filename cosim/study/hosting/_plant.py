"""The new plant or load: what it gives at each size, and its volt-var curve."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from cosim.core._scenario import Scenario

POWER_FACTOR = 0.9
"""Where it gives kvar, its kVA is its kW over this."""


@dataclass(frozen=True)
class NewPlant:
    """Sizes, suns and voltages may be numbers, or arrays that broadcast."""

    scenario: Scenario
    is_load: bool
    gives_kvar: bool
    rated_kw: float | None = None
    """If this is given, a size is the export limit of a plant of so many kW."""

    def kw(self, size: Any, sun: Any) -> Any:
        """Return its power into the grid, before any is given up for kvar."""
        if self.is_load:
            return -size * np.ones_like(sun)
        return size * sun if self.rated_kw is None else np.minimum(self.rated_kw * sun, size)

    def kva(self, size: Any, sun: Any) -> Any:
        """Return the rating that it has for kvar, which is 0 while it gives none."""
        is_on = self.is_load or self.scenario.night_kvar or sun > 0
        return (self.rated_kw or size) / POWER_FACTOR * self.gives_kvar * is_on

    def power(self, size: float, sun: float, kvar: float) -> complex:
        """Reactive power has priority, as in IEEE 1547."""
        kw = float(self.kw(size, sun))
        room = math.sqrt(max(self.kva(size, sun) ** 2 - kvar**2, 0)) if kvar else math.inf
        return complex(min(max(kw, -room), room), kvar)

    def on_curve(self, idle_pu: Any, pu_per_kvar: Any, kva: Any) -> Any:
        """Return the kvar q for which q = kva curve(idle_pu + pu_per_kvar q).

        Each point of the curve is reached at one value of `idle_pu`, and q is linear between them.
        """
        curve, swing_pu = self.scenario.voltvar, np.maximum(pu_per_kvar, 0) * kva
        points = [(v - swing_pu * q, q) for v, q in zip(curve.v_pu, curve.q_share, strict=True)]
        share = curve.q_share[0] + 0 * idle_pu
        for (start, before), (end, after) in pairwise(points):
            share = share + (after - before) * np.clip((idle_pu - start) / (end - start), 0, 1)
        return share * kva
