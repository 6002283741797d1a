"""statsmodels' families and links, as quasi-likelihoods that can be saved."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from cearegress._arguments import check_choice, check_number
from cearegress._arrays import Array
from cearegress.exceptions import CEAError, DataError

_POWERS = {"Gaussian": 0.0, "Poisson": 1.0, "Gamma": 2.0, "InverseGaussian": 3.0}


@dataclass(frozen=True)
class Family:
    """The names of a statsmodels family and link, and any parameters of the two."""

    family: str
    link: str
    var_power: float | None = None
    alpha: float | None = None
    power: float | None = None


@dataclass(frozen=True)
class GLMOptions:
    """Each outcome's family."""

    cost: Family
    effect: Family


_BY_NAME = {
    "gamma": Family("Gamma", "Log"),
    "gaussian": Family("Gaussian", "Identity"),
    "poisson": Family("Poisson", "Log"),
    "tweedie": Family("Tweedie", "Log", var_power=1.5),
    "inverse_gaussian": Family("InverseGaussian", "Log"),
    "binomial": Family("Binomial", "Logit"),
}
_LINKS = ("Identity", "Log", "Sqrt", "InversePower", "InverseSquared", "Power")
_LINKS_OF_SHARES = ("Logit", "Probit", "CLogLog", "LogLog", "Cauchy")


def describe_family(name: str, family: Any) -> Family:
    """A family, given by name or as a statsmodels object, as plain values."""
    if isinstance(family, str):
        return _BY_NAME[check_choice(name, family, _BY_NAME)]
    kind = type(family).__name__
    if kind not in (*_POWERS, "Tweedie", "Binomial", "NegativeBinomial") or type(
        family
    ) is not getattr(families, kind):
        raise CEAError(
            f"{name} must be a name such as 'gamma', or an instance of a statsmodels family, such "
            f"as sm.families.Gamma(sm.families.links.Log()), not {family!r:.80}."
        )
    # statsmodels' lower-case aliases are subclasses of these.
    classes = (
        {item.__name__ for item in type(family.link).__mro__[:2]}
        if type(family.link).__name__.islower()
        else {type(family.link).__name__}
    )
    link = next(
        (item for item in (*_LINKS, *_LINKS_OF_SHARES) if item in classes),
        type(family.link).__name__,
    )
    return Family(
        kind,
        check_choice(f"The link of {name}", link, (*_LINKS, *_LINKS_OF_SHARES)),
        check_number("var_power", family.var_power) if kind == "Tweedie" else None,
        check_number("alpha", family.alpha) if kind == "NegativeBinomial" else None,
        check_number("power", family.link.power) if link == "Power" else None,
    )


class QuasiFamily:
    """A link and a variance function. Only the mean has to be right, so zeros are welcome."""

    def __init__(self, described: Family) -> None:
        self.name, self._alpha = described.family, described.alpha or 0.0
        self._power = _POWERS.get(self.name, described.var_power)
        self.is_linear = (described.family, described.link) == ("Gaussian", "Identity")
        self._is_log = described.link == "Log" and bool(self._power)
        arguments = [] if described.power is None else [described.power]
        self.link = getattr(links, described.link)(*arguments)
        numbers = {
            "var_power": described.var_power,
            "alpha": described.alpha,
            "power": described.power,
        }
        shown = (f"{name} {value:g}" for name, value in numbers.items() if value is not None)
        self.title = ", ".join([self.name, f"{described.link} link", *shown])

    def check(self, outcome: Any, y: Array) -> None:
        """Refuse outcomes that the variance function cannot describe."""
        outside = (y < 0) & (self._power != 0) | (y > 1) & (self.name == "Binomial")
        if outside.any():
            takes = "values from 0 to 1" if self.name == "Binomial" else "no negative values"
            raise DataError(
                f"The outcome {outcome!r} holds {y[outside][0]:g}, but the {self.name} family "
                f"takes {takes}. If it is a code for a missing value, make it NaN. Use the "
                "'gaussian' family otherwise."
            )

    def mean(self, eta: Array) -> Array:
        return self.link.inverse(eta)

    def terms(self, y: Array, eta: Array) -> tuple[Array, Array, Array, Array]:
        """The quasi-likelihood, its slope in ``eta``, and its observed and expected curvature."""
        if self.is_linear:
            residuals, ones = y - eta, np.ones_like(eta)
            return -(residuals**2) / 2, residuals, ones, ones
        if self._is_log and self._power == 2:
            ratio = y * np.exp(-eta)
            return -ratio - eta, ratio - 1, ratio, np.ones_like(eta)
        mu, slope = self.mean(eta), self.link.inverse_deriv(eta)
        variance, rise = self.variance(mu)
        pull, expected = (y - mu) / variance, slope**2 / variance
        bend = mu if self._is_log else self.link.inverse_deriv2(eta)
        observed = expected - pull * (bend - expected * rise)
        return self.quasi_likelihood(y, mu), pull * slope, observed, expected

    def variance(self, mu: Array) -> tuple[Array, Array]:
        """The variance function and its derivative; NaN for a mean outside the family."""
        if self._power == 0:
            return np.ones_like(mu), np.zeros_like(mu)
        mu = np.where(mu > 0, mu, np.nan)
        if self._power is not None:
            return mu**self._power, self._power * mu ** (self._power - 1)
        bend = -1.0 if self.name == "Binomial" else self._alpha
        return np.where(1 + bend * mu > 0, mu * (1 + bend * mu), np.nan), 1 + 2 * bend * mu

    def quasi_likelihood(self, y: Array, mu: Array) -> Array:
        """The integral of (y - mu) / V(mu), up to a function of y."""
        if self._power == 0:
            return -((y - mu) ** 2) / 2
        if self._power is not None:
            first, second = (
                np.log(mu) if p == 0 else mu**p / p for p in (1 - self._power, 2 - self._power)
            )
            return y * first - second
        bend = -1.0 if self.name == "Binomial" else self._alpha
        return special.xlogy(y, mu) - special.xlog1py(y + 1 / bend, bend * mu)
