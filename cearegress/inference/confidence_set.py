"""A confidence set that need not be one bounded interval."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass


@dataclass(frozen=True, repr=False)
class ConfidenceSet:
    """A union of closed intervals, such as two rays or the whole line.

    A ratio whose denominator may be zero has no finite confidence interval, so ``icer`` and ``rce``
    return one of these. Test a value with ``value in confidence_set``.

    Attributes
    ----------
    intervals : tuple of (float, float)
        The disjoint pieces, in increasing order. Ends may be infinite.

    References
    ----------
    Fieller, E. C. (1954). Some problems in interval estimation. *Journal of the Royal Statistical
    Society, Series B* 16, 175-185.

    Examples
    --------
    An incremental effect only one standard error from zero gives two rays:

    >>> import cearegress as cea
    >>> published = cea.from_summary(
    ...     delta_cost=1000, delta_effect=0.1, se_cost=200, se_effect=0.1, correlation=0
    ... )
    >>> rays = published.icer().loc["treatment", "confidence_set"]
    >>> rays
    (-inf, -10013.2] and [2974.61, inf)
    >>> 0 in rays, 20_000 in rays, rays.is_bounded
    (False, True, False)
    >>> rays.lower, rays.upper
    (-inf, inf)
    """

    intervals: tuple[tuple[float, float], ...]

    @classmethod
    def union(cls, pieces: Iterable[tuple[float, float]]) -> "ConfidenceSet":
        """The set made of ``pieces``, joining those that touch.

        Parameters
        ----------
        pieces : iterable of (float, float)
            The lower and upper ends of closed intervals, in any order.

        Returns
        -------
        ConfidenceSet
            Their union.

        Examples
        --------
        >>> import cearegress as cea
        >>> cea.ConfidenceSet.union([(5, 6), (0, 2), (1, 3)])
        [0, 3] and [5, 6]
        """
        joined: list[tuple[float, float]] = []
        for lower, upper in sorted((float(a), float(b)) for a, b in pieces):
            if joined and lower <= joined[-1][1]:
                joined[-1] = (joined[-1][0], max(upper, joined[-1][1]))
            else:
                joined.append((lower, upper))
        return cls(tuple(joined))

    @property
    def lower(self) -> float:
        """The lowest value in the set; NaN if it is empty."""
        return self.intervals[0][0] if self.intervals else math.nan

    @property
    def upper(self) -> float:
        """The highest value in the set; NaN if it is empty."""
        return self.intervals[-1][1] if self.intervals else math.nan

    @property
    def is_bounded(self) -> bool:
        """Whether the set has finite limits on both sides."""
        return math.isfinite(self.lower) and math.isfinite(self.upper)

    def __contains__(self, value: float) -> bool:
        return any(lower <= value <= upper for lower, upper in self.intervals)

    def describe(self, number: Callable[[float], str]) -> str:
        """Write the set out, formatting finite limits with ``number``.

        Parameters
        ----------
        number : callable
            Takes a finite limit, and returns its text.

        Returns
        -------
        str
            The pieces joined by "and"; or "empty", or "not estimable".

        Examples
        --------
        >>> import cearegress as cea
        >>> cea.ConfidenceSet.union([(1193.7, 3351.0)]).describe("£{:,.0f}".format)
        '[£1,194, £3,351]'
        """
        if self.intervals and math.isnan(self.lower):
            return "not estimable"
        pieces = (
            ("(-inf" if a == -math.inf else f"[{number(a)}")
            + ", "
            + ("inf)" if b == math.inf else f"{number(b)}]")
            for a, b in self.intervals
        )
        return " and ".join(pieces) or "empty"

    def __repr__(self) -> str:
        return self.describe(lambda x: f"{x:.0f}" if 1e6 <= abs(x) < 1e15 else f"{x:.6g}")


WHOLE_LINE = ConfidenceSet(((-math.inf, math.inf),))
UNKNOWN = ConfidenceSet(((math.nan, math.nan),))
