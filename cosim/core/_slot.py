"""What passes between the loop, the controllers and the plant."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cosim.core._arrays import Complexes, Floats, Ints


@dataclass(frozen=True, eq=False)
class Slot:
    """One slot's conditions. Arrays follow the order of the matching group in `Feeder`."""

    index: int
    load_kw: Floats
    load_kvar: Floats
    generator_kw: Floats
    generator_kvar: Floats
    irradiance: Floats
    """Panel output as a share of each plant's rated kW."""
    pv_kw: Floats
    """What each plant will deliver, after its cut-in, efficiency curve and rating."""
    q_min_kvar: Floats
    q_max_kvar: Floats
    bank_steps: Ints
    other_bank_steps: Ints
    taps: Floats
    _band_opened: bool = False
    """Whether the slot had a solution only with the band of `Circuit.edge_loads` opened."""

    @cached_property
    def _drawn_kva(self) -> Complexes:
        """Power drawn by the loads, generators and inverters, the last with no reactive power."""
        loads = self.load_kw + 1j * self.load_kvar
        generators = self.generator_kw + 1j * self.generator_kvar
        return np.concatenate([loads, -generators, -self.pv_kw])

    @cached_property
    def _steps(self) -> Ints:
        return np.concatenate([self.bank_steps, self.other_bank_steps])


@dataclass(frozen=True, eq=False)
class Measurement:
    """What the plant reports of a solved slot."""

    slot: Slot
    """The slot that was given or, if the feeder's own controls changed it, a new one."""
    status: str
    v_pu: Floats
    pv_kva: Complexes
    """What each plant delivered into the grid."""
    load_kw: float
    losses_kw: float
    source_kw: float
    source_kvar: float


@dataclass(frozen=True, eq=False)
class SlotResult:
    """A slot as it ended. The voltages and costs of one that did not converge are None."""

    slot: Slot
    """With the taps and bank states that the slot ended with."""
    status: str
    q_setpoint_kvar: Floats
    v_ac_pu: Floats | None = None
    v_model_pu: Floats | None = None
    cost_ac: float | None = None
    relaxation_gap: float | None = None
    _measurement: Measurement | None = None


@dataclass(frozen=True, eq=False)
class Interval:
    """An interval as it ended."""

    index: int
    slots: tuple[SlotResult, ...]
    cost_ac: float
    """Summed over the slots that converged."""
    switches: int
    cost_total: float

    @property
    def converged(self) -> bool:
        """Whether every slot did."""
        return all(result.cost_ac is not None for result in self.slots)


def voltage_cost(v_pu: Floats, target_pu: float) -> float:
    """Return a slot's cost, the sum over nodes of (|V|^2 - V0^2)^2."""
    deviation = v_pu * v_pu - target_pu * target_pu
    return float(deviation @ deviation)
