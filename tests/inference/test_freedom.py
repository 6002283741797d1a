"""Degrees of freedom and joint tests, against textbook cases."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.multivariate import test_mvmean as hotelling

from cearegress.inference.clusters import ClusterInformation, cr2
from cearegress.inference.freedom import BarnardRubin, Satterthwaite, joint_test
from cearegress.inference.rubin import rubin

ONE = np.ones(1)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("count", [2, 3, 40])
def test_the_mean_of_equal_clusters_has_one_degree_fewer_than_their_number(count, unit):
    correction = cr2(ClusterInformation(np.full((count, 1, 1), 5.0), np.array([[unit]])))
    assert correction.freedom.of(ONE) == pytest.approx(count - 1)
    assert correction.freedom.of(0 * ONE) == count - 1
    assert_allclose(correction.matrices, math.sqrt(count / (count - 1)))
    assert_allclose(correction.total, unit**2 / (5 * count))
    assert not correction.hidden.any()


def test_a_cluster_with_its_own_coefficient_hides_that_variance():
    information = np.array([np.diag([2.0, 0]), np.diag([2.0, 0]), np.diag([0, 5.0])])
    outward = np.array([[2.0, 3.0], [0, 0.5]])
    correction = cr2(ClusterInformation(information, outward))
    assert_allclose(correction.total, outward @ np.diag([1 / 4, 1 / 5]) @ outward.T)
    own = np.outer(outward[:, 1], outward[:, 1]) / 5
    assert_allclose(correction.hidden, [0 * own, 0 * own, own], atol=1e-12)


def test_a_variance_without_any_residual_has_one_degree():
    assert Satterthwaite(np.array([[[4.0]], [[0]]]), np.array([[[2.0]], [[0]]])).of(ONE) == 1


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e4])
@pytest.mark.parametrize("complete", [2, 10, math.inf])
def test_rubins_rules_for_three_imputations(complete, unit):
    # The between variance is 3, so 4 with its factor; the within variance is 6.
    values = unit * np.array([[1.0, 0], [1, 2], [4, 1]])
    within = unit**2 * np.array([5, 6, 7])[:, None, None] * np.eye(2)
    mean, total, freedom = rubin(values, within, complete)
    assert_allclose(mean / unit, [2, 1])
    assert_allclose(total / unit**2, np.diag([10, 6 + 4 / 3]), atol=1e-12)
    observed = {2: 3 / 5 * 2 * 0.6, 10: 11 / 13 * 10 * 0.6, math.inf: math.inf}[complete]
    df, first = 1 / (0.4**2 / 2 + 1 / observed), freedom.linear(np.array([[3.0, 0]]))
    assert_allclose([first.share(ONE), first.of(ONE)], [0.4, df])
    assert first.missing_information(ONE) == pytest.approx((4 / 6 + 2 / (df + 3)) / (1 + 4 / 6))


@pytest.mark.parametrize("total", [0.0, 2.0])
def test_imputations_that_agree_lose_nothing(total):
    freedom = BarnardRubin(np.zeros((1, 1)), np.full((1, 1), total), 5, math.inf)
    assert (freedom.share(ONE), freedom.missing_information(ONE)) == (0, 0)
    assert freedom.of(ONE) == math.inf


def test_wholly_missing_information_leaves_almost_no_degrees():
    assert 0 < BarnardRubin(np.eye(1), np.eye(1), 5, 10).of(ONE) < 0.01


@pytest.mark.parametrize(("count", "restrictions"), [(4, 3), (9, 1), (9, 2), (12, 5)])
def test_joint_test_is_hotellings(count, restrictions):
    sample = np.random.default_rng(0).normal(0.5, size=(count, restrictions))
    mean, covariance = sample.mean(axis=0), np.atleast_2d(np.cov(sample.T)) / count
    statistic = mean @ np.linalg.solve(covariance, mean)
    if restrictions == 1:
        t = stats.ttest_1samp(sample[:, 0], 0)
        expected = t.statistic**2, count - 1, t.pvalue
    else:
        test = hotelling(sample)
        expected = test.statistic, test.df[1], test.pvalue
    assert_allclose(joint_test(statistic, restrictions, count - 1), expected)


def test_joint_test_with_infinite_or_too_few_degrees():
    assert_allclose(joint_test(7.0, 3, math.inf), [7 / 3, math.inf, stats.chi2(3).sf(7)])
    assert_allclose(joint_test(7.0, 3, 2.5), [7 / 7.5, 1, stats.f(3, 1).sf(7 / 7.5)])
    assert_allclose(joint_test(7.0, 3, 0.5), [7 / 3, 0.5, stats.f(3, 0.5).sf(7 / 3)])
