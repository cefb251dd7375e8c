"""Solving x = step(x)."""

from collections import deque
from collections.abc import Callable

import numpy as np

from cosim._arrays import Floats
from cosim._errors import SolverError

_PLAIN_STEPS = 4
_MEMORY = 6


def fixed_point(step: Callable[[Floats], Floats], x: Floats, tolerance: float, what: str) -> Floats:
    """Repeat `step` until no entry moves by more than `tolerance`.

    Most slots need three or four plain steps. Past that, Anderson's method mixes the last few
    results, which also converges on heavily loaded feeders where plain steps oscillate.
    """
    results: deque[Floats] = deque(maxlen=_MEMORY)
    moves: deque[Floats] = deque(maxlen=_MEMORY)
    for count in range(200):
        result = step(x)
        move = result - x
        size = np.abs(move).max(initial=0)
        if size <= tolerance:
            return result
        if not size < 1e3:
            break
        results.append(result)
        moves.append(move)
        x = result
        if count >= _PLAIN_STEPS:
            changes = np.diff(moves, axis=0)
            weights = np.linalg.lstsq(changes @ changes.T, changes @ move, rcond=1e-13)[0]
            x = result - weights @ np.diff(results, axis=0)
    raise SolverError(f"{what} did not converge.")
