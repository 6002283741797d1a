"""Confidence sets for the ratio of two estimates, and for a difference of two ratios."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize, special

from cearegress._arrays import Array
from cearegress._linear import scale_free_inverse
from cearegress.exceptions import UnboundedSetWarning, warn
from cearegress.inference import intervals
from cearegress.inference.combinations import Joint, Scalar, reference_quantile, root, standardised
from cearegress.inference.confidence_set import UNKNOWN, WHOLE_LINE, ConfidenceSet
from cearegress.inference.fieller import fieller_roots, fieller_set, ratio_unit
from cearegress.inference.normal_ratio import NormalRatio
from cearegress.inference.profile import profile_ratio_set

_ALWAYS_BOUNDED = (*intervals.WALD_METHODS, "exact")
_SEARCH_ANGLES = np.linspace(-math.pi / 2, math.pi / 2, 48, endpoint=False)
_SEARCH_CRITICAL_VALUES = np.linspace(0.25, 6, 24)
_BISECTIONS = 52


def ratio_estimate(pair: Joint) -> float:
    """The ratio; infinite, or NaN for 0 / 0, when the denominator is exactly zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(pair.values[0] / pair.values[1])


def ratio_set(pair: Joint, method: str, alpha: float) -> ConfidenceSet:
    """The confidence set for ``pair.values[0] / pair.values[1]``.

    For a ratio X / Y, most methods invert a test that r Y - X is zero, as Fieller's does, and so
    may give an unbounded set. The delta and "exact" methods are always bounded, and warn when
    Fieller's set is not.
    """
    if not pair.has_variance:
        return UNKNOWN
    tail, method = alpha / 2, "fieller" if method == intervals.ANDERSON_RUBIN else method
    if pair.itt is not None and method not in intervals.BOOTSTRAP_METHODS:
        # The share of compliers cancels, leaving a set that is valid however few they are.
        own = pair.itt.linear(np.eye(2, 3))
        pair = replace(pair, values=own.values, covariance=own.covariance, itt=None)
    if method == intervals.SMALL_SAMPLE:
        return _small_sample_set(pair, tail)
    critical = -reference_quantile(tail, pair.fewest_df)
    if method == "fieller":
        return fieller_set(pair, -critical, critical)
    if method == "profile":
        return profile_ratio_set(pair, critical)
    if method in _ALWAYS_BOUNDED:
        fieller = fieller_set(pair, -critical, critical)
        if not fieller.is_bounded:
            warn(
                "The denominator of the ratio is not significantly different from zero, so the "
                f"finite {method!r} interval can cover far less than {100 * (1 - alpha):g}%. "
                f"Fieller's set is {fieller}: report that, or the net benefit.",
                UnboundedSetWarning,
            )
        return _bounded_set(pair, method, tail)
    # X - r Y at the estimated ratio r, times |Y|. Its studentised replicates give the critical
    # values of the bootstrap Fieller set.
    at_estimate = pair.scalar(*(pair.values[::-1] * [1, -1] * np.copysign(1, pair.values[1])))
    intervals.check_resolution(at_estimate, method, tail)
    if method == "bootstrap-fieller":
        return fieller_set(pair, *intervals.order_statistics(at_estimate.pivots(), tail, tail))

    def accepts(numerator_weight: float, denominator_weight: float) -> bool:
        net = pair.scalar(numerator_weight, denominator_weight)
        lower, upper = intervals.limits(net, method, tail)
        return lower <= 0 <= upper

    return _inverted(pair, accepts)


def _bounded_set(pair: Joint, method: str, tail: float) -> ConfidenceSet:
    """The delta-method interval, or the quantiles of the ratio of two normal variables."""
    if method == "exact":
        # With finite degrees of freedom, go as far into the tails as Student's t does.
        tail = float(special.ndtr(reference_quantile(tail, pair.fewest_df)))
        lower, upper = NormalRatio(pair.values, pair.covariance).ppf([tail, 1 - tail])
        return ConfidenceSet.union([(lower, upper)])
    if pair.values[1] == 0:
        return WHOLE_LINE
    linearised = replace(pair.scalar(*_gradient(pair.values)), value=ratio_estimate(pair))
    return ConfidenceSet.union([intervals.limits(linearised, method, tail)])


def _gradient(values: Array) -> Array:
    """The derivatives of x / y, for pairs along the last axis."""
    x, y = values[..., 0], values[..., 1]
    return np.stack([1 / y, -x / y**2], axis=-1)


def _search_angles(pair: Joint, unit: float, *more: float) -> Array:
    """Angles arctan(r / unit), evenly spaced and also wherever Fieller's statistic moves fast."""
    landmarks = [r for z in _SEARCH_CRITICAL_VALUES for r in fieller_roots(pair, z)]
    landmarks += [ratio_estimate(pair)] if pair.values[1] else []
    return np.unique([*_SEARCH_ANGLES, *np.arctan(np.array([*landmarks, *more]) / unit)])


def _small_sample_set(pair: Joint, tail: float) -> ConfidenceSet:
    """Every r at which the small-sample interval for r Y - X holds zero.

    The degrees of freedom and the skewness change with r, so the ends are found by search.
    """
    unit = ratio_unit(pair)

    def room(angle: float) -> float:
        net = pair.scalar(-math.cos(angle), unit * math.sin(angle))
        lower, upper = intervals.limits(net, intervals.SMALL_SAMPLE, tail)
        return min(-lower, upper)

    # The set can leave out a narrow gap around the ratio that is least likely.
    x, y = scale_free_inverse(pair.covariance)[0] @ pair.values
    angles = [*_search_angles(pair, unit, *([-y / x] if x else [])), math.pi / 2]
    inside = [room(angle) >= 0 for angle in angles]
    ends = [-math.inf] * inside[0]
    for (start, stop), (was, now) in zip(
        itertools.pairwise(angles), itertools.pairwise(inside), strict=True
    ):
        if was != now:
            ends.append(unit * math.tan(optimize.brentq(room, start, stop, xtol=1e-15)))
    ends += [math.inf] * inside[-1]
    if not ends:  # without any uncertainty
        return fieller_set(pair, -1.0, 1.0)
    return ConfidenceSet.union(zip(ends[::2], ends[1::2], strict=True))


def _inverted(pair: Joint, accepts: Callable[[float, float], bool]) -> ConfidenceSet:
    """The ratios r for which a test accepts that r Y - X is zero.

    The search runs over the angle arctan(r), which joins the two infinities and makes two rays a
    single arc. Monte Carlo noise can reject narrow gaps just inside a limit, so only the widest
    rejected arc is excluded from the set.
    """
    unit = ratio_unit(pair)

    def accepted(angle: float) -> bool:
        return accepts(-math.cos(angle), unit * math.sin(angle))

    def edge(inside: float, outside: float) -> float:
        for _ in range(_BISECTIONS):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if accepted(middle) else (inside, middle)
        # The outer end keeps the draw that defines the limit inside the set.
        return outside

    angles = _search_angles(pair, unit)
    inside = np.flatnonzero([accepted(angle) for angle in angles])
    if len(inside) == len(angles):
        return WHOLE_LINE
    if not len(inside):
        return ConfidenceSet(())
    angles = np.concatenate([angles, angles + math.pi])
    following = np.append(inside[1:], inside[0] + len(angles) // 2)
    widest = np.argmax((angles[following] - angles[inside]) * (following > inside + 1))
    last, first = inside[widest], following[widest]
    upper = unit * math.tan(edge(angles[last], angles[last + 1]))
    lower = unit * math.tan(edge(angles[first], angles[first - 1]))
    # The first angle is infinity: the set is bounded if the arc left out passes through it.
    if inside[0] > 0 and widest == len(inside) - 1:
        return ConfidenceSet.union([(lower, upper)])
    return ConfidenceSet.union([(-math.inf, upper), (lower, math.inf)])


def ratio_difference_set(
    pairs: Joint, method: str, alpha: float, apart: Sequence[Joint] = ()
) -> ConfidenceSet:
    """The set for x1 / y1 - x0 / y0, where ``pairs`` holds (x1, y1, x0, y0).

    ``apart`` gives the two pairs, if they have corrections that ``pairs`` lacks.

    Methods with draws of the difference use them directly. The others combine the two ratios' own
    limits by the method of variance estimates recovery (MOVER). If either ratio's set is unbounded,
    the difference's is the whole line.

    References
    ----------
    Zou, G. Y. and Donner, A. (2008). Construction of confidence limits about effect measures: a
    general approach. *Statistics in Medicine* 27, 1693-1702.
    """
    first, second = apart or (pairs.linear(np.eye(4)[:2]), pairs.linear(np.eye(4)[2:]))
    sets = [ratio_set(pair, method, alpha) for pair in (first, second)]
    if not all(item.is_bounded for item in sets):
        return WHOLE_LINE
    if method in ("percentile", "bca", "bootstrap-t", "credible"):
        return ConfidenceSet.union([intervals.interval(_difference(pairs), method, alpha)])
    # Recover each ratio's spread from its own limits, which keeps their asymmetry (MOVER).
    gradients = np.zeros((2, 4))
    gradients[0, :2], gradients[1, 2:] = _gradient(pairs.values.reshape(2, 2))
    covariance = gradients @ pairs.covariance @ gradients.T
    correlation = float(standardised(covariance[0, 1], root(covariance[0, 0] * covariance[1, 1])))

    def margin(one: float, other: float) -> float:
        return float(root(one**2 + other**2 - 2 * correlation * one * other))

    one, zero = ratio_estimate(first), ratio_estimate(second)
    below = margin(one - sets[0].lower, sets[1].upper - zero)
    above = margin(sets[0].upper - one, zero - sets[1].lower)
    return ConfidenceSet.union([(one - zero - below, one - zero + above)])


def _difference(pairs: Joint) -> Scalar:
    """The difference of two ratios, with its draws and delta-method standard errors."""

    def value(x: Array) -> Array:
        return x[..., 0] / x[..., 1] - x[..., 2] / x[..., 3]

    def gradient(x: Array) -> Array:
        return np.concatenate([_gradient(x[..., :2]), -_gradient(x[..., 2:])], axis=-1)

    assert pairs.draws is not None
    draw_se = None
    with np.errstate(divide="ignore", invalid="ignore"):
        draws = value(pairs.draws)
        if pairs.draw_covariances is not None:
            slopes = gradient(pairs.draws)
            draw_se = root(np.einsum("ri,rij,rj->r", slopes, pairs.draw_covariances, slopes))
    linearised = pairs.scalar(*gradient(pairs.values))
    return replace(linearised, value=float(value(pairs.values)), draws=draws, draw_se=draw_se)
