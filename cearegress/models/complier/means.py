"""Compliers' means in one group of patients, from the assignment's residual on the covariates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cearegress._arrays import Array, transposed
from cearegress._linear import leverage_inflation
from cearegress.inference.sandwich import cluster_sums


def spanning_basis(design: Array) -> Array:
    """Orthonormal columns for a design that may have lost some rank within a subgroup."""
    centred = design - design.mean(axis=0)
    varies = np.abs(centred).max(axis=0) > 1e-13 * np.abs(design).max(axis=0)
    scaled = centred[:, varies] / np.linalg.norm(centred[:, varies], axis=0)
    vectors, sizes, _ = np.linalg.svd(scaled, full_matrices=False)
    return np.c_[np.full(len(design), len(design) ** -0.5), vectors[:, sizes > 1e-9]]


@dataclass(frozen=True)
class Compliers:
    """One group's patients, under case weights shaped (batch, patients)."""

    basis: Array
    assigned: Array
    received: Array
    outcomes: Array
    cases: Array

    @cached_property
    def _whitened(self) -> Array:
        """The covariates, orthonormal under each fit's weights. A lost direction is zero."""
        values, vectors = np.linalg.eigh((self.basis.T * self.cases[:, None]) @ self.basis)
        return self.basis @ (vectors / np.sqrt(np.where(values > 1e-9, values, np.inf))[:, None])

    @cached_property
    def instrument(self) -> Array:
        """The part of the assignment that the covariates do not predict."""
        totals = (self.cases * self.assigned)[:, None] @ self._whitened
        return self.assigned - (totals @ transposed(self._whitened))[:, 0]

    @cached_property
    def size(self) -> Array:
        """The instrument's sum of squares; NaN where it has none."""
        squares = (self.cases * self.instrument**2).sum(axis=1)
        return np.where(squares > 1e-8, squares, np.nan)

    @cached_property
    def share(self) -> Array:
        """The first stage: the share of compliers."""
        return (self.cases * self.instrument) @ self.received / self.size

    @cached_property
    def _parts(self) -> Array:
        """What the assignment moves by the share times each mean, shaped (patients, arms, 2)."""
        return np.c_[self.received - 1, self.received][..., None] * self.outcomes[:, None]

    @cached_property
    def values(self) -> Array:
        """The means, shaped (batch, arms, 2); NaN without compliers."""
        totals = ((self.cases * self.instrument) @ self._parts.reshape(-1, 4)).reshape(-1, 2, 2)
        return totals / (np.where(self.share > 0, self.share, np.nan) * self.size)[:, None, None]

    @cached_property
    def _regressors(self) -> Array:
        """For a single fit, the orthonormal covariates and instrument, which comes last."""
        return np.c_[self._whitened[0], self.instrument[0] / np.sqrt(self.size[0])]

    def errors(self) -> tuple[Array, Array]:
        """A single fit's residuals: of its four means, and of the cost, effect and first stage."""
        own = self._parts - self.values[0] * self.received[:, None, None]
        both = np.c_[own.reshape(-1, 4) / self.share[0], self.outcomes, self.received]
        both -= self._regressors @ ((self._regressors.T * self.cases[0]) @ both)
        return both[:, :4], both[:, 4:]

    def multipliers(self, cov_type: str, cluster: Array | None) -> Array:
        """What turns those residuals into influences, with the correction for leverage."""
        regressors, scale = self._regressors, self.size[0] ** -0.5
        if cluster is not None:  # CR2
            codes = np.unique(cluster, return_inverse=True)[1]
            shares = [
                cluster_sums(regressors[None] * x[:, None], codes, codes.max() + 1)[0]
                for x in regressors.T
            ]
            values, vectors = np.linalg.eigh(np.stack(shares, axis=1))
            last = (vectors * leverage_inflation("HC2", values)[:, None]) @ vectors[:, -1, :, None]
            return (regressors * last[codes, :, 0]).sum(axis=1) * scale
        if cov_type in ("HC0", "nonrobust"):
            return regressors[:, -1] * scale
        return regressors[:, -1] * leverage_inflation(cov_type, (regressors**2).sum(axis=1)) * scale
