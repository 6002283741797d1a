"""Degrees of freedom that depend on which combination of the estimates is taken."""

import math
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy import special

from cearegress._arrays import Array


@dataclass(frozen=True)
class Satterthwaite:
    """Satterthwaite degrees of freedom for a CR2 cluster-robust variance.

    The variance estimate is a quadratic form in the errors. Under a working model of independent
    errors, matching its first two moments to a scaled chi-square gives trace(G)^2 / trace(G^2)
    degrees of freedom, where G has a row and a column for each cluster.

    For a combination c of the estimates, G = diag(c' squares c) - b b', where the rows of b are
    ``loadings @ c``. G itself is never formed.

    References
    ----------
    Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in standard errors for linear regression
    with multi-stage samples. *Survey Methodology* 28, 169-181.

    Pustejovsky, J. E. and Tipton, E. (2018). Small-sample methods for cluster-robust variance
    estimation and hypothesis testing in fixed effects models. *Journal of Business & Economic
    Statistics* 36, 672-683.
    """

    squares: Array
    loadings: Array

    def linear(self, matrix: Array) -> "Satterthwaite":
        """The same rule for the estimates ``matrix @ values``."""
        return Satterthwaite(matrix @ self.squares @ matrix.T, self.loadings @ matrix.T)

    def of(self, weights: Array) -> float:
        """The degrees of freedom of the combination ``weights @ values``."""
        own, shared = self.squares @ weights @ weights, self.loadings @ weights
        if own.sum() <= 0:  # a shape parameter, or a contrast that leaves no residual
            return len(own) - 1.0
        own, shared = own / own.sum(), shared / math.sqrt(own.sum())
        lengths = (shared**2).sum(axis=1)
        size = own @ own - 2 * own @ lengths + ((shared.T @ shared) ** 2).sum()
        return max(float((1 - lengths.sum()) ** 2 / size), 1.0) if size > 1e-14 else 1.0


@dataclass(frozen=True)
class BellMcCaffrey:
    """`Satterthwaite` with each patient a cluster, summed over the patients in advance.

    For a combination c, trace(G) is the quadratic form in c with the coefficients ``mean``, and
    trace(G^2) the quartic form with the coefficients ``variance``. ``most`` serves a combination
    that is outside the working regression.
    """

    mean: Array
    variance: Array
    most: float

    def linear(self, matrix: Array) -> "BellMcCaffrey":
        """The same rule for the estimates ``matrix @ values``."""
        variance = np.einsum("ijkl,ai,bj,ck,dl->abcd", self.variance, *[matrix] * 4)
        return BellMcCaffrey(matrix @ self.mean @ matrix.T, variance, self.most)

    def of(self, weights: Array) -> float:
        """The degrees of freedom of the combination ``weights @ values``."""
        mean = float(self.mean @ weights @ weights)
        variance = float(self.variance @ weights @ weights @ weights @ weights)
        return max(mean**2 / variance, 1.0) if mean > 0 and variance > 0 else self.most


@dataclass(frozen=True)
class BarnardRubin:
    """Barnard-Rubin degrees of freedom for estimates pooled over imputations.

    ``between`` is the covariance between imputations, including the factor 1 + 1 / m, and ``total``
    adds the mean covariance within them. The result never exceeds ``complete``, the degrees of
    freedom that the analysis would have with no value missing.

    References
    ----------
    Barnard, J. and Rubin, D. B. (1999). Small-sample degrees of freedom with multiple imputation.
    *Biometrika* 86, 948-955.
    """

    between: Array
    total: Array
    imputations: int
    complete: "Freedom"

    def linear(self, matrix: Array) -> "BarnardRubin":
        """The same rule for the estimates ``matrix @ values``."""
        between, total = (matrix @ item @ matrix.T for item in (self.between, self.total))
        return replace(
            self, between=between, total=total, complete=transformed(self.complete, matrix)
        )

    def share(self, weights: Array) -> float:
        """The share of the variance that is due to the missing values."""
        total = weights @ self.total @ weights
        return max(float(weights @ self.between @ weights / total), 0.0) if total > 0 else 0.0

    def of(self, weights: Array) -> float:
        """The degrees of freedom of the combination ``weights @ values``."""
        share = self.share(weights)
        observed = observed_degrees(degrees(self.complete, weights), share)
        inverse = share**2 / (self.imputations - 1) + 1 / observed
        return 1 / inverse if inverse else math.inf

    def missing_information(self, weights: Array) -> float:
        """The fraction of missing information."""
        share = self.share(weights)
        return share + (1 - share) * 2 / (self.of(weights) + 3)


def observed_degrees(complete: float, share: float) -> float:
    """What is left of the ``complete`` degrees of freedom if this share of variance is imputed."""
    return max((1 - 2 / (complete + 3)) * complete * (1 - share), 1e-3)


# A number serves every combination; infinity means the normal distribution.
Freedom: TypeAlias = float | Satterthwaite | BellMcCaffrey | BarnardRubin


def transformed(freedom: Freedom, matrix: Array) -> Freedom:
    """The rule for the estimates ``matrix @ values``."""
    return freedom if isinstance(freedom, float | int) else freedom.linear(matrix)


def degrees(freedom: Freedom, weights: Array) -> float:
    """The degrees of freedom of one combination."""
    return freedom if isinstance(freedom, float | int) else freedom.of(weights)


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
