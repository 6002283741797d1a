"""The marginal distributions of cost and effect."""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from scipy import optimize, special

from cearegress._arrays import Array
from cearegress.distributions import elementary as el
from cearegress.distributions import log_gamma
from cearegress.distributions.dual import Value, chain, plain
from cearegress.distributions.incomplete_beta import beta_logit
from cearegress.distributions.inversion import invert
from cearegress.distributions.parameters import Parameter

_SIGMA = Parameter("sigma", "log")


class Margin:
    """A family with a location, which a formula sets, and one or two shapes.

    Methods take outcomes as `transform` leaves them, on the scale of the location.
    """

    shapes: ClassVar[tuple[Parameter, ...]] = (_SIGMA,)
    location: ClassVar[str]
    positive: ClassVar[bool] = True

    def transform(self, y: Array) -> tuple[Array, Array]:
        """The outcome on the location's scale, and the log of that map's derivative."""
        logged = np.log(y)
        return logged, -logged

    def restore(self, x: Array) -> Array:
        """The inverse of `transform`."""
        return np.exp(x)

    def evaluate(
        self, x: Array, location: Value, shapes: Sequence[Value], with_logit: bool = True
    ) -> tuple[Value, Value]:
        """The log-density of the transformed outcome, and the logit of its distribution."""
        log_sigma = el.log(shapes[0])
        density, logit = self._standard((x - location) / shapes[0], shapes, with_logit)
        return density - log_sigma, logit

    def _standard(self, w: Value, shapes: Sequence[Value], with_logit: bool) -> tuple[Value, Value]:
        raise NotImplementedError

    def mean(self, location: Value, shapes: Sequence[Value]) -> Value:
        """The mean of the outcome itself; NaN where it is infinite."""
        raise NotImplementedError

    def quantile(self, logit: Array, location: Array, shapes: Sequence[Array]) -> Array:
        """The outcome at which the distribution function has this logit."""
        w = invert(lambda w: self._standard(w, shapes, True)[1], logit, el.normal_score(logit))
        return self.restore(location + shapes[0] * w)

    def start(self, residuals: Array) -> tuple[float, tuple[float, ...]]:
        """A shift of the location, and shapes, that roughly fit residuals on its scale."""
        return float(residuals.mean()), (float(residuals.std()),)

    def from_moments(self, mean: float, sd: float) -> tuple[float, tuple[float, ...]] | None:
        """The location and shapes with this mean and standard deviation, if they exist."""
        return None


class Normal(Margin):
    location = "the mean"
    positive = False

    def transform(self, y: Array) -> tuple[Array, Array]:
        return y, np.zeros_like(y)

    def restore(self, x: Array) -> Array:
        return x

    def _standard(self, w: Value, shapes: Sequence[Value], with_logit: bool) -> tuple[Value, Value]:
        at = plain(w)
        density = chain(-at * at / 2 - el.LOG_ROOT_TWO_PI, (w, lambda: -at))
        return density, el.normal_logit(w) if with_logit else 0.0

    def mean(self, location: Value, shapes: Sequence[Value]) -> Value:
        return location

    def from_moments(self, mean: float, sd: float) -> tuple[float, tuple[float, ...]]:
        return mean, (sd,)


class Lognormal(Margin):
    location = "the mean of the log"
    _standard = Normal._standard

    def mean(self, location: Value, shapes: Sequence[Value]) -> Value:
        return el.exp(location + shapes[0] * shapes[0] / 2)

    def from_moments(self, mean: float, sd: float) -> tuple[float, tuple[float, ...]]:
        variance = math.log1p((sd / mean) ** 2)
        return math.log(mean) - variance / 2, (math.sqrt(variance),)


class Weibull(Margin):
    """``sigma`` is the reciprocal of the usual shape."""

    location = "the log of the scale"

    def _standard(self, w: Value, shapes: Sequence[Value], with_logit: bool) -> tuple[Value, Value]:
        return w - el.exp(w), -el.logit_of_survival(w) if with_logit else 0.0

    def mean(self, location: Value, shapes: Sequence[Value]) -> Value:
        return el.exp(location + el.log_gamma(1 + shapes[0]))

    def start(self, residuals: Array) -> tuple[float, tuple[float, ...]]:
        sigma = float(residuals.std()) * math.sqrt(6) / math.pi
        # The maximum likelihood shift, so that no outlier starts far up the steep right side.
        return sigma * _log_mean_exp(residuals / sigma), (sigma,)

    def from_moments(self, mean: float, sd: float) -> tuple[float, tuple[float, ...]]:
        target = math.log1p((sd / mean) ** 2)
        sigma = optimize.brentq(
            lambda s: math.lgamma(1 + 2 * s) - 2 * math.lgamma(1 + s) - target, 0, 50, xtol=1e-14
        )
        return math.log(mean) - math.lgamma(1 + sigma), (sigma,)


class GeneralizedGamma(Margin):
    """Prentice's form: ``q`` is 1 for the Weibull, ``sigma`` for the gamma, 0 for the lognormal."""

    shapes: ClassVar[tuple[Parameter, ...]] = (_SIGMA, Parameter("q", "identity", (-8.0, 8.0)))
    location = "the location of the log"

    def _standard(self, w: Value, shapes: Sequence[Value], with_logit: bool) -> tuple[Value, Value]:
        density = log_gamma.log_density(w, shapes[-1])
        return density, log_gamma.logit(w, shapes[-1], plain(density)) if with_logit else 0.0

    def mean(self, location: Value, shapes: Sequence[Value]) -> Value:
        return el.exp(location + log_gamma.log_mean_factor(*shapes))

    def start(self, residuals: Array) -> tuple[float, tuple[float, ...]]:
        spread = float(residuals.std())
        skewness = float(np.mean((residuals - residuals.mean()) ** 3)) / spread**3
        q = -math.copysign(min(max(0.9 * abs(skewness), 0.05), 1.2), skewness)
        sigma = spread * abs(q) / math.sqrt(special.polygamma(1, 1 / q**2))
        return sigma / q * _log_mean_exp(q * residuals / sigma), (sigma, q)


class Gamma(GeneralizedGamma):
    """``sigma`` is the coefficient of variation, so the usual shape is 1 / sigma**2."""

    shapes = (_SIGMA,)
    location = "the log of the mean"

    def mean(self, location: Value, shapes: Sequence[Value]) -> Value:
        return el.exp(location)

    def start(self, residuals: Array) -> tuple[float, tuple[float, ...]]:
        shift = _log_mean_exp(residuals)
        gap = shift - float(residuals.mean())
        shape = (3 - gap + math.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
        return shift, (1 / math.sqrt(shape),)

    def from_moments(self, mean: float, sd: float) -> tuple[float, tuple[float, ...]]:
        return math.log(mean), (sd / mean,)


class Beta(Margin):
    """On (0, ``top``), with shapes m * precision and (1 - m) * precision for a mean m * top."""

    shapes = (Parameter("precision", "log"),)
    location = "the logit of the mean"

    def __init__(self, top: float = 1.0) -> None:
        self.top = top

    def transform(self, y: Array) -> tuple[Array, Array]:
        return np.log(y / (self.top - y)), -np.log(y * (self.top - y) / self.top)

    def restore(self, x: Array) -> Array:
        return self.top * special.expit(x)

    def evaluate(
        self, x: Array, location: Value, shapes: Sequence[Value], with_logit: bool = True
    ) -> tuple[Value, Value]:
        a, b = el.expit(location) * shapes[0], el.expit(-location) * shapes[0]
        constant = el.log_gamma(shapes[0]) - el.log_gamma(a) - el.log_gamma(b)
        density = constant - a * el.softplus(-x) - b * el.softplus(x)
        return density, beta_logit(a, b, special.expit(x)) if with_logit else 0.0

    def mean(self, location: Value, shapes: Sequence[Value]) -> Value:
        return self.top * el.expit(location)

    def quantile(self, logit: Array, location: Array, shapes: Sequence[Array]) -> Array:
        a, b = (special.expit(sign * location) * shapes[0] for sign in (1, -1))
        tail = special.expit(-np.abs(logit))
        share = np.where(
            logit < 0, special.betaincinv(a, b, tail), 1 - special.betaincinv(b, a, tail)
        )
        return self.top * share

    def start(self, residuals: Array) -> tuple[float, tuple[float, ...]]:
        return float(residuals.mean()), (1 + 4 / float(residuals.var()),)

    def from_moments(self, mean: float, sd: float) -> tuple[float, tuple[float, ...]] | None:
        precision = mean * (self.top - mean) / sd**2 - 1
        return (math.log(mean / (self.top - mean)), (precision,)) if precision > 0 else None


def _log_mean_exp(values: Array) -> float:
    top = float(values.max())
    return top + math.log(np.exp(values - top).mean())


MARGINS: dict[str, type[Margin]] = {
    "normal": Normal,
    "gamma": Gamma,
    "lognormal": Lognormal,
    "weibull": Weibull,
    "gengamma": GeneralizedGamma,
    "beta": Beta,
}
