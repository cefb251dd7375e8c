"""Running totals over every slot of a run, in memory that does not grow with it."""

from collections import Counter
from typing import Any

import numpy as np

from cosim.control.inverters._protocol import EXACT_GAP
from cosim.core._feeder import Feeder
from cosim.results._batch import Batch

_SUMS = (
    "slots solved intervals costed_intervals switches cost_ac cost_model cost_total "
    "squared_error slots_out_of_band nodes_out_of_band inexact_slots undelivered_slots "
    "load_kw requested_load_kw pv_kw losses_kw"
)


class Statistics:
    """`totals` is plain data, so that a checkpoint can hold it."""

    def __init__(self, feeder: Feeder, totals: dict[str, Any] | None = None) -> None:
        self._feeder = feeder
        nodes = len(feeder.nodes.names)
        self.totals: dict[str, Any] = totals or {
            **dict.fromkeys(_SUMS.split(), 0),
            **{name: np.zeros(nodes) for name in ("v_sum", "error_sum")},
            **{name: np.full(nodes, np.nan) for name in ("v_min", "v_max", "error_max")},
            **{name: np.full(nodes, np.nan) for name in ("worst_ac", "worst_model")},
            "status_counts": {},
            "gap_max": None,
            "worst_slot": None,
            "worst_cost": -1.0,
        }

    def add(self, batch: Batch) -> None:
        totals, ok = self.totals, slice(None) if batch.solved.all() else batch.solved
        shortfall = np.hypot(batch.q_kvar - batch.q_setpoint, batch.p_kw - batch.expected_p_kw)[ok]
        sums = {
            "slots": len(batch.slot),
            "solved": batch.solved.sum(),
            "intervals": len(batch.intervals),
            "costed_intervals": len(set(batch.interval[ok].tolist())),
            "switches": sum(interval.switches for interval in batch.intervals),
            "cost_total": sum(interval.cost_total for interval in batch.intervals),
            "squared_error": (batch.error_rms[ok] ** 2).sum(),
            "slots_out_of_band": (batch.out_of_band > 0).sum(),
            "nodes_out_of_band": batch.out_of_band[ok].sum(),
            "inexact_slots": (batch.gap > EXACT_GAP).sum(),
            "undelivered_slots": (shortfall > 0.01 * self._feeder.inverters.kva).any(axis=1).sum(),
        }
        for name in ("cost_ac", "cost_model", "load_kw", "requested_load_kw", "pv_kw", "losses_kw"):
            sums[name] = getattr(batch, name)[ok].sum()
        for name, value in sums.items():
            totals[name] += np.asarray(value).item()
        totals["status_counts"] = dict(Counter(totals["status_counts"]) + Counter(batch.status))
        if not np.isnan(batch.gap).all():
            totals["gap_max"] = max(totals["gap_max"] or 0.0, float(np.nanmax(batch.gap)))
        if batch.solved.any():
            self._add_nodes(batch, ok)

    def _add_nodes(self, batch: Batch, ok: Any) -> None:
        totals, v_ac, error = self.totals, batch.v_ac[ok], batch.error[ok]
        totals["v_sum"] = totals["v_sum"] + v_ac.sum(axis=0)
        totals["error_sum"] = totals["error_sum"] + error.sum(axis=0)
        totals["v_min"] = np.fmin(totals["v_min"], v_ac.min(axis=0))
        totals["v_max"] = np.fmax(totals["v_max"], v_ac.max(axis=0))
        totals["error_max"] = np.fmax(totals["error_max"], error.max(axis=0))
        worst = int(np.nanargmax(batch.cost_ac))
        if batch.cost_ac[worst] > totals["worst_cost"]:
            totals["worst_cost"], totals["worst_slot"] = (
                batch.cost_ac[worst],
                int(batch.slot[worst]),
            )
            totals["worst_ac"] = batch.v_ac[worst].copy()
            totals["worst_model"] = batch.v_model[worst].copy()

    def node_columns(self) -> list[Any]:
        """Return the lowest, mean and highest voltage, and the mean and largest error."""
        totals, count = self.totals, self.totals["solved"] or np.nan
        v_mean, error_mean = totals["v_sum"] / count, totals["error_sum"] / count
        return [totals["v_min"], v_mean, totals["v_max"], error_mean, totals["error_max"]]

    def summary(self, slot_minutes: float) -> dict[str, Any]:
        totals, names, hours = self.totals, self._feeder.nodes.names, slot_minutes / 60
        solved = totals["solved"]
        voltages = {
            "error_max_pu": float(totals["error_max"].max()),
            "error_rms_pu": (totals["squared_error"] / max(solved, 1)) ** 0.5,
            "error_max_node": names[totals["error_max"].argmax()],
            "v_min_pu": float(totals["v_min"].min()),
            "v_min_node": names[totals["v_min"].argmin()],
            "v_max_pu": float(totals["v_max"].max()),
            "v_max_node": names[totals["v_max"].argmax()],
            "time_out_of_band": totals["slots_out_of_band"] / max(solved, 1),
            "node_time_out_of_band": totals["nodes_out_of_band"] / max(solved * len(names), 1),
            "cost_per_interval": totals["cost_total"] / max(totals["costed_intervals"], 1),
        }
        kept = ("slots", "intervals", "status_counts", "cost_ac", "cost_model", "cost_total")
        return {
            **{name: totals[name] for name in (*kept, "switches", "worst_slot")},
            **(voltages if solved else dict.fromkeys(voltages)),
            **{f"{n}_kwh": totals[f"{n}_kw"] * hours for n in ("load", "pv", "losses")},
            "relaxation_gap_max": totals["gap_max"],
            "inexact_slots": totals["inexact_slots"],
        }

    def warnings(self) -> list[str]:
        totals = self.totals
        counts = totals["status_counts"] | totals
        found = [
            f"In {counts[name]:,} of {totals['slots']:,} slots {text}"
            for name, text in _WARNINGS.items()
            if counts.get(name)
        ]
        asked, drawn = totals["requested_load_kw"], totals["load_kw"]
        if asked > 0 and abs(drawn / asked - 1) > 0.05:
            found.append(
                f"The loads drew {drawn / asked:.0%} of the energy in their profiles, because "
                "their models follow the voltage."
            )
        return found


_WARNINGS = {
    "not_converged": "the power flow did not converge. They are left out of every figure, costs "
    "included.",
    "solver_failed": "the controller's solver failed, and LinDistFlow's setpoints were used.",
    "controls_unsettled": "the feeder's own controls did not settle, and were held.",
    "load_band_opened": "a load sat on the edge of its voltage band, where OpenDSS "
    "has no solution. They were solved with that load's band opened.",
    "clipped": "the controller asked for more than an inverter's limit, and was cut to it.",
    "inexact_slots": "the relaxation was inexact: it invented losses, so its voltages and its "
    "cost_model are not physical. Use --inverters socp.",
    "undelivered_slots": "an inverter's real or reactive power was over 1% of its rating from "
    "what the controller expected. inverters.csv has what it delivered.",
}
