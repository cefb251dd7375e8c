"""Optimising where the feeder's own regulators will respond to the result.

A controller that takes the taps as fixed absorbs kvar, the regulator taps up in response, and the
two ratchet. So the problem is solved in two ways, and each is costed where the taps would settle:

- with every tap continuous and its relay held at its setpoint. This shows where the taps should
  be. It does not depend on where they are, so it cannot ratchet;
- with the taps in whole steps and every relay kept inside its dead band, so that none moves.

The method is our own.
"""

from contextlib import suppress

import numpy as np

from cosim.core._arrays import Floats
from cosim.optimisation import _tuning as tuning
from cosim.optimisation._constraints import RelayBand
from cosim.optimisation._daqp import InfeasibleError
from cosim.optimisation._linearised import Linearisation
from cosim.optimisation._objectives import Objective
from cosim.optimisation._problem import MovePrices, Problem


def step_price(objective: Objective) -> float:
    """Return what a tap step must save in each slot. Even a free one is not made for nothing."""
    price = max(objective.tap_cost, tuning.FREE_TAP_PRICE * objective.default_price)
    return price * objective.slot_hours / tuning.TAP_PAYBACK_HOURS


def settled(model: Linearisation, x: Floats, start: Floats | None = None) -> Floats:
    """Return `x` once the regulators have responded, from its own taps or from those `start`."""
    if model.relays is None:
        return x
    taps, x = model.variables.taps, x.copy()
    x[taps] = x[taps] if start is None else start
    per_step = model.sensitivities.of[RelayBand.name][:, taps]
    x[taps] = model.relays.rule.settle(model.value_at(RelayBand.name, x), per_step, x[taps])
    return x


def solve_continuous(
    problem: Problem, lower: Floats, upper: Floats, prices: MovePrices | None = None
) -> Floats:
    """Return the best controls with each relay held at its setpoint by a continuous tap."""
    model, relays = problem.model, problem.model.relays
    if relays is None:
        return problem.solve(lower, upper, prices=prices)
    rule, taps, lower, upper = relays.rule, model.variables.taps, lower.copy(), upper.copy()
    likely, regulating = np.clip(model.x, lower, upper), rule.regulates.copy()
    readings = model.value_at(relays.name, likely)
    held = (likely if regulating.all() else settled(model, likely))[taps]
    while True:
        lower[taps] = np.where(regulating, -np.inf, held)
        upper[taps] = np.where(regulating, np.inf, held)
        try:
            x = problem.solve(lower, upper, [relays.at_setpoints(readings, regulating)], prices)
        except InfeasibleError:  # Such as regulators in parallel, with different settings.
            if not regulating.any():
                raise
            regulating[np.flatnonzero(regulating)[-1]] = False
            continue
        beyond = regulating * np.maximum(x[taps] - rule.highest, rule.lowest - x[taps])
        if beyond.max() <= 0:
            return x
        # One at a time: a regulator further out may only be past its limit because of another.
        worst = beyond.argmax()
        regulating[worst], held[worst] = False, np.clip(x[taps], rule.lowest, rule.highest)[worst]


def solve_at_taps(
    problem: Problem, lower: Floats, upper: Floats, taps: Floats, readings: Floats | None = None
) -> Floats:
    """Return the best controls that keep the taps at these positions, and admit `readings`."""
    assert problem.model.relays is not None
    bounds = np.array([lower, upper])
    bounds[:, problem.model.variables.taps] = taps
    return problem.solve(bounds[0], bounds[1], [problem.model.relays.holding_taps(taps, readings)])


def solve_discrete(problem: Problem, lower: Floats, upper: Floats, price: float) -> Floats:
    """Return the best of both ways, with the taps where they will settle.

    The bounds hold the taps where they are now, and each step from there costs `price`. There is
    one option for each set of tap positions, from the continuous plan, from no kvar, and from now.
    """
    model = problem.model
    if model.relays is None:
        return problem.solve(lower, upper)
    taps = model.variables.taps
    start = lower[taps]
    idle = settled(model, np.clip(np.zeros(len(lower)), lower, upper))
    if not (lower < upper).any():
        return idle
    planned = settled(model, solve_continuous(problem, lower, upper), start)
    options: dict[bytes, tuple[float, Floats]] = {}
    for x in sorted((planned, idle), key=problem.cost):
        if x[taps].tobytes() in options:
            continue
        refined, readings = x, model.value_at(RelayBand.name, x)
        with suppress(InfeasibleError):
            refined = solve_at_taps(problem, lower, upper, x[taps], readings)
        if (settled(model, refined, start)[taps] == x[taps]).all():
            x = refined
        # Setpoints that only bring the taps there are followed by the refined ones a slot later.
        cost = (problem.cost(x) + problem.cost(refined)) / 2 + price * np.abs(x[taps] - start).sum()
        options[x[taps].tobytes()] = cost, x
    if start.tobytes() not in options:
        with suppress(InfeasibleError):
            x = settled(model, solve_at_taps(problem, lower, upper, start))
            options[start.tobytes()] = problem.cost(x), x
    return min(options.values(), key=lambda option: option[0])[1]
