"""A text file as cells. Arrow splits the regular bulk, and the csv module the rest."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from cosim.core._text import decode
from cosim.profiles.files._request import Request, quoted
from cosim.profiles.files.tables._cells import Cells, Rows, Sheet, stripped
from cosim.profiles.files.tables._numbers import is_missing, is_number
from cosim.profiles.files.tables._stamps import is_stamp

_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_ONE_COLUMN = "\x1f"
_SAMPLE_LINES = 400
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")
_MARKUP = re.compile(rb'\s*(?:(<\?xml|<feed)|(<!doctype|<html|<table)|(\{\s*"|\[\s*[{\[]))', re.I)
_END_BYTES = 1 << 15
"""Titles and totals make a file's ends ragged, so each end is a small block of its own."""
_BLOCK_BYTES = 1 << 23


def to_utf8(data: bytes) -> tuple[bytes, str]:
    """Return a text in UTF-8 with a line feed at each line's end, and the encoding that it had."""
    encoding = "utf-8"
    data = data.removeprefix(codecs.BOM_UTF8)
    if not data.isascii() or b"\0" in data[:4096]:
        text, encoding = decode(data)
        data = text.replace("\N{BYTE ORDER MARK}", "").encode(errors="replace")
    if b"\r" in data and data.count(b"\r") != data.count(b"\r\n"):
        data = re.sub(rb"\r\n?", b"\n", data)
    # Old DOS tools end a file with Ctrl-Z, and a logger that lost power pads it with zeros.
    return data.rstrip(b"\x00\x1a"), encoding.upper().removesuffix("-SIG")


def read_delimited(text: bytes, encoding: str, request: Request) -> Sheet:
    if _CONTROL.search(text[:4096]):
        raise request.error("it is neither text nor an .xlsx workbook. Save it as CSV or .xlsx.")
    if markup := _MARKUP.match(text):
        name = ("XML", "HTML", "JSON")[(markup.lastindex or 1) - 1]
        raise request.error(f"it is {name}, which is not read. Export the data as CSV.")
    lines = (line.decode().replace("\r", "") for line in io.BytesIO(text))
    delimiter = _find_delimiter(list(islice(filter(str.strip, lines), _SAMPLE_LINES)), request)
    parts, first_line = [Rows.of([])], 1
    for block in _blocks(text):
        count = block.count(b"\n")
        rows = None
        if len(parts[-1]) and delimiter != " ":
            rows = _regular_rows(block, first_line, count, delimiter, int(parts[-1].widths[-1]))
        parts.append(rows or Rows.of(_any_rows(block, first_line, delimiter, request)))
        first_line += count
    how = f"separated by {_DELIMITERS[delimiter]}" if delimiter in _DELIMITERS else "one column"
    return Sheet(Rows.joined(parts), delimiter, f"{encoding}, {how}")


def _blocks(text: bytes) -> Iterator[bytes]:
    """Cut the text after whole lines, and not inside a quoted cell of a few lines."""
    start, goal = 0, _END_BYTES
    while start < len(text):
        stop = text.find(b"\n", goal) + 1 or len(text)
        quotes = text.count(b'"', start, stop) if text.find(b'"', start, stop) >= 0 else 0
        if quotes % 2 and (close := text.find(b'"', stop, stop + _END_BYTES)) >= 0:
            stop = text.find(b"\n", close) + 1 or len(text)
        yield text[start:stop]
        start, last = stop, len(text) - _END_BYTES
        goal = min(start + _BLOCK_BYTES, last) if start < last else len(text)


def _regular_rows(
    block: bytes, first_line: int, count: int, delimiter: str, width: int
) -> Rows | None:
    """Return the rows if each of the `count` lines is one row of `width` cells, else None."""
    names = [str(at) for at in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(block),
            arrow_csv.ReadOptions(column_names=names, use_threads=False),
            arrow_csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()), check_utf8=False
            ),
        )
    except pa.ArrowInvalid:
        return None
    columns = [Cells(stripped(column)) for column in table.columns]
    # Arrow does not see a quote that has a space before it.
    if len(table) != count or (b'"' in block and any(cells.contain(b'"') for cells in columns)):
        return None
    empty = np.ones(count, dtype=np.bool_)
    for cells in columns:
        if empty.any():
            empty &= cells.equal("")
    kept = np.flatnonzero(~empty)
    return Rows(
        [cells.take(kept) for cells in columns], first_line + kept, np.full(len(kept), width)
    )


def _any_rows(
    block: bytes, first_line: int, delimiter: str, request: Request
) -> Iterator[tuple[int, list[str]]]:
    lines = io.StringIO(block.decode(), newline=None).readlines()
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    done = 0
    try:
        for cells in reader:
            # A header cell may hold a line break, but one that swallows rows is a stray quote.
            if reader.line_num - done - 1 > len(cells):
                raise csv.Error
            yield first_line + done, cells
            done = reader.line_num
    except csv.Error:
        problem = "a quote is not closed, or a cell is too long."
        raise request.error(problem, first_line + done) from None


def _find_delimiter(lines: list[str], request: Request) -> str:
    def is_blank(row: list[str]) -> bool:
        return is_missing(row[-1]) and is_stamp(row[0])

    def data_rows(delimiter: str) -> int:
        rows = ([cell.strip(' \n"') for cell in line.split(delimiter)] for line in lines)
        return sum(len(row) > 1 and (any(map(is_number, row)) or is_blank(row)) for row in rows)

    counts = {delimiter: data_rows(delimiter) for delimiter in _DELIMITERS}
    whole = [line.strip(' \t\n"') for line in lines]
    # "12:00:00,5" is a time and a whole number here, not a time with a decimal comma.
    single = sum(is_number(line) or (is_stamp(line) and "," not in line) for line in whole)
    enough = max(*counts.values(), single, 1) / 2
    delimiter = next((mark for mark, count in counts.items() if count >= enough), _ONE_COLUMN)
    if delimiter in ", " and single >= max(counts[delimiter], enough):
        return delimiter if _two_columns(lines, delimiter, request) else _ONE_COLUMN
    return delimiter


def _two_columns(lines: list[str], delimiter: str, request: Request) -> bool:
    """Whether lines that each read as one number, such as 1,5, are several columns after all."""
    cells = [line.strip() for line in lines]
    numbers = [cell for cell in cells if is_number(cell)]
    if not numbers:
        return False
    above = cells[: cells.index(numbers[0])]
    widths = {cell.count(delimiter) for cell in numbers}
    if len(widths) > 1 or (above and delimiter not in above[-1]) or delimiter == " ":
        return False
    if widths != {1}:
        return widths != {0}
    if above or request.decimal:
        return request.decimal != "comma"
    left, right = zip(*(cell.split(",", 1) for cell in numbers), strict=True)
    if any(re.match(r"0\d", digits) for digits in right):
        return False
    if all(len(digits) >= 9 for digits in left):
        return True
    option = request.option("decimal")
    raise request.error(
        f"{quoted(numbers[0])} may be one number or two columns. Use {option} comma for one "
        f"number with a decimal comma, or {option} point for columns.",
        1,
    )
