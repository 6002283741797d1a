"""Arm means by standardisation: predict everybody under each arm, then average."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy import linalg

from cearegress._arrays import Array, pieces, row_chunks, taken, tallied, transposed
from cearegress.data.sample import Layout, Patients, Sample
from cearegress.data.subgroups import Subgroups
from cearegress.decision.arm_means import ArmMeans, FirstStage
from cearegress.estimation.corrections import Corrector
from cearegress.estimation.predictor import AtFixedValues, LinearPredictor, Predictor
from cearegress.inference.freedom import Freedom, transformed
from cearegress.inference.sandwich import Linearisation, cluster_sums, outer_sum, symmetric
from cearegress.inference.small_sample import Corrections


class Averages:
    """The averaged predictions of a batch of parameters. ``weights`` is None for the full sample.

    ``values`` is shaped (batch, groups, arms, 2), and is NaN for a group that a resample lost.
    """

    def __init__(
        self, predictor: Predictor, groups: Subgroups, params: Array, weights: Array | None
    ) -> None:
        predictor = predictor if groups.fixed is None else AtFixedValues(predictor, groups.fixed)
        self._predictor, self._groups = predictor, groups
        self._params, self._weights = params, weights
        self._varies = predictor.varies
        averages, sizes, self._totals = [], [], []
        for shares, size in self._shares():
            if isinstance(predictor, LinearPredictor):  # one pass also serves the derivatives
                self._totals.append(predictor.totals(shares))
                averages.append(predictor.average_of(params, self._totals[-1]))
            else:
                averages.append(predictor.average(params, shares))
            sizes.append(size)
        self._sizes = np.concatenate(sizes, axis=1)
        self._averages = np.stack(averages, axis=1)
        arms = self._averages.shape[2] // groups.points
        self.values = self._averages.reshape(len(params), len(groups.labels), arms, 2)

    def _shares(self) -> Iterator[tuple[Array, Array]]:
        groups, whole = self._groups, self._weights
        if groups.weights is not None:
            whole = groups.weights[None] if whole is None else whole * groups.weights
        for group in range(groups.count):
            inside = (
                groups.member == group if groups.count > 1 else np.ones(len(groups.member), bool)
            )
            if whole is None:
                count = np.count_nonzero(inside) or np.nan
                yield inside[None] * (1 / count), np.full((1, 1), float(count))
                continue
            weights = whole if groups.count == 1 else whole * inside
            size = weights.sum(axis=1, keepdims=True)
            size[size == 0] = np.nan
            yield weights / size, size

    @cached_property
    def jacobian(self) -> Array:
        """The flattened means' derivatives in the parameters."""
        return self._jacobian()

    def _jacobian(self) -> Array:
        predictor, params = self._predictor, self._params
        if isinstance(predictor, LinearPredictor):
            parts = [predictor.jacobian_of(params, totals) for totals in self._totals]
        else:
            parts = [predictor.average_jacobian(params, shares) for shares, _ in self._shares()]
        return np.stack(parts, axis=1).reshape(len(self._params), -1, self._params.shape[1])

    def _chunks(self) -> Iterator[slice]:
        width = max(self.values.size, self._params.size)
        # Fixed values build their designs anew for each chunk, which wants larger ones.
        return row_chunks(len(self._groups.member), width // self._groups.points)

    def _predicted(self, rows: slice) -> Array:
        return self._predictor.predict_arms(self._params, rows)

    def _averaging(self, rows: slice) -> Array:
        """Each patient's influence through being one of those averaged over."""
        batch, groups = self._averages.shape[:2]
        # Patients go last, where NumPy is quickest.
        predicted = self._predicted(rows).transpose(0, 2, 3, 1)
        averages = self._averages.transpose(0, 2, 3, 1)
        shares = 1 / self._sizes
        if groups > 1:
            member = self._groups.member[rows]
            averages, shares = averages.take(member, axis=-1), shares.take(member, axis=-1)
        if self._groups.weights is not None:
            shares = shares * self._groups.weights[rows]
        influence = np.subtract(predicted, averages, order="C")
        influence *= shares[:, None, None]
        if groups > 1:
            inside = member == np.arange(groups)[:, None, None, None]
            influence = np.where(inside, influence[:, None], 0.0)
        return transposed(influence.reshape(batch, -1, influence.shape[-1]))

    def averaging_covariance(self) -> Array:
        """The covariance that the means have from their patients' covariates alone."""
        total = np.zeros((len(self.values), *[self.values[0].size] * 2))
        for rows in self._chunks() if self._varies else ():
            total += outer_sum(self._averaging(rows), self._weights, rows)
        return total


class Standardisation(Averages):
    """The arm means of a batch of fits, with their covariance by the delta method.

    A patient's influence has two parts: through the fit, and through being averaged over.
    """

    def __init__(
        self,
        predictor: Predictor,
        groups: Subgroups,
        params: Array,
        weights: Array | None,
        linearise: Callable[[Array, Array | None], Linearisation],
    ) -> None:
        super().__init__(predictor, groups, params, weights)
        self._linearise = linearise

    @cached_property
    def _fit(self) -> Linearisation:
        return self._linearise(self._params, self._weights)

    def _influences(self) -> Iterator[tuple[slice, Array]]:
        directions = transposed(self.jacobian @ self._fit.bread)
        if (cluster := self._fit.cluster) is not None:
            clusters = slice(0, self._fit.units)
            influence = self._fit.scores(clusters) @ directions
            for rows in self._chunks() if self._varies else ():
                influence += cluster_sums(self._averaging(rows), cluster[rows], clusters.stop)
            yield clusters, influence
            return
        for rows in self._chunks():
            # The product is taken so that patients stay adjacent in memory.
            influence = transposed(transposed(directions) @ transposed(self._fit.scores(rows)))
            if self._varies:
                influence += self._averaging(rows)
            yield rows, influence

    def covariance(self, robust: bool = False) -> Array:
        """The covariance of the flattened means; the sandwich if the fit or ``robust`` asks."""
        if self._fit.covariance is None or robust:
            if (
                self._fit.products is not None
                and self._groups.count == 1
                and not self._groups.fixed
            ):
                averaging = np.tile(np.eye(2), (self.values.shape[2], 1)) / self._sizes[0]
                both = np.hstack([self.jacobian[0] @ self._fit.bread[0], averaging])
                return symmetric(both @ self._fit.products @ both.T)[None]
            weights = self._fit.row_weights(self._weights)
            parts = (outer_sum(terms, weights, rows) for rows, terms in self._influences())
            return symmetric(np.asarray(sum(parts)))
        through_fit = self.jacobian @ self._fit.covariance @ transposed(self.jacobian)
        return symmetric(through_fit + self.averaging_covariance())

    def freedom(self, of_params: Freedom) -> Freedom:
        """The means' degrees of freedom, for a single fit."""
        return transformed(of_params, self.jacobian[0])

    def corrections(self, of_fit: Callable[[], Corrector]) -> Corrections:
        """The small-sample corrections of a single fit's means."""
        return of_fit().of_means(self.jacobian.reshape(*self.values.shape[1:], -1))

    def first_stage(self) -> FirstStage | None:
        """That of a single fit, if these are compliers' means."""
        return None

    def by_group(self, covariance: Array) -> Array:
        """The diagonal blocks of a covariance, shaped (batch, groups, 2 * arms, 2 * arms)."""
        batch, groups, arms, _ = self.values.shape
        blocks = covariance.reshape(batch, groups, 2 * arms, groups, 2 * arms)
        return np.einsum("bgigj->bgij", blocks).copy()

    def influence_moments(self) -> tuple[Array, Array]:
        """Second and third moment sums of the influences within each group, for a single fit."""
        _, groups, arms, _ = self.values.shape
        second = np.zeros((groups, 2 * arms, 2 * arms))
        third = np.zeros((groups, 2 * arms, 2 * arms, 2 * arms))
        for _, terms in self._influences():
            influence = terms.reshape(-1, groups, 2 * arms).swapaxes(0, 1)
            second += transposed(influence) @ influence
            for i in range(2 * arms):
                third[:, i] += transposed(influence * influence[..., i, None]) @ influence
        return second, third


def labelled_means(sample: Sample, groups: Subgroups, values: Array, covariance: Array) -> ArmMeans:
    """Means and their covariance, with the labels and numbers of patients."""
    assert sample.patients is not None
    arms = sample.layout.arms
    cell = groups.cells(sample.patients.arm, len(arms))
    counts = tallied(cell, groups.count * len(arms)).reshape(-1, len(arms))
    counts = counts.repeat(groups.points, axis=0)
    return ArmMeans(arms, groups.by, groups.labels, counts, values, covariance)


def unadjusted_means(layout: Layout, patients: Patients) -> ArmMeans:
    """Each arm's plain averages, with the unequal-variance two-sample covariance."""
    arms = len(layout.arms)
    values, squares, seen = np.zeros((1, arms, 2)), np.zeros((arms, 2, 2)), np.zeros(arms)
    for arm, rows, places in pieces(patients.arm, arms):
        own = taken(patients.outcomes, rows, places)
        own -= (mean := own.mean(axis=1))[:, None]
        # The piece's own squares, and those of its mean about the earlier pieces'.
        gap, share = mean - values[0, arm], len(places) / (seen[arm] + len(places))
        squares[arm] += [[a @ b for b in own] for a in own] + np.outer(gap, gap) * seen[arm] * share
        values[0, arm] += gap * share
        seen[arm] += len(places)
    covariance = linalg.block_diag(*squares / (seen * (seen - 1))[:, None, None])
    return ArmMeans(layout.arms, (), ((),), np.array([layout.counts]), values, covariance)
