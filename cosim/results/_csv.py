"""Formatting CSV quickly, and keeping a feeder's names as text."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cosim.core._arrays import Floats, Ints

NAME_COLUMNS = {
    "inverters": ("inverter",),
    "generators": ("generator",),
    "nodes": ("node",),
    "worst_slot": ("node",),
    "buses": ("bus",),
    "branches": ("from_bus", "to_bus"),
}
"""The columns of each table that hold a feeder's names."""

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
_NEEDS_QUOTES = re.compile('[,;"\n\r\t]')
_DECIMALS = re.compile(r"%(?:d|\.(\d)f)")
_LARGEST_EXACT = 2**53
# A voltage's cell is ",d.ddd" and "dddd". As integers, each part is copied in one move.
_LEADS = np.array([b",%d.%03d" % divmod(n, 1000) for n in range(10_000)], "S8").view(np.uint64)
_DIGITS = np.array([b"%04d" % n for n in range(10_000)], "S4").view(np.uint32)
_CELL_BYTES = 10
_CACHED_CELLS = 16_384


def name_cell(name: str) -> str:
    """Return a name as a cell. An apostrophe keeps a spreadsheet from running it as a formula."""
    if name.startswith(_FORMULA_STARTS):
        name = f"'{name}"
    if _NEEDS_QUOTES.search(name):
        return '"' + name.replace('"', '""') + '"'
    return name


def name_cells(names: Iterable[str]) -> list[str]:
    """Return `name_cell` of each. Nearly always, one look at them all shows that none changes."""
    cells = list(names)
    starts = {name[:1] for name in cells}
    if starts.isdisjoint(_FORMULA_STARTS) and not _NEEDS_QUOTES.search("".join(cells)):
        return cells
    return [*map(name_cell, cells)]


def cell_name(cell: str) -> str:
    """Undo `name_cell`, after a CSV reader has removed the quotes."""
    return cell.removeprefix("'")


def header(names: Iterable[str]) -> bytes:
    return (",".join(name_cells(names)) + "\n").encode()


def rows(formats: Sequence[str], columns: Sequence[Any]) -> bytes:
    """Format columns with printf-style formats. NaN becomes an empty cell."""
    if not (count := len(columns[0])):
        return b""
    comma, parts = np.full((count, 1), ord(","), np.uint8), []
    for form, column in zip(formats, columns, strict=True):
        parts += [_cells(form, column), comma]
    parts[-1] = np.full((count, 1), ord("\n"), np.uint8)
    return np.hstack(parts).tobytes().translate(None, b"\0")


def _cells(form: str, column: Any) -> NDArray[np.uint8]:
    """Return a row of characters for each value, padded with zero bytes."""
    if fixed := _DECIMALS.fullmatch(form):
        decimals = int(fixed[1] or 0)
        scaled = np.asarray(column, dtype=float) * 10**decimals
        if not (np.abs(scaled) >= _LARGEST_EXACT).any():
            return _fixed_point(np.rint(scaled), decimals)
    if isinstance(column, np.ndarray) and column.dtype.kind == "f":
        # Such values often repeat, as taps and base voltages do. Adding 0 turns -0 into 0.
        values, at = np.unique(
            (column.round(decimals) if fixed else column) + 0.0, return_inverse=True
        )
        texts = np.array([b"" if x != x else form.encode() % x for x in values.tolist()])[at]
    else:
        values = column.tolist() if isinstance(column, np.ndarray) else column
        if form == "%s" and {*map(type, values)} == {str} and "".join(values).isascii():
            texts = np.array(values, dtype="S")
        else:
            texts = np.array([b"" if x != x else (form % x).encode() for x in values])
    return texts[:, None].view(np.uint8)


def _fixed_point(scaled: Floats, decimals: int) -> NDArray[np.uint8]:
    """Write whole numbers with a point before their last `decimals` digits."""
    blank = np.isnan(scaled)
    if blank.all():
        return np.zeros((len(scaled), 0), np.uint8)
    left = np.where(blank, 0, np.abs(scaled)).astype(np.int64)
    places = []
    for place in range(max(len(str(left.max())), decimals + 1)):
        if place == decimals > 0:
            places.append(np.full(len(left), ord(".")))
        higher = left // 10
        digits = left - 10 * higher + ord("0")
        places.append(digits if place <= decimals else digits * (left > 0))
        left = higher
    cells = np.array([(scaled < 0) * ord("-"), *reversed(places)], np.uint8).T
    cells[blank] = 0
    return cells


def table_of(formats: Mapping[str, str], records: Iterable[Mapping[str, Any]]) -> bytes:
    """Format a small table, with its header. A value that a record lacks becomes an empty cell."""

    def cell(value: Any, form: str) -> str:
        if value is None:
            return ""
        return name_cell(str(value)) if form == "%s" else form % value

    lines = (",".join(cell(r.get(name), form) for name, form in formats.items()) for r in records)
    return header(formats) + "".join(f"{line}\n" for line in lines).encode(errors="replace")


def voltage_rows(slots: Ints, v_pu: Floats) -> bytes:
    """Format voltages to seven decimals by table look-up: they are most of a result's bytes."""
    pieces: list[Any] = []
    count = max(_CACHED_CELLS // v_pu.shape[1], 1)
    for first in range(0, len(slots), count):
        block = slice(first, first + count)
        for slot, cells in zip(slots[block].tolist(), _voltage_cells(v_pu[block]), strict=True):
            pieces += (b"%d" % slot, cells, b"\n")
    return b"".join(pieces)


def _voltage_cells(v_pu: Floats) -> Iterable[Any]:
    """Return the cells of each row, with a comma before each."""
    if not (v_pu.min() >= 0 and v_pu.max() < 9.99):
        if len(v_pu) > 1:
            return [cells for row in v_pu for cells in _voltage_cells(row[None])]
        return [b"".join(b"," if v != v else b",%.7f" % v for v in v_pu[0].tolist())]
    scaled = np.rint(v_pu.ravel() * 1e7).astype(np.intp)
    lead = scaled // 10_000
    text = np.empty(v_pu.size * _CELL_BYTES, np.uint8)
    # The digits go in second, over the lead's two spare bytes.
    for offset, part in ((0, _LEADS.take(lead)), (6, _DIGITS.take(scaled - lead * 10_000))):
        np.ndarray(v_pu.size, part.dtype, text, offset, (_CELL_BYTES,))[:] = part
    return text.reshape(len(v_pu), -1)
