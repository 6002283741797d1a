"""What a report holds, whatever its format."""

import io
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import pandas as pd

from cearegress._optional import require
from cearegress.report.text_table import Table

TITLE = "Cost-effectiveness analysis"
DPI = 300
# Width and height, in inches.
PAPERS = {"A4": (8.27, 11.69), "Letter": (8.5, 11.0)}
MARGIN = 1.0
_WIDTH, _WIDE = 6.2, 10.0


@dataclass(frozen=True)
class Figure:
    """A plot that is drawn on demand, on ``panels`` axes side by side, or a ``ready`` one.

    ``lead`` ends the sentence that cites the figure, as in "Figure 2 {lead}."
    """

    name: str
    caption: str
    draw: Callable[[Any], Any]
    height: float = 4.0
    panels: int = 1
    lead: str = ""
    ready: Any = None

    @property
    def size(self) -> tuple[float, float]:
        """Its own width and height, in inches."""
        if self.ready is not None:
            return tuple(self.ready.get_size_inches())
        return _WIDTH if self.panels == 1 else _WIDE, self.height

    def shown_size(self, paper: str) -> tuple[float, float]:
        """The size on the page, with room for a caption. It never grows, and so stays sharp."""
        (width, height), page = self.size, PAPERS[paper]
        scale = min(1.0, (page[0] - 2 * MARGIN) / width, (page[1] - 2 * MARGIN - 1.2) / height)
        return width * scale, height * scale

    def render(self, kind: str = "png") -> bytes:
        """The picture, drawn without pyplot so that no window or global state is touched."""
        if (figure := self.ready) is None:
            figure = require("matplotlib.figure").Figure(self.size, dpi=DPI, layout="constrained")
            self.draw(figure.subplots(1, self.panels))
        buffer = io.BytesIO()
        # Without a date, the same analysis gives the same file.
        undated = {"CreationDate": None} if kind == "pdf" else None
        figure.savefig(buffer, format=kind, dpi=DPI, metadata=undated)
        return buffer.getvalue()


@dataclass(frozen=True)
class Exhibit:
    """A table with a note below it, and a ``lead`` like a figure's."""

    table: Table
    lead: str = ""
    note: str = ""


@dataclass(frozen=True)
class Subheading:
    """A heading within a section."""

    text: str


@dataclass(frozen=True)
class Listing:
    """Lines to print as they are, such as a plan."""

    text: str


Item: TypeAlias = str | Table | Exhibit | Figure | Subheading | Listing


class Lead(str):
    """The paragraph that cites the exhibits below it, and so stays on the first one's page."""


@dataclass(frozen=True)
class Heading:
    """A heading of the first or second level, as writers get it."""

    text: str
    level: int


@dataclass(frozen=True)
class Numbered:
    """A table or figure with its number, as writers get it."""

    item: Exhibit | Figure
    number: int

    @property
    def kind(self) -> str:
        return "Figure" if isinstance(self.item, Figure) else "Table"

    @property
    def caption(self) -> str:
        return self.item.caption if isinstance(self.item, Figure) else self.item.table.title

    @property
    def label(self) -> str:
        return f"{self.kind} {self.number}"


@dataclass(frozen=True)
class Document:
    """Sections of paragraphs, tables and figures; ``sheets`` holds the numbers unrounded."""

    sections: dict[str, list[Item]]
    sheets: dict[str, pd.DataFrame]
    title: str = TITLE
    paper: str = "A4"

    def blocks(self) -> Iterator[str | Heading | Listing | Numbered]:
        """Everything in order, numbered. The leads of a run of exhibits make one paragraph."""
        counts: Counter[type] = Counter()
        for heading, items in self.sections.items():
            yield Heading(heading, 1)
            run: list[Numbered] = []
            for item in [*items, ""]:
                if isinstance(item, Table | Exhibit | Figure):
                    own = Exhibit(item) if isinstance(item, Table) else item
                    counts[type(own)] += 1
                    run.append(Numbered(own, counts[type(own)]))
                    continue
                if leads := [f"{x.label} {x.item.lead}." for x in run if x.item.lead]:
                    yield Lead(" ".join(leads))
                yield from run
                run = []
                if item != "":
                    yield Heading(item.text, 2) if isinstance(item, Subheading) else item
