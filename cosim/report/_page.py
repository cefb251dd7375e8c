"""What a page is made of, and how it becomes HTML and PNG files."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib.metadata import version

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

MAX_PAGE_BYTES = 5_000_000
_DOTS_PER_INCH = (200, 140, 100, 70)
_BOTH_COLUMNS = 2.07


@dataclass(frozen=True)
class Chart:
    name: str
    """The PNG file's name, without its ending. The manual lists these, so they do not change."""
    title: str
    caption: str
    figure: Figure


@dataclass(frozen=True)
class Cell:
    text: str
    detail: str = ""


@dataclass(frozen=True)
class PageTable:
    name: str
    title: str
    caption: str
    headings: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    text_columns: int = 1
    """The columns after these hold numbers."""
    wide: bool = False
    """Whether it needs a whole row. One that has no neighbour gets it anyway."""


@dataclass(frozen=True)
class Section:
    title: str
    charts: Sequence[Chart] = ()
    tables: Sequence[PageTable] = ()
    remark: str = ""


@dataclass(frozen=True)
class Page:
    title: str
    subtitle: str
    alerts: Sequence[str]
    """Why the figures are not those of a whole run."""
    cautions: Sequence[str]
    """What a reader must know of the data and the controllers before quoting a figure."""
    sections: Sequence[Section]
    setup: dict[str, str]
    notes: Sequence[str]
    warnings: Sequence[str]
    verdict: Sequence[str] = ()
    headlines: dict[str, Cell] = field(default_factory=dict)
    details: dict[str, dict[str, str]] = field(default_factory=dict)

    @property
    def charts(self) -> list[Chart]:
        return [chart for section in self.sections for chart in section.charts]


def render(page: Page) -> tuple[bytes, dict[str, bytes]]:
    """Return the page, and its PNG files by name, as sharp as the page's size limit allows."""
    template = Environment(
        loader=PackageLoader("cosim.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    ).get_template("page.html")
    alone = [chart for section in page.sections for chart in _fill_rows(section.charts)]
    for dpi in _DOTS_PER_INCH:
        images = {chart.name: _png(chart.figure, dpi) for chart in page.charts}
        wide = {chart.name: _wide_png(chart.figure, dpi) for chart in alone}
        html = template.render(
            page=page,
            images=_embedded(images),
            wide_images=_embedded(wide),
            version=version("opendss-cosim"),
        ).encode(errors="replace")
        if len(html) < MAX_PAGE_BYTES:
            break
    return html, {f"{name}.png": png for name, png in images.items()}


def _fill_rows(charts: Sequence[Chart]) -> Sequence[Chart]:
    """Make neighbours equally tall. Of an odd number, return the first: it gets a whole row."""
    odd = len(charts) % 2
    for pair in zip(charts[odd::2], charts[odd + 1 :: 2], strict=True):
        height = max(chart.figure.get_figheight() for chart in pair)
        for chart in pair:
            chart.figure.set_figheight(height)
    return charts[:odd]


def _embedded(images: dict[str, bytes]) -> dict[str, str]:
    return {name: base64.b64encode(png).decode() for name, png in images.items()}


def _wide_png(figure: Figure, dpi: int) -> bytes:
    """Draw a figure across both columns. A narrow screen shows the usual one."""
    width = figure.get_figwidth()
    figure.set_figwidth(_BOTH_COLUMNS * width)
    png = _png(figure, dpi)
    figure.set_figwidth(width)
    return png


def _png(figure: Figure, dpi: int) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi)
    return buffer.getvalue()
