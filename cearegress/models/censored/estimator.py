"""Buckley-James fits of both equations."""

import numpy as np
from scipy import linalg

from cearegress._arrays import Array
from cearegress.data.sample import Layout, Patients
from cearegress.estimation.estimator import LinearPredictor
from cearegress.estimation.weighted_regression import OrthonormalDesigns
from cearegress.inference.sandwich import Linearisation
from cearegress.survival.buckley_james import Iteration, buckley_james, classical_covariance

# As shares of the outcome's standard deviation.
_FIT_TOLERANCE = 1e-8
_REFIT_TOLERANCE = 1e-4


class BuckleyJamesEstimator:
    """It has no smooth estimating equation, so its covariance is given, not derived."""

    def __init__(
        self,
        layout: Layout,
        patients: Patients,
        observed: Array,
        maxiter: int,
        covariance: Array | None = None,
    ) -> None:
        self.designs = OrthonormalDesigns(layout, patients, observed)
        self.predictor = LinearPredictor(layout, patients)
        self._equations = list(
            zip(self.designs.bases, patients.outcomes.T, observed.T, strict=True)
        )
        self._patients, self._maxiter, self._covariance = len(patients), maxiter, covariance

    def _iterate(self, cases: Array, tolerance: float) -> list[Iteration]:
        return [buckley_james(*item, cases, tolerance, self._maxiter) for item in self._equations]

    def full_sample(self) -> list[Iteration]:
        """Each equation's fit without weights."""
        return self._iterate(np.ones((1, self._patients)), _FIT_TOLERANCE)

    def refit(self, weights: Array) -> Array:
        return self.designs.params([fit.step for fit in self._iterate(weights, _REFIT_TOLERANCE)])

    def classical(self, fits: list[Iteration]) -> Array:
        """Each equation's classical covariance. Nothing is known of the block between them."""
        pairs = zip(self._equations, fits, strict=True)
        blocks = linalg.block_diag(
            *(classical_covariance(*item, fit.step[0]) for item, fit in pairs)
        )
        return self.designs.transform @ blocks @ self.designs.transform.T

    def linearise(self, params: Array, weights: Array | None) -> Linearisation:
        assert self._covariance is not None
        return Linearisation.given(self._covariance, self._patients)
