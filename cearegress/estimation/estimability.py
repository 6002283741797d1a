"""Find the means and increments whose variance the data cannot show.

A sandwich or a bootstrap learns a variance from residuals. When an arm of a subgroup has its own
coefficient and lies in one cluster, or has no more patients than coefficients, its residuals
cancel, and the standard error comes out near zero (leverage 1; Pustejovsky and Tipton 2018).
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from cearegress._arguments import listing
from cearegress._arrays import Array, tallied
from cearegress._linear import EXACTLY_FITTED
from cearegress.data.checks import triangular_factor
from cearegress.data.formula import OUTCOMES
from cearegress.data.subgroups import Subgroups
from cearegress.decision.arm_means import ArmMeans
from cearegress.decision.labels import cell_names
from cearegress.estimation.clustering import ClusteredEstimator
from cearegress.estimation.estimator import SmoothEstimator
from cearegress.estimation.model_core import Part

# The share of a contrast's variance without residuals that is put down to rounding.
_NEGLIGIBLE = 1e-6


def with_unknown_variances(
    means: ArmMeans,
    estimator: SmoothEstimator,
    params: Array,
    groups: Subgroups,
    counted: Array,
    parts: Sequence[Part] = (),
) -> ArmMeans:
    """The means, with those marked that rest on a cell without residuals.

    ``counted``, shaped (patients, 2), says whose outcomes the fit uses. Each of the ``parts`` of
    a total is checked in the same way.
    """
    arms, patients = len(means.arms), estimator.patients
    cell, cluster = groups.cells(patients.arm, arms), patients.cluster
    unknown, culprits = np.zeros((len(means.groups), arms, 2), dtype=bool), set()
    sparse: list[Hashable] = []
    for side, name, weights in [*((side, None, counted[:, side]) for side in range(2)), *parts]:
        span, used = estimator.layout.spans[OUTCOMES[side]], weights > 0
        among = slice(None) if used.all() else used
        suspects = _thin_cells(
            cell[among], None if cluster is None else cluster[among], span, unknown[..., 0].size
        )
        if not len(suspects):
            continue
        if name is None:
            design = estimator.working_regression(params).weighted_design(side)
        else:
            design = patients.exog[:, span] * np.sqrt(weights)[:, None]
        whitener = linalg.lapack.dtrtri(triangular_factor(design))[0]
        contrasts = _contrasts(estimator, params, groups)[:, :, :, side, span] @ whitener
        for code in suspects.tolist():
            rows = np.flatnonzero(used & (cell == code))
            if cluster is not None:
                rows = np.flatnonzero(cluster == cluster[rows[0]])
            hidden = _exactly_fitted(design[rows] @ whitener, whole=cluster is None)
            lost = ((contrasts @ hidden.T) ** 2).sum(axis=-1) > _NEGLIGIBLE * (contrasts**2).sum(-1)
            # Other subgroups share only slopes with the cell, so they keep their variances.
            group = code // arms
            if lost[group].any():
                unknown[group] |= lost[group]
                if name is not None and (code % arms, group) not in culprits:
                    sparse.append(name)
                culprits.add((code % arms, group))
    if isinstance(estimator, ClusteredEstimator) and estimator.understated and not culprits:
        return _with_fitted_clusters(means, estimator, params, groups)
    if not culprits:
        return means
    cause = "lie in a single cluster" if cluster is not None else "are too few for their terms"
    where = cell_names(means.arms, means.by, means.groups, sorted(culprits))
    having = f" with a value of {listing(dict.fromkeys(sparse))}" if sparse else ""
    note = (
        f"In {where}, the patients{having} {cause}, so the variance "
        "there cannot be estimated. Results that rest on it have no standard error, interval, "
        "probability or test. Merge the subgroup with another, or leave it out with subset=."
    )
    return replace(means, unknown=unknown, unknown_note=note)


def with_unknown_of(means: ArmMeans, other: ArmMeans) -> ArmMeans:
    """The means, also marked wherever their labels begin with those of a marked ``other`` group."""
    if other.unknown is None:
        return means
    marks, none = dict(zip(other.groups, other.unknown, strict=True)), other.unknown[0] & False
    # A value between the observed ones leans on all of them.
    between = other.unknown.any(axis=0) if other.by == means.by else none
    unknown = np.array([marks.get(group[: len(other.by)], between) for group in means.groups])
    unknown |= False if means.unknown is None else means.unknown
    return (
        replace(means, unknown=unknown, unknown_note=other.unknown_note) if unknown.any() else means
    )


def _with_fitted_clusters(
    means: ArmMeans, estimator: ClusteredEstimator, params: Array, groups: Subgroups
) -> ArmMeans:
    """The same for several clusters that each have their own coefficient, as in ``arm * pair``."""
    unknown = np.asarray(
        estimator.mostly_hidden(_contrasts(estimator, params, groups)).any(axis=-1)
    )
    if not unknown.any():
        return means
    note = (
        "The formulas fit the mean of most clusters exactly, so the variance between clusters "
        "cannot be estimated. Results that rest on it have no standard error, interval, "
        "probability or test. Remove the arm's interaction with the clusters' pairs or strata."
    )
    return replace(means, unknown=unknown, unknown_note=note)


def _contrasts(estimator: SmoothEstimator, params: Array, groups: Subgroups) -> Array:
    """The derivatives, shaped (groups, arms, mean or increment, outcome, parameters)."""
    slopes = estimator.means(groups, params[None], None).jacobian[0]
    rows = slopes.reshape(len(groups.labels), -1, 2, len(params))
    return np.stack([rows, rows - rows[:, :1]], axis=2)


def _thin_cells(cell: Array, cluster: Array | None, span: slice, cells: int) -> Array:
    if cluster is None:
        sizes = tallied(cell, cells)
        return np.flatnonzero((sizes > 0) & (sizes <= span.stop - span.start))
    count = cluster.max() + 1
    return np.flatnonzero(np.bincount(np.unique(cell * count + cluster) // count) == 1)


def _exactly_fitted(basis: Array, whole: bool) -> Array:
    """The directions that only these rows inform; if ``whole``, none unless no row is spare."""
    _, sizes, directions = np.linalg.svd(basis, full_matrices=False)
    alone = sizes**2 > 1 - EXACTLY_FITTED
    return directions[:0] if whole and alone.sum() < len(basis) else directions[alone]
