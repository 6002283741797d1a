import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cearegress as cea
from cearegress.prepare.imputation import copies_apart
from cearegress.prepare.two_level import CORRELATIONS, Membership, RandomIntercepts

MODEL = {"treatment": "arm", "cluster": "site", "cycles": 3, "rng": 1}
VISITS = ["e1", "e2", "e3", "c1", "c2", "c3"]


@pytest.fixture
def pbs(real):
    visits = real("pbs_long")
    wide = visits.pivot(index="id", columns="time", values=["e", "c"])
    wide.columns = [f"{name}{time}" for name, time in wide.columns]
    return wide.join(visits.groupby("id")[["trt", "site", "age"]].first())


def clustered(sizes=(12, 20, 16, 24) * 5):
    rng = np.random.default_rng(1)
    site = np.repeat(np.arange(len(sizes)), sizes)
    level, x = rng.normal(size=len(sizes))[site], rng.normal(size=len(site))
    y, cost = level + x + rng.normal(0, 0.5, len(site)), rng.gamma(4, 100, len(site))
    full = pd.DataFrame({"arm": site % 2, "site": site, "x": x, "y": y, "cost": cost})
    return full, full.assign(y=full.y.mask(rng.random(len(site)) < 0.4))


def analyse(table, groups="site"):
    model = cea.SURRatioModel.from_formula("cost + y ~ arm + x", table, treatment="arm")
    return model.fit(cov_type="cluster", cov_kwds={"groups": groups})


def test_weights_peak_at_nlmes_estimates(pbs):
    data = pbs[pbs.trt == 2].dropna(subset=["e1", "e3"])
    grid, seen = np.arange(5000) / 20_000, np.ones((1, len(data)), bool)
    sites = Membership(pd.factorize(data.site)[0][None])
    # Standardised as in the chain, where the ridge is negligible.
    centre, spread = data.e1.mean(), data.e1.std()
    x = np.c_[np.ones(len(data)), (data.e1 - centre) / spread][None]
    y = (data.e3 - data.e3.mean()).to_numpy()[None]
    fit = RandomIntercepts(x, y, seen, sites, grid)
    mode = fit.log_weights.argmax(axis=1)
    level, slope = fit.estimates(mode).ravel() / [1, spread]
    found = [grid[mode[0]], level + data.e3.mean() - slope * centre, slope]
    assert_allclose(found, [0.1190, 0.3718, 0.4297], atol=1e-4)


def test_weights_and_draws_against_dense_matrices():
    rng, site = np.random.default_rng(1), np.repeat(np.arange(6), [3, 9, 5, 7, 6, 2])
    x = np.c_[np.ones(32), rng.normal(size=32)]
    y, seen = x[:, 1] + rng.normal(size=6)[site] + rng.normal(size=32), site < 5
    same, logs, means, variances = 1.0 * (site[:, None] == site), [], [], []
    for rho in CORRELATIONS:
        between = same * rho / (1 - rho)
        inverse = np.linalg.inv(np.eye(30) + between[:30, :30])
        information = x[:30].T @ inverse @ x[:30]
        beta = np.linalg.solve(information, x[:30].T @ inverse @ y[:30])
        residuals = y[:30] - x[:30] @ beta
        squares = residuals @ inverse @ residuals
        determinants = np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(information)[1]
        logs.append(determinants / 2 - 14 * np.log(squares))
        gain = between[:, :30] @ inverse
        rest = x - gain @ x[:30]
        spread = between - gain @ between[:30] + rest @ np.linalg.solve(information, rest.T)
        means.append(x @ beta + gain @ residuals)
        variances.append(np.diag(spread) * squares / 26)
    weights = np.exp(logs) / np.exp(logs).sum()
    mean = weights @ means
    variance = weights @ (variances + (means - mean) ** 2)

    x, y, seen, site = (np.repeat(item[None], 6000, axis=0) for item in (x, y, seen, site))
    fit = RandomIntercepts(x, y, seen, Membership(site))
    assert_allclose(fit.log_weights[0], logs, atol=0.01)
    fitted, drawn = (item[..., 0] for item in fit.predictions(rng))
    for found in (fitted, drawn):
        assert (abs(found.mean(axis=0) - mean) < 4 * np.sqrt(variance / 6000)).all()
    assert_allclose(drawn.var(axis=0), variance, rtol=0.1)


def test_pbs_against_jomo_and_miceadds(pbs):
    def fit(table):
        qaly = cea.qaly(table, VISITS[:3], [0, 0.5, 1])
        table = table.assign(cost=table.c2 + table.c3, qaly=qaly)
        model = cea.SURRatioModel.from_formula(
            "cost + qaly ~ trt + e1", table, treatment="trt", control=1
        )
        return model.fit(cov_type="cluster", cov_kwds={"groups": "site"})

    tables = cea.impute(pbs, treatment="trt", columns=[*VISITS, "age"], cluster="site", m=50, rng=1)
    row = cea.pool(map(fit, tables)).inb(20_000).iloc[0]
    assert_allclose(row.estimate, [-1516, -1619], atol=200)
    assert_allclose(row.se, [997, 972], rtol=0.07)


def test_a_site_without_values_is_imputed_like_other_sites(pbs):
    site = pbs.site[pbs.trt == 2].mode()[0]
    pbs.loc[pbs.site == site, ["e2", "e3"]] = np.nan
    options = {"treatment": "trt", "columns": [*VISITS, "age", "site"], "rng": 1}
    tables = cea.impute(pbs, **options, cluster="site", m=25)
    spread = np.std([table.e3[pbs.site == site].mean() for table in tables])
    assert 0.5 < spread / pbs[pbs.trt == 2].groupby("site").e3.mean().std() < 1.5
    with pytest.warns(cea.DesignWarning, match=f"'site' is {site} has a value of 'e2'.*cluster="):
        cea.impute(pbs.astype({"site": "category"}), **options, m=1, cycles=1)


def test_imputations_follow_their_cluster():
    full, data = clustered()
    (table,), gaps = cea.impute(data, columns=["x", "y"], **MODEL, m=1), data.y.isna()
    assert table.y[~gaps].equals(data.y[~gaps])
    # Within clusters the difference has a deviation of 0.7; ignoring them, of 1.6.
    assert (table.y - full.y)[gaps].std() < 1


def test_imputed_categories_follow_their_cluster():
    full, data = clustered()
    kind, gaps = pd.Series(np.where(full.y > full.x, "high", "low")), data.y.isna()
    tables = cea.impute(data.assign(kind=kind.mask(gaps)), columns="kind", **MODEL, m=20)
    shares = (kind == "high").groupby(full.site).transform("mean")[gaps]
    agreement = np.mean([(table.kind == kind)[gaps] for table in tables])
    # As often as two patients of one cluster agree; ignoring clusters, half of the time.
    assert agreement == pytest.approx((shares**2 + (1 - shares) ** 2).mean(), abs=0.1)


def test_a_cluster_drawn_twice_is_two():
    rows = np.array([[0, 0, 1, 1, 4], [2, 3, 4, 0, 0]])
    real = np.arange(5) < np.array([[5], [3]])
    found = copies_apart(np.array([0, 0, 1, 1, 2]), rows, real)
    assert found[real].tolist() == [0, 1, 0, 1, 2, 0, 0, 1]


def test_the_bootstrap_resamples_and_imputes_whole_clusters():
    (full, data), tables = clustered(), []

    def watched(table):
        tables.append(table)
        return analyse(table)

    pooled = cea.bootstrap_imputed(
        data.assign(truth=full.y), watched, columns=["x", "y"], **MODEL, reps=60, m=5
    )
    for table in tables[-60:]:
        copies = (table.groupby("site").size() / data.groupby("site").size()).dropna()
        assert copies.sum() == 20 and not (copies % 1).any()
        assert (table.y - table.truth).std() < 0.7
        assert set(zip(table.arm, table.y, strict=True)) <= set(zip(data.arm, data.y, strict=True))
    row = pooled.increments(method="percentile", alpha=0.3173).iloc[0]
    assert (row.effect_upper - row.effect_lower) / 2 == pytest.approx(
        pooled.increments().effect_se.item(), rel=0.35
    )


@pytest.mark.filterwarnings("ignore::cearegress.DesignWarning")
def test_the_bootstrap_never_splits_the_imputations_clusters():
    data = clustered()[1].assign(ward=lambda d: d.index % 40)
    with pytest.raises(cea.CEAError, match="split those of 'site'"):
        cea.bootstrap_imputed(data, lambda t: analyse(t, "ward"), columns=["x", "y"], **MODEL, m=2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"site": lambda d: d.site.mask(d.index == 3)}, "'site' is missing in 1 rows"),
        ({"site": lambda d: d.site * d.arm}, "Arm 0 lies in one cluster of 'site'"),
        ({"site": lambda d: d.index}, "differs for every patient"),
        ({"site": lambda d: d.site.astype(str).replace({"2": "a", "4": "A"})}, "case or spaces"),
        ({"x": lambda d: (d.site % 3).mask(d.index < 5)}, "'x' is the same for all patients"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(cea.DataError, match=message):
        cea.impute(clustered()[1].assign(**change), columns=["x", "y"], **MODEL)
