"""Estimating the present load and sun from delayed values and the voltage readings since."""

from typing import Any

import numpy as np

from cosim.core._arrays import Floats
from cosim.sensing import _tuning as tuning
from cosim.sensing._patterns import Patterns


class Forecast:
    """A Kalman filter that restarts in each slot from the latest load and sun that have arrived.

    The model is our own. Its state a holds the amounts of the load and sun `Patterns`, in shares of
    nameplate. With slots of length dt, it is a first-order autoregression about a running mean m::

        a' = m + f (a - m) + w,    f = exp(-dt / DECAY_MINUTES),    cov(w) = Q

    Q is the mean of two exponential moving averages of the outer product of the steps that have
    arrived, plus a floor. So it learns how fast the amounts move, and which of them move together,
    as the plants under one cloud do. `Estimator` defines the information matrix and the evidence.
    """

    def __init__(self, patterns: Patterns, information: Floats, slot_minutes: float) -> None:
        self._information = information[patterns.powers, patterns.powers]
        self._mean_rate = -np.expm1(-slot_minutes / tuning.MEAN_MINUTES)
        self._decay = np.exp(-slot_minutes / tuning.DECAY_MINUTES)
        self._rates = -np.expm1(-slot_minutes / np.array(tuning.STEP_MEMORY_MINUTES))[:, None, None]
        # A step's variance grows with the slot's length, up to that of the process itself.
        minutes = min(slot_minutes, tuning.DECAY_MINUTES / 2)
        prior = tuning.INITIAL_STEP**2 * minutes * np.eye(len(self._information))
        self._floor = tuning.STEP_FLOOR * prior
        self._steps = np.array([prior] * len(tuning.STEP_MEMORY_MINUTES))
        self._mean: Floats | None = None
        self._told = np.zeros(len(prior))

    def tell(self, amounts: Floats) -> None:
        """Update m and Q with the amounts of the next slot whose load and sun have arrived."""
        if self._mean is None:
            self._mean = amounts
        else:
            step = amounts - self._told
            self._steps = self._steps + self._rates * (step[:, None] * step - self._steps)
            self._mean = self._mean + self._mean_rate * (amounts - self._mean)
        self._told = amounts

    def now(self, age: int, evidence: Floats, read: Floats) -> tuple[Floats, Floats]:
        """Return the amounts `age` slots after the latest that arrived, and their covariance.

        `evidence` has a row for each slot in between, which is the information matrix times that
        slot's amounts, plus noise. `read` is 1 for a slot with readings, and 0 for one without.
        """
        assert self._mean is not None
        decay, evidence, read = (
            self._decay,
            evidence[-tuning.MAX_READINGS :],
            read[-tuning.MAX_READINGS :],
        )
        ages = np.arange(age - len(read), age + 1)
        expected = self._mean + decay ** ages[:, None] * (self._told - self._mean)
        # In these axes both the steps and the readings' noise are independent, so each axis is
        # a scalar filter whose steps have variance 1.
        root = np.linalg.cholesky(self._steps.mean(axis=0) + self._floor)
        strength, axes = np.linalg.eigh(root.T @ self._information @ root)
        axes = root @ axes
        innovations = (evidence - expected[:-1] @ self._information) @ axes * read[:, None]
        value = np.zeros(len(axes))
        variance = np.full(len(axes), (1 - decay ** (2 * ages[0])) / (1 - decay**2))
        for innovation, seen in zip(innovations, read[:, None] * strength, strict=True):
            shrink = decay / (1 + variance * seen)
            value = (value + variance * innovation) * shrink
            variance = variance * shrink * decay + 1
        return expected[-1] + axes @ value, (axes * variance) @ axes.T

    def get_state(self) -> dict[str, Any]:
        return {"steps": self._steps, "mean": self._mean, "told": self._told}

    def set_state(self, state: dict[str, Any]) -> None:
        self._steps, self._mean, self._told = state["steps"], state["mean"], state["told"]
