"""The task that finds the capacity of some buses, or screens one plant."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from cosim.models._yardstick import VIOLATION_KINDS
from cosim.results._assessment import AS_WRITTEN, OPTIMISED
from cosim.study.hosting._baseline import Baseline, Start
from cosim.study.hosting._bench import TOLERANCE_PU, Bench, SlotGroup
from cosim.study.hosting._capacity import Limit, SizeSearch
from cosim.study.hosting._coordinated import Coordinator
from cosim.study.hosting._plant import NewPlant

_BLOCK_SLOTS, _KEPT_NUMBERS = 600, 2e7
_BUSES_TOGETHER = 20
"""Where the slots are too many to keep, so many buses share each solving of them."""


@dataclass(frozen=True, eq=False)
class Work:
    baseline: Baseline
    cases: Sequence[str]
    is_load: bool
    max_kw: float
    max_change_pu: float
    _blocks: dict[int, SlotGroup] = field(default_factory=dict)

    def batches(self, buses: Sequence[str]) -> list[Sequence[str]]:
        size = 1 if len(self._parts) <= self._kept_blocks else _BUSES_TOGETHER
        return [buses[first : first + size] for first in range(0, len(buses), size)]

    def __call__(self, buses: Sequence[str]) -> list[dict[str, Any]]:
        """Return their rows of hosting.csv."""
        limits = {(bus, case): Limit(self.max_kw) for bus in buses for case in self.cases}
        for block in self._each_block():
            for bus, case in limits:
                limits[bus, case] = self._capacity(bus, block, case, limits[bus, case])
        for bus in buses if OPTIMISED in self.cases else ():
            # Coordinated control can do what the others do, and each is found only to 3%.
            best = max((limits[bus, case] for case in reversed(self.cases)), key=lambda x: x.size)
            limits[bus, OPTIMISED] = best
        return [{"bus": bus, "case": case, **self._row(x)} for (bus, case), x in limits.items()]

    def export_limit(self, bus: str, kw: float) -> dict[str, float]:
        """Return the most that a plant of this size may export as written, and what that costs."""
        limit, hours = Limit(kw), self.baseline.inputs.scenario.slot_minutes / 60
        for block in self._each_block():
            limit = self._capacity(bus, block, AS_WRITTEN, limit, kw)
        most, offered = self._row(limit)["kw"], kw * np.array([s.sun for s in self.baseline.starts])
        lost_kwh = float(np.maximum(offered - most, 0).sum() * hours)
        return {"kw": most, "lost_kwh": lost_kwh, "offered_kwh": float(offered.sum() * hours)}

    def screen(self, bus: str, kw: float, case: str) -> list[dict[str, Any]]:
        """Return the rows of screen.csv for one case. No slot is ruled out on the model."""
        bench, plant, unsolved = self._bench, self._plant(case), []
        worst = np.full(len(bench.allowed) + bench.nodes, -np.inf)
        worst_at = np.zeros(len(worst), dtype=np.int64)
        for block in self._each_block():
            bench.connect(bus)
            per_unit = bench.sensitivities(block.anchors[0])
            coordinator = Coordinator(bench, block, plant) if case == OPTIMISED else None
            for slot in block.slots:
                if coordinator:
                    over = coordinator.outcome(slot, kw).over
                else:
                    over = bench.outcome(slot, plant, kw, per_unit).over
                if len(over):
                    worst_at[over > worst] = slot.start.index
                    worst = np.maximum(worst, over)
                else:
                    unsolved.append(slot.start.index)
        rows, criteria = [], bench.criteria
        kinds = np.append(criteria.kinds, ["voltage_change"] * bench.nodes)
        limits = np.append(criteria.values_at(bench.allowed), [self.max_change_pu] * bench.nodes)
        scale = np.append(criteria.scale, [1 / TOLERANCE_PU] * bench.nodes)
        for kind in (*VIOLATION_KINDS, "voltage_change"):
            if len(own := np.flatnonzero((kinds == kind) & np.isfinite(worst))):
                row = int(own[worst[own].argmax()])
                found = {"worst": limits[row] + worst[row] / scale[row], "limit": limits[row]}
                found |= {
                    "element": bench.named(row)[1],
                    "time": self.baseline.time(int(worst_at[row])),
                }
                rows.append({"criterion": kind, **found, "passes": bool(worst[row] <= 0)})
        if unsolved:
            time = self.baseline.time(min(unsolved))
            rows.append(
                {
                    "criterion": "no_solution",
                    "worst": len(unsolved),
                    "limit": 0,
                    "time": time,
                    "passes": False,
                }
            )
        return [{"case": case, **row} for row in rows]

    def close(self) -> None:
        if "_bench" in vars(self):
            self._bench.close()

    def _plant(self, case: str, rated_kw: float | None = None) -> NewPlant:
        return NewPlant(self.baseline.inputs.scenario, self.is_load, case != AS_WRITTEN, rated_kw)

    def _capacity(
        self, bus: str, block: SlotGroup, case: str, limit: Limit, rated_kw: float | None = None
    ) -> Limit:
        self._bench.connect(bus)
        if case == OPTIMISED:
            return Coordinator(self._bench, block, self._plant(case)).capacity(limit)
        return SizeSearch(self._bench, block, self._plant(case, rated_kw), limit).capacity()

    def _row(self, limit: Limit) -> dict[str, Any]:
        if limit.slot is None:
            return {"kw": limit.size, "limit": "max_kw"}
        criterion, element = self._bench.named(limit.row)
        kw = math.floor(limit.size) if limit.size >= 200 else math.floor(10 * limit.size) / 10
        return {
            "kw": kw,
            "limit": criterion,
            "element": element,
            "time": self.baseline.time(limit.slot),
        }

    @cached_property
    def _bench(self) -> Bench:
        return Bench(self.baseline, self.max_change_pu)

    @property
    def _kept_blocks(self) -> int:
        return max(int(_KEPT_NUMBERS / (_BLOCK_SLOTS * len(self.baseline.allowed))), 1)

    @property
    def _parts(self) -> list[list[Start]]:
        """The slots in which a plant does anything, in parts, the likeliest to bind first."""
        plant = self._plant(OPTIMISED)
        starts = [s for s in self.baseline.starts if plant.kw(1, s.sun) or plant.kva(1, s.sun)]
        parts = [starts[at : at + _BLOCK_SLOTS] for at in range(0, len(starts), _BLOCK_SLOTS)]
        return sorted(
            parts, key=lambda part: -max(s.net_kw if self.is_load else s.sun for s in part)
        )

    def _each_block(self) -> Iterator[SlotGroup]:
        for at, starts in enumerate(self._parts):
            if not (block := self._blocks.get(at)):
                self._bench.connect(self._bench.first_bus)
                block = SlotGroup(self._bench, starts)
            if at < self._kept_blocks:
                self._blocks[at] = block
            yield block
