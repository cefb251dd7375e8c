"""A small ReLU network in numpy: at this size, torch spends far longer dispatching than computing.

`weights` holds each layer's matrix and then its bias, as a row. Where they have a leading axis,
that many networks are evaluated at once.
"""

from functools import lru_cache
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Singles: TypeAlias = NDArray[np.float32]

_ADAM_DECAYS = (0.9, 0.999)
_FLUSH_STEPS = 64


def new_weights(rng: np.random.Generator, widths: list[int], groups: int | None) -> list[Singles]:
    lead, arrays = () if groups is None else (groups,), []
    for inputs, outputs in pairwise(widths):
        arrays.append(rng.normal(0, (2 / inputs) ** 0.5, (*lead, inputs, outputs)))
        arrays.append(np.zeros((*lead, 1, outputs)))
    arrays[-2][:] = 0  # Every action starts with the same learned value.
    return [array.astype(np.float32) for array in arrays]


def end_to_end(arrays: list[Singles]) -> tuple[Singles, list[Singles]]:
    """Return a copy of the arrays as one vector, and views of it in their shapes."""
    flat = np.concatenate(arrays, axis=None)
    parts = np.split(flat, np.cumsum([array.size for array in arrays])[:-1])
    return flat, [part.reshape(array.shape) for part, array in zip(parts, arrays, strict=True)]


def forward(weights: list[Singles], x: Singles) -> list[Singles]:
    """Return each layer's input, a row a sample, and then the last layer's linear output."""
    passed = [x]
    for layer in range(0, len(weights), 2):
        x = x @ weights[layer]
        x += weights[layer + 1]
        passed.append(np.maximum(x, _zeros(x.shape), out=x) if layer + 2 < len(weights) else x)
    return passed


@lru_cache(32)
def _zeros(shape: tuple[int, ...]) -> Singles:
    """`np.maximum` is several times quicker against an array than against a number."""
    return np.zeros(shape, np.float32)


def backward(weights: list[Singles], passed: list[Singles], slope: Singles) -> list[Singles]:
    """Return the loss's gradient in each weight, from its `slope` in the output of `forward`."""
    gradients: list[Singles] = []
    ones = np.ones((1, slope.shape[-2]), np.float32)
    for layer in reversed(range(len(weights) // 2)):
        # Over one sample the product has nothing to sum, and `@` is slow at that.
        product = np.multiply if ones.size == 1 else np.matmul
        gradients[:0] = [product(passed[layer].mT, slope), ones @ slope]
        if layer:
            slope = slope @ weights[2 * layer].mT
            slope *= passed[layer] > 0
    return gradients


class Adam:
    """Adam with decoupled weight decay (Loshchilov and Hutter, arXiv:1711.05101)."""

    def __init__(self, size: int, learning_rate: float, weight_decay: float) -> None:
        self._rate, self._keep = learning_rate, 1 - learning_rate * weight_decay
        self.moments = np.zeros((2, size), np.float32)
        """The running means of the gradients and of their squares."""

    def step(self, weights: Singles, gradients: list[Singles], count: int) -> None:
        """Take step number `count`, from 1, in place. The weights are laid end to end."""
        gradient, (mean, square) = np.concatenate(gradients, axis=None), self.moments
        first, second = _ADAM_DECAYS
        mean += (1 - first) * (gradient - mean)
        square += (1 - second) * (gradient * gradient - square)
        if count % _FLUSH_STEPS == 0:
            # A dead unit's means would decay into denormal numbers, which are many times slower.
            self.moments[np.abs(self.moments) < 1e-30] = 0
        move = mean / (np.sqrt(square / (1 - second**count)) + 1e-8)
        move *= self._rate / (1 - first**count)
        weights *= self._keep
        weights -= move
