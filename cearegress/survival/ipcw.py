"""Least squares with inverse probability of censoring weights, one period at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cearegress._arrays import Array
from cearegress._linear import full_rank, leverage_inflation
from cearegress.survival.censoring import CensoringCurve


@dataclass(frozen=True)
class PeriodFit:
    """One period's fits. ``pulls`` is how far a unit of each patient's value moves them."""

    end: float
    weights: Array
    pulls: Array
    leverage: Array
    residuals: Array


@dataclass(frozen=True)
class WeightedRegression:
    """Outcomes that share a design and their follow-up. One period is the simple estimator.

    ``basis`` is orthonormal, shaped (columns, patients). ``values`` has an array for each
    outcome, shaped (periods, patients). Coefficients come outcome by outcome.
    """

    basis: Array
    values: list[Array]
    ends: Array
    curve: CensoringCurve

    @cached_property
    def _solutions(self) -> list[tuple[Array, Array]]:
        solutions = []
        for period, end in enumerate(self.ends):
            weighted = self.basis * (self.curve.weights(end) * self.curve.cases)[:, None]
            gram = weighted @ self.basis.T
            usable = full_rank(gram) & (self.curve.at_horizon > 0).all(axis=1)
            gram[~usable] = np.eye(gram.shape[1])
            inverse = np.linalg.inv(gram)
            step = np.stack([weighted @ values[period] for values in self.values], 1) @ inverse
            step[~usable] = np.nan
            solutions.append((inverse, step))
        return solutions

    def fit(self) -> Array:
        """The coefficients of the totals; NaN where the complete patients do not identify them."""
        return np.sum([step for _, step in self._solutions], axis=0).reshape(
            len(self.curve.cases), -1
        )

    def coefficients(self) -> list[Array]:
        """Each period's, shaped (batch, outcomes, columns)."""
        return [step for _, step in self._solutions]

    def period(self, period: int) -> PeriodFit:
        """One period's fit, patient by patient."""
        (inverse, step), weights = self._solutions[period], self.curve.weights(self.ends[period])
        pulls = inverse @ self.basis
        pulls *= weights[:, None]
        residuals = -step @ self.basis
        for outcome, values in enumerate(self.values):
            residuals[:, outcome] += values[period]
        leverage = np.einsum("bkn,kn->bn", pulls, self.basis)
        return PeriodFit(self.ends[period], weights, pulls, leverage, residuals)

    def periods(self) -> Iterator[PeriodFit]:
        """Every period's."""
        return map(self.period, range(len(self.ends)))

    def influence(self, cov_type: str) -> Array:
        """Each patient's influence on `fit`, shaped (batch, coefficients, patients)."""
        columns, patients = self.basis.shape

        def scores() -> Iterator[tuple[float, Array]]:
            for fit in self.periods():
                residuals = fit.residuals
                if cov_type == "HC1":
                    residuals *= np.sqrt(patients / (patients - columns))
                elif cov_type != "HC0":
                    residuals *= leverage_inflation(cov_type, fit.leverage)[:, None]
                products = residuals[:, :, None] * fit.pulls[:, None]
                yield fit.end, products.reshape(len(products), -1, patients)

        return self.curve.influence(scores())
