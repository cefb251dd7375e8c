"""The one place that says what a state of the feeder costs."""

import numpy as np

from cosim.core._arrays import Floats
from cosim.core._feeder import Feeder
from cosim.core._scenario import Scenario, enforces_band
from cosim.core._step import Truth

TYPICAL_STEP_PU = 0.00625
# What 1 pu of voltage is worth at a typical load, for each kW of nameplate.
_KW_PER_PU = {"energy": 0.25, "losses": 0.02}
# The band's weight balances the objective's pull this far outside it.
_BAND_GIVE_PU = 5e-6
# A default price is what being one tap step from the best voltage costs in this time.
_PRICED_MINUTES = {"deviation": 15.0, "energy": 10.0, "losses": 10.0}


class Objective:
    """A slot's cost, the price of switching, and the band.

    `deviation` is the paper's sum over monitored nodes of (|V|^2 - V0^2)^2, in pu^4. `losses` and
    `energy` are the kWh that the network loses and that the source gives. Where the band is
    enforced, leaving it is charged so much that it comes first.
    """

    def __init__(self, scenario: Scenario, feeder: Feeder) -> None:
        self.name = scenario.objective
        self.target_squared = scenario.target_pu**2
        self.slot_hours = scenario.slot_minutes / 60
        self.band_pu = (scenario.v_min_pu, scenario.v_max_pu)
        self.enforces_band = enforces_band(scenario)
        self.is_deviation = self.name == "deviation"
        self.is_least_squares = self.is_deviation and not self.enforces_band
        """Whether it is the paper's problem, with no limits but the devices' own."""
        self._nodes = len(feeder.nodes.names)
        self._nameplate_kw = max(np.abs(feeder.loads.kw).sum(), feeder.inverters.rated_kw.sum(), 1)

        self.cost_per_pu = float(
            4 * TYPICAL_STEP_PU * self._nodes
            if self.is_deviation
            else _KW_PER_PU[self.name] * self._nameplate_kw * self.slot_hours
        )
        """Roughly what moving every voltage does to a slot's cost. Prices and weights follow it."""
        self.band_weight = self.cost_per_pu / (8 * _BAND_GIVE_PU)
        """The charge in a slot for each node's squared excess of |V|^2."""

        slots = _PRICED_MINUTES[self.name] / scenario.slot_minutes
        price = float(f"{self.cost_per_pu * TYPICAL_STEP_PU * slots:.2g}")
        self.usual_price = price
        self.switch_cost = price if isinstance(scenario.switch_cost, str) else scenario.switch_cost
        unset = price if scenario.regulators == "controlled" else 0.0
        self.tap_cost = unset if scenario.tap_cost is None else scenario.tap_cost

    def cost(self, truth: Truth) -> float:
        losses_kw = truth.losses_kw if self.name == "losses" else np.nan  # They take working out.
        return self.cost_of(truth.v_pu * truth.v_pu, losses_kw, truth.source_kw)

    def cost_of(self, v_squared: Floats, losses_kw: float, source_kw: float) -> float:
        if self.is_deviation:
            deviation = self.deviation(v_squared)
            return float(deviation.dot(deviation))
        return (losses_kw if self.name == "losses" else source_kw) * self.slot_hours

    def deviation(self, v_squared: Floats) -> Floats:
        """Return what a controller's least squares drive to zero."""
        return v_squared - self.target_squared

    def expected(self, v_pu: Floats) -> Floats:
        """Return the cost of each row of voltages: NaN where voltages alone do not give it."""
        if not self.is_deviation:
            return np.full(len(v_pu), np.nan)
        deviation = self.deviation(v_pu**2)
        return np.asarray(np.einsum("ij,ij->i", deviation, deviation))

    def excess(self, v_squared: Floats, margin_pu: Floats | float = 0.0) -> Floats:
        """Return how far each squared voltage is outside the band, narrowed by a margin."""
        low, high = self.band_pu[0] + margin_pu, self.band_pu[1] - margin_pu
        return np.asarray(np.maximum(np.maximum(v_squared - high**2, low**2 - v_squared), 0))

    def band_cost(self, v_pu: Floats) -> float:
        """Return a slot's charge for leaving the band."""
        if not self.enforces_band:
            return 0.0
        excess = self.excess(v_pu * v_pu)
        return self.band_weight * float(excess @ excess)

    def collapse(self) -> float:
        """Return what to charge for a slot with no solution: more than any other could cost."""
        dead, most_kw = np.zeros(self._nodes), 100 * self._nameplate_kw
        return self.cost_of(dead, most_kw, most_kw) + self.band_cost(dead)
