"""Elementary functions that stay accurate in the tails, with their derivatives.

Probabilities travel as logits, log(p / (1 - p)): one number that keeps both tails, and whose
negative is the complement.
"""

import math

import numpy as np
from scipy import special

from cearegress._arrays import Array
from cearegress.distributions.dual import Value, chain, plain

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# Below this, exp(x) is lost beside 1.
_NEGLIGIBLE = -37.0


def exp(x: Value) -> Value:
    value = np.exp(plain(x))
    return chain(value, (x, value))


def expm1(x: Value) -> Value:
    value = np.expm1(plain(x))
    return chain(value, (x, lambda: value + 1))


def log(x: Value) -> Value:
    return chain(np.log(plain(x)), (x, lambda: 1 / plain(x)))


def log1p(x: Value) -> Value:
    return chain(np.log1p(plain(x)), (x, lambda: 1 / (1 + plain(x))))


def sqrt(x: Value) -> Value:
    value = np.sqrt(plain(x))
    return chain(value, (x, lambda: 0.5 / value))


def sinh(x: Value) -> Value:
    return chain(np.sinh(plain(x)), (x, lambda: np.cosh(plain(x))))


def tanh(x: Value) -> Value:
    value = np.tanh(plain(x))
    return chain(value, (x, lambda: 1 - value * value))


def log_gamma(x: Value) -> Value:
    return chain(special.gammaln(plain(x)), (x, lambda: special.digamma(plain(x))))


def _softplus(x: Array) -> Array:
    # Several times faster than numpy.logaddexp.
    return np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x)))


def softplus(x: Value) -> Value:
    """log(1 + exp(x)), which is minus the log of the probability whose logit is -x."""
    value = _softplus(plain(x))
    return chain(value, (x, lambda: -np.expm1(-value)))


def log_softplus(x: Value) -> Value:
    """log(softplus(x))."""
    inner = _softplus(np.maximum(plain(x), _NEGLIGIBLE))
    value = np.where(plain(x) < _NEGLIGIBLE, plain(x), np.log(inner))
    return chain(value, (x, lambda: -np.expm1(-inner) / inner))


def expit(x: Value) -> Value:
    """The probability whose logit is x."""
    value = np.exp(-_softplus(-plain(x)))
    return chain(value, (x, lambda: value * (1 - value)))


def log_add(x: Value, y: Value) -> Value:
    """log(exp(x) + exp(y))."""
    a, b = plain(x), plain(y)
    value = np.maximum(a, b) + np.log1p(np.exp(-np.abs(a - b)))
    return chain(value, (x, lambda: np.exp(a - value)), (y, lambda: np.exp(b - value)))


def log1p_scaled(factor: Value, log_size: Value) -> Value:
    """log(1 + factor * exp(log_size)), for any factor from zero up."""
    with np.errstate(divide="ignore"):
        value = _softplus(np.log(plain(factor)) + plain(log_size))
    return chain(
        value,
        (factor, lambda: np.exp(plain(log_size) - value)),
        (log_size, lambda: -np.expm1(-value)),
    )


def log_exprel(x: Value) -> Value:
    """log((exp(x) - 1) / x), which is smooth through zero."""
    at = plain(x)
    size = np.maximum(np.abs(at), 1e-150)
    fall = -np.expm1(-size)

    def slope() -> Array:
        odd = np.where(size < 1e-2, size / 12 - size * size * size / 720, 1 / fall - 1 / size - 0.5)
        return 0.5 + np.copysign(odd, at)

    return chain(np.maximum(at, 0.0) + np.log(fall / size), (x, slope))


def logit_of_survival(log_hazard: Value) -> Value:
    """The logit of exp(-exp(log_hazard))."""
    return -(log_hazard + log_exprel(exp(log_hazard)))


def logit_from_tail(log_tail: Array, upper: Array) -> Array:
    """The logit of a probability, from the log of itself or, where ``upper``, its complement."""
    logit = log_tail - np.log1p(-np.exp(log_tail))
    return np.where(upper, -logit, logit)


def logit_slope(log_density: Array, logit: Array) -> Array:
    """The derivative of a distribution function's logit: f / (F (1 - F))."""
    size = np.abs(logit)
    return np.exp(log_density + size) * (1 + np.exp(-size)) ** 2


def normal_logit(z: Value) -> Value:
    """The logit of the standard normal distribution function."""
    at = plain(z)
    log_density = -at * at / 2 - LOG_ROOT_TWO_PI
    log_tail = np.log(special.erfcx(np.abs(at) / math.sqrt(2)) / 2) - at * at / 2
    value = logit_from_tail(log_tail, at > 0)
    return chain(value, (z, lambda: logit_slope(log_density, value)))


def normal_score(logit: Value) -> Value:
    """The inverse of `normal_logit`."""
    at = plain(logit)
    z = np.copysign(special.ndtri_exp(-_softplus(np.abs(at))), at)
    return chain(z, (logit, lambda: 1 / logit_slope(-z * z / 2 - LOG_ROOT_TWO_PI, at)))
