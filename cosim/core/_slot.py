"""What a user's controller and policy are told of slots. Each gets copies of its own."""

from dataclasses import dataclass

from cosim.core._arrays import Floats, Ints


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
    v_read_pu: Floats | None = None
    """Each node's reading of the slot before, NaN with no sensor. None if there was none."""


@dataclass(frozen=True, eq=False)
class SlotResult:
    """A slot as it ended. The voltages and costs of one that did not converge are None.

    Where knowledge is not exact, `v_ac_pu` and `cost_ac` are estimates from the readings.
    """

    slot: Slot
    """With the taps and bank states that the slot ended with."""
    status: str
    q_setpoint_kvar: Floats
    v_ac_pu: Floats | None = None
    v_model_pu: Floats | None = None
    cost_ac: float | None = None
    relaxation_gap: float | None = None
    v_read_pu: Floats | None = None
    """Each node's reading of this slot, NaN with no sensor."""


@dataclass(frozen=True, eq=False)
class Interval:
    """An interval as it ended."""

    index: int
    slots: tuple[SlotResult, ...]
    cost_ac: float
    """Summed over the slots that converged."""
    switches: int
    cost_total: float
    tap_steps: int = 0

    @property
    def converged(self) -> bool:
        """Whether every slot did."""
        return all(result.cost_ac is not None for result in self.slots)
