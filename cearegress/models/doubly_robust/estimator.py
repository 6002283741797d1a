"""The propensity and outcome models, fitted together for a batch of case weights."""

from dataclasses import replace
from typing import Any

import numpy as np

from cearegress._arrays import Array, transposed
from cearegress.data.censoring import CENSORING
from cearegress.data.formula import OUTCOMES
from cearegress.data.subgroups import Subgroups
from cearegress.estimation.estimator import SmoothEstimator, WorkingRegression
from cearegress.estimation.fit import Equations
from cearegress.estimation.influence_means import InfluenceMeans, Influences
from cearegress.estimation.quasi_likelihood import GLMEstimator
from cearegress.estimation.weighted_regression import IPCWEstimator
from cearegress.inference.sandwich import Linearisation
from cearegress.models.doubly_robust.means import WeightedMeans
from cearegress.models.doubly_robust.outcomes import sides
from cearegress.models.doubly_robust.propensity import Logit, Tilt
from cearegress.models.doubly_robust.records import PROPENSITY


class WeightingEstimator(SmoothEstimator):
    """Its parameters are the outcomes' coefficients, and then the propensity's.

    Refits of the propensity start from ``start``, which gives the full sample's ``tilt``.
    """

    def __init__(
        self,
        inner: GLMEstimator | IPCWEstimator,
        logit: Logit,
        start: Array,
        tilt: Tilt,
        augmented: bool,
        corrected: bool,
    ) -> None:
        super().__init__(inner.layout, inner.patients)
        self._inner, self._logit, self._start, self._tilt = inner, logit, start, tilt
        self._augmented, self._corrected = augmented, corrected
        self._cut = self.layout.spans["effect"].stop
        self.predictor, self.standardisation = inner.predictor, self._means
        cost, effect = ((key, PROPENSITY)[not augmented :] for key in OUTCOMES)
        self.equations = Equations(cost, effect, (*OUTCOMES, CENSORING, PROPENSITY))

    def refit(self, weights: Array) -> Array:
        params = np.hstack([self._inner.refit(weights), self._logit.solve(weights, self._start)])
        params[np.isnan(params).any(axis=1)] = np.nan
        return params

    def linearise(self, params: Array, weights: Array | None) -> Linearisation:
        cut, cases = self._cut, np.ones((1, len(self.patients))) if weights is None else weights
        outcomes = self._inner.linearise(params[:, :cut], weights)
        bread = np.zeros((*params.shape, params.shape[1]))
        bread[:, :cut, :cut] = outcomes.bread
        bread[:, cut:, cut:], residuals = self._logit.linearise(params[:, cut:], cases)

        def scores(rows: slice) -> Array:
            own = residuals[:, :, None, rows] * self._logit.basis[:, rows]
            parts = transposed(outcomes.scores(rows)), own.reshape(len(own), -1, own.shape[-1])
            return transposed(np.concatenate(parts, axis=1))

        return Linearisation(bread, scores, len(self.patients))

    def working_regression(self, params: Array) -> WorkingRegression:
        return self._inner.working_regression(params[: self._cut])

    def _weighted(self, groups: Subgroups, params: Array, weights: Array | None) -> WeightedMeans:
        tilt = self._tilt
        if weights is not None:
            tilt = replace(tilt, chances=self._logit.chances(params[:, self._cut :]))
        periods = [*sides(self._inner, params[:, : self._cut], weights)]
        cases = np.ones((1, len(self.patients))) if weights is None else weights
        return WeightedMeans(self.patients, groups, tilt, periods, cases, self._augmented)

    def _means(
        self, _: Any, groups: Subgroups, params: Array, weights: Array | None, __: Any
    ) -> InfluenceMeans:
        batch = self._weighted(groups, params, weights) if len(params) else None
        spans = [self.layout.spans[key] for key in OUTCOMES]

        def find(fit: int) -> Influences:
            own = batch
            if own is None or weights is not None:
                own = self._weighted(
                    groups, params[[fit]], None if weights is None else weights[[fit]]
                )
            return own.influences(self._logit, spans, self._corrected)

        empty = np.empty((0, groups.count, len(self.layout.arms), 2))
        return InfluenceMeans(
            batch.values if batch else empty, find, weights, self.patients.cluster
        )
