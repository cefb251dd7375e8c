"""Solving x = step(x)."""

from collections import deque
from collections.abc import Callable

import numpy as np

from cosim.core._arrays import Floats

_MAX_STEPS, _PLAIN_STEPS, _MEMORY = 80, 4, 6
"""These decide how soon a solution is found or given up, and not what it is."""


def fixed_point(
    step: Callable[[Floats], Floats], x: Floats, tolerance: float, accelerate: bool = True
) -> tuple[Floats, float]:
    """Repeat `step` until no entry moves by more than `tolerance`.

    Returns the result and how far its step moved. If that is over the tolerance, the iteration
    did not converge, and this is the nearest that it came.

    Most slots need three or four plain steps. Once those stop halving the move, or as soon as it
    grows, Anderson acceleration (Walker and Ni, 2011) mixes the last few results.
    """
    results: deque[Floats] = deque(maxlen=_MEMORY)
    moves: deque[Floats] = deque(maxlen=_MEMORY)
    best, least, mixing = x, np.inf, False
    for count in range(_MAX_STEPS):
        result = step(x)
        move = result - x
        size = float(np.maximum.reduce(np.abs(move), initial=0.0))
        stalled = size > (least / 2 if count >= _PLAIN_STEPS else least)
        mixing = mixing or (accelerate and stalled)
        if size < least:
            best, least = result, size
        if size <= tolerance or not size < 1e3:
            break
        results.append(result)
        moves.append(move)
        x = result
        if mixing:
            changes = np.diff(moves, axis=0)
            weights = np.linalg.lstsq(changes @ changes.T, changes @ move, rcond=1e-13)[0]
            x = result - weights @ np.diff(results, axis=0)
    return best, least
