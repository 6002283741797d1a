import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col

import cearegress as cea
from tests.contract.conftest import STANDARDISED
from tests.helpers import NEW, make_trial

COST, EFFECT = f"cost_arm[T.{NEW}]", f"effect_arm[T.{NEW}]"


def test_classes(res):
    assert isinstance(res, ResultsWrapper)
    assert isinstance(res._results, LikelihoodModelResults)
    assert isinstance(res.model, LikelihoodModel)
    assert isinstance(res.summary(wtp=20_000), Summary)


def test_attributes_agree_with_each_other(res, trial):
    covariance = res.cov_params()
    assert list(res.params.index) == list(covariance.columns) == res.model.exog_names
    assert {COST, EFFECT, "cost_age", "effect_baseline_utility"} <= set(res.params.index)
    assert res.nobs == len(trial)
    assert_allclose(covariance, covariance.T, rtol=0)
    assert np.linalg.eigvalsh(covariance / np.outer(res.bse, res.bse)).min() > 0
    assert_allclose(res.bse**2, np.diag(covariance))
    assert_allclose(res.tvalues, res.params / res.bse)
    assert_allclose(res.pvalues, 2 * stats.norm.sf(abs(res.tvalues)))
    limits = res.conf_int(0.1, method="wald")
    assert list(limits.columns) == [0, 1]
    assert_allclose(limits, np.transpose(stats.norm.interval(0.9, res.params, res.bse)))


def test_likelihood(case, res):
    if not case.has_likelihood:
        for name in ("llf", "aic", "bic"):
            with pytest.raises(cea.CEAError, match="no likelihood"):
                getattr(res, name)
        return
    assert res.llf == pytest.approx(res.model.loglike(res.params), rel=1e-10)
    parameters = res.aic / 2 + res.llf
    assert round(parameters) >= len(res.params)
    assert res.bic == pytest.approx(-2 * res.llf + parameters * np.log(res.nobs))


def test_t_test_from_a_string(res):
    test = res.t_test(f"20000 * {EFFECT} - {COST} = 5")
    weights = pd.Series({EFFECT: 20_000, COST: -1}).reindex(res.params.index, fill_value=0)
    se = np.sqrt(weights @ res.cov_params() @ weights)
    assert test.tvalue.item() == pytest.approx((weights @ res.params - 5) / se)
    with pytest.raises(cea.CEAError, match="cost_age"):
        res.t_test("cost_height = 0")


@pytest.mark.parametrize("unit", [1, 1e6])
def test_wald_test_keeps_the_effect_beside_large_costs(case, trial, unit):
    res = case.fit(trial.assign(cost=trial.cost * unit))
    test = res.wald_test(f"{COST} = 0, {EFFECT} = 0", scalar=True)
    x, y = res.tvalues[[COST, EFFECT]]
    rho = res.cov_params().loc[COST, EFFECT] / res.bse[COST] / res.bse[EFFECT]
    assert test.statistic == pytest.approx((x * x - 2 * rho * x * y + y * y) / (1 - rho**2))
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 2))


def test_summary_col(case, res, trial):
    plain = case.fit(trial, "cost + qaly ~ arm")
    text = summary_col([plain, res], stars=True, model_names=["plain", "adjusted"]).as_text()
    assert f"{res.params['cost_age']:.4f}" in text
    assert f"({plain.bse[COST]:.4f})" in text


def test_predict_on_new_rows_keeps_the_fitted_transforms(case, trial):
    res = case.fit(trial, "cost + qaly ~ arm * center(age) + bs(baseline_utility, df=4) + sex")
    rows = trial[trial.arm == NEW].iloc[[7, 2, 30]].drop(columns=["cost", "qaly"])
    pd.testing.assert_frame_equal(res.predict(rows), res.fittedvalues.loc[rows.index])
    assert_allclose(res.predict(rows.iloc[0]), res.fittedvalues.loc[rows.index[:1]])
    assert_allclose(res.fittedvalues + res.resid, case.totals(trial), atol=1e-9)


def test_predict_marks_incomplete_rows_and_refuses_unknown_levels(res, trial):
    rows = trial.head(3).assign(age=[50, np.nan, 60])
    assert res.predict(rows).isna().all(axis=1).tolist() == [False, True, False]
    with pytest.raises(cea.DataError, match="'other'"):
        res.predict(trial.head(3).assign(sex="other"))
    with pytest.raises(cea.DataError, match="'age'"):
        res.predict(trial.drop(columns="age"))


@pytest.mark.parametrize("case", STANDARDISED, indirect=True)
def test_means_are_averaged_predictions(case, res, trial):
    weights = trial.weight if "weights" in case.options else trial.weight**0
    overall, by_sex = res.means(), res.means(by="sex")
    for arm in ("usual care", NEW):
        weighted = res.predict(trial.assign(arm=arm)).mul(weights, axis=0)
        within = weighted.groupby(trial.sex).sum().div(weights.groupby(trial.sex).sum(), axis=0)
        assert_allclose(overall.loc[arm, ["cost", "effect"]], weighted.sum() / weights.sum())
        assert_allclose(by_sex.loc[arm][["cost", "effect"]], within)
    assert by_sex["n"].to_dict() == trial.groupby(["arm", "sex"]).size().to_dict()


def test_arrays_give_the_formula_result(case, trial):
    expected = case.fit(trial, "cost + qaly ~ arm + age")
    exog = np.column_stack([np.ones(len(trial)), trial.age])
    model = case.from_arrays(trial, exog, treatment=trial.arm.to_numpy(), control="usual care")
    res = model.fit(**case.settings)
    pd.testing.assert_frame_equal(res.increments(), expected.increments(), rtol=case.rtol)


def test_table_shapes(res):
    assert res.means().index.tolist() == ["usual care", NEW]
    assert res.increments().index.tolist() == res.icer().index.tolist() == [NEW]
    assert res.rce().index.tolist() == ["usual care", NEW]
    table = res.inb([10_000, 30_000], by="sex")
    assert table.index.names == ["arm", "sex", "wtp"]
    single = res.inb(30_000, by="sex")
    assert table.loc[(NEW, "male", 30_000)].tolist() == single.loc[(NEW, "male")].tolist()
    assert res.ceac([0, 20_000], by="sex").index.names == ["sex", "wtp"]
    assert res.ceac(20_000).loc[20_000, NEW] == pytest.approx(res.inb(20_000).probability[NEW])
    assert list(res.frontier().columns) == ["cost", "effect", "status", "comparator", "icer"]


@pytest.mark.parametrize("case", STANDARDISED, indirect=True)
def test_one_group(case, trial):
    res = case.fit(trial, "cost + qaly ~ age", treatment=None, control=None)
    means = res.means().loc["all"]
    assert res.rce().estimate["all"] == pytest.approx(means.cost / means.effect)
    assert res.conf_int(method="fieller").index.tolist() == ["all"]
    assert "Mean cost per unit" in res.summary().as_text()
    for table in (res.increments, res.icer, res.frontier, lambda: res.ceac(1), lambda: res.inb(1)):
        with pytest.raises(cea.CEAError, match="only one group"):
            table()


def test_bootstrap_spread_matches_the_standard_errors(case):
    res = case.fit(make_trial(1000, rng=3))
    draws = case.with_draws(res, 500, 1).draws(by="sex")
    spread = draws.groupby(["arm", "sex"])[["cost", "effect"]].std()
    expected = res.means(by="sex").loc[spread.index, ["cost_se", "effect_se"]]
    assert_allclose(spread, expected, rtol=0.2)
