"""The objective's cost, and the switching that is priced with it."""

from typing import Any

import numpy as np

from cosim.results._batch import Batch
from cosim.results.metrics._base import Metric


class Costs(Metric):
    """The costs of a run, in the objective's unit.

    `cost_ac` and `cost_model` sum the objective over the solved slots. `cost_total` adds to
    `cost_ac` the price of switching and any charge for leaving the band. `cost_per_interval` is
    `cost_total` over the number of intervals that have a solved slot.
    """

    sums = ("cost_ac", "cost_model", "cost_total", "costed_intervals", "switches")

    def add(self, batch: Batch) -> None:
        self.count(
            cost_ac=batch.cost_ac[batch.ok].sum(),
            cost_model=batch.cost_model[batch.ok].sum(),
            cost_total=sum(interval.cost_total for interval in batch.intervals),
            costed_intervals=len(set(batch.interval[batch.ok].tolist())),
            switches=sum(interval.switches for interval in batch.intervals),
        )

    def figures(self, slots: int, solved: int) -> dict[str, Any]:
        totals = self.totals
        mean = totals["cost_total"] / totals["costed_intervals"] if solved else None
        kept = ("cost_ac", "cost_model", "cost_total", "switches")
        figures = {name: totals[name] for name in kept} | {"cost_per_interval": mean}
        # Voltages alone, which are all that a model records, give no losses or energy.
        return figures | ({} if self.scenario.objective == "deviation" else {"cost_model": None})


class WorstSlot(Metric):
    def start(self) -> dict[str, Any]:
        blank = np.full(len(self.feeder.nodes.names), np.nan)
        return {"worst_slot": None, "worst_cost": -np.inf, "worst_ac": blank, "worst_model": blank}

    def add(self, batch: Batch) -> None:
        if not batch.solved.any():
            return
        worst = int(np.nanargmax(batch.cost_ac))
        if batch.cost_ac[worst] > self.totals["worst_cost"]:
            self.totals |= {
                "worst_slot": int(batch.slot[worst]),
                "worst_cost": batch.cost_ac[worst],
                "worst_ac": batch.v_ac[worst].copy(),
                "worst_model": batch.v_model[worst].copy(),
            }

    def figures(self, slots: int, solved: int) -> dict[str, Any]:
        return {"worst_slot": self.totals["worst_slot"]}
