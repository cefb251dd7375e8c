"""Random numbers that need no saved state."""

import numpy as np


def generator(seed: int, purpose: str, count: int = 0) -> np.random.Generator:
    """Return a generator that depends on the arguments alone."""
    high, low = divmod(seed, 2**32)
    words = [low, high] if high else [low]
    # numpy would make the same words of a list of integers, at twice the cost.
    return np.random.default_rng(np.array([*words, count, *purpose.encode()], np.uint32))
