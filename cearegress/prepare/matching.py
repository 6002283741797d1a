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

import numpy as np
from scipy import spatial

from cearegress._arrays import Array, transposed

# Keeps the regressions solvable when predictors are collinear.
_RIDGE = 1e-5


def _predictions(
    predictors: Array, targets: Array, seen: Array, generator: np.random.Generator
) -> tuple[Array, Array]:
    """Predictions from the fitted coefficients, and from a posterior draw of them."""
    known = transposed(predictors * seen[..., None])
    gram = known @ predictors
    inverse = np.linalg.inv(gram + _RIDGE * seen.sum(axis=1)[:, None, None] * np.eye(gram.shape[1]))
    fitted = predictors @ (inverse @ (known @ targets))
    freedom = np.maximum(seen.sum(axis=1) - np.einsum("bij,bji->b", inverse, gram), 1.0)
    squares = (((targets - fitted) * seen[..., None]) ** 2).sum(axis=1)
    sigma = np.sqrt(squares / generator.chisquare(freedom)[:, None])
    noise = generator.standard_normal((len(gram), gram.shape[1], targets.shape[2]))
    return fitted, fitted + predictors @ (np.linalg.cholesky(inverse) @ noise * sigma[:, None])


def _match_numbers(
    fitted: Array, drawn: Array, seen: Array, donors: int, generator: np.random.Generator
) -> Array:
    """Pick a donor for each missing number, at random among those with the nearest predictions.

    Returns the donors' rows, in the order of the missing cells in the flattened batch.
    """
    batch, rows = seen.shape
    # Map data set b's predictions into [b, b + 0.5], so that one sort and one binary search find
    # the neighbours in every data set of the batch.
    low, width = min(fitted.min(), drawn.min()), 2 * max(np.ptp([fitted, drawn]), 1e-300)
    line, wanted = (
        np.round((x - low) / width, 11) + np.arange(batch)[:, None] for x in (fitted, drawn)
    )
    places = np.flatnonzero(seen)
    places = places[np.argsort(line.ravel()[places], kind="stable")]
    line, wanted, owner = line.ravel()[places], wanted[~seen], np.nonzero(~seen)[0]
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
    fitted: Array, drawn: Array, seen: Array, donors: int, generator: np.random.Generator
) -> Array:
    """Pick a donor for each missing category, by the distance between predicted shares."""
    chosen = []
    for own_fitted, own_drawn, own_seen in zip(fitted, drawn, seen, strict=True):
        places = np.flatnonzero(own_seen)
        points, cell = np.unique(own_fitted[places].round(10), axis=0, return_inverse=True)
        cell = cell.ravel()
        ranks = generator.integers(min(donors, len(places)), size=(~own_seen).sum())
        nearest = spatial.KDTree(points[cell]).query(own_drawn[~own_seen], range(1, donors + 1))[1]
        wanted = cell[nearest[np.arange(len(ranks)), ranks]]
        sizes = np.bincount(cell)
        within = (np.cumsum(sizes) - sizes)[wanted] + generator.integers(sizes[wanted])
        chosen.append(places[np.argsort(cell, kind="stable")][within])
    return np.concatenate(chosen)


def chained_donors(
    codings: Sequence[Array], seen: Array, cycles: int, donors: int, generator: np.random.Generator
) -> Array:
    """The row from which each cell takes its value, shaped (variables, batch, rows).

    Each variable's coding is shaped (batch, rows, columns): one standardised column for numbers,
    and indicators for categories. An observed cell takes its own row.
    """
    _, batch, rows = seen.shape
    ends = np.cumsum([1, *(coding.shape[2] for coding in codings)])
    current = np.concatenate([np.ones((batch, rows, 1)), *codings], axis=2)
    source = np.array(np.broadcast_to(np.arange(rows), seen.shape))
    incomplete = [i for i in range(len(codings)) if not seen[i].all()]

    def fill(variable: int, chosen: Array) -> None:
        owner, row = np.nonzero(~seen[variable])
        source[variable, owner, row] = chosen
        current[owner, row, ends[variable] : ends[variable + 1]] = codings[variable][owner, chosen]

    for variable in incomplete:
        counts, owner = seen[variable].sum(axis=1), np.nonzero(~seen[variable])[0]
        place = (np.cumsum(counts) - counts)[owner] + generator.integers(counts[owner])
        fill(variable, np.flatnonzero(seen[variable])[place] % rows)
    for _ in range(cycles if len(incomplete) > 1 else 1):
        for variable in incomplete:
            own = slice(ends[variable], ends[variable + 1])
            if own.start == own.stop:  # one category only, so any donor will do
                continue
            predictors = np.delete(current, own, axis=2)
            fitted, drawn = _predictions(predictors, current[..., own], seen[variable], generator)
            if fitted.shape[2] == 1:
                numbers = fitted[..., 0], drawn[..., 0]
                fill(variable, _match_numbers(*numbers, seen[variable], donors, generator))
            else:
                fill(variable, _match_categories(fitted, drawn, seen[variable], donors, generator))
    return source
