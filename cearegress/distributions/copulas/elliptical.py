"""The Gaussian and Student copulas."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from cearegress._arrays import Array
from cearegress.distributions import elementary as el
from cearegress.distributions.copulas.family import Symmetric
from cearegress.distributions.dual import Value, chain, differenced, plain
from cearegress.distributions.incomplete_beta import (
    student_log_density,
    student_logit,
    student_score,
)
from cearegress.distributions.parameters import Parameter

_CORRELATION = Parameter("theta", "atanh", (-0.9999, 0.9999))

# Gauss-Legendre panels, fine near zero, where the integrand is steep for points far in a tail.
_EDGES = np.array(
    [0, 0.002, 0.01, 0.04, 0.15, 0.4, *np.arange(1, 10, 0.75), 11, 13, 16, 20, 26, 38]
)
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(10)
_DEPTHS = (_EDGES[:-1, None] + np.diff(_EDGES)[:, None] * (_POINTS + 1) / 2).reshape(-1, 10)
_LOG_WEIGHTS = np.log(np.diff(_EDGES)[:, None] * _WEIGHTS / 2)


class Elliptical(Symmetric):
    """The first parameter is the correlation of the two scores."""

    def _score(self, logit: Value, params: Sequence[Value]) -> Value:
        raise NotImplementedError

    def _log_generator(self, distance: Array, params: Sequence[Array]) -> Array:
        """The log-probability that the squared Mahalanobis distance exceeds ``distance``."""
        raise NotImplementedError

    def tau(self, theta: Array) -> Array:
        return 2 / math.pi * np.arcsin(theta)

    def _log_growth(self, x: Array, y: Array, angle: Array, params: Sequence[Array]) -> Array:
        """The log of the derivative of C in atanh(correlation), by Plackett's identity."""
        odds = np.exp(2 * angle)
        distance = (1 + odds) * ((x + y) ** 2 / odds + (x - y) ** 2) / 4
        return self._log_generator(distance, params) - np.log(2 * math.pi * np.cosh(angle))

    def _log_cdf(self, u: Array, v: Array, params: Sequence[Array]) -> Array:
        # Integrating up from correlation -1 adds only positive terms, so tails keep their digits.
        x, y = self._score(u, params), self._score(v, params)
        top = np.arctanh(params[0])
        with np.errstate(divide="ignore"):
            total = np.log(-np.expm1(-np.maximum(u + v, 0))) - el.softplus(-u) - el.softplus(-v)
        shape = (-1,) + (1,) * np.ndim(x + y + top)
        for depths, weights in zip(_DEPTHS, _LOG_WEIGHTS, strict=True):
            terms = self._log_growth(x, y, top - depths.reshape(shape), params)
            terms += weights.reshape(shape)
            peak = terms.max(axis=0)
            total = np.logaddexp(total, peak + np.log(np.exp(terms - peak).sum(axis=0)))
        return total

    def log_cdf(self, u: Value, v: Value, params: Sequence[Value]) -> Value:
        first, second, given = plain(u), plain(v), [plain(item) for item in params]
        value = self._log_cdf(first, second, given)

        def by_logit(own: Array, other: Array) -> Array:
            log_h = -el.softplus(-self.conditional(own, other, given))
            return np.exp(log_h - el.softplus(own) - el.softplus(-own) - value)

        def by_correlation() -> Array:
            x, y = self._score(first, given), self._score(second, given)
            growth = self._log_growth(x, y, np.arctanh(given[0]), given)
            return np.exp(growth - value) / (1 - given[0] ** 2)

        def by_df() -> Array:
            return differenced(
                lambda df: self._log_cdf(first, second, [given[0], df]), given[1], 1e-4 * given[1]
            )

        return chain(
            value,
            (u, lambda: by_logit(first, second)),
            (v, lambda: by_logit(second, first)),
            *zip(params, (by_correlation, by_df), strict=False),
        )


class Gaussian(Elliptical):
    parameters = (_CORRELATION,)

    def _score(self, logit: Value, params: Sequence[Value]) -> Value:
        return el.normal_score(logit)

    def _log_generator(self, distance: Array, params: Sequence[Array]) -> Array:
        return -distance / 2

    def log_density(self, u: Value, v: Value, params: Sequence[Value]) -> Value:
        (rho,) = params
        y, spare = el.normal_score(v), 1 - rho * rho
        gap = y - rho * el.normal_score(u)
        return (y * y - gap * gap / spare - el.log(spare)) / 2

    def conditional(self, u: Value, v: Value, params: Sequence[Value]) -> Value:
        (rho,) = params
        gap = el.normal_score(v) - rho * el.normal_score(u)
        return el.normal_logit(gap / el.sqrt(1 - rho * rho))


class Student(Elliptical):
    parameters = (_CORRELATION, Parameter("df", "reciprocal", (2.0, 100.0)))

    def _score(self, logit: Value, params: Sequence[Value]) -> Value:
        return student_score(logit, params[1])

    def _log_generator(self, distance: Array, params: Sequence[Array]) -> Array:
        return special.xlog1py(-params[1] / 2, distance / params[1])

    def _given_u(self, u: Value, v: Value, params: Sequence[Value]) -> tuple[Value, Value, Value]:
        """V's score, and its standardised value and scale given U."""
        rho, df = params
        x, y = student_score(u, df), student_score(v, df)
        scale = el.sqrt((df + x * x) * ((1 - rho * rho) / (df + 1)))
        return y, (y - rho * x) / scale, scale

    def log_density(self, u: Value, v: Value, params: Sequence[Value]) -> Value:
        y, gap, scale = self._given_u(u, v, params)
        df = params[1]
        return student_log_density(gap, df + 1) - el.log(scale) - student_log_density(y, df)

    def conditional(self, u: Value, v: Value, params: Sequence[Value]) -> Value:
        return student_logit(self._given_u(u, v, params)[1], params[1] + 1)
