"""A user's own text, tables and figures, as parts of a report."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from cearegress.exceptions import CEAError
from cearegress.report import numbers
from cearegress.report.documents.content import Document, Figure, Item
from cearegress.report.text_table import Table

APPENDIX = "Appendix"


def _text(label: Any) -> str:
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def frame_table(title: str, frame: pd.DataFrame) -> Table:
    """A DataFrame as text, with steady decimals in each column."""
    numbered = isinstance(frame.index, pd.RangeIndex) and frame.index.name is None
    levels = 0 if numbered else frame.index.nlevels
    header = ["" if name is None else str(name) for name in frame.index.names[:levels]]
    columns = [[*map(_text, frame.index.get_level_values(level))] for level in range(levels)]
    for name, values in frame.items():
        number: Any = _text
        if values.dtype.kind == "f":
            known = values.dropna().abs()
            typical = known[known > 0].median() if (known % 1 != 0).any() else 100.0
            number = numbers.to_precision_of([typical])
        header.append(_text(name))
        columns.append(["" if pd.isna(value) is True else number(value) for value in values])
    return Table(title, tuple(header), tuple(zip(*columns, strict=True)), max(levels, 1))


def check_extra(extra: Any) -> dict[str, list[Any]]:
    """A user's items, as a list for each heading."""
    if not isinstance(extra, Mapping | None):
        raise CEAError("extra must map headings to items, as in {'Discussion': ['Our text.']}.")
    return {str(k): own if isinstance(own, list) else [own] for k, own in (extra or {}).items()}


def with_extras(document: Document, extra: Any) -> Document:
    """The document with the user's items in its sections, or in new ones before the appendix."""
    sections = {k: [*items] for k, items in document.sections.items() if not k.startswith(APPENDIX)}
    appendix = {k: [*items] for k, items in document.sections.items() if k not in sections}
    sheets, figures = dict(document.sheets), 0
    for heading, given in check_extra(extra).items():
        items: list[Item] = (appendix if heading in appendix else sections).setdefault(heading, [])
        for entry in given:
            captioned = isinstance(entry, tuple) and len(entry) == 2 and isinstance(entry[0], str)
            caption, item = entry if captioned else (heading, entry)
            picture = getattr(item, "figure", item)
            if isinstance(entry, str):
                items += filter(None, (" ".join(x.split()) for x in re.split(r"\n\s*\n", entry)))
            elif isinstance(item, pd.DataFrame | pd.Series) and item.size:
                items.append(frame_table(caption, pd.DataFrame(item)))
                sheets[f"Added table {len(sheets) - len(document.sheets) + 1}"] = pd.DataFrame(item)
            elif hasattr(picture, "savefig"):
                figures += 1
                items.append(Figure(f"added{figures}", caption, print, ready=picture))
            else:
                raise CEAError(
                    f"extra[{heading!r}] holds {entry!r:.60}. Give text, or a caption with a "
                    "DataFrame or a matplotlib figure, as in ('Adverse events', table)."
                )
    return replace(document, sections=sections | appendix, sheets=sheets)
