"""The distribution of a ratio of two correlated normal variables."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from cearegress._arguments import strict_keywords
from cearegress._arrays import Array
from cearegress.exceptions import CEAError


class NormalRatio:
    """The distribution of X / Y, where (X, Y) is bivariate normal.

    Its quantiles are the limits of ``icer(method="exact")``. The ratio has no mean or variance, and
    its density can have two modes. The distribution function is computed in closed form from Owen's
    T function.

    Parameters
    ----------
    mean : array_like of shape (2,)
        The means of X and Y, such as the incremental cost and effect.
    cov : array_like of shape (2, 2)
        Their covariance matrix, which must be positive definite.

    References
    ----------
    Galeone, C. and Pollastri, A. (2013). Cost-effectiveness ratio for comparing social and health
    policies. *Silesian Statistical Review* 11 (17), 123-131.

    Hinkley, D. V. (1969). On the ratio of two correlated normal random variables. *Biometrika* 56,
    635-639.

    Examples
    --------
    An incremental cost of 1,000 (standard error 200) over an effect of 0.5 (0.1):

    >>> import cearegress as cea
    >>> ratio = cea.NormalRatio([1000, 0.5], [[40000, 5], [5, 0.01]])
    >>> ratio.ppf([0.025, 0.975]).round(3).tolist()
    [1193.675, 3350.986]
    """

    @strict_keywords
    def __init__(self, mean: ArrayLike, cov: ArrayLike) -> None:
        centre, spread = np.asarray(mean, dtype=float), np.asarray(cov, dtype=float)
        if centre.shape != (2,) or spread.shape != (2, 2):
            raise CEAError("mean must hold two values, and cov must be a 2 by 2 matrix.")
        (var_x, cov_xy), (cov_yx, var_y) = spread
        if not (
            np.isfinite(centre).all()
            and np.isfinite(spread).all()
            and var_y > 0
            and var_x * var_y > cov_xy**2
            and abs(cov_xy - cov_yx) <= 1e-9 * math.sqrt(var_x * var_y)
        ):
            raise CEAError(
                "The exact distribution of a ratio needs finite means and a symmetric, positive "
                f"definite covariance, not {spread.tolist()}. Fieller's method needs less."
            )
        # X / Y = shift + scale * (a + Z1) / (b + Z2), with Z1 and Z2 independent and b >= 0.
        mean_x, mean_y = centre if centre[1] >= 0 else -centre
        self._shift = cov_xy / var_y
        sd_given_y = math.sqrt(var_x - cov_xy**2 / var_y)
        self._scale = sd_given_y / math.sqrt(var_y)
        self._a = (mean_x - self._shift * mean_y) / sd_given_y
        self._b = mean_y / math.sqrt(var_y)

    def _angle(self, value: ArrayLike) -> Array:
        """The arctangent of the standardised ratio, which maps the line to a bounded range."""
        return np.arctan((np.asarray(value, dtype=float) - self._shift) / self._scale)

    def _across_and_along(self, angle: Array | float) -> tuple[Array, Array]:
        """The mean's coordinates across and along the line through the origin at ``angle``."""
        cos, sin = np.cos(angle), np.sin(angle)
        return self._a * cos - self._b * sin, self._b * cos + self._a * sin

    def _cdf_of_angle(self, angle: Array | float) -> Array:
        across, along = self._across_and_along(angle)
        if self._b == 0:
            return 0.5 + 2 * special.owens_t(across, np.tan(angle))
        with np.errstate(divide="ignore"):
            slope = along / (across + 0.0)  # adding zero turns -0.0 into 0.0
        wedges = special.owens_t(across, slope) + special.owens_t(self._b, self._a / self._b)
        return 2 * wedges + (across < 0)

    def cdf(self, value: ArrayLike) -> Array:
        """The probability that the ratio is at most ``value``.

        Parameters
        ----------
        value : float or array_like
            Values of the ratio.

        Returns
        -------
        ndarray or float
            The probabilities, shaped like ``value``.

        Examples
        --------
        >>> import cearegress as cea
        >>> ratio = cea.NormalRatio([1000, 0.5], [[40000, 5], [5, 0.01]])
        >>> ratio.cdf([2000, 3000]).round(3).tolist()
        [0.5, 0.943]
        """
        # Rounding in the sum of Owen's T terms can stray outside [0, 1] by 1e-16.
        inside = np.clip(self._cdf_of_angle(self._angle(value)), 0.0, 1.0)
        return np.where(np.isinf(value), np.greater(value, 0), inside)[()]

    def pdf(self, value: ArrayLike) -> Array:
        """The density of the ratio at ``value``.

        Parameters
        ----------
        value : float or array_like
            Values of the ratio.

        Returns
        -------
        ndarray or float
            The densities, shaped like ``value``.

        Examples
        --------
        >>> import cearegress as cea
        >>> ratio = cea.NormalRatio([1000, 0.5], [[40000, 5], [5, 0.01]])
        >>> round(float(ratio.pdf(2000)), 6)
        0.000814
        """
        angle = self._angle(value)
        across, along = self._across_and_along(angle)
        folded_mean = np.exp(-(along**2) / 2) / math.pi + along * special.erf(
            along / math.sqrt(2)
        ) / math.sqrt(2 * math.pi)
        return np.exp(-(across**2) / 2) * folded_mean * np.cos(angle) ** 2 / self._scale

    def ppf(self, probability: ArrayLike) -> Array:
        """The quantiles of the ratio.

        Parameters
        ----------
        probability : array_like
            Values from 0 to 1.

        Returns
        -------
        ndarray or float
            The quantiles, shaped like ``probability``; infinite at 0 and 1.

        Examples
        --------
        >>> import cearegress as cea
        >>> ratio = cea.NormalRatio([1000, 0.5], [[40000, 5], [5, 0.01]])
        >>> ratio.ppf([0.25, 0.5, 0.75]).round().tolist()
        [1693.0, 2000.0, 2362.0]
        """
        levels = np.asarray(probability, dtype=float)
        if not ((levels >= 0) & (levels <= 1)).all():
            raise CEAError(f"probability must lie from 0 to 1, not {probability!r:.80}.")
        return np.reshape([self._quantile(level) for level in levels.ravel()], levels.shape)[()]

    def _quantile(self, level: float) -> float:
        def excess(angle: float) -> float:
            return float(self._cdf_of_angle(angle)) - level

        if level == 0 or excess(-math.pi / 2) >= 0:
            return -math.inf
        if level == 1 or excess(math.pi / 2) <= 0:
            return math.inf
        angle = optimize.brentq(excess, -math.pi / 2, math.pi / 2, xtol=1e-18, maxiter=500)
        return float(self._shift + self._scale * math.tan(angle))
