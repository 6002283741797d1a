"""The beta and Student distribution functions, as logits."""

import numpy as np
from scipy import special

from cearegress._arrays import Array
from cearegress.distributions.dual import Value, chain, differenced, plain
from cearegress.distributions.elementary import (
    log,
    log1p,
    log_gamma,
    logit_from_tail,
    logit_slope,
    softplus,
)

_RELATIVE_STEP = 1e-4


def _step(shape: Array) -> Array:
    """A share of the distance over which a shape moves the distribution by its own spread."""
    return _RELATIVE_STEP * np.minimum(shape, np.sqrt(shape))


def _log_incomplete_beta(a: Array, b: Array, x: Array) -> Array:
    value = np.asarray(special.betainc(a, b, x))
    lost = value < 1e-290
    result = np.asarray(np.log(np.where(lost, 1.0, value)))
    if lost.any():
        a, b, x = (np.broadcast_to(item, lost.shape)[lost] for item in (a, b, x))
        front = a * np.log(x) + b * np.log1p(-x) - np.log(a) - special.betaln(a, b)
        result[lost] = front + np.log(special.hyp2f1(a + b, 1, a + 1, x))
    return result


def _beta_logit(a: Array, b: Array, x: Array) -> Array:
    upper = x * (a + b) > a
    mirrored = (np.where(upper, b, a), np.where(upper, a, b), np.where(upper, 1 - x, x))
    return logit_from_tail(_log_incomplete_beta(*mirrored), upper)


def beta_logit(a: Value, b: Value, x: Array) -> Value:
    """The logit of the Beta(a, b) distribution function."""
    first, second = plain(a), plain(b)
    return chain(
        _beta_logit(first, second, x),
        (
            a,
            lambda: differenced(lambda s: _beta_logit(s, second, x), first, _step(first)),
        ),
        (
            b,
            lambda: differenced(lambda s: _beta_logit(first, s, x), second, _step(second)),
        ),
    )


def student_log_density(x: Value, df: Value) -> Value:
    """The log-density of Student's t."""
    constant = log_gamma((df + 1) / 2) - log_gamma(df / 2) - log(df * np.pi) / 2
    return constant - (df + 1) / 2 * log1p(x * x / df)


def _student_logit(x: Array, df: Array) -> Array:
    # Near zero the tail is close to a half, and only the central probability keeps its digits.
    central, square = np.abs(x) < 1, x * x
    with np.errstate(divide="ignore"):
        part = _log_incomplete_beta(
            np.where(central, 0.5, df / 2),
            np.where(central, df / 2, 0.5),
            np.where(central, square, df) / (df + square),
        )
        log_tail = np.where(central, np.log1p(-np.exp(part)), part) - np.log(2)
    return logit_from_tail(log_tail, x > 0)


def _student_slopes(x: Array, df: Array, logit: Array) -> tuple[Value, Value]:
    return (
        lambda: logit_slope(student_log_density(x, df), logit),
        lambda: differenced(lambda s: _student_logit(x, s), df, _RELATIVE_STEP * df),
    )


def student_logit(x: Value, df: Value) -> Value:
    """The logit of Student's distribution function."""
    value = _student_logit(plain(x), plain(df))
    by_x, by_df = _student_slopes(plain(x), plain(df), value)
    return chain(value, (x, by_x), (df, by_df))


def student_score(logit: Value, df: Value) -> Value:
    """The inverse of `student_logit`."""
    at, freedom = plain(logit), plain(df)
    size = np.abs(at)
    # Newton's method on asinh(x), in which the logit is nearly a straight line.
    z = -special.ndtri_exp(-softplus(size))
    spread = np.expm1(z * z * (freedom - 1.5) / (freedom - 1) ** 2 / 2)
    angle = np.arcsinh(np.sqrt(freedom * spread) * np.sqrt(spread + 2))
    angle = np.minimum(angle, size / freedom + np.log(4 * freedom) / 2)
    for _ in range(12):
        x = np.sinh(angle)
        reached = _student_logit(x, freedom)
        step = (reached - size) / logit_slope(student_log_density(x, freedom), reached)
        step /= np.cosh(angle)
        angle = angle - step
        if not np.any(np.abs(step) > 1e-8):
            break
    x = np.copysign(np.sinh(angle), at)
    by_x, by_df = _student_slopes(x, freedom, at)
    return chain(x, (logit, lambda: 1 / by_x()), (df, lambda: -by_df() / by_x()))
