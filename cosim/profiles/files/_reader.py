"""Reading a profile file, step by step. Each step notes what it did, or refuses to guess."""

import re
from functools import cache
from itertools import pairwise

import numpy as np

from cosim.core._arrays import Floats, Ints
from cosim.core._errors import suggestion
from cosim.core._limits import MAX_SLOTS
from cosim.profiles._resample import average, slot_edges
from cosim.profiles.files._cells import read_sheet
from cosim.profiles.files._gaps import MAX_VALUES, fill_gaps
from cosim.profiles.files._layout import Column, Layout, find_layout
from cosim.profiles.files._numbers import find_decimal, parse_numbers
from cosim.profiles.files._request import Request, counted, duration, listed, quoted
from cosim.profiles.files._series import Series
from cosim.profiles.files._stamps import is_stamp
from cosim.profiles.files._time_columns import find_times
from cosim.profiles.files._timeline import Timeline, timed, untimed
from cosim.profiles.files._units import (
    blank_no_readings,
    find_unit,
    to_common_unit,
    zero_negative_sun,
)

_IDENTIFIER = re.compile(r"(?:.*[\W_])?(?:id|no|nr|number|serial)\.?|meter|site|dataid|year")


def read_series(data: bytes, request: Request) -> Series:
    sheet = read_sheet(data, request)
    layout = find_layout(sheet, request)
    numeric = [column.cells for column in layout.columns if column.holds == "numbers"]
    decimal = find_decimal(numeric, layout.rows, sheet.delimiter, request)
    request.note(f"{sheet.description}, decimal {decimal}, {layout.description}.")

    @cache
    def parse(column: Column) -> Floats:
        return parse_numbers(column.cells, layout.rows, column.label, decimal, request)

    times, not_values = find_times(layout, parse, request)
    columns = _choose_columns(layout, not_values, request)
    if times and (clock := next((c for c in columns if c in times.columns), None)):
        raise request.error(
            f"column {clock.label} holds times, so {request.option('columns')} cannot take it. "
            "Positions count every column of the file, from 1."
        )
    if sheet.delimiter == "," and request.decimal != "point":
        _refuse_split_decimals(columns, layout, request)
    values = np.column_stack([parse(column) for column in columns])
    blank_no_readings(values, request)
    rows = np.array(layout.rows, dtype=np.int64)
    line = timed(times, values, rows, request) if times else untimed(values, rows, request)
    if request.kind == "pv":
        zero_negative_sun(line.values, columns, request)
    line, gaps = fill_gaps(line, request)
    units = [find_unit(column, layout) for column in columns]
    meaning = to_common_unit(line.values, columns, units, line.step, request)
    slots = _count_slots(line, request)
    point_times, points = _no_finer_than_slots(line, slots, request)
    if meaning == "shape":
        peaks = np.abs(points).max(axis=0)
        points = points / np.where(peaks > 0, peaks, 1)
    return Series(
        names=tuple(column.name for column in columns),
        labels=tuple(column.label for column in columns),
        clock=line.clock,
        times=point_times,
        values=points,
        in_kw=meaning == "kw",
        slots=slots,
        gaps=gaps,
        last_row=layout.rows[-1],
    )


def _choose_columns(layout: Layout, not_values: list[Column], request: Request) -> list[Column]:
    if sum(is_stamp(column.name) for column in layout.columns) > 2:
        raise request.error(
            "its times run across the header. Put each time in a row and each series in a column."
        )
    if request.columns:
        chosen = [_find_column(wanted, layout, request) for wanted in request.columns]
    else:
        chosen = [
            column
            for column in layout.columns
            if column.holds == "numbers" and column not in not_values and not _identifies(column)
        ]
    rest = [column for column in layout.columns if column not in chosen + not_values]
    timeless = not any(column.holds == "times" for column in not_values)
    for column in rest:
        # Text that starts with a digit may be a time or a number that was not understood.
        doubtful = column.holds == "text" and len(set(column.cells)) > 1
        settled = request.columns and (request.step or not timeless)
        if doubtful and not settled and (at := _first_with_digits(column)) is not None:
            raise request.error(
                f"{quoted(column.cells[at])} in column {column.label} is neither a number nor a "
                "time such as 2024-01-31 13:45. Rewrite it, or pass over it by naming the other "
                f"columns with {request.option('columns')}"
                + (f" and giving {request.option('step-seconds')}." if timeless else "."),
                layout.rows[at],
            )
    if not chosen:
        raise request.error("it has no column of values.")
    left_out = [column.label for column in rest if column.name or column.holds != "nothing"]
    request.note(
        f"values from column {listed([column.label for column in chosen])}"
        + (f"; left out: {listed(left_out)}." if left_out else ".")
    )
    return chosen


def _refuse_split_decimals(columns: list[Column], layout: Layout, request: Request) -> None:
    """Catch 0,05 in a comma-separated file, where no header shows that it is one number."""
    for whole, fraction in pairwise(columns):
        if fraction.name or not all(map(str.isdecimal, fraction.cells)):
            continue
        for at, digits in enumerate(fraction.cells):
            if request.decimal or re.match(r"0\d", digits):
                raise request.error(
                    f"{quoted(f'{whole.cells[at]},{digits}')} looks like a decimal comma in a "
                    "comma-separated file. Save it with semicolons, or set "
                    f"{request.option('decimal')} point if these are two columns.",
                    layout.rows[at],
                )


def _first_with_digits(column: Column) -> int | None:
    looks_like_data = re.compile(r"\W*\d|.*\d:\d\d").match
    return next((at for at, cell in enumerate(column.cells) if looks_like_data(cell)), None)


def _identifies(column: Column) -> bool:
    """Whether the column is a meter's number, repeated in every row."""
    named = _IDENTIFIER.fullmatch(column.name.lower())
    return bool(named) and len(set(column.cells)) == 1 and column.cells[0].isdecimal()


def _find_column(wanted: str, layout: Layout, request: Request) -> Column:
    option = request.option("columns")
    key = " ".join(wanted.lower().split())
    found = [column for column in layout.columns if key and column.name.lower() == key] or [
        column for column in layout.columns if str(column.position) == key
    ]
    usable = listed([column.label for column in layout.columns if column.holds == "numbers"], 12)
    if not found:
        nearest = suggestion(wanted, [column.name.lower() for column in layout.columns])
        raise request.error(
            f"it has no column {quoted(wanted)} for {option}.{nearest} "
            f"The columns of numbers, counted from 1, are {usable}."
        )
    if len(found) > 1:
        labels = listed([column.label for column in found])
        raise request.error(f"columns {labels} share a name. Give {option} a position.")
    if found[0].holds != "numbers":
        raise request.error(
            f"column {found[0].label} holds {found[0].holds}, so {option} cannot take it. "
            f"The columns of numbers, counted from 1, are {usable}."
        )
    return found[0]


def _count_slots(line: Timeline, request: Request) -> int:
    """Return the whole slots that the rows cover. The last row lasts one step, like the others."""
    span = int(line.times[-1]) + line.step
    # A quarter of a step forgives a logger's jitter, which would otherwise cost the last slot.
    slots = (span + min(line.step, request.slot) // 4) // request.slot
    if slots < 1:
        raise request.error(
            f"it covers {duration(span)}, less than one slot of {duration(request.slot)}. "
            "Lower --slot-minutes.",
            int(line.rows[-1]),
        )
    held = slots * line.values.shape[1] if line.step < request.slot else 0
    if slots > MAX_SLOTS or held > MAX_VALUES:
        raise request.error(
            f"it spans {slots:,} slots, which is over the limit. Correct the time if it is "
            "wrong, or raise --slot-minutes.",
            int(line.rows[np.diff(line.times, prepend=0).argmax()]),
        )
    return slots


def _no_finer_than_slots(line: Timeline, slots: int, request: Request) -> tuple[Ints, Floats]:
    made = f"{counted(slots, 'slot')} of {duration(request.slot)}"
    if line.step >= request.slot:
        request.note(f"{'gives' if line.step == request.slot else 'interpolated to'} {made}.")
        if close := int((np.diff(line.times) <= request.slot // 2).sum()):
            request.note(
                f"the spacing is uneven: {counted(close, 'row')} within half a slot of the one "
                "before, which are sampled at each slot's start rather than averaged."
            )
        return line.times, line.values
    edges = slot_edges(0, slots, request.slot)
    spare = int(line.times[-1] + line.step - edges[-1])
    request.note(
        f"averaged to {made}"
        + (f"; the last {duration(spare)} are left out." if spare > 0 else ".")
    )
    return edges[:-1], average(line.times, line.values, edges)
