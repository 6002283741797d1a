"""Tiny arms are warned of, and so are skewed costs in arms too unequal for that to cancel."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cearegress as cea

FOLLOW_UP = {"time": "time", "event": "event", "horizon": 1}
MODELS = [(cea.SURRatioModel, {}), (cea.GLMCEModel, {}), (cea.CensoredCostRegression, FOLLOW_UP)]


def arms(distribution, *sizes):
    cost = np.concatenate([distribution.ppf((np.arange(n) + 0.5) / n) for n in sizes])
    qaly = np.random.default_rng(0).normal(size=len(cost))
    treat = np.repeat(range(len(sizes)), sizes)
    return pd.DataFrame({"treat": treat, "cost": cost, "qaly": qaly, "time": 1.0, "event": 1})


@pytest.mark.parametrize("family, options", MODELS)
def test_only_skewness_that_survives_is_warned_of(family, options):
    def fit(data):
        return family.from_formula("cost + qaly ~ treat", data, treatment="treat", **options).fit()

    warnings.simplefilter("error", cea.CoverageWarning)
    fit(arms(stats.expon, 50, 50))
    fit(arms(stats.expon, 800, 200))
    fit(arms(stats.norm(9), 80, 20))
    with pytest.warns(cea.CoverageWarning, match="20 and 80 patients.*CopulaCEModel"):
        res = fit(arms(stats.expon, 80, 20))
    assert any("CopulaCEModel" in note for note in res.summary().notes)


def test_a_copula_model_warns_until_it_shares_shapes():
    def fit(**options):
        data = arms(stats.expon, 80, 20)
        cea.CopulaCEModel.from_formula(
            "cost + qaly ~ treat", data, treatment="treat", **options
        ).fit()

    warnings.simplefilter("error", cea.CoverageWarning)
    fit(share_shapes=True)
    with pytest.raises(cea.CoverageWarning, match="share_shapes"):
        fit()


@pytest.mark.parametrize("size", [5, 8, 12, 30])
def test_normal_costs_are_warned_of_when_students_t_says_so(size):
    covered = 1 - 2 * stats.t.sf(stats.norm.isf(0.025), 2 * size - 2)
    data = arms(stats.norm(9), size, size)
    res = cea.SURRatioModel.from_formula("cost + qaly ~ treat", data, treatment="treat").fit()
    assert any("bootstrap-t" in note for note in res.summary().notes) == (covered < 0.935)


@pytest.mark.parametrize(
    "data, options",
    [
        (arms(stats.expon, 80, 20), {"share_shapes": True}),
        (arms(stats.norm(9), 8, 8), None),
        (arms(stats.expon, 20), None),
    ],
)
def test_the_advice_can_be_run_as_written(data, options):
    arm = {"treatment": "treat"} if data.treat.any() else {}
    formula = f"cost + qaly ~ {'treat' if arm else 1}"
    with pytest.warns(cea.CoverageWarning) as caught:
        res = cea.SURRatioModel.from_formula(formula, data, **arm).fit()
    if options:
        res = cea.CopulaCEModel.from_formula(formula, data, **arm, **options).fit()
    calls = re.findall(r"\w+\(.*?\)", str(caught[0].message))
    assert len(calls) == 2
    for call in calls:
        assert len(eval(f"res.{call}", {"res": res, "wtp": 1})) == 1


def test_one_group():
    data = arms(stats.lognorm(1), 100)
    with pytest.warns(cea.CoverageWarning, match=f"skewness {stats.skew(data.cost):.1f}"):
        cea.SURRatioModel.from_formula("cost + qaly ~ 1", data).fit()
