import math

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import cearegress as cea
from cearegress.inference.combinations import Joint
from cearegress.inference.fieller import fieller_set
from cearegress.inference.ratios import ratio_set
from tests.helpers import NEW, published, sur

INF = math.inf
scores = st.floats(-8, 8).map(lambda x: round(x, 3))
correlations = st.floats(-0.95, 0.95)
units = st.sampled_from([1e-6, 1.0, 1e9])


def pair(x, y, rho, unit=1.0):
    return Joint(np.array([x * unit, y]), np.array([[unit**2, rho * unit], [rho * unit, 1.0]]))


@given(scores, scores, correlations, units, st.floats(-3, -0.5), st.floats(0.5, 3))
def test_fieller_set_is_its_definition(x, y, rho, unit, low, high):
    found = fieller_set(pair(x, y, rho, unit), low, high)
    for ratio in np.tan(np.linspace(-1.57, 1.57, 101)):
        statistic = (x - ratio * y) / math.sqrt(1 - 2 * ratio * rho + ratio**2)
        if min(abs(statistic - low), abs(statistic - high)) > 1e-7:
            assert (ratio * unit in found) == (low <= statistic <= high)


@pytest.mark.parametrize(
    ("x", "y", "intervals"),
    [
        (0, 2.5, [(-4 / 3, 4 / 3)]),
        (2.5, 0, [(-INF, -0.75), (0.75, INF)]),
        (1, 1, [(-INF, INF)]),
        (1, 2, [(-0.75, INF)]),
        (1, -2, [(-INF, 0.75)]),
    ],
)
def test_every_shape_by_hand(x, y, intervals):
    found = fieller_set(pair(x, y, 0), -2, 2)
    assert_allclose(found.intervals, intervals)
    assert found.is_bounded == (abs(y) > 2)


def test_very_precise_and_certain_estimates():
    precise = published(1e4, 1, 1e-5, 1e-9)
    margins = [precise.icer(method).upper.item() - 1e4 for method in ("fieller", "delta", "exact")]
    assert_allclose(margins, 1.959964 * math.sqrt(2) * 1e-5, rtol=1e-5)
    assert published(10, 2, 0, 0).icer().confidence_set.item().intervals == ((5, 5),)
    fixed_price = published(10, 2, 0, 0.5).icer().iloc[0]
    assert_allclose([fixed_price.lower, fixed_price.upper], 10 / (2 + np.array([1, -1]) * 0.979982))


def test_sets_print_readably():
    assert str(fieller_set(pair(2.5, 0, 0), -2, 2)) == "(-inf, -0.75] and [0.75, inf)"


@pytest.mark.parametrize(
    ("cost", "effect", "quadrant"),
    [
        (5, 5, "north-east"),
        (-5, 5, "dominant"),
        (0, 5, "dominant"),
        (5, -5, "dominated"),
        (5, 0, "dominated"),
        (-5, -5, "south-west"),
        (0, 0, "no difference"),
    ],
)
def test_quadrants(cost, effect, quadrant):
    assert published(cost, effect, 1, 1).icer().quadrant.item() == quadrant


def test_conf_int_warns_of_rays():
    res = published(3, 1, 1, 1)
    with pytest.warns(cea.UnboundedSetWarning, match=r"icer\(\)"):
        assert res.conf_int(method="fieller").iloc[0].tolist() == [-INF, INF]


class TestNormalRatio:
    @given(scores, scores, correlations, st.floats(-20, 20))
    def test_cdf_and_pdf_against_quadrature(self, x, y, rho, at):
        ratio = cea.NormalRatio([x, y], [[1, rho], [rho, 1]])
        sd = math.sqrt(1 - rho**2)

        def over_denominator(function):
            def integrand(v):
                return function((at * v - x - rho * (v - y)) / sd, v) * math.exp(
                    -((v - y) ** 2) / 2
                )

            pieces = [np.linspace(0, end, 6001) for end in (-17, 17)]
            parts = [
                abs(integrate.simpson(np.vectorize(integrand)(v + 1e-300 * v[-1]), x=v))
                for v in pieces
            ]
            return sum(parts) / math.sqrt(2 * math.pi)

        below = over_denominator(lambda z, v: math.erfc(-math.copysign(1, v) * z / 2**0.5) / 2)
        density = over_denominator(lambda z, v: abs(v) * math.exp(-z * z / 2) / sd)
        assert ratio.cdf(at) == pytest.approx(below, abs=1e-5)
        assert ratio.pdf(at) == pytest.approx(density / math.sqrt(2 * math.pi), abs=1e-5)

    @given(scores, scores, correlations, units, st.floats(0.001, 0.999))
    def test_ppf_inverts_cdf(self, x, y, rho, unit, level):
        estimates = pair(x, y, rho, unit)
        ratio = cea.NormalRatio(estimates.values, estimates.covariance)
        assert ratio.cdf(ratio.ppf(level)) == pytest.approx(level, abs=1e-10)

    def test_central_case_is_cauchy(self):
        ratio, cauchy = cea.NormalRatio([0, 0], [[4, 1.2], [1.2, 1]]), stats.cauchy(1.2, 1.6)
        points = np.array([-INF, -30, 0, 1.2, 7, INF])
        assert_allclose(ratio.cdf(points), cauchy.cdf(points))
        assert_allclose(ratio.pdf(points), cauchy.pdf(points), atol=1e-30)
        assert_allclose(ratio.ppf([0, 0.1, 0.5, 1]), cauchy.ppf([0, 0.1, 0.5, 1]))

    def test_refusals(self):
        with pytest.raises(cea.CEAError, match="positive definite"):
            cea.NormalRatio([1, 1], [[1, 1], [1, 1]])
        with pytest.raises(cea.CEAError, match="from 0 to 1"):
            cea.NormalRatio([1, 1], np.eye(2)).ppf(95)


class TestBootstrapSets:
    @staticmethod
    def normal_draws(x, y, rho, unit=1.0):
        base = pair(x, y, rho, unit)
        noise = stats.qmc.MultivariateNormalQMC([0, 0], [[1, rho], [rho, 1]], seed=0).random(2**12)
        covariances = np.broadcast_to(base.covariance, (len(noise), 2, 2))
        draws = base.values + noise * [unit, 1]
        return Joint(base.values, base.covariance, draws=draws, draw_covariances=covariances)

    @pytest.mark.parametrize("method", ["percentile", "bca", "bootstrap-t", "bootstrap-fieller"])
    @given(scores, scores, st.floats(-0.8, 0.8), units)
    def test_normal_draws_give_fiellers_set_in_every_quadrant(self, method, x, y, rho, unit):
        assume(x or y)
        found = ratio_set(self.normal_draws(x, y, rho, unit), method, 0.05)
        inner, outer = (fieller_set(pair(x, y, rho, unit), -z, z) for z in (1.85, 2.07))
        for ratio in unit * np.tan(np.linspace(-1.57, 1.57, 61)):
            assert (ratio in inner) <= (ratio in found) <= (ratio in outer)

    @pytest.mark.parametrize("y", [9, -9])
    def test_one_sign_of_effect_gives_the_ordinary_percentile_interval(self, y):
        estimates = self.normal_draws(2, y, 0.3)
        ratios = np.sort(estimates.draws[:, 0] / estimates.draws[:, 1])
        found = ratio_set(estimates, "percentile", 0.05)
        assert_allclose(found.intervals, [(ratios[101], ratios[-102])], rtol=1e-12)

    @pytest.mark.parametrize("method", ["percentile", "bca", "bootstrap-t"])
    def test_limits_are_where_net_benefit_changes_significance(self, trial, method):
        boot = sur(trial).bootstrap(1999, rng=1)
        upper = boot.icer(method, alpha=0.2).upper[NEW]
        inb = boot.inb([upper * 0.9999, upper * 1.0001], method, alpha=0.2)
        assert inb.lower.iloc[0] < 0 < inb.lower.iloc[1]
        assert inb.pvalue.iloc[0] >= 0.2 - 1e-9 and inb.pvalue.iloc[1] <= 0.2 + 1e-9
        if method == "percentile":
            assert boot.ceac(upper)[NEW].item() == pytest.approx(0.9, abs=1e-3)

    def test_bootstrap_fieller_uses_signed_quantiles(self):
        estimates = self.normal_draws(20, 10, 0.0)
        skewed = Joint(
            estimates.values,
            estimates.covariance,
            draws=estimates.draws - [math.sqrt(5), 0],
            draw_covariances=estimates.draw_covariances,
        )
        found = ratio_set(skewed, "bootstrap-fieller", 0.05)
        statistics = [(20 - 10 * r) / math.hypot(1, r) for r in found.intervals[0]]
        assert_allclose(statistics, [0.96, -2.96], atol=0.03)


def test_contrast_of_cost_effectiveness_ratios():
    data = cea.datasets.simulate_trial(2000, rng=5)
    res = sur(data, "cost + qaly ~ arm")
    arms = res.rce("delta")
    contrast = res.rce("delta", contrast=True).loc[NEW]
    assert contrast.estimate == pytest.approx(arms.estimate.diff()[NEW])
    width = contrast.upper - contrast.lower
    assert width == pytest.approx(math.hypot(*(arms.upper - arms.lower)))

    boot = sur(data).bootstrap(1999, rng=1)
    draws = boot.draws().pivot(index="draw", columns="arm")
    differences = np.sort((draws.cost / draws.effect).diff(axis=1)["usual care"] * -1)
    percentile = boot.rce("percentile", contrast=True)[["lower", "upper"]].iloc[0]
    assert_allclose(percentile, differences[[49, -50]])
    for method in ("fieller", "exact", "bca", "bootstrap-t", "bootstrap-fieller"):
        limits = boot.rce(method, contrast=True)[["lower", "upper"]].iloc[0]
        assert_allclose(limits, percentile, atol=0.08 * width)
