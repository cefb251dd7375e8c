"""Where the energy went."""

from typing import Any

from cosim.results._batch import Batch
from cosim.results.metrics._base import Metric


class Energy(Metric):
    sums = ("load_kw", "requested_load_kw", "pv_kw", "losses_kw")

    def add(self, batch: Batch) -> None:
        self.count(**{name: getattr(batch, name)[batch.ok].sum() for name in self.sums})

    def figures(self, slots: int, solved: int) -> dict[str, Any]:
        names = ("load", "pv", "losses")
        return {f"{name}_kwh": self.totals[f"{name}_kw"] * self.slot_hours for name in names}

    def warnings(self, slots: int) -> list[str]:
        asked, drawn = self.totals["requested_load_kw"], self.totals["load_kw"]
        if asked <= 0 or abs(drawn / asked - 1) <= 0.05:
            return []
        return [
            f"The loads drew {drawn / asked:.0%} of the energy in their profiles, because their "
            "models follow the voltage."
        ]
