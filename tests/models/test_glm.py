import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import cearegress as cea
from tests.helpers import ARMS, NEW, assert_digits, sur

FAMILIES, LINKS = sm.families, sm.families.links


def glm(data, formula="cost + qaly ~ arm + age", **options):
    return cea.GLMCEModel.from_formula(formula, data, **{**ARMS, **options})


def test_moa2_against_r(real):
    res = glm(real("moa2"), "Cost + QALYs ~ tx + age + sex", treatment="tx", control="Ex").fit()
    assert_digits(res.increments().cost, "2238.093 2083.911 1251.940")
    assert_digits(res.increments().effect, "0.0885811 0.1708590 0.0074653")


@pytest.mark.filterwarnings("ignore:The .* link function does not respect")
@pytest.mark.parametrize(
    ("cost", "effect"),
    [
        (FAMILIES.Gamma(LINKS.Log()), FAMILIES.Binomial()),
        (FAMILIES.Poisson(), FAMILIES.Binomial(LINKS.Probit())),
        (FAMILIES.Tweedie(var_power=1.4), FAMILIES.Binomial(LINKS.CLogLog())),
        (FAMILIES.Gamma(), FAMILIES.Gaussian()),
        (FAMILIES.InverseGaussian(LINKS.Log()), FAMILIES.Poisson(LINKS.Sqrt())),
        (FAMILIES.NegativeBinomial(alpha=0.5), FAMILIES.Tweedie(LINKS.Power(0.3), 1.2)),
    ],
)
def test_joint_sandwich_against_statsmodels(trial, cost, effect):
    data = trial.assign(
        cost=trial.cost / 1000 + 0.1,
        qaly=1.0 * (trial.qaly > 0.65),
        treated=1.0 * (trial.arm == NEW),
    )
    res = glm(data, cost_family=cost, effect_family=effect).fit(cov_type="HC0")
    influences = []
    for outcome, family, own in (("cost", cost, res.params[:3]), ("qaly", effect, res.params[3:])):
        peer = smf.glm(f"{outcome} ~ treated + age", data, family=family)
        params = peer.fit(tol=1e-14).params.to_numpy()
        assert_allclose(own, params, rtol=1e-5)
        influences.append(
            peer.score_obs(params, scale=1)
            @ np.linalg.inv(peer.hessian(params, scale=1, observed=True))
        )
    joined = np.hstack(influences)
    assert_allclose(res.cov_params(), joined.T @ joined, rtol=1e-3)


@pytest.mark.parametrize("family", ["gamma", "poisson", "tweedie", "inverse_gaussian", "gaussian"])
def test_zero_costs_without_covariates_give_the_two_sample_result(trial, family):
    assert (trial.cost == 0).any()
    found = glm(trial, "cost + qaly ~ arm", cost_family=family).fit().increments()
    assert_allclose(found, sur(trial, "cost + qaly ~ arm").increments(), rtol=1e-6)


def test_replicates_equal_fits_to_repeated_rows(trial):
    boot = glm(trial).fit().bootstrap(2, rng=1)
    weights = boot._sampling.bootstrap(1).resampler.weights(slice(0, 1))[0]
    refit = glm(trial.loc[trial.index.repeat(weights.astype(int))]).fit()._arm_means(())
    draws = boot._arm_means((), True).draws
    assert_allclose(draws.values[0], refit.values, rtol=1e-7)
    assert_allclose(draws.covariances[0, 0], refit.covariance, rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"cost": lambda d: d.cost - 1}, {}, "holds -1.*'gaussian'"),
        ({"qaly": lambda d: 2 * d.qaly}, {"effect_family": "binomial"}, "from 0 to 1"),
        (
            {"qaly": lambda d: d.age > 60},
            {"effect_family": "binomial"},
            "effect equation did not converge",
        ),
        (
            {"cost": lambda d: d.cost * (d.arm == NEW)},
            {"cost_family": "poisson"},
            "cost equation did not",
        ),
        ({"cost": lambda d: d.cost * (d.arm == NEW)}, {}, "cost equation did not"),
        ({}, {"cost_family": FAMILIES.Gamma}, "an instance"),
    ],
)
def test_refusals(trial, change, options, message):
    with pytest.raises(cea.CEAError, match=message):
        glm(trial.assign(**change), **options).fit()
