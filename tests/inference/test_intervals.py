"""Limits and p-values of one estimate, from draws few and regular enough to count by hand."""

import math
import warnings
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import cearegress as cea
from cearegress.inference.combinations import Joint, Scalar, reference_quantile, root, standardised
from cearegress.inference.intervals import interval, order_statistics, pvalue

INF = math.inf
ALTERNATIVES = ("larger", "smaller", "two-sided")


def ranks(count):
    """Draws that equal their own ranks, in no order."""
    return np.random.default_rng(0).permutation(count) + 1.0


def pvalues(estimate, method):
    return [pvalue(estimate, method, alternative) for alternative in ALTERNATIVES]


def efron_level(level, bias, acceleration):
    """The share of draws below the BCa limit of this nominal level."""
    z = bias + stats.norm.ppf(level)
    return stats.norm.cdf(bias + z / (1 - acceleration * z))


@pytest.mark.parametrize("df", [1, 4.5, INF])
@pytest.mark.parametrize("method", ["wald", "profile"])
def test_a_quadratic_likelihood_gives_students_t(method, df):
    estimate, t = Scalar(3.0, 2.0, df, signed_root=lambda null: (3 - null) / 2), stats.t(df, 3, 2)
    assert_allclose(interval(estimate, method, 0.3), t.interval(0.7))
    assert_allclose(interval(estimate, method, 0.3, "larger"), [t.ppf(0.3), INF])
    assert_allclose(interval(estimate, method, 0.3, "smaller"), [-INF, t.isf(0.3)])
    assert_allclose(pvalues(estimate, method), [t.cdf(0), t.sf(0), 2 * t.cdf(0)])
    assert estimate.probability_positive() == pytest.approx(t.sf(0))
    assert [reference_quantile(level, df) for level in (0.0, 1.0)] == [-INF, INF]


def test_an_estimate_may_find_its_own_profile_limits():
    estimate = Scalar(3.0, 2.0, 5, profile_limits=lambda critical: (-critical, critical))
    assert_allclose(interval(estimate, "profile", 0.1), stats.t(5).interval(0.9))


def test_no_uncertainty_and_unknown_uncertainty():
    found = standardised(np.array([0, 1, -1, 0, 1]), np.array([0, 0, 0, np.nan, 4]))
    assert_allclose(found, [0, INF, -INF, np.nan, 0.25])
    assert root(np.array([-1e-20, 0.25])).tolist() == [0, 0.5]
    unknown = Scalar(1.0, math.nan, draws=ranks(99))
    assert np.isnan([*interval(unknown, "percentile", 0.1), pvalue(unknown, "percentile")]).all()


@pytest.mark.parametrize(
    ("count", "below", "above", "expected"),
    [
        (99, 0.05, 0.1, (5, 90)),
        (98, 0.05, 0.1, (4, 90)),
        (99, 0.29, 0.57, (29, 43)),  # 100 * 0.29 falls just short of 29 in floating point
        (999, 0.0, 0.0, (1, 999)),
        (10, 1.0, 1.0, (10, 1)),
    ],
)
def test_order_statistics(count, below, above, expected):
    assert order_statistics(ranks(count), below, above) == expected


def test_percentile_pvalues_count_the_estimate_and_ties():
    estimate = Scalar(2.0, 1.0, draws=np.array([-1, 0, 0, 0.5, 1, 2, 3, 4, 5]))
    assert_allclose(pvalues(estimate, "percentile"), [0.4, 0.9, 0.8])
    assert estimate.probability_positive() == pytest.approx(7 / 9)
    assert pvalue(Scalar(0.0, 1.0, draws=np.zeros(9)), "percentile") == 1


def test_bootstrap_t_reflects_the_pivots():
    pivots, draw_se = np.array([-7, -3, -1, 0, 0.5, 1, 1.5, 2, 5]), ranks(9)
    estimate = Scalar(6.0, 4.0, draws=6 + pivots * draw_se, draw_se=draw_se)
    assert interval(estimate, "bootstrap-t", 0.4) == (6 - 2 * 4, 6 + 3 * 4)
    assert_allclose(pvalues(estimate, "bootstrap-t"), [0.4, 0.8, 0.8])


@pytest.mark.parametrize("acceleration", [-0.12, 0.0, 0.08])
@pytest.mark.parametrize("share", [0.4, 0.65])
def test_bca_against_efrons_formula(share, acceleration):
    # The draws are ranks less 150, and one of them ties with the estimate.
    draws, bias = ranks(999) - 150, stats.norm.ppf(share)
    estimate = Scalar(1000 * share - 150, 300.0, draws=draws, acceleration=acceleration)
    low, high = (1000 * efron_level(level, bias, acceleration) for level in (0.1, 0.9))
    assert interval(estimate, "bca", 0.2) == (math.floor(low) - 150, math.ceil(high) - 150)

    def level_of(cut):
        return optimize.brentq(lambda p: efron_level(p, bias, acceleration) - cut, 1e-4, 0.99)

    larger, smaller = level_of(0.151), 1 - level_of(0.149)
    assert_allclose(pvalues(estimate, "bca"), [larger, smaller, 2 * min(larger, smaller)])


@pytest.mark.parametrize("sign", [1, -1])
def test_bca_beyond_the_pole_of_its_adjustment(sign):
    estimate = Scalar(500.0, 300.0, draws=ranks(999), acceleration=sign * 0.7)
    with pytest.warns(cea.BootstrapWarning, match="most extreme"):
        assert interval(estimate, "bca", 0.05)[sign > 0] == (999 if sign > 0 else 1)
    estimate = Scalar(sign * 490.0, 300.0, draws=sign * (ranks(999) - 10), acceleration=sign * 0.7)
    assert pvalues(estimate, "bca")[sign < 0] == 0
    assert pvalues(estimate, "bca")[sign > 0] == 1
    opposed = replace(estimate, acceleration=-sign * 0.7)
    assert 0.011 < pvalues(opposed, "bca")[sign < 0] < 0.5


def test_bca_with_every_draw_on_one_side():
    estimate = Scalar(500.0, 300.0, draws=ranks(999), acceleration=0.1)
    assert pvalue(estimate, "bca", "smaller") == 1


@pytest.mark.parametrize("method", ["percentile", "bca", "credible"])
def test_the_fewest_draws_that_give_limits(method):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert interval(Scalar(20.0, 9.0, draws=ranks(39)), method, 0.05) == (1, 39)
    with pytest.raises(cea.CEAError, match="38 draws"):
        interval(Scalar(20.0, 9.0, draws=ranks(38)), method, 0.05)


def test_only_bca_warns_of_its_adjusted_tails():
    estimate = Scalar(25.0, 9.0, draws=ranks(39))
    with pytest.warns(cea.BootstrapWarning, match="most extreme"):
        interval(estimate, "bca", 0.05)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert interval(estimate, "percentile", 0.05) == (1, 39)
        assert_allclose(interval(estimate, "wald", 0.001), stats.norm(25, 9).interval(0.999))


def test_combinations_are_those_of_the_patients_influences():
    rng = np.random.default_rng(0)
    influences, draws = rng.exponential(size=(20, 3)), rng.normal(size=(5, 3))
    values, second = np.array([2.0, -1.0, 4.0]), influences.T @ influences
    third = np.einsum("ni,nj,nk->ijk", *[influences] * 3)
    covariances = second * np.arange(1, 6)[:, None, None] ** 2
    joint = Joint(values, second, 7, draws, covariances, (second, third), lambda w, x: w @ w - x)
    matrix = np.array([[1, 2, 0], [-1, 0.5, 3]])
    weights = np.array([2, -3]) @ matrix
    found, own = joint.linear(matrix).scalar(2, -3), influences @ weights
    se = np.linalg.norm(own)
    assert_allclose([found.value, found.se, found.df], [values @ weights, se, 7])
    assert_allclose(found.draws, draws @ weights)
    assert_allclose(found.draw_se, se * np.arange(1, 6))
    assert found.acceleration == pytest.approx((own**3).sum() / (6 * se**3))
    assert found.signed_root(2) == pytest.approx(weights @ weights - 2)
    plain = Joint(values, second).scalar(1, 0, 0)
    assert plain.acceleration == Scalar(1.0, 1.0).acceleration == 0


@pytest.mark.parametrize("method", ["profile", "bca", "bootstrap-t"])
def test_a_method_named_at_run_time_is_the_same_method(method):
    draws, named = ranks(999) - 150, method.upper().lower()
    estimate = Scalar(400.0, 300.0, INF, draws, ranks(999), 0.05, lambda null: 2 - null / 200)
    assert interval(estimate, named, 0.2) == interval(estimate, method, 0.2)
    assert pvalue(estimate, named) == pvalue(estimate, method)
