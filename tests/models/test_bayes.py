import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import integrate, stats

import cearegress as cea
from cearegress.models.bayes.sampler import Sampler
from tests.helpers import ARMS, FORMULAS, NEW

LEVELS = [0.025, 0.25, 0.5, 0.975]


def bayes(data, formula="cost + qaly ~ arm", draws=40_000, **options):
    return cea.BayesianCEModel.from_formula(formula, data, **{**ARMS, **options}).fit(draws, rng=1)


def assert_follows(draws, distribution):
    """Within 4 Monte Carlo errors, on the probability scale."""
    found = distribution.cdf(np.quantile(draws, LEVELS))
    assert (
        abs(found - LEVELS) < 4 * np.sqrt(np.multiply(LEVELS, np.subtract(1, LEVELS)) / len(draws))
    ).all()


def test_student_predictive_against_closed_form_and_quadrature(trial):
    data = trial.groupby("arm").head(6)
    res = bayes(data, dependence="independent")
    y = data.qaly[data.arm == NEW].to_numpy()
    closed = stats.t(5, y.mean(), np.sqrt(y.var() * 7 / 5))
    assert res.method == "exact"
    assert_follows(res.predictive(40_000).query("arm == @NEW").effect, closed)
    assert_follows(res.draws().query("arm == @NEW").effect, stats.t(5, y.mean(), stats.sem(y)))

    sd = y.std() * np.exp(np.linspace(-3, 6, 900))[:, None]
    mean = y.mean() + sd * np.linspace(-4, 4, 401)
    density = stats.norm.pdf(y[:, None, None], mean, sd).prod(axis=0) * sd
    for point in closed.ppf(LEVELS):
        below = integrate.trapezoid(density * stats.norm.cdf(point, mean, sd)).sum()
        assert below / integrate.trapezoid(density).sum() == pytest.approx(
            closed.cdf(point), abs=1e-6
        )


def test_bivariate_net_benefit_is_students_with_covariates(trial):
    data = trial.groupby("arm").head(9)
    res = bayes(data, "cost + qaly ~ arm * age")
    peer = smf.ols("I(2e4 * qaly - cost) ~ age", data[data.arm == NEW]).fit()
    at = peer.get_prediction(pd.DataFrame({"age": [70]}))
    # A bivariate t on 7 - 1 degrees of freedom, from the inverse Wishart.
    expected = stats.t(6, at.predicted_mean[0], at.se_obs[0] * np.sqrt(7 / 6))
    draws = res.predictive(40_000, at={"age": 70}).query("arm == @NEW")
    assert res.method == "exact"
    assert_follows(2e4 * draws.effect - draws.cost, expected)


def test_conjugate_update_by_hand(trial):
    data = trial.groupby("arm").head(5)
    res = bayes(
        data,
        prior=cea.ConjugatePrior(
            mean={NEW: (2000, 0.9)}, n=15, sd=(1000, 0.1), df=4, correlation=-0.5
        ),
    )
    net = (2e4 * data.qaly - data.cost)[data.arm == NEW]
    squares = (
        4 * (2000**2 + 1000**2 + 2000 * 1000)
        + 4 * net.var()
        + 15 * 5 / 20 * (net.mean() - 16_000) ** 2
    )
    draws = res.draws().query("arm == @NEW")
    expected = stats.t(8, (15 * 16_000 + net.sum()) / 20, np.sqrt(squares / 8 / 20))
    assert_follows(2e4 * draws.effect - draws.cost, expected)
    assert "worth 15 patients" in res.summary().as_text()


@pytest.mark.parametrize("dependence", ["bivariate", "independent"])
def test_gibbs_agrees_with_exact_draws(trial, dependence):
    model = cea.BayesianCEModel.from_formula(
        "cost + qaly ~ arm * age", trial.head(30), dependence=dependence, **ARMS
    )
    sampler = Sampler(
        model.layout, model.patients, model._bivariate, model.options.prior, model._spread
    )
    direct, chain = (
        run(40_000, np.random.default_rng(1)) for run in (sampler._direct, sampler._gibbs)
    )
    gap = np.quantile(chain, LEVELS, axis=0) - np.quantile(direct, LEVELS, axis=0)
    assert_allclose(gap / direct.std(axis=0), 0, atol=0.12)
    assert_allclose(np.corrcoef(chain.T), np.corrcoef(direct.T), atol=0.04)


def test_four_arms_against_jags(real):
    """The values come from benchmarks/bayes_reference.py."""
    prior = cea.ConjugatePrior(sd=(3000, 0.3), df=4)
    formulas = {"cost": "Cost ~ tx + age", "effect": "QALYs ~ tx + utility0"}
    res = bayes(real("moa2"), formulas, 100_000, treatment="tx", control="Ex", prior=prior)
    jags = [
        [2300.0, 3793.0, -5204.0, 9749.0],
        [3819.0, 3397.0, -2888.0, 10490.0],
        [617.2, 3501.0, -6274.0, 7505.0],
    ]
    found = res.inb(30_000)[["estimate", "se", "lower", "upper"]]
    assert res.method == "gibbs" and res.rhat < 1.01
    assert_allclose((found - np.array(jags)).div(found.se, axis=0), 0, atol=0.04)
    assert "MT + ExB minus Ex" in res.summary(30_000).as_text()
    assert res.optimal_treatment(30_000).optimal.idxmax() == res.ceaf(30_000).arm.item()


def test_too_few_patients(trial):
    with pytest.raises(cea.DataError, match="needs 1 more patients for a proper posterior"):
        bayes(trial.groupby("arm").head(4))
    with pytest.raises(cea.DataError, match="no residual variation"):
        bayes(trial.assign(cost=trial.cost.where(trial.arm == NEW, 0)))
    assert (
        bayes(trial.groupby("arm").head(3), prior=cea.ConjugatePrior(sd=(2000, 0.1), df=4)).nobs
        == 6
    )


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"mean": (1, 1)}, "together"),
        ({"mean": {"placebo": (1, 1)}, "n": 1}, "'placebo'"),
        ({"sd": (1, -1), "df": 2}, "positive"),
        ({"coefficients": {"cost_ag": (0, 1)}}, "Did you mean 'cost_age'"),
    ],
)
def test_bad_priors(trial, prior, message):
    with pytest.raises(cea.CEAError, match=message):
        bayes(trial, FORMULAS, prior=cea.ConjugatePrior(**prior))


def table(effects, probability=None, cost=0):
    return pd.DataFrame(
        {"cost": cost, "effect": effects, **({"probability": probability} if probability else {})}
    )


def test_the_papers_discrete_example():
    rewards = {"one": table([0, 1, 2], [0.1, 0.5, 0.4]), "two": table([0, 1, 2], [0.3, 0.1, 0.6])}
    mean, chance = (cea.optimal_treatment(rewards, 10, u) for u in ("net_benefit", "probability"))
    assert_allclose([mean.utility, chance.utility], [[13, 13], [0.63, 0.69]])
    assert (mean.optimal.tolist(), chance.optimal.tolist()) == ([True, True], [False, True])
    cautious = cea.optimal_treatment(rewards, utility=lambda cost, effect: np.sqrt(effect))
    assert_allclose(cautious.utility, [0.5 + 0.4 * 2**0.5, 0.1 + 0.6 * 2**0.5])
    with pytest.raises(cea.DataError, match="sum to 0.9"):
        cea.optimal_treatment(rewards | {"one": table([0, 1], [0.4, 0.5])}, 1)


def test_switching_thresholds():
    rewards = {
        name: table([effect], cost=cost)
        for name, effect, cost in [("a", 0, 0), ("b", 1, 10), ("c", 1.5, 28), ("d", 2, 40)]
    }
    exact = cea.optimal_treatment(rewards, 5)
    assert_allclose(exact[["wtp_from", "wtp_to"]], [[0, 10], [10, 30], [np.nan] * 2, [30, np.inf]])
    for utility in ("probability", lambda cost, effect, wtp: wtp * effect - cost):
        found = cea.optimal_treatment(rewards, [50, 1, 17], utility).query("optimal")
        assert found.index.tolist() == [("a", 1), ("b", 17), ("d", 50)]
        assert_allclose(found[["wtp_from", "wtp_to"]], [[1, 10], [10, 30], [30, 50]])


def test_a_new_patients_chance_is_not_the_ceac():
    data = cea.datasets.simulate_trial(6000, rng=1)
    res, net = bayes(data, draws=4000), (3e4 * data.qaly - data.cost).groupby(data.arm)
    expected = stats.norm.cdf(
        (net.mean()[NEW] - net.mean()["usual care"]) / np.sqrt(net.var().sum())
    )
    chance = res.optimal_treatment(3e4, "probability")
    assert chance.utility[NEW] == pytest.approx(expected, abs=0.006) and expected < 0.6
    assert res.ceac(3e4)[NEW].item() > 0.99
    assert chance.equals(res.optimal_treatment(3e4, "probability"))


@pytest.mark.filterwarnings("ignore::cearegress.MisfitWarning")
@pytest.mark.parametrize("family", ["normal", "copula"])
def test_choice_by_subgroup_and_for_one_patient(trial, family):
    if family == "normal":
        res = bayes(trial, FORMULAS, 4000)
    else:
        fitted = cea.CopulaCEModel.from_formula(FORMULAS, trial, **ARMS).fit()
        with pytest.raises(cea.CEAError, match="sample_posterior"):
            fitted.optimal_treatment(2e4)
        res = fitted.sample_posterior(4000, rng=1)
        assert res.predictive(5000).cost.min() == 0
    for where in ({"by": "sex"}, {"at": {"sex": "male", "age": 80, "baseline_utility": 0.4}}):
        mean = res.optimal_treatment(2e4, **where)
        drawn = res.optimal_treatment(2e4, lambda cost, effect, wtp: wtp * effect - cost, **where)
        assert_allclose(drawn.utility, mean.utility, atol=80)
    by_sex = res.optimal_treatment(2e4, by="sex").utility
    assert_allclose(by_sex[NEW] - by_sex["usual care"], res.inb(2e4, by="sex").estimate)
