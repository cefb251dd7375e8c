"""What a policy asks of its model: what some slots would have cost in another state."""

from collections.abc import Sequence

from cosim.control._hooks import Resumable
from cosim.control.switching._devices import Devices, Reach
from cosim.core._arrays import Floats, Ints
from cosim.core._step import Record


class CostModel(Resumable):
    """The inverters answer each state as their controller declares that they would.

    Slots are first reduced to rows of numbers. A mean of rows is the row of the mean slot.
    """

    devices: Devices
    width: int

    def rows(self, records: Sequence[Record], v_pu: Floats) -> Floats:
        """Return rows that stand equally for these slots, anchored on their voltages `v_pu`.

        Raises `SolverError` where the model has no solution for them.
        """
        raise NotImplementedError

    def costs(self, rows: Floats, states: Ints) -> Floats:
        """Return a slot's cost in each state (columns), for each row."""
        raise NotImplementedError

    def search(self, row: Floats, start: Ints, current: Ints, prices: Floats, reach: Reach) -> Ints:
        """Return a good state for a row, without listing them all. `start` is a known good one.

        Each step away from `current` adds its device's price to the slot's cost.
        """
        raise NotImplementedError

    def distances(self, states: Ints, others: Ints) -> Floats:
        """Return how differently each state (rows) and each other one (columns) move voltage."""
        raise NotImplementedError

    def forget(self) -> None:
        """Drop the warm starts, as every run does at a checkpoint."""
