"""What a file's numbers mean: multipliers, power in some unit, or a shape to scale."""

import re

import numpy as np

from cosim.core._arrays import Floats
from cosim.profiles._resample import HOUR
from cosim.profiles.files._layout import Column, Layout
from cosim.profiles.files._numbers import written_unit
from cosim.profiles.files._request import Request, Values, counted, listed

_LARGEST_MULTIPLIER = 1.5
_NO_READING = (-999, -9999, -99999, -999.9, -9999.9)
_KILOWATTS = {"W": 1e-3, "kW": 1.0, "MW": 1e3, "GW": 1e6}
_PREFIXES = {"": "", "k": "k", "kilo": "k", "m": "M", "mega": "M", "g": "G"}
_POWER = re.compile(
    r"(?:(?<![a-z])|(?-i:(?<=[a-jl-z])(?=[kKMW])))"
    r"(?:(kilo|mega|[kmg])[ _-]?)?w(?:atts?)?(h|[ -]?hours?)?(?![a-z0-9]|\s*/\s*m)",
    re.IGNORECASE,
)
_NOT_POWER = re.compile(r"(?:^|[(\[_ ])([km]?v(?:arh?)?|hz|°[cf]|w/m\^?[2²])[)\]]?$", re.IGNORECASE)


def find_unit(column: Column, layout: Layout) -> str:
    """Return "kW", "Wh", "%" and so on, from the cells, the units row, the header or the title."""
    places = [written_unit(column.cells), column.units, column.name]
    places += [other.cells[0] for other in layout.columns if _is_unit_column(other)]
    for text in places:
        if "%" in text:
            return "%"
        if units := _power_units(text):
            return units[-1]
    # A title may also give a plant's size, as in "5 MW farm", which is not the unit of the table.
    titled = set(_power_units(re.sub(r"\d\s*[a-zA-Z]+", "", layout.title)))
    return titled.pop() if len(titled) == 1 else ""


def _power_units(text: str) -> list[str]:
    return [
        f"{_PREFIXES[prefix.lower()]}W{'h' if hours else ''}"
        for prefix, hours in _POWER.findall(text)
    ]


def _is_unit_column(column: Column) -> bool:
    named = column.name.lower() in ("unit", "units", "uom")
    return named and column.holds == "text" and len(set(column.cells)) == 1


def blank_no_readings(values: Floats, request: Request) -> None:
    """Make a logger's -9999 a missing value, unless the column really goes that low."""
    count = 0
    for column in values.T:
        flagged = np.isin(column, _NO_READING)
        readings = column[~flagged & ~np.isnan(column)]
        if flagged.any() and len(readings) and readings.min() >= -100:
            column[flagged] = np.nan
            count += int(flagged.sum())
    if count:
        request.note(f"{counted(count, 'value')} such as -9999 taken to mean no reading.")


def zero_negative_sun(values: Floats, columns: list[Column], request: Request) -> None:
    negative = values < 0
    if not negative.any():
        return
    request.note(f"{counted(int(negative.sum()), 'negative value')} set to zero.")
    reversed_ = np.flatnonzero(-np.nanmin(values, axis=0) > np.nanmax(values, axis=0))
    if len(reversed_):
        request.note(
            f"column {listed([columns[at].label for at in reversed_])} is mainly negative. "
            "If the meter counts generation as negative, change its sign."
        )
    values[negative] = 0


def to_common_unit(
    values: Floats, columns: list[Column], units: list[str], step: int, request: Request
) -> Values:
    """Turn percentages into shares and, under `kw`, every power into kW. Return their meaning."""
    option = request.option("values")
    if shares := [at for at, unit in enumerate(units) if unit == "%"]:
        values[:, shares] /= 100
        request.note(f"column {listed([columns[at].label for at in shares])} is read as percent.")
    for at, unit in enumerate(units):
        rises = np.diff(values[:, at])
        if unit.endswith("h") and len(rises) >= 24 and rises.min() >= 0 and rises.sum() > 0:
            request.note(
                f"column {columns[at].label} never falls. It is read as energy in each row's "
                "interval, so a running meter total has to be differenced first."
            )
    if request.values == "kw":
        _to_kilowatts(values, columns, units, step, request)
        return "kw"
    largest = np.abs(values).max()
    meaning = request.values or ("multiplier" if largest <= _LARGEST_MULTIPLIER else "shape")
    words = {
        "multiplier": "values are multipliers of nameplate",
        "shape": "values are a shape: each column's peak becomes nameplate",
    }[meaning]
    if not request.values:
        words += f" (the default, as the largest is {largest:.4g}; {option} changes it)"
        if stated := [unit for unit in units if "W" in unit]:
            words += f". The file says {stated[0]}: {option} kw takes that as written"
    request.note(f"{words}.")
    return meaning


def _to_kilowatts(
    values: Floats, columns: list[Column], units: list[str], step: int, request: Request
) -> None:
    for at, (column, unit) in enumerate(zip(columns, units, strict=True)):
        other = _NOT_POWER.search(column.units) or _NOT_POWER.search(column.name)
        if other or unit == "%":
            raise request.error(
                f"column {column.label} is in {other[1] if other else unit}, which is not active "
                f"power. Choose others with {request.option('columns')}, or change "
                f"{request.option('values')}."
            )
        values[:, at] *= _KILOWATTS[unit.removesuffix("h") or "kW"]
        if unit.endswith("h"):
            values[:, at] *= HOUR / step
    converted = [
        f"column {listed([c.label for c, its in zip(columns, units, strict=True) if its == unit])} "
        f"converted from {unit}{' a row' if unit.endswith('h') else ''}"
        for unit in dict.fromkeys(units)
        if unit not in ("", "kW")
    ]
    request.note("; ".join(["values are kW", *converted]) + ".")
