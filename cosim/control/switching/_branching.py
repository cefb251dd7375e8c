"""Whole steps for banks and taps, by branch and bound on the continuous problem."""

import math
from collections.abc import Sequence

import numpy as np

from cosim.core._arrays import Floats
from cosim.models._foresight import regulated
from cosim.models._problem import MovePrices, Problem

_WHOLE = 1e-3
"""The share of a step within which a value counts as on it."""
_EFFORT, _MOST_SOLVES = 10_000, 80


def best_levels(
    problem: Problem,
    bounds: tuple[Floats, Floats],
    levels: dict[int, Floats],
    effects: dict[int, float],
    moves: MovePrices,
    enough: float,
) -> Floats | None:
    """Return the best controls that have each of `levels` on one of its values.

    `effects` says how far a unit of each moves the voltages.
    Returns None where nothing beats staying at the moves' origin by `enough`. The first descent
    takes the cheaper side at every branch. What is left of a budget that shrinks with the size of
    the problem then goes to the other sides, so that a small problem is solved exactly.
    """
    budget = min(_EFFORT // problem.local.slopes.controls.count**2, _MOST_SOLVES)

    def relaxed(lower: Floats, upper: Floats) -> tuple[float, Floats, Floats, Floats]:
        nonlocal budget
        budget -= 1
        x = regulated(problem, lower, upper, moves)
        return problem.cost(x) + float(moves.price @ np.abs(x - moves.origin)), x, lower, upper

    def pinned(at: Sequence[int], values: Floats, lower: Floats, upper: Floats) -> list[Floats]:
        both = np.array([lower, upper])
        both[:, at] = values
        return list(both)

    staying = np.clip(moves.origin, *bounds)[list(levels)]
    best, to_beat = None, relaxed(*pinned(list(levels), staying, *bounds))[0] - enough
    waiting, diving = [relaxed(*bounds)], True
    while waiting and (diving or budget > 0):
        cost, x, lower, upper = waiting.pop()
        split = None if cost >= to_beat else _furthest_off(x, levels, effects)
        if split is None:
            diving = False
            if cost < to_beat:
                best, to_beat = x, cost - enough
            continue
        control, below, above = split
        if budget > 0:
            under, over = upper.copy(), lower.copy()
            under[control], over[control] = below, above
            sides = [(lower, under), (over, upper)]
        else:
            sides = [tuple(pinned([control], np.array(v), lower, upper)) for v in (below, above)]  # type: ignore[misc]
        waiting += sorted((relaxed(*side) for side in sides), key=lambda node: -node[0])
    return best


def _furthest_off(
    x: Floats, levels: dict[int, Floats], effects: dict[int, float]
) -> tuple[int, float, float] | None:
    """Return the control between two levels whose step moves the voltages most, and the levels."""
    found, largest = None, -math.inf
    for control, values in levels.items():
        if len(values) < 2:
            continue
        place = min(max(int(np.searchsorted(values, x[control])), 1), len(values) - 1)
        below, above = float(values[place - 1]), float(values[place])
        off = min(x[control] - below, above - x[control])
        if off > _WHOLE * (above - below) and effects[control] * (above - below) > largest:
            found, largest = (control, below, above), effects[control] * (above - below)
    return found
