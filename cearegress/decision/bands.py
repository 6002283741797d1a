"""Limits that hold at every point of a grid at once."""

import numpy as np
from scipy import special

from cearegress._arrays import Array, batches_of
from cearegress._linear import correlation_root
from cearegress.decision.acceptability import standard_points
from cearegress.decision.arm_means import ArmMeans
from cearegress.inference.intervals import interval


def simultaneous_limits(means: ArmMeans, weights: Array, method: str, alpha: float) -> Array:
    """The band of each row of ``weights`` across the groups, in the order of `inb_table`.

    The band's critical value is the quantile of the largest absolute standardised error. Each point
    gets the method's own interval at the level that this implies, and so keeps its corrections.
    """
    groups = len(means.groups)
    limits = np.empty((len(means.arms) - 1, groups, len(weights), 2))
    for arm in range(1, len(means.arms)):
        pairs = [means.increment(arm, group) for group in range(groups)]
        known = np.eye(groups)[[pair.has_variance for pair in pairs]]
        for row, net in enumerate(weights):
            contrasts = np.kron(known, net @ (means.selector(arm) - means.selector(0)))
            level = _pointwise_alpha(contrasts @ means.covariance @ contrasts.T, alpha)
            limits[arm - 1, :, row] = [interval(pair.scalar(*net), method, level) for pair in pairs]
    return limits.reshape(-1, 2)


def _pointwise_alpha(covariance: Array, alpha: float) -> float:
    if not covariance.any() or (root := correlation_root(covariance)).shape[1] < 2:
        return alpha
    points = standard_points(root.shape[1], np.inf)
    largest = [np.abs(points[rows] @ root.T).max(axis=1) for rows in batches_of(len(points), 4096)]
    return min(alpha, float(2 * special.ndtr(-np.quantile(np.concatenate(largest), 1 - alpha))))
