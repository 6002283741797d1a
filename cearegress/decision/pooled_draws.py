"""Draws of estimates that were pooled over imputations."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from cearegress._arrays import Array
from cearegress._linear import correlate
from cearegress.decision.arm_means import ArmMeans
from cearegress.inference.freedom import BarnardRubin

T_SOURCE = "the pooled t distribution"


def mixed_replicates(estimates: Array, replicates: Sequence[Array]) -> Array:
    """One sample from the bootstrap replicates of m imputations, with Rubin's covariance.

    Simply stacked, the replicates would have covariance W + (1 - 1 / m) B, where Rubin's rules give
    W + (1 + 1 / m) B. So each imputation's replicates are centred sqrt((m + 1) / (m - 1)) times as
    far from the overall mean as its estimate is from the pooled one. No replicate is averaged with
    another, so it does not matter whether the imputations shared a seed.
    """
    count, fewest = len(estimates), min(map(len, replicates))
    # Equal numbers give equal weights. Rolled, every k-th draw is not one resample m times over.
    kept = np.array([np.roll(own[:fewest], i, axis=0) for i, own in enumerate(replicates)])
    within = (kept - kept.mean(axis=1, keepdims=True)) * math.sqrt(fewest / max(fewest - 1, 1))
    between = (estimates - estimates.mean(axis=0)) * math.sqrt((count + 1) / (count - 1))
    return np.concatenate(kept.mean(axis=(0, 1)) + between[:, None] + within)


def has_only_t(means: ArmMeans) -> bool:
    """Whether these means were pooled by Rubin's rules, and have no replicates."""
    return means.draws is None and isinstance(means.df, BarnardRubin)


def t_draws(means: ArmMeans, count: int, seed: int) -> Array:
    """Draws from the multivariate t distribution of the means, shaped (draws, groups, arms, 2).

    Each group takes the fewest degrees of freedom among its increments, or those of its only arm.
    """
    generator = np.random.default_rng([seed, 3])
    noise = np.empty((count, means.values.size // 2, 2))
    # Assign the noise to cells sorted by their means, so that relabelling arms changes nothing.
    noise[:, np.lexsort(means.values.reshape(-1, 2).T[::-1])] = generator.normal(size=noise.shape)
    errors = correlate(noise.reshape(count, -1), means.covariance).reshape(-1, *means.values.shape)
    tails = generator.random(count)
    for group in range(len(means.groups)):
        pairs = [means.increment(arm, group) for arm in range(1, len(means.arms))]
        known = [pair.fewest_df for pair in pairs or [means.mean(0, group)] if pair.has_variance]
        if math.isfinite(df := min(known, default=math.inf)):
            errors[:, group] /= np.sqrt(special.chdtri(df, tails) / df)[:, None, None]
    return means.values + errors
