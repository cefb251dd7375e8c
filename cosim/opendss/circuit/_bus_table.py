"""The energised buses as columns, since a large feeder has too many to make an object of each."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cosim.core._arrays import Bools, Complexes, Floats, Ints
from cosim.opendss.circuit._zones import Zone


class Bus(NamedTuple):
    """An energised bus."""

    phases: dict[int, int]
    """The node of each energised phase, by its number on the bus."""
    line_to_line: bool
    base_volts: float
    """Line to line where the bus is monitored so, else line to neutral."""
    phasors: Complexes
    """Each phase's voltage to neutral or ground when the bus is at 1 pu."""
    is_source: bool
    neutral: tuple[int, int] | None
    """The number and the node of the neutral conductor that its phases are monitored against."""
    supply: tuple[str, float] | None
    """The primary bus and the kVA of the transformers that feed it, if any do."""


@dataclass(frozen=True, eq=False)
class BusTable(Mapping[str, Bus]):
    """The columns have a row a bus, and mean what they do in `Bus`."""

    rows: dict[str, int]
    edges: Ints
    """Where each bus starts, and the last ends, in `nodes`, `phases` and `phasors`."""
    nodes: Ints
    phases: Ints
    phasors: Complexes
    line_to_line: Bools
    base_volts: Floats
    base_inferred: Bools
    no_load_pu: Floats
    distance_km: Floats
    is_source: Bools
    zones: list[Zone]
    neutrals: dict[int, tuple[int, int]]
    corners: dict[int, tuple[int, int]]
    """The number and the node of the grounded phase of a corner-grounded delta, by row."""

    def __getitem__(self, name: str) -> Bus:
        row = self.rows[name]
        return Bus(
            phases=self._phases(row),
            line_to_line=bool(self.line_to_line[row]),
            base_volts=float(self.base_volts[row]),
            phasors=self.phasors[self.edges[row] : self.edges[row + 1]],
            is_source=bool(self.is_source[row]),
            neutral=self.neutrals.get(row),
            supply=self.zones[row].supply,
        )

    def __contains__(self, name: object) -> bool:
        return name in self.rows

    def __iter__(self) -> Iterator[str]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def where(self, wanted: Bools) -> list[str]:
        names = list(self.rows)
        return [names[row] for row in np.flatnonzero(wanted).tolist()]

    def monitored(self, node_names: tuple[str, ...]) -> tuple[list[str], Ints, Ints, Ints]:
        """Return the name, the bus's row and the two nodes of each monitored voltage."""
        common = np.full(len(self), len(node_names))
        common[list(self.neutrals)] = [node for _, node in self.neutrals.values()]
        rows = np.repeat(np.arange(len(self)), np.diff(self.edges))
        is_wye = ~(self.is_source | self.line_to_line)[rows]
        rows, plus = rows[is_wye], self.nodes[is_wye]
        names, across = [node_names[node] for node in plus.tolist()], []
        for name in self.where(self.line_to_line & ~self.is_source):
            row = self.rows[name]
            nodes = self._phases(row) | dict([self.corners[row]] if row in self.corners else [])
            for a, b in _pairs(list(nodes)):
                names.append(f"{name}.{a}-{b}")
                across.append((row, nodes[a], nodes[b]))
        found = np.hstack([[rows, plus, common[rows]], np.array(across, int).reshape(-1, 3).T])
        order = np.argsort(found[0], kind="stable")
        rows, plus, minus = found.take(order, axis=1)
        return [names[at] for at in order.tolist()], rows, plus, minus

    def _phases(self, row: int) -> dict[int, int]:
        own = slice(self.edges[row], self.edges[row + 1])
        return dict(zip(self.phases[own].tolist(), self.nodes[own].tolist(), strict=True))


def _pairs(phases: list[int]) -> list[tuple[int, int]]:
    if len(phases) == 2:
        return [(phases[0], phases[1])]
    return list(zip(phases, phases[1:] + phases[:1], strict=True))
