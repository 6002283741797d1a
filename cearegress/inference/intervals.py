"""Limits and p-values for one estimate, by each method.

The bootstrap methods are the percentile, the bias-corrected and accelerated (BCa) and the
studentised (bootstrap-t) interval. Each p-value inverts its own method's interval.

References
----------
Efron, B. (1987). Better bootstrap confidence intervals. *Journal of the American Statistical
Association* 82, 171-185.

Efron, B. and Tibshirani, R. J. (1993). *An Introduction to the Bootstrap*. Chapman & Hall.
"""

import math

import numpy as np
from scipy import special

from cearegress._arrays import Array
from cearegress.exceptions import BootstrapWarning, CEAError, warn
from cearegress.inference.combinations import (
    Scalar,
    reference_cdf,
    reference_quantile,
    standardised,
)
from cearegress.inference.confidence_set import ConfidenceSet
from cearegress.inference.fieller import fieller_set
from cearegress.inference.profile import profile_limits
from cearegress.inference.skewness import lean, widened

WALD_METHODS = ("wald", "delta")
SMALL_SAMPLE = "small-sample"
ANDERSON_RUBIN = "anderson-rubin"
RATIO_ONLY_METHODS = ("fieller", "exact", "bootstrap-fieller")
ANALYTIC_METHODS = (*WALD_METHODS, "fieller", "exact")
STUDENTISED_METHODS = ("bootstrap-t", "bootstrap-fieller")
BOOTSTRAP_METHODS = ("percentile", "bca", *STUDENTISED_METHODS)

ALTERNATIVES = {
    "two-sided": "two-sided",
    "larger": "larger",
    "greater": "larger",
    "smaller": "smaller",
    "less": "smaller",
}


def interval(
    estimate: Scalar, method: str, alpha: float, alternative: str = "two-sided"
) -> tuple[float, float]:
    """Confidence limits; a one-sided interval has one infinite end."""
    if math.isnan(estimate.se):
        return math.nan, math.nan
    tail = alpha / 2 if alternative == "two-sided" else alpha
    check_resolution(estimate, method, tail)
    lower, upper = limits(estimate, method, tail)
    return (
        -math.inf if alternative == "smaller" else lower,
        math.inf if alternative == "larger" else upper,
    )


def limits(estimate: Scalar, method: str, tail: float) -> tuple[float, float]:
    """The limits that each leave out the probability ``tail``."""
    if (found := anderson_rubin(estimate, method, tail)) is not None:
        return found.lower, found.upper
    if method in (*WALD_METHODS, ANDERSON_RUBIN):
        margin = -reference_quantile(tail, estimate.df) * estimate.se
        return estimate.value - margin, estimate.value + margin
    if method == SMALL_SAMPLE:
        quantile = -reference_quantile(tail, estimate.df)
        below, above = (widened(quantile, lean(estimate.skewness, side)) for side in (-1, 1))
        return estimate.value - below * estimate.se, estimate.value + above * estimate.se
    if method == "profile":
        critical = -reference_quantile(tail, estimate.df)
        if estimate.profile_limits is not None:
            return estimate.profile_limits(critical)
        assert estimate.signed_root is not None
        return profile_limits(estimate.signed_root, estimate.value, estimate.se, critical)
    assert estimate.draws is not None
    if method == "bootstrap-t":
        low, high = order_statistics(estimate.pivots(), tail, tail)
        return estimate.value - high * estimate.se, estimate.value - low * estimate.se
    tails = _bca_tails(estimate, tail) if method == "bca" else (tail, tail)
    return order_statistics(estimate.draws, *tails)


def anderson_rubin(estimate: Scalar, method: str, tail: float) -> ConfidenceSet | None:
    """The Anderson-Rubin set, if this is a complier effect and the method inverts that test.

    It is Fieller's set for the intention-to-treat effect over the share of compliers. The
    small-sample method gives it that method's critical values.
    """
    if estimate.itt is None or method not in (ANDERSON_RUBIN, SMALL_SAMPLE):
        return None
    quantile = -reference_quantile(tail, estimate.df)
    below, above = (widened(quantile, lean(estimate.skewness, side)) for side in (-1, 1))
    return fieller_set(estimate.itt, -above, below)


def order_statistics(draws: Array, below: float, above: float) -> tuple[float, float]:
    """The draws that cut off these tail shares.

    Without interpolation, limits commute with monotone maps: a ratio's limit is then exactly
    the willingness to pay at which the net benefit's limit is zero.
    """
    count = len(draws)
    low, high = (min(max(_rank(count, tail), 1), count) for tail in (below, above))
    ranks = [low - 1, count - high]
    lower, upper = np.partition(draws, ranks)[ranks]
    return float(lower), float(upper)


def _rank(count: int, tail: float) -> int:
    """The rank, from the nearer end, of the draw that cuts off the share ``tail``."""
    return math.floor((count + 1) * tail + 1e-9)


def check_resolution(estimate: Scalar, method: str, tail: float) -> None:
    """Refuse, or warn about, limits that lie beyond the most extreme draw."""
    if method not in (*BOOTSTRAP_METHODS, "credible") or estimate.draws is None:
        return
    count = len(estimate.draws)
    if _rank(count, tail) < 1:
        raise CEAError(
            f"{count:,} draws cannot give limits that leave out {tail:.3g} in a tail. "
            f"Use {math.ceil(1 / tail):,} at the very least, and 2,000 or more for a report."
        )
    if method == "bca" and _rank(count, min(_bca_tails(estimate, tail))) < 1:
        warn(
            f"A BCa limit lies beyond the most extreme of the {count:,} replicates, so the "
            "interval is too short. Raise reps, or use method='bootstrap-t'.",
            BootstrapWarning,
        )


def _median_bias(estimate: Scalar) -> float:
    """BCa's bias correction z0: the normal score of the share of draws below the estimate."""
    assert estimate.draws is not None
    below = np.count_nonzero(estimate.draws < estimate.value)
    tied = np.count_nonzero(estimate.draws == estimate.value)
    return float(special.ndtri((below + tied / 2 + 0.5) / (len(estimate.draws) + 1)))


def _bca_tails(estimate: Scalar, tail: float) -> tuple[float, float]:
    """The lower and upper tail shares at which BCa reads its limits from the draws."""

    def adjusted(bias: float, acceleration: float) -> float:
        shifted = bias + special.ndtri(tail)
        stretch = 1 - acceleration * shifted
        return float(special.ndtr(bias + shifted / stretch)) if stretch > 0 else float(shifted > 0)

    bias = _median_bias(estimate)
    return adjusted(bias, estimate.acceleration), adjusted(-bias, -estimate.acceleration)


def pvalue(estimate: Scalar, method: str, alternative: str = "two-sided") -> float:
    """The p-value for a true value of zero that goes with the method's interval."""
    if math.isnan(estimate.se):
        return math.nan
    if method == "profile":
        assert estimate.signed_root is not None
        return pvalue(Scalar(estimate.signed_root(0.0), 1.0, estimate.df), "wald", alternative)
    if method in (ANDERSON_RUBIN, SMALL_SAMPLE):
        estimate, method = estimate.tested, "wald" if method == ANDERSON_RUBIN else method
    larger, smaller = (_one_sided(estimate, method, sign) for sign in (1.0, -1.0))
    if alternative == "two-sided":
        return min(1.0, 2 * min(larger, smaller))
    return larger if alternative == "larger" else smaller


def _one_sided(estimate: Scalar, method: str, sign: float) -> float:
    """The p-value against ``sign * truth > 0``."""
    if method == SMALL_SAMPLE:
        return float(reference_cdf(-estimate.quantile_reaching_zero(sign), estimate.df))
    statistic = sign * standardised(estimate.value, estimate.se)
    if method in WALD_METHODS:
        return float(reference_cdf(-statistic, estimate.df))
    assert estimate.draws is not None
    if method == "bootstrap-t":
        extreme = sign * estimate.pivots() >= statistic
    else:
        extreme = sign * estimate.draws <= 0
    share = (np.count_nonzero(extreme) + 1) / (len(extreme) + 1)
    if method != "bca" or share == 1:
        return float(share)
    bias = sign * _median_bias(estimate)
    shifted = special.ndtri(share) - bias
    stretch = 1 + sign * estimate.acceleration * shifted
    return float(special.ndtr(shifted / stretch - bias)) if stretch > 0 else float(shifted > 0)
