"""Whole steps for banks and taps, by branch and bound (Land and Doig, 1960).

The first descent takes the cheaper side at every branch. What is then left of a budget of solves
goes to the other sides. So a small problem is solved exactly, and a large one by a single dive.
"""

import numpy as np

from cosim.core._arrays import Floats
from cosim.optimisation import _tuning as tuning
from cosim.optimisation._problem import MovePrices, Problem
from cosim.optimisation._regulated import solve_continuous

_WHOLE = 1e-3
"""The share of a step within which a value counts as a whole step."""


def branch_and_bound(
    problem: Problem,
    bounds: Floats,
    levels: dict[int, Floats],
    effects: dict[int, float],
    prices: MovePrices,
    least_saving: float,
) -> Floats | None:
    """Return the best controls, or None if none beat the prices' origin by `least_saving`.

    `bounds` has the lower bounds in one row and the upper in another. `levels` gives the values
    that each discrete control may take, and `effects` how far one unit of it moves the voltages.
    """
    budget = tuning.BRANCHING_EFFORT // problem.model.variables.count**2

    def relaxation(bounds: Floats) -> tuple[float, Floats, Floats]:
        nonlocal budget
        budget -= 1
        x = solve_continuous(problem, bounds[0], bounds[1], prices)
        return problem.cost(x) + float(prices.price @ np.abs(x - prices.origin)), x, bounds

    staying = bounds.copy()
    staying[:, list(levels)] = np.clip(prices.origin, *bounds)[list(levels)]
    best, to_beat = None, relaxation(staying)[0] - least_saving
    waiting, diving = [relaxation(bounds)], True
    while waiting and (diving or budget > 0):
        cost, x, bounds = waiting.pop()
        branch = None if cost >= to_beat else _most_fractional(x, levels, effects)
        if branch is None:
            diving = False
            if cost < to_beat:
                best, to_beat = x, cost - least_saving
            continue
        (control, below, above), down, up = branch, bounds.copy(), bounds.copy()
        down[1, control], up[0, control] = below, above
        if budget <= 0:  # Fixing the control ends the dive sooner than bounding it would.
            down[0, control], up[1, control] = below, above
        waiting += sorted(map(relaxation, (down, up)), key=lambda node: -node[0])
    return best


def _most_fractional(
    x: Floats, levels: dict[int, Floats], effects: dict[int, float]
) -> tuple[int, float, float] | None:
    """Return the control between two levels whose step moves the voltages most, and the levels."""
    found, largest = None, -np.inf
    for control, values in levels.items():
        if len(values) < 2:
            continue
        place = min(max(int(np.searchsorted(values, x[control])), 1), len(values) - 1)
        below, above = float(values[place - 1]), float(values[place])
        off = min(x[control] - below, above - x[control])
        if off > _WHOLE * (above - below) and effects[control] * (above - below) > largest:
            found, largest = (control, below, above), effects[control] * (above - below)
    return found
