"""What the chosen numbers mean to a device: multipliers, kW, a shape, or sunshine."""

from dataclasses import dataclass

from cosim.core._arrays import Floats, Ints
from cosim.profiles._resample import HOUR
from cosim.profiles.files._quantities import IRRADIANCE, POWER, REACTIVE, UNKNOWN, Measure
from cosim.profiles.files._request import Request, Values, listed

_LARGEST_MULTIPLIER = 1.5
_NOT_KW = (REACTIVE, IRRADIANCE, "voltage", "frequency", "temperature")
"""Not even naming a column makes kW of these."""
_WORDS = {
    "multiplier": "values are multipliers of nameplate",
    "shape": "values are a shape: each column's peak becomes nameplate",
    "irradiance": "output is in proportion to irradiance, at nameplate for 1,000 W/m², with no "
    "change of tilt and no loss to heat",
    "kw": "values are kW",
}


@dataclass(frozen=True)
class Source:
    """What scaling needs to know of a column."""

    label: str
    measure: Measure
    hourly: float
    """What turns energy in a row into power. It is 1 for a column that is not energy."""
    largest: float
    """Its largest size as written."""


def source_of(
    label: str, measure: Measure, total: bool, step: int, values: Floats, request: Request
) -> Source:
    counted_up = total or (request.energy is not None and not measure.unit)
    hourly = HOUR / step if measure.is_energy or counted_up else 1.0
    largest = max(values.max(), -values.min()) / (100 if measure.unit == "%" else 1)
    return Source(label, measure, hourly, float(largest))


def scale(
    values: Floats, sources: list[Source], kvar_columns: Ints, sunshine: bool, request: Request
) -> tuple[Values, bool]:
    """Scale the columns in place. Return their meaning, and whether kvar is scaled as kW is.

    `sunshine` makes irradiance the default meaning.
    """
    drivers = sources[: len(kvar_columns)]
    if shares := [at for at, source in enumerate(sources) if source.measure.unit == "%"]:
        for at in shares:
            values[:, at] /= 100
        request.note(f"column {listed([sources[at].label for at in shares])} is read as percent.")
    largest = max(source.largest * max(source.hourly, 1) for source in drivers)
    default: Values = "multiplier" if largest <= _LARGEST_MULTIPLIER else "shape"
    meaning = request.values or ("irradiance" if sunshine else default)
    _refuse_other_quantities(drivers, meaning, request)
    _describe(drivers, meaning, largest, request)
    # Without units, multipliers of kvar are multipliers of nameplate kvar, as in OpenDSS.
    as_kw = meaning != "multiplier" or any(
        source.measure.unit not in ("", "%") for source in sources
    )
    for at, (source, kvar_at) in enumerate(zip(drivers, kvar_columns, strict=True)):
        pair = [at]
        if kvar_at >= 0:
            pair.append(kvar_at)
            kvar = sources[kvar_at]
            kilos = kvar.measure.kilos / source.measure.kilos if kvar.measure.unit else 1
            values[:, kvar_at] *= kilos * kvar.hourly / source.hourly
        peak = max(values[:, at].max(), -values[:, at].min())
        for column in (values[:, each] for each in pair):
            if meaning == "shape":
                column /= peak or 1
            elif meaning != "multiplier":
                column *= _kilos(source.measure, meaning)
                column *= source.hourly
            elif not request.values:
                column *= source.hourly
    return meaning, as_kw


def _kilos(measure: Measure, meaning: Values) -> float:
    return 1e-3 if meaning == "irradiance" and not measure.unit else measure.kilos


def _refuse_other_quantities(drivers: list[Source], meaning: Values, request: Request) -> None:
    for source in drivers:
        measure = source.measure
        if meaning == "kw":
            wanted = "active power"
            wrong = measure.unit == "%" or measure.quantity in _NOT_KW
        else:
            wanted = IRRADIANCE
            wrong = (
                meaning == "irradiance" and measure.quantity != IRRADIANCE and bool(measure.unit)
            )
        if meaning == "kw" and not wrong and measure.quantity not in (POWER, UNKNOWN):
            request.warn(f"column {source.label} seems to be {measure}, but is taken as kW.")
        if wrong:
            raise request.error(
                f"column {source.label} seems to be {measure}, which is not {wanted}. Choose "
                f"others with {request.option('columns')}, or change {request.option('values')}."
            )


def _describe(drivers: list[Source], meaning: Values, largest: float, request: Request) -> None:
    option, words = request.option("values"), _WORDS[meaning]
    units = [source.measure.unit for source in drivers]
    if meaning == "kw":
        for unit in dict.fromkeys(units):
            labels = listed([source.label for source in drivers if source.measure.unit == unit])
            if unit not in ("", "kW"):
                words += f"; column {labels} converted from {unit}{' a row' * unit.endswith('h')}"
        unsure = [s for s in drivers if not s.measure.unit and "energy" in s.measure.traits]
        if labels := listed(
            [source.label for source in unsure if source.hourly == 1 and not request.energy]
        ):
            request.warn(
                f"column {labels} has no unit, and is taken as kW. If it is kWh in each row, set "
                f"{request.option('energy')} interval."
            )
    elif meaning == "irradiance" and not request.values:
        words += f" (the default for a weather file; {option} changes it)"
    elif not request.values:
        words += f" (the default, as the largest is {largest:.4g}; {option} changes it)"
        if any(source.measure.quantity == IRRADIANCE for source in drivers):
            words += f". {option} irradiance puts nameplate at 1,000 W/m²"
        elif stated := [unit for unit in units if "W" in unit]:
            words += f". The file says {stated[0]}: {option} kw takes that as written"
    request.note(f"{words}.")
