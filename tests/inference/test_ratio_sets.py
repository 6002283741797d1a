"""Sets for ratios and their differences, against the formulas written out."""

import math
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cearegress as cea
from cearegress.inference.combinations import Joint
from cearegress.inference.fieller import fieller_roots, fieller_set, ratio_unit
from cearegress.inference.ratios import ratio_difference_set, ratio_set

INF = math.inf
VALUES = np.array([30.0, 7.0, 11.0, 5.0])
SE = np.array([4.0, 0.9, 2.0, 0.6])
CORRELATION = np.array(
    [[1, 0.3, 0.5, -0.1], [0.3, 1, -0.2, 0.4], [0.5, -0.2, 1, 0.1], [-0.1, 0.4, 0.1, 1]]
)
COVARIANCE = CORRELATION * np.outer(SE, SE)


def slopes(values):
    """The derivatives of the two ratios, by complex steps."""
    stepped = values + 1e-20j * np.eye(4)
    return (stepped[:, ::2] / stepped[:, 1::2]).imag.T * 1e20


def fieller_limits(values, covariance, critical):
    (x, y), ((xx, xy), (_, yy)) = values, covariance * critical**2
    return np.sort(np.roots([y * y - yy, -2 * (x * y - xy), x * x - xx]))


@pytest.mark.parametrize("df", [6, INF])
def test_analytic_sets_for_one_ratio(df):
    pair, critical = Joint(VALUES[:2], COVARIANCE[:2, :2], df), stats.t(df).isf(0.05)
    expected = fieller_limits(pair.values, pair.covariance, critical)
    assert_allclose(ratio_set(pair, "fieller", 0.1).intervals, [expected])
    se = math.sqrt(slopes(VALUES)[0] @ COVARIANCE @ slopes(VALUES)[0])
    assert_allclose(
        ratio_set(pair, "delta", 0.1).intervals, [stats.t(df, 30 / 7, se).interval(0.9)]
    )
    # The denominator is all but surely positive, and then the exact limits are Fieller's.
    assert_allclose(ratio_set(pair, "exact", 0.1).intervals, [expected])


@pytest.mark.parametrize("x", [0.0, 3.0])
def test_a_denominator_of_zero_has_no_delta_interval(x):
    with pytest.warns(cea.UnboundedSetWarning):
        found = ratio_set(Joint(np.array([x, 0]), np.eye(2)), "delta", 0.05)
    assert found.intervals == ((-INF, INF),)


@pytest.mark.parametrize("y", [-4.0, 0.5, 1.0])
@pytest.mark.parametrize("x", [-3.0, 0.0, 7.0])
def test_without_uncertainty_the_set_is_the_estimate(x, y):
    pair = Joint(np.array([x, y]), np.zeros((2, 2)))
    for low, high in [(-2, 2), (-0.5, 0.5), (0, 2), (-2, 0)]:
        assert fieller_set(pair, low, high).intervals == ((x / y, x / y),)
    for low, high in [(0.5, 2), (-2, -0.5)]:
        assert fieller_set(pair, low, high).intervals == ()


def test_a_certain_zero_denominator_admits_no_ratio():
    assert fieller_set(Joint(np.array([3.0, 0]), np.zeros((2, 2))), -2, 2).intervals == ()


def test_infinite_critical_values_have_no_roots():
    pair = Joint(VALUES[:2], COVARIANCE[:2, :2])
    assert fieller_roots(pair, INF) == []
    lower, upper = fieller_limits(pair.values, pair.covariance, 2)
    assert_allclose(fieller_set(pair, -INF, 2).intervals, [(lower, INF)])
    assert_allclose(fieller_set(pair, -2, INF).intervals, [(-INF, upper)])


def test_the_unit_of_a_ratio_follows_its_two_scales():
    assert ratio_unit(Joint(np.array([3.0, -5]), np.diag([16.0, 144]))) == pytest.approx(5 / 13)
    for values in ([0.0, 2], [2.0, 0]):
        assert ratio_unit(Joint(np.array(values), np.zeros((2, 2)))) == 1


def test_difference_of_correlated_ratios_by_delta_and_mover():
    pairs, difference = Joint(VALUES, COVARIANCE), 30 / 7 - 11 / 5
    (v1, v10), (_, v0) = slopes(VALUES) @ COVARIANCE @ slopes(VALUES).T
    delta = stats.norm(difference, math.sqrt(v1 + v0 - 2 * v10)).interval(0.9)
    assert_allclose(ratio_difference_set(pairs, "delta", 0.1).intervals, [delta])

    (l1, u1), (l0, u0) = (
        fieller_limits(VALUES[s], COVARIANCE[s, s], stats.norm.isf(0.05))
        for s in (slice(2), slice(2, 4))
    )
    rho = v10 / math.sqrt(v1 * v0)
    below, above = (
        math.sqrt(a * a + b * b - 2 * rho * a * b)
        for a, b in [(30 / 7 - l1, u0 - 11 / 5), (u1 - 30 / 7, 11 / 5 - l0)]
    )
    expected = [(difference - below, difference + above)]
    assert_allclose(ratio_difference_set(pairs, "fieller", 0.1).intervals, expected)
    weak = replace(pairs, values=VALUES * [1, 1, 1, 0.1])
    assert ratio_difference_set(weak, "fieller", 0.1).intervals == ((-INF, INF),)


def test_studentised_difference_of_ratios():
    rng = np.random.default_rng(0)
    draws = rng.multivariate_normal(VALUES, COVARIANCE, 99)
    covariances = COVARIANCE * rng.uniform(0.5, 2, (99, 1, 1))

    def difference(values, covariance):
        gradient = np.subtract(*slopes(values))
        se = math.sqrt(gradient @ covariance @ gradient)
        return values[0] / values[1] - values[2] / values[3], se

    value, se = difference(VALUES, COVARIANCE)
    values, errors = np.transpose(list(map(difference, draws, covariances)))
    pivots = np.sort((values - value) / errors)
    found = ratio_difference_set(
        Joint(VALUES, COVARIANCE, INF, draws, covariances), "bootstrap-t", 0.1
    )
    assert_allclose(found.intervals, [value - se * pivots[[94, 4]]])


def test_negating_the_numerators_reflects_the_difference():
    signs = np.array([-1, 1, -1, 1])
    found = ratio_difference_set(Joint(VALUES, COVARIANCE), "fieller", 0.1)
    negated = Joint(VALUES * signs, COVARIANCE * np.outer(signs, signs))
    expected = [(-found.upper, -found.lower)]
    assert_allclose(ratio_difference_set(negated, "fieller", 0.1).intervals, expected)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize(
    ("x", "y"), [(3000, 700), (-30, 7), (30, 1), (-30, 1), (30, 1.91), (-30, 1.89)]
)
def test_draws_on_a_circle_give_fiellers_set(x, y, unit):
    # Every projection of the circle has the same quantiles, here -1.9 and 1.9.
    angles = np.linspace(0, 2 * math.pi, 2000, endpoint=False)
    circle = 1.9 / math.cos(0.05 * math.pi) * np.c_[np.cos(angles), np.sin(angles)]
    scale, values = np.array([unit, 1]), np.array([x, y])
    pair = Joint(values * scale, np.diag(scale**2), draws=(values + circle) * scale)
    limits = fieller_limits(values, np.eye(2), 1.9)
    for found in (ratio_set(pair, "percentile", 0.1), fieller_set(pair, -1.9, 1.9)):
        assert found.is_bounded == (y > 1.9)
        ends = np.ravel(found.intervals) / unit
        ends = ends[np.isfinite(ends)]
        statistics = (x - ends * y) / np.hypot(1, ends)
        # Adjacent draws near the quantile differ by 0.001.
        assert_allclose(statistics, 1.9 * np.sign(x - limits * y), atol=0.001)
