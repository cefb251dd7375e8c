"""Tables, notes and the progress bar. Names from a feeder are never read as markup."""

import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console, JustifyMethod
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table

_UNWRAPPED_WIDTH = 250
_PROSE_WIDTH = 96


def _console() -> Console:
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = _UNWRAPPED_WIDTH
    return console


def say(text: str = "", style: str | None = None) -> None:
    _console().print(text, style=style, soft_wrap=True)


def say_wrapped(text: str) -> None:
    """Print prose in lines that are short enough to read."""
    width = min(_console().width, _PROSE_WIDTH)
    say(textwrap.fill(text, width, break_long_words=False, break_on_hyphens=False))


def say_all(label: str, lines: Iterable[str]) -> None:
    for line in lines:
        say(f"{label}: {line}", "yellow" if label == "Warning" else "dim")


def show_facts(facts: dict[str, str]) -> None:
    width = max(map(len, facts))
    for name, text in facts.items():
        say(f"  {name:<{width}}  {text}")


def show_table(
    columns: Sequence[str], rows: Iterable[Sequence[object]], text_columns: int = 1
) -> None:
    """Print a table whose first `text_columns` are set left, and the others right.

    A number is never broken across lines. Columns that do not fit go in a further table.
    """
    console, cells = _console(), [[str(cell) for cell in row] for row in rows]
    lines = [[columns[i], *(row[i] for row in cells)] for i in range(len(columns))]
    widths = [
        2 + max(len(line) for cell in column for line in cell.split("\n")) for column in lines
    ]
    labels = list(range(max(text_columns, 1)))
    groups = [labels.copy()]
    for i in range(len(labels), len(columns)):
        if groups[-1] != labels and sum(widths[k] for k in (*groups[-1], i)) > console.width:
            groups.append(labels.copy())
        groups[-1].append(i)
    for group in groups:
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        for i in group:
            side: JustifyMethod = "left" if i < text_columns else "right"
            table.add_column(columns[i], justify=side, overflow="fold")
        for row in cells:
            table.add_row(*(row[i] for i in group))
        console.print(table)


@contextmanager
def progress_bar(unit: str) -> Iterator[Callable[[int, int], None] | None]:
    """Yield a callback that takes the count done and the total, or None off a terminal."""
    console = Console(stderr=True)
    if not console.is_terminal:
        yield None
        return
    columns = (
        BarColumn(),
        MofNCompleteColumn(),
        TextColumn(f"{unit}, time left"),
        TimeRemainingColumn(),
    )
    with Progress(*columns, console=console, transient=True, refresh_per_second=4) as bar:
        task = bar.add_task("", total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
