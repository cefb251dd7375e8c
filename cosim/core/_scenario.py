"""What to run, validated. A key here is a scenario file's key and a keyword of `cosim.run`."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    WrapValidator,
    model_validator,
)

from cosim.core._frames import path_or_frame
from cosim.core._limits import MAX_SLOTS

if TYPE_CHECKING:
    from cosim.core._feeder import Feeder

SCENARIO_FORMAT_VERSION = 2


def migrated(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return settings in today's format. Version 1 had no synthetic load but the one-home kind."""
    if settings.get("format_version") != 1:
        return dict(settings)
    return {"synthetic_load": "one-home", **settings, "format_version": SCENARIO_FORMAT_VERSION}


def _two_factors(value: Any) -> Any:
    factors = _split_commas(value)
    if not isinstance(factors, list | tuple) or len(factors) != 2:
        raise ValueError("it takes two numbers, for kW and for kvar, as in 0.8,3")
    return factors


def _split_commas(value: Any) -> Any:
    if isinstance(value, str):
        return [part.strip() for part in value.split(",")]
    return [value] if isinstance(value, int) else value


def _share_or_buses(value: Any) -> Any:
    """Read a lone number from 0 to 1 as a share, and all else as buses: "1," is bus 1."""
    if isinstance(value, str | int | float):
        with suppress(ValueError):
            if 0 <= float(value) <= 1:
                return float(value)
        value = str(value).split(",")
    names = [str(name).strip() for name in value] if isinstance(value, Iterable) else []
    if not any(names):
        raise ValueError("it should be a share from 0 to 1, or a list of buses")
    return tuple(filter(None, names))


def _number_or_auto(value: Any) -> Any:
    """Validate anything but "auto" as a number, so that an error speaks of one thing."""
    is_auto = isinstance(value, str) and value == "auto"
    return value if is_auto else _NOT_NEGATIVE.validate_python(value)


_NOT_NEGATIVE = TypeAdapter[float](Annotated[float, Field(ge=0, allow_inf_nan=False)])
_Price = Annotated[float | Literal["auto"], BeforeValidator(_number_or_auto)]
_Names = Annotated[tuple[str, ...], BeforeValidator(_split_commas)]
_Profile = Annotated[Path, WrapValidator(path_or_frame)]
_Positive = Annotated[float, Field(gt=0)]
_Share = Annotated[float, Field(ge=0, le=1)]
_Count = Annotated[int, Field(ge=1, le=1_000_000)]
_Units = Annotated[int, Field(ge=1, le=4096)]
_Limit = Annotated[int, Field(ge=0, le=10**18)]
_Seed = Annotated[int, Field(ge=0, lt=2**63)]
_DeviceName = Annotated[str, Field(pattern=r"^[A-Za-z0-9_][A-Za-z0-9_-]*$")]
_Exponent = Annotated[float, Field(ge=0, le=10)]
_Values = Literal["multiplier", "kw", "shape"]
_DateOrder = Literal["day-first", "month-first"]
_Decimal = Literal["point", "comma"]
_Stamps = Literal["start", "end", "instant"]
_Energy = Literal["interval", "total"]


class _Settings(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )


class Plant(_Settings):
    """A PV plant to add to the feeder.

    Parameters
    ----------
    bus : str
        The plant takes all the phases of this bus, or those named as in `"13.1"`.
    kw : float
        The panels' rated output. [kW]
    kva : float, optional
        The inverter's rating, at least `kw`. The default is 1.08 times `kw`. [kVA]
    name : str, optional
        The default is `pv_` and the bus.
    """

    bus: str
    kw: _Positive
    kva: _Positive | None = None
    name: _DeviceName | None = None

    @model_validator(mode="after")
    def _inverter_carries_the_plant(self) -> Self:
        if self.kva is not None and self.kva < self.kw:
            raise ValueError(f"kva ({self.kva:g}) is below kw ({self.kw:g})")
        return self


class Bank(_Settings):
    """A switched capacitor bank to add to the feeder. It starts closed.

    Parameters
    ----------
    bus : str
        The bank takes all the phases of this bus, or those named as in `"13.1"`.
    kvar : float
        The output with every step closed. [kvar]
    steps : int, default 1
        The number of equal steps.
    name : str, optional
        The default is `cap_` and the bus.
    """

    bus: str
    kvar: _Positive
    steps: Annotated[int, Field(ge=1, le=100)] = 1
    name: _DeviceName | None = None


class VoltVarSettings(_Settings):
    """The piecewise-linear volt-var curve. The default is IEEE 1547-2018, category B.

    Parameters
    ----------
    v_pu : tuple of float
        The voltages of the curve's points, rising. [pu]
    q_share : tuple of float
        The reactive power at each, as a share of rated kVA. Positive is into the grid.
    """

    v_pu: tuple[float, ...] = (0.92, 0.98, 1.02, 1.08)
    q_share: tuple[float, ...] = (0.44, 0.0, 0.0, -0.44)

    @model_validator(mode="after")
    def _curve_falls(self) -> Self:
        if len(self.v_pu) != len(self.q_share) or len(self.v_pu) < 2:
            raise ValueError("v_pu and q_share need the same number of points, two or more")
        if any(a >= b for a, b in pairwise(self.v_pu)):
            raise ValueError("v_pu must rise from each point to the next")
        if any(a < b for a, b in pairwise(self.q_share)) or max(map(abs, self.q_share)) > 1:
            raise ValueError("q_share must stay within -1 to 1 and must not rise with voltage")
        return self


class DqnPaperSettings(_Settings):
    """The settings of `dqn-paper`, the learner of Yang et al. (arXiv:1904.09374).

    The defaults are those of the paper's 47-bus experiment, where it states them.

    Parameters
    ----------
    hidden_units : tuple of int
        The width of each hidden layer.
    groups : int, optional
        The networks in the hyper network. Default: 1 up to 16 actions, else 4 actions each, to 64.
    replay_size, batch_size : int
        The intervals that are remembered, and that are sampled for each training step.
    target_update_intervals : int
        The intervals between updates of the target network.
    gamma, learning_rate : float
        The discount factor for one interval, and the step size of training.
    epsilon_step_intervals : int
        Exploration starts at 1, and falls by 0.1 after each such number of intervals.
    optimiser : {"sgd", "adam"}, optional
        The default is the paper's SGD. With Adam, the default `learning_rate` is 0.001.
    network : str, optional
        The name of your own torch network. As a keyword of `cosim.run` it is the network itself,
        its class, or `"module:Class"`.
    """

    hidden_units: tuple[_Units, ...] = (44, 12)
    groups: _Count | None = None
    replay_size: _Count = 10
    batch_size: _Count = 10
    target_update_intervals: _Count = 5
    gamma: Annotated[float, Field(ge=0, lt=1)] = 0.99
    learning_rate: _Positive = 1.0
    epsilon_step_intervals: _Count = 50
    optimiser: Literal["sgd", "adam"] | None = None
    network: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _adams_own_rate(cls, settings: Any) -> Any:
        is_adam = isinstance(settings, Mapping) and settings.get("optimiser") == "adam"
        return {"learning_rate": 0.001, **settings} if is_adam else settings


class DqnSettings(_Settings):
    """The settings of `dqn`, our own model-informed learner.

    The defaults serve every feeder, and were tuned on synthetic profiles alone.

    Parameters
    ----------
    candidates : int
        The bank states that are scored in each interval.
    hidden_units, replay_size, batch_size, target_update_intervals, gamma, learning_rate
        As for `DqnPaperSettings`.
    """

    hidden_units: tuple[_Units, ...] = (32, 32)
    candidates: Annotated[int, Field(ge=8, le=256)] = 12
    replay_size: _Count = 2000
    batch_size: _Count = 16
    target_update_intervals: _Count = 20
    gamma: Annotated[float, Field(ge=0, lt=1)] = 0.97
    learning_rate: _Positive = 0.002


class Scenario(_Settings):
    """Every setting of a run, validated and frozen. `load_scenario` returns one.

    Each field is a key of a scenario file and a keyword of `cosim.run`. docs/scenario.md gives
    their meanings, units and ranges.
    """

    format_version: Literal[1, 2] = 2
    feeder: str

    inverters: str = "lindistflow"
    capacitors: str = "dqn"
    regulators: Literal["native", "locked", "neutral", "controlled"] = "native"
    objective: Literal["deviation", "losses", "energy"] = "deviation"
    controls: Literal["static", "timed"] | None = None
    """Default: as the feeder's file sets it."""
    target_pu: Annotated[float, Field(ge=0.5, le=1.5)] = 1.0
    v_min_pu: Annotated[float, Field(ge=0.5, le=1.5)] = 0.95
    v_max_pu: Annotated[float, Field(ge=0.5, le=1.5)] = 1.05
    enforce_band: bool | None = None
    curtail: bool = False
    loading_limit: _Positive | None = None
    unbalance_limit: Annotated[float, Field(gt=0, le=1)] | None = None
    service_drop_pu: Annotated[float, Field(ge=0, le=0.2)] = 0.0
    inverter_loss: _Share = 0.0
    night_kvar: bool = True
    switch_fixed_banks: bool | None = None
    """Default: a run switches them, and an assessment does not."""
    seed: _Seed = 0

    slots: Annotated[int, Field(ge=1, le=MAX_SLOTS)] | None = None
    default_days: Annotated[float, Field(gt=0, le=36_500)] = 1.0
    start_slot: Annotated[int, Field(ge=0, le=MAX_SLOTS)] = 0
    slot_minutes: Annotated[float, Field(ge=1 / 600, le=1440)] = 1.0
    interval_slots: Annotated[int, Field(ge=1, le=100_000)] = 5
    voltages_every: _Count = 1
    table_format: Literal["csv", "parquet"] = "csv"

    load_profile: _Profile | None = None
    load_columns: _Names | None = None
    load_values: _Values | None = None
    load_date_order: _DateOrder | None = None
    load_decimal: _Decimal | None = None
    load_step_seconds: _Positive | None = None
    load_time_zone: str | None = None
    load_stamps: _Stamps | None = None
    load_energy: _Energy | None = None
    pv_profile: _Profile | None = None
    pv_columns: _Names | None = None
    pv_values: Literal[_Values, "irradiance"] | None = None
    pv_date_order: _DateOrder | None = None
    pv_decimal: _Decimal | None = None
    pv_step_seconds: _Positive | None = None
    pv_time_zone: str | None = None
    pv_stamps: _Stamps | None = None
    pv_energy: _Energy | None = None
    head_profile: _Profile | None = None
    head_columns: _Names | None = None
    head_values: Literal["kw", "mw", "kva", "mva", "amps"] | None = None
    head_sign: Literal["positive", "negative"] | None = None
    head_before_additions: bool | None = None
    head_date_order: _DateOrder | None = None
    head_decimal: _Decimal | None = None
    head_step_seconds: _Positive | None = None
    head_time_zone: str | None = None
    head_stamps: _Stamps | None = None
    head_energy: _Energy | None = None
    keep_shapes: _Names | None = None
    max_gap_minutes: Annotated[float, Field(ge=0)] = 15.0
    synthetic_load: Literal["sized", "one-home"] = "sized"
    synthetic_load_peak: _Positive = 1.0
    seasons: Literal["summer", "winter", "none"] = "none"
    load_power_factor: Annotated[float, Field(gt=0, le=1)] | None = None
    cvr_factors: Annotated[tuple[_Exponent, _Exponent], BeforeValidator(_two_factors)] | None = None

    settings: Path | None = None
    add_pv: Annotated[int, Field(ge=0, le=2000)] = 0
    pv_share: Annotated[float, Field(gt=0, le=10)] = 0.3
    placement_seed: _Seed | None = None
    reactive_limit: Literal["fixed", "instantaneous"] | None = None

    fixed_state: str | None = None
    switch_cost: _Price = 0.0
    max_daily_operations: _Limit | None = None
    tap_cost: Annotated[float, Field(ge=0)] | None = None
    max_daily_taps: _Limit | None = None
    uncontrolled_banks: _Names = ()
    agent: Path | None = None
    freeze_agent: bool = False

    delay_slots: Annotated[int, Field(ge=0, le=10_000)] = 0
    load_error: _Share = 0.0
    impedance_error: _Share = 0.0
    sensors: Annotated[float | tuple[str, ...], BeforeValidator(_share_or_buses)] = 1.0
    voltage_noise_pu: Annotated[float, Field(ge=0, le=0.1)] = 0.0
    message_loss: _Share = 0.0

    plants: tuple[Plant, ...] = ()
    banks: tuple[Bank, ...] = ()
    voltvar: VoltVarSettings = VoltVarSettings()
    dqn: DqnSettings = DqnSettings()
    dqn_paper: DqnPaperSettings = DqnPaperSettings()

    @model_validator(mode="before")
    @classmethod
    def _in_todays_format(cls, settings: Any) -> Any:
        return migrated(settings) if isinstance(settings, Mapping) else settings


OWN_CONTROLS: dict[str, Any] = {
    **{"capacitors": "native", "regulators": "native", "fixed_state": None, "curtail": False},
    **{"switch_cost": 0.0, "max_daily_operations": None, "tap_cost": None, "max_daily_taps": None},
    "switch_fixed_banks": None,
}
"""The settings that leave banks and taps to the file, with nothing to limit or price them."""


def as_written(scenario: Scenario) -> Scenario:
    return scenario.model_copy(update=OWN_CONTROLS | {"inverters": "native"})


def enforces_band(scenario: Scenario) -> bool:
    """Return whether the band comes before the objective. Curtailment and limits imply it."""
    if scenario.enforce_band is None:
        asks = scenario.curtail or scenario.service_drop_pu > 0 or has_limits(scenario)
        return scenario.objective != "deviation" or asks
    return scenario.enforce_band


def has_limits(scenario: Scenario) -> bool:
    """Return whether loading or unbalance is limited. The feeder as written then relaxes all."""
    return scenario.loading_limit is not None or scenario.unbalance_limit is not None


def controls_taps(feeder: "Feeder", scenario: Scenario) -> bool:
    """Return whether the policy has taps to decide."""
    return scenario.regulators == "controlled" and bool(feeder.regulators.names)


def knows_exactly(scenario: Scenario) -> bool:
    """Return whether controllers are told the truth, and every setpoint arrives."""
    return scenario.sensors == 1 and not scenario.delay_slots and not draws_errors(scenario)


def draws_errors(scenario: Scenario) -> bool:
    """Return whether the seed has a part in what the controllers know."""
    errors = (scenario.load_error, scenario.impedance_error, scenario.voltage_noise_pu)
    places_sensors = isinstance(scenario.sensors, float) and 0 < scenario.sensors < 1
    return any((*errors, scenario.message_loss, places_sensors))
