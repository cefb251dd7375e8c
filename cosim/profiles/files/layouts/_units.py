"""Units that are not in a column's heading: in its cells, in another column, or in the title."""

import re
from dataclasses import replace

import numpy as np

from cosim.core._arrays import Floats, Ints
from cosim.profiles.files._quantities import (
    IRRADIANCE,
    POWER,
    REACTIVE,
    UNKNOWN,
    Measure,
    has_word,
    measure_of,
    power_units,
    words_of,
)
from cosim.profiles.files._request import Request, quoted
from cosim.profiles.files.tables._columns import Column, Columns
from cosim.profiles.files.tables._numbers import is_missing, written_unit

_HEADINGS = "units?|uom|einheit|eenheid|unite|unidad|unidade|unita"
_MOST_SPELLINGS = 50
_LOOKED_AT = 100


class Units:
    """The units that a table states for the columns that have none of their own."""

    def __init__(self, table: Columns, request: Request) -> None:
        self._table, self._request = table, request
        self._columns = [column for column in table.holding("text") if _gives_units(column)]
        # A title may also give a plant's size, as in "5 MW farm", which is not the table's unit.
        titled = set(power_units(re.sub(r"\d\s*[a-zA-Z]+", "", table.title)))
        self._titled = titled.pop() if len(titled) == 1 else ""

    def complete(
        self, measure: Measure, column: Column, at: Ints | None
    ) -> tuple[Measure, Floats | float]:
        """Return the measure with its unit, and the factor that puts each row in that unit."""
        if measure.quantity not in (UNKNOWN, POWER, REACTIVE, IRRADIANCE):
            return measure, 1.0
        cells = column.cells if at is None else column.cells.take(at[:_LOOKED_AT])
        if written := written_unit(cells):
            return replace(measure, unit=measure_of("", written).unit), 1.0
        if measure.unit:
            return measure, 1.0
        if self._columns:
            # With several, each follows the values that it is for.
            after = [other for other in self._columns if other.position > column.position]
            source = after[0] if after else self._columns[-1]
            stated, factor = self._stated(source, at)
            if stated.quantity == POWER and measure.quantity in (UNKNOWN, POWER):
                return replace(measure, unit=stated.unit, flow=measure.flow or stated.flow), factor
            if stated.quantity != UNKNOWN or stated.unit:
                return replace(measure, quantity=stated.quantity, unit=stated.unit), factor
        if measure.quantity in (UNKNOWN, POWER):
            return replace(measure, unit=self._titled), 1.0
        return measure, 1.0

    def _stated(self, source: Column, at: Ints | None) -> tuple[Measure, Floats | float]:
        cells = source.cells if at is None else source.cells.take(at)
        found = {text: _unit_in(text, source) for text in cells.distinct}
        known = {text: unit for text, unit in found.items() if unit}
        if strange := [text for text in found if text not in known and not is_missing(text)]:
            self._request.warn(
                f"column {source.label} says {quoted(strange[0])}, which is no unit that is known."
            )
        if not known:
            return Measure(), 1.0
        (text, first), *rest = known.items()
        for other, unit in rest:
            if (unit.quantity, unit.is_energy) != (first.quantity, first.is_energy):
                rows = self._table.rows if at is None else self._table.rows[at]
                raise self._request.error(
                    f"column {source.label} says {quoted(other)}, but {quoted(text)} above. Keep "
                    "the rows of one unit, or add a column headed 'tag' that tells them apart.",
                    rows[cells.first(other)],
                )
        if len({unit.flow for unit in known.values()}) > 1:
            first = replace(first, flow="")
        factors = np.array([(unit or first).kilos / first.kilos for unit in found.values()])
        return first, factors[cells.codes()] if (factors != 1).any() else 1.0


def _is_headed(column: Column) -> bool:
    return has_word(_HEADINGS, words_of(column.name))


def _unit_in(text: str, column: Column) -> Measure | None:
    if _is_headed(column):
        found = measure_of("", text)
        return found if found.unit or found.quantity != UNKNOWN else None
    # Elsewhere a lone W may be west, and "5 kW roof" is a size.
    found = measure_of(re.sub(r"\d\s*[km]?w\w*|^w$", "", text, flags=re.IGNORECASE))
    return found if found.unit and found.quantity != UNKNOWN else None


def _gives_units(column: Column) -> bool:
    if len(column.cells.distinct) > _MOST_SPELLINGS:
        return False
    written = [text for text in column.cells.distinct if not is_missing(text)]
    known = sum(_unit_in(text, column) is not None for text in written)
    return (_is_headed(column) and len(written) == 1) or known >= max(len(written) / 2, 1)
