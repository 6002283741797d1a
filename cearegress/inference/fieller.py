"""Fieller's confidence set for a ratio, with any pair of critical values.

If r is the true ratio of the means of X and Y, then X - r Y has mean zero. The set holds every r at
which a test of that does not reject. Its ends solve a quadratic equation, and it is an interval,
two rays or the whole line. Unequal critical values serve the bootstrap version.

References
----------
Fieller, E. C. (1954). Some problems in interval estimation. *Journal of the Royal Statistical
Society, Series B* 16, 175-185.
"""

import itertools
import math

import numpy as np

from cearegress.inference.combinations import Joint, root, standardised
from cearegress.inference.confidence_set import ConfidenceSet


def fieller_set(pair: Joint, low: float, high: float) -> ConfidenceSet:
    """The ratios r with ``low <= T(r) <= high``, T being (X - r Y) over its standard error."""
    unit = ratio_unit(pair)
    roots = sorted({r for z in {abs(low), abs(high)} for r in fieller_roots(pair, z)})
    pieces = []
    for lower, upper in itertools.pairwise([-math.inf, *roots, math.inf]):
        if low <= _statistic(pair, _between(lower, upper, unit)) <= high:
            pieces.append((lower, upper))
    if not pieces and pair.values[1] != 0 and low <= 0 <= high:
        # Without any uncertainty the set is the estimate alone.
        pieces.append((pair.values[0] / pair.values[1],) * 2)
    return ConfidenceSet.union(pieces)


def ratio_unit(pair: Joint) -> float:
    """A typical size of the ratio, so that searches do not depend on currency or units."""
    numerator, denominator = np.hypot(pair.values, root(np.diag(pair.covariance)))
    return float(numerator / denominator) if numerator and denominator else 1.0


def fieller_roots(pair: Joint, critical: float) -> list[float]:
    """The ratios at which ``|T(r)| = critical``."""
    if math.isinf(critical):
        return []
    (x, y), ((var_x, cov), (_, var_y)) = pair.values, pair.covariance
    square = critical**2
    leading, middle, constant = y * y - square * var_y, x * y - square * cov, x * x - square * var_x
    # Expanded by hand: middle**2 - leading*constant cancels badly for precise estimates.
    discriminant = square * (
        x * x * var_y - 2 * x * y * cov + y * y * var_x - square * (var_x * var_y - cov * cov)
    )
    if discriminant < 0:
        return []
    larger = middle + math.copysign(math.sqrt(discriminant), middle)
    quotients = ((larger, leading), (constant, larger))
    return [float(top) / float(bottom) for top, bottom in quotients if bottom != 0]


def _statistic(pair: Joint, ratio: float) -> float:
    """T(r): X - r Y over its standard error."""
    weights = np.array([1.0, -ratio])
    return float(standardised(pair.values @ weights, root(weights @ pair.covariance @ weights)))


def _between(lower: float, upper: float, unit: float) -> float:
    """A point inside a stretch between roots, at which to test the whole stretch."""
    if math.isinf(lower) and math.isinf(upper):
        return unit
    if math.isinf(lower):
        return upper - abs(upper) - unit
    if math.isinf(upper):
        return lower + abs(lower) + unit
    return (lower + upper) / 2
