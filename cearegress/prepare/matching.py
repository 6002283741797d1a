"""Chained predictive mean matching, for a batch of data sets at once.

A missing value's prediction, from a posterior draw of the regression coefficients, is matched to
the observed values' predictions from the least-squares coefficients. The draw carries the
uncertainty about the imputation model into the variation between imputations.

References
----------
White, I. R., Royston, P. and Wood, A. M. (2011). Multiple imputation using chained equations:
issues and guidance for practice. *Statistics in Medicine* 30, 377-399.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import spatial

from cearegress._arrays import Array, transposed
from cearegress.prepare.two_level import RIDGE, Membership, RandomIntercepts, identified


@dataclass(frozen=True)
class Step:
    """One regression of the chain, which fills a variable in the rows ``wanted`` from ``seen``.

    ``predictors`` are other variables, and ``extra`` holds further regressors for each row.
    """

    variable: int
    seen: Array
    wanted: Array
    predictors: tuple[int, ...]
    extra: Array

    def of_rows(self, rows: Array, real: Array) -> "Step":
        """The step for a batch of these rows, in which those that are not ``real`` take no part."""
        seen, wanted = self.seen[rows] & real, self.wanted[rows] & real
        return replace(self, seen=seen, wanted=wanted, extra=self.extra[rows])


def _predictions(
    predictors: Array, targets: Array, seen: Array, partial: bool, generator: np.random.Generator
) -> tuple[Array, Array]:
    """Predictions from the fitted coefficients, and from a posterior draw of them.

    A ``partial`` step has only some of an arm's patients, and so may lack whole categories.
    """
    known = transposed(predictors * seen[..., None])
    gram, ridge = known @ predictors, RIDGE * np.maximum(seen.sum(axis=1), 1)[:, None, None]
    inverse = np.linalg.inv(gram + ridge * np.eye(gram.shape[1]))
    fitted = predictors @ (inverse @ (known @ targets))
    freedom = np.maximum(seen.sum(axis=1) - np.einsum("bij,bji->b", inverse, gram), 1.0)
    squares = (((targets - fitted) * seen[..., None]) ** 2).sum(axis=1)
    sigma = np.sqrt(squares / generator.chisquare(freedom)[:, None])
    noise = generator.standard_normal((len(gram), gram.shape[1], targets.shape[2]))
    noise = np.linalg.cholesky(inverse) @ noise
    noise = identified(noise, inverse, ridge) if partial else noise
    return fitted, fitted + predictors @ (noise * sigma[:, None])


def _two_level_predictions(
    predictors: Array,
    targets: Array,
    seen: Array,
    clusters: Membership,
    generator: np.random.Generator,
) -> tuple[Array, Array]:
    """The same with an intercept for each cluster. A category's indicators are fitted apart."""
    pairs = [
        RandomIntercepts(predictors, target, seen, clusters).predictions(generator)
        for target in np.moveaxis(targets, 2, 0)
    ]
    fitted, drawn = np.concatenate(pairs, axis=3)
    return fitted, drawn


def _match_numbers(
    fitted: Array, drawn: Array, step: Step, donors: int, generator: np.random.Generator
) -> Array:
    """Pick a donor for each missing number, at random among those with the nearest predictions.

    Returns the donors' rows, in the order of the missing cells in the flattened batch.
    """
    seen, (batch, rows) = step.seen, step.seen.shape
    # Map data set b's predictions into [b, b + 0.5], so that one sort and one binary search find
    # the neighbours in every data set of the batch.
    low, width = min(fitted.min(), drawn.min()), 2 * max(np.ptp([fitted, drawn]), 1e-300)
    line, wanted = (
        np.round((x - low) / width, 11) + np.arange(batch)[:, None] for x in (fitted, drawn)
    )
    places = np.flatnonzero(seen)
    places = places[np.argsort(line.ravel()[places], kind="stable")]
    line, wanted, owner = line.ravel()[places], wanted[step.wanted], np.nonzero(step.wanted)[0]
    stops = np.cumsum(seen.sum(axis=1))
    first, stop = (stops - seen.sum(axis=1))[owner, None], stops[owner, None]
    near = np.searchsorted(line, wanted)[:, None] + np.arange(-donors, donors)
    distance = np.abs(line[near.clip(0, len(line) - 1)] - wanted[:, None])
    distance[(near < first) | (near >= stop)] = np.inf
    rank = generator.integers(np.minimum(donors, stop - first))
    offset = np.take_along_axis(np.argsort(distance, axis=1), rank, 1)
    chosen = np.take_along_axis(near, offset, 1)[:, 0]
    # Donors with equal predictions are all as near. Random weights among them carry the
    # uncertainty about their distribution, as in the Bayesian bootstrap.
    reach = np.r_[0.0, np.cumsum(generator.exponential(size=len(line)))]
    start, end = (np.searchsorted(line, line[chosen], side) for side in ("left", "right"))
    point = reach[start] + generator.random(len(chosen)) * (reach[end] - reach[start])
    return places[(np.searchsorted(reach, point, "right") - 1).clip(start, end - 1)] % rows


def _match_categories(
    fitted: Array, drawn: Array, step: Step, donors: int, generator: np.random.Generator
) -> Array:
    """Pick a donor for each missing category, by the distance between predicted shares."""
    chosen = []
    for number in np.flatnonzero(step.wanted.any(axis=1)):
        own_fitted, own_drawn = fitted[number], drawn[number, step.wanted[number]]
        places = np.flatnonzero(step.seen[number])
        points, cell = np.unique(own_fitted[places].round(10), axis=0, return_inverse=True)
        cell = cell.ravel()
        ranks = generator.integers(min(donors, len(places)), size=len(own_drawn))
        nearest = spatial.KDTree(points[cell]).query(own_drawn, range(1, donors + 1))[1]
        wanted = cell[nearest[np.arange(len(ranks)), ranks]]
        sizes = np.bincount(cell)
        within = (np.cumsum(sizes) - sizes)[wanted] + generator.integers(sizes[wanted])
        chosen.append(places[np.argsort(cell, kind="stable")][within])
    return np.concatenate(chosen)


def chained_donors(
    codings: Sequence[Array],
    steps: Sequence[Step],
    cluster: Array | None,
    cycles: int,
    donors: int,
    generator: np.random.Generator,
    history: list[Array] | None = None,
) -> Array:
    """The row from which each cell takes its value, shaped (variables, batch, rows).

    Each variable's coding is shaped (batch, rows, columns): one standardised column for numbers,
    and indicators for categories. A cell that no step wants takes its own row. ``cluster`` numbers
    each row's cluster, for two-level regressions. A ``history`` gains the rows after each cycle.
    """
    batch, rows, _ = codings[0].shape
    ends = np.cumsum([1, *(coding.shape[2] for coding in codings)])
    current = np.concatenate([np.ones((batch, rows, 1)), *codings], axis=2)
    source = np.array(np.broadcast_to(np.arange(rows), (len(codings), batch, rows)))
    steps = [step for step in steps if step.wanted.any()]
    incomplete = {step.variable for step in steps}
    clusters = None if cluster is None else Membership(cluster)

    def columns(variables: Sequence[int]) -> list[int]:
        return [column for i in variables for column in range(ends[i], ends[i + 1])]

    def fill(step: Step, chosen: Array) -> None:
        variable, (owner, row) = step.variable, np.nonzero(step.wanted)
        source[variable, owner, row] = chosen
        current[owner, row, ends[variable] : ends[variable + 1]] = codings[variable][owner, chosen]

    def predictions(step: Step, targets: Array) -> tuple[Array, Array]:
        parts = [current.take([0, *columns(step.predictors)], axis=2), step.extra]
        present = step.seen | step.wanted
        if clusters is None:
            predictors = np.concatenate(parts, axis=2)
            return _predictions(predictors, targets, step.seen, not present.all(), generator)
        others = current[..., columns([i for i in step.predictors if i in incomplete])]
        predictors = np.concatenate([*parts, clusters.means(others, present)], axis=2)
        return _two_level_predictions(predictors, targets, step.seen, clusters, generator)

    for step in steps:
        counts, owner = step.seen.sum(axis=1), np.nonzero(step.wanted)[0]
        place = (np.cumsum(counts) - counts)[owner] + generator.integers(counts[owner])
        fill(step, np.flatnonzero(step.seen)[place] % rows)
    for _ in range(cycles if len(incomplete) > 1 or history is not None else 1):
        for step in steps:
            own = slice(ends[step.variable], ends[step.variable + 1])
            if own.start == own.stop:  # one category only, so any donor will do
                continue
            fitted, drawn = predictions(step, current[..., own])
            if fitted.shape[2] == 1:
                fill(step, _match_numbers(fitted[..., 0], drawn[..., 0], step, donors, generator))
            else:
                fill(step, _match_categories(fitted, drawn, step, donors, generator))
        if history is not None:
            history.append(source.copy())
    return source
