import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import linalg, stats
from statsmodels.tools.numdiff import approx_fprime

import cearegress as cea
from tests.helpers import ARMS, NEW, sur

DIFFERENT = {"cost": "cost ~ arm + age + sex", "effect": "qaly ~ arm + baseline_utility"}


def textbook_sur(data, method, cov_type):
    """The stacked system, with its Kronecker products written out."""
    data = data.assign(arm=(data.arm == NEW) * 1.0)
    designs = [
        np.column_stack([np.ones(len(data)), data.arm, data.sex == "male", data.age]),
        np.column_stack([np.ones(len(data)), data.arm, data.baseline_utility]),
    ]
    x, y, n = linalg.block_diag(*designs), np.r_[data.cost, data.qaly], len(data)
    weight = np.eye(2 * n)
    for step in range({"ols": 1, "fgls": 2, "mle": 12}[method]):
        if step:
            weight = np.kron(np.linalg.inv(sigma), np.eye(n))  # noqa: F821
        bread = np.linalg.inv(x.T @ weight @ x)
        params = bread @ x.T @ weight @ y
        residuals = (y - x @ params).reshape(2, n)
        sigma = residuals @ residuals.T / n
    if cov_type == "nonrobust":
        errors = np.kron(sigma, np.eye(n))
        return params, bread @ x.T @ errors @ x @ bread if method == "ols" else bread
    leverage = np.concatenate([np.diag(d @ np.linalg.pinv(d)) for d in designs])
    factor = {
        "HC0": 1,
        "HC1": np.repeat([n / (n - 4), n / (n - 3)], n) ** 0.5,
        "HC2": (1 - leverage) ** -0.5,
        "HC3": 1 / (1 - leverage),
    }[cov_type]
    scores = (x * (factor * (weight @ residuals.ravel()))[:, None]).reshape(2, n, -1).sum(axis=0)
    return params, bread @ scores.T @ scores @ bread


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "HC1", "HC2", "HC3"])
@pytest.mark.parametrize("method", ["fgls", "mle", "ols"])
def test_against_the_stacked_system(trial, method, cov_type):
    params, covariance = textbook_sur(trial.head(80), method, cov_type)
    res = sur(trial.head(80), DIFFERENT, method=method, cov_type=cov_type)
    assert_allclose(res.params, params, rtol=1e-8)
    assert_allclose(res.cov_params(), covariance, rtol=1e-6)


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC2", "HC3"])
def test_equal_regressors_give_net_benefit_regression(trial, cov_type):
    right = "arm + sex + bs(age, df=4) + C(centre)"
    peer = smf.ols(f"I(20000 * qaly - cost) ~ {right}", trial).fit(cov_type=cov_type)
    inb = sur(trial, f"cost + qaly ~ {right}", cov_type=cov_type).inb(20_000).loc[NEW]
    term = "arm[T.usual care]"
    expected = [-peer.params[term], peer.bse[term], peer.pvalues[term]]
    assert_allclose(inb[["estimate", "se", "pvalue"]], expected, rtol=1e-9)


def test_hand_solved_two_sample_case():
    data = pd.DataFrame(
        {"t": [1, 0, 1, 0, 0, 1], "c": [10, 1, 20, 2, 6, 30], "e": [4, 1, 2, 3, 2, 6]}
    )
    res = cea.SURRatioModel.from_formula("c + e ~ t", data, treatment="t").fit()
    row = res.increments().loc[1]
    # Variances 7 and 100 for cost, 1 and 4 for effect; covariances 0.5 and 10; 3 per arm.
    assert_allclose(row[["cost", "effect", "covariance"]], [17, 2, 10.5 / 3])
    assert_allclose(row[["cost_se", "effect_se"]] ** 2, [107 / 3, 5 / 3])
    assert res.no_effect_test().statistic[1] == pytest.approx(2 / np.sqrt(5 / 3))
    raw = res.average_effect().loc[1]
    assert (raw.estimate, raw.adjusted) == pytest.approx((8.5, 8.5))
    assert_allclose(raw.confidence_set.intervals, res.icer().confidence_set[1].intervals)


def test_likelihood_and_its_derivatives(trial):
    res = sur(trial.assign(cost=trial.cost / 1e4), DIFFERENT, method="mle")
    model, away = res.model, (res.params + res.bse).to_numpy()
    density = stats.multivariate_normal(cov=res.sigma).logpdf(res.resid).sum()
    assert res.llf == pytest.approx(density, rel=1e-12)
    assert_allclose(model.score(res.params) * res.bse, 0, atol=1e-8)
    assert_allclose(model.score(away), approx_fprime(away, model.loglike, centered=True), rtol=1e-6)
    numerical = approx_fprime(away, model.score, centered=True)
    assert_allclose(model.hessian(away), numerical, rtol=1e-6)


def test_unconverged_likelihood_is_an_error(trial):
    with pytest.raises(cea.ConvergenceError, match="maxiter"):
        sur(trial, DIFFERENT, method="mle", maxiter=1)


def test_covariance_of_means_is_the_sum_of_squared_case_weight_derivatives(trial):
    data = trial.head(60)
    formula = "arm * age + arm * sex"
    design = patsy.dmatrix(formula, data)
    under = [
        np.asarray(patsy.dmatrix(design.design_info, data.assign(arm=arm)))
        for arm in ("usual care", NEW)
    ]
    x, y = np.asarray(design), data[["cost", "qaly"]].to_numpy()

    def means(weights):
        params = np.linalg.solve(x.T * weights @ x, x.T * weights @ y)
        groups = [weights * (data.sex == sex).to_numpy() for sex in ("female", "male")]
        return np.ravel([w @ rows @ params / w.sum() for w in groups for rows in under])

    influence = approx_fprime(np.ones(len(data)), means, epsilon=1e-3, centered=True)
    res = sur(data, f"cost + qaly ~ {formula}", cov_type="HC0")
    assert_allclose(res._arm_means(("sex",)).covariance, influence @ influence.T, rtol=1e-4)


def test_nonrobust_means_add_the_variance_of_the_covariates(trial):
    res = sur(trial, "cost + qaly ~ arm + age", cov_type="nonrobust")
    at_mean = res.t_test(f"cost_Intercept + {trial.age.mean()} * cost_age").sd.item() ** 2
    averaging = res.params["cost_age"] ** 2 * trial.age.var(ddof=0) / len(trial)
    assert res.means().cost_se.iloc[0] ** 2 == pytest.approx(at_mean + averaging)


def test_nearly_collinear_polynomial_loses_no_accuracy(trial):
    raw = sur(trial.assign(y=2026 - trial.age), "cost + qaly ~ arm + y + I(y**2) + I(y**3)")
    centred = sur(trial, "cost + qaly ~ arm + bs(age, df=3)")
    assert_allclose(raw.increments(), centred.increments(), rtol=1e-6)


def test_many_chunks_agree_with_statsmodels():
    data = cea.datasets.simulate_trial(60_000, rng=2)
    peer = smf.ols("I(2e4 * qaly - cost) ~ arm * sex + age", data).fit(cov_type="HC3")
    test = sur(data, "cost + qaly ~ arm * sex + age", cov_type="HC3").subgroup_test("sex", 2e4)
    assert test.statistic == pytest.approx(peer.tvalues["arm[T.usual care]:sex[T.male]"] ** 2)


def test_a_category_of_one_warns_and_leaves_the_increments_alone(trial):
    data = trial.assign(centre=trial.centre.mask(trial.index == 0, "Z"))
    with pytest.warns(cea.DesignWarning, match="1 of the patients"):
        res = sur(data, "cost + qaly ~ arm + centre")
    assert_allclose(res.increments(), sur(data[1:], "cost + qaly ~ arm + centre").increments())


def test_effect_that_is_a_multiple_of_cost(trial):
    with pytest.raises(cea.DataError, match="perfectly correlated"):
        sur(trial.assign(qaly=trial.cost / 7), "cost + qaly ~ arm")


def test_liu_and_zhao_limits():
    data = cea.datasets.simulate_liu_zhao(1_000_000, rng=1)
    formula = "cost + effect ~ treat + male + income"
    res = cea.SURRatioModel.from_formula(formula, data, treatment="treat").fit()
    assert 8_200 in res.average_effect(alpha=0.001).confidence_set[1]
    assert 10_000 in res.icer(alpha=0.001).confidence_set[1]
    assert res.average_effect(alpha=0.001).upper[1] < res.icer(alpha=0.001).lower[1]
    assert_allclose(res.sigma, [[2, 2], [2, 4]], rtol=0.01)


def test_example_trial_has_its_stated_truth():
    data = cea.datasets.simulate_trial(400_000, rng=1)
    res, truth = sur(data), data.attrs["truth"]
    row = res.increments().loc[NEW]
    assert abs(row.cost - truth["cost"]) < 3.5 * row.cost_se
    assert abs(row.effect - truth["effect"]) < 3.5 * row.effect_se
    assert_allclose(res.increments(by="sex").effect, [0.07, 0.03], atol=0.002)
    assert data.attrs["simulated"] and (data.cost == 0).mean() > 0.04 and data.cost.skew() > 1.5
    pd.testing.assert_frame_equal(*[cea.datasets.simulate_trial(50, rng=4) for _ in range(2)])


class TestArrays:
    @pytest.fixture
    def exog(self, trial):
        return pd.DataFrame({"const": 1.0, "treat": (trial.arm == NEW) * 1, "age": trial.age})

    def test_treatment_by_name_or_position(self, trial, exog):
        expected = sur(trial, "cost + qaly ~ arm + age")
        outcomes = trial[["cost", "qaly"]]
        for design, treatment in ((exog, "treat"), (exog, 1), (exog.to_numpy(), 1)):
            res = cea.SURRatioModel(outcomes, design, treatment=treatment).fit()
            assert_allclose(res.cov_params(), expected.cov_params())
            assert_allclose(res.predict(design[:4]), expected.fittedvalues[:4])

    def test_separate_designs(self, trial):
        ones = np.ones(len(trial))
        designs = {
            "cost": np.c_[ones, trial.age, trial.sex == "male"],
            "effect": np.c_[ones, trial.baseline_utility],
        }
        model = cea.SURRatioModel(
            trial[["cost", "qaly"]], designs, treatment=trial.arm, control=ARMS["control"]
        )
        assert_allclose(model.fit().increments(), sur(trial, DIFFERENT).increments())

    def test_interaction_made_by_hand_warns(self, trial, exog):
        with pytest.warns(cea.DesignWarning, match="'both' never varies in arm 0"):
            cea.SURRatioModel(
                trial[["cost", "qaly"]], exog.assign(both=exog.treat * exog.age), treatment="treat"
            )

    def test_refusals(self, trial, exog):
        outcomes = trial[["cost", "qaly"]]
        for endog, design, treatment, message in (
            (trial.cost, exog, "treat", "two columns"),
            (outcomes, exog[1:], "treat", "different lengths"),
            (outcomes, exog[::-1], "treat", "indexed differently"),
            (outcomes, exog[["treat"]], "treat", "no constant"),
            (outcomes, exog.assign(qaly=trial.qaly), "treat", "also on the right"),
            (outcomes, exog, "group", "absent from the cost design"),
            (outcomes, exog.assign(sex=trial.sex), "treat", "'sex' of exog holds labels"),
            (outcomes, exog, exog.treat.to_numpy(), "only repeats the arm"),
        ):
            with pytest.raises(cea.CEAError, match=message):
                cea.SURRatioModel(endog, design, treatment=treatment)
