"""The standardised generalized gamma: W such that a exp(q W) is Gamma(a), with a = 1 / q**2.

It is standard normal at q = 0, and everything here is smooth through that point.
"""

import math

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval
from scipy import special

from cearegress._arrays import Array
from cearegress.distributions.dual import Dual, Value, chain, differenced, plain
from cearegress.distributions.elementary import (
    LOG_ROOT_TWO_PI,
    log1p,
    logit_from_tail,
    logit_slope,
)

_NEAR_NORMAL = 0.02
# The power series is used for shapes up to this, where the upper tail is not yet lost in 1 - P.
_SERIES_SHAPE = 40.0
_SERIES_TAIL = 1e-5
_POWERS = 8

_REMAINDER = [1 / math.factorial(k + 2) for k in range(9)]
_REMAINDER_SLOPE = [k / math.factorial(k + 2) for k in range(1, 10)]
_STIRLING = np.array([1 / 12, -1 / 360, 1 / 1260, -1 / 1680])
_GROWTH = np.array([(-1) ** k / (k * (k - 1)) for k in range(2, 10)])
# Taylor coefficients of the first two terms of Temme's uniform expansion.
_TEMME_0 = [-1 / 3, 1 / 12, -2 / 135, 1 / 864, 1 / 2835, -139 / 777600, 1 / 25515]
_TEMME_1 = [-1 / 540, -1 / 288, 1 / 378, -77 / 77760, 1 / 4860]


def _stirling_error(inverse: Value) -> Value:
    """log Gamma(a) less Stirling's approximation, as a function of 1 / a."""
    small = plain(inverse) < 0.04
    a, x = 1 / np.where(small, 1.0, plain(inverse)), plain(inverse)
    value = special.gammaln(a) - (a - 0.5) * np.log(a) + a - LOG_ROOT_TWO_PI
    slope = a * a * (np.log(a) - special.digamma(a)) - a / 2
    if np.any(small):
        value = np.where(small, x * polyval(x * x, _STIRLING), value)
        slope = np.where(small, polyval(x * x, _STIRLING * [1, 3, 5, 7]), slope)
    return chain(value, (inverse, slope))


def _exp_remainder(t: Array) -> Array:
    """(exp(t) - 1 - t) / t**2."""
    return np.where(np.abs(t) < 0.1, polyval(t, _REMAINDER), (np.expm1(t) - t) / (t * t))


def log_density(w: Value, q: Value) -> Value:
    """The log-density of W."""
    at, shape = plain(w), plain(q)
    t = shape * at
    rise = np.expm1(t)
    if np.min(np.abs(shape)) >= _NEAR_NORMAL:
        bowl = (rise - t) / (shape * shape)
        curve = chain(
            bowl, (w, lambda: rise / shape), (q, lambda: (at * rise / shape - 2 * bowl) / shape)
        )
    else:
        with np.errstate(invalid="ignore", divide="ignore"):
            remainder = _exp_remainder(t)
            direct = (rise / t - 2 * remainder) / t
            slope = np.where(np.abs(t) < 0.1, polyval(t, _REMAINDER_SLOPE), direct)
        curve = chain(at * at * remainder, (w, at * (1 + t * remainder)), (q, at * at * at * slope))
    return (-LOG_ROOT_TWO_PI - _stirling_error(q * q)) - curve


def log_mean_factor(sigma: Value, q: Value) -> Value:
    """log E[exp(sigma W)]; NaN where that mean is infinite."""
    t = sigma * q
    at = np.where(plain(t) > -1, plain(t), np.nan)
    t, small = chain(at, (t, 1.0)), np.abs(at) < 0.01
    safe = np.where(small, 1.0, at)
    value = ((1 + safe) * np.log1p(safe) - safe) / (safe * safe)
    slope = (np.log1p(safe) / safe - 2 * value) / safe
    if np.any(small):
        value = np.where(small, polyval(at, _GROWTH), value)
        slope = np.where(small, polyval(at, polyder(_GROWTH)), slope)
    growth = chain(value, (t, slope))
    correction = _stirling_error(q * q / (1 + t)) - _stirling_error(q * q)
    return sigma * sigma * growth - log1p(t) / 2 + correction


def logit(w: Value, q: Value, density: Array) -> Value:
    """The logit of W's distribution function, given its log-density at ``w``."""
    at, shape = plain(w), np.asarray(plain(q))
    wanted = isinstance(q, Dual)
    with np.errstate(all="ignore"):
        if shape.ndim > 1 and shape.shape[-1] == 1 and np.ndim(at) == shape.ndim:
            value, slope, hard = _by_series(at, shape, density, wanted)
        else:
            value, slope = (np.empty(np.shape(density)) for _ in range(2))
            hard = np.ones(value.shape, dtype=bool)
        if hard.any():
            points, shapes = (np.broadcast_to(x, hard.shape)[hard] for x in (at, shape))
            value[hard] = _anywhere(points, shapes)
            if wanted:
                slope[hard] = differenced(lambda s: _anywhere(points, s), shapes, 1e-5)
    return chain(value, (w, lambda: logit_slope(density, value)), (q, slope))


def _by_series(w: Array, q: Array, density: Array, wanted: bool) -> tuple[Array, Array, Array]:
    """The logit, its derivative in q, and where the series cannot give them.

    With one shape for each row of points, the series' coefficients are shared, and a matrix
    product sums it several times faster than SciPy evaluates P(a, x) alone.
    """
    usable = q * q * _SERIES_SHAPE > 1
    q = np.where(usable, q, 1.0)
    a, t = 1 / (q * q), q * w
    x = a * np.exp(t)
    reach = a + 4.5 * np.sqrt(a) + 6
    limit = np.fmin(x.max(axis=-1, keepdims=True), reach)
    terms = np.max(np.maximum(limit - a, 0) + 8 * np.sqrt(limit), where=usable, initial=0) + 10
    blocks = math.ceil(terms / _POWERS)

    inverses = 1 / (a + np.arange(blocks * _POWERS))
    inverses[..., 0] = 1.0
    coefficients = np.cumprod(inverses, axis=-1)
    inverses[..., 0] = 0.0
    rows = [coefficients, coefficients * np.cumsum(inverses, axis=-1)][: 1 + wanted]
    table = np.stack(rows, axis=-2).reshape(*q.shape[:-1], -1, _POWERS)
    powers = np.empty((_POWERS, *x.shape))
    powers[0], powers[1] = 1.0, x
    for k in range(2, _POWERS):
        np.multiply(powers[k - 1], x, out=powers[k])
    parts = np.empty((len(rows) * blocks, *x.shape))
    np.matmul(table, np.moveaxis(powers, 0, -2), out=np.moveaxis(parts, 0, -2))
    parts = parts.reshape(len(rows), blocks, *x.shape)
    stride, sums = powers[-1] * x, parts[:, -1]
    for block in range(blocks - 2, -1, -1):
        sums *= stride
        sums += parts[:, block]

    log_lower = density + np.log(sums[0] * np.abs(q))
    upper = 1 - np.exp(log_lower)
    sign = np.sign(q)
    hard = ~((upper > _SERIES_TAIL) & (x <= reach) & usable)
    slope = log_lower
    if wanted:
        by_shape = t + (np.log(a) - special.digamma(a + 1)) - sums[1] / sums[0]
        slope = (sign * a) * ((w - 2 / q) / sums[0] - (2 / q) * by_shape) / upper
    return sign * (log_lower - np.log(upper)), slope, hard


def _anywhere(w: Array, q: Array) -> Array:
    """The logit at any points, given as vectors."""
    near = np.abs(q) < _NEAR_NORMAL
    if not near.any():
        return _by_incomplete_gamma(w, q)
    value = np.empty(len(w))
    value[near] = _near_normal(w[near], q[near])
    value[~near] = _by_incomplete_gamma(w[~near], q[~near])
    return value


def _near_normal(w: Array, q: Array) -> Array:
    z = w * np.sqrt(2 * _exp_remainder(q * w))
    eta, rise = q * z, np.expm1(q * w)
    small = np.abs(eta) < 0.1
    first = np.where(small, polyval(eta, _TEMME_0), 1 / rise - 1 / eta)
    closed = 1 / eta**3 - 1 / rise**3 - 1 / rise**2 - 1 / (12 * rise)
    second = np.where(small, polyval(eta, _TEMME_1), closed)
    third = np.where(small, 25 / 6048, 0.0)
    correction = q * (first + q * q * (second + q * q * third))
    mills = special.erfcx(np.abs(z) / math.sqrt(2)) * math.sqrt(math.pi / 2)
    log_tail = np.log(mills + np.where(z > 0, correction, -correction)) - z * z / 2
    return logit_from_tail(log_tail - LOG_ROOT_TWO_PI, z > 0)


def _by_incomplete_gamma(w: Array, q: Array) -> Array:
    a = 1 / (q * q)
    log_x = np.log(a) + q * w
    x = np.exp(log_x)
    upper = w * q > 0
    tail = np.empty(len(w))
    tail[upper] = special.gammaincc(a[upper], x[upper])
    tail[~upper] = special.gammainc(a[~upper], x[~upper])
    log_tail = np.log(tail)
    lost = (tail < 1e-290) | (x < 1e-290)
    if lost.any():
        a, x, log_x = a[lost], x[lost], log_x[lost]
        # Past underflow, a short continued fraction or series is exact to rounding.
        fraction, series = np.zeros(len(a)), np.ones(len(a))
        for k in range(80, 0, -1):
            fraction = k * (a - k) / (x + 2 * k + 1 - a + fraction)
            series = 1 + series * x / (a + k)
        rest = np.where(upper[lost], 1 / (x + 1 - a + fraction), series / a)
        log_tail[lost] = a * log_x - x - special.gammaln(a) + np.log(rest)
    return np.sign(q) * logit_from_tail(log_tail, upper)
