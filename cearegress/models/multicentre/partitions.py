"""Partitions of centres, written as one cluster number for each centre, and their priors."""

import functools
import math

import numpy as np
from scipy import special

from cearegress._arrays import Array


def all_partitions(count: int) -> Array:
    """Every partition, with clusters numbered in order of first appearance."""
    rows = [[0]]
    for _ in range(count - 1):
        rows = [[*row, cluster] for row in rows for cluster in range(max(row) + 2)]
    return np.array(rows)


def renumbered(partitions: Array) -> Array:
    """Partitions with their clusters numbered in order of first appearance."""
    first = (partitions[:, :, None] == partitions[:, None, :]).argmax(axis=2)
    opens = np.cumsum(first == np.arange(partitions.shape[1]), axis=1) - 1
    return np.take_along_axis(opens, first, axis=1)


@functools.cache
def _size_patterns(count: int) -> Array:
    """How many multisets of sizes there are, for each total and number of clusters."""
    ways = np.zeros((count + 1, count + 2))
    ways[0, 0] = 1
    for total in range(1, count + 1):
        for parts in range(1, total + 1):
            ways[total, parts] = ways[total - 1, parts - 1] + ways[total - parts, parts]
    return ways


def log_size_patterns(count: int) -> Array:
    """For each number of clusters, the log of how many multisets of sizes it allows."""
    return np.log(np.maximum(_size_patterns(count)[count], 1.0))


def draw_hierarchical(count: int, draws: int, generator: np.random.Generator) -> Array:
    """Partitions from the hierarchical prior."""
    ways, rows = _size_patterns(count), np.arange(draws)
    left, open_clusters = np.full(draws, count), generator.integers(1, count + 1, draws)
    sizes, level = np.zeros((draws, count), dtype=int), np.ones(draws, dtype=int)
    # Either the smallest open cluster closes at this size, or all open clusters grow by one.
    while (going := open_clusters > 0).any():
        chance = ways[left - 1, open_clusters - 1] / ways[left, open_clusters]
        closes = going & (generator.random(draws) < chance)
        sizes[rows[closes], open_clusters[closes] - 1] = level[closes]
        left -= np.where(closes, 1, open_clusters)
        open_clusters -= closes
        level += ~closes
    labels = np.repeat(np.tile(np.arange(count), draws), sizes.ravel()).reshape(draws, count)
    return generator.permuted(labels, axis=1)


def log_hierarchical_prior(partitions: Array) -> Array:
    """Uniform on the number of clusters, then on their sizes, then on who is in which."""
    count = partitions.shape[1]
    sizes = (partitions[:, :, None] == np.arange(count)).sum(axis=1)
    repeats = (sizes[:, :, None] == np.arange(1, count + 1)).sum(axis=1)
    arrangements = special.gammaln(sizes + 1).sum(axis=1) + special.gammaln(repeats + 1).sum(axis=1)
    patterns = log_size_patterns(count)[(sizes > 0).sum(axis=1)]
    return arrangements - math.lgamma(count + 1) - patterns - math.log(count)
