"""Estimates together with all that is known about their uncertainty."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg, special

from cearegress._arrays import Array
from cearegress.inference.freedom import Freedom, degrees, fewest_degrees, transformed
from cearegress.inference.skewness import Skewness, lean, narrowed


def reference_cdf(statistic: Array | float, df: float) -> Array:
    """Student's t distribution function; the normal one when ``df`` is infinite."""
    return special.ndtr(statistic) if math.isinf(df) else special.stdtr(df, statistic)


def reference_quantile(probability: float, df: float) -> float:
    """The inverse of `reference_cdf`."""
    if math.isinf(df) or probability in (0.0, 1.0):
        return float(special.ndtri(probability))
    return float(special.stdtrit(df, probability))


def standardised(difference: Array | float, se: Array | float) -> Array:
    """``difference / se``, taking no difference with no uncertainty as zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.equal(difference, 0) & ~np.isnan(se), 0.0, np.divide(difference, se))


def root(variance: Array | float) -> Array:
    """The square root of a variance that rounding may have left just below zero."""
    return np.sqrt(np.maximum(variance, 0.0))


def skewness_constant(second: Array | float, third: Array | float) -> Array:
    """The BCa acceleration, from the sums of squares and cubes of patients' influences."""
    return standardised(third, 6 * root(second) ** 3)


@dataclass(frozen=True)
class Scalar:
    """One estimate. ``draw_se`` holds each draw's own standard error.

    ``signed_root`` is the likelihood-ratio test of a null value. ``profile_limits`` replaces it
    for an estimate that finds its own limits for a critical value. ``skewness`` holds the two
    figures of the small-sample method. For a complier effect, ``itt`` holds the intention-to-treat
    effect and the share of compliers, whose ratio it is.
    """

    value: float
    se: float
    df: float = math.inf
    draws: Array | None = None
    draw_se: Array | None = None
    acceleration: float = 0.0
    signed_root: Callable[[float], float] | None = None
    profile_limits: Callable[[float], tuple[float, float]] | None = None
    skewness: tuple[float, ...] = ()
    itt: "Joint | None" = None

    @property
    def tested(self) -> "Scalar":
        """The estimate by which its sign is judged: any intention-to-treat effect, or itself."""
        if self.itt is None:
            return self
        own = self.itt.scalar(1, 0)
        return replace(self, value=own.value, se=own.se, itt=None)

    def quantile_reaching_zero(self, sign: float) -> float:
        """The t quantile at which the lower limit of ``sign`` times the estimate is zero."""
        distance = sign * float(standardised(self.value, self.se))
        return narrowed(distance, lean(self.skewness, -sign)) if self.skewness else distance

    def probability_positive(self) -> float:
        """The share of draws above zero, ties counting half.

        Without draws it is the level at which the one-sided interval reaches zero.
        """
        if self.draws is None:
            sign = math.copysign(1.0, (own := self.tested).value)
            quantile = np.maximum(own.quantile_reaching_zero(sign), 0.0)
            return float(reference_cdf(sign * quantile, self.df))
        return float(np.mean(self.draws > 0) + np.mean(self.draws == 0) / 2)

    def pivots(self) -> Array:
        """Each draw's distance from the estimate, in its own standard errors."""
        assert self.draws is not None and self.draw_se is not None
        return standardised(self.draws - self.value, self.draw_se)


@dataclass(frozen=True)
class Joint:
    """A short vector of estimates, from which linear combinations are taken.

    ``influence_moments`` holds the second and third moment sums of the patients' influences.
    ``profile(weights, null)`` is the signed likelihood root for a combination of the estimates.
    For complier effects, ``itt`` holds the intention-to-treat ones and then the share of compliers.
    """

    values: Array
    covariance: Array
    df: Freedom = math.inf
    draws: Array | None = None
    draw_covariances: Array | None = None
    influence_moments: tuple[Array, Array] | None = None
    profile: Callable[[Array, float], float] | None = None
    skewness: Skewness | None = None
    itt: "Joint | None" = None

    def _itt_of(self, matrix: Array) -> "Joint | None":
        return None if self.itt is None else self.itt.linear(linalg.block_diag(matrix, 1.0))

    @property
    def has_variance(self) -> bool:
        """False if the data cannot show how uncertain these estimates are."""
        return not np.isnan(self.covariance).any()

    @property
    def fewest_df(self) -> float:
        """The smallest degrees of freedom among the estimates."""
        return fewest_degrees(self.df, np.eye(len(self.values)))

    def linear(self, matrix: Array) -> "Joint":
        """The estimates ``matrix @ values``."""
        moments, profile = self.influence_moments, self.profile
        if moments is not None:
            third = np.einsum("ijk,ai,bj,ck->abc", moments[1], *[matrix] * 3, optimize=True)
            moments = (matrix @ moments[0] @ matrix.T, third)
        return Joint(
            matrix @ self.values,
            matrix @ self.covariance @ matrix.T,
            transformed(self.df, matrix),
            None if self.draws is None else self.draws @ matrix.T,
            None if self.draw_covariances is None else matrix @ self.draw_covariances @ matrix.T,
            moments,
            None if profile is None else lambda weights, null: profile(weights @ matrix, null),
            None if self.skewness is None else self.skewness.linear(matrix),
            self._itt_of(matrix),
        )

    def scalar(self, *weights: float) -> Scalar:
        """The weighted sum of the estimates."""
        vector = np.array(weights, dtype=float)
        draw_se, acceleration = None, 0.0
        if self.draw_covariances is not None:
            products = np.outer(vector, vector).ravel()
            draw_se = root(self.draw_covariances.reshape(-1, len(products)) @ products)
        if self.influence_moments is not None:
            second, third = self.influence_moments
            acceleration = float(
                skewness_constant(vector @ second @ vector, third @ vector @ vector @ vector)
            )
        return Scalar(
            float(self.values @ vector),
            float(root(vector @ self.covariance @ vector)),
            degrees(self.df, vector),
            None if self.draws is None else self.draws @ vector,
            draw_se,
            acceleration,
            None if self.profile is None else partial(self.profile, vector),
            skewness=() if self.skewness is None else self.skewness.of(vector),
            itt=self._itt_of(vector),
        )
