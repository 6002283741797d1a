"""What a report holds, whatever its format."""

import io
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from cearegress._optional import require
from cearegress.report.text_table import Table

TITLE = "Cost-effectiveness analysis"


@dataclass(frozen=True)
class Figure:
    """A plot that is drawn on demand, on ``panels`` axes side by side."""

    name: str
    caption: str
    draw: Callable[[Any], Any]
    height: float = 4.4
    panels: int = 1

    def render(self, kind: str = "png") -> bytes:
        """The picture, drawn without pyplot so that no window or global state is touched."""
        size = (6.4 if self.panels == 1 else 10.0, self.height)
        figure = require("matplotlib.figure").Figure(size, dpi=200, layout="constrained")
        self.draw(figure.subplots(1, self.panels))
        buffer = io.BytesIO()
        figure.savefig(buffer, format=kind, dpi=200)
        return buffer.getvalue()


@dataclass(frozen=True)
class Document:
    """Sections of paragraphs, tables and figures; ``sheets`` holds the numbers unrounded."""

    sections: dict[str, list[str | Table | Figure]]
    sheets: dict[str, pd.DataFrame]
