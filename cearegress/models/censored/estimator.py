"""Buckley-James fits of both equations."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from cearegress._arrays import Array
from cearegress.estimation.censoring import CensoredSample
from cearegress.estimation.estimator import Estimator, WorkingRegression
from cearegress.estimation.weighted_regression import OrthonormalDesigns
from cearegress.survival.buckley_james import Iteration, buckley_james, classical_covariance

# As shares of the outcome's standard deviation.
_FIT_TOLERANCE = 1e-8
_REFIT_TOLERANCE = 1e-4


class BuckleyJamesEstimator(Estimator):
    """Buckley and James's (1979) estimator. Its equations have jumps, so it has no sandwich."""

    def __init__(self, sample: CensoredSample, maxiter: int) -> None:
        super().__init__(sample.layout, sample.patients)
        self.designs = OrthonormalDesigns(self.layout, self.patients, sample.counted)
        self._equations = list(
            zip(self.designs.bases, self.patients.outcomes.T, sample.observed.T, strict=True)
        )
        self._sample, self._maxiter = sample, maxiter

    def _iterate(self, cases: Array, tolerance: float) -> list[Iteration]:
        counts = cases if self.patients.weights is None else cases * self.patients.weights
        return [buckley_james(*item, counts, tolerance, self._maxiter) for item in self._equations]

    def full_sample(self) -> list[Iteration]:
        """Each equation's fit to every patient."""
        return self._iterate(np.ones((1, len(self.patients))), _FIT_TOLERANCE)

    def refit(self, weights: Array) -> Array:
        return self.designs.params([fit.step for fit in self._iterate(weights, _REFIT_TOLERANCE)])

    def classical(self, fits: list[Iteration]) -> Array:
        """Each equation's classical covariance. Nothing is known of the block between them."""
        pairs = zip(self._equations, fits, strict=True)
        blocks = linalg.block_diag(
            *(classical_covariance(*item, fit.step[0]) for item, fit in pairs)
        )
        return self.designs.transform @ blocks @ self.designs.transform.T

    def working_regression(self, params: Array) -> WorkingRegression:
        return replace(super().working_regression(params), weights=self._sample.outcome_weights())
