"""The feeder as plain named arrays: the part of a `Circuit` that users see."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from cosim.core._arrays import Bools, Floats, Ints, no_floats, no_ints


@dataclass(frozen=True, eq=False)
class Nodes:
    """The monitored nodes: energised phases, without the source bus and without neutrals."""

    names: tuple[str, ...]
    """`bus.1`, to the neutral if there is one, or `bus.1-2` where it is line to line."""
    base_kv: Floats
    """The voltage that is 1 pu: line to neutral, or line to line for a `bus.1-2`."""
    distance_km: Floats


@dataclass(frozen=True, eq=False)
class Loads:
    """The enabled loads, in the order of the feeder's files. Power is nameplate, and drawn."""

    names: tuple[str, ...]
    buses: tuple[str, ...]
    kw: Floats
    kvar: Floats
    fixed_kw: Bools
    """Where OpenDSS lets no shape move the kW (`status=fixed`)."""
    fixed_kvar: Bools
    """Where it lets no shape move the kvar (`status=fixed`, and load models 6 and 7)."""


@dataclass(frozen=True, eq=False)
class Generators:
    """The feeder's generators and storage. Power is as the file sets it, and into the grid."""

    names: tuple[str, ...]
    kw: Floats
    kvar: Floats


@dataclass(frozen=True, eq=False)
class Inverters:
    """The PV plants: the feeder's own first, then the added ones."""

    names: tuple[str, ...]
    buses: tuple[str, ...]
    rated_kw: Floats
    kva: Floats


@dataclass(frozen=True, eq=False)
class Banks:
    """Shunt capacitor banks. A bank's state is its number of closed steps."""

    names: tuple[str, ...]
    buses: tuple[str, ...]
    kvar: Floats
    """With every step closed, at the bus's base voltage."""
    steps: Ints
    initial_steps: Ints
    has_control: Bools
    """Whether the feeder gives the bank a CapControl."""


@dataclass(frozen=True, eq=False)
class Regulators:
    """The transformers that have a RegControl."""

    names: tuple[str, ...]
    initial_taps: Floats
    """The tap ratios that a run starts from."""
    active: bool
    """Whether their controls move the taps during a run."""
    tap_step: Floats = field(default_factory=no_floats)
    """The change of ratio in one step."""
    initial_positions: Ints = field(default_factory=no_ints)
    """The starting taps as steps from neutral. Positive raises the tapped winding's voltage."""
    lowest_positions: Ints = field(default_factory=no_ints)
    highest_positions: Ints = field(default_factory=no_ints)


@dataclass(frozen=True, eq=False)
class Feeder:
    """A loaded circuit, with the devices that the scenario adds."""

    name: str
    frequency_hz: float
    nodes: Nodes
    loads: Loads
    generators: Generators
    inverters: Inverters
    banks: Banks
    """The banks that the capacitor policy switches."""
    other_banks: Banks
    """The banks that the scenario leaves out of control."""
    regulators: Regulators
    coordinates: Mapping[str, tuple[float, float]]
    """By bus, in the feeder's own unit."""
    warnings: tuple[str, ...]
