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
class Table:
    name: str
    title: str
    caption: str
    headings: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    text_columns: int = 1
    """The columns after these hold numbers."""
    wide: bool = False


@dataclass(frozen=True)
class Section:
    title: str
    charts: Sequence[Chart] = ()
    tables: Sequence[Table] = ()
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
    for dpi in _DOTS_PER_INCH:
        images = {chart.name: _png(chart.figure, dpi) for chart in page.charts}
        html = template.render(
            page=page,
            images={name: base64.b64encode(png).decode() for name, png in images.items()},
            version=version("opendss-cosim"),
        ).encode(errors="replace")
        if len(html) < MAX_PAGE_BYTES:
            break
    return html, {f"{name}.png": png for name, png in images.items()}


def _png(figure: Figure, dpi: int) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi)
    return buffer.getvalue()
