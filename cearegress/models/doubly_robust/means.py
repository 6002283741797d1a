"""Weighted and doubly robust means, and their influences. Weighting alone predicts zero.

For each arm, with p the patients' shares of the population and q their shares of the arm's weight,
the mean is nu + rho: the p-average of the predictions, and the q-average of the residuals.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cearegress._arrays import Array
from cearegress._linear import EXACTLY_FITTED
from cearegress.data.sample import Patients
from cearegress.data.subgroups import Subgroups
from cearegress.estimation.influence_means import Influences
from cearegress.exceptions import DataError
from cearegress.models.doubly_robust.outcomes import Period, Side
from cearegress.models.doubly_robust.propensity import Logit, Tilt


@dataclass(frozen=True)
class _Averages:
    """One period's ``nu`` and ``rho``, shaped (batch, groups, arms), and each patient's terms."""

    nu: Array
    rho: Array
    shares: Array
    residuals: Array


@dataclass(frozen=True)
class WeightedMeans:
    """The means of a batch of fits in some subgroups, under case weights."""

    patients: Patients
    groups: Subgroups
    tilt: Tilt
    sides: list[Side]
    cases: Array
    augmented: bool

    @cached_property
    def cell(self) -> Array:
        return self.groups.member * len(self.tilt.member) + self.patients.arm

    def _sums(self, values: Array, codes: Array, count: int) -> Array:
        """Sums over the patients who share a code, each as often as they were drawn."""
        rows = values * self.cases.reshape(len(values), *[1] * (values.ndim - 2), -1)
        sums = [np.bincount(codes, row, count) for row in rows.reshape(-1, len(codes))]
        return np.reshape(sums, (*values.shape[:-1], count))

    def _shares(self, weights: Array, codes: Array, count: int) -> Array:
        totals = self._sums(weights, codes, count)
        return weights / np.where(totals > 0, totals, np.nan)[:, codes]

    @cached_property
    def _population(self) -> Array:
        return self._shares(self.tilt.averaged, self.groups.member, self.groups.count)

    def _averages(self, period: Period) -> _Averages:
        shape = len(self.cases), self.groups.count, len(self.tilt.member)
        shares = self._shares(self.tilt.weights * period.complete, self.cell, shape[1] * shape[2])
        nu, residuals = np.zeros(shape), np.broadcast_to(period.values, shares.shape)
        if self.augmented:
            averaged = period.predicted * self._population[:, None]
            nu = self._sums(averaged, self.groups.member, shape[1]).swapaxes(1, 2)
            residuals = residuals - (period.predicted * self.tilt.member).sum(axis=1)
        rho = self._sums(shares * residuals, self.cell, shape[1] * shape[2])
        return _Averages(nu, rho.reshape(shape), shares, residuals - rho[:, self.cell])

    @cached_property
    def _found(self) -> list[list[_Averages]]:
        return [[*map(self._averages, periods)] for periods, _ in self.sides]

    @property
    def values(self) -> Array:
        """The means, shaped (batch, groups, arms, 2); NaN where a resample lost a cell."""
        return np.stack([sum(own.nu + own.rho for own in side) for side in self._found], axis=-1)

    def influences(self, logit: Logit, spans: list[slice], corrected: bool) -> Influences:
        """Those of a single fit. If ``corrected``, each residual's part is inflated as in HC3."""
        chances, terms = self.tilt.chances, []
        inverse = np.linalg.inv(logit.information(chances, self.cases)[0])
        scores = (self.tilt.member - chances[0])[1:]
        for (periods, curve), found, span in zip(self.sides, self._found, spans, strict=True):
            pairs = [*zip(periods, found, strict=True)]
            own = ((p.end, self._through_residuals(p, x, span, corrected)[None]) for p, x in pairs)
            total = (next(own)[1] if curve is None else curve.influence(own))[0]
            # How each mean moves with the log odds of each arm, patient by patient.
            pulls = sum(x.shares[0] * x.residuals[0] for x in found)
            slopes = self._scattered(pulls * self.cases[0])[:, None] * (
                self.tilt.slopes[0] - scores
            )
            if self.augmented:
                averaging = sum(self._through_averaging(period, x) for period, x in pairs)
                total += averaging
                if self.tilt.estimand == "ato":
                    slopes += (averaging * self.cases[0])[:, None] * self.tilt.slopes[0]
            directions = (logit.totals(slopes) @ inverse).reshape(len(total), len(scores), -1)
            terms.append(total + (directions @ logit.basis * scores).sum(axis=1))
        shape = self.groups.count, len(self.tilt.member), 2, -1
        shares = self._found[0][-1].shares[0]
        residuals = np.column_stack([sum(x.residuals[0] for x in side) for side in self._found])
        residuals[shares == 0] = np.nan
        return Influences(np.stack(terms, axis=1).reshape(shape), self.cell, shares, residuals)

    def _scattered(self, values: Array) -> Array:
        """Each patient's value in the row of their own arm and subgroup, and zero in the others."""
        rows = np.zeros((self.groups.count * len(self.tilt.member), len(values)))
        rows[self.cell, np.arange(len(values))] = values
        return rows

    @cached_property
    def _in_groups(self) -> Array:
        """The shares of the population, shaped (groups, 1, patients)."""
        inside = self.groups.member == np.arange(self.groups.count)[:, None]
        return (inside * self._population[0])[:, None]

    def _through_averaging(self, period: Period, found: _Averages) -> Array:
        centred = period.predicted[0] - found.nu[0][..., None]
        return (self._in_groups * centred).reshape(-1, len(self.cell))

    def _through_residuals(
        self, period: Period, found: _Averages, span: slice, corrected: bool
    ) -> Array:
        shares, arms = found.shares[0], len(self.tilt.member)
        terms, free = self._scattered(shares * found.residuals[0]), 1 - shares
        if self.augmented:
            pull, leverage = period.pull()
            gaps = self._in_groups - self._scattered(shares).reshape(-1, arms, len(shares))
            gaps *= self.cases[0] * np.broadcast_to(period.slopes(), period.predicted.shape)[0]
            totals = [self.patients.design_totals(gaps[:, a])[:, a, span] for a in range(arms)]
            terms += pull(np.stack(totals, axis=1).reshape(len(terms), -1))
            free = free * (1 - leverage)
        if self.patients.cluster is not None:
            pieces = np.unique(self.patients.cluster * len(terms) + self.cell, return_inverse=True)[
                1
            ]
            free = free * np.sqrt(np.maximum(1 - np.bincount(pieces, shares)[pieces], 0))
        if not corrected:
            return terms
        if (exact := (free < EXACTLY_FITTED) & (self.cases[0] > 0)).any() and (
            self.cases == 1
        ).all():
            raise DataError(
                f"The outcome models or the weights fit {exact.sum():,} of the patients exactly, "
                "so the variance cannot be corrected for leverage. Merge rare categories, or use "
                "fewer interactions."
            )
        return terms / np.where(free < EXACTLY_FITTED, np.inf, free)
