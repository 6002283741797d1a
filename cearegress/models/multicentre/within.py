"""The first stage: each centre's adjusted arm means, with slopes that all centres share."""

import numpy as np
from scipy import linalg

from cearegress._arguments import listing
from cearegress._arrays import Array, diagonals
from cearegress._linear import correlate
from cearegress.data.checks import check_full_rank, check_residual_variation
from cearegress.data.formula import OUTCOMES
from cearegress.data.sample import Layout, Patients
from cearegress.estimation.resampling import canonical_rotation
from cearegress.exceptions import DataError, FormulaError

# A centre's own residual covariance is averaged with this many patients' worth of its arm's.
BORROWED_PATIENTS = 30
_CLEARLY = 3.0
# Skewed data inflate their own standard error of skewness, which must not hide them.
_MOST_WIDENING = 1.3


class WithinCentres:
    """Least squares with a mean for every centre and arm, at the whole sample's covariates.

    ``counts`` is shaped (centres, arms), ``means`` adds the outcome, and ``covariances`` holds
    the means' own. A cell without patients has zeros.
    """

    def __init__(self, layout: Layout, patients: Patients, centre: Array) -> None:
        self._layout, self._patients = layout, patients
        shape = (centre.max() + 1, len(layout.arms))
        self._cell = centre * shape[1] + patients.arm
        self._sizes = np.bincount(self._cell, minlength=shape[0] * shape[1])
        self.counts = self._sizes.reshape(shape)
        averages = patients.design_totals(np.full((1, len(patients)), 1 / len(patients)))[0]
        self._parts = [self._equation(side, averages) for side in range(2)]
        bases = [part[0] for part in self._parts]
        self._slopes = [
            self._centred(b).T @ y for b, y in zip(bases, patients.outcomes.T, strict=True)
        ]
        adjusted = patients.outcomes - np.column_stack(
            [b @ s for b, s in zip(bases, self._slopes, strict=True)]
        )
        self.means = self._cell_means(adjusted).reshape(*shape, 2)

        self.residuals = self._centred(adjusted)
        freedom = np.maximum(self.counts - 1, 0)
        spare = freedom.sum() - max(basis.shape[1] for basis in bases)
        if spare < 2 * shape[1] or freedom.sum(axis=0).min() < 2:
            raise DataError(
                "Too few patients share a centre and an arm to estimate the variation within "
                "centres. Merge centres, or use SURRatioModel."
            )
        products = (self.residuals[:, :, None] * self.residuals[:, None]).reshape(-1, 4)
        squares = (self._cell_means(products) * self._sizes[:, None]).reshape(*shape, 2, 2)
        squares *= freedom.sum() / spare
        self.by_arm = squares.sum(axis=0) / freedom.sum(axis=0)[:, None, None]
        self.sd = np.sqrt(np.diag(squares.sum(axis=(0, 1))) / freedom.sum())
        for side, key in enumerate(OUTCOMES):
            smallest = np.sqrt(self.by_arm[:, side, side].min())
            check_residual_variation(
                layout.equations[key].outcome, smallest, np.abs(patients.outcomes[:, side]).max()
            )
        own = (squares + BORROWED_PATIENTS * self.by_arm) / (freedom + BORROWED_PATIENTS)[
            ..., None, None
        ]
        self.covariances = own / np.maximum(self.counts, 1)[..., None, None]
        self.shared_covariances = self.by_arm / np.maximum(self.counts, 1)[..., None, None]

    def scaled_residuals(self) -> Array:
        """Residuals whose spread does not depend on their cell's size; NaN in a cell of one."""
        sizes = np.where(self._sizes > 1, self._sizes, np.nan)[self._cell, None]
        return self.residuals * np.sqrt(sizes / (sizes - 1))

    @property
    def skewed(self) -> bool:
        """Whether either outcome is clearly skewed in some arm, or in all together.

        A centre's mean and its variance then rise together, so weighting by its own variance
        favours the centres whose means came out low.
        """
        arm = self._patients.arm
        standard = self.residuals / np.sqrt(diagonals(self.by_arm))[arm]
        for rows in (slice(None), *(arm == position for position in range(len(self.by_arm)))):
            own = standard[rows]
            # Under symmetry these terms average zero, even if centres differ in spread.
            terms = own**3 - 3 * (own**2).mean(axis=0) * own
            normal = np.sqrt(6 * len(own))
            error = np.clip(np.sqrt((terms**2).sum(axis=0)), normal, _MOST_WIDENING * normal)
            if (np.abs(terms.sum(axis=0)) > _CLEARLY * error).any():
                return True
        return False

    def _cell_means(self, values: Array) -> Array:
        sums = [np.bincount(self._cell, column, len(self._sizes)) for column in values.T]
        return np.reshape(sums, (-1, len(self._sizes))).T / np.maximum(self._sizes, 1)[:, None]

    def _centred(self, values: Array) -> Array:
        return values - self._cell_means(values)[self._cell]

    def _equation(self, side: int, averages: Array) -> tuple[Array, Array]:
        """The covariates' directions, orthonormal within cells, and the map to coefficients.

        The map takes the arms' means, followed by the slopes in those directions.
        """
        key, patients = OUTCOMES[side], self._patients
        span, terms = self._layout.spans[key], self._layout.equations[key].terms
        whitener = linalg.lapack.dtrtri(check_full_rank(key, patients.exog[:, span], terms))[0]
        design, indicators = patients.exog[:, span] @ whitener, np.eye(len(averages))[patients.arm]
        levels = design.T @ indicators
        if not np.allclose(design @ levels, indicators, atol=1e-6):
            raise FormulaError(f"The {key} formula needs the arm as a term of its own. Add it.")
        # Directions that leave every arm's standardised mean as it is.
        free = linalg.null_space(averages[:, span] @ whitener)
        _, sizes, turn = (
            linalg.svd(self._centred(design @ free), full_matrices=False)
            if free.size
            else (0, np.ones(0), np.eye(0))
        )
        if (sizes < 1e-7).any():
            weights = np.abs(whitener @ free @ turn[-1]) * patients.exog[:, span].std(axis=0)
            raise FormulaError(
                f"The {key} term {listing([terms[weights.argmax()]])} does not vary within "
                "centres, so it cannot be told from them. Remove it."
            )
        free = free @ turn.T / sizes
        free = free @ canonical_rotation(self._centred(design @ free), patients)
        return design @ free, whitener @ np.hstack([levels, free])

    def coefficients(self, arm_means: Array, generator: np.random.Generator) -> Array:
        """Draws of the formulas' coefficients, from draws of the arms' means and of the slopes."""
        arm, draws = self._patients.arm, len(arm_means)
        bases = [self._centred(part[0]) for part in self._parts]
        side = np.repeat([0, 1], [basis.shape[1] for basis in bases])
        noise = np.empty((draws, 0))
        if len(side):
            joined = np.hstack(bases)
            covariance = sum(
                joined[arm == a].T @ joined[arm == a] * own[np.ix_(side, side)]
                for a, own in enumerate(self.by_arm)
            )
            noise = correlate(generator.standard_normal((draws, len(side))), np.asarray(covariance))
        columns = []
        for outcome, (basis, to_coefficients) in enumerate(self._parts):
            own = noise[:, side == outcome]
            # An error in the slopes moves an arm's adjusted mean in all its centres alike.
            imbalance = np.array([basis[arm == a].mean(axis=0) for a in range(arm_means.shape[1])])
            means = arm_means[..., outcome] - own @ imbalance.T
            columns.append(np.hstack([means, self._slopes[outcome] + own]) @ to_coefficients.T)
        return np.hstack(columns)
