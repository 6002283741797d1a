import csv
import io
import re
from html.parser import HTMLParser

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cearegress.report import numbers
from cearegress.report.text_table import latex_text
from tests.helpers import NEW, published, sur

HOSTILE = ["=1+1", "@SUM(A1)", "<script>x</script>", '50% & $5_{a}\\input "b", c;=d', "a\n\x1b[2Jb"]


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = set(), []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text.append(data)


@pytest.mark.parametrize("label", HOSTILE)
def test_labels_stay_text(trial, label):
    summary = sur(trial.replace({NEW: label, "male": label})).summary(wtp=20_000)
    shown = re.sub("[\n\x1b]", " ", label)
    assert shown in summary.as_text() and "\x1b" not in summary.as_text()

    page = Page(summary._repr_html_() + summary.tables[1].as_html())
    assert page.tags == {"table", "caption", "thead", "tbody", "tr", "th", "td", "p", "br"}
    assert shown in page.text

    cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
    assert shown in cells or f"'{shown}" in cells
    for cell in cells:
        assert not cell.startswith(tuple("=+-@")) or re.fullmatch(r"-[\d.]+", cell)

    latex = summary.as_latex()
    assert latex_text(label) in latex
    assert "\\input" not in latex and not re.search(r"(?<!\\)[%$#_]", latex)


def test_csv_numbers_are_numbers():
    rows = list(csv.reader(io.StringIO(published(-14614, 0.5, 800, 0.1).summary().as_csv())))
    assert ["treatment minus control", "cost", "-14614", "800"] in [row[:4] for row in rows]


def test_digits_suit_each_outcome():
    text = published(14614.37, 0.018549, 797.1, 0.01443).summary(wtp=20_000).as_text()
    assert re.search(r"cost +14,614 +797 ", text)
    assert re.search(r"effect +0\.0185 +0\.0144 ", text)


@given(st.floats(-1e12, 1e12), st.floats(1e-12, 1e12))
def test_rounding_never_hides_a_hundredth_of_a_standard_error(value, se):
    text = numbers.to_precision_of([se])(value)
    assert abs(float(text.replace(",", "")) - value) <= max(0.0051 * se, 5e-4 * abs(value))


@pytest.mark.parametrize(
    ("cost", "effect", "words", "absent"),
    [
        (-500, 0.5, ["dominant", "south-east", "costs 500 less", "gains 0.500"], "-1,000 "),
        (500, -0.5, ["dominated", "north-west", "costs 500 more", "loses 0.500"], "-1,000 "),
        (-500, -0.5, ["south-west", "1,000", "a higher ratio is better"], "domina"),
        (500, 0.1, ["unbounded", "Cost minimisation", "Net benefit stays valid"], "domina"),
        (50, 0.1, ["(-inf, inf)", "rule out no value"], "domina"),
    ],
)
def test_plain_words(cost, effect, words, absent):
    text = " ".join(published(cost, effect, 100, 0.1).summary(wtp=20_000).as_text().split())
    assert all(word in text for word in words)
    assert absent not in text


def test_summary_shows_the_tables_figures(trial):
    res = sur(trial)
    text = res.summary(wtp=[20_000, 30_000], alpha=0.1).as_text()
    inb, icer = res.inb(30_000, alpha=0.1).loc[NEW], res.icer(alpha=0.1).loc[NEW]
    assert re.search(rf"30,000 +{inb.estimate:,.0f} .*\[{inb.lower:,.0f}, {inb.upper:,.0f}\]", text)
    assert re.search(rf", adjusted +{icer.estimate:,.0f} .*{icer.upper:,.0f}\]", text)
    assert re.search(rf"unadjusted +{res.average_effect().estimate[NEW]:,.0f} ", text)
    assert "90% CI" in text and "Effect equation: qaly ~ arm * sex + baseline_utility" in text
    assert "Pass wtp=" in res.summary().as_text()
