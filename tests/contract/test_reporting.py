"""Every model has the standard table and a report."""

import warnings

import matplotlib.figure
from numpy.testing import assert_allclose

import cearegress as cea
from cearegress.report.documents.content import Figure
from tests.helpers import NEW


def test_table_and_report(res, tmp_path, monkeypatch):
    table = res.table(20_000, by="sex").loc[NEW]
    inb = res.inb(20_000, by="sex")
    assert_allclose(table[["inb", "inb_lower", "inb_upper"]], inb[["estimate", "lower", "upper"]])

    # Each figure is drawn, but not turned into pixels, which is slow.
    def drawn(figure):
        figure.draw(matplotlib.figure.Figure().subplots(1, figure.panels))
        return b""

    monkeypatch.setattr(Figure, "render", drawn)
    warnings.simplefilter("ignore", cea.CEAWarning)
    text = res.report(tmp_path / "report.html", 20_000, by="sex").read_text("utf-8")
    assert type(res.model).__name__ in text and f">{table.inb.iloc[0]:,.0f}<" in text
