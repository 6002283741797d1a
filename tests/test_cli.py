"""The command line gives the library's numbers, and one line when it cannot."""

import json
import shlex
import warnings

import pytest

import cearegress as cea
from cearegress.cli import main
from tests.conftest import DATA
from tests.helpers import ARMS

FORMULA = "cost + qaly ~ arm * sex"
BASE = f"fit trial.csv --formula '{FORMULA}' --treatment arm --control 'usual care'"


@pytest.fixture
def run(trial, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    trial.to_csv("trial.csv", index=False)

    def command(line):
        try:
            status = main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return command


@pytest.mark.parametrize(
    "name, formula, treatment, control",
    [
        ("lindner", "cardbill + lifepres ~ abcix + stent + diabetic", "abcix", 0),
        ("acupuncture_cea", "cost + qaly ~ arm", "arm", "control"),
        ("moa2", "Cost + QALYs ~ tx + age + utility0", "tx", "Ex"),
    ],
)
def test_published_trials(real, run, name, formula, treatment, control):
    warnings.simplefilter("ignore", cea.CEAWarning)
    model = cea.SURRatioModel.from_formula(
        formula, real(name), treatment=treatment, control=control
    )
    path = shlex.quote(str(DATA / f"{name}.csv"))
    line = f"fit {path} --formula '{formula}' --treatment {treatment} --control {control}"
    assert run(f"{line} --wtp 20000")[:2] == (0, f"{model.fit().summary(20_000)}\n")
    assert json.loads(run(f"{line} --json")[1]) == json.loads(model.fit().to_json())


@pytest.mark.parametrize(
    "flags, family, options, settings",
    [
        (
            "--cluster clinic",
            cea.SURRatioModel,
            {},
            {"cov_type": "cluster", "cov_kwds": {"groups": "clinic"}},
        ),
        ("--model glm --weights weight", cea.GLMCEModel, {"weights": "weight"}, {}),
        ("--model copula --copula gaussian", cea.CopulaCEModel, {"copula": "gaussian"}, {}),
        (
            "--time time --event event --horizon 1",
            cea.CensoredCostRegression,
            {"time": "time", "event": "event", "horizon": 1},
            {},
        ),
        ("--model bayes --seed 3", cea.BayesianCEModel, {}, {"rng": 3}),
    ],
)
def test_models(run, flags, family, options, settings):
    warnings.simplefilter("ignore", cea.CEAWarning)
    res = family.from_formula(FORMULA, cea.read_trial("trial.csv"), **ARMS, **options).fit(
        **settings
    )
    assert run(f"{BASE} {flags} --by sex --json")[:2] == (0, res.to_json("sex") + "\n")


def test_bootstrap_and_subgroups(run, trial):
    boot = cea.SURRatioModel.from_formula(FORMULA, trial, **ARMS).fit().bootstrap(500, rng=4)
    output = run(f"{BASE} --wtp 20000 --bootstrap 500 --seed 4 --by sex")[1]
    assert str(boot.summary(20_000, method="percentile")) in output
    assert f"p = {boot.subgroup_test('sex', 20_000).pvalue:.3g}" in output
    for row in boot.inb(20_000, "percentile", by="sex").itertuples():
        assert f"[{row.lower:,.0f}, {row.upper:,.0f}]" in output


@pytest.mark.parametrize(
    "line, status, words",
    [
        (BASE.replace("trial.csv", "absent.csv"), 1, "no file 'absent.csv'"),
        (BASE.replace("sex", "sax"), 1, "'sax'"),
        (BASE.replace("usual care", "usual"), 1, "'usual care'"),
        (BASE.replace("* sex", "+ ("), 1, "formula"),
        (f"{BASE} --report r.html", 1, "--wtp"),
        (f"{BASE} --wtp 1 --report absent/r.html", 1, "folder"),
        (f"{BASE} --copula frank", 1, "--copula does not apply"),
        (f"{BASE} --bootstrap 5000000000", 1, "1,000,000"),
        (f"{BASE} --wtp much", 2, "--wtp"),
        (f"{BASE} --json --interval nonsense", 1, "nonsense"),
        (f"{BASE} --sheet 4", 1, "--sheet '4' does not apply"),
        (f"{BASE} --currency £", 1, "--report"),
        ("fit trial.csv", 1, "--formula"),
    ],
)
def test_errors_are_one_line(run, line, status, words):
    found, output, error = run(line)
    assert (found, output, error.count("\n")) == (status, "", 1)
    assert error.startswith("cearegress: error: ") and words in error


def test_codes_can_be_kept_apart(run, trial):
    trial.assign(site=[f"1.{1 + row % 20}" for row in range(len(trial))]).to_csv("trial.csv")
    _, merged, warning = run(f"{BASE} --centre site --seed 1")
    assert "18, with arms compared" in merged and "--text 'site'" in warning
    assert "20, with small-sample" in run(f"{BASE} --cluster site --text site")[1]
