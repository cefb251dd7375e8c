"""What the engine was told, kept so that a resumed run can tell it again.

The engine neither reports nor takes the inner state of its timers, inverter controls and storage
controllers. The same commands in the same order give that state again, to the last bit.
"""

from array import array
from collections.abc import Iterator

import numpy as np

from cosim.core._arrays import Floats, Ints
from cosim.core._step import Action

_ABSENT = -1


class Journal:
    """One run of numbers: a slot's index, and then each part's length and values."""

    def __init__(self) -> None:
        self._numbers = array("d")
        self._left: Ints | None = None

    def __len__(self) -> int:
        return len(self._numbers)

    def add(self, index: int, action: Action, operations_left: Ints) -> None:
        same = self._left is not None and np.array_equal(operations_left, self._left)
        left = None if same else operations_left
        self._left = operations_left
        self._numbers.append(index)
        for part in (action.q_kvar, action.curtailed_kw, action.bank_steps, action.taps, left):
            self._numbers.extend([_ABSENT] if part is None else [len(part), *part.tolist()])

    def numbers(self) -> Floats:
        return np.array(self._numbers)


def entries(numbers: Floats) -> Iterator[tuple[int, Action, Ints]]:
    """Yield what was added to a journal."""
    at, left = 0, np.zeros(0, dtype=np.int64)
    while at < len(numbers):
        index, parts = int(numbers[at]), []
        at += 1
        for _ in range(5):
            size = int(numbers[at])
            parts.append(None if size == _ABSENT else numbers[at + 1 : at + 1 + size])
            at += 1 + max(size, 0)
        q_kvar, curtailed_kw, steps, taps, new_left = parts
        left = left if new_left is None else new_left.astype(np.int64)
        bank_steps = None if steps is None else steps.astype(np.int64)
        yield index, Action(q_kvar, curtailed_kw, bank_steps, taps), left
