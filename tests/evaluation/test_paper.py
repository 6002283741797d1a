"""The report of an evaluation, and the commands that lead to it."""

import hashlib
import io
import re
import tomllib

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from matplotlib.figure import Figure
from PIL import Image

import cearegress as cea
from cearegress.cli import main
from cearegress.evaluation.toml_text import plan_text
from tests.evaluation.conftest import WIDE, changed
from tests.evaluation.test_real_trials import PLANS
from tests.report.test_reports import LABEL, Page

pytestmark = pytest.mark.filterwarnings("ignore::cearegress.MissingDataWarning")
FULL = """
title = "Our trial"
data.file = "trial.csv"
data.cluster = "site"
analysis.wtp = [20000, 30000]
analysis.currency = "£"
analysis.covariates = ["age_yrs"]
analysis.subgroups = ["sex"]
analysis.perspective = "societal"
labels.age_yrs = "age in years"
tipping_point.shift = [-0.9]
report.text.Funding = "None was sought."
scenarios."Complete cases".analysis.missing = "complete-case"
scenarios.Generous.analysis.wtp = 90000
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, data = tmp_path_factory.mktemp("paper"), cea.datasets.simulate_visits(120, rng=3)
    data = data.rename(columns={"age": "age_yrs"}).assign(site=data.index % 24)
    data.to_csv(folder / "trial.csv", index=False)
    plan = changed(WIDE, FULL) | {"levels": {"arm": {"new therapy": LABEL}}}
    (folder / "plan.toml").write_text(plan_text(plan), encoding="utf-8")
    return folder


@pytest.fixture(scope="module")
def ev(folder):
    with pytest.warns(cea.MissingDataWarning, match="Complete cases: Dropped") as caught:
        found = cea.evaluate(folder / "plan.toml")
    assert len(caught) == 1
    return found


def text_of(ev, path):
    return Page(ev.report(path).read_text(encoding="utf-8")).text


def test_the_body_is_prose_and_the_appendix_repeats_the_run(ev, folder, undrawn):
    body, _, appendix = text_of(ev, folder / "report.html").partition("Appendix: ")
    row, icc = ev.tables["results"].iloc[-1], ev.tables["intracluster"].icc["cost"]
    for words in (
        f"{row.inb_lower:,.0f} to {row.inb_upper:,.0f}",
        *("age in years", "societal", "12 months", "not discounted", f"{icc:.3f} for cost"),
        *("left to the authors: the price year and the value set", "None was sought."),
        *("Mean cost (£), raw", "Mean cost (£), adjusted", "At £90,000 per QALY", LABEL),
    ):
        assert words in body
    assert body.count("predictive mean matching") == 1
    prose = body[body.index("Summary") :].replace(LABEL, "")
    assert not re.search(r"Model\b|~|\w_\w|\w=|units? of effect", prose)
    checksum = hashlib.sha256((folder / "trial.csv").read_bytes()).hexdigest()
    for words in (
        "SURRatioModel",
        "total_cost ~ arm",
        checksum,
        "Seed: 1",
        cea.__version__,
        "[visits]",
    ):
        assert words in appendix
    covered, left = (
        {*map(int, re.findall(r"\d+", x))}
        for x in re.findall(r"[Ii]tems ([\d, and]+)", appendix)[:2]
    )
    assert covered | left == {*range(1, 29)} and not covered & left
    assert {8, 9, 18, 23} <= covered and {13, 15, 27} <= left


@pytest.mark.full_resolution
def test_word(ev, folder):
    own = Figure(figsize=(2, 1))
    extra = {"Results": [("Events", pd.DataFrame({"n": [3]}, index=["falls"])), ("Ours", own)]}
    word = docx.Document(ev.report(folder / "report.docx", paper="Letter", extra=extra))
    captions = [p.text for p in word.paragraphs if p.style.name == "Caption"]
    for kind, count in (("Table", len(word.tables)), ("Figure", 8)):
        numbers = [int(re.search(r"\d+", text)[0]) for text in captions if text.startswith(kind)]
        assert numbers == [*range(1, count + 1)]
    assert "Figure 8. Ours" in captions
    for shape in word.inline_shapes:
        part = word.part.related_parts[shape._inline.graphic.graphicData.pic.blipFill.blip.embed]
        assert Image.open(io.BytesIO(part.blob)).width / shape.width.inches >= 299.5
    pictures = [p for p in word.paragraphs if "pic:pic" in p._p.xml]
    assert all(p.paragraph_format.keep_with_next for p in pictures)
    page = word.sections[0]
    assert (page.page_width.inches, "PAGE" in page.footer._element.xml) == (8.5, True)


def test_workbook_and_tex(ev, folder, monkeypatch):
    picture = io.BytesIO()
    Image.new("RGB", (1, 1)).save(picture, "png")
    monkeypatch.setattr(
        "cearegress.report.documents.content.Figure.render", lambda *_: picture.getvalue()
    )
    book = openpyxl.load_workbook(ev.report(folder / "report.xlsx"))
    header, *rows = book["Scenarios"].values
    assert np.allclose([row[header.index("inb")] for row in rows], ev.tables["scenarios"].inb)
    assert not any(cell.data_type == "f" for sheet in book for row in sheet for cell in row)
    assert r"\input{a}" not in ev.report(folder / "report.tex").read_text(encoding="utf-8")


def test_no_patient_is_named(visits, tmp_path, undrawn):
    visits = visits.set_axis([f"NHS{number}" for number in visits.index])
    visits.loc["NHS7", "u0"] = -1
    with pytest.warns(cea.SuspectValueWarning, match="NHS7"):
        ev = cea.evaluate(changed(WIDE, 'analysis.missing = "complete-case"'), visits)
    text = text_of(ev, tmp_path / "report.html")
    assert "lies far below" in text and "NHS7" not in text


def test_run(tmp_path, visits, capsys, undrawn):
    visits.to_excel(tmp_path / "trial.xlsx", index=False)
    plan = tmp_path / "plan.toml"
    plan.write_text(plan_text(changed(WIDE, 'data.file = "trial.xlsx"')))
    assert main(["run", str(plan), "--report", str(tmp_path / "r.html")]) == 0
    assert repr(cea.evaluate(plan)) in capsys.readouterr().out
    assert main(["run", str(plan), "--report", str(tmp_path / "trial.xlsx")]) == 1
    assert "would replace" in capsys.readouterr().err
    plan.write_text(
        plan_text(changed(WIDE, 'data.file = "trial.xlsx"; titel = "x"; data.id = "x"'))
    )
    assert main(["run", str(plan)]) == 1
    assert [line.split(": ")[2] for line in capsys.readouterr().err.splitlines()] == [
        "titel",
        "data.id",
    ]


@pytest.mark.parametrize(
    "name", ["pbs_long", "ben_tutorial", "menss", "moa2", "netbenreg_censored"]
)
def test_init_guesses_the_published_trials(real, name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    real(name).to_csv("trial.csv", index=False)
    assert main(["init", "trial.csv"]) == 0
    text = (tmp_path / "plan.toml").read_text(encoding="utf-8")
    found, known = tomllib.loads(text), tomllib.loads((PLANS / f"{name}.toml").read_text("utf-8"))
    assert found["data"]["arm"] == known["data"]["arm"]
    assert found.get("censoring") == known.get("censoring")
    if name != "netbenreg_censored":
        assert found["effect"].items() <= known["effect"].items()
        assert (found["costs"]["care"], found.get("visits")) == (
            known["costs"]["care"],
            known.get("visits"),
        )
    with pytest.raises(cea.PlanError, match="a problem.\n- analysis.wtp"):
        cea.evaluate("plan.toml")
    assert main(["init", "trial.csv", "--wtp", "1"]) == 1
    assert (tmp_path / "plan.toml").read_text(encoding="utf-8") == text


def test_a_first_plan_runs_with_a_warning_of_its_guesses(visits, tmp_path):
    visits.dropna().rename(columns={"band": 'odd "\nname'}).to_csv(
        tmp_path / "trial.csv", index=False
    )
    plan = tmp_path / "plans" / "first.toml"
    plan.parent.mkdir()
    assert main(["init", str(tmp_path / "trial.csv"), "--plan", str(plan), "--wtp", "2e4"]) == 0
    with pytest.warns(cea.DesignWarning, match="guesses: arm, control, times"):
        assert cea.evaluate(plan).base.nobs == len(visits.dropna())


def test_example_leaves_changed_files_alone(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(
        "cearegress.cli.plans.run", lambda arguments: arguments.plan.read_text("utf-8")
    )
    assert [main(["example", str(tmp_path)]) for _ in range(2)] == [0, 0]
    assert "simulated cluster trial" in capsys.readouterr().out
    (tmp_path / "plan.toml").write_text("mine")
    assert main(["example", str(tmp_path)]) == 1
    assert (tmp_path / "plan.toml").read_text() == "mine"


def test_init_reads_times_from_labels_and_the_report_has_the_files(tmp_path, undrawn):
    raw = cea.datasets.simulate_raw_trial(4, gaps=False, rng=1).query("died != died")
    raw["visit"] = raw.pop("month").map({0: "Baseline", 6: "6 months", 12: "12 months"})
    raw.drop(columns=["died", "site"]).to_stata(
        tmp_path / "t.dta", write_index=False, variable_labels={"gp": "GP visits"}
    )
    main(["init", str(tmp_path / "t.dta"), "--plan", str(tmp_path / "p.toml"), "--wtp", "1"])
    plan = tomllib.loads((tmp_path / "p.toml").read_text(encoding="utf-8"))
    assert plan["visits"] == {
        "values": ["Baseline", "6 months", "12 months"],
        "times": [0, 6, 12],
        "unit": "months",
    }
    plan["data"]["file"], plan["effect"]["value_set"] = tmp_path / "t.dta", "UK-5L"
    plan["costs"]["care"] = {"quantities": ["gp"], "unit_costs": {"gp": 40}, "multiplier": 2}
    plan["scenarios"] = {"A": {"costs": {"care": {"unit_costs": {"gp": 90}, "multiplier": 1}}}}
    text = text_of(cea.evaluate(plan), tmp_path / "r.html")
    assert "the cost was not multiplied. The unit cost of GP visits was 90.00." in text
