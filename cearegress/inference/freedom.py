"""Degrees of freedom that depend on which combination of the estimates is taken."""

import math
from dataclasses import dataclass, replace
from typing import TypeAlias

from scipy import special

from cearegress._arrays import Array


@dataclass(frozen=True)
class Satterthwaite:
    """For a clustered variance, under a working model of independent errors.

    For a combination c, the clusters' terms have the Gram matrix diag(c' squares c) - b b', where
    the rows of b are ``loadings @ c``.
    """

    squares: Array
    loadings: Array

    def linear(self, matrix: Array) -> "Satterthwaite":
        return Satterthwaite(matrix @ self.squares @ matrix.T, self.loadings @ matrix.T)

    def of(self, weights: Array) -> float:
        own, shared = self.squares @ weights @ weights, self.loadings @ weights
        if not own.any():  # a shape parameter, of which the design says nothing
            return len(own) - 1.0
        own, shared = own / own.sum(), shared / math.sqrt(own.sum())
        lengths = (shared**2).sum(axis=1)
        size = own @ own - 2 * own @ lengths + ((shared.T @ shared) ** 2).sum()
        return max(float((1 - lengths.sum()) ** 2 / size), 1.0) if size > 1e-14 else 1.0


@dataclass(frozen=True)
class BarnardRubin:
    """For estimates pooled over imputations. ``between`` includes the factor 1 + 1 / m."""

    between: Array
    total: Array
    imputations: int
    complete: "Freedom"

    def linear(self, matrix: Array) -> "BarnardRubin":
        between, total = (matrix @ item @ matrix.T for item in (self.between, self.total))
        return replace(
            self, between=between, total=total, complete=transformed(self.complete, matrix)
        )

    def share(self, weights: Array) -> float:
        """The share of the variance that is due to the missing values."""
        total = weights @ self.total @ weights
        return max(float(weights @ self.between @ weights / total), 0.0) if total > 0 else 0.0

    def of(self, weights: Array) -> float:
        share, complete = self.share(weights), degrees(self.complete, weights)
        observed = (1 - 2 / (complete + 3)) * complete * (1 - share)
        inverse = share**2 / (self.imputations - 1) + 1 / max(observed, 1e-3)
        return 1 / inverse if inverse else math.inf

    def missing_information(self, weights: Array) -> float:
        """The fraction of missing information."""
        share = self.share(weights)
        return share + (1 - share) * 2 / (self.of(weights) + 3)


# A number serves every combination; infinity means the normal distribution.
Freedom: TypeAlias = float | Satterthwaite | BarnardRubin


def transformed(freedom: Freedom, matrix: Array) -> Freedom:
    """The rule for the estimates ``matrix @ values``."""
    return freedom.linear(matrix) if isinstance(freedom, Satterthwaite | BarnardRubin) else freedom


def degrees(freedom: Freedom, weights: Array) -> float:
    """The degrees of freedom of one combination."""
    return freedom.of(weights) if isinstance(freedom, Satterthwaite | BarnardRubin) else freedom


def fewest_degrees(freedom: Freedom, combinations: Array) -> float:
    """The smallest degrees of freedom among the rows' combinations."""
    return min(degrees(freedom, weights) for weights in combinations)


def joint_test(statistic: float, restrictions: int, df: float) -> tuple[float, float, float]:
    """Hotelling's F for a Wald statistic, its denominator's degrees of freedom, and its p-value."""
    if math.isinf(df):
        return statistic / restrictions, df, float(special.chdtrc(restrictions, statistic))
    denominator = max(df - restrictions + 1, min(df, 1.0))
    f = statistic * denominator / (df * restrictions)
    return f, denominator, float(special.fdtrc(restrictions, denominator, f))
