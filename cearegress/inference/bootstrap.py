"""The one bootstrap driver: batches of case weights, handed to any task."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cearegress._arrays import Array, batches_of
from cearegress.parallel.jobs import run_jobs

_WEIGHTS_PER_BATCH = 2**17
_MOST_PER_BATCH = 256
_MATRIX_VALUES_PER_BATCH = 2**21


@dataclass(frozen=True)
class Resampler:
    """Draws case weights within strata.

    ``slot`` gives each patient's place in a list ordered by stratum, and ``sizes`` the length of
    each stratum in that list.
    """

    seed: int
    slot: Array
    sizes: Array

    def weights(self, replicates: slice) -> Array:
        """How often each patient is drawn, shaped (replicates, patients).

        Replicate r always reads the same stretch of the generator's raw output, which NumPy
        keeps fixed. So neither batching, workers nor library versions change a seed's meaning,
        and saved results can draw their weights again instead of storing them.
        """
        count, total = replicates.stop - replicates.start, int(self.sizes.sum())
        generator = np.random.PCG64(self.seed)
        generator.advance(replicates.start * total)
        uniform = (generator.random_raw((count, total)) >> np.uint64(11)).view(np.int64)
        drawn = (uniform * np.repeat(self.sizes * 2.0**-53, self.sizes)).astype(np.intp)
        drawn += np.repeat(np.cumsum(self.sizes) - self.sizes, self.sizes)
        drawn += total * np.arange(count)[:, None]
        counts = np.bincount(drawn.ravel(), minlength=count * total).reshape(count, total)
        return np.take(counts, self.slot, axis=1).astype(float)


def stratified(seed: int, strata: Array, keys: Sequence[Array]) -> Resampler:
    """Resample within ``strata``, lining patients up by ``keys``, the most important first.

    Lined up by their values, patients get the same weights whatever the order of the rows or
    the names of the strata.
    """
    order = np.lexsort([*keys[1::-1], strata])
    tied = np.logical_and.reduce([np.diff(key[order]) == 0 for key in (*keys[:2], strata)])
    if tied.any() and len(keys) > 2:
        # Sorting by every key is slow, so only patients tied on the first two are.
        places = np.flatnonzero(np.append(tied, False) | np.append(False, tied))
        rows = order[places]
        order[places] = rows[np.lexsort([*(key[rows] for key in keys[::-1]), strata[rows]])]
    blocks = np.split(order, np.cumsum(np.bincount(strata))[:-1])
    blocks.sort(key=lambda block: (len(block), *(key[block].sum() for key in keys[:2])))
    slot = np.empty_like(order)
    slot[np.concatenate(blocks)] = np.arange(len(order))
    return Resampler(seed, slot, np.array([len(block) for block in blocks]))


def by_cluster(seed: int, cluster: Array, arm: Array, keys: Sequence[Array]) -> Resampler:
    """Resample whole clusters: within arms if each lies in one, and otherwise all together."""
    strata = np.empty(cluster.max() + 1, dtype=np.intp)
    strata[cluster] = arm
    strata *= np.array_equal(strata[cluster], arm)
    clusters = stratified(seed, strata, [np.bincount(cluster, key) for key in keys[:2]])
    return Resampler(seed, clusters.slot[cluster], clusters.sizes)


Task = Callable[[Array, slice], tuple[Array, ...]]


def run_bootstrap(
    task: Task,
    resampler: Resampler,
    reps: int,
    *,
    parameters: int,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> tuple[Array, ...]:
    """Call ``task(weights, replicates)`` on every batch, and join the arrays that it returns.

    The batch size depends on the problem alone, never on ``n_jobs``, so even rounding is the
    same for any number of workers.
    """
    size = min(
        _MOST_PER_BATCH,
        max(1, _WEIGHTS_PER_BATCH // len(resampler.slot)),
        max(1, _MATRIX_VALUES_PER_BATCH // parameters**2),
    )
    results = run_jobs(
        _run_batch,
        (task, resampler),
        batches_of(reps, size),
        label="Bootstrap",
        n_jobs=n_jobs,
        progress=progress,
    )
    return tuple(np.concatenate(parts) for parts in zip(*results, strict=True))


def _run_batch(shared: tuple[Task, Resampler], replicates: slice) -> tuple[Array, ...]:
    task, resampler = shared
    return task(resampler.weights(replicates), replicates)
