"""The AC voltages, the band, and the model's error."""

from typing import Any

import numpy as np

from cosim.core._scenario import enforces_band, knows_exactly
from cosim.results._batch import Batch
from cosim.results.metrics._base import Metric

_LARGE_PU = 0.01
"""The model error that earns a warning. We chose a tenth of the default band's width."""
_NAMED = 5


class Voltages(Metric):
    def start(self) -> dict[str, Any]:
        blank = np.full(len(self.feeder.nodes.names), np.nan)
        return {"v_sum": np.zeros(len(blank)), "v_min": blank, "v_max": blank}

    def add(self, batch: Batch) -> None:
        totals, v_pu = self.totals, batch.v_ac[batch.ok]
        if len(v_pu):
            totals["v_sum"] = totals["v_sum"] + v_pu.sum(axis=0)
            totals["v_min"] = np.fmin(totals["v_min"], v_pu.min(axis=0))
            totals["v_max"] = np.fmax(totals["v_max"], v_pu.max(axis=0))

    def figures(self, slots: int, solved: int) -> dict[str, Any]:
        names, lowest, highest = self.feeder.nodes.names, self.totals["v_min"], self.totals["v_max"]
        figures = {
            "v_min_pu": float(lowest.min()),
            "v_min_node": names[lowest.argmin()],
            "v_max_pu": float(highest.max()),
            "v_max_node": names[highest.argmax()],
        }
        return figures if solved else dict.fromkeys(figures)


class TimeOutOfBand(Metric):
    """How often the voltages were outside the band, as fractions. The definitions are our own.

    Over the solved slots, with n_t of the N monitored nodes outside the band in slot t,
    `time_out_of_band` is the mean of (n_t > 0), and `node_time_out_of_band` the mean of n_t / N.
    """

    sums = ("slots_out_of_band", "nodes_out_of_band")

    def add(self, batch: Batch) -> None:
        outside = batch.out_of_band[batch.ok]
        self.count(slots_out_of_band=(outside > 0).sum(), nodes_out_of_band=outside.sum())

    def figures(self, slots: int, solved: int) -> dict[str, Any]:
        node_slots = solved * len(self.feeder.nodes.names)
        figures = {
            "time_out_of_band": self.totals["slots_out_of_band"] / max(solved, 1),
            "node_time_out_of_band": self.totals["nodes_out_of_band"] / max(node_slots, 1),
        }
        return figures if solved else dict.fromkeys(figures)


class ModelError(Metric):
    """The error e = |v_model - v_ac| of the controller's model, in pu.

    Over all nodes and solved slots, `error_max_pu` is max(e) and `error_rms_pu` is sqrt(mean(e^2)).
    """

    sums = ("squared_error",)

    def start(self) -> dict[str, Any]:
        nodes = len(self.feeder.nodes.names)
        return {"error_sum": np.zeros(nodes), "error_max": np.full(nodes, np.nan)}

    def add(self, batch: Batch) -> None:
        totals, error = self.totals, batch.error[batch.ok]
        self.count(squared_error=(batch.error_rms[batch.ok] ** 2).sum())
        if len(error):
            totals["error_sum"] = totals["error_sum"] + error.sum(axis=0)
            totals["error_max"] = np.fmax(totals["error_max"], error.max(axis=0))

    def figures(self, slots: int, solved: int) -> dict[str, Any]:
        largest = self.totals["error_max"]
        figures = {
            "error_max_pu": float(largest.max()),
            "error_rms_pu": (self.totals["squared_error"] / max(solved, 1)) ** 0.5,
            "error_max_node": self.feeder.nodes.names[largest.argmax()],
        }
        return figures if solved else dict.fromkeys(figures)

    def warnings(self, slots: int) -> list[str]:
        largest, scenario = np.fmax.reduce(self.totals["error_max"]), self.scenario
        if scenario.inverters == "lindistflow" and knows_exactly(scenario) and largest > _LARGE_PU:
            return [
                f"LinDistFlow was up to {largest:.2g} pu off. --inverters corrected avoids that."
            ]
        return []


class ActedError(Metric):
    """The error of the prediction that the controller acted on, before any tap or bank answered."""

    def start(self) -> dict[str, Any]:
        return {"error_acted_max": 0.0}

    def add(self, batch: Batch) -> None:
        largest = float(batch.error_acted[batch.ok].max(initial=0))
        self.totals["error_acted_max"] = max(self.totals["error_acted_max"], largest)

    def figures(self, slots: int, solved: int) -> dict[str, Any]:
        return {"error_acted_max_pu": self.totals["error_acted_max"] if solved else None}


class NodesOutOfBand(Metric):
    """Names the nodes that stayed outside a band which the controllers were enforcing."""

    def start(self) -> dict[str, Any]:
        return {"slots_outside": np.zeros(len(self.feeder.nodes.names), dtype=np.int64)}

    def add(self, batch: Batch) -> None:
        self.totals["slots_outside"] = self.totals["slots_outside"] + batch.outside.sum(axis=0)

    def warnings(self, slots: int) -> list[str]:
        scenario, counts = self.scenario, self.totals["slots_outside"]
        tries = (
            scenario.inverters not in ("off", "native", "voltvar")
            or scenario.capacitors not in ("fixed", "native", "random")
            or scenario.regulators == "controlled"
        )
        if not (tries and enforces_band(scenario) and counts.any()):
            return []
        order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        named = [f"{self.feeder.nodes.names[i]} in {counts[i]:,}" for i in order[:_NAMED]]
        more = f", and {len(order) - _NAMED:,} more in nodes.csv" if len(order) > _NAMED else ""
        return [
            "The band could not be kept. The devices did not bring in node "
            f"{', '.join(named)} of {slots:,} slots{more}."
        ]
