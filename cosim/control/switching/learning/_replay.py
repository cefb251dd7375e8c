"""The replay memory."""

from typing import Any

import numpy as np
import torch


class Replay:
    """The most recent experiences, as one float32 array for each of their fields."""

    def __init__(self, size: int, **shapes: tuple[int, ...]) -> None:
        self.count, self._size = 0, size
        self._fields = {key: np.zeros((size, *shape), np.float32) for key, shape in shapes.items()}

    def add(self, **values: Any) -> None:
        """Keep an experience in the place of the oldest."""
        for name, value in values.items():
            self._fields[name][self.count % self._size] = value
        self.count += 1

    def sample(self, rng: np.random.Generator, size: int) -> dict[str, torch.Tensor]:
        """Return a mini-batch, drawn uniformly and without replacement."""
        held = min(self.count, self._size)
        rows = rng.choice(held, min(size, held), replace=False)
        return {name: torch.from_numpy(field[rows]) for name, field in self._fields.items()}

    def get_state(self) -> dict[str, Any]:
        return {"count": self.count} | {k: v[: self.count] for k, v in self._fields.items()}

    def set_state(self, state: dict[str, Any]) -> None:
        self.count = state["count"]
        for name, field in self._fields.items():
            field[: self.count] = state[name]
