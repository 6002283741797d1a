"""A statsmodels ``Summary`` whose every format keeps labels as text."""

import html
import textwrap
from collections.abc import Sequence
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from cearegress.report.text_table import Table, csv_lines, latex_text, plain, spreadsheet_text

_NARROWEST = 78
_WIDEST_SHARED = 100


class _SafeTable(SimpleTable):
    """statsmodels' table, for ``summary.tables``. Its own writers neither escape nor quote."""

    def __init__(self, table: Table) -> None:
        super().__init__([list(line) for line in table.lines], title=table.title)
        self._table = table

    def as_text(self, **_: Any) -> str:
        return self._table.as_text()

    def as_html(self, **_: Any) -> str:
        return self._table.as_html()

    def as_csv(self, **_: Any) -> str:
        return self._table.as_csv()

    def as_latex_tabular(self, *_: Any, **__: Any) -> str:
        return self._table.as_latex()


class CESummary(Summary):
    """The tables and notes of a cost-effectiveness analysis.

    Print it, display it in a notebook, or call ``as_text``, ``as_html``, ``as_latex`` or
    ``as_csv``.

    Attributes
    ----------
    tables : list of SimpleTable
    notes : list of str
    """

    def __init__(self, tables: Sequence[Table], notes: Sequence[str]) -> None:
        super().__init__()
        self.tables = [_SafeTable(table) for table in tables]
        self.notes = list(notes)

    @property
    def _parts(self) -> list[Table]:
        return [table._table for table in self.tables]

    @property
    def _numbered_notes(self) -> list[str]:
        added = self.extra_txt.splitlines() if self.extra_txt else []
        return [f"[{i}] {plain(note)}" for i, note in enumerate([*self.notes, *added], start=1)]

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """The summary as aligned plain text."""
        width = min(max(_NARROWEST, *(table.width for table in self._parts)), _WIDEST_SHARED)
        notes = [
            textwrap.fill(note, width, subsequent_indent="    ", break_on_hyphens=False)
            for note in self._numbered_notes
        ]
        blocks = [table.as_text(width) for table in self._parts]
        return "\n\n".join([*blocks, "\n".join(["Notes", *notes])])

    def as_html(self) -> str:
        """The summary as an HTML fragment."""
        notes = "<br/>\n".join(["Notes", *map(html.escape, self._numbered_notes)])
        tables = [table.as_html() for table in self._parts]
        return "\n".join([*tables, f'<p class="tex2jax_ignore mathjax_ignore">{notes}</p>'])

    def as_latex(self) -> str:
        """The summary as a LaTeX fragment."""
        notes = [rf"\noindent {latex_text(note)}" for note in ["Notes", *self._numbered_notes]]
        return "\n\n".join([*(table.as_latex() for table in self._parts), *notes])

    def as_csv(self) -> str:
        """The summary as CSV, with an empty line between tables."""
        notes = csv_lines([[spreadsheet_text(note)] for note in ["Notes", *self._numbered_notes]])
        return "\n".join([*(table.as_csv() for table in self._parts), notes])
