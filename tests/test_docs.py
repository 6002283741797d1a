"""Every example in the README and the manual runs, and prints what it shows."""

import doctest
import re
import shlex
import subprocess
import sys
import tomllib

import pytest

import cearegress as cea
from cearegress.cli import main
from cearegress.evaluation.problems import Problems, well_formed
from tests.conftest import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), flags=re.S)


@pytest.mark.filterwarnings("ignore:Complete cases", "ignore:Of 1,000 patients, 131")
@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for plan in examples(page, "toml")[:1]:
        (tmp_path / "plan.toml").write_text(plan, encoding="utf-8")
    namespace = {"__name__": __name__}
    for block in examples(page, "py(?:thon|con)"):
        if block.startswith(">>>"):
            shown = doctest.DocTestParser().get_doctest(block, {}, page.name, None, 0)
            shown.globs = namespace
            runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
            assert not runner.run(shown, clear_globs=False).failed
        else:
            exec(compile(block, page.name, "exec"), namespace)
    assert namespace["cea"] is cea


def test_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs" / "command-line.md"
    exec(*examples(page), {})
    commands = re.findall(r"^\$ cearegress (.*)", page.read_text(encoding="utf-8"), flags=re.M)
    assert [main(shlex.split(command)) for command in commands] == [0, 0, 0], capsys.readouterr()
    assert (tmp_path / "trial.html").is_file()


def test_pieces_of_plans_have_known_keys():
    problems = Problems()
    for text in examples(ROOT / "docs" / "plans.md", "toml")[1:]:
        tables = tomllib.loads(text)
        for own in [*tables.pop("scenarios", {}).values(), tables]:
            assert well_formed(own, problems) == own
    assert not problems


def test_links_lead_somewhere():
    for page in PAGES:
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / link).exists(), (page.name, link)


def test_demo():
    command = [sys.executable, "-W", "error::UserWarning", "-m", "cearegress", "demo"]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    for words in ("simulated trial", "new therapy minus usual care", "P(CE)", "chi-square"):
        assert words in output
