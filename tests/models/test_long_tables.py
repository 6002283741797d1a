"""Tables that are long enough for chunks and shortcuts give statsmodels' numbers."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cearegress as cea
from cearegress import _arrays
from cearegress.data.columns import as_labels
from cearegress.estimation import moments, quasi_likelihood
from cearegress.models.sur.estimator import SUREstimator
from tests.helpers import ARMS, FORMULAS, NEW, make_trial, sur


@pytest.mark.parametrize("origin", [0, 1e5])
@pytest.mark.parametrize("model", [cea.SURRatioModel, cea.GLMCEModel])
def test_estimates_and_covariances(model, origin, monkeypatch):
    monkeypatch.setattr(quasi_likelihood, "_LONG", 30_000)
    data = make_trial(40_000, rng=2).assign(arm=lambda d: 1 * (d.arm != "usual care"))
    formula = "cost + qaly ~ arm + age"
    res = model.from_formula(formula, data.assign(age=data.age + origin), treatment="arm").fit(
        cov_type="HC0"
    )
    family = sm.families.Gamma(sm.families.links.Log()) if model is cea.GLMCEModel else None
    peers = [
        smf.glm(f"{name} ~ arm + age", data, family=own).fit(tol=1e-13)
        for name, own in (("cost", family), ("qaly", None))
    ]
    influences = np.hstack(
        [
            fit.model.score_obs(fit.params) @ np.linalg.inv(fit.model.hessian(fit.params))[:, 1:]
            for fit in peers
        ]
    )
    slopes = [1, 2, 4, 5]
    assert_allclose(
        res.params.iloc[slopes], np.r_[peers[0].params[1:], peers[1].params[1:]], rtol=1e-7
    )
    assert_allclose(res.cov_params().iloc[slopes, slopes], influences.T @ influences, rtol=1e-6)


def test_a_dependent_column_is_still_named():
    with pytest.raises(cea.FormulaError, match="is a combination of 'age'"):
        cea.SURRatioModel.from_formula("cost + qaly ~ age + I(age / 12)", make_trial(30_000, rng=1))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(qaly=0.5), "'qaly' is constant"),
        (lambda d: d.assign(cost=30.0 * d.age), "'cost' is constant, or its formula predicts"),
        (lambda d: d.assign(qaly=d.cost / 7 + d.age), "perfectly correlated"),
    ],
)
def test_outcomes_without_variation_of_their_own_are_still_refused(change, message):
    with pytest.raises(cea.DataError, match=message):
        sur(change(make_trial(30_000, rng=1)), "cost + qaly ~ arm + age")


def test_arm_means_are_those_of_the_whole_influence_matrix():
    data = make_trial(70_000, rng=3).sort_values("cost")  # so that the chunks differ
    res = sur(data, "cost + qaly ~ arm + age + baseline_utility")
    treated, y = (data.arm == NEW).to_numpy(), data[["cost", "qaly"]].to_numpy()
    x = np.c_[np.ones(len(data)), treated, data.age, data.baseline_utility]
    pulls = np.linalg.pinv(x)
    residuals = (y - x @ (pulls @ y)) / np.sqrt(1 - np.einsum("kn,nk->n", pulls, x))[:, None]
    influences = []
    for arm in (0, 1):
        x[:, 1] = arm
        predicted = x @ (pulls @ y)
        averaging = (predicted - predicted.mean(axis=0)) / len(x)
        influences.append((x.mean(axis=0) @ pulls)[:, None] * residuals + averaging)
    influences = np.hstack(influences)
    assert_allclose(res._results._arm_means(()).covariance, influences.T @ influences, rtol=1e-8)
    plain = res._results._fit.unadjusted
    for arm, own in enumerate((y[~treated], y[treated])):
        place = slice(2 * arm, 2 * arm + 2)
        assert_allclose(plain.values[0, arm], own.mean(axis=0), rtol=1e-12)
        assert_allclose(plain.covariance[place, place], np.cov(own.T) / len(own), rtol=1e-10)


@pytest.mark.parametrize(
    "formula", [FORMULAS, "cost + qaly ~ arm * sex + age"], ids=["own", "same"]
)
@pytest.mark.parametrize(
    ("options", "settings"),
    [
        ({}, {}),
        ({}, {"method": "mle", "cov_type": "nonrobust"}),
        ({"weights": "weight"}, {"cov_type": "HC3"}),
        ({"absorb": "site"}, {}),
        ({}, {"cov_type": "cluster", "cov_kwds": {"groups": "clinic"}}),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::cearegress.DesignWarning")
def test_chunks_and_shortcuts_change_nothing(formula, options, settings, monkeypatch):
    data = make_trial(900, rng=5).assign(weight=np.arange(900) % 3)
    data["cost"] += 10_000 * ((data.centre == "A") & (data.arm == NEW))  # a misfit, to be found

    def figures():
        res = cea.SURRatioModel.from_formula(formula, data, **ARMS, **options).fit(**settings)
        found, notes = [res.params, res.cov_params(), res.bootstrap(20, rng=1).draws().cost], []
        for by in [(), ("sex",), ("centre", "sex")]:
            means, cells = res._results._arm_means(by), res._results._moments(by)
            se = np.sqrt(np.diag(means.covariance))
            found += [means.values, se, 1 + means.covariance / np.outer(se, se)]
            found += [cells.errors, cells.third, cells.own]
            notes += means.misfit
        return found, notes

    expected, expected_notes = figures()
    monkeypatch.setattr(_arrays, "_CHUNK_VALUES", 512)
    monkeypatch.setattr(moments, "LONG", 0)
    found, notes = figures()
    assert notes == expected_notes != []
    for own, other in zip(found, expected, strict=True):
        assert_allclose(own, other, rtol=1e-8)


@pytest.mark.parametrize(
    "formula",
    [
        {"cost": "cost ~ arm + age", "effect": "qaly ~ arm + sex + baseline_utility"},
        "cost + qaly ~ 0 + arm + age",
        "cost + qaly ~ 0 + sex + C(arm, Sum) + age",
    ],
    ids=["own", "cells", "sums"],
)
@pytest.mark.parametrize("settings", [{}, {"method": "mle", "cov_type": "HC1"}], ids=str)
def test_means_from_summed_products_are_those_from_each_patient(formula, settings, monkeypatch):
    data = make_trial(150, rng=4)
    data.loc[::5, "arm"] = "third"

    def found():
        res = sur(data, formula, **settings)._results
        estimator = res.model.estimator(res._fit)
        return estimator.linearise(res._fit.params[None], None).products, res._arm_means(())

    products, means = found()
    monkeypatch.setattr(SUREstimator, "_parallel", False)
    absent, expected = found()
    assert products is not None and absent is None
    assert_allclose(means.covariance, expected.covariance, rtol=1e-9)


@pytest.mark.parametrize(
    "term", ["baseline_utility", "arm:baseline_utility", "center(baseline_utility)"]
)
def test_a_sample_shares_no_memory_with_the_table(term):
    data = make_trial(100, rng=1)
    patients = sur(data, f"cost + qaly ~ arm + {term}").model.patients
    for name in ("cost", "qaly", "baseline_utility"):
        assert_allclose(patients.columns[name], data[name], rtol=0)
        for held in (patients.columns[name], patients.outcomes, patients.exog):
            assert not np.shares_memory(held, data[name].to_numpy())


def test_a_code_is_found_behind_a_dropped_rows_extreme():
    data = make_trial(200, rng=1)
    data.loc[0, ["cost", "baseline_utility"]] = np.nan, -1234.5
    data.loc[1, "baseline_utility"] = -99.0
    with pytest.warns(cea.CEAWarning) as caught:
        sur(data, "cost + qaly ~ arm + baseline_utility")
    assert any("holds -99 in 1 row" in str(item.message) for item in caught)


@given(
    st.lists(st.integers(0, 127), min_size=1, max_size=200),
    st.sampled_from([("int8", -128), ("int8", 0), ("int64", 2**62), ("uint8", 0), ("Int64", -9)]),
    st.sampled_from([3, 99, 128]),
)
def test_integer_labels_come_back_sorted_and_whole(steps, storage, spread):
    values = [storage[1] + step % spread for step in steps]
    labels = as_labels(pd.Series(values, dtype=storage[0]))
    assert labels.tolist() == values and labels.categories.tolist() == sorted(set(values))


def test_a_level_that_first_occurs_in_the_last_row():
    column = pd.Categorical(["b"] * 9000 + [None, "c"], categories=["a", "c", "b"])
    labels = as_labels(column)
    assert labels.categories.tolist() == ["c", "b"] and labels.codes[-3:].tolist() == [1, -1, 0]
