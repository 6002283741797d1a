"""Tables and plots of missing values, against hand-solved cases and statsmodels."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import cearegress as cea
from cearegress.prepare.imputation import Imputer

NAN = np.nan
DEATHS = {"death": "died", "times": {"u6": 6, "u12": 12}}


@pytest.fixture(scope="module")
def visits():
    trial = cea.datasets.simulate_visits(rng=1).assign(died=NAN, ward=np.arange(400) % 20)
    trial.loc[:29, ["died", "u12"]] = [9.0, NAN]
    trial.loc[:14, "u12"] = 0.0
    return trial


@pytest.fixture
def ax():
    figure, axes = plt.subplots()
    yield axes
    plt.close(figure)


def checks_of(data, **options):
    options = {"columns": ["u0", "u6", "u12"], **DEATHS, **options}
    return cea.MissingDataDiagnostics(data, treatment="arm", **options)


def test_patterns_and_comparison_by_hand(ax):
    data = pd.DataFrame(
        {"arm": [*"aaaaabb"], "u6": 0.5, "u12": [0.2, 0.4, NAN, 0, NAN, 0.9, NAN]}, index=[1] * 7
    ).assign(died=[NAN, NAN, NAN, 7, 8, NAN, NAN])
    checks = checks_of(data, columns=["u6", "u12"])
    found = checks.patterns().loc["a"].set_index("u12")
    assert found["patients"].to_dict() == {"observed": 2, "dead": 2, "missing": 1}
    assert_allclose(found["share"], [0.4, 0.4, 0.2])
    tables = [data.assign(u12=[0.2, 0.4, x, 0, 0, 0.9, 0.8]) for x in (0.1, 0.7)]
    table = checks.imputed(tables).loc["u12", "a"]
    assert_allclose(table[["n", "mean", "min"]], [[2, 0.3, 0.2], [1, 0.4, 0.1]])
    assert_allclose(checks.plot_imputed(tables, "u12", ax=ax).lines[0].get_xdata(), [0.2, 0.2, 0.4])
    with pytest.raises(cea.DataError, match="observed values of 'u12' differ"):
        checks.imputed([tables[0][::-1]])
    with pytest.raises(cea.DataError, match="'u12' still has gaps"):
        checks.imputed([data])
    assert len(checks.plot_patterns(ax=ax).patches) == 2 * 5


def test_categories_are_compared_by_their_shares():
    data = pd.DataFrame({"sex": ["f", "f", "m", "f", None, None]})
    tables = [data.fillna("m"), data.assign(sex=[*"ffmffm"])]
    table = cea.MissingDataDiagnostics(data, columns=["sex"]).imputed(tables)
    assert_allclose(table.loc["sex[m]", "mean"], [0.25, 0.75])


@pytest.mark.parametrize("cluster", [None, "ward"])
def test_predictors_agree_with_statsmodels_among_the_living(visits, cluster, ax):
    checks, alive = checks_of(visits, cluster=cluster), visits[visits.died.isna()]
    table = checks.predictors(["age", "sex", "u0"]).loc["u12"]
    design = np.c_[alive.arm == "usual care", alive.age, alive.sex == "male", alive.u0]
    fit = sm.Logit(1.0 * alive.u12.isna().to_numpy(), sm.add_constant(design)).fit(disp=0)
    se, reference = fit.bse, stats.norm
    if cluster:
        plain = sm.stats.sandwich_covariance.cov_cluster(fit, alive.ward, use_correction=False)
        se, reference = np.sqrt(np.diag(plain) * 20 / 19), stats.t(19)
    assert_allclose(np.log(table.odds_ratio), fit.params[1:], rtol=1e-6)
    assert_allclose(np.log(table.upper), (fit.params + reference.ppf(0.975) * se)[1:], rtol=1e-6)
    assert_allclose(table.pvalue, 2 * reference.sf(abs(fit.params / se))[1:], rtol=1e-6)
    assert set(table.n) == {370}
    plotted = checks.plot_predictors(["age", "sex", "u0"], ax=ax).lines[1].get_xdata()
    assert_allclose(plotted, fit.params[1:] * [1, alive.age.std(), 1, alive.u0.std()], rtol=1e-6)


def test_separation_in_a_two_by_two_table_adds_a_half_to_each_cell():
    data = pd.DataFrame({"x": [False] * 20 + [True] * 10, "y": [NAN] * 6 + [1.0] * 24})
    row = cea.MissingDataDiagnostics(data, columns=["y"]).predictors(["x"]).iloc[0]
    assert row.method == "firth"
    assert_allclose(row.odds_ratio, (0.5 / 10.5) / (6.5 / 14.5), rtol=1e-6)

    def deviance(ratio):
        def loss(a):
            return -2 * special.log_expit([a, -a, a + ratio, -a - ratio]) @ [6.5, 14.5, 0.5, 10.5]

        return optimize.minimize_scalar(loss).fun

    drops = [deviance(np.log(x)) - deviance(np.log(row.odds_ratio)) for x in (*row.iloc[1:3], 1)]
    assert_allclose(stats.chi2.sf(drops, 1), [0.05, 0.05, row.pvalue], rtol=1e-5)


def test_awkward_predictors(visits):
    data = visits.assign(months=12 * visits.age, sign=visits.u6.isna() + visits.u0 / 2)
    checks = checks_of(data.assign(age=data.age[5:]), columns=["u6"], times={"u6": 6})
    row = checks.predictors(["sign", "sex"]).loc["u6", "sign"]
    assert row.method == "firth" and 1 < row.lower < row.odds_ratio < row.upper
    with pytest.warns(cea.MissingDataWarning, match="'age' is missing for 5"):
        assert set(checks.predictors(["age"]).n) == {395}
    with pytest.raises(cea.DataError, match="'months' is constant or follows"):
        checks_of(data).predictors(["age", "months"])
    with pytest.raises(cea.CEAError, match="'u6' is not a baseline"):
        checks.predictors(["u6"])


@pytest.mark.parametrize("cluster", [None, "ward"])
def test_traces_end_at_the_imputers_own_tables(visits, cluster, ax):
    checks = checks_of(visits, cluster=cluster)
    traces = checks.traces(3, 4, rng=5)
    imputer = Imputer(visits, "arm", ["u0", "u6", "u12"], 4, 5, cluster=cluster, **DEATHS)
    tables = imputer.complete([np.arange(400)] * 3, np.random.default_rng(5))
    gaps = visits.u12.isna() & visits.died.isna() & (visits.arm == "usual care")
    last = traces.loc["u12", "usual care"].xs(4, level="cycle")
    assert_allclose(last[["mean", "sd"]], [t.u12[gaps].agg(["mean", "std"]) for t in tables])
    assert_allclose(
        checks.plot_traces(traces, "u12", "sd", ax=ax).lines[-1].get_ydata()[-1], last.sd[3]
    )


def test_rhat_tells_stuck_chains_from_mixing_ones():
    rng = np.random.default_rng(1)
    x, noise = rng.normal(size=(2, 200))
    for size, stuck in ((0.01, True), (3.0, False)):
        data = pd.DataFrame({"x": x, "y": x + size * noise})
        data.loc[:59] = NAN
        traces = cea.MissingDataDiagnostics(data, columns=["x", "y"]).traces(rng=rng)
        assert (traces.mean_rhat.max() > 1.2) == stuck


def test_the_tipping_point_is_marked_on_the_zero_line(ax):
    index = pd.MultiIndex.from_product([["new"], [-0.2, 0.0]], names=["arm", "shift"])
    columns = {"estimate": [-1, 3], "lower": [-3, 1], "upper": [1, 5], "tipping_point": -0.15}
    table = pd.DataFrame(columns, index=index)
    curve, mark = cea.plot_tipping_point(table, ax=ax).lines[:2]
    assert_allclose(curve.get_xydata(), [[-0.2, -1], [0, 3]])
    assert_allclose(mark.get_xydata(), [[-0.15, 0]])
    with pytest.raises(cea.CEAError, match="tipping_point returns"):
        cea.plot_tipping_point(table[["estimate"]])
