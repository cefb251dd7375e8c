"""Formatting CSV quickly, and keeping a feeder's names as text."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from cosim.core._arrays import Floats, Ints

NAME_COLUMNS = {
    "inverters": ("inverter",),
    "nodes": ("node",),
    "worst_slot": ("node",),
    "buses": ("bus",),
    "branches": ("from_bus", "to_bus"),
}
"""The columns of each table that hold a feeder's names."""

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
_DIGITS = np.array([b"%04d" % n for n in range(10_000)], dtype="S4")
_LEADS = np.array([b",%d.%03d" % divmod(n, 1000) for n in range(10_000)], dtype="S6")
_CELL = np.dtype([("lead", "S6"), ("digits", "S4")])


def name_cell(name: str) -> str:
    """Return a name as a cell. An apostrophe keeps a spreadsheet from running it as a formula."""
    if name.startswith(_FORMULA_STARTS):
        name = f"'{name}"
    if any(mark in name for mark in ',;"\n\r\t'):
        return '"' + name.replace('"', '""') + '"'
    return name


def cell_name(cell: str) -> str:
    """Undo `name_cell`, after a CSV reader has removed the quotes."""
    return cell.removeprefix("'")


def header(names: Iterable[str]) -> bytes:
    return (",".join(map(name_cell, names)) + "\n").encode()


def rows(formats: Sequence[str], columns: Sequence[Any]) -> bytes:
    """Format columns with printf-style formats. NaN becomes an empty cell."""
    formats, lists = list(formats), []
    for i, column in enumerate(columns):
        if isinstance(column, np.ndarray) and column.dtype.kind == "f":
            if formats[i].endswith("f"):
                column = column.round(int(formats[i][2:-1])) + 0.0  # No "-0.0000".
            if np.isnan(column).any():
                column = ["" if x != x else formats[i] % x for x in column.tolist()]
                formats[i] = "%s"
        lists.append(column.tolist() if isinstance(column, np.ndarray) else column)
    line = ",".join(formats) + "\n"
    return "".join([line % row for row in zip(*lists, strict=True)]).encode()


def voltage_rows(slots: Ints, v_pu: Floats) -> bytes:
    """Format voltages to seven decimals by table look-up: they are most of a result's bytes."""
    usual = np.asarray(((v_pu >= 0) & (v_pu < 9.99)).all(axis=1))
    lead, digits = np.divmod(
        np.rint(np.where(usual[:, None], v_pu, 0) * 1e7).astype(np.int32), 10_000
    )
    cells = np.empty(v_pu.shape, dtype=_CELL)
    cells["lead"], cells["digits"] = _LEADS[lead], _DIGITS[digits]
    lines = []
    for slot, is_usual, row, values in zip(slots.tolist(), usual, cells, v_pu, strict=True):
        text = (
            row.tobytes()
            if is_usual
            else b"".join(b"," if v != v else b",%.7f" % v for v in values)
        )
        lines.append(b"%d%b\n" % (slot, text))
    return b"".join(lines)
