"""What a capacitor policy is."""

from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

from numpy.typing import ArrayLike

from cosim.core._arrays import Ints, no_ints


@dataclass(frozen=True, eq=False)
class Observation:
    """What a policy is told before an interval."""

    interval: int
    hour: float
    """The time of day at which the interval starts."""
    bank_steps: Ints
    """The closed steps of each bank now."""
    operations_left: Ints
    """How many more steps each bank may move today. Very large where there is no limit."""
    tap_positions: Ints = field(default_factory=no_ints)
    """Each regulator's steps from neutral now."""
    taps_left: Ints = field(default_factory=no_ints)
    """How many more steps each may be moved today. 0 unless the regulators are `controlled`."""


@dataclass(frozen=True, eq=False)
class Switching:
    """A policy's answer where it moves taps too."""

    bank_steps: ArrayLike | None = None
    """None to leave the banks as they are."""
    tap_positions: ArrayLike | None = None
    """Whole steps from neutral. None to have the model's rule choose."""


@runtime_checkable
class CapacitorPolicy(Protocol):
    """Picks every bank's state before each interval.

    `decide` is all that a policy needs. It may also have:

    - `start(feeder, scenario)`, called once before the first interval;
    - `observe(interval)`, called with each finished `Interval`;
    - `get_state()` and `set_state(state)`, which let a run resume.
    """

    def decide(self, observation: Observation) -> Switching | ArrayLike:
        """Return the closed steps of each bank. The loop cuts moves short at the daily limit."""
        ...
