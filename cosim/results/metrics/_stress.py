"""What the run asked of the equipment."""

from typing import Any

import numpy as np

from cosim.core._arrays import Floats
from cosim.results._batch import Batch
from cosim.results.metrics._base import Metric


class _Highest(Metric):
    """The highest of a figure over the slots, which is its first total, and where that was."""

    def keep(self, by_slot: Floats) -> int | None:
        """Take the highest value if it is a new record, and then return its row."""
        if np.isnan(by_slot).all():
            return None
        row, (name, record) = int(np.nanargmax(by_slot)), next(iter(self.totals.items()))
        if record is not None and by_slot[row] <= record:
            return None
        self.totals[name] = float(by_slot[row])
        return row

    def figures(self, slots: int, solved: int) -> dict[str, Any]:
        return dict(self.totals)


class PeakDemand(_Highest):
    def start(self) -> dict[str, Any]:
        return {"peak_source_kw": None}

    def add(self, batch: Batch) -> None:
        self.keep(batch.source_kw)


class HighestUnbalance(_Highest):
    def start(self) -> dict[str, Any]:
        return dict.fromkeys(("unbalance_max", "unbalance_max_bus"))

    def add(self, batch: Batch) -> None:
        if (row := self.keep(batch.unbalance_max)) is not None:
            names = batch.gauges.unbalance.names
            self.totals["unbalance_max_bus"] = names[batch.unbalance[:, row].argmax()]


class HighestLoading(_Highest):
    def start(self) -> dict[str, Any]:
        return dict.fromkeys(("loading_max", "loading_max_element", "loading_max_rated_amps"))

    def add(self, batch: Batch) -> None:
        if (row := self.keep(batch.loading_max)) is not None:
            element = batch.gauges.loading.elements[batch.loading[:, row].argmax()]
            self.totals["loading_max_element"] = element.name
            self.totals["loading_max_rated_amps"] = element.rated_amps


class BankOperations(Metric):
    """The steps of every bank, where `switches` counts only those of the controlled ones."""

    sums = ("bank_operations",)

    def start(self) -> dict[str, Any]:
        return {"other_bank_steps": self.feeder.other_banks.initial_steps}

    def add(self, batch: Batch) -> None:
        others = batch.steps[:, len(self.feeder.banks.names) :]
        moves = np.diff(others, axis=0, prepend=[self.totals["other_bank_steps"]])
        controlled = sum(interval.switches for interval in batch.intervals)
        self.count(bank_operations=controlled + np.abs(moves).sum())
        self.totals["other_bank_steps"] = others[-1]

    def figures(self, slots: int, solved: int) -> dict[str, Any]:
        return {"bank_operations": self.totals["bank_operations"]}
