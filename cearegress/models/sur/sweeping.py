"""Least squares with a category's fixed effects swept out (Frisch, Waugh and Lovell).

Each column loses its mean within the category's level and regains its overall mean. The slopes and
residuals are then those of a fit with an indicator for every level, and the constant is the average
patient's. A level's offset from that constant is its mean residual.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arrays import Array, row_chunks, transposed
from cearegress.data.further import Further
from cearegress.data.sample import Layout, Patients
from cearegress.data.subgroups import Subgroups
from cearegress.estimation.estimator import WorkingRegression
from cearegress.estimation.fit import Settings
from cearegress.estimation.moments import Moments, Reader
from cearegress.estimation.predictor import Predictor
from cearegress.estimation.standardisation import Standardisation
from cearegress.inference.freedom import Freedom, transformed
from cearegress.inference.sandwich import Linearisation, cluster_sums
from cearegress.models.sur.estimator import SUREstimator


@dataclass(frozen=True)
class Absorbed(Further):
    """The category whose fixed effects are swept out."""

    absorb: Any = None

    def swept(self, columns: Array) -> Array:
        return Levels(self.absorb, None).swept(columns)


class Levels:
    """Each patient's level, and weighted means within levels."""

    def __init__(self, labels: pd.Categorical, sampling: Array | None) -> None:
        self.code, self.count = labels.codes.astype(np.intp), len(labels.categories)
        self.sampling = np.ones(len(self.code)) if sampling is None else sampling

    def totals(self, values: Array) -> Array:
        """Sums of values shaped (batch, patients), shaped (batch, levels)."""
        return np.array([np.bincount(self.code, own, self.count) for own in values]).reshape(
            len(values), self.count
        )

    def weights(self, cases: Array | None) -> Array:
        """The sampling weights times the case weights, shaped (batch, patients)."""
        return self.sampling[None] if cases is None else cases * self.sampling

    def gaps(self, values: Array, cases: Array | None) -> Array:
        """Each level's mean of values shaped (batch or 1, patients), less the overall mean."""
        weights = self.weights(cases)
        sums, sizes = self.totals(weights * values), self.totals(weights)
        return sums * _inverse(sizes) - (sums.sum(axis=1) / sizes.sum(axis=1))[:, None]

    def swept(self, columns: Array) -> Array:
        """Columns without their differences between levels."""
        return np.array([own - self.gaps(own[None], None)[0, self.code] for own in columns.T]).T


def _inverse(sizes: Array) -> Array:
    """One over each level's weight, and zero for a level that has none."""
    return 1 / np.where(sizes > 0, sizes, np.inf)


class SweptMoments(Moments):
    """`Moments` whose cross-products and rows are swept anew under each set of case weights."""

    def __init__(self, layout: Layout, patients: Patients) -> None:
        super().__init__(layout, patients)
        self.levels = Levels(patients.own(Absorbed).absorb, patients.weights)
        self.swept_terms, self._root = self.levels.count - 1, np.sqrt(self.levels.sampling)
        self._full_means = self._means(None)
        self.full = self.full - self._between(*self._full_means)[0]

    def _means(self, weights: Array | None) -> tuple[Array, Array]:
        """The levels' weights, and their mean z less the overall one (batch, levels, width)."""
        levels, batch = self.levels, 1 if weights is None else len(weights)
        sums = np.zeros((batch, levels.count, self.width))
        for rows in row_chunks(self.patients, batch * self.width):
            pulls = (
                self._root[None, rows] if weights is None else weights[:, rows] * self._root[rows]
            )
            sums += cluster_sums(
                pulls[..., None] * self.rows(rows), levels.code[rows], levels.count
            )
        sizes = levels.totals(levels.weights(weights))
        overall = sums.sum(axis=1) / sizes.sum(axis=1, keepdims=True)
        return sizes, sums * _inverse(sizes)[..., None] - overall[:, None]

    def _between(self, sizes: Array, gaps: Array) -> Array:
        return transposed(gaps * sizes[..., None]) @ gaps

    def cross_products(self, weights: Array | None) -> Array:
        return super().cross_products(weights) - self._between(*self._means(weights))

    def reader(self, weights: Array | None) -> Reader:
        sizes, gaps = self._full_means if weights is None else self._means(weights)
        further, gaps = (
            _inverse(sizes) - 1 / sizes.sum(axis=1, keepdims=True),
            transposed(gaps).copy(),
        )

        def read(rows: slice) -> tuple[Array, Array]:
            code, root = self.levels.code[rows], self._root[rows]
            z = self.rows(rows).T - root * gaps.take(code, axis=2)
            return z, (root**2 * further[:, code])[:, None]

        return read


class SweptEstimator(SUREstimator):
    """The simultaneous model within levels. A resample may lose whole levels."""

    moments: SweptMoments

    def __init__(
        self, layout: Layout, patients: Patients, moments: SweptMoments, settings: Settings
    ) -> None:
        super().__init__(layout, patients, moments, settings)
        self.standardisation = self._standardised

    def _standardised(
        self,
        predictor: Predictor,
        groups: Subgroups,
        params: Array,
        weights: Array | None,
        linearise: Callable[[Array, Array | None], Linearisation],
    ) -> Standardisation:
        return SweptMeans(self, predictor, groups, params, weights, linearise)

    def working_regression(self, params: Array) -> WorkingRegression:
        plain = super().working_regression(params)
        designs = [
            self.moments.levels.swept(own) for own in plain.designs[: 2 - self.moments.shared]
        ]
        return replace(plain, designs=[designs[0], designs[-1]])


def offsets(
    layout: Layout, patients: Patients, levels: Levels, params: Array, cases: Array | None
) -> Array:
    """Each level's cost and effect beyond the formulas' predictions, shaped (batch, levels, 2)."""
    sides = zip(patients.outcomes.T, layout.spans.values(), strict=True)
    residuals = (own - params[:, span] @ patients.exog[:, span].T for own, span in sides)
    return np.stack([levels.gaps(own, cases) for own in residuals], axis=-1)


class SweptMeans(Standardisation):
    """Arm means that include the offsets of the patients' levels.

    The offsets average to zero over everybody, and cancel in increments. In a subgroup they do not,
    and a patient then also has influence through their own level's mean residual.
    """

    def __init__(
        self,
        estimator: SweptEstimator,
        predictor: Predictor,
        groups: Subgroups,
        params: Array,
        weights: Array | None,
        linearise: Callable[[Array, Array | None], Linearisation],
    ) -> None:
        super().__init__(predictor, groups, params, weights, linearise)
        self._estimator, self._levels, self._varies = estimator, estimator.moments.levels, True
        if groups.count > 1:
            self._averages = self._averages + (self._mix @ self._offsets)[:, :, None]
            self.values = self._averages.reshape(self.values.shape)

    @cached_property
    def _offsets(self) -> Array:
        own = self._estimator
        return offsets(own.layout, own.patients, self._levels, self._params, self._weights)

    @cached_property
    def _mix(self) -> Array:
        """Each level's share of each subgroup, shaped (batch, groups, levels)."""
        return np.stack([self._levels.totals(shares) for shares, _ in self._shares()], axis=1)

    @cached_property
    def _level_sizes(self) -> Array:
        return self._levels.totals(self._levels.weights(self._weights))[:, None]

    @cached_property
    def _pulls(self) -> Array:
        """How far a unit of residual in each level moves each subgroup's mean offset."""
        sizes = self._level_sizes
        return self._mix * _inverse(sizes) - 1 / sizes.sum(axis=2, keepdims=True)

    def _predicted(self, rows: slice) -> Array:
        return super()._predicted(rows) + self._offsets[:, self._levels.code[rows], None]

    def _by_outcome(self, slopes: Array) -> Array:
        """Slopes (batch, groups, parameters) as each arm's, with each outcome's own equation."""
        own = self._estimator.moments.equation == np.arange(2)[:, None]
        shape = (*self._averages.shape, slopes.shape[-1])
        return np.broadcast_to(slopes[:, :, None, None] * own, shape).reshape(
            len(slopes), -1, shape[-1]
        )

    @cached_property
    def jacobian(self) -> Array:
        plain = self._jacobian()
        if self._groups.count == 1:
            return plain
        weights = self._levels.weights(self._weights)[:, None]
        pulls = (self._pulls[:, [g]][..., self._levels.code] for g in range(self._groups.count))
        slopes = [(own * weights) @ self._estimator.patients.exog for own in pulls]
        return plain - self._by_outcome(np.concatenate(slopes, axis=1))

    def _influences(self) -> Iterator[tuple[slice, Array]]:
        # Clusters hold whole levels, within which the residuals cancel.
        if self._groups.count == 1 or self._fit.cluster is not None:
            yield from super()._influences()
            return
        own, levels = self._estimator, self._levels
        solution = own.solution(self._weights)
        weighted_rows = own.weighted_rows(solution, self._weights)
        unweigh = np.linalg.inv(solution.precision) * own.moments.scale
        for rows, influence in super()._influences():
            residuals = transposed(weighted_rows(rows)[1]) @ unweigh
            pulls = transposed(self._pulls)[:, levels.code[rows]] * np.sqrt(
                levels.sampling[rows, None]
            )
            direct = pulls[..., None, None] * residuals[:, :, None, None]
            by_arm = influence.reshape(*influence.shape[:2], *self._averages.shape[1:]) + direct
            yield rows, by_arm.reshape(influence.shape)

    def covariance(self, robust: bool = False) -> Array:
        found = super().covariance(robust)
        if self._groups.count == 1 or robust or self._fit.covariance is None:
            return found
        scale, arms = self._estimator.moments.scale, np.ones([self._averages.shape[2]] * 2)
        sigma = self._estimator.solution(self._weights).sigma * np.outer(scale, scale)
        shared = (self._pulls * self._level_sizes) @ transposed(self._pulls)
        return found + np.einsum("bgh,ij,bop->bgiohjp", shared, arms, sigma).reshape(found.shape)

    def freedom(self, of_params: Freedom) -> Freedom:
        if isinstance(of_params, float):
            return of_params
        # Clusters leave no residual for the constant, so only the slopes have degrees of freedom.
        patients = self._estimator.patients
        centre = np.average(patients.exog, axis=0, weights=patients.weights)
        centres = self._by_outcome(np.tile(centre, (1, self._groups.count, 1)))
        within = self.jacobian[0] - centres[0]
        return transformed(of_params, np.where(abs(within) > 1e-11 * abs(centres[0]), within, 0.0))
