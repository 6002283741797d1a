import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import linalg, stats

import cearegress as cea
from tests.helpers import ARMS, FORMULAS, NEW, assert_digits, make_trial, sur

pytestmark = pytest.mark.filterwarnings("ignore::cearegress.MisfitWarning")
BY_CLINIC = {"cov_type": "cluster", "cov_kwds": {"groups": "clinic"}}


def test_pbs_against_clubsandwich(real):
    with pytest.warns(cea.MissingDataWarning):
        model = cea.SURRatioModel.from_formula(
            "cost + qaly ~ trt + u0", real("pbs_wide"), treatment="trt", control=1
        )
    res = model.fit(cov_type="cluster", cov_kwds={"groups": "site"})
    row, inb = res.increments().loc[2], res.inb(20_000).loc[2]
    assert res.nobs == 204
    assert_digits(
        row[["cost", "cost_se", "effect", "effect_se"]], "2886.0508 628.23869 0.07594775 0.03190784"
    )
    assert_digits(inb[["estimate", "se", "df"]], "-1367.0958 1032.6407 18.8033")
    assert inb.upper == pytest.approx(stats.t.ppf(0.975, 18.8033, inb.estimate, inb.se), rel=1e-5)
    test = res.t_test("20000 * effect_trt[T.2] - cost_trt[T.2]")
    assert_allclose([test.pvalue.item(), test.conf_int()[0, 1]], [inb.pvalue, inb.upper])
    assert res.pvalues["cost_trt[T.2]"] == pytest.approx(row.cost_pvalue)
    assert res.wald_test("cost_trt[T.2]").pvalue == pytest.approx(row.cost_pvalue)
    assert res.inb(res.icer().lower[2]).upper[2] == pytest.approx(0, abs=1e-6)
    for copy in (pickle.loads(pickle.dumps(res)), cea.from_json(res.to_json())):
        assert copy.summary(20_000).as_text() == res.summary(20_000).as_text()


def test_cr2_for_gls_against_the_stacked_system(trial):
    data = trial.head(90).assign(clinic=lambda d: (d.index**1.5 // 40).astype(int))
    res = sur(data, **BY_CLINIC)
    root = np.kron(linalg.inv(linalg.sqrtm(sur(data, method="ols").sigma.to_numpy())), np.eye(90))
    x = root @ linalg.block_diag(*np.split(res.model.exog, 2, axis=1))
    residuals, bread = root @ res.resid.to_numpy().T.ravel(), np.linalg.inv(x.T @ x)
    annihilator, contrast = np.eye(180) - x @ bread @ x.T, np.eye(10)[6] * 2e4 - np.eye(10)[1]
    influences, loadings = [], []
    for clinic in data.clinic.unique():
        rows = np.tile(data.clinic == clinic, 2)
        pull = bread @ x[rows].T @ linalg.inv(linalg.sqrtm(annihilator[np.ix_(rows, rows)]))
        influences.append(pull @ residuals[rows])
        loadings.append(contrast @ pull @ annihilator[rows])
    gram = np.inner(loadings, loadings)
    assert_allclose(res.cov_params(), np.transpose(influences) @ influences, rtol=1e-5)
    assert res.t_test(contrast).df_denom == pytest.approx(np.trace(gram) ** 2 / (gram**2).sum())


def test_clusters_of_one_are_hc2(trial):
    formula = "cost + qaly ~ arm * sex + arm * age"
    own = sur(trial, formula, cov_type="cluster", cov_kwds={"groups": np.arange(len(trial))})
    columns = ["cost_se", "effect_se", "covariance"]
    assert_allclose(own.means(by="sex")[columns], sur(trial, formula).means(by="sex")[columns])


MODELS = {
    "sur": (cea.SURRatioModel, {}, {}),
    "glm": (cea.GLMCEModel, {}, {}),
    "copula": (cea.CopulaCEModel, {}, {}),
    "ipcw": (cea.CensoredCostRegression, {"time": "time", "event": "event", "horizon": 1}, {}),
    "buckley-james": (
        cea.CensoredCostRegression,
        {"observed": {"cost": "whole"}},
        {"method": "buckley-james"},
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_copies_of_a_patient_add_no_information(trial, name):
    family, options, settings = MODELS[name]
    copies = trial.loc[trial.index.repeat(3)].rename_axis("patient").reset_index()
    res = family.from_formula(FORMULAS, copies, **ARMS, **options).fit(
        **settings, cov_type="cluster", cov_kwds={"groups": "patient"}
    )
    settings = settings | ({"cov_type": "HC0"} if name == "copula" else {})
    expected = (
        family.from_formula(FORMULAS, trial, **ARMS, **options).fit(**settings).inb(2e4).se.item()
    )
    assert res.inb(2e4).se.item() == pytest.approx(expected, rel=0.04)
    limits = res.inb(
        2e4,
        "percentile" if name == "buckley-james" else "bootstrap-t",
        reps=400,
        rng=1,
        alpha=0.3173,
    )
    assert (limits.upper - limits.lower).item() / 2 == pytest.approx(expected, rel=0.17)
    assert res.subgroup_test("sex", 2e4).df_denom > 100


def test_the_bootstrap_draws_whole_clusters_within_arms(trial):
    data = trial.assign(clinic=trial.index % 11 + 11 * (trial.arm == NEW))
    boot = sur(data, **BY_CLINIC).bootstrap(5, rng=1)
    weights = pd.DataFrame(boot._sampling.bootstrap(1).resampler.weights(slice(0, 5)).T).groupby(
        data.clinic
    )
    assert (weights.nunique() == 1).all(axis=None) and (weights.first()[:11].sum() == 11).all()
    assert "of whole clusters" in boot.summary().as_text()


def test_few_clusters_warn(trial):
    with pytest.warns(cea.ClusterWarning, match="only 8 clusters"):
        sur(trial, cov_type="cluster", cov_kwds={"groups": "centre"})


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        ({"clinic": lambda d: d.clinic.mask(d.index == 3)}, BY_CLINIC, "'clinic' is missing for 1"),
        ({"clinic": lambda d: d.clinic * (d.arm == NEW)}, BY_CLINIC, "lies in one cluster"),
        ({}, {"cov_type": "cluster"}, "cov_kwds="),
        ({}, {"cov_kwds": {"groups": "clinic"}}, "only to cov_type='cluster'"),
        ({}, {"cov_type": "cluster", "cov_kwds": {"groups": "clinc"}}, "Did you mean 'clinic'"),
        ({}, {"cov_type": "cluster", "cov_kwds": {"groups": [1, 2]}}, "does not match"),
    ],
)
def test_bad_clusters(trial, change, settings, message):
    with pytest.raises(cea.CEAError, match=message):
        sur(trial.assign(**change), **settings)


@pytest.mark.parametrize("cov_type", ["HC0", "HC3"])
def test_weights_give_weighted_least_squares(trial, cov_type):
    model = cea.SURRatioModel.from_formula(
        "cost + qaly ~ arm + age", trial, weights="weight", **ARMS
    )
    peer = smf.wls("I(2e4 * qaly - cost) ~ arm + age", trial, weights=trial.weight).fit(
        cov_type=cov_type
    )
    inb = model.fit(cov_type=cov_type).inb(2e4).iloc[0]
    assert_allclose(inb[["estimate", "se"]], [-peer.params.iloc[1], peer.bse.iloc[1]])
    with pytest.raises(cea.CEAError, match="'nonrobust' is not available"):
        model.fit(cov_type="nonrobust")


@pytest.mark.parametrize("family", [cea.SURRatioModel, cea.GLMCEModel])
def test_whole_weights_are_clusters_of_copies(family):
    data, formula = make_trial(3000, 1), "cost + qaly ~ arm * age"
    copies = data.loc[data.index.repeat(data.weight)].rename_axis("patient").reset_index()
    expected = family.from_formula(formula, copies, **ARMS).fit(
        cov_type="cluster", cov_kwds={"groups": "patient"}
    )
    found = family.from_formula(formula, data, weights="weight", **ARMS).fit()
    columns = ["cost", "effect", "cost_se", "effect_se", "covariance"]
    # For a GLM, HC2 and CR2 agree only to first order in the leverage, which is about 1e-3.
    rtol = 1e-6 if family is cea.SURRatioModel else 1e-4
    assert_allclose(found.means()[columns], expected.means()[columns], rtol=rtol)
    with pytest.raises(cea.DataError, match="'weight' holds the negative weight -1"):
        family.from_formula(formula, data.assign(weight=data.weight - 2), weights="weight", **ARMS)
