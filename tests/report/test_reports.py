"""Tables and reports, read back from every format."""

import re
import sys
from html.parser import HTMLParser

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cearegress as cea
from cearegress.report.documents.content import Figure
from tests.helpers import NEW, assert_digits, published, sur

WTP = 25_000
LABEL = r"=1+1 <script>&_$x^2$ 5% \input{a} | *b*"


def test_table_of_an_unadjusted_fit_is_the_raw_means(trial):
    table = sur(trial, "cost + qaly ~ arm").table(WTP)
    groups = trial.assign(net=WTP * trial.qaly - trial.cost).groupby("arm", observed=True)
    means, row = groups[["cost", "qaly", "net"]].mean().loc[table.index], table.loc[NEW]
    assert table.n.tolist() == groups.size()[table.index].tolist()
    assert_allclose(table[["cost", "effect"]], means[["cost", "qaly"]])
    cost, effect, net = means.diff().iloc[1]
    assert_allclose([row.delta_cost, row.delta_effect, row.icer], [cost, effect, cost / effect])
    half = 1.959963985 * np.hypot(*groups.net.sem())
    assert_allclose([row.inb_lower, row.inb, row.inb_upper], [net - half, net, net + half])
    assert table.probability.sum() == pytest.approx(1)


def test_compare_and_dominance(trial):
    res, cheap = published(1000, 0.5, 200, 0.1), published(-1000, 0.5, 200, 0.1)
    table = cea.compare({"Base": res, "Cheap": cheap}, wtp=3000).droplevel(1)
    assert table.inb.to_dict() == {"Base": 500, "Cheap": 2500}
    assert table.icer["Base"] == 2000 and np.isnan(table.icer["Cheap"])
    assert table.quadrant["Cheap"] == "dominant"
    assert cea.compare({"A": sur(trial)}, WTP, by="sex").n.sum() == len(trial)
    boot = sur(trial).bootstrap(500, rng=1)
    mixed = cea.compare({"A": boot, "B": boot}, WTP, method={"B": "bca"}).inb_lower
    assert mixed.tolist() == [boot.inb(WTP, m).lower.item() for m in ("wald", "bca")]
    with pytest.raises(cea.CEAError, match="different controls"):
        cea.compare({"A": res, "B": sur(trial)}, WTP)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.rows, self.text = [], [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag == "tr":
            self.rows.append([])

    def handle_data(self, data):
        self.text += data
        if self.tags and self.tags[-1][0] in ("td", "th") and data.strip():
            self.rows[-1].append(data)


def read_html(path):
    page = Page(path.read_text("utf-8"))
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    assert all(source.startswith("data:image/png") for source in sources)
    assert "script" not in dict(page.tags)
    return page.text, page.rows, len(sources)


def read_docx(path):
    word = docx.Document(path)
    rows = [[c.text for c in row.cells] for table in word.tables for row in table.rows]
    return " ".join(p.text for p in word.paragraphs), rows, len(word.inline_shapes)


def read_md(path):
    text = path.read_text("utf-8")
    assert "<script>" not in text
    pictures = [(path.parent / name).is_file() for name in re.findall(r"\]\((.*png)\)", text)]

    def plain(part):
        return Page(re.sub(r"\\(.)", r"\1", part) + "<br>").text

    lines = [line for line in text.splitlines() if line.startswith("|")]
    rows = [[plain(c).strip() for c in re.split(r"(?<!\\)\|", line)[1:-1]] for line in lines]
    return plain(text), rows, sum(pictures)


def read_tex(path):
    text = path.read_text("utf-8")
    assert r"\input{a}" not in text and "$x^2$" not in text
    pictures = [(path.parent / name).is_file() for name in re.findall(r"\{([\w-]+\.pdf)\}", text)]
    rows = [re.split(r"(?<!\\)&", line.removesuffix(r"\\")) for line in text.splitlines()]
    return text, [[cell.strip(" {}") for cell in row] for row in rows], sum(pictures)


@pytest.fixture
def awkward(trial):
    trial = trial.assign(arm=trial.arm.astype(str).replace(NEW, LABEL), age=trial.age[3:])
    with pytest.warns(cea.MissingDataWarning):
        return sur(trial).bootstrap(200, rng=77)


@pytest.mark.parametrize("read", [read_html, read_docx, read_md, read_tex])
def test_reports_read_back(awkward, tmp_path, read):
    path = tmp_path / f"my report.{read.__name__[5:]}"
    text, rows, figures = read(awkward.report(path, WTP, by="sex", method="percentile"))
    assert figures == 5
    for words in ("SURRatioModel", "200 replicates", "seed 77", cea.__version__, "Dropped 3 of"):
        assert words in text
    assert read is read_tex or any(LABEL in row for row in rows)
    tables = [awkward.table(WTP, by, method="percentile").loc[[LABEL]] for by in (None, "sex")]
    expected = pd.concat([table.reset_index(drop=True) for table in tables])
    names = {"cost": "delta_cost", "effect": "delta_effect", "net benefit": "inb"}
    for name, key in names.items():
        places = [i for i, row in enumerate(rows) if row[:1] == [f"Incremental {name}"]]
        printed = " ".join(rows[i + below][-1] for i in places for below in (0, 1))
        values = expected[[key, f"{key}_lower", f"{key}_upper"]].to_numpy().ravel()
        assert_digits(values, re.sub(r"[,{}$]| to", "", printed.replace("\N{MINUS SIGN}", "-")))


def test_workbook_holds_numbers_and_no_formulas(awkward, tmp_path):
    book = openpyxl.load_workbook(awkward.report(tmp_path / "r.xlsx", WTP, by="sex"))
    assert not any(cell.data_type == "f" for sheet in book for row in sheet for cell in row)
    header, _, treated = book["Results"].values
    found, row = dict(zip(header, treated, strict=True)), awkward.table(WTP).loc[LABEL]
    assert treated[0] == LABEL
    numeric = row.drop(["quadrant", "icer_set"])
    assert_allclose([found[key] for key in numeric.index], numeric.astype(float), rtol=1e-14)
    assert any("Dropped 3 of" in text for (text,) in book["Methods and notes"].values)


def test_a_failure_leaves_the_earlier_report(trial, tmp_path, monkeypatch):
    res, path = sur(trial), tmp_path / "report.md"
    path.write_text("earlier")

    def fail(*_):
        raise OSError(28, "No space left on device")

    for stage in ("cearegress.report.documents.content.Figure.render", "os.fsync"):
        with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
            patch.setattr(Figure, "render", lambda *_: b"picture")
            patch.setattr(stage, fail)
            res.report(path, WTP)
        assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("report.md", "earlier")]
    with pytest.raises(cea.CEAError, match="must end in .html"):
        res.report(tmp_path / "report.pdf", WTP)


def test_a_missing_extra_is_named(trial, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install "cearegress\[report\]"'):
        sur(trial).plot_plane()


def test_notebooks_show_the_summary(awkward):
    page = Page(awkward._repr_html_())
    assert LABEL in page.text and "script" not in dict(page.tags)


def test_several_thresholds_labels_and_a_comparison(trial, tmp_path, monkeypatch):
    monkeypatch.setattr(Figure, "render", lambda *_: b"")
    res, wtp, units = sur(trial), [10_000, WTP], {"currency": "£", "effect_unit": "QALYs"}
    labels = {"baseline_utility": "utility at entry"}
    cea.compare(
        {"Base": res, "Plain": sur(trial, "cost + qaly ~ arm")},
        wtp,
        report=tmp_path / "b.html",
        **units,
    )
    res.report(
        tmp_path / "a.html", wtp, labels=labels, extra={"Discussion": "<b>Ours</b>"}, **units
    )
    one, both = (read_html(tmp_path / name)[0] for name in ("a.html", "b.html"))
    for value, row in zip(wtp, res.inb(wtp).itertuples(), strict=True):
        for text in (one, both):
            assert (
                f"At £{value:,} per QALY" in text
                and f"{row.lower:,.0f} to {row.upper:,.0f}" in text
            )
    body = one[: one.index("Appendix")]
    assert "utility at entry" in body and "<b>Ours</b>" in body and "baseline_utility" not in body


def test_an_unbounded_set_is_explained(tmp_path, monkeypatch):
    monkeypatch.setattr(Figure, "render", lambda *_: b"")
    text = read_html(published(1000, 0.01, 100, 0.1).report(tmp_path / "r.html", WTP))[0]
    assert "too uncertain for the ICER to have finite limits" in text
    assert "or less, or" in text and not re.search(r"\binf\b", text)
