"""Choosing setpoints where the feeder's regulators will answer them.

A controller that takes the taps as fixed absorbs kvar, the regulator taps up in answer, and the
two ratchet. So setpoints are found in two ways, and each is costed where the taps would settle:

- with every tap continuous and its relay held at the middle of its band, which shows where the
  taps should be. It does not depend on where they are, so it cannot ratchet;
- with the taps in whole steps and every relay kept inside its band, so that none moves.
"""

from contextlib import suppress

import numpy as np

from cosim.core._arrays import Floats
from cosim.models._local import LocalModel
from cosim.models._objective import Objective
from cosim.models._problem import MovePrices, Problem
from cosim.models._qp import InfeasibleError

_CLEARANCE = 0.15
"""The share of a relay's half band that is left for the model's error."""
_PAYBACK_HOURS = 0.5
_SLACK_VOLTS = 1e-4


def step_price(objective: Objective) -> float:
    """Return what a tap step must save in each slot. Even a free one is not made for nothing."""
    return (
        max(objective.tap_cost, objective.usual_price / 5) * objective.slot_hours / _PAYBACK_HOURS
    )


def still_between(
    local: LocalModel, positions: Floats, allowed: Floats | None
) -> tuple[Floats, Floats]:
    """Return the readings that keep the taps at `positions`, widened to hold the `allowed` ones."""
    assert local.rule is not None
    low, high = local.rule.still_between(positions, _CLEARANCE)
    if allowed is not None:
        low, high = np.minimum(low, allowed), np.maximum(high, allowed)
    return low - _SLACK_VOLTS, high + _SLACK_VOLTS


def settled(local: LocalModel, x: Floats) -> Floats:
    """Return the controls once the regulators have answered, from the taps that `x` has."""
    if local.rule is None:
        return x
    taps, x = local.slopes.controls.taps, x.copy()
    x[taps] = local.rule.answer(local.readings_at(x), local.slopes.readings[:, taps], x[taps])
    return x


def regulated(
    problem: Problem, lower: Floats, upper: Floats, moves: MovePrices | None = None
) -> Floats:
    """Return the best controls with each relay held at its setting by a continuous tap."""
    local, rule = problem.local, problem.local.rule
    if rule is None:
        return problem.solve(lower, upper, moves=moves)
    taps, lower, upper = local.slopes.controls.taps, lower.copy(), upper.copy()
    likely = np.clip(local.x, lower, upper)
    readings, count = local.readings_at(likely), len(rule.centre)
    # A relay that its first-house limit would stop short is held at that limit instead.
    target = np.minimum(rule.centre, rule.first_house + readings[:count] - readings[count:])
    holds = rule.regulates.copy()
    at = likely[taps] if holds.all() else settled(local, likely)[taps]
    while True:
        lower[taps], upper[taps] = np.where(holds, -np.inf, at), np.where(holds, np.inf, at)
        limits = np.full((2, 2 * count), [[-np.inf], [np.inf]])
        limits[:, :count][:, holds] = target[holds] + [[-_SLACK_VOLTS], [_SLACK_VOLTS]]
        try:
            x = problem.solve(lower, upper, (limits[0], limits[1]), moves)
        except InfeasibleError:  # Such as regulators in parallel, with different settings.
            if not holds.any():
                raise
            holds[np.flatnonzero(holds)[-1]] = False
            continue
        beyond = holds * np.maximum(x[taps] - rule.highest, rule.lowest - x[taps])
        if beyond.max() <= 0:
            return x
        # One at a time: a regulator further out may only be past its limit because of another.
        worst = beyond.argmax()
        holds[worst], at = False, at.copy()
        at[worst] = np.clip(x[taps], rule.lowest, rule.highest)[worst]


def foresee(
    problem: Problem,
    lower: Floats,
    upper: Floats,
    price: float,
    trust_relays: bool,
    settles: bool = False,
) -> Floats:
    """Return the best controls, with the taps where they will settle. The bounds hold them now.

    `price` is charged for each tap step. Without `trust_relays` the model is too poor to
    place a reading within its band, and only the first way is used. With `settles`, the first
    way is tried only if the taps cannot be kept still.
    """
    local, rule = problem.local, problem.local.rule
    if rule is None:
        return problem.solve(lower, upper)
    taps = local.slopes.controls.taps
    start = lower[taps]

    def outcome(x: Floats) -> Floats:
        x = x.copy()
        x[taps] = start
        return settled(local, x)

    def held_at(positions: Floats, allowed: Floats | None) -> Floats:
        fixed = lower.copy(), upper.copy()
        fixed[0][taps] = fixed[1][taps] = positions
        return problem.solve(*fixed, still_between(local, positions, allowed))

    idle = np.clip(0, lower, upper)
    if not (lower < upper).any():
        return outcome(idle)
    if settles and trust_relays:
        with suppress(InfeasibleError):
            return outcome(held_at(start, None))
    planned = outcome(regulated(problem, lower, upper))
    if not trust_relays:
        return planned
    options: list[tuple[float, Floats]] = []
    tried: set[bytes] = set()
    for x in sorted((planned, outcome(idle)), key=problem.cost):
        if x[taps].tobytes() in tried:
            continue
        tried.add(x[taps].tobytes())
        toll, refined = price * np.abs(x[taps] - start).sum(), x
        with suppress(InfeasibleError):
            refined = held_at(x[taps], local.readings_at(x))
        if (outcome(refined)[taps] == x[taps]).all():
            x = refined
        # Setpoints that only bring the taps there are followed by the refined ones a slot later.
        options.append(((problem.cost(x) + problem.cost(refined)) / 2 + toll, x))
    if start.tobytes() not in tried:
        with suppress(InfeasibleError):
            x = outcome(held_at(start, None))
            options.append((problem.cost(x), x))
    return min(options, key=lambda option: option[0])[1]
