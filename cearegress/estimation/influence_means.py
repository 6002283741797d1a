"""Arm means that are not averaged predictions, and come with their own influences."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cearegress._arrays import Array
from cearegress.data.subgroups import Subgroups
from cearegress.decision.arm_means import FirstStage
from cearegress.estimation.corrections import Corrector
from cearegress.estimation.standardisation import Standardisation
from cearegress.estimation.working import WorkingRegression, WorkingRows
from cearegress.exceptions import DataError
from cearegress.inference.clusters import cr2
from cearegress.inference.freedom import Freedom, transformed
from cearegress.inference.sandwich import cluster_sums, symmetric
from cearegress.inference.small_sample import Corrections


@dataclass(frozen=True)
class Influences:
    """What one fit's means owe to each patient.

    ``terms``, shaped (groups, arms, 2, patients), are the influences, with any correction for
    leverage. For degrees of freedom and skewness, each mean is taken as the sum over its ``cell``
    of ``weights`` times errors, of which ``residuals`` are the estimates.

    With an instrument, ``itt`` holds each group's intention-to-treat cost, effect and share of
    compliers, and ``itt_terms`` their influences. The two covariances are given only if they are
    model-based.
    """

    terms: Array
    cell: Array
    weights: Array
    residuals: Array
    itt: Array | None = None
    itt_terms: Array | None = None
    covariance: Array | None = None
    itt_covariance: Array | None = None


class InfluenceMeans(Standardisation):
    """A batch of means, shaped (batch, groups, arms, 2). ``find`` gives one fit's influences."""

    def __init__(
        self,
        values: Array,
        find: Callable[[int], Influences],
        weights: Array | None,
        cluster: Array | None,
    ) -> None:
        self.values, self._find, self._weights, self._cluster = values, find, weights, cluster

    @cached_property
    def _first(self) -> Influences:
        return self._find(0)

    def _by_unit(self, terms: Array) -> Array:
        """Influences with a row for each patient or, if there are clusters, for each of those."""
        rows = terms.reshape(-1, terms.shape[-1]).T
        if self._cluster is None:
            return rows
        return cluster_sums(rows[None], self._cluster, int(self._cluster.max()) + 1)[0]

    def _sandwich(self, terms: Array, fit: int) -> Array:
        rows = self._by_unit(terms)
        if self._weights is None:
            return rows.T @ rows
        drawn = self._weights[fit]
        if self._cluster is not None:
            drawn = np.bincount(self._cluster, drawn) / np.bincount(self._cluster)
        return (rows.T * drawn) @ rows

    def _influences(self) -> Iterator[tuple[slice, Array]]:
        yield slice(None), self._by_unit(self._first.terms)[None]

    def covariance(self, robust: bool = False) -> Array:
        found = np.full((len(self.values), *[self.values[0].size] * 2), np.nan)
        for fit in np.flatnonzero(np.isfinite(self.values).all(axis=(1, 2, 3))).tolist():
            own = self._find(fit) if fit else self._first
            by_model = own.covariance is not None and not robust
            found[fit] = own.covariance if by_model else self._sandwich(own.terms, fit)
        return symmetric(found)

    def first_stage(self) -> FirstStage | None:
        own = self._first
        if own.itt is None or own.itt_terms is None:
            return None
        given = own.itt_covariance
        return FirstStage(own.itt, self._sandwich(own.itt_terms, 0) if given is None else given)

    @cached_property
    def _working(self) -> tuple[WorkingRows, Array]:
        """A regression with one coefficient for each cell's mean, and each mean's place in it."""
        own, cells = self._first, self.values[0].size // 2
        design = np.zeros((len(own.cell), cells))
        squares = np.bincount(own.cell, own.weights**2, cells)
        design[np.arange(len(design)), own.cell] = own.weights / squares[own.cell]
        spreads = np.nanmean(own.residuals**2, axis=0)
        sigma = np.diag(np.where(spreads > 0, spreads, 1.0))
        rows = WorkingRows(WorkingRegression([design, design], sigma=sigma), lambda: sigma)
        return rows, np.eye(2 * cells).reshape(2, cells, -1).swapaxes(0, 1).reshape(2 * cells, -1)

    def freedom(self, of_params: Freedom) -> Freedom:
        if self._cluster is None:
            return of_params
        rows, places = self._working
        return transformed(cr2(rows.by_cluster(self._cluster)).freedom, places)

    def corrections(self, of_fit: Callable[[], Corrector]) -> Corrections:
        rows, places = self._working
        corrector = Corrector(rows, self._cluster, self._first.residuals)
        return corrector.of_means(places.reshape(*self.values.shape[1:], -1))


def check_cells(
    arms: Sequence[Hashable],
    groups: Subgroups,
    arm: Array,
    cluster: Array | None,
    counted: Array | slice = slice(None),
    role: str = "arm",
) -> None:
    """Refuse an arm of a subgroup whose own patients, or clusters, cannot show a variance."""
    cell = (groups.member * len(arms) + arm)[counted]
    if cluster is not None:
        cell = np.unique(np.c_[cell, cluster[counted]], axis=0)[:, 0]
    sizes = np.bincount(cell, minlength=groups.count * len(arms))
    if sizes.min() < 2:
        group, place = divmod(int(sizes.argmin()), len(arms))
        levels = zip(groups.by, groups.labels[group], strict=True)
        where = "".join(f" for {name} {level!r}" for name, level in levels)
        unit = "patient with known outcomes" if cluster is None else "cluster"
        raise DataError(
            f"The {role} {arms[place]!r} has {'only one' if sizes.min() else 'no'} {unit}{where}. "
            "These means rest on each arm's own patients, so it needs at least two. Merge "
            "subgroups, or leave this one out with subset=."
        )
