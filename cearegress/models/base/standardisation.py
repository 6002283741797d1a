"""Arm means by standardisation: predict everybody under each arm, then average."""

from collections.abc import Iterator

import numpy as np

from cearegress._arrays import Array, row_chunks, transposed
from cearegress.data.sample import Layout, Patients
from cearegress.data.subgroups import Subgroups
from cearegress.decision.arm_means import ArmMeans
from cearegress.inference.sandwich import outer_sum, symmetric
from cearegress.models.base.estimator import Estimator


class Standardisation:
    """The arm means of a batch of fits. ``weights`` is None for the full sample.

    ``values`` is shaped (batch, groups, arms, 2), and is NaN for a group that a resample lost.
    """

    def __init__(
        self, estimator: Estimator, groups: Subgroups, params: Array, weights: Array | None
    ) -> None:
        self._estimator, self._groups = estimator, groups
        self._params, self._weights = params, weights
        averages, sizes = [], []
        for shares, size in self._shares():
            averages.append(estimator.predictor.average(params, shares))
            sizes.append(size)
        self._sizes = np.concatenate(sizes, axis=1)
        self.values = np.stack(averages, axis=1)

    def _shares(self) -> Iterator[tuple[Array, Array]]:
        member = self._groups.member
        for group in range(len(self._groups.labels)):
            weights = np.ones((1, len(member))) if self._weights is None else self._weights
            if len(self._groups.labels) > 1:
                weights = weights * (member == group)
            size = weights.sum(axis=1, keepdims=True)
            size[size == 0] = np.nan
            yield weights / size, size

    def _linearised(self) -> tuple[Array | None, Iterator[tuple[slice, Array, Array]]]:
        """Any model-based covariance, and each chunk's influences via the fit and the average."""
        predictor = self._estimator.predictor
        batch, groups = self.values.shape[:2]
        jacobian = np.stack(
            [predictor.average_jacobian(self._params, shares) for shares, _ in self._shares()], 1
        ).reshape(batch, -1, self._params.shape[1])
        fit = self._estimator.linearise(self._params, self._weights)
        directions = transposed(jacobian @ fit.bread)

        def chunks() -> Iterator[tuple[slice, Array, Array]]:
            for rows in row_chunks(fit.patients, batch * max(jacobian.shape[1:])):
                member = self._groups.member[rows]
                centred = predictor.predict_arms(self._params, rows) - self.values[:, member]
                sampling = np.zeros((batch, len(member), groups, *centred.shape[2:]))
                sampling[:, np.arange(len(member)), member] = (
                    centred / self._sizes[:, member, None, None]
                )
                yield rows, fit.scores(rows) @ directions, sampling.reshape(batch, len(member), -1)

        if fit.covariance is None:
            return None, chunks()
        return jacobian @ fit.covariance @ transposed(jacobian), chunks()

    def covariance(self) -> Array:
        """The covariance of the flattened means, including that of the averaged covariates."""
        model_based, chunks = self._linearised()
        total = 0.0 if model_based is None else model_based
        for rows, fitted, sampling in chunks:
            terms = fitted + sampling if model_based is None else sampling
            total = total + outer_sum(terms, self._weights, rows)
        return symmetric(np.asarray(total))

    def group_covariances(self) -> Array:
        """The diagonal blocks of `covariance`, shaped (batch, groups, 2 * arms, 2 * arms)."""
        batch, groups, arms, _ = self.values.shape
        blocks = self.covariance().reshape(batch, groups, 2 * arms, groups, 2 * arms)
        return np.einsum("bgigj->bgij", blocks).copy()

    def influence_moments(self) -> tuple[Array, Array]:
        """Second and third moment sums of the influences within each group, for a single fit."""
        _, groups, arms, _ = self.values.shape
        second = np.zeros((groups, 2 * arms, 2 * arms))
        third = np.zeros((groups, 2 * arms, 2 * arms, 2 * arms))
        for _, fitted, sampling in self._linearised()[1]:
            influence = (fitted + sampling).reshape(-1, groups, 2 * arms).swapaxes(0, 1)
            second += transposed(influence) @ influence
            for i in range(2 * arms):
                third[:, i] += transposed(influence * influence[..., i, None]) @ influence
        return second, third


def count_patients(layout: Layout, patients: Patients, groups: Subgroups) -> Array:
    """The number of patients, shaped (groups, arms)."""
    shape = (len(groups.labels), len(layout.arms))
    cell = groups.member * shape[1] + patients.arm
    return np.bincount(cell, minlength=shape[0] * shape[1]).reshape(shape)


def unadjusted_means(layout: Layout, patients: Patients) -> ArmMeans:
    """Each arm's plain averages, with the unequal-variance two-sample covariance."""
    arms = len(layout.arms)
    values, covariance = np.empty((1, arms, 2)), np.zeros((2 * arms, 2 * arms))
    for arm, count in enumerate(layout.counts):
        outcomes = patients.outcomes.T.compress(patients.arm == arm, axis=1)
        values[0, arm] = outcomes.mean(axis=1)
        covariance[2 * arm : 2 * arm + 2, 2 * arm : 2 * arm + 2] = np.cov(outcomes) / count
    return ArmMeans(layout.arms, (), ((),), np.array([layout.counts]), values, covariance)
