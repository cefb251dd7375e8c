"""Drawing nodes by phase."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from cosim.core._arrays import Floats
from cosim.report._drawing import BLUE, GREEN, GREY, ORANGE, PINK, RED, SKY

_SPLIT, _OTHER = "Split-phase leg", "Other"
_SPLIT_PHASE_KV = 0.15
_MARKS = {
    _SPLIT: ("#b4bac2", "o"),
    _OTHER: (GREY, "x"),
    "Phase 1": (BLUE, "o"),
    "Phase 2": (RED, "s"),
    "Phase 3": (GREEN, "^"),
    "Line to line 1-2": (SKY, "D"),
    "Line to line 2-3": (ORANGE, "v"),
    "Line to line 3-1": (PINK, "P"),
}


def phase_groups(nodes: pd.DataFrame) -> pd.Series:
    """Name each node's phase. On a 120/240 V service, conductors 1 and 2 are legs of one phase."""
    phase = nodes["phase"].replace({"1-3": "3-1", "2-1": "1-2", "3-2": "2-3"})
    groups = phase.map(lambda p: f"Line to line {p}" if "-" in p else f"Phase {p}")
    legs = phase.isin(["1", "2"]).groupby(nodes["bus"])
    split = legs.transform("all") & (legs.transform("size") == 2)
    groups = groups.mask(split & (nodes["base_kv"] < _SPLIT_PHASE_KV), _SPLIT)
    return groups.where(groups.isin(list(_MARKS)), _OTHER)


def draw_nodes(axes: Axes, groups: pd.Series, x: Any, v_pu: Floats, size: float) -> None:
    for group, (colour, marker) in _MARKS.items():
        if (chosen := (groups == group).to_numpy()).any():
            axes.plot(
                np.asarray(x)[chosen],
                v_pu[chosen],
                linestyle="none",
                marker=marker,
                markersize=size,
                markeredgewidth=0.8 * (group == _OTHER),
                color=colour,
                label=group,
            )


def draw_lines(axes: Axes, groups: pd.Series, nodes: pd.DataFrame, branches: pd.DataFrame) -> None:
    """Join each node to its neighbours on the same phase."""
    ends = nodes[["bus", "phase", "distance_km", "v_ac_pu"]].assign(group=groups)
    pairs = branches.merge(ends, left_on="from_bus", right_on="bus").merge(
        ends, left_on=["to_bus", "phase", "group"], right_on=["bus", "phase", "group"]
    )
    points = pairs[["distance_km_x", "v_ac_pu_x", "distance_km_y", "v_ac_pu_y"]].to_numpy()
    colours = [_MARKS[group][0] for group in pairs["group"]]
    lines = LineCollection(list(points.reshape(-1, 2, 2)), colors=colours, linewidths=0.6)
    axes.add_collection(lines, autolim=False)
