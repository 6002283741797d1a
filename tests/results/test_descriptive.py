"""The tables that describe arms, against plain arithmetic and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.stats.anova import anova_lm

import cearegress as cea
from tests.helpers import ARMS, NEW, sur


def test_baseline_table():
    data = pd.DataFrame({"arm": [1, 0, 0, 1, 1], "age": [3, 2, 6, 5, None], "sex": [*"ffmf", None]})
    table = cea.baseline_table(data, ["age", "sex"], treatment="arm")
    assert_allclose(table.iloc[:2, :4], [[2, 0, 4, 8**0.5], [2, 1, 4, 2**0.5]])
    assert table.share.tolist()[2:] == [0.5, 1, 0.5, 0]
    with pytest.raises(cea.DataError, match="labels"):
        cea.baseline_table(
            pd.DataFrame(
                {"arm": [0, 1] * 15, "name": [*map(str, "abcdefghijklmnopqrstuvwxyzABCD")]}
            ),
            "name",
            treatment="arm",
        )


def test_arm_table_is_welch_for_each_columns_own_patients(trial):
    table = cea.arm_table(trial, ["u0", "cost"], method="wald", **ARMS)
    for name in ("u0", "cost"):
        own = trial.groupby("arm", observed=True)[name].agg(["count", "mean", "std", "sem"])
        own = own.loc[["usual care", NEW]]
        assert_allclose(table.loc[name][["n", "mean", "sd", "se"]], own)
        assert_allclose(
            table.loc[name].iloc[1, 6:8], [np.diff(own["mean"])[0], np.hypot(*own["sem"])]
        )


@pytest.mark.parametrize("design", ["clusters", "weights", "censoring", "imputation"])
def test_arm_table_agrees_with_the_fit_of_two_outcomes(trial, design):
    data, formula, options = trial, "cost + qaly ~ arm", {}
    if design == "clusters":
        options, res = (
            {"cluster": "clinic"},
            sur(trial, formula, cov_type="cluster", cov_kwds={"groups": "clinic"}),
        )
    elif design == "imputation":
        gaps = trial.assign(cost=trial.cost.where(trial.whole))
        data = cea.impute(gaps, treatment="arm", columns=["cost", "qaly"], m=3, rng=1)
        res = cea.pool(sur(table, formula) for table in data)
    else:
        censored = design == "censoring"
        options = (
            {"time": "time", "event": "event", "horizon": 1} if censored else {"weights": "weight"}
        )
        model = cea.CensoredCostRegression if censored else cea.SURRatioModel
        res = model.from_formula(formula, trial, **ARMS, **options).fit()
    found = cea.arm_table(data, "cost", **ARMS, **options).iloc[1, 6:]
    assert_allclose(
        found,
        res.increments(method="small-sample")[["cost", "cost_se", "cost_lower", "cost_upper"]].iloc[
            0
        ],
    )


def test_intracluster_correlation_is_that_of_a_nested_anova():
    rng, site = np.random.default_rng(1), np.arange(60) // 5
    data = pd.DataFrame({"site": site, "arm": site % 2})
    data["y"] = rng.normal(size=12)[site] + rng.normal(size=60) + 9 * data.arm
    arms, sites = (smf.ols(f"y ~ C({name})", data).fit() for name in ("arm", "site"))
    ratio = anova_lm(arms, sites).F.iloc[1]
    found = cea.intracluster_correlation(data, "y", treatment="arm", cluster="site")
    assert found.icc.item() == pytest.approx((ratio - 1) / (ratio + 4))
