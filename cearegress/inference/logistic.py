"""Logistic regression that survives separation.

When the predictors tell some outcomes with certainty, the likelihood has no maximum. Firth's
penalty, half the log determinant of the information, then gives finite estimates. Their Wald limits
are poor, so limits and tests come from the penalised profile likelihood.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import optimize, special

from cearegress._arrays import Array
from cearegress.exceptions import ConvergenceError
from cearegress.inference.combinations import Scalar, root
from cearegress.inference.intervals import interval, pvalue

# Under separation each Newton step adds about 1 to a log odds, and rounding hides that from 36.
_MOST_PLAIN_STEPS = 25
_MOST_PENALISED_STEPS = 500
_LONGEST_STEP = 5.0


@dataclass(frozen=True)
class _Likelihood:
    design: Array
    events: Array
    penalised: bool

    def information(self, params: Array) -> Array:
        odds = self.design @ params
        return (self.design.T * special.expit(odds) * special.expit(-odds)) @ self.design

    def value(self, params: Array) -> float:
        plain = special.log_expit(np.where(self.events, 1, -1) * (self.design @ params)).sum()
        penalty = np.linalg.slogdet(self.information(params))[1] / 2 if self.penalised else 0.0
        return float(plain + penalty)

    def slopes(self, params: Array) -> tuple[Array, Array]:
        """The score, and a positive definite curvature by which to scale it."""
        chance, curvature = special.expit(self.design @ params), self.information(params)
        residuals, spread = self.events - chance, chance * (1 - chance)
        if self.penalised:
            leverage = spread * ((self.design @ np.linalg.pinv(curvature)) * self.design).sum(1)
            residuals += leverage * (0.5 - chance)
            curvature = (self.design.T * spread * (1 + leverage)) @ self.design
        return self.design.T @ residuals, curvature

    def maximum(self, start: Array, fixed: int | None = None) -> Array | None:
        """The best parameters, with any ``fixed`` one left at its start; None if there are none."""
        params, free = start.copy(), np.arange(len(start)) != fixed
        for _ in range(_MOST_PENALISED_STEPS if self.penalised else _MOST_PLAIN_STEPS):
            (score, curvature), step = self.slopes(params), np.zeros(len(start))
            try:
                step[free] = np.linalg.solve(curvature[free][:, free], score[free])
            except np.linalg.LinAlgError:
                return None
            if (length := np.abs(step).max()) < 1e-7:
                return params + step
            step *= min(1.0, _LONGEST_STEP / length)
            floor = self.value(params) - 1e-9
            while self.value(params + step) < floor:
                step /= 2
            params += step
        return None

    def signed_root(self, best: Array, term: int, null: float) -> float:
        """The signed root of the likelihood-ratio statistic for one coefficient."""
        # Moving the others along the regression on this one starts close to the profile.
        slope = np.linalg.inv(self.information(best))[term]
        starts = [best + (null - best[term]) * way for way in (slope / slope[term], 0 * slope)]
        for start in starts:
            start[term] = null
        found = [x for start in starts if (x := self.maximum(start, term)) is not None]
        if not found:
            return math.nan
        drop = self.value(best) - max(map(self.value, found))
        return math.copysign(root(2 * drop), best[term] - null)

    def limit(self, best: Array, term: int, step: float, critical: float) -> float:
        """Where the profile falls to the critical value, in the direction of ``step``."""

        def excess(null: float) -> float:
            return abs(self.signed_root(best, term, null)) - critical

        inner = best[term]
        while (found := excess(inner + step)) < 0:
            inner, step = inner + step, 1.5 * step
        if math.isnan(found):
            return math.nan
        return float(optimize.brentq(excess, inner, inner + step, xtol=1e-8, disp=False))


def logistic(
    predictors: Array, events: Array, cluster: Array | None, alpha: float
) -> tuple[Array, bool]:
    """Each predictor's log odds ratio, limits and p-value; and whether the data are separated.

    An intercept is added. With clusters, limits use the sandwich and t on one fewer degrees of
    freedom than clusters. No sandwich is valid under separation, so there are then none.
    """
    spread = predictors.std(axis=0)
    design = np.column_stack([np.ones(len(events)), (predictors - predictors.mean(0)) / spread])
    for separated in (False, True):
        likelihood = _Likelihood(design, events, separated)
        if (params := likelihood.maximum(np.zeros(design.shape[1]))) is not None:
            break
    else:
        raise ConvergenceError("The logistic regression did not converge. Use fewer predictors.")
    covariance, df = np.linalg.inv(likelihood.information(params)), math.inf
    if cluster is not None:
        codes = np.unique(cluster, return_inverse=True)[1]
        scores = design.T * (events - special.expit(design @ params))
        sums, df = covariance @ np.array([np.bincount(codes, row) for row in scores]), codes.max()
        covariance = sums @ sums.T * ((df + 1) / df if df and not separated else math.nan)
    rows = []
    for term in range(1, len(params)):
        item = Scalar(params[term], float(root(covariance[term, term])), df)
        if separated and cluster is None:
            limit = partial(likelihood.limit, params, term, critical=-special.ndtri(alpha / 2))
            tested = 2 * special.ndtr(-abs(likelihood.signed_root(params, term, 0.0)))
            rows.append((item.value, limit(-item.se), limit(item.se), tested))
        else:
            rows.append((item.value, *interval(item, "wald", alpha), pvalue(item, "wald")))
    table = np.array(rows)
    table[:, :3] /= spread[:, None]
    return table, separated
