"""Pooled results do what a single fit does."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

import cearegress as cea
from cearegress.exceptions import UnavailableError

WTP, M = 20_000, 4
ARMS = {"treatment": "arm", "control": "usual care"}
FORMULA = "cost + qaly ~ arm * sex + age"


@pytest.fixture(scope="module")
def tables():
    """Simulated tables that differ much, so that the variance between them matters."""
    trial, rng = cea.datasets.simulate_trial(rng=1), np.random.default_rng(2)
    new, row = trial.arm != "usual care", np.arange(len(trial))
    trial = trial.assign(ward=row % 60, weight=1.0 + row % 3)
    return [
        trial.assign(
            cost=trial.cost * np.exp(0.08 * rng.normal() * new + 0.1 * rng.normal(size=len(row))),
            qaly=trial.qaly + 0.015 * rng.normal() * new + 0.05 * rng.normal(size=len(row)),
        )
        for _ in range(M)
    ]


def fitted(tables, family=cea.SURRatioModel, options=None, **settings):
    models = (family.from_formula(FORMULA, t, **ARMS, **options or {}) for t in tables)
    return [model.fit(**settings) for model in models]


@pytest.fixture(scope="module")
def fits(tables):
    return fitted(tables)


@pytest.fixture(scope="module")
def posteriors(tables):
    return fitted(tables, cea.BayesianCEModel, draws=1000, rng=1)


def net(draws):
    wide = draws.assign(net=WTP * draws.effect - draws.cost).pivot(index="draw", columns="arm")
    return (wide["net", "new therapy"] - wide["net", "usual care"]).to_numpy()


def test_draws_without_replicates_follow_the_pooled_t(fits):
    pooled = cea.pool(fits)
    draws, row = pooled.draws(reps=40_000), pooled.inb(WTP).iloc[0]
    df = pooled.missing_information()["df"].min()
    assert draws.attrs["source"] == "the pooled t distribution"
    assert stats.kstest(net(draws), stats.t(df, row.estimate, row.se).cdf).pvalue > 1e-3
    pd.testing.assert_frame_equal(pooled.draws("sex"), cea.from_json(pooled.to_json()).draws("sex"))
    assert not pooled.draws(rng=1).equals(pooled.draws(rng=2))
    with pytest.raises(cea.CEAError, match="before to_json"):
        cea.from_json(fits[0].to_json()).draws()


def test_the_plane_shows_those_draws_and_says_what_they_are(fits):
    pooled = cea.pool(fits)
    ax = pooled.plot_plane(WTP)
    assert_allclose(ax.collections[0].get_offsets() @ [WTP, -1], net(pooled.draws()), atol=1e-6)
    assert "Draws from the pooled t distribution" in [t.get_text() for t in ax.get_legend().texts]
    plt.close(ax.figure)


@pytest.mark.parametrize(
    ("options", "settings"),
    [
        ({}, {}),
        ({"weights": "weight"}, {}),
        ({}, {"cov_type": "cluster", "cov_kwds": {"groups": "ward"}}),
    ],
)
def test_replicates_with_one_seed_have_rubins_variance(tables, options, settings):
    plain = fitted(tables, options=options, **settings)
    boots = [fit.bootstrap(300, rng=1) for fit in plain]
    pooled, rubin = cea.pool(boots), cea.pool(plain)
    for by in (None, "sex"):
        pd.testing.assert_frame_equal(pooled.inb(WTP, by=by), rubin.inb(WTP, by=by))
        pd.testing.assert_frame_equal(pooled.evpi(WTP, by), rubin.evpi(WTP, by))

        def last(res, by=by):
            return net(res.draws(by).query("sex == 'male'") if by else res.draws())

        estimates = np.array([fit.inb(WTP, by=by).estimate.iloc[-1] for fit in plain])
        within = np.mean([last(boot).var(ddof=1) for boot in boots])
        assert_allclose(last(pooled).var(), within + (1 + 1 / M) * estimates.var(ddof=1))
        limits = pooled.inb(WTP, "percentile", by=by).iloc[-1][["lower", "upper"]]
        assert_allclose(limits.to_numpy(float), np.sort(last(pooled))[[29, -30]])


def test_replicates_survive_saving_and_losing_the_data(fits):
    pooled, file = cea.pool(fits).bootstrap(200, rng=1), io.BytesIO()
    expected = pooled.icer("percentile", by="sex")
    pooled.save(file, remove_data=True)
    for other in (cea.CEResults.load(io.BytesIO(file.getvalue())), cea.from_json(pooled.to_json())):
        pd.testing.assert_frame_equal(other.icer("percentile", by="sex"), expected)
    direct = cea.pool(fits).icer("percentile", by="sex", reps=200, rng=1)
    pd.testing.assert_frame_equal(direct, expected)
    assert "50 replicates of each imputation" in pooled.summary(WTP).as_text()


def test_unequal_bootstraps(fits):
    boots = [fit.bootstrap(500 + 50 * i, rng=i) for i, fit in enumerate(fits)]
    pooled, some = cea.pool(boots), cea.pool([*boots[:2], *fits[2:]])
    assert pooled.draws().draw.nunique() == 500 * M
    width = np.diff(pooled.conf_int(method="percentile")).ravel()
    assert_allclose(width, 2 * 1.96 * pooled.bse, rtol=0.15)
    assert "Only 2 of the 4 fits" in some.summary().as_text()
    assert some.draws().attrs["source"] == "the pooled t distribution"


def test_tests_by_hand(fits):
    pooled = cea.pool(fits)
    names = ["cost_arm[T.new therapy]", "effect_arm[T.new therapy]"]
    values = np.array([fit.params[names] for fit in fits])
    between = (1 + 1 / M) * np.cov(values.T)
    total = np.mean([fit.cov_params().loc[names, names] for fit in fits], axis=0) + between
    mean, share, complete = values.mean(axis=0), np.diag(between) / np.diag(total), 600 - 5
    observed = (complete + 1) / (complete + 3) * complete * (1 - share)
    t, df = mean / np.sqrt(np.diag(total)), 1 / (share**2 / (M - 1) + 1 / observed)
    assert_allclose(pooled.tvalues[names], t)
    assert_allclose(pooled.pvalues[names], 2 * stats.t.sf(abs(t), df))
    assert_allclose(pooled.t_test(names).pvalue, pooled.pvalues[names])
    assert_allclose(pooled.wald_test(names[0]).pvalue, pooled.pvalues[names[0]])
    assert_allclose(pooled.cov_params(column=names), total)
    roots = np.linalg.eigvals(between @ np.linalg.inv(total))
    df = 1 / ((roots @ roots + roots.sum() ** 2) / (6 * (M - 1)) + 1 / observed.min())
    f = mean @ np.linalg.solve(total, mean) * (df - 1) / (2 * df)
    assert_allclose(pooled.f_test(names).pvalue, stats.f.sf(f, 2, df - 1))
    interaction = "arm[T.new therapy]:sex[T.male]"
    alone = pooled.wald_test(f"{WTP} * effect_{interaction} = cost_{interaction}")
    assert_allclose(alone.pvalue, pooled.subgroup_test("sex", WTP).pvalue)


def test_summary_col(fits):
    pooled = cea.pool(fits)
    table = summary_col([pooled, fits[0]], info_dict={"N": lambda res: res.nobs}).tables[0]
    assert table.loc["cost_age"].iloc[0] == f"{np.mean([f.params['cost_age'] for f in fits]):.4f}"
    assert table.loc["N"].tolist() == [600, 600]


def test_predictions_agree_with_the_means_under_a_log_link(tables):
    pooled = cea.pool(fitted(tables, cea.GLMCEModel))
    predicted = pooled.predict(tables[0].assign(arm="new therapy")).mean()
    assert_allclose(predicted, pooled.means().loc["new therapy", ["cost", "effect"]])
    assert_allclose(pooled.fittedvalues, pooled.predict(tables[0]))
    with pytest.raises(cea.CEAError, match="cannot be matched"):
        cea.pool(fitted([tables[0], tables[1][::-1]])).predict()


def test_predictive_distributions_are_mixed(posteriors):
    pooled, at = cea.pool(posteriors), {"age": 60, "sex": "male"}
    draws = pooled.predictive(20_001, at=at).query("arm == 'new therapy'").cost
    each = [fit.predictive(5000, at=at, rng=i) for i, fit in enumerate(posteriors)]
    assert draws.nunique() == 20_001
    assert stats.ks_2samp(draws, pd.concat(each).query("arm == 'new therapy'").cost).pvalue > 1e-3
    assert pooled.predictive(2, by="sex").shape == (8, 5)
    for where in ({"at": at}, {"by": "sex"}):
        own = [fit.optimal_treatment(WTP, **where).iloc[:, 0] for fit in posteriors]
        assert_allclose(pooled.optimal_treatment(WTP, **where).iloc[:, 0], np.mean(own, axis=0))
    assert_allclose(pooled.pvalues, 2 * stats.norm.sf(abs(pooled.tvalues)))
    assert_allclose(pooled.wald_test("cost_age = 0").pvalue, pooled.pvalues["cost_age"])


def test_censored_fits_pool_their_replicates():
    trial = cea.datasets.simulate_censored_trial(rng=1)
    follow_up = {"time": trial.time, "event": trial.event, "horizon": 5}
    model = cea.CensoredCostRegression(trial[["cost", "qaly"]], treatment=trial.treat, **follow_up)
    res = model.fit().bootstrap(100, rng=1)
    pooled = cea.pool([res, res])
    mixed, own = (item.draws().groupby("arm").cost for item in (pooled, res))
    assert_allclose([mixed.mean(), mixed.std(ddof=0)], [own.mean(), own.std()])
    with pytest.raises(UnavailableError, match="one completed table"):
        pooled.censoring()


def test_whatever_is_lacking_is_refused_with_a_reason(fits, posteriors):
    for members in (fits, posteriors):
        pooled = cea.pool(members)
        public = [name for name in dir(members[0]) if not name.startswith("_")]
        for name in (name for name in public if not hasattr(pooled, name)):
            with pytest.raises(UnavailableError, match=name):
                getattr(pooled, name)
    with pytest.raises(UnavailableError, match="BayesianCEModel"):
        cea.pool(fits).predictive()
    with pytest.raises(UnavailableError, match="own model"):
        pooled.model.fit()
    with pytest.raises(cea.CEAError, match="influence values"):
        cea.pool(fits).icer("bca")
