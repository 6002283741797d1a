"""Clustered covariances for any estimator that has patients' influences."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import suggestion
from cearegress._arrays import Array, row_chunks, transposed
from cearegress.data.columns import as_labels, check_not_blank, levels_of, lookalikes
from cearegress.data.sample import Layout, Patients, Sample
from cearegress.estimation.estimator import SmoothEstimator, Wrapper
from cearegress.exceptions import CEAError, ClusterWarning, DataError, warn
from cearegress.inference.clusters import cr2
from cearegress.inference.freedom import Satterthwaite
from cearegress.inference.sandwich import Linearisation, cluster_sums

_FEW_CLUSTERS = 20
_MOST_HIDDEN = 0.1
_NEARLY_ALL = 0.9


def check_cov_kwds(cov_type: str | None, cov_kwds: Any) -> None:
    """Refuse clusters that would be ignored, or a clustered covariance without them."""
    if cov_type != "cluster" and cov_kwds:
        raise CEAError("cov_kwds applies only to cov_type='cluster'. Add that, or leave it out.")
    if cov_type == "cluster" and not (
        isinstance(cov_kwds, Mapping) and set(cov_kwds) == {"groups"}
    ):
        raise CEAError("Name the clusters' column, as in cov_kwds={'groups': 'site'}, and no more.")


def with_clusters(layout: Layout, patients: Patients, groups: Any) -> tuple[Sample, list[str]]:
    """The sample with each patient's cluster, and a warning if the clusters are few."""
    labels = as_labels(_cluster_values(patients, groups))
    name = "cov_kwds['groups']" if np.ndim(groups) else repr(groups)
    if absent := int((labels.codes < 0).sum()):
        raise DataError(f"The cluster {name} is missing for {absent:,} patients. Fill it in.")
    check_not_blank(name, levels_of(labels))
    if pair := lookalikes(levels_of(labels)):
        raise DataError(f"The clusters {pair[0]!r} and {pair[1]!r} differ only by case or spaces.")
    cluster, count = labels.codes.astype(np.intp), len(labels.categories)
    for position, arm in enumerate(layout.arms):
        if np.ptp(cluster[patients.arm == position]) == 0:
            raise DataError(
                f"Arm {arm!r} lies in one cluster of {name}, so the variation between clusters "
                "cannot be estimated. It needs at least two."
            )
    notes = []
    if count < _FEW_CLUSTERS:
        message = (
            f"There are only {count} clusters. Wald and Fieller intervals allow for that through "
            "their degrees of freedom; percentile and BCa intervals will be too short."
        )
        notes.append(warn(message, ClusterWarning))
    return Sample(layout, replace(patients, cluster=cluster)), notes


def _cluster_values(patients: Patients, groups: Any) -> Any:
    if np.ndim(groups) == 0:
        if groups in patients.columns:
            return patients.columns[groups]
        if (codes := patients.other_columns.get(groups)) is not None:
            return np.where(codes < 0, np.nan, codes)
        if groups in patients.other_columns:
            raise DataError(
                f"{groups!r} is continuous, or differs for every patient, so it forms no clusters. "
                "If its values are codes, hold them as text."
            )
        known = [*patients.columns, *patients.other_columns]
        raise DataError(
            f"The clusters' column {groups!r} is not in the data.{suggestion(groups, known)}"
        )
    if isinstance(groups, pd.Series) and not groups.index.equals(patients.index):
        if groups.index.is_unique:
            return groups.reindex(patients.index)
    elif np.shape(groups) == (len(patients),):
        return groups
    raise DataError(
        f"groups does not match the {len(patients):,} patients analysed. Give a column's name."
    )


class ClusteredEstimator(Wrapper):
    """Adds up an estimator's HC0 influences by cluster, with the CR2 correction.

    The correction is exact for least squares, and takes its hat matrix from a working regression
    for other fits. Parameters outside that regression get the factor G / (G - 1).
    """

    inner: SmoothEstimator

    def __init__(self, inner: SmoothEstimator, params: Array) -> None:
        super().__init__(inner)
        patients = inner.patients
        assert patients.cluster is not None
        self._cluster = patients.cluster
        self._count = int(self._cluster.max()) + 1
        self._member = np.empty(self._count, dtype=np.intp)
        self._member[self._cluster] = np.arange(len(patients))

        correction = cr2(inner.cluster_information(params))
        self._size = size = len(correction.total)
        self._matrices = correction.matrices
        self._total, hidden = correction.total, correction.hidden
        shares = np.diag(hidden.sum(axis=0)) / np.diag(self._total)
        self.understated = tuple(np.flatnonzero(shares > _MOST_HIDDEN).tolist())
        other_arm = patients.arm != patients.arm[self._member][self._cluster]
        self._hidden_in_arms = hidden[np.bincount(self._cluster, other_arm) == 0].sum(axis=0)
        self.freedom: Satterthwaite = correction.freedom.linear(np.eye(len(params), size))
        self._params, self._full_sample = params, self._influences(params[None], None)

    def around(self, inner: SmoothEstimator) -> "ClusteredEstimator":
        """The same correction, for another estimator of the same fit."""
        other = copy.copy(self)
        Wrapper.__init__(other, inner)
        return other

    def mostly_hidden(self, contrasts: Array) -> Array:
        """Which combinations of the parameters rest on exactly fitted clusters of one arm.

        Averaging over exactly fitted clusters that hold all arms still shows how they vary.
        """
        own = contrasts[..., : self._size]
        hidden, total = (
            ((own @ m) * own).sum(axis=-1) for m in (self._hidden_in_arms, self._total)
        )
        return np.asarray(hidden > _NEARLY_ALL * total)

    def _influences(self, params: Array, weights: Array | None) -> Array:
        fit = self.inner.linearise(params, weights)
        totals = np.zeros((len(params), self._count, params.shape[1]))
        for rows in row_chunks(fit.units, params.size):
            totals += cluster_sums(fit.scores(rows), self._cluster[rows], self._count)
        influence = totals @ transposed(fit.bread)
        influence[..., : self._size] = (self._matrices @ influence[..., : self._size, None])[..., 0]
        influence[..., self._size :] *= np.sqrt(self._count / (self._count - 1))
        return influence

    def linearise(self, params: Array, weights: Array | None) -> Linearisation:
        known = weights is None and np.array_equal(params, self._params[None])
        influence = self._full_sample if known else self._influences(params, weights)
        bread = np.broadcast_to(np.eye(params.shape[1]), (*params.shape, params.shape[1]))
        return Linearisation(
            bread, lambda units: influence[:, units], self._count, None, self._cluster, self._member
        )
