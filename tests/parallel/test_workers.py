"""A user's own functions give the same answers on workers as in the script."""

import os
import subprocess
import sys
import time
import warnings

import joblib
import pytest
from pandas.testing import assert_frame_equal

import cearegress as cea
from cearegress.parallel import jobs
from tests.helpers import sur

SCRIPT = """
import numpy as np
from pandas.testing import assert_frame_equal
import cearegress as cea

cut = 60

def scale(x):  # patsy has a function of this name
    return np.log(x)

def fit(trial):
    # Only some samples meet the second name.
    terms = "scale(age)" + " + I(age > cut)" * bool(trial.cost.iloc[0] > trial.cost.median())
    formula = "cost + qaly ~ arm + " + terms
    model = cea.SURRatioModel.from_formula(formula, trial, treatment="arm", control="usual care")
    return model.fit()

def careless(trial):
    try:
        return fit(trial).inb(25_000)
    except Exception:
        return 0.0

def generate(rng):
    return cea.datasets.simulate_trial(200, rng=rng)

holed = generate(1)
holed.loc[50:70, "qaly"] = np.nan
columns = ["age", "cost", "qaly"]
for job in (
    lambda n: cea.simulation_study(generate, careless, 0, reps=30, rng=1, n_jobs=n),
    lambda n: cea.bootstrap_imputed(
        holed, fit, columns=columns, treatment="arm", reps=20, m=2, rng=1, n_jobs=n
    ).draws(),
):
    assert_frame_equal(job(2), job(1), check_exact=True)
"""


def test_names_that_only_a_formula_holds_reach_the_workers(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


def test_threads_keep_their_warnings_apart():
    def analyse(x):
        time.sleep(0.002)
        if x > 0:
            warnings.warn("positive", cea.CEAWarning, stacklevel=1)
        time.sleep(0.002)
        return x > 0

    with joblib.parallel_config(backend="threading"):
        found = cea.simulation_study(
            lambda rng: rng.normal(), analyse, None, reps=100, rng=1, n_jobs=4
        )
    assert 0.3 < found["mean"].item() == found.warned.item()


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_a_job_inside_a_job_finishes(backend):
    def inner(x):
        found = cea.simulation_study(lambda rng: x, float, None, reps=20, rng=1, n_jobs=2)
        return found["mean"].item() - x

    with joblib.parallel_config(backend=backend):
        found = cea.simulation_study(lambda rng: rng.normal(), inner, 0, reps=20, rng=1, n_jobs=2)
    assert found.bias.item() == pytest.approx(0, abs=1e-12)


def test_joblibs_configuration_sets_the_workers_unless_they_are_given():
    here = os.getpid()

    def share_run_here(**workers):
        options = {"reps": 20, "rng": 1, **workers}
        found = cea.simulation_study(lambda rng: 0, lambda x: os.getpid() == here, None, **options)
        return found["mean"].item()

    assert share_run_here() == 1
    with joblib.parallel_config(n_jobs=2):
        assert [share_run_here(), share_run_here(n_jobs=1)] == [0, 1]


def test_bootstraps_and_imputations_follow_joblibs_configuration(trial, monkeypatch):
    holed = trial[["arm", "age", "cost", "qaly"]].assign(cost=trial.cost[30:])
    imputing = {"columns": ["age", "cost", "qaly"], "treatment": "arm", "m": 2, "rng": 1}
    res, spread, on_workers = sur(trial), [], jobs._on_workers
    monkeypatch.setattr(jobs, "_on_workers", lambda *a: spread.append(1) or on_workers(*a))
    for job in (
        lambda **k: res.bootstrap(300, rng=1, **k).draws(),
        lambda **k: res.inb(20_000, "percentile", reps=300, rng=1, **k),
        lambda **k: cea.impute(holed, **imputing, **k)[1],
    ):
        spread.clear()
        with joblib.parallel_config(n_jobs=2):
            serial = job(n_jobs=1)
            assert not spread
            assert_frame_equal(job(), serial, check_exact=True)
            assert spread
