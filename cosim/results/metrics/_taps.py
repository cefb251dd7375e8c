"""What the regulators did."""

from typing import Any

import numpy as np

from cosim.core._regulators import tap_positions
from cosim.results._batch import Batch
from cosim.results.metrics._base import Metric


class Taps(Metric):
    sums = ("tap_steps",)

    def start(self) -> dict[str, Any]:
        return {"slots_at_tap_limit": np.zeros(len(self.feeder.regulators.names), dtype=np.int64)}

    def add(self, batch: Batch) -> None:
        self.count(tap_steps=sum(interval.tap_steps for interval in batch.intervals))
        regulators = self.feeder.regulators
        if regulators.active or self.scenario.regulators == "controlled":
            at = tap_positions(regulators, batch.taps)
            at_limit = (at <= regulators.lowest_positions) | (at >= regulators.highest_positions)
            self.totals["slots_at_tap_limit"] = self.totals["slots_at_tap_limit"] + at_limit.sum(0)

    def figures(self, slots: int, solved: int) -> dict[str, Any]:
        return {"tap_operations": self.totals["tap_steps"]}

    def warnings(self, slots: int) -> list[str]:
        counts = self.totals["slots_at_tap_limit"]
        names = self.feeder.regulators.names
        found = [f"{names[i]} in {counts[i]:,}" for i in np.argsort(-counts) if counts[i]]
        if not found:
            return []
        return [
            f"A regulator sat at its tap limit, and could correct no further: {', '.join(found)} "
            f"of {slots:,} slots."
        ]
