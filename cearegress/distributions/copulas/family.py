"""What each copula family supplies. All arguments u and v are logits."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from scipy import optimize

from cearegress._arrays import Array
from cearegress.distributions import elementary as el
from cearegress.distributions.dual import Value, plain, where
from cearegress.distributions.parameters import Parameter


class Family:
    """An exchangeable copula. The first parameter sets Kendall's tau."""

    parameters: ClassVar[tuple[Parameter, ...]]

    def log_density(self, u: Value, v: Value, params: Sequence[Value]) -> Value:
        raise NotImplementedError

    def conditional(self, u: Value, v: Value, params: Sequence[Value]) -> Value:
        """The logit of P(V <= v | U = u), the h-function."""
        raise NotImplementedError

    def log_quadrant(
        self, u: Value, v: Value, params: Sequence[Value], u_above: bool, v_above: bool
    ) -> Value:
        """The log-probability that U and V each lie below their value, or above it."""
        raise NotImplementedError

    def tau(self, theta: Array) -> Array:
        raise NotImplementedError

    def theta(self, tau: float) -> float:
        """The inverse of `tau`, or the nearest limit if the family cannot reach this tau."""
        parameter = self.parameters[0]

        def excess(linked: float) -> float:
            return float(self.tau(np.asarray(parameter.natural(linked)))) - tau

        low, high = parameter.bounds
        assert parameter.limits is not None
        if excess(low) >= 0 or excess(high) <= 0:
            return parameter.limits[int(excess(high) <= 0)]
        return float(parameter.natural(optimize.brentq(excess, low, high, xtol=1e-14)))


class Symmetric(Family):
    """A family for either sign of dependence, which reflecting one variable only negates."""

    def log_cdf(self, u: Value, v: Value, params: Sequence[Value]) -> Value:
        raise NotImplementedError

    def log_quadrant(
        self, u: Value, v: Value, params: Sequence[Value], u_above: bool, v_above: bool
    ) -> Value:
        params = params if u_above == v_above else [-params[0], *params[1:]]
        return self.log_cdf(-u if u_above else u, -v if v_above else v, params)


class OneSided(Family):
    """A family for positive dependence, which is independence at its lower limit."""

    def given_below(self, u: Value, v: Value, theta: Value) -> Value:
        """The logit of P(V <= v | U <= u)."""
        raise NotImplementedError

    def log_quadrant(
        self, u: Value, v: Value, params: Sequence[Value], u_above: bool, v_above: bool
    ) -> Value:
        if u_above and v_above:
            # Independence plus the excess over it, which is most accurate with u the smaller.
            ordered = plain(u) < plain(v)
            u, v = where(ordered, u, v), where(ordered, v, u)
            excess = el.expit(-v) - el.expit(-self.given_below(u, v, params[0]))
            return el.log(el.expit(-u) * el.expit(-v) + el.expit(u) * excess)
        if u_above:
            u, v = v, u
        logit = self.given_below(u, v, params[0])
        return -el.softplus(-u) - el.softplus(logit if u_above or v_above else -logit)


class Independence(Family):
    parameters = ()

    def log_density(self, u: Value, v: Value, params: Sequence[Value]) -> Value:
        return 0.0 * u * v

    def conditional(self, u: Value, v: Value, params: Sequence[Value]) -> Value:
        return v + 0.0 * u

    def log_quadrant(
        self, u: Value, v: Value, params: Sequence[Value], u_above: bool, v_above: bool
    ) -> Value:
        return -el.softplus(u if u_above else -u) - el.softplus(v if v_above else -v)
