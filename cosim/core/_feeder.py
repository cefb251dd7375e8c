"""The feeder as plain named arrays: the part of a `Circuit` that users see."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from cosim.core._arrays import Bools, Floats, Ints, no_floats, no_ints


@dataclass(frozen=True, eq=False)
class Nodes:
    """The monitored nodes: energised phases, without the source bus and without neutrals.

    Attributes
    ----------
    names : tuple of str
        `bus.1`, to the neutral if there is one, or `bus.1-2` where it is line to line.
    base_kv : ndarray
        The voltage that is 1 pu: line to neutral, or line to line for a `bus.1-2`. [kV]
    distance_km : ndarray
        The distance from the source, along the lines. [km]
    """

    names: tuple[str, ...]
    base_kv: Floats
    distance_km: Floats


@dataclass(frozen=True, eq=False)
class Loads:
    """The enabled loads, in the order of the feeder's files.

    Attributes
    ----------
    names, buses : tuple of str
    kw, kvar : ndarray
        The power drawn at nameplate. [kW, kvar]
    fixed_kw, fixed_kvar : ndarray of bool
        Where OpenDSS lets no shape change that power: `status=fixed`, and for kvar also load
        models 6 and 7.
    """

    names: tuple[str, ...]
    buses: tuple[str, ...]
    kw: Floats
    kvar: Floats
    fixed_kw: Bools
    fixed_kvar: Bools


@dataclass(frozen=True, eq=False)
class Generators:
    """The feeder's generators and storage.

    Attributes
    ----------
    names : tuple of str
    kw, kvar : ndarray
        The power that the file sets, positive into the grid. [kW, kvar]
    """

    names: tuple[str, ...]
    kw: Floats
    kvar: Floats


@dataclass(frozen=True, eq=False)
class Inverters:
    """The PV plants: the feeder's own first, then the added ones.

    Attributes
    ----------
    names, buses : tuple of str
    rated_kw : ndarray
        The panels' rated output. [kW]
    kva : ndarray
        The inverter's rating. [kVA]
    """

    names: tuple[str, ...]
    buses: tuple[str, ...]
    rated_kw: Floats
    kva: Floats


@dataclass(frozen=True, eq=False)
class Banks:
    """Shunt capacitor banks. A bank's state is its number of closed steps.

    Attributes
    ----------
    names, buses : tuple of str
    kvar : ndarray
        The output with every step closed, at the bus's base voltage. [kvar]
    steps, initial_steps : ndarray of int
        The steps that each bank has, and those that are closed when a run starts.
    has_control : ndarray of bool
        Whether the feeder gives the bank a CapControl.
    """

    names: tuple[str, ...]
    buses: tuple[str, ...]
    kvar: Floats
    steps: Ints
    initial_steps: Ints
    has_control: Bools


@dataclass(frozen=True, eq=False)
class Regulators:
    """The transformers that have a RegControl.

    Attributes
    ----------
    names : tuple of str
    initial_taps : ndarray
        The tap ratios that a run starts from. [pu]
    active : bool
        Whether their own controls move the taps during a run.
    tap_step : ndarray
        The change of ratio in one step. [pu]
    initial_positions, lowest_positions, highest_positions : ndarray of int
        The starting taps and their limits, in steps from neutral. A positive position raises the
        tapped winding's voltage.
    """

    names: tuple[str, ...]
    initial_taps: Floats
    active: bool
    tap_step: Floats = field(default_factory=no_floats)
    initial_positions: Ints = field(default_factory=no_ints)
    lowest_positions: Ints = field(default_factory=no_ints)
    highest_positions: Ints = field(default_factory=no_ints)


@dataclass(frozen=True, eq=False)
class Feeder:
    """A loaded circuit, with the devices that the scenario adds. `load_feeder` returns one.

    Attributes
    ----------
    name : str
    frequency_hz : float
    nodes, loads, generators, inverters, regulators
        Groups of arrays, whose classes are in `cosim.feeder`.
    banks, other_banks : Banks
        The banks that the capacitor policy switches, and those that the scenario leaves out of it.
    coordinates : mapping of str to (float, float)
        The x and y of each bus that has them, in the feeder's own unit.
    warnings : tuple of str
        What looked wrong or was changed when the feeder was loaded.
    """

    name: str
    frequency_hz: float
    nodes: Nodes
    loads: Loads
    generators: Generators
    inverters: Inverters
    banks: Banks
    other_banks: Banks
    regulators: Regulators
    coordinates: Mapping[str, tuple[float, float]]
    warnings: tuple[str, ...]
