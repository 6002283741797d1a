"""Reports as LaTeX documents."""

import textwrap
import unicodedata
from pathlib import Path

from cearegress.report.documents import layout
from cearegress.report.documents.content import (
    MARGIN,
    Document,
    Exhibit,
    Figure,
    Heading,
    Lead,
    Listing,
)
from cearegress.report.documents.markup import beside
from cearegress.report.text_table import latex_text, plain

# Characters that pdfLaTeX cannot typeset get a stand-in there; XeLaTeX and LuaLaTeX print them.
_PREAMBLE = r"""\documentclass[10pt,%(paper)spaper]{article}
\usepackage[margin=%(margin)sin]{geometry}
\usepackage{array,booktabs,caption,graphicx,iftex,longtable}
\ifPDFTeX\usepackage[T1]{fontenc}\IfFileExists{lmodern.sty}{\usepackage{lmodern}}{}%(stand_ins)s
\else\usepackage{fontspec}\fi
\captionsetup{font=small,labelfont=bf,labelsep=period,singlelinecheck=false,skip=4pt}
\setlength{\parindent}{0pt}\setlength{\parskip}{6pt}\setlength{\tabcolsep}{%(padding)sbp}
\setlength{\LTcapwidth}{\linewidth}\renewcommand{\arraystretch}{1.15}\sloppy\raggedbottom
\newcolumntype{L}[1]{>{\raggedright\arraybackslash}p{#1}}
\newcolumntype{R}[1]{>{\raggedleft\arraybackslash}p{#1}}
\begin{document}"""
_KEPT_TOGETHER = 32
_LISTING_WIDTH = 100
_SIGNS = {
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "\N{GREEK SMALL LETTER MU}": r"$\mu$",
    "\N{MINUS SIGN}": "$-$",
}


def _table(exhibit: Exhibit, paper: str) -> str:
    table, fitted = exhibit.table, layout.fit(exhibit.table, paper)
    columns = "".join(
        f"{'L' if place < table.labels else 'R'}{{{width - 2 * layout.PADDING - 0.1:.1f}bp}}"
        for place, width in enumerate(fitted.widths)
    )

    def row(line: list[str]) -> str:
        cells = [r"\par ".join(map(latex_text, text.lstrip(" ").split("\n"))) for text in line]
        if layout.is_heading(tuple(line)):
            cells[0] = rf"\textbf{{{cells[0]}}}"
        return r"\quad " * line[0].startswith("  ") + " & ".join(cells) + r" \\"

    rows, top = [*map(row, fitted.lines)], r"\toprule"
    if table.header:
        top += f"\n{rows.pop(0)}\n\\midrule"
    font = rf"\fontsize{{{fitted.size}}}{{{fitted.size + 2}}}\selectfont"
    caption, note = latex_text(table.title), latex_text(layout.with_minus(exhibit.note))
    note = rf"\par\nopagebreak\smallskip{{\footnotesize {note}\par}}" * bool(note)
    if len(rows) < _KEPT_TOGETHER:
        start = rf"\begin{{minipage}}{{\linewidth}}\captionof{{table}}{{{caption}}}{font}"
        end = rf"\bottomrule\end{{tabular}}{note}\end{{minipage}}\medskip"
        return "\n".join([start, rf"\begin{{tabular}}{{{columns}}}{top}", *rows, end])
    start = rf"{{{font}\begin{{longtable}}{{{columns}}}\caption{{{caption}}}\\"
    heads = f"{top}\\endfirsthead\n{top}\\endhead"
    return "\n".join([start, heads, *rows, rf"\bottomrule\end{{longtable}}}}{note}"])


def _listing(text: str) -> str:
    lines = [
        latex_text(piece).replace("''", r"\textquotedbl{}").replace(" ", "~")
        for line in text.splitlines()
        for piece in textwrap.wrap(plain(line), _LISTING_WIDTH, subsequent_indent="    ") or [""]
    ]
    body = "\n".join(rf"\mbox{{{line}}}\par" for line in lines)
    return rf"{{\ttfamily\footnotesize\setlength{{\parskip}}{{0pt}}{body}}}"


def as_latex(document: Document, path: Path) -> dict[Path, bytes]:
    """A whole document, with the pictures as PDF files beside it."""
    parts, files = [rf"{{\raggedright\LARGE\bfseries {latex_text(document.title)}\par}}"], {}
    for block in document.blocks():
        if isinstance(block, Heading):
            parts.append(rf"\{'sub' * (block.level - 1)}section*{{{latex_text(block.text)}}}")
        elif isinstance(block, Listing):
            parts.append(_listing(block.text))
        elif isinstance(block, str):
            parts.append(
                latex_text(layout.with_minus(block)) + r"\par\nopagebreak" * isinstance(block, Lead)
            )
        elif isinstance(figure := block.item, Figure):
            files[picture := beside(path, figure, "pdf")] = figure.render("pdf")
            width = figure.shown_size(document.paper)[0]
            parts.append(
                rf"\begin{{minipage}}{{\linewidth}}\centering"
                rf"\includegraphics[width={width - 0.01:.2f}in]{{{picture.name}}}"
                rf"\captionof{{figure}}{{{latex_text(figure.caption)}}}\end{{minipage}}\medskip"
            )
        else:
            parts.append(_table(figure, document.paper))
    body = "\n\n".join(parts)
    stand_ins = "".join(
        rf"\DeclareUnicodeCharacter{{{ord(c):04X}}}{{{_stand_in(c)}}}"
        for c in sorted(set(body))
        if ord(c) > 0x17F and c not in "€\u2013\u2014\u2018\u2019\u201c\u201d"
    )
    page = {"paper": document.paper.lower(), "margin": MARGIN, "padding": layout.PADDING}
    preamble = _PREAMBLE % (page | {"stand_ins": stand_ins})
    return files | {path: "\n".join([preamble, body, "\\end{document}\n"]).encode()}


def _stand_in(character: str) -> str:
    name = unicodedata.name(character, f"U+{ord(character):04X}").lower()
    return _SIGNS.get(character, f"[{name}]")
