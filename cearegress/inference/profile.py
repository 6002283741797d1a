"""Profile-likelihood confidence limits, by inverting the likelihood-ratio test.

The test is given as its signed root: the square root of twice the fall in the maximised
log-likelihood when a value is imposed, with a sign for the side of the estimate. The limits are
where its size reaches a normal or t quantile.
"""

import functools
import math
from collections.abc import Callable

from scipy import optimize

from cearegress._linear import scale_free_inverse
from cearegress.inference.combinations import Joint
from cearegress.inference.confidence_set import WHOLE_LINE, ConfidenceSet
from cearegress.inference.fieller import fieller_roots, ratio_unit

# Multiples of the critical value at which to look for a point that the test rejects.
_REACHES = (1.0, 1.4, 2.0, 3.0, 5.0, 9.0, 20.0, 100.0)


def _crossing(
    statistic: Callable[[float], float], centre: float, outward: list[float], critical: float
) -> float | None:
    """The first place, going through ``outward``, where ``|statistic|`` reaches ``critical``."""

    @functools.cache
    def excess(point: float) -> float:
        # At the centre the statistic is zero, or small if the fit was not by maximum likelihood.
        gap = (0.0 if point == centre else abs(statistic(point))) - critical
        return 0.0 if abs(gap) < 1e-5 else min(gap, 1e3)

    # The statistic is nearly straight, so a few secant steps usually suffice.
    inside, point = centre, outward[0]
    for _ in range(6):
        if excess(point) == 0:
            return point
        if (rise := excess(point) - excess(inside)) * (point - inside) * (point - centre) <= 0:
            break
        inside, point = point, point - excess(point) * (point - inside) / rise
        if not 0 < (point - centre) / (outward[-1] - centre) <= 1:
            break
    inside = centre
    for point in outward:
        if excess(point) >= 0:
            return float(optimize.brentq(excess, inside, point, xtol=1e-9 * abs(point - centre)))
        inside = point
    return None


def profile_limits(
    signed_root: Callable[[float], float],
    value: float,
    se: float,
    critical: float,
    support: tuple[float, float] = (-math.inf, math.inf),
) -> tuple[float, float]:
    """The values at which the test starts to reject, or the ends of the ``support``."""
    limits = []
    for sign, end in zip((-1, 1), support, strict=True):
        points = (
            min(max(value + sign * k * critical * se, support[0]), support[1]) for k in _REACHES
        )
        found = _crossing(signed_root, value, [*points], critical) if se > 0 else value
        limits.append(end if found is None else found)
    return limits[0], limits[1]


def profile_ratio_set(pair: Joint, critical: float) -> ConfidenceSet:
    """The ratios r at which the likelihood-ratio test accepts that r Y - X is zero.

    The search runs over the angle arctan(r), so it can pass through infinity and return two rays.
    It goes both ways from the estimate, as far as the ratio with the largest Wald statistic. If
    either way finds no rejected ratio, the set is the whole line.
    """
    profile, unit = pair.profile, ratio_unit(pair)
    assert profile is not None
    centre = math.atan2(pair.values[0] / unit, pair.values[1])
    weights = scale_free_inverse(pair.covariance)[0] @ pair.values
    worst = (math.atan2(-weights[1] / unit, weights[0]) - centre) % math.pi

    def statistic(turn: float) -> float:
        net = pair.scalar(-math.cos(centre + turn), unit * math.sin(centre + turn))
        assert net.signed_root is not None
        return net.signed_root(0.0)

    roots = (r for reach in _REACHES for r in fieller_roots(pair, reach * critical))
    turns = sorted((math.atan(r / unit) - centre) % math.pi for r in roots)
    up = _crossing(statistic, 0.0, [*(t for t in turns if t < worst), worst], critical)
    back = [*(t - math.pi for t in turns[::-1] if t > worst), worst - math.pi]
    down = None if up is None else _crossing(statistic, 0.0, back, critical)
    if up is None or down is None:
        return WHOLE_LINE
    lower, upper = (unit * math.tan(centre + turn) for turn in (down, up))
    if lower <= upper:
        return ConfidenceSet.union([(lower, upper)])
    return ConfidenceSet.union([(-math.inf, upper), (lower, math.inf)])
