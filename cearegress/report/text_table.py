"""One formatted table, written as text, HTML, LaTeX or CSV. Labels always stay text."""

import csv
import html
import io
import re
import unicodedata
from dataclasses import dataclass

_NUMBER = re.compile(r"-?\d[\d,]*(\.\d+)?(e[-+]\d+)?")
_LATEX = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        '"': "''",
        "`": r"\textasciigrave{}",
        # After a row's end, LaTeX would read these as options of the line break.
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
    }
)


def plain(text: str) -> str:
    """Replace line breaks and terminal control codes by spaces."""
    return "".join(
        " " if unicodedata.category(c) in ("Cc", "Cs", "Cn", "Zl", "Zp") else c for c in text
    )


def latex_text(text: str) -> str:
    """Text that LaTeX prints as it is."""
    # Doubled, these would fuse into a dash or a quotation mark.
    pieces = re.split(r"(?<=-)(?=-)|(?<=')(?=')|(?<=,)(?=,)", plain(text))
    return r"\/".join(piece.translate(_LATEX) for piece in pieces)


def spreadsheet_text(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    text = plain(text)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def csv_lines(rows: list[list[str]]) -> str:
    """Rows as CSV. Every cell is quoted, so that none splits at a semicolon either."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n", quoting=csv.QUOTE_ALL).writerows(rows)
    return buffer.getvalue()


@dataclass(frozen=True)
class Table:
    """A titled table of text whose first ``labels`` columns name the rows."""

    title: str
    header: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]
    labels: int = 1

    @property
    def lines(self) -> list[tuple[str, ...]]:
        """The header, if there is one, and the rows."""
        return [self.header, *self.rows] if self.header else list(self.rows)

    def _column_widths(self) -> list[int]:
        return [max(map(len, column)) for column in zip(*self.lines, strict=True)]

    @property
    def width(self) -> int:
        """The fewest characters a line of the text form needs."""
        widths = self._column_widths()
        return sum(widths) + 2 * (len(widths) - 1)

    def as_text(self, width: int = 0) -> str:
        """Aligned columns, spread over at least ``width`` characters."""
        widths = self._column_widths()
        width = max(width, self.width)
        spare = width - self.width
        stretched = range(self.labels, len(widths))
        for place, column in enumerate(stretched):
            widths[column] += (spare + place) // len(stretched)
        lines = [
            "  ".join(
                plain(cell).ljust(size) if i < self.labels else plain(cell).rjust(size)
                for i, (cell, size) in enumerate(zip(line, widths, strict=True))
            ).rstrip()
            for line in self.lines
        ]
        if self.header:
            lines.insert(1, "-" * width)
        return "\n".join([plain(self.title), "=" * width, *lines])

    def as_html(self) -> str:
        """A ``<table>`` element."""

        def row(cells: tuple[str, ...], headings: int) -> str:
            parts = []
            for i, cell in enumerate(cells):
                tag = "th" if i < headings else "td"
                side = "left" if i < self.labels else "right"
                parts.append(
                    f'<{tag} style="text-align: {side}">{html.escape(plain(cell))}</{tag}>'
                )
            return f"<tr>{''.join(parts)}</tr>"

        # The class stops Jupyter from reading text between dollar signs as mathematics.
        lines = ['<table class="simpletable tex2jax_ignore mathjax_ignore">']
        lines.append(f"<caption>{html.escape(plain(self.title))}</caption>")
        if self.header:
            lines.append(f"<thead>{row(self.header, len(self.header))}</thead>")
        body = [row(cells, 1 if not self.header else self.labels) for cells in self.rows]
        return "\n".join([*lines, "<tbody>", *body, "</tbody>", "</table>"])

    def as_latex(self, wrapper: str = "") -> str:
        """A centred ``tabular`` that needs no packages, inside any ``wrapper`` command."""
        columns = "l" * self.labels + "r" * (len(self.lines[0]) - self.labels)
        lines = [" & ".join(map(latex_text, line)) + r" \\" for line in self.lines]
        lines = [re.sub("^  ", r"\\quad ", line) for line in lines]
        if self.header:
            lines.insert(1, r"\hline")
        return "\n".join(
            [
                r"\begin{center}\small",
                rf"\textbf{{{latex_text(self.title)}}}\par\nopagebreak\smallskip",
                rf"{wrapper}{{\begin{{tabular}}{{{columns}}}",
                r"\hline",
                *lines,
                r"\hline",
                r"\end{tabular}}",
                r"\end{center}",
            ]
        )

    def as_csv(self) -> str:
        """The title, header and rows, with numbers free of thousands separators."""

        def cell(text: str, position: int) -> str:
            is_value = position >= (self.labels if self.header else 1)
            if is_value and _NUMBER.fullmatch(text):
                return text.replace(",", "")
            return spreadsheet_text(text)

        top = [[self.title], self.header] if self.header else [[self.title]]
        return csv_lines(
            [[spreadsheet_text(text) for text in line] for line in top]
            + [[cell(text, i) for i, text in enumerate(line)] for line in self.rows]
        )
