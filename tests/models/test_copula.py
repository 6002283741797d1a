import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from scipy.signal import lfilter
from statsmodels.distributions.copula.api import FrankCopula

import cearegress as cea
from cearegress.distributions.copulas import COPULAS
from cearegress.inference.chains import diagnose
from cearegress.models.copula.posterior import _Posterior
from tests.helpers import ARMS, FORMULAS, NEW, assert_digits, sur

pytestmark = pytest.mark.filterwarnings("ignore::cearegress.MisfitWarning")
ACUPUNCTURE = {"treatment": "arm", "control": "control"}
FAMILIES = ["normal", "gamma", "lognormal", "weibull", "gengamma", "beta"]


def copula(data, formula=FORMULAS, **options):
    return cea.CopulaCEModel.from_formula(formula, data, **{**ARMS, **options})


def one_group(data, formula="cost + time ~ 1", **options):
    return cea.CopulaCEModel.from_formula(formula, data, **options)


@pytest.fixture
def spiky(trial):
    """Zero costs in both arms, and a spike at the top of the effect."""
    return trial.assign(cost=(trial.cost - 1300).clip(0) / 1000, qaly=trial.qaly.clip(None, 0.8))


def numerical(function, params, steps):
    return np.array(
        [(function(params + h) - function(params - h)) / (2 * h.sum()) for h in np.diag(steps)]
    )


@pytest.mark.parametrize(
    ("cost", "effect", "name"),
    [
        ("gengamma", "beta", "student"),
        ("weibull", "gengamma", "gaussian"),
        ("lognormal", "gamma", "clayton90"),
        ("gamma", "normal", "gumbel270"),
        ("normal", "weibull", "joe90"),
        ("gamma", "lognormal", "frank"),
    ],
)
def test_derivatives(spiky, cost, effect, name):
    formulas = {"cost": "cost ~ arm + age", "effect": "qaly ~ arm + sex", "zero": "~ age"}
    model = copula(
        spiky, formulas, cost_family=cost, effect_family=effect, copula=name, effect_ceiling=0.8
    )
    res = model.fit()
    se = res.bse.where(res.bse > 0, 0.05).to_numpy().clip(None, 1)
    away = res.params.to_numpy() + 0.3 * se * np.where(res.params == 100, -1, 1)
    assert_allclose(
        model.score(away) * se, numerical(model.loglike, away, 1e-4 * se) * se, atol=1e-5
    )
    expected = numerical(model.score, away, 1e-4 * se)
    assert_allclose(
        model.hessian(away) * np.outer(se, se), expected * np.outer(se, se), atol=1e-4, rtol=1e-4
    )
    predictor, shares = res._sampling.estimator.predictor, np.full((1, len(spiky)), 1 / len(spiky))
    slopes = numerical(lambda x: predictor.average(x[None], shares)[0], away, 1e-4 * se)
    jacobian = predictor.average_jacobian(away[None], shares)[0]
    assert_allclose(jacobian, np.moveaxis(slopes, 0, -1), rtol=1e-5, atol=1e-9)


def test_likelihood_with_point_masses_by_hand(spiky):
    res = one_group(spiky, "cost + qaly ~ 1", effect_ceiling=0.8).fit()
    location, mean, cv, zero, sd, top, theta = res.params
    cost, effect = stats.gamma(cv**-2, scale=np.exp(location) * cv**2), stats.norm(mean, sd)
    frank, h = FrankCopula(theta), 1e-5

    def mass(u0, u1, v0, v1):
        corners = frank.cdf(np.clip([[u1, v1], [u0, v1], [u1, v0], [u0, v0]], 1e-14, 1))
        return corners @ [1, -1, -1, 1]

    total = 0.0
    for c, e in spiky[["cost", "qaly"]].to_numpy():
        u, v = zero + (1 - zero) * cost.cdf(c), (1 - top) * effect.cdf(e)
        across, factor = ((0, zero), 1) if c == 0 else ((u - h, u), (1 - zero) * cost.pdf(c) / h)
        up, other = ((1 - top, 1), 1) if e == 0.8 else ((v, v + h), (1 - top) * effect.pdf(e) / h)
        total += np.log(mass(*across, *up) * factor * other)
    assert res.llf == pytest.approx(total, abs=1e-3)
    means = res.means().loc["all", ["cost", "effect"]]
    assert_allclose(means, [(1 - zero) * cost.mean(), top * 0.8 + (1 - top) * mean])


def test_normal_margins_and_gaussian_copula_are_sur(trial):
    options = {"cost_family": "normal", "copula": "gaussian"}
    options |= {"share_shapes": True, "share_dependence": True}
    for formula in (FORMULAS, "cost + qaly ~ arm * sex + age"):
        res = copula(trial, formula, **options).fit()
        peer = sur(trial, formula, method="mle", cov_type="nonrobust")
        size = len(peer.params)
        assert_allclose(res.params[:size], peer.params, rtol=1e-7)
        assert_allclose([res.llf, res.aic], [peer.llf, peer.aic], rtol=1e-12)
        observed = np.linalg.inv(peer.model.information(peer.params))
        assert_allclose(res.cov_params().iloc[:size, :size], observed, rtol=1e-4, atol=1e-7)
        assert_allclose(
            res.inb(2e4, "profile")[["lower", "upper"]],
            peer.inb(2e4, "profile")[["lower", "upper"]],
            rtol=1e-4,
        )
    assert_allclose(res.increments(), peer.increments(), rtol=1e-5)
    robust = copula(trial, formula, **options).fit(cov_type="HC0").increments()
    assert_allclose(robust, sur(trial, formula, cov_type="HC0").increments(), rtol=1e-5)


def test_independent_hurdle_is_a_logit_and_a_gamma_glm(spiky):
    formulas = {"cost": "cost ~ arm + age", "effect": "qaly ~ arm", "zero": "~ arm + age"}
    res = copula(spiky, formulas, copula="independence", share_shapes=True).fit(cov_type="HC0")
    design = np.c_[np.ones(len(spiky)), spiky.arm == NEW, spiky.age]
    positive = (spiky.cost > 0).to_numpy()
    logit = sm.Logit(1.0 - positive, design).fit(disp=0, cov_type="HC0")
    family = sm.families.Gamma(sm.families.links.Log())
    gamma = sm.GLM(spiky.cost[positive], design[positive], family).fit(
        method="newton", cov_type="HC0"
    )
    assert_allclose([res.params[:3], res.bse[:3]], [gamma.params, gamma.bse], rtol=1e-5)
    assert_allclose(
        [res.params.zero_age, res.bse.zero_age], [logit.params[2], logit.bse[2]], rtol=1e-5
    )
    assert_allclose(res.fittedvalues.cost, (1 - logit.predict()) * gamma.predict(design), rtol=1e-6)


@pytest.mark.parametrize("name", COPULAS)
def test_every_family_fits_the_acupuncture_trial(real, name):
    data = real("acupuncture_cea")
    pairs = itertools.product(FAMILIES[:5], FAMILIES)
    if name != "frank":
        pairs = zip([*FAMILIES[:5], "gamma"], FAMILIES[::-1], strict=True)
    for cost, effect in pairs:
        options = {"cost_family": cost, "effect_family": effect, "copula": name}
        res = copula(data, "cost + qaly ~ arm", **ACUPUNCTURE, **options).fit()
        assert np.isfinite(res.increments()).all(axis=None)
        assert (res.dependence().tau <= 0.02).all()
        assert_allclose(res.model.score(res.params) * res.bse, 0, atol=1e-5)


def test_selection_and_bootstrap_on_the_acupuncture_trial(real):
    data = real("acupuncture_cea")
    found = cea.CopulaCEModel.select("cost + qaly ~ arm", data, **ACUPUNCTURE)
    table, best = found.table, found.best
    assert len(table) == 20 + 2 * 16 and table.chosen.sum() == 3
    last = table[table.chosen].iloc[-1]
    assert (last.criterion, last.delta_cost) == (best.aic, best.increments().cost.item())
    assert best.aic == table[table.stage == "copula"].criterion.min()
    assert best.margins().family.iloc[0] == "lognormal"
    boot = best.bootstrap(1000, rng=1)
    assert boot.failed_replicates == 0
    assert 20_000 in boot.icer("bootstrap-fieller").confidence_set.item()
    # The treated arm has one zero cost, which about 37% of resamples lose.
    position = best.params.index.get_loc("zero_probability[acupuncture]")
    assert np.mean(boot._replicates.params[:, position] == 0) == pytest.approx(0.37, abs=0.05)


def test_itau_on_the_acupuncture_trial(real):
    options = {"cost_family": "lognormal", "copula": "gaussian", **ACUPUNCTURE}
    res = copula(real("acupuncture_cea"), "cost + qaly ~ arm", **options).fit("itau")
    assert_digits(res.dependence().tau, "-0.1062 -0.1222")
    matched = res.margins()[["location", "sigma"]].to_numpy()
    assert_digits(matched[::2].ravel(), "4.4844 1.3390 5.711 0.760")
    row = res.increments().iloc[0]
    assert_digits(row[["cost", "cost_se", "effect_se"]], "186.193929 54.040460 0.01442658")
    # A lognormal and a normal under a Gaussian copula covary by rho * sd * sigma * mean.
    each = res.dependence().theta * matched[1::2, 1] * matched[::2, 1] * res.means().cost
    assert row.covariance == pytest.approx((each / [119, 136]).sum(), rel=1e-8)
    assert "-0.1062" in res.summary().as_text()


def test_menss_with_hurdle_and_ceiling(real):
    data = real("menss").dropna(subset=["c", "e"])
    options = {"treatment": "trt", "control": 1, "effect_family": "beta", "effect_ceiling": 1}
    res = copula(data, {"cost": "c ~ trt", "effect": 'e ~ trt + Q("u.0")'}, **options).fit()
    spikes = res.margins().spike_probability
    assert_allclose(spikes, [7 / 27, 9 / 27, 5 / 19, 8 / 19], atol=0.06)
    assert_allclose(res.means().effect, data.groupby("trt").e.mean(), atol=0.03)
    text = res.summary(20_000).as_text()
    assert "hurdle for zeros" in text and "spike at 1" in text and "Kendall's tau" in text


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_replicates_equal_fits_to_repeated_rows(spiky, cov_type):
    options = {"cost_family": "gengamma", "copula": "clayton90", "effect_ceiling": 0.8}
    boot = copula(spiky, **options).fit(cov_type=cov_type).bootstrap(4, rng=1)
    draws = boot._arm_means((), studentised=True).draws
    for number, weights in enumerate(boot._sampling.bootstrap(1).resampler.weights(slice(0, 4))):
        rows = spiky.loc[spiky.index.repeat(weights.astype(int))]
        refit = copula(rows, **options).fit(cov_type=cov_type)
        assert (abs(boot._replicates.params[number] - refit.params) <= 0.005 * refit.bse).all()
        expected = refit._arm_means(()).covariance
        scale = np.sqrt(np.outer(*[np.diag(expected)] * 2))
        assert_allclose(draws.covariances[number, 0] / scale, expected / scale, atol=0.003)


def test_a_lost_category_fails_the_replicate(trial):
    data = trial.assign(rare=trial.index.isin(trial.index[trial.cost > 0][:2]))
    with pytest.warns(cea.BootstrapWarning):
        boot = copula(data, "cost + qaly ~ arm + rare").fit().bootstrap(100, rng=1)
    weights = boot._sampling.bootstrap(1).resampler.weights(slice(0, 100))
    assert boot.failed_replicates == (weights @ data.rare == 0).sum()


def test_wrong_sign_ends_at_independence_with_an_honest_covariance():
    data = cea.datasets.simulate_fontaine(2000, cost_family="normal", tau=-0.5, rng=1)
    options = {"formula": "cost + qaly ~ 1", "cost_family": "normal"}
    for method in ("mle", "itau"):
        with pytest.warns(cea.MisfitWarning, match="independence.*'clayton90', 'clayton270'"):
            res = one_group(data, copula="clayton", **options).fit(method)
        assert res.dependence().tau.item() == 0
        columns = ["cost", "cost_se", "effect_se", "covariance"]
        expected = cea.SURRatioModel.from_formula("cost + qaly ~ 1", data).fit().means()
        assert_allclose(res.means()[columns], expected[columns], rtol=1e-3)


def test_misfit_warnings():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"cost": rng.gamma(1, size=3000), "time": rng.normal(size=3000)})
    with pytest.warns(cea.MisfitWarning, match="from its raw mean"):
        res = one_group(data, cost_family="lognormal").fit()
    assert res.means().cost.item() == pytest.approx(1.28, abs=0.08)
    with pytest.warns(cea.MisfitWarning, match="sandwich standard error"):
        one_group(data.assign(cost=rng.lognormal(0, 1.3, 3000)), cost_family="gamma").fit()
    assert "Raw cost" in res.summary().as_text()
    assert not one_group(data, cost_family="gamma").fit()._fit.notes


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(cost=d.cost - 1), {}, "holds -1 .*cost_family='normal'"),
        (lambda d: d, {"hurdle": False}, "only take with a hurdle"),
        (lambda d: d.assign(qaly=d.qaly - 0.5), {"effect_family": "gamma"}, "only positive"),
        (lambda d: d.assign(qaly=d.qaly * 2), {"effect_family": "beta"}, "effect_ceiling="),
        (lambda d: d, {"effect_ceiling": 0.5}, "above effect_ceiling"),
        (lambda d: d.assign(qaly=d.qaly.round()), {}, r"only the values \[0.0, 1.0\].*SURRatio"),
        (lambda d: d, {"cost_family": "beta"}, "cost_family='beta' is not available"),
        (lambda d: d, {"copula": {NEW: "frank"}}, "every arm"),
    ],
)
def test_values_outside_a_family(trial, change, options, message):
    with pytest.raises(cea.CEAError, match=message):
        copula(change(trial), **options)


def test_fits_that_cannot_finish_say_why(trial, spiky):
    with pytest.raises(cea.ConvergenceError, match="did not converge.*SURRatioModel"):
        copula(trial, cost_family="gengamma").fit(maxiter=1)
    with pytest.raises(cea.CEAError, match="three parameters"):
        copula(trial, cost_family="gengamma").fit("itau")
    formulas = {**FORMULAS, "zero": "~ idle"}
    with pytest.raises(cea.CEAError, match="'zero' formula separates"):
        copula(spiky.assign(idle=(spiky.cost == 0) & (spiky.age > 60)), formulas).fit()
    paying = spiky.cost.mask((spiky.sex == "male") & (spiky.arm == NEW) & (spiky.cost == 0), 0.5)
    with pytest.raises(cea.CEAError, match="'zero' formula separates"):
        copula(spiky.assign(cost=paying), {**FORMULAS, "zero": "~ arm * sex"}).fit()
    rng = np.random.default_rng(1)
    heavy = pd.DataFrame({"cost": 1 / rng.gamma(0.5, size=500), "time": rng.normal(size=500)})
    with pytest.raises(cea.CEAError, match="infinite mean.*lognormal"):
        one_group(heavy, cost_family="gengamma").fit()


def test_simulation_recovers_the_fitted_model(spiky):
    options = {"effect_family": "beta", "effect_ceiling": 0.8}
    options["copula"] = {NEW: "gumbel90", "usual care": "frank"}
    res = copula(spiky, **options).fit()
    simulated = res.simulate(spiky.loc[spiky.index.repeat(40)], rng=1)
    again = copula(simulated, **options).fit()
    assert simulated.attrs["simulated"] and (abs(again.params - res.params) < 4 * again.bse).all()
    assert res.simulate(rng=2).equals(res.simulate(rng=2))
    moments = copula(spiky, "cost + qaly ~ arm").fit("itau")
    drawn = moments.simulate(spiky.loc[spiky.index.repeat(100)], rng=1)
    assert_allclose(
        *(d.groupby("arm").cost.agg(["mean", "std"]) for d in (drawn, spiky)), rtol=0.06
    )


def test_the_papers_designs_have_their_stated_truth():
    chen = cea.datasets.simulate_chen(20_000, copula="clayton", tau=0.5, rng=1)
    assert_digits([chen.attrs["truth"]["rce"]], "547.884")
    assert stats.kstest(chen.cost, stats.weibull_min(0.5, scale=2819.8).cdf).pvalue > 0.001
    assert stats.kstest(chen.time, stats.weibull_min(1.9, scale=11.6).cdf).pvalue > 0.001
    fontaine = cea.datasets.simulate_fontaine(20_000, cost_family="gamma", censoring=0.3, rng=1)
    assert_allclose([fontaine.cost.mean(), fontaine.observed.mean()], [1500, 0.7], rtol=0.015)
    with pytest.raises(cea.CEAError, match="cannot have tau"):
        cea.datasets.simulate_chen(copula="clayton", tau=-0.5)


class TestProfile:
    def test_sur_has_a_closed_form(self, trial):
        res, n = sur(trial, "cost + qaly ~ arm + age", cov_type="nonrobust"), len(trial)
        # With equal regressors, the likelihood ratio is n log(1 + z**2 / n).
        alpha = 2 * stats.norm.sf(np.sqrt(n * np.expm1(stats.chi2.ppf(0.95, 1) / n)))
        for target, twin in (("params", "wald"), ("increments", "wald"), ("icer", "fieller")):
            expected = res.conf_int(alpha, method=twin, target=target)
            found = res.conf_int(method="profile", target=target)
            assert_allclose((found - expected).div(expected[1] - expected[0], axis=0), 0, atol=1e-4)
        wald = res.inb(2e4).iloc[0]
        expected = stats.chi2.sf(n * np.log1p((wald.estimate / wald.se) ** 2 / n), 1)
        assert res.inb(2e4, "profile").pvalue.item() == pytest.approx(expected, rel=1e-4)

    @pytest.mark.parametrize("cost_shift", [0, 3000])
    def test_unbounded_sets(self, trial, cost_shift):
        centred = trial[["cost", "qaly"]] - trial.groupby("arm")[["cost", "qaly"]].transform("mean")
        data = trial.assign(**(centred + np.outer(trial.arm == NEW, [50 + cost_shift, 0.01])))
        res = sur(data, "cost + qaly ~ arm", cov_type="nonrobust")
        found, expected = (res.icer(m).confidence_set.item() for m in ("profile", "fieller"))
        assert len(found.intervals) == (2 if cost_shift else 1)
        assert_allclose(found.intervals, expected.intervals, rtol=0.02)

    def test_ratio_against_direct_maximisation(self):
        data = cea.datasets.simulate_chen(80, rng=1)
        res = one_group(data, cost_family="weibull", effect_family="gamma").fit()
        for ratio in res.rce("profile")[["lower", "upper"]].iloc[0]:

            def fall(free, ratio=ratio):
                location = np.log(ratio) + free[0]
                location -= np.log(stats.weibull_min(1 / free[1]).mean())
                return 2 * (res.llf - res.model.loglike([location, *free]))

            lowest = optimize.minimize(
                fall,
                res.params[1:],
                method="Powell",
                tol=1e-9,
                bounds=[(1, 4), (0.5, 4), (0.2, 2), (0, 20)],
            ).fun
            assert lowest == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)

    def test_a_parameter_on_its_limit(self):
        data = cea.datasets.simulate_fontaine(150, tau=-0.1, rng=1)
        res = one_group(data, "cost + qaly ~ 1", copula="gumbel").fit()
        lower, upper = res.conf_int(method="profile").loc["copula_theta[all]"]
        assert lower == 1 < upper < 1.2

    def test_covariates_widen_it_as_they_do_walds(self):
        data = cea.datasets.simulate_liu_zhao(2000, rng=1)
        model = cea.SURRatioModel.from_formula("cost + effect ~ income", data)
        means = [model.fit().means(method=method) for method in ("profile", "wald")]
        assert_allclose(*(m.effect_upper - m.effect_lower for m in means), rtol=0.02)

    def test_unequal_variances_warn(self, trial):
        data = trial.assign(arm=np.where(trial.index < 40, NEW, "usual care"))
        data.loc[:39, "cost"] *= 5
        with pytest.warns(cea.MisfitWarning, match="trust the model's own variance"):
            sur(data, "cost + qaly ~ arm").inb(2e4, "profile")


class TestPosterior:
    def test_normal_margins_against_quadrature(self):
        data = cea.datasets.simulate_fontaine(12, cost_family="normal", rng=1)
        model = one_group(data, "cost + qaly ~ 1", cost_family="normal", copula="independence")
        post, y = model.fit().sample_posterior(40_000, rng=1), data.qaly.to_numpy()
        mean, log_sd = np.meshgrid(np.linspace(1, 7, 601), np.linspace(-2.5, 2, 401))
        log_density = stats.norm.logpdf(y[:, None, None], mean, np.exp(log_sd)).sum(axis=0)
        log_density += stats.norm.logpdf(mean, y.mean(), 10 * y.std())
        log_density += stats.norm.logpdf(log_sd, np.log(y.std()), 3)
        cdf = integrate.cumulative_trapezoid(np.exp(log_density).sum(axis=0), initial=0)
        expected = np.interp([0.025, 0.975], cdf / cdf[-1], mean[0])
        row = post.means().loc["all"]
        assert_allclose(row[["effect_lower", "effect_upper"]], expected, atol=0.08 * row.effect_se)

    @pytest.mark.parametrize("name", ["frank", "clayton90", "student"])
    def test_the_prior_is_uniform_on_tau(self, trial, name):

        posterior = _Posterior(
            one_group(trial, "cost + qaly ~ 1", copula=name).fit()._sampling.estimator
        )
        position = posterior._likelihood.structure.dependence[0][0]
        z = np.repeat(posterior.start()[None], 2001, axis=0)
        z[:, position] = np.linspace(-12, 12, 2001)
        cdf = integrate.cumulative_trapezoid(np.exp(posterior.log_prior(z)), initial=0)
        tau = COPULAS[name].tau(
            COPULAS[name].parameters[0].natural(posterior.bounded(z)[:, position])
        )
        assert_allclose(cdf / cdf[-1], (tau - tau[0]) / (tau[-1] - tau[0]), atol=1e-3)

    def test_large_samples_agree_with_the_likelihood(self):
        data = cea.datasets.simulate_chen(600, rng=1).assign(
            x=np.arange(600) % 7, t=np.arange(600) % 2
        )
        model = one_group(
            data,
            "cost + time ~ t + x",
            treatment="t",
            cost_family="weibull",
            effect_family="weibull",
        )
        res = model.fit()
        post = res.sample_posterior(4000, rng=1)
        assert post.dic == pytest.approx(res.aic, abs=1.5) and post.effective_sample_size > 1000
        assert_allclose(post.bse, res.bse, rtol=0.1)
        assert_allclose(
            post.means()[["cost_se", "effect_se"]], res.means()[["cost_se", "effect_se"]], rtol=0.1
        )
        assert post.inb(500).equals(post.inb(500, "credible"))
        assert "95% CrI" in cea.from_json(post.to_json()).summary(500).as_text()
        with pytest.raises(cea.CEAError, match="posterior draws"):
            post.bootstrap()

    def test_results_are_unit_free(self, trial):
        fits = [
            copula(
                trial.assign(cost=trial.cost * k), "cost + qaly ~ arm", cost_family="normal"
            ).fit()
            for k in (1, 1e6)
        ]
        small, large = (res.sample_posterior(3000, rng=1).increments().cost_upper for res in fits)
        assert_allclose(small, large / 1e6, rtol=1e-3)

    def test_poor_mixing_warns(self, trial):
        model = copula(
            trial.head(40),
            "cost + qaly ~ arm + age",
            cost_family="gengamma",
            effect_family="gengamma",
        )
        with pytest.warns(cea.SamplingWarning, match="mixed poorly"):
            model.fit().sample_posterior(1000, rng=1)

    def test_effective_size_of_an_autoregression(self):

        noise = np.random.default_rng(1).normal(size=(100_000, 1))
        effective, rhat = diagnose(lfilter([1], [1, -0.8], noise, axis=0))
        assert effective == pytest.approx(100_000 / 9, rel=0.1) and rhat < 1.01
        assert diagnose(noise + np.linspace(0, 2, len(noise))[:, None])[1] > 1.1


@pytest.mark.parametrize("criterion", ["aic", "bic", "dic", "deviance"])
def test_selection_finds_the_true_model_and_lists_failures(criterion):
    data = cea.datasets.simulate_fontaine(500, copula="clayton", rng=1)
    found = cea.CopulaCEModel.select(
        "cost + qaly ~ 1",
        data,
        cost_families=["normal", "lognormal"],
        effect_families=["normal", "beta"],
        copulas=["gaussian", "clayton", "gumbel"],
        criterion=criterion,
        draws=1000,
        rng=1,
    )
    chosen = found.table[found.table.chosen].iloc[-1]
    assert (chosen.cost_family, chosen.copula) == ("lognormal", "clayton")
    failed = found.table[found.table.problem != ""]
    assert (
        failed.effect_family.tolist() == ["beta"] * 2 and "effect_ceiling" in failed.problem.iloc[0]
    )


def test_selection_does_not_depend_on_the_currency(spiky):
    options = {
        "cost_families": ["normal", "gamma"],
        "effect_families": ["normal"],
        "copulas": ["frank"],
    }
    gaps = [
        cea.CopulaCEModel.select(
            "cost + qaly ~ arm", spiky.assign(cost=spiky.cost * k), **ARMS, **options
        ).table.deviance.diff()[1:]
        for k in (1, 1e6)
    ]
    assert_allclose(*gaps, atol=1e-6)
