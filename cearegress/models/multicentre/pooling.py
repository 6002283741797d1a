"""The posterior over partitions and the spread between centres, by enumeration."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from cearegress._arrays import Array, row_chunks
from cearegress.models.multicentre.evidence import (
    Evidence,
    about_the_mean,
    applied,
    identity,
    log_integral,
    normal_draws,
    product,
)


@dataclass(frozen=True)
class Structures:
    """Draws of the partition (draws, centres) and of the spread (3, draws).

    ``partitions`` lists distinct ones with their ``probabilities``.
    """

    sampled: Array
    spread: Array
    partitions: Array
    probabilities: Array


def enumerate_structures(
    evidence: Evidence,
    partitions: Array,
    log_prior: Array,
    draws: int,
    generator: np.random.Generator,
) -> tuple[Structures, float]:
    """Exact draws, with the spread integrated over Sobol points; and their effective number."""
    members = partitions[:, None, :] == np.arange(partitions.shape[1])[:, None]
    subsets, which = np.unique(members.reshape(-1, members.shape[2]), axis=0, return_inverse=True)
    holds = np.zeros((len(subsets), len(partitions)))
    holds[which.reshape(len(partitions), -1), np.arange(len(partitions))[:, None]] = 1.0
    points = stats.qmc.Sobol(3, scramble=False).random_base2(16 if len(partitions) == 1 else 11)
    points = (points + 0.5 / len(points)).T
    # Exponential points reach further than the half-normal prior; the weights correct for them.
    spread = np.vstack([-np.log1p(-points[:2]), 2 * points[2] - 1])
    weights = log_prior + (spread[:2] - spread[:2] ** 2 / 2).sum(axis=0)[:, None]
    precision, score = evidence.clusters(subsets.astype(float))
    for part in row_chunks(len(weights), 4 * max(holds.shape)):
        root = evidence.root(spread[:, part, None])
        terms = about_the_mean(precision[:, :, None], score[:, None], root)
        factor, *of_mean = (term @ holds for term in terms)
        weights[part] += factor + log_integral(*of_mean)
    weights = special.softmax(weights)
    point, partition = np.divmod(
        generator.choice(weights.size, draws, p=weights.ravel()), len(partitions)
    )
    found = Structures(partitions[partition], spread[:, point], partitions, weights.sum(axis=0))
    return found, float(1 / (weights.sum(axis=1) ** 2).sum())


def draw_effects(
    evidence: Evidence, structures: Structures, generator: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Draws of the pooled vector, of each centre's, and of a new centre's, with draws first."""
    size, count = evidence.score.shape
    parts = []
    for part in row_chunks(len(structures.sampled), count * max(count, size * size)):
        sampled = structures.sampled[part]
        members = sampled[:, None, :] == np.arange(sampled.max() + 1)[:, None]
        precision, score = evidence.clusters(members.astype(float))
        root = evidence.root(structures.spread[:, part, None])
        _, *of_mean = about_the_mean(precision, score, root)
        mean = normal_draws(of_mean[0].sum(axis=-1), of_mean[1].sum(axis=-1), generator)[..., None]
        turned = root.swapaxes(0, 1)
        inner = product(product(turned, precision), root)
        offsets = normal_draws(
            inner + identity(inner), applied(turned, score - applied(precision, mean)), generator
        )
        centres = np.take_along_axis(mean + applied(root, offsets), sampled[None], axis=2)
        new = mean + applied(root, generator.standard_normal(mean.shape))
        # With one cluster all centres agree, and there is no spread between them.
        agree = (sampled == sampled[:, :1]).all(axis=1)
        pooled, new = (np.where(agree, centres[..., 0], item[..., 0]).T for item in (mean, new))
        parts.append((pooled, centres.transpose(1, 2, 0), new))
    pooled, centres, new = (np.concatenate(item) for item in zip(*parts, strict=True))
    return pooled, centres, new
