"""The intracluster correlation, by analysis of variance."""

import math

import numpy as np

from cearegress._arrays import Array


def anova_correlation(values: Array, cluster: Array, arm: Array) -> float:
    """The share of variance that lies between clusters, once the arms' means are taken out.

    A cluster that holds several arms counts as one cluster in each. The estimate can be negative.
    """
    if not len(values) or not np.ptp(values):
        return math.nan
    unit = np.unique(cluster * (arm.max() + 1) + arm, return_inverse=True)[1]
    sizes, in_arm = np.bincount(unit), np.bincount(arm)
    centres, arm_means = np.bincount(unit, values) / sizes, np.bincount(arm, values) / in_arm
    between_df, within_df = len(sizes) - len(in_arm), len(values) - len(sizes)
    if min(between_df, within_df) < 1:
        return math.nan
    between = np.sum((centres[unit] - arm_means[arm]) ** 2) / between_df
    within = np.sum((values - centres[unit]) ** 2) / within_df
    typical_size = (len(values) - np.sum(sizes[unit] / in_arm[arm])) / between_df
    total = between + (typical_size - 1) * within
    return float((between - within) / total) if total else math.nan
