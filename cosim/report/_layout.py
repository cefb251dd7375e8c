"""Where a map draws each bus: at its coordinates or, with too few, in a diagram of the feeder."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd

# With fewer of the buses placed than this, their picture is not the feeder's.
_LEAST_PLACED = 0.1
_DIAGRAM_HEIGHT = 0.75


@dataclass(frozen=True)
class Layout:
    places: pd.DataFrame
    """`x` and `y`, by bus."""
    lines: pd.DataFrame
    """`x`, `y`, `x_to` and `y_to`, for each branch."""
    note: str


def lay_out(nodes: pd.DataFrame, buses: pd.DataFrame, branches: pd.DataFrame) -> Layout:
    buses = buses.set_index("bus")
    neighbours = defaultdict(list)
    for one, other in branches.itertuples(index=False):
        neighbours[one].append(other)
        neighbours[other].append(one)
    given = buses.dropna()
    if len(given.drop_duplicates()) >= max(2, _LEAST_PLACED * len(buses)):
        points = dict(zip(given.index, given.to_numpy().tolist(), strict=True))
        for bus, parent in _search(neighbours, list(points)).items():
            points[bus] = points[parent or bus]
        note = " Positions are the feeder's own coordinates."
        if missing := len(buses) - len(given):
            note += (
                f" {missing:,} of {len(buses):,} buses have none, and join the nearest that has."
            )
    else:
        # Only the source's bus is not monitored.
        sources = buses.index.difference(nodes["bus"].tolist()).tolist() or [buses.index[0]]
        points = _diagram(_search(neighbours, sources))
        note = " The feeder lacks coordinates, so this is a diagram, with the source at the left."
    places = pd.DataFrame.from_dict(points, orient="index", columns=["x", "y"])
    ends = branches.join(places, on="from_bus").join(places.add_suffix("_to"), on="to_bus")
    return Layout(places, ends[["x", "y", "x_to", "y_to"]].dropna(), note)


def _search(neighbours: dict[str, list[str]], starts: list[str]) -> dict[str, str]:
    """Return each bus that can be reached, nearest first, with the bus before it or else ""."""
    parents, queue = dict.fromkeys(starts, ""), list(starts)
    for bus in queue:
        for other in neighbours[bus]:
            if other not in parents:
                parents[other] = bus
                queue.append(other)
    return parents


def _diagram(parents: dict[str, str]) -> dict[str, list[float]]:
    """Draw a tree with no crossings: a column for each step from the source, and a row a leaf.

    A bus's largest branch runs straight on. The others leave on the side that has fewer rows.
    """
    children: dict[str, list[str]] = defaultdict(list)
    above: dict[str, int] = {}
    below: dict[str, int] = {}
    offset: dict[str, int] = {}
    for bus in [*reversed(parents), ""]:
        trunk, *others = sorted(children[bus], key=lambda c: -above[c] - below[c]) or [bus]
        up, down, offset[trunk] = above.get(trunk, 0), below.get(trunk, 0), 0
        for child in others:
            if up <= down:
                offset[child] = up + 1 + below[child]
                up = offset[child] + above[child]
            else:
                offset[child] = -(down + 1 + above[child])
                down = below[child] - offset[child]
        above[bus], below[bus] = up, down
        if bus:
            children[parents[bus]].append(bus)
    points = {"": np.zeros(2)}
    for bus, parent in parents.items():
        points[bus] = points[parent] + (1, offset[bus])
    del points[""]
    size = np.maximum(np.ptp(list(points.values()), axis=0), (1, 4))
    return {bus: list(point / size * (1, _DIAGRAM_HEIGHT)) for bus, point in points.items()}
