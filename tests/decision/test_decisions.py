import numpy as np
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import cearegress as cea
from cearegress.decision.acceptability import ceac_table, ceaf_table, evpi_table
from cearegress.decision.arm_means import ArmMeans, Draws
from cearegress.decision.frontier import frontier_table
from tests.helpers import published, sur


def arm_means(points, variances=1.0, draws=None, df=np.inf):
    """Independent arms, given as (effect, cost)."""
    values = np.array(points, dtype=float)[None, :, ::-1]
    covariance = np.diag(np.broadcast_to(variances, values.size)).astype(float)
    draws = None if draws is None else Draws(np.array(draws, dtype=float)[:, None, :, ::-1])
    return ArmMeans(tuple(range(len(points))), (), ((),), None, values, covariance, df, draws)


def test_extended_dominance_is_removed_repeatedly():
    table = frontier_table(arm_means([(0, 0), (1, 30), (2, 70), (3, 120), (10, 150)]))
    assert table.status.tolist() == ["frontier", *["extendedly dominated"] * 3, "frontier"]
    assert table.loc[4, ["comparator", "icer"]].tolist() == [0, 15]


def test_a_single_dominant_arm_has_no_icer():
    table = frontier_table(arm_means([(6, 900), (7, 950), (7, 890)]))
    assert table.status.to_dict() == {2: "frontier", 0: "dominated", 1: "dominated"}
    assert table.icer.isna().all()


@given(st.lists(st.tuples(st.integers(0, 6), st.integers(0, 6)), min_size=2, max_size=7))
def test_frontier_arms_are_those_best_at_some_wtp(points):
    status = frontier_table(arm_means(points)).status.sort_index().to_numpy()
    effect, cost = np.transpose(points)
    # Every slope between these points is a multiple of 1/60.
    net = np.arange(1, 400)[:, None] * effect - 60 * cost
    assert ((status == "frontier") == (net == net.max(axis=1, keepdims=True)).any(axis=0)).all()
    beaten = [any(q != p and q[0] >= p[0] and q[1] <= p[1] for q in points) for p in points]
    assert (status == "dominated").tolist() == beaten


def test_three_arms_against_quadrature():
    means = arm_means([(0, 0), (1, 0.5), (1.5, 2)], variances=[1, 1, 4, 0, 0.25, 2])
    centres, spreads = np.array([0, 0.5, -0.5]), np.sqrt([2, 4, 2.25])
    grid = np.linspace(-15, 15, 3001)[:, None]
    cdf, pdf = stats.norm.cdf(grid, centres, spreads), stats.norm.pdf(grid, centres, spreads)
    winning = pdf * cdf.prod(axis=1, keepdims=True) / cdf
    wtp = np.array([1.0])
    assert_allclose(ceac_table(means, wtp).iloc[0], winning.sum(axis=0) * 0.01, atol=1e-3)
    assert evpi_table(means, wtp).evpi.item() == pytest.approx(
        (grid * winning).sum() * 0.01 - 0.5, rel=1e-3
    )
    assert ceac_table(means, wtp).equals(ceac_table(means, wtp))


@pytest.mark.parametrize("df", [None, 5])
def test_two_arm_closed_forms(df):
    res = published(1000, 0.06, 300, 0.02, -0.4, df=df)
    se = np.sqrt(300**2 + 400**2 + 2 * 0.4 * 300 * 400)
    net = stats.norm(200, se) if df is None else stats.t(df, 200, se)
    inb = res.inb(20_000).iloc[0]
    assert_allclose(
        inb, [200, se, *net.interval(0.95), 2 * net.cdf(0), net.sf(0), *filter(None, [df])]
    )
    assert_allclose(res.ceac(20_000).iloc[0], [net.cdf(0), net.sf(0)])
    loss = integrate.quad(lambda x: -x * net.pdf(x), -np.inf, 0)[0]
    assert res.evpi(20_000).evpi.item() == pytest.approx(loss)


def test_health_scale_and_one_sided_tests():
    res = published(1000, 0.1, 300, 0.02)
    money, health = res.inb(20_000).iloc[0], res.inb(20_000, scale="health").iloc[0]
    assert_allclose(health, money / ([20_000] * 4 + [1, 1]))
    larger, smaller = (res.inb(20_000, alternative=side).iloc[0] for side in ("larger", "smaller"))
    assert_allclose([larger.pvalue, smaller.pvalue], stats.norm.sf([2, -2]))
    assert_allclose([larger.lower, larger.upper], [1000 - 1.6448536 * 500, np.inf])
    assert_allclose([smaller.lower, smaller.upper], [-np.inf, 1000 + 1.6448536 * 500])


def test_draws_by_hand_with_ties_and_a_frontier_that_is_not_the_likeliest():
    draws = [[(0, 0), (e, 0)] for e in (-1, -1, 0, 6)]
    means, wtp = arm_means([(0, 0), (1, 0)], draws=draws), np.array([1.0])
    assert ceac_table(means, wtp).iloc[0].tolist() == [0.625, 0.375]
    assert ceaf_table(means, wtp).iloc[0].tolist() == [1, 0.375]
    assert evpi_table(means, wtp).evpi.item() == 0.5


def test_arms_that_the_formula_merges_share_their_probability(trial):
    data = trial.assign(arm=trial.arm.mask(trial.index % 3 == 0, "other"))
    ceac = sur(data, "cost + qaly ~ I(arm != 'usual care') + age").ceac(20_000).iloc[0]
    assert ceac["other"] == ceac["new therapy"]
    assert ceac.sum() == pytest.approx(1)


def test_subgroup_test_over_all_comparisons(trial):
    data = trial.assign(arm=trial.arm.mask(trial.index % 3 == 0, "other"), grade=trial.age % 3)
    for right, by, df in (
        ("arm * C(grade) + age", "grade", 4),
        ("arm * (sex + C(grade))", ["sex", "grade"], 6),
    ):
        peer = smf.ols(f"I(2e4 * qaly - cost) ~ {right}", data).fit(cov_type="HC2")
        interactions = np.eye(len(peer.params))[[":" in name for name in peer.params.index]]
        expected = peer.wald_test(interactions, scalar=True)
        test = sur(data, f"cost + qaly ~ {right}").subgroup_test(by, 2e4)
        assert (test.statistic, test.pvalue) == pytest.approx((expected.statistic, expected.pvalue))
        assert f"df = {df}" in str(test)


def test_numeric_codes_give_a_test_of_trend_and_say_so(trial):
    data = trial.assign(grade=trial.age % 4)
    peer = smf.ols("I(2e4 * qaly - cost) ~ arm * grade", data).fit(cov_type="HC2")
    with pytest.warns(cea.DesignWarning, match=r"C\(grade\)"):
        test = sur(data, "cost + qaly ~ arm * grade").subgroup_test("grade", 2e4)
    assert (test.df, test.pvalue) == pytest.approx((1, peer.pvalues.iloc[-1]))


def test_subgroup_test_of_nothing_is_refused(trial):
    res = sur(trial, {"cost": "cost ~ arm + age", "effect": "qaly ~ arm * sex"})
    with (
        pytest.warns(cea.DesignWarning, match="The cost formula does not"),
        pytest.raises(cea.CEAError, match="force net benefit to be the same"),
    ):
        res.subgroup_test("sex", 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: published(1, 1, -1, 1), "negative"),
        (lambda: published(1, 1, 1, 1, 5), "Divide a covariance"),
        (lambda: published(np.nan, 1, 1, 1), "delta_cost"),
        (lambda: published(1, 1, 1, 1).means(), "Only differences"),
        (lambda: published(1, 1, 1, 1).rce(), "Only differences"),
        (lambda: published(1, 1, 1, 1).icer("bca"), "'wald', 'delta', 'fieller', 'exact'"),
    ],
)
def test_published_numbers_refusals(call, message):
    with pytest.raises(cea.CEAError, match=message):
        call()
