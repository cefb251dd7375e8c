"""Carrying late news of load and sun forward to the present, through the readings since."""

from typing import Any

import numpy as np

from cosim.core._arrays import Floats
from cosim.sensing._patterns import Patterns

_MEAN_MINUTES = 120.0
_FADE_MINUTES = 20.0
_MEMORY_MINUTES = np.array([5.0, 120.0])
"""The steps' size is the mean of a quick estimate, for passing clouds, and a steady one."""
_FIRST_STEP = 0.05
"""The step in a minute, in shares of nameplate, that is assumed until some are seen."""
_FLOOR = 0.01
_READINGS = 20
"""Older readings than these say nothing more of the present."""


class Forecast:
    """A Kalman filter that starts afresh in each slot, from the amounts that it was last told.

    The amounts fade towards their running mean, and take a random step in each slot. How large
    the steps are, and which go together, as under one cloud, is learned from what it is told.
    """

    def __init__(self, patterns: Patterns, information: Floats, slot_minutes: float) -> None:
        self._information = information[patterns.powers, patterns.powers]
        self._mean_rate = -np.expm1(-slot_minutes / _MEAN_MINUTES)
        self._fade = np.exp(-slot_minutes / _FADE_MINUTES)
        self._rates = -np.expm1(-slot_minutes / _MEMORY_MINUTES)[:, None, None]
        prior = (
            _FIRST_STEP**2 * min(slot_minutes, _FADE_MINUTES / 2) * np.eye(len(self._information))
        )
        self._floor = _FLOOR * prior
        self._steps = np.array([prior] * len(_MEMORY_MINUTES))
        self._mean: Floats | None = None
        self._told = np.zeros(len(prior))

    def tell(self, amounts: Floats) -> None:
        """Take in the amounts of the slot after the last one told."""
        if self._mean is None:
            self._mean = amounts
        else:
            step = amounts - self._told
            self._steps = self._steps + self._rates * (step[:, None] * step - self._steps)
            self._mean = self._mean + self._mean_rate * (amounts - self._mean)
        self._told = amounts

    def now(self, age: int, evidence: Floats, read: Floats) -> tuple[Floats, Floats]:
        """Return the amounts `age` slots after those told, and their covariance.

        The slots between each have a row of `evidence`, which is the information matrix times
        their amounts, plus noise. `read` is 0 for a slot with no readings.
        """
        assert self._mean is not None
        fade, evidence, read = self._fade, evidence[-_READINGS:], read[-_READINGS:]
        ages = np.arange(age - len(read), age + 1)
        expected = self._mean + fade ** ages[:, None] * (self._told - self._mean)
        # In these axes both the steps and the readings' noise are independent, so each axis is
        # a scalar filter whose steps have variance 1.
        root = np.linalg.cholesky(self._steps.mean(axis=0) + self._floor)
        strength, axes = np.linalg.eigh(root.T @ self._information @ root)
        axes = root @ axes
        surprises = (evidence - expected[:-1] @ self._information) @ axes * read[:, None]
        value = np.zeros(len(axes))
        variance = np.full(len(axes), (1 - fade ** (2 * ages[0])) / (1 - fade**2))
        for surprise, seen in zip(surprises, read[:, None] * strength, strict=True):
            shrink = fade / (1 + variance * seen)
            value = (value + variance * surprise) * shrink
            variance = variance * shrink * fade + 1
        return expected[-1] + axes @ value, (axes * variance) @ axes.T

    def get_state(self) -> dict[str, Any]:
        return {"steps": self._steps, "mean": self._mean, "told": self._told}

    def set_state(self, state: dict[str, Any]) -> None:
        self._steps, self._mean, self._told = state["steps"], state["mean"], state["told"]
