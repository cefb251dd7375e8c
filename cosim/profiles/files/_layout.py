"""Where a sheet's header, units and data are, and what each column holds."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Literal, TypeAlias

from cosim.profiles.files._cells import Sheet
from cosim.profiles.files._numbers import is_missing, is_number
from cosim.profiles.files._request import Request, counted, listed, quoted
from cosim.profiles.files._stamps import is_stamp

Holds: TypeAlias = Literal["numbers", "times", "text", "nothing"]

_SAMPLE_ROWS = 400
_UNIT = re.compile(
    r"[(\[].*[)\]]|(?:in )?(?:[kmg]?(?:wh?|va|varh?|v)|(?:kilo|mega)?watts?)|hz|%|-|p\.?u\.?"
    r"|w/m\^?[2²]|°[cf]|avg|smp|tot|min|max",
    re.IGNORECASE,
)
_FOOTER = re.compile(r"(?:grand )?(?:totals?|sum|summe|average|mean|min|max|end)\b", re.IGNORECASE)
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$|#+$)|//")
"""A remark, but not a spreadsheet's #N/A, #DIV/0! or ####."""


@dataclass(frozen=True, eq=False)
class Column:
    position: int
    """From 1, among all the file's columns."""
    name: str
    units: str
    """Its cells in the rows between the header and the data."""
    cells: Sequence[str]
    holds: Holds

    @property
    def label(self) -> str:
        return f"{self.position} ({self.name})" if self.name else str(self.position)


@dataclass(frozen=True, eq=False)
class Layout:
    columns: list[Column]
    rows: list[int]
    """The number of each data row in the file."""
    title: str
    """The text above the header."""
    description: str


def find_layout(sheet: Sheet, request: Request) -> Layout:
    pattern = _pattern(sheet.rows[:_SAMPLE_ROWS])
    first = _first_data_row(sheet.rows, pattern)
    if first is None:
        raise request.error("it has no rows of numbers.")
    header_at = _header_row(sheet.rows[:first], pattern)
    header = [] if header_at is None else sheet.rows[header_at]
    units = [] if header_at is None else sheet.rows[header_at + 1 : first]
    title = sheet.rows[: first if header_at is None else header_at]

    kept = _data_rows(sheet.rows, first, header, pattern)
    width = len(header) or len(pattern)
    for at in kept:
        row = sheet.rows[at]
        if any(row[width:]) or (sheet.delimiter == " " and len(row) != width):
            raise request.error(
                f"it has {len(row)} cells where {'the header has' if header else 'most rows have'} "
                f"{width}. Correct the row, or quote cells that hold the separator.",
                sheet.numbers[at],
            )
    columns = [
        Column(
            position=at + 1,
            name=" ".join(header[at].lstrip("#").split()) if header else "",
            units=" ".join(row[at] for row in units if at < len(row)),
            cells=cells,
            holds=_column_holds(cells),
        )
        for at, cells in enumerate(zip_longest(*(sheet.rows[at] for at in kept), fillvalue=""))
        if at < width
    ]
    rows = [sheet.numbers[at] for at in kept]
    words = ["no header" if header_at is None else f"header in row {sheet.numbers[header_at]}"]
    words.append(f"{counted(len(rows), 'data row')} from row {rows[0]}")
    others = set(range(len(sheet.rows))).difference(
        kept, range(header_at or 0, first) if header else ()
    )
    if others:
        skipped = [
            f"{sheet.numbers[at]} ({quoted(max(sheet.rows[at], key=len))})" for at in sorted(others)
        ]
        words.append(f"skipped as text: row {listed(skipped, 4)}")
    if empty := sheet.numbers[kept[-1]] - rows[0] - (kept[-1] - first):
        words.append(f"{counted(empty, 'empty row')} among them skipped")
    return Layout(columns, rows, " ".join(map(" ".join, title)), ", ".join(words))


def _holds(cell: str) -> Holds:
    if is_missing(cell):
        return "nothing"
    return "numbers" if is_number(cell) else "times" if is_stamp(cell) else "text"


def _commonest(cells: Sequence[str]) -> Holds:
    counts = Counter(map(_holds, cells))
    kinds: tuple[Holds, ...] = ("times", "numbers", "text")
    return max(kinds, key=counts.__getitem__) if set(counts) - {"nothing"} else "nothing"


def _column_holds(cells: Sequence[str]) -> Holds:
    holds = _commonest(cells[:: len(cells) // 50 + 1])
    if holds in ("times", "numbers"):
        return holds
    # One number is enough, so that a damaged column is refused rather than passed over as text.
    found = set(map(_holds, set(cells)))
    kinds: tuple[Holds, ...] = ("numbers", "times", "text")
    return next((kind for kind in kinds if kind in found), "nothing")


def _pattern(rows: list[list[str]]) -> list[Holds]:
    """Return what each cell of a typical data row holds."""
    numeric = [row for row in rows if any(map(is_number, row))]
    late = numeric[len(numeric) // 2 :]
    if not late:
        return []
    width = Counter(map(len, late)).most_common(1)[0][0]
    typical = [row for row in late if len(row) == width]
    return [_commonest(cells) for cells in zip(*typical[:: len(typical) // 20 + 1], strict=True)]


def _fits(row: list[str], pattern: list[Holds]) -> bool:
    pairs = list(zip_longest(map(_holds, row[: len(pattern)]), pattern, fillvalue="nothing"))
    return ("numbers", "numbers") in pairs and not any(
        (wanted == "times" and found != "times") or (wanted, found) == ("numbers", "text")
        for found, wanted in pairs
    )


def _first_data_row(rows: list[list[str]], pattern: list[Holds]) -> int | None:
    first = next((at for at, row in enumerate(rows) if _fits(row, pattern)), None)
    if first is None:
        return None
    if _numbered_header(rows[first], rows[first + 1 : first + 21]) and not (
        first and _could_be_header(rows[first - 1], pattern)
    ):
        return first + 1
    # Damaged rows at the top are data too, to be filled or refused as anywhere else.
    while first and _damaged_data(rows, first - 1, pattern):
        first -= 1
    return first


def _numbered_header(row: list[str], below: list[list[str]]) -> bool:
    """Whether a row of whole numbers names the columns, as bus numbers or 0, 1, 2 do."""
    blank = int(not row[0])
    names = row[blank:]
    cells = [cell for other in below for cell in other[blank:]]
    if len(below) < 2 or len(set(names)) < len(names) or not all(map(str.isdecimal, names)):
        return False
    if blank and all(other[0].isdecimal() for other in below):
        return True
    fractions = [cell for cell in cells if re.fullmatch(r"-?\d*[.,]\d+", cell)]
    if len(names) < 2 or len(fractions) <= len(cells) / 2:
        return False
    numbers = [float(name) for name in names]
    counting = numbers == [numbers[0] + step for step in range(len(names))] and numbers[0] <= 1
    largest = max(abs(float(cell.replace(",", "."))) for cell in fractions)
    return min(numbers) > 10 * largest or (
        len(fractions) == len(cells) and (counting or len(names) > 3)
    )


def _damaged_data(rows: list[list[str]], at: int, pattern: list[Holds]) -> bool:
    row = rows[at]
    pairs = list(zip(map(_holds, row), pattern, strict=False))
    under_header = at > 0 and _could_be_header(rows[at - 1], pattern)
    if len(row) < len(pattern) or _COMMENT.match(row[0]):
        return under_header and pairs[0] == ("times", "times")
    if ("times", "times") in pairs:
        return under_header or any(row[1:])
    if len(pattern) == 1 and at and not is_missing(row[0]):
        # In one column, only the look of two lines tells title and header from header and value.
        after_name = len(rows[at - 1][0].split()) == 1 and not _UNIT.fullmatch(row[0])
        return after_name and not rows[at - 1][0].startswith(("#", "sep="))
    if all(map(is_missing, row)):
        return "times" not in pattern and set(row) - {"-", ""} != set()
    numbers = [
        cell for cell, pair in zip(row, pairs, strict=False) if pair == ("numbers", "numbers")
    ]
    if any(not cell.isdecimal() or len(cell) >= 9 for cell in numbers):
        return True
    return under_header and bool(numbers) and row[0][:1].isdecimal()


def _could_be_header(row: list[str], pattern: list[Holds]) -> bool:
    """Whether the row is wide enough to name the columns, unlike a title."""
    above = [cell for cell, holds in zip_longest(row, pattern, fillvalue="") if holds == "numbers"]
    filled = sum(map(bool, above))
    return (
        filled > len(above) / 2
        or (filled == len(above) / 2 and 1 < len(row) < len(pattern))
        or (len(row) >= len(pattern) and sum(map(bool, row)) > (len(pattern) > 1 and bool(row[0])))
    )


def _header_row(above: list[list[str]], pattern: list[Holds]) -> int | None:
    """Return the nearest row of names above the data, or of units if there is none."""
    found = None
    for at in reversed(range(len(above))):
        row = above[at]
        if not _could_be_header(row, pattern):
            if found is None:
                continue
            break
        found = at
        over_numbers = [
            cell for cell, holds in zip(row, pattern, strict=False) if holds == "numbers"
        ]
        units = sum(bool(_UNIT.fullmatch(cell)) for cell in over_numbers)
        if units < sum(map(bool, over_numbers)) / 2:
            break
    return found


def _data_rows(
    rows: list[list[str]], first: int, header: list[str], pattern: list[Holds]
) -> list[int]:
    """Leave out remarks, repeats of the header, and the totals or notes under the table."""
    kept = [first] + [
        at
        for at in range(first + 1, len(rows))
        if rows[at] != header and (not _COMMENT.match(rows[at][0]) or _fits(rows[at], pattern))
    ]
    while len(kept) > 1 and _is_footer(rows[kept[-1]], pattern):
        kept.pop()
    return kept


def _is_footer(row: list[str], pattern: list[Holds]) -> bool:
    found = set(map(_holds, row))
    if "times" in found or _holds(row[0]) != "text":
        return False
    no_data = len(pattern) > 1 and "numbers" not in found and not row[0][0].isdecimal()
    return no_data or (pattern[0] != "text" and bool(_FOOTER.match(row[0])))
