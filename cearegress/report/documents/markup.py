"""Reports as HTML, Markdown and LaTeX."""

import base64
import hashlib
import html
import os
import re
import unicodedata
from pathlib import Path

from cearegress.report.documents.content import TITLE, Document, Figure
from cearegress.report.text_table import Table, latex_text, plain

_CSS = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; max-width: 56rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: break-word; }
div { overflow-x: auto; margin: 1.5rem 0; }
table { border-collapse: collapse; width: 100%; border-top: 2px solid; border-bottom: 2px solid;
  font-variant-numeric: tabular-nums; }
caption { text-align: left; font-weight: 600; padding-bottom: 0.3rem; }
th, td { padding: 0.15rem 0.6rem; white-space: pre-wrap; }
thead th { border-bottom: 1px solid; } tbody th { font-weight: 400; }
figure { margin: 2rem 0; break-inside: avoid; } img { width: 100%; max-width: 42rem; }
"""
# Bytes that pdfLaTeX cannot typeset get a stand-in there; XeLaTeX and LuaLaTeX print them.
_LATEX_PREAMBLE = r"""\documentclass[11pt,a4paper]{article}
\usepackage[margin=2cm]{geometry}
\usepackage{graphicx,iftex}
\ifPDFTeX\usepackage[T1]{fontenc}%s\else\usepackage{fontspec}\fi
\setlength{\parindent}{0pt}\setlength{\parskip}{6pt}\sloppy
\newsavebox{\tablebox}
\newcommand{\fitted}[1]{\sbox{\tablebox}{#1}\ifdim\wd\tablebox>\linewidth
  \resizebox{\linewidth}{!}{\usebox{\tablebox}}\else\usebox{\tablebox}\fi}
\begin{document}"""
_ROWS_PER_PAGE = 40
_LONGEST_STEM = 200
# What CommonMark, GitHub or pandoc would act on.
_MARKUP = re.compile(
    r"""[\\`*_\[\]|$~#!^@{}"']
    | -(?=-) | (?<=-)- | \.(?=\.) | (?<=\.)\. | =(?==)  # dashes, an ellipsis, highlighting
    | :(?=[\w+-]+:|//) | (?<=www)\.  # an emoji, a link
    """,
    re.VERBOSE,
)
# Where a paragraph would become a list, a definition, a title or a table's caption.
_BLOCK_START = re.compile(r"^(?:(?=[-+:%(])|\w+(?=[.)](?: |$))|[Tt]able(?=:))")


def _data_url(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(figure.render()).decode()


def as_html(document: Document, path: Path) -> dict[Path, bytes]:
    """One file, with its style and pictures inside."""
    parts = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{TITLE}</title>\n<style>{_CSS}</style>\n</head>\n<body>\n<h1>{TITLE}</h1>",
    ]
    for heading, items in document.sections.items():
        parts.append(f"<h2>{heading}</h2>")
        for item in items:
            if isinstance(item, Table):
                parts.append(f"<div>{item.as_html()}</div>")
            elif isinstance(item, Figure):
                caption = html.escape(plain(item.caption))
                image = f'<img alt="{caption}" src="{_data_url(item)}">'
                parts.append(f"<figure>{image}<figcaption>{caption}</figcaption></figure>")
            else:
                parts.append(f"<p>{html.escape(plain(item))}</p>")
    return {path: "\n".join([*parts, "</body>\n</html>\n"]).encode()}


def _beside(path: Path, figure: Figure, kind: str) -> Path:
    """A picture's file, named so that it needs no quoting and no other report shares it."""
    stem = path.stem
    simple = re.fullmatch(r"[A-Za-z0-9]+([-_][A-Za-z0-9]+)*", stem) and path.suffix.islower()
    if not simple or len(stem) > _LONGEST_STEM:
        # A simple name has no double hyphen, so it cannot clash with one of these.
        readable = re.sub(r"[^A-Za-z0-9]+", "-", stem)[:60].strip("-") or "report"
        stem = f"{readable}--{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:12]}"
    return path.with_name(f"{stem}-{figure.name}.{kind}")


def _markdown_text(text: str) -> str:
    return html.escape(_MARKUP.sub(r"\\\g<0>", plain(text).strip()), quote=False)


def _markdown_paragraph(text: str) -> str:
    # The apostrophe of "Fieller's" can open no quotation, and prose reads better without escapes.
    prose = re.sub(r"(?<=\w)\\'(?=\w)", "'", _markdown_text(text))
    return _BLOCK_START.sub(r"\g<0>\\", prose, count=1)


def as_markdown(document: Document, path: Path) -> dict[Path, bytes]:
    """Pipe tables, with the pictures as PNG files beside the report."""
    parts, files = [f"# {TITLE}"], {}
    for heading, items in document.sections.items():
        parts.append(f"## {heading}")
        for item in items:
            if isinstance(item, Table):
                width = len(item.lines[0])
                lines = [
                    " | ".join(map(_markdown_text, row))
                    for row in (item.header or [""] * width, *item.rows)
                ]
                lines.insert(1, " | ".join([":--"] * item.labels + ["--:"] * (width - item.labels)))
                parts += [
                    f"**{_markdown_text(item.title)}**",
                    "\n".join(f"| {line} |" for line in lines),
                ]
            elif isinstance(item, Figure):
                files[picture := _beside(path, item, "png")] = item.render()
                caption = _markdown_text(item.caption)
                parts += [f"![{caption}]({picture.name})", f"*{caption}*"]
            else:
                parts.append(_markdown_paragraph(item))
    return files | {path: ("\n\n".join(parts) + "\n").encode()}


def as_latex(document: Document, path: Path) -> dict[Path, bytes]:
    """A whole document, with the pictures as PDF files beside it."""
    parts, files = [rf"{{\LARGE\bfseries {TITLE}}}"], {}
    for heading, items in document.sections.items():
        parts.append(rf"\section*{{{heading}}}")
        for item in items:
            if isinstance(item, Table):
                for start in range(0, len(item.rows), _ROWS_PER_PAGE):
                    page = Table(
                        item.title,
                        item.header,
                        item.rows[start : start + _ROWS_PER_PAGE],
                        item.labels,
                    )
                    parts.append(page.as_latex(wrapper=r"\fitted"))
            elif isinstance(item, Figure):
                files[picture := _beside(path, item, "pdf")] = item.render("pdf")
                share = 0.8 if item.panels == 1 else 1
                size = rf"width={share}\linewidth,height=0.85\textheight,keepaspectratio"
                image = rf"\includegraphics[{size}]{{{picture.name}}}"
                parts.append(
                    rf"\parbox{{\linewidth}}{{\centering{image}\\{latex_text(item.caption)}}}\medskip"
                )
            else:
                parts.append(latex_text(item))
    body = "\n\n".join(parts)
    stand_ins = "".join(
        rf"\DeclareUnicodeCharacter{{{ord(c):04X}}}{{{_stand_in(c)}}}"
        for c in sorted(set(body))
        if ord(c) > 0x17F and c not in "€\u2013\u2014\u2018\u2019\u201c\u201d"
    )
    return files | {
        path: "\n".join([_LATEX_PREAMBLE % stand_ins, body, "\\end{document}\n"]).encode()
    }


def _stand_in(character: str) -> str:
    signs = {
        "≤": r"$\le$",
        "≥": r"$\ge$",
        "\N{GREEK SMALL LETTER MU}": r"$\mu$",
        "\N{MINUS SIGN}": "$-$",
    }
    return (
        signs.get(character)
        or f"[{unicodedata.name(character, f'U+{ord(character):04X}').lower()}]"
    )
