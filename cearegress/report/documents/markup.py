"""Reports as HTML and Markdown."""

import base64
import hashlib
import html
import os
import re
from pathlib import Path

from cearegress.report.documents.content import Document, Exhibit, Figure, Heading, Lead, Listing
from cearegress.report.documents.layout import is_heading
from cearegress.report.text_table import Table, plain

_CSS = """
@page { size: %s; margin: 1in; @bottom-center { content: counter(page); font: 9pt sans-serif; } }
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; max-width: 50rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.7em; line-height: 1.2; } h2 { font-size: 1.3em; } h3 { font-size: 1.05em; }
h2, h3, .lead { break-after: avoid; margin-bottom: 0; }
.exhibit { overflow-x: auto; margin: 1.5rem 0; font-size: 0.88em; } .short { break-inside: avoid; }
table { border-collapse: collapse; width: 100%%; font-variant-numeric: tabular-nums;
  border-top: 1.5px solid; border-bottom: 1.5px solid; }
caption, figcaption { text-align: left; padding: 0.3rem 0; } figcaption { font-size: 0.88em; }
th, td { padding: 0.12rem 0.45rem; text-align: right; vertical-align: top; }
td span, .whole { white-space: nowrap; } tr { break-inside: avoid; }
thead th { border-bottom: 1px solid; vertical-align: bottom; }
.label { text-align: left; } tbody th { font-weight: 400; } .indented { padding-left: 1.4rem; }
.heading th { font-weight: 600; } .note { font-size: 0.9em; margin: 0.3rem 0 0; }
figure { margin: 1.5rem 0; break-inside: avoid; }
img { display: block; margin: auto; max-width: 100%%; }
pre { font-size: 0.8em; white-space: pre-wrap; }
@media print { body { font-size: 10pt; margin: 0; padding: 0; } .exhibit { overflow: visible; } }
"""
_KEPT_TOGETHER = 32
_SHORT, _FEW_COLUMNS = 20, 4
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


def _escaped(text: str) -> str:
    return html.escape(plain(text))


def _html_table(exhibit: Exhibit, caption: str) -> str:
    table = exhibit.table

    def cell(text: str, place: int, in_header: bool) -> str:
        if place < table.labels:
            kind = "label" + " indented" * text.startswith("  ") + " whole" * (len(text) <= _SHORT)
            return f'<th class="{kind}">{_escaped(text.lstrip(" "))}</th>'
        if in_header:
            return f"<th>{_escaped(text)}</th>"
        # A cell may break between a set's pieces, or in a wide table before its interval.
        breaks = r" (?=\()|(?<=,) " if len(table.header) > _FEW_COLUMNS else "(?<=,) "
        pieces = [_escaped(piece) for piece in re.split(breaks, text)]
        if len(pieces) == 1:
            return f'<td class="whole">{pieces[0]}</td>'
        return f"<td>{' '.join(f'<span>{piece}</span>' for piece in pieces)}</td>"

    def row(cells: tuple[str, ...], in_header: bool = False) -> str:
        kind = ' class="heading"' * is_heading(cells)
        return f"<tr{kind}>{''.join(cell(x, i, in_header) for i, x in enumerate(cells))}</tr>"

    head = f"<thead>{row(table.header, True)}</thead>" if table.header else ""
    note = f'<p class="note">{_escaped(exhibit.note)}</p>' if exhibit.note else ""
    start = f'<div class="exhibit{" short" * (len(table.rows) < _KEPT_TOGETHER)}"><table>'
    body = "\n".join(map(row, table.rows))
    return f"{start}<caption>{caption}</caption>{head}\n<tbody>{body}</tbody></table>{note}</div>"


def as_html(document: Document, path: Path) -> dict[Path, bytes]:
    """One file, with its style and pictures inside."""
    title = _escaped(document.title)
    parts = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title>\n<style>{_CSS % document.paper}</style>",
        f"</head>\n<body>\n<h1>{title}</h1>",
    ]
    for block in document.blocks():
        if isinstance(block, Heading):
            parts.append(f"<h{block.level + 1}>{_escaped(block.text)}</h{block.level + 1}>")
        elif isinstance(block, Listing):
            parts.append("<pre>" + "\n".join(map(_escaped, block.text.splitlines())) + "</pre>")
        elif isinstance(block, str):
            kind = ' class="lead"' * isinstance(block, Lead)
            parts.append(f"<p{kind}>{_escaped(block)}</p>")
        elif isinstance(own := block.item, Figure):
            width, text = own.shown_size(document.paper)[0], _escaped(own.caption)
            image = f'<img alt="{text}" style="width: {width:.2f}in" src="{_data_url(own)}">'
            parts.append(
                f"<figure>{image}<figcaption><b>{block.label}.</b> {text}</figcaption></figure>"
            )
        else:
            parts.append(_html_table(own, f"<b>{block.label}.</b> {_escaped(block.caption)}"))
    return {path: "\n".join([*parts, "</body>\n</html>\n"]).encode()}


def beside(path: Path, figure: Figure, kind: str) -> Path:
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


def _markdown_table(table: Table) -> str:
    width = len(table.lines[0])
    lines = [
        " | ".join(map(_markdown_text, row)) for row in (table.header or [""] * width, *table.rows)
    ]
    lines.insert(1, " | ".join([":--"] * table.labels + ["--:"] * (width - table.labels)))
    return "\n".join(f"| {line} |" for line in lines)


def as_markdown(document: Document, path: Path) -> dict[Path, bytes]:
    """Pipe tables, with the pictures as PNG files beside the report."""
    parts, files = [f"# {_markdown_text(document.title)}"], {}
    for block in document.blocks():
        if isinstance(block, Heading):
            parts.append(f"#{'#' * block.level} {_markdown_text(block.text)}")
        elif isinstance(block, Listing):
            fence = "`" * max(3, *(1 + len(run) for run in re.findall("`*", block.text)))
            parts.append("\n".join([fence, *map(plain, block.text.splitlines()), fence]))
        elif isinstance(block, str):
            parts.append(_markdown_paragraph(block))
        else:
            own, text = block.item, _markdown_text(block.caption)
            if isinstance(own, Figure):
                files[picture := beside(path, own, "png")] = own.render()
                parts += [f"![{text}]({picture.name})", f"**{block.label}.** {text}"]
            else:
                parts += [f"**{block.label}.** {text}", _markdown_table(own.table)]
                parts += [_markdown_paragraph(own.note)] * bool(own.note)
    return files | {path: ("\n\n".join(parts) + "\n").encode()}
