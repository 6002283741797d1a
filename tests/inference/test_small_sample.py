"""The small-sample method against published values, dense matrices and identities."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import cearegress as cea
from cearegress.inference import leverage
from cearegress.inference.skewness import narrowed, widened
from tests.helpers import ARMS, FORMULAS, NEW, assert_digits, make_trial, sur

SMALL = "small-sample"
SHARED = "cost + qaly ~ arm * sex + age"


def skewed(sizes, rng=0, groups=1):
    generator, arm = np.random.default_rng(rng), np.tile(np.repeat([0, 1], sizes), groups)
    n = len(arm)
    return pd.DataFrame(
        {
            "t": arm,
            "g": pd.Categorical(np.arange(n) * groups // n),
            "x": generator.normal(size=n),
            "w": generator.uniform(0.5, 2, n),
            "cost": generator.lognormal(7, 1, n),
            "qaly": generator.normal(0.6 + 0.1 * arm, 0.1),
        }
    )


def fit(data, formula="cost + qaly ~ t + x", weights=None, **settings):
    model = cea.SURRatioModel.from_formula(formula, data, treatment="t", weights=weights)
    return model.fit(**settings)


def by_hand(x, y, contrast, weights=1.0):
    """The limits and degrees of freedom, from n by n matrices."""
    root = np.sqrt(weights) * np.ones(len(y))
    pull = np.linalg.pinv(x * root[:, None])
    m = np.eye(len(y)) - (x * root[:, None]) @ pull
    a = contrast @ pull / np.sqrt(np.diag(m))
    g = m * np.outer(a, a)
    df = np.trace(g) ** 2 / (g**2).sum()
    w, u = contrast @ pull * root, m @ (root * y) / root / np.sqrt(np.diag(m))
    v = ((w * u) ** 2).sum()
    own = ((w * u) ** 3).sum() / v**1.5
    pooled = (u**3).mean() / (u**2).mean() ** 1.5 * (w**3).sum() / (w**2).sum() ** 1.5
    q = stats.t.isf(0.025, df)
    c = (2 * q * q + 1) / 6
    ends = np.array([c * min(0, own, pooled) - q, c * max(0, own, pooled) + q])
    return *(w @ y + np.sqrt(v) * ends), df


def test_lindner_intervals(real):
    formula = "cardbill + lifepres ~ abcix + ejecfrac"
    res = cea.SURRatioModel.from_formula(formula, real("lindner"), treatment="abcix").fit()
    cost = res.increments(method=SMALL).iloc[0][["cost", "cost_se", "cost_lower", "cost_upper"]]
    assert_digits(cost, "1325.191 926.7421 -925.1007 3145.537")
    net = res.inb(20_000, SMALL).iloc[0][["estimate", "se", "lower", "upper", "df"]]
    assert_digits(net, "7597.970 3443.950 833.2189 15236.20 555.7081")
    pair = res._small_sample(()).increment(1, 0)
    assert_digits(pair.scalar(1, 0).skewness, "-0.3193481 -0.1560535")
    assert_digits(pair.scalar(-1, 20_000).skewness, "0.1745835 0.1431497")


def test_lindner_joint_test(real):
    data = real("lindner").assign(v=lambda d: d.ves1proc.clip(1, 3))
    formula = "cardbill + lifepres ~ abcix * C(v)"
    res = cea.SURRatioModel.from_formula(formula, data, treatment="abcix").fit()
    test = res.subgroup_test("v", 20_000, method=SMALL)
    found = test.statistic, test.fvalue, test.df_denom, test.pvalue
    assert_digits(found, "14.259874 6.8160311 21.713596 0.00504260")


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("cov_type", ["HC0", "HC2", "HC3"])
def test_a_tiny_trial_by_dense_matrices(weights, cov_type):
    data = skewed([9, 4])
    res, x = fit(data, weights=weights, cov_type=cov_type), np.c_[np.ones(13), data.t, data.x]
    shares = data.w.to_numpy() if weights else 1.0
    expected = by_hand(x, (5000 * data.qaly - data.cost).to_numpy(), np.eye(3)[1], shares)
    np.testing.assert_allclose(res.inb(5000, SMALL).iloc[0][["lower", "upper", "df"]], expected)
    slope = by_hand(x, data.cost.to_numpy(), np.eye(3)[2], shares)[:2]
    np.testing.assert_allclose(res.conf_int(method=SMALL).loc["cost_x"], slope)


def test_one_group_has_students_degrees_of_freedom():
    data = skewed([12, 0])
    res = cea.SURRatioModel.from_formula("cost + qaly ~ 1", data).fit()
    *limits, df = by_hand(np.ones((12, 1)), data.cost.to_numpy(), np.ones(1))
    assert df == pytest.approx(11)
    np.testing.assert_allclose(
        res.means(method=SMALL).iloc[0][["cost_lower", "cost_upper"]], limits
    )


def test_different_regressors_expand_the_cubes_over_both_outcomes():
    data = skewed([14, 6])
    res = fit(data, {"cost": "cost ~ t + x", "effect": "qaly ~ t + w"}, method="ols")
    w, u = [], []
    for y, other, scale in ((data.cost, data.x, -1), (data.qaly, data.w, 9000)):
        x = np.c_[np.ones(20), data.t, other]
        m = np.eye(20) - x @ np.linalg.pinv(x)
        w.append(scale * np.linalg.pinv(x)[1])
        u.append(m @ y / np.sqrt(np.diag(m)))
    # Row i, column j: patient i's weights with patient j's residuals.
    terms = np.transpose(w) @ np.array(u)
    own = (np.diag(terms) ** 3).sum() / (np.diag(terms) ** 2).sum() ** 1.5
    pooled = (terms**3).mean(axis=1).sum() / (terms**2).mean(axis=1).sum() ** 1.5
    found = res._small_sample(()).increment(1, 0).scalar(-1, 9000).skewness
    np.testing.assert_allclose(found, (own, pooled))


def test_the_joint_test_by_dense_matrices():
    data = skewed([7, 4], groups=4)
    test = fit(data, "cost + qaly ~ t * g + x").subgroup_test("g", 5000, method=SMALL)
    levels = np.eye(4)[data.g.cat.codes]
    x = np.c_[levels, data.t, data.x, levels[:, 1:] * data[["t"]].to_numpy()]
    m, w = np.eye(44) - x @ np.linalg.pinv(x), np.linalg.pinv(x)[-3:]
    w = np.linalg.solve(np.linalg.cholesky(w @ w.T), w) / np.sqrt(np.diag(m))
    k = w.T @ w
    eta = 12 / (m**2 * (k**2 + np.outer(np.diag(k), np.diag(k)))).sum()
    assert test.df_denom == pytest.approx(eta - 2)
    assert test.pvalue == pytest.approx(
        stats.f.sf(test.statistic * (eta - 2) / (3 * eta), 3, eta - 2)
    )


@pytest.mark.parametrize("family", [cea.SURRatioModel, cea.GLMCEModel])
def test_clusters_of_one_patient_change_nothing(family):
    data = skewed([8, 5], groups=3)
    model = family.from_formula("cost + qaly ~ t * g", data, treatment="t")
    alone, clustered = (
        model.fit(),
        model.fit(cov_type="cluster", cov_kwds={"groups": np.arange(39)}),
    )
    wtp = 5000 if family is cea.SURRatioModel else 0  # GLMs weigh the equations by their cov_type
    tests = [res.subgroup_test("g", wtp, method=SMALL) for res in (alone, clustered)]
    pd.testing.assert_frame_equal(tests[0].table, tests[1].table, rtol=1e-5)
    # Patients take the smaller of the two outcomes' figures, which agree for one linear design.
    by_outcome = [clustered.subgroup_test("g", x, method=SMALL).df_denom for x in (0, 1e12)]
    assert tests[0].df_denom == pytest.approx(min(by_outcome))


@pytest.mark.parametrize("kind", ["different regressors", "visits"])
def test_the_degrees_of_freedom_are_the_clustered_rule_for_single_patients(kind):
    data = make_trial(40, rng=3)
    if kind == "visits":
        visits = {"utilities": ["u0", "qaly"], "costs": ["cost"], "times": [0, 1]}
        model = cea.RepeatedMeasuresCEModel.from_formula("~ arm + age", data, **ARMS, **visits)
    else:
        model = cea.SURRatioModel.from_formula(FORMULAS, data, **ARMS)
    single = model.fit(cov_type="cluster", cov_kwds={"groups": np.arange(40)})
    wtp = [0, 20_000, 1e6]
    np.testing.assert_allclose(model.fit().inb(wtp, SMALL).df, single.inb(wtp).df, rtol=1e-7)


def test_equal_clusters_are_analysed_as_their_means():
    data = skewed([24, 24]).assign(site=np.arange(48) // 4)
    with pytest.warns(cea.ClusterWarning):
        res = fit(data, "cost + qaly ~ t", cov_type="cluster", cov_kwds={"groups": "site"})
    means = fit(data.groupby("site")[["t", "cost", "qaly"]].mean(), "cost + qaly ~ t")
    found, expected = (
        own._small_sample(()).increment(1, 0).scalar(-1, 5000) for own in (res, means)
    )
    assert (found.se, found.df) == pytest.approx((expected.se, expected.df))
    np.testing.assert_allclose(found.skewness, expected.skewness, atol=1e-12)
    one_arm = [own._small_sample(()).mean(1, 0).scalar(1, 0).skewness for own in (res, means)]
    np.testing.assert_allclose(*one_arm)
    assert found.df == pytest.approx(res.inb(5000).df.iloc[0])


def test_other_models_agree_where_they_are_least_squares():
    data = skewed([12, 7]).assign(time=1.0, event=1)
    expected, formula = fit(data).inb([0, 5000], SMALL), "cost + qaly ~ t + x"
    follow_up = {"time": "time", "event": "event", "horizon": 1}
    for family, options in (
        (cea.GLMCEModel, {"cost_family": "gaussian"}),
        (cea.CensoredCostRegression, follow_up),
    ):
        res = family.from_formula(formula, data, treatment="t", **options).fit()
        pd.testing.assert_frame_equal(res.inb([0, 5000], SMALL), expected, rtol=1e-6)


@pytest.mark.parametrize("family", [cea.GLMCEModel, cea.CopulaCEModel])
def test_a_log_link_gives_each_patient_the_influence_that_a_mean_does(family):
    data, formula = skewed([30, 12]), "cost + qaly ~ t"
    res = family.from_formula(
        formula,
        data,
        treatment="t",
        **{"copula": "independence"} if family is cea.CopulaCEModel else {},
    ).fit()
    found, expected = (
        r._small_sample(()).increment(1, 0).scalar(-1, 5000) for r in (res, fit(data, formula))
    )
    assert found.skewness[0] == pytest.approx(expected.skewness[0], rel=1e-4)


def test_pooling_copies_keeps_the_skewness_and_starts_from_the_patients_freedom():
    res = fit(skewed([7, 4], groups=3), "cost + qaly ~ t * g")
    pooled = cea.pool([res] * 3)
    one, both = (
        own._small_sample(("g",)).increment(1, 2).scalar(-1, 5000) for own in (res, pooled)
    )
    assert both.skewness == pytest.approx(one.skewness)
    assert both.df == pytest.approx(one.df * (one.df + 1) / (one.df + 3))
    eta, found = (own.subgroup_test("g", 5000, method=SMALL).df_denom + 1 for own in (res, pooled))
    assert found == pytest.approx(eta * (eta + 1) / (eta + 3))
    wider = pooled.conf_int(method=SMALL) - res.conf_int(method=SMALL)
    assert (wider[0] < 0).all() and (wider[1] > 0).all()


def test_pooled_results_give_it_after_saving_and_in_a_record(tmp_path):
    data = make_trial(80, rng=2)
    data.loc[:14, "cost"] = np.nan
    tables = cea.impute(data, treatment="arm", columns=["cost", "qaly", "sex", "age"], m=3, rng=1)
    pooled = cea.pool(sur(table, SHARED) for table in tables)
    found, default = (pooled.inb(2e4, method, by="sex") for method in (SMALL, None))
    np.testing.assert_allclose(found.se, default.se)
    assert (found.df < default.df).all() and (found.lower < default.lower).all()
    pooled.save(tmp_path / "pooled.pkl", remove_data=True)
    for other in (cea.CEResults.load(tmp_path / "pooled.pkl"), cea.from_json(pooled.to_json())):
        pd.testing.assert_frame_equal(other.inb(2e4, SMALL, by="sex"), found)


@given(st.integers(0, 10_000), st.sampled_from([0.01, 0.05, 0.3]))
def test_the_icer_set_and_the_pvalue_invert_the_interval(seed, alpha):
    res = fit(skewed([12, 5], seed))
    found = res.icer(SMALL, alpha=alpha).iloc[0].confidence_set
    ends = [end for piece in found.intervals for end in piece if 0 < end < np.inf]
    tried = [0, 300, 3000, 30_000, 1e7, *(end * step for end in ends for step in (0.999, 1.001))]
    table = res.inb(tried, SMALL, alpha=alpha)
    holds_zero = ((table.lower <= 0) & (table.upper >= 0)).tolist()
    assert [value in found for value in tried] == holds_zero == (table.pvalue >= alpha).tolist()
    if ends:
        np.testing.assert_allclose(res.inb(ends, SMALL).pvalue, alpha, rtol=1e-6)


@given(st.floats(-6, 6), st.floats(0, 3))
def test_a_limit_only_moves_out_and_can_be_traced_back(quantile, leaning):
    assert widened(quantile, leaning) >= quantile
    assert narrowed(widened(quantile, leaning), leaning) == pytest.approx(quantile, abs=1e-9)


def test_probabilities_go_with_the_intervals():
    res = fit(skewed([12, 5]))
    row = res.inb(20_000, SMALL, alternative="larger").iloc[0]
    assert row.estimate > 0 and row.probability == pytest.approx(1 - row.pvalue)
    assert row.probability < res.inb(20_000).probability.iloc[0]
    boot = res.bootstrap(50, rng=1)
    assert boot.ceac(20_000, method=SMALL).iloc[0, 1] == pytest.approx(row.probability)
    assert boot.table(20_000, method=SMALL).probability.iloc[1] == pytest.approx(row.probability)


def test_the_shortcut_for_large_designs_is_exact_if_saturated_and_otherwise_cautious(monkeypatch):
    def degrees(formula):
        test = fit(skewed([7, 4], groups=3), formula).subgroup_test("g", 5000, method=SMALL)
        return np.r_[test.table.df, test.df_denom]

    formulas = ("cost + qaly ~ t * g", "cost + qaly ~ t * g + x")
    exact = [degrees(formula) for formula in formulas]
    monkeypatch.setattr(leverage, "_MOST_WORK", 0)
    np.testing.assert_allclose(degrees(formulas[0]), exact[0])
    assert (degrees(formulas[1]) < exact[1]).all() and (degrees(formulas[1]) > 0.8 * exact[1]).all()


def test_memory_is_linear_and_chunks_add_up():
    def peak(n):
        res = fit(skewed([4 * n, n], groups=2), "cost + qaly ~ t * g")
        tracemalloc.start()
        df = res.subgroup_test("g", 5000, method=SMALL).table.df.iloc[0]
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        sizes = np.array([4.0 * n, n])
        assert df == pytest.approx((1 / sizes).sum() ** 2 / (1 / sizes**2 / (sizes - 1)).sum())
        return most

    assert peak(8000) < 4.5 * peak(2000)


def test_a_subgroup_without_a_variance_stays_without_one():
    data = skewed([6, 6], groups=2).drop(index=range(7, 12))
    res = fit(data, "cost + qaly ~ t * g", cov_type="nonrobust")
    with pytest.warns(cea.DesignWarning, match="cannot be estimated"):
        test = res.subgroup_test("g", 5000, method=SMALL)
    assert np.isnan(test.pvalue) and test.table.lower.isna().tolist() == [True, False]


def test_the_report_and_summary_say_which_method(trial, tmp_path):
    res = sur(trial)
    assert "Bell and McCaffrey" in res.summary(2e4, method=SMALL).as_text()
    text = res.report(tmp_path / "a.md", 2e4, "sex", method=SMALL).read_text(encoding="utf-8")
    assert "F = " in text and "chi-square" not in text
    assert (
        res.rce(SMALL, contrast=True).loc[NEW, "upper"] > res.rce(contrast=True).loc[NEW, "upper"]
    )


def test_results_without_patients_refuse_with_the_reason(trial):
    published = cea.from_summary(
        delta_cost=1, delta_effect=1, se_cost=1, se_effect=1, correlation=0
    )
    posterior = cea.BayesianCEModel.from_formula(SHARED, trial, **ARMS).fit(2000, rng=1)
    for res in (published, posterior):
        with pytest.raises(cea.CEAError, match="needs a frequentist fit"):
            res.inb(1, SMALL)
    with pytest.raises(cea.CEAError, match="'wald', 'small-sample'"):
        sur(trial).subgroup_test("sex", 1, method="bca")
