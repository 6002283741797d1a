"""The command line gives the library's numbers, and one line when it cannot."""

import json
import os
import re
import shlex
import sys
import warnings

import pytest

import cearegress as cea
from cearegress.cli import main
from tests.conftest import DATA
from tests.helpers import ARMS
from tests.writers import save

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


@pytest.mark.parametrize("suffix", ["dta", "sav", "parquet"])
def test_a_published_trial_in_other_formats(real, run, tmp_path, suffix):
    labels = {
        "abcix": {0: "Usual care", 1: "Abciximab"},
        "stent": {0: "No", 1: "Yes"},
        "lifepres": {0: "Died within six months"},
        "ejecfrac": {90: "90 or more"},
    }
    line = "--formula 'cardbill + lifepres ~ abcix + stent + ejecfrac' --treatment abcix --wtp 500"
    expected = run(f"fit {shlex.quote(str(DATA / 'lindner.csv'))} {line}")[1]
    path = save(real("lindner"), tmp_path, suffix, labels)
    for control in ["'Usual care'", *([] if suffix == "parquet" else [0])]:
        status, found, _ = run(f"fit {path.name} {line} --control {control}")
        numbers = [re.findall(r"-?\d[\d,.]*[,.]\d+|\d{2,}", text) for text in (found, expected)]
        assert status == 0 and len(numbers[1]) > 50 and numbers[0] == numbers[1]


def test_a_labelled_control_by_its_code(run, trial, tmp_path):
    coded = trial[["cost", "qaly"]].assign(arm=1 + (trial.arm == "new therapy"))
    save(coded, tmp_path, "dta", {"arm": {1: "usual care", 2: "new therapy"}})
    line = "fit trial.dta --formula 'cost + qaly ~ arm' --treatment arm --control"
    assert "new therapy minus usual care" in run(f"{line} 1")[1]


@pytest.mark.parametrize(
    "flags",
    [
        "--cluster clinic --weights weight --by sex --wtp 9 --text clinic",
        "--time time --event event --horizon 1",
    ],
)
def test_names_match_in_any_case(run, trial, flags):
    line = f"{BASE} {flags}".replace("* sex", '* C(sex, Sum) + np.log(Q("age"))')
    expected = run(line)
    trial.rename(columns=str.upper).assign(SUM=1, NP=1).to_csv("trial.csv", index=False)
    assert expected[0] == 0 and run(line) == expected
    assert run(line.replace("--treatment arm", "--treatment ARM")) == expected


def test_a_name_that_matches_twice(run, trial):
    trial.rename(columns={"cost": "COST"}).assign(Cost=1).to_csv("trial.csv", index=False)
    assert "'cost' could mean the columns 'COST', 'Cost'" in run(BASE)[2]


def test_every_willingness_to_pay_is_used(run, trial, tmp_path):
    res = cea.SURRatioModel.from_formula(FORMULA, trial, **ARMS).fit()
    output = run(f"{BASE} --wtp 20000 --wtp 30000 --by sex")[1]
    assert str(res.summary([20_000, 30_000])) in output
    for wtp in (20_000, 30_000):
        assert (
            run(f"{BASE} --wtp {wtp} --by sex")[1].removeprefix(str(res.summary(wtp))).strip()
            in output
        )
    _, record, warning = run(f"{BASE} --wtp 20000 --wtp 30000 --json")
    assert record == res.to_json() + "\n" and "same for every --wtp" in warning
    line = "fit trial.csv --formula 'cost + qaly ~ 1' --wtp 20000 --wtp 30000 --report r.md"
    assert "r.md for 20,000, r-wtp30000.md for 30,000" in run(line)[2]
    assert {path.name for path in tmp_path.glob("*.md")} == {"r.md", "r-wtp30000.md"}


def test_a_replaced_option_is_warned_of(run):
    assert "--alpha takes one value, so 0.2 replaces 0.1" in run(f"{BASE} --alpha .1 --alpha .2")[2]


def test_messages_name_the_flag_that_settles_them(run, trial):
    trial.assign(cost=["#NULL!", *trial.cost[1:]]).to_csv("trial.csv", index=False)
    assert re.search("line 2 .* --missing '#NULL!'", run(BASE)[2])
    assert run(f"{BASE} --missing '#NULL!'")[0] == run(f"{BASE} --skip 2")[0] == 0


def test_weighting_and_compliers(tmp_path, capsys):
    study, trial = (
        cea.datasets.simulate_observational(rng=1),
        cea.datasets.simulate_noncompliance(rng=1),
    )
    weighted = cea.DoublyRobustCEModel.from_formula(
        "cost + qaly ~ arm + x",
        study,
        treatment="arm",
        propensity="~ x + b",
        estimand="att",
        treated=0,
    )
    compliers = cea.ComplierCEModel.from_formula(
        "cost + qaly ~ received", trial, treatment="received", assigned="assigned"
    )
    for data, model, flags in (
        (
            study,
            weighted,
            [
                "cost+qaly~arm+x",
                "--treatment",
                "arm",
                "--propensity",
                "~ x + b",
                "--estimand",
                "att",
                "--treated",
                "0",
            ],
        ),
        (
            trial,
            compliers,
            ["cost+qaly~received", "--treatment", "received", "--assigned", "assigned"],
        ),
    ):
        data.rename(columns=str.upper).to_csv(path := tmp_path / "own.csv", index=False)
        assert main(["fit", str(path), "--json", "--formula", *flags]) == 0
        found = cea.from_json(capsys.readouterr().out).inb(20_000).iloc[0, :4]
        assert found.tolist() == pytest.approx(model.fit().inb(20_000).iloc[0, :4].tolist())


def test_a_reader_may_stop_early(run, monkeypatch):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        assert main(shlex.split(BASE)) == 0
