"""The Clayton, Gumbel, Joe and Frank copulas, arranged so that nothing cancels or overflows."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from cearegress._arrays import Array
from cearegress.distributions import elementary as el
from cearegress.distributions.copulas.family import OneSided, Symmetric
from cearegress.distributions.dual import Value
from cearegress.distributions.parameters import Parameter


class Clayton(OneSided):
    parameters = (Parameter("theta", "log1p", (0.0, 200.0)),)

    def _log_hazard(self, u: Value, v: Value, theta: Value) -> Value:
        """log(-log(C / u))."""
        size = el.log_softplus(-v) + el.log_exprel(theta * el.softplus(-v))
        size = size - theta * el.softplus(-u)
        return size - el.log_exprel(el.log1p_scaled(theta, size))

    def log_density(self, u: Value, v: Value, params: Sequence[Value]) -> Value:
        (theta,) = params
        hazard = el.exp(self._log_hazard(u, v, theta))
        front = el.log1p(theta) + (1 + theta) * el.softplus(-v) - theta * el.softplus(-u)
        return front - (1 + 2 * theta) * hazard

    def conditional(self, u: Value, v: Value, params: Sequence[Value]) -> Value:
        return el.logit_of_survival(el.log1p(params[0]) + self._log_hazard(u, v, params[0]))

    def given_below(self, u: Value, v: Value, theta: Value) -> Value:
        return el.logit_of_survival(self._log_hazard(u, v, theta))

    def tau(self, theta: Array) -> Array:
        return theta / (theta + 2)


class Gumbel(OneSided):
    """Written in x = -log u, y = -log v and A = (x**theta + y**theta)**(1 / theta)."""

    parameters = (Parameter("theta", "log", (1.0, 100.0)),)

    def _parts(self, u: Value, v: Value, theta: Value) -> tuple[Value, Value, Value]:
        """log x, log y and log(log(A / x))."""
        log_x, log_y = el.log_softplus(-u), el.log_softplus(-v)
        return log_x, log_y, el.log_softplus(theta * (log_y - log_x)) - el.log(theta)

    def log_density(self, u: Value, v: Value, params: Sequence[Value]) -> Value:
        (theta,) = params
        log_x, log_y, log_gap = self._parts(u, v, theta)
        gap = el.exp(log_gap)
        excess = el.exp(log_x + log_gap + el.log_exprel(gap))
        powers = (theta - 1) * (log_y - log_x - 2 * gap)
        return el.exp(log_y) - excess + powers + el.log1p_scaled(theta - 1, -log_x - gap)

    def conditional(self, u: Value, v: Value, params: Sequence[Value]) -> Value:
        (theta,) = params
        log_x, _, log_gap = self._parts(u, v, theta)
        size = log_x + el.log_exprel(el.exp(log_gap))
        return el.logit_of_survival(log_gap + size + el.log1p_scaled(theta - 1, -size))

    def given_below(self, u: Value, v: Value, theta: Value) -> Value:
        log_x, _, log_gap = self._parts(u, v, theta)
        return el.logit_of_survival(log_x + log_gap + el.log_exprel(el.exp(log_gap)))

    def tau(self, theta: Array) -> Array:
        return 1 - 1 / theta


class Joe(OneSided):
    """Written in a = (1 - u)**theta, b = (1 - v)**theta and S = a + b - ab."""

    parameters = (Parameter("theta", "log", (1.0, 200.0)),)

    def _parts(self, u: Value, v: Value, theta: Value) -> tuple[Value, Value, Value]:
        """The logits of a and b, and log(S / a - 1)."""
        a, b = (el.logit_of_survival(el.log(theta) + el.log_softplus(x)) for x in (u, v))
        return a, b, -theta * el.softplus(v) - a

    def log_density(self, u: Value, v: Value, params: Sequence[Value]) -> Value:
        (theta,) = params
        growth = el.softplus(self._parts(u, v, theta)[2])
        log_sum = growth - theta * el.softplus(u)
        powers = (1 / theta - 1) * growth - (theta - 1) * el.softplus(v)
        return powers + el.log1p_scaled(theta - 1, -log_sum)

    def conditional(self, u: Value, v: Value, params: Sequence[Value]) -> Value:
        (theta,) = params
        _, b, excess = self._parts(u, v, theta)
        size = el.log_softplus(b)
        return el.logit_of_survival(
            size + el.log1p_scaled(1 - 1 / theta, el.log_softplus(excess) - size)
        )

    def given_below(self, u: Value, v: Value, theta: Value) -> Value:
        a, b, excess = self._parts(u, v, theta)
        total = el.log_add(a, b + el.softplus(a))
        below = -el.softplus(el.logit_of_survival(el.log_softplus(-total) - el.log(theta)))
        log_gap = el.log_softplus(excess) - el.log(theta)
        return below - (log_gap + el.log_exprel(el.exp(log_gap)) - el.softplus(u))

    def tau(self, theta: Array) -> Array:
        step = 2 / theta - 1
        near = np.abs(step) < 1e-4
        quotient = (special.digamma(2 + step) - special.digamma(2)) / np.where(near, 1.0, step)
        return 1 - 2 / theta * np.where(near, special.polygamma(1, 2 + step / 2), quotient)


class Frank(Symmetric):
    """Written in two positive terms, A and B, whose ratio is the odds of the h-function."""

    parameters = (Parameter("theta", "asinh", (-400.0, 400.0)),)

    def _parts(self, u: Value, v: Value, theta: Value) -> tuple[Value, Value, Value]:
        """log A, log B and theta (u + v)."""
        log_v = -el.softplus(-v)
        first, second = theta * el.expit(u), theta * el.exp(log_v)
        log_a = log_v + el.log_exprel(-second) - first
        log_b = log_v - v + el.log_exprel(second - theta) - second
        return log_a, log_b, first + second

    def log_density(self, u: Value, v: Value, params: Sequence[Value]) -> Value:
        log_a, log_b, both = self._parts(u, v, params[0])
        return el.log_exprel(-params[0]) - both - 2 * el.log_add(log_a, log_b)

    def conditional(self, u: Value, v: Value, params: Sequence[Value]) -> Value:
        log_a, log_b, _ = self._parts(u, v, params[0])
        return log_a - log_b

    def log_cdf(self, u: Value, v: Value, params: Sequence[Value]) -> Value:
        (theta,) = params
        log_a, log_b, _ = self._parts(u, v, theta)
        whole = el.log_exprel(-theta)
        first, second = (el.log_exprel(-theta * el.expit(x)) - el.softplus(-x) for x in (u, v))
        return first + second - whole - el.log_exprel(el.log_add(log_a, log_b) - whole)

    def tau(self, theta: Array) -> Array:
        size = np.maximum(np.abs(theta), 0.1)
        fall = -np.expm1(-size)
        integral = np.pi**2 / 6 + size * np.log(fall) - special.spence(fall)
        series = theta / 9 - theta**3 / 900 + theta**5 / 52920
        closed = np.sign(theta) * (1 - 4 / size + 4 * integral / size**2)
        return np.where(np.abs(theta) < 0.1, series, closed)
