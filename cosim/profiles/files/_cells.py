"""A text file or a workbook as rows of text cells."""

import csv
import io
import re
import sys
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from itertools import islice

from cosim.core._errors import InputError
from cosim.core._limits import MAX_FILE_BYTES
from cosim.core._text import decode
from cosim.profiles.files._numbers import is_number
from cosim.profiles.files._request import Request, quoted
from cosim.profiles.files._stamps import is_stamp

_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_ONE_COLUMN = "\x1f"
_SAMPLE_LINES = 400
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")


@dataclass(frozen=True, eq=False)
class Sheet:
    """The rows that are not empty, with each cell stripped."""

    rows: list[list[str]]
    numbers: list[int]
    """Each row's number as an editor or a spreadsheet shows it."""
    delimiter: str
    description: str


def read_sheet(data: bytes, request: Request) -> Sheet:
    if data.startswith(b"PK\x03\x04"):
        return _read_workbook(data, request)
    text, encoding = decode(data)
    # Old DOS tools end a file with Ctrl-Z, and a logger that lost power pads it with zeros.
    text = text.rstrip("\x00\x1a").replace("\N{BYTE ORDER MARK}", "")
    if _CONTROL.search(text[:4096]):
        raise request.error("it is neither text nor an .xlsx workbook. Save it as CSV or .xlsx.")
    lines = io.StringIO(text, newline=None).readlines()
    sample = list(islice(filter(str.strip, lines), _SAMPLE_LINES))
    delimiter = _find_delimiter(sample, request)
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    rows, numbers = _keep_filled(_split(lines, delimiter, request))
    how = f"separated by {_DELIMITERS[delimiter]}" if delimiter in _DELIMITERS else "one column"
    return Sheet(rows, numbers, delimiter, f"{encoding.upper().removesuffix('-SIG')}, {how}")


def _split(lines: list[str], delimiter: str, request: Request) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    first_line = 1
    try:
        for cells in reader:
            # A header cell may hold a line break, but one that swallows rows is a stray quote.
            if reader.line_num - first_line > len(cells):
                raise csv.Error
            yield first_line, cells
            first_line = reader.line_num + 1
    except csv.Error:
        raise request.error("a quote is not closed, or a cell is too long.", first_line) from None


def _keep_filled(numbered: Iterable[tuple[int, list[str]]]) -> tuple[list[list[str]], list[int]]:
    rows, numbers = [], []
    for number, cells in numbered:
        # Readings repeat, so sharing their strings cuts a large file's memory several times over.
        row = list(map(sys.intern, map(str.strip, cells)))
        if any(row):
            rows.append(row)
            numbers.append(number)
    return rows, numbers


def _find_delimiter(lines: list[str], request: Request) -> str:
    def data_rows(delimiter: str) -> int:
        rows = ([cell.strip(' \n"') for cell in line.split(delimiter)] for line in lines)
        return sum(len(row) > 1 and any(map(is_number, row)) for row in rows)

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


def _read_workbook(data: bytes, request: Request) -> Sheet:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(part.file_size for part in archive.infolist()) > MAX_FILE_BYTES:
                raise request.error(f"it unpacks to over the limit of {MAX_FILE_BYTES >> 20} MiB.")
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = []
            for page in book.worksheets:
                if page.sheet_state == "visible":
                    # Some writers state a wrong size, which would cut the rows short.
                    page.reset_dimensions()
                    texts = (list(map(_cell_text, row)) for row in page.iter_rows(values_only=True))
                    sheets.append((page.title, *_keep_filled(enumerate(texts, 1))))
        title, rows, numbers = max(sheets, key=lambda sheet: len(sheet[1]))
    except InputError:
        raise
    except Exception:  # openpyxl has no error class of its own for a damaged file.
        raise request.error("it is not a readable .xlsx workbook. Save it as CSV.") from None
    width = max(map(len, rows), default=0)
    which = f", the longest of {len(sheets)}" if len(sheets) > 1 else ""
    padded = [row + [""] * (width - len(row)) for row in rows]
    return Sheet(padded, numbers, ",", f"sheet {quoted(title)}{which}")


def _cell_text(value: object) -> str:
    if isinstance(value, datetime | date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, float) and re.search(r"\.\d{3}$", repr(value)):
        # A fourth decimal keeps a true number from ever being taken for thousands.
        return f"{value!r}0"
    return "" if value is None else str(value)
