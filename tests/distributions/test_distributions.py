import itertools

import mpmath as mp
import numpy as np
import pytest
import pyvinecopulib as pv
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import expit, logit

from cearegress.distributions import log_gamma
from cearegress.distributions.copulas import COPULAS
from cearegress.distributions.dual import partial, variable
from cearegress.distributions.incomplete_beta import student_logit, student_score
from cearegress.distributions.margins import MARGINS
from tests.helpers import assert_digits

DEPENDENT = [name for name in COPULAS if name != "independence"]
EXTENTS = list(itertools.product([-1, 0, 1], repeat=2))


def parameters(name, strength):
    copula = COPULAS[name]
    tau = strength * copula.sign if copula.one_sided else -strength
    return [copula.theta(tau), 4.0][: len(copula.parameters)]


@pytest.mark.parametrize("strength", [0.05, 0.4, 0.8])
@pytest.mark.parametrize("name", DEPENDENT)
def test_copulas_against_pyvinecopulib(name, strength):
    copula, params = COPULAS[name], parameters(name, strength)
    family = name.rstrip("0123456789")
    peer = pv.Bicop(
        family=getattr(pv.BicopFamily, family),
        rotation=int(name[len(family) :] or 0),
        parameters=np.array(params)[:, None],
    )
    points = np.random.default_rng(0).uniform(0.02, 0.98, (50, 2))

    def ours(*extents):
        return np.exp(copula.log_probability(*logit(points.T), params, *extents))

    assert_allclose(ours(0, 0), peer.pdf(points), rtol=1e-7, atol=1e-12)
    assert_allclose(ours(0, -1), peer.hfunc1(points), atol=1e-9)
    assert_allclose(ours(-1, 0), peer.hfunc2(points), atol=1e-9)
    assert_allclose(ours(-1, -1), peer.cdf(points), atol=1e-9)
    assert_allclose([ours(0, -1) + ours(0, 1), ours(-1, 0) + ours(1, 0)], 1)
    assert_allclose([ours(-1, -1) + ours(-1, 1), ours(-1, -1) + ours(1, -1)], points.T)
    assert_allclose(ours(1, 1) + ours(1, -1), 1 - points[:, 0])
    assert copula.tau(params[0]) == pytest.approx(peer.tau, abs=1e-7)
    assert abs(copula.tau(params[0])) == pytest.approx(strength)


CDFS = {
    "clayton": lambda u, v, t: (u**-t + v**-t - 1) ** (-1 / t),
    "gumbel": lambda u, v, t: mp.exp(-(((-mp.log(u)) ** t + (-mp.log(v)) ** t) ** (1 / t))),
    "joe": lambda u, v, t: 1 - ((1 - u) ** t + (1 - v) ** t - ((1 - u) * (1 - v)) ** t) ** (1 / t),
    "frank": lambda u, v, t: -mp.log(1 + mp.expm1(-t * u) * mp.expm1(-t * v) / mp.expm1(-t)) / t,
}


@pytest.mark.parametrize(
    ("name", "theta"),
    [
        *(("clayton", t) for t in (1e-9, 30.0)),
        *((name, t) for name in ("gumbel", "joe") for t in (1 + 1e-9, 25.0)),
        *(("frank", t) for t in (-300.0, 1e-9, 300.0)),
    ],
)
def test_archimedean_tails_against_mpmath(name, theta):
    for u, v in [(-27.0, -27.0), (-20.0, 3.0), (0.5, -25.0), (15.0, 14.0), (22.0, -8.0)]:
        with mp.workdps(1500):
            x, y, h = 1 / (1 + mp.exp(-u)), 1 / (1 + mp.exp(-v)), mp.mpf(10) ** -400
            c = [[CDFS[name](x + i * h, y + j * h, mp.mpf(theta)) for j in (0, 1)] for i in (0, 1)]
            given_u = (c[1][0] - c[0][0]) / h
            expected = {
                (0, 0): (c[1][1] - c[1][0] - c[0][1] + c[0][0]) / h**2,
                (0, -1): given_u,
                (0, 1): 1 - given_u,
                (-1, -1): c[0][0],
                (-1, 1): x - c[0][0],
                (1, 1): 1 - x - y + c[0][0],
            }
            expected = {key: float(mp.log(value)) for key, value in expected.items()}
        for extents, value in expected.items():
            ours = COPULAS[name].log_probability(np.array(u), np.array(v), [theta], *extents)
            assert ours == pytest.approx(value, abs=1e-7), (u, v, extents)


@pytest.mark.parametrize(("name", "params"), [("gaussian", [-0.6]), ("student", [0.95, 2.7])])
def test_elliptical_quadrants_integrate_the_h_function(name, params):
    copula = COPULAS[name]
    for u, v in [(-20.0, -15.0), (-3.0, 3.0), (1e-7, 0.0), (8.0, -30.0)]:
        grid = np.linspace(u - 60, u, 24_001)
        terms = np.exp(copula.log_probability(grid, v, params, 0, -1)) * stats.logistic.pdf(grid)
        expected = np.log(integrate.simpson(terms, x=grid))
        assert copula.log_probability(u, v, params, -1, -1) == pytest.approx(expected, abs=1e-7)


def test_recorded_copula_values():
    cases = [
        ("frank", -5.0, 0.3, 0.6),
        ("frank", 40.0, 0.95, 0.95),
        ("clayton", 30.0, 1e-12, 1e-12),
    ]
    values = [COPULAS[n].log_probability(logit(u), logit(v), [t]) for n, t, u, v in cases]
    assert_digits([*values, COPULAS["frank"].theta(-0.6)], "0.372 2.443 29.656 -7.93")


@pytest.mark.parametrize("name", ["gaussian", "frank", "clayton", "gumbel90", "joe180"])
def test_independence_is_reached_exactly(name):
    u, v = np.array([[-600.0, -1, 30], [2, -40, 35]])
    theta = variable(COPULAS[name].theta(0.0), 0)
    density = COPULAS[name].log_probability(u, v, [theta])
    assert_allclose(density.value, 0, atol=1e-10)
    assert np.isfinite(partial(density, 0)).all()


@pytest.mark.parametrize("name", [*DEPENDENT[:3], "clayton", "gumbel90", "joe270"])
@given(st.floats(-9, 9), st.floats(-9, 9), st.floats(0.02, 0.7), st.sampled_from(EXTENTS))
def test_copula_derivatives(name, u, v, strength, extents):
    inputs = np.array([u, v, *parameters(name, strength)])

    def function(values):
        return COPULAS[name].log_probability(values[0], values[1], values[2:], *extents)

    exact = function([variable(x, i) for i, x in enumerate(inputs)])
    for i, step in enumerate(1e-5 * np.eye(len(inputs))):
        numerical = (function(inputs + step) - function(inputs - step)) / 2e-5
        assert partial(exact, i) == pytest.approx(numerical, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("name", DEPENDENT)
def test_samples_have_the_copula(name):
    copula, params = COPULAS[name], parameters(name, 0.6)
    u, v = copula.sample(20_000, params, np.random.default_rng(1))
    for x, y in itertools.product([-2.0, 0.3, 2.0], repeat=2):
        expected = np.exp(copula.log_probability(x, y, params, -1, -1))
        assert np.mean((u <= x) & (v <= y)) == pytest.approx(expected, abs=0.014)
    assert stats.kendalltau(u, v)[0] == pytest.approx(copula.tau(params[0]), abs=0.015)


@given(st.floats(-300, 300), st.floats(2, 101))
def test_student_quantile_inverts_its_distribution(level, df):
    x = student_score(np.array([level]), df)
    assert student_logit(x, df) == pytest.approx(level, rel=1e-10, abs=1e-12)
    assert stats.t.sf(abs(x), df) == pytest.approx(expit(-abs(level)), rel=1e-8, abs=0)


def scipy_gengamma(b, s, q):
    return stats.gengamma(1 / q**2, q / s, scale=np.exp(b) * (q**2) ** (s / q))


PEERS = [
    ("normal", [2.0], lambda b, s: stats.norm(b, s)),
    ("lognormal", [1.3], lambda b, s: stats.lognorm(s, scale=np.exp(b))),
    ("weibull", [2.0], lambda b, s: stats.weibull_min(1 / s, scale=np.exp(b))),
    *(("gamma", [s], lambda b, s: stats.gamma(s**-2, scale=np.exp(b) * s**2)) for s in (0.1, 2)),
    *(("gengamma", [0.6, q], scipy_gengamma) for q in (-1.2, -0.17, 0.1, 0.5, 3.0)),
    ("beta", [6.0], lambda b, k: stats.beta(k * expit(b), k * expit(-b))),
]


@pytest.mark.parametrize(("name", "shapes", "make"), PEERS)
def test_margins_against_scipy(name, shapes, make):
    margin, peer = MARGINS[name](), make(0.7, *shapes)
    levels = np.array([[1e-9, 1e-4, 0.05, 0.4, 0.8, 0.999, 1 - 1e-7]])
    y = peer.ppf(levels)
    x, jacobian = margin.transform(y)
    inputs = [np.array([[value]]) for value in (0.7, *shapes)]
    duals = [variable(value, i) for i, value in enumerate(inputs)]
    exact = margin.evaluate(x, duals[0], duals[1:])
    assert_allclose(exact[0].value + jacobian, peer.logpdf(y), rtol=1e-9)
    assert_allclose(exact[1].value, np.log(peer.cdf(y) / peer.sf(y)), rtol=1e-8)
    assert_allclose(margin.quantile(exact[1].value, 0.7, shapes), y, rtol=1e-7)
    assert margin.mean(0.7, shapes) == pytest.approx(peer.mean(), rel=1e-10)
    for i, step in enumerate(1e-5 * np.eye(len(inputs))):
        up, down = ([a + sign * b for a, b in zip(inputs, step, strict=True)] for sign in (1, -1))
        numerical = np.subtract(*(margin.evaluate(x, at[0], at[1:]) for at in (up, down))) / 2e-5
        assert_allclose([partial(item, i) for item in exact], numerical, rtol=2e-6, atol=1e-7)
    if name != "gengamma":
        location, matched = margin.from_moments(peer.mean(), peer.std())
        assert_allclose([location, *matched], [0.7, *shapes])


@pytest.mark.parametrize("q", [-2, -0.0201, -0.0199, 0.005, 0.0199, 0.15, 0.17, 1, 7])
def test_generalized_gamma_tails_against_mpmath(q):
    w = np.array([[-300, -45, -6, -1, 0, 0.5, 4, 9, 45]], dtype=float)
    w = w[:, q * w[0] < 30]
    shape = np.array([[float(q)]])
    ours = log_gamma.logit(w, shape, log_gamma.log_density(w, shape))
    with mp.workdps(60):
        a = 1 / mp.mpf(q) ** 2
        for point, found in zip(w[0], ours[0], strict=True):
            x = a * mp.exp(q * mp.mpf(point))
            front = mp.exp(a * mp.log(x) - x - mp.loggamma(a))
            if x < a + 6 * mp.sqrt(a):
                lower = front / a * mp.hyp1f1(1, a + 1, x, maxterms=10**6)
                expected = mp.log(lower / (1 - lower))
            else:
                rest = mp.quad(
                    lambda t, x=x: mp.exp((a - 1) * mp.log1p(t / x) - t), [0, 10, 100, 1e4]
                )
                expected = mp.log(x / (front * rest) - 1)
            assert found == pytest.approx(np.sign(q) * float(expected), rel=1e-9, abs=1e-10)


@pytest.mark.parametrize("q", [0.0, 1e-12, -1e-7])
def test_generalized_gamma_passes_through_the_lognormal(q):
    x, shape = np.array([[-6.0, -1, 0, 2, 7]]), variable(np.array([[q]]), 0)
    general, lognormal = MARGINS["gengamma"](), MARGINS["lognormal"]()
    density, level = general.evaluate(x, 0.0, [1.0, shape])
    assert_allclose([density.value, level.value], lognormal.evaluate(x, 0.0, [1.0]), atol=1e-4)
    # The first terms of the Edgeworth expansion.
    assert_allclose(partial(density, 0), -(x**3) / 6, atol=1e-4)
    slope = stats.norm.pdf(x) * (x * x + 2) / 6 / (stats.norm.cdf(x) * stats.norm.sf(x))
    assert_allclose(partial(level, 0), slope, rtol=1e-5)
    mean = general.mean(0.0, [0.8, shape])
    assert_allclose(
        [mean.value, partial(mean, 0) / mean.value],
        [[[np.exp(0.32)]], [[-0.4 - 0.512 / 6]]],
        rtol=1e-6,
    )


def test_infinite_mean_is_not_a_number():
    assert np.isnan(MARGINS["gengamma"]().mean(0.0, [np.array(1.0), np.array(-1.0)]))
