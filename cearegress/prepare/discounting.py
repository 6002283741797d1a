"""Discount amounts, and integrate flows over periods."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import check_choice, check_number, strict_keywords
from cearegress._arrays import Array
from cearegress.data.precision import ROUNDING
from cearegress.exceptions import CEAError

UNITS_PER_YEAR = {"years": 1.0, "months": 12.0, "weeks": 365.25 / 7, "days": 365.25}
_LONGEST_YEARS = 150
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(5)


@dataclass(frozen=True)
class Discounter:
    """A yearly rate, applied continuously or in whole years."""

    rate: float
    time_unit: str
    timing: str

    def __post_init__(self) -> None:
        if not 0 <= check_number("The discount rate", self.rate) < 1:
            raise CEAError(
                f"Give the discount rate as a fraction, such as 0.035, not {self.rate!r}."
            )
        check_choice("time_unit", self.time_unit, UNITS_PER_YEAR)
        check_choice("timing", self.timing, ("continuous", "annual"))

    @property
    def year(self) -> float:
        """The length of a year, in the unit of time."""
        return UNITS_PER_YEAR[self.time_unit]

    def years(self, times: Any) -> Any:
        """Times in years; refuses spans that can only mean a wrong unit."""
        years = times / self.year
        if np.any(years > _LONGEST_YEARS):
            raise CEAError(
                f"The times run to {np.nanmax(years):,.0f} years. "
                "If they are in other units, pass time_unit='days', 'weeks' or 'months'."
            )
        return years

    def factor(self, times: Any) -> Any:
        """The present value of 1 at each time."""
        if not self.rate:
            return 1.0 + 0 * times
        years = self.years(times)
        whole = np.ceil(years * (1 - ROUNDING)) - 1
        return (1 + self.rate) ** -np.maximum(whole if self.timing == "annual" else years, 0)

    def integrals(self, start: Array, stop: Array, first: Array, last: Array, ends: Array) -> Array:
        """Discounted areas under straight lines, shaped (lines, periods).

        A line goes from ``first`` at ``start`` to ``last`` at ``stop``. One with a missing end
        makes each period that it touches missing.
        """
        # Integrate year by year. Five-point Gauss-Legendre quadrature is accurate to rounding for
        # a continuous discount factor. For a constant factor the midpoint rule is exact, and
        # adds no rounding error to a flat line.
        smooth = self.rate and self.timing == "continuous"
        points, weights = (_POINTS, _WEIGHTS) if smooth else (np.zeros(1), np.full(1, 2.0))
        marks = self.year * np.arange(1, math.ceil(self.years(ends[-1]))) if self.rate else ends
        edges, areas = np.unique(np.r_[0, marks, ends]), np.zeros((len(start), len(ends)))
        for low, high in itertools.pairwise(edges):
            inside = np.flatnonzero((start < high) & (stop > low) & (stop > start))
            a, b = np.maximum(start[inside], low), np.minimum(stop[inside], high)
            times = a + (b - a) * (points[:, None] + 1) / 2
            slope = (last - first)[inside] / (stop - start)[inside]
            heights = (first[inside] + slope * (times - start[inside])) * self.factor(times)
            areas[inside, np.searchsorted(ends, high)] += (b - a) * (weights @ heights) / 2
        return areas


@strict_keywords
def discount(
    values: Any, times: Any, rate: float, *, time_unit: str = "years", timing: str = "continuous"
) -> Any:
    """The present value of amounts that fall at given times.

    Parameters
    ----------
    values : float, array_like, Series or DataFrame
        The undiscounted costs or effects.
    times : float or array_like
        When they fall: one time for each value, or for each column of a table.
    rate : float
        The yearly rate, such as 0.035.
    time_unit : {"years", "months", "weeks", "days"}, default "years"
        The unit of every time given. A year has 365.25 days.
    timing : {"continuous", "annual"}
        Divide by ``(1 + rate) ** t``; or leave the first year, to its last moment, undiscounted
        and step once a year.

    Returns
    -------
    float, ndarray, Series or DataFrame
        The values at time 0, with any labels that ``values`` has.

    References
    ----------
    Drummond, M. F., Torrance, G. W., Stoddart, G. L. and O'Brien, B. J. (1997). *Methods for the
    Economic Evaluation of Health Care Programmes*. Oxford University Press.

    Examples
    --------
    >>> import cearegress as cea
    >>> cea.discount([1000, 1000, 1000], [0, 1, 2], 0.035).round(2).tolist()
    [1000.0, 966.18, 933.51]

    Yearly totals, with the first year left undiscounted:

    >>> cea.discount([1000, 1000, 1000], [1, 2, 3], 0.035, timing="annual").round(2).tolist()
    [1000.0, 966.18, 933.51]
    >>> cea.discount([1000], [18], 0.035, time_unit="months").round(2).tolist()
    [949.71]
    """
    discounter = Discounter(rate, time_unit, timing)
    labelled = isinstance(values, pd.Series | pd.DataFrame)
    if labelled and isinstance(times, pd.Series) and not times.index.equals(values.axes[-1]):
        raise CEAError("times is labelled differently from values. Align them, or pass a list.")
    try:
        amounts, when = (np.asarray(item, dtype=float) for item in (values, times))
        factors = np.broadcast_to(
            when, amounts.shape if labelled else np.broadcast(amounts, when).shape
        )
    except (TypeError, ValueError):
        raise CEAError(
            "values and times must be numbers, with one time for each value or column."
        ) from None
    if (when < 0).any():
        raise CEAError(
            f"times holds the negative time {np.nanmin(when):g}. Measure from the start."
        )
    return (values if labelled else amounts) * discounter.factor(factors)
