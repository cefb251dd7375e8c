"""The one place that says what a state of the feeder costs."""

import numpy as np

from cosim.core._arrays import Floats
from cosim.core._scenario import Scenario
from cosim.core._step import Truth


class Objective:
    """The paper's cost of a slot: the sum over monitored nodes of (|V|^2 - V0^2)^2, in pu^4."""

    def __init__(self, scenario: Scenario) -> None:
        self.target_squared = scenario.target_pu**2

    def cost(self, truth: Truth) -> float:
        deviation = self.deviation(truth.v_pu * truth.v_pu)
        return float(deviation @ deviation)

    def deviation(self, v_squared: Floats) -> Floats:
        """Return what a controller's least squares drive to zero."""
        return v_squared - self.target_squared

    def expected(self, v_pu: Floats) -> Floats:
        """Return the cost of each row of voltages."""
        deviation = self.deviation(v_pu**2)
        return np.asarray(np.einsum("ij,ij->i", deviation, deviation))

    def collapse(self, nodes: int) -> float:
        """Return what to charge for a slot with no solution: its cost at 0 V."""
        return float(self.expected(np.zeros((1, nodes)))[0])
