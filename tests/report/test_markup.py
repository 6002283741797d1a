"""Markdown and LaTeX reports keep their own figures, and their labels stay text."""

import itertools
import json
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from cearegress.report.documents.content import Document, Figure
from cearegress.report.documents.latex import as_latex
from cearegress.report.documents.markup import as_markdown
from cearegress.report.text_table import Table, latex_text

LABELS = [
    *("a--b", "a---b", "m^3^", "H~2~O", "@home", "[@key]", "so...", "'a'", '"a"', "a{.b}", "$x$"),
    *(":smile:", "==a==", "<b>", "&amp;", "a\\b", "`a`", "http://a.org", "www.a.org", "^[note]"),
    *("1. a", "1) a", "(a) b", "a. b", "iv. a", "- a", "+ a", ": a", "% a", "> a", "Table: a"),
    *("---", "::: a", "(@) a", "a''b", "a,,b", "!`"),
]
NAMES = ["основной", "чувствительность", "report", "a b", "a-b", "a_b", "a.b", "a--b", "é", "è"]


@pytest.mark.parametrize(("write", "suffix"), [(as_markdown, ".md"), (as_latex, ".tex")])
def test_each_report_keeps_its_own_figures(write, suffix, monkeypatch):
    monkeypatch.setattr(Figure, "render", lambda *_: b"picture")
    document = Document({"Figures": [Figure("plane", "The plane", print)]}, {})
    names = [*(name + suffix for name in [*NAMES, "x" * 250]), "report" + suffix.upper()]
    pictures = []
    for path in map(Path, names):
        files = write(document, path)
        picture = next(iter(files)).name
        assert re.fullmatch(r"[\w-]{1,250}\.p..", picture, re.ASCII)
        assert picture in files[path].decode()
        pictures.append(picture)
    assert len(set(pictures)) == len(names)
    assert pictures[2].startswith("report-plane.")


def written(write, labels):
    items = [[Table(label, ("Arm",), ((label,),)), label] for label in labels]
    return write(Document({"A": [*itertools.chain(*items)]}, {}), Path("r"))[Path("r")].decode()


def test_markup_is_escaped():
    text = written(as_markdown, ["a--b m^3^ @home", "1. Fieller's"])
    assert r"| a\-\-b m\^3\^ \@home |" in text and "\n1\\. Fieller's\n" in text
    assert latex_text("a--b -5 ``c''") == r"a-\/-b -5 \textasciigrave{}\textasciigrave{}c'\/'"


def words(inlines):
    assert {item["t"] for item in inlines} <= {"Str", "Space"}, inlines
    return "".join(item.get("c", " ") for item in inlines)


@pytest.mark.skipif(not shutil.which("pandoc"), reason="needs pandoc")
@pytest.mark.parametrize("dialect", ["markdown", "gfm", "commonmark_x"])
def test_pandoc_reads_labels_as_text(dialect):
    command, text = ["pandoc", "-f", dialect, "-t", "json"], written(as_markdown, LABELS)
    blocks = json.loads(subprocess.check_output(command, input=text.encode()))["blocks"][2:]
    assert [block["t"] for block in blocks] == ["Para", "Table", "Para"] * len(LABELS)
    for label, title, table, paragraph in zip(LABELS, *[iter(blocks)] * 3, strict=True):
        cell = table["c"][4][0][3][0][1][0][4][0]
        assert [*map(words, (title["c"][0]["c"], cell["c"], paragraph["c"]))] == [label] * 3
