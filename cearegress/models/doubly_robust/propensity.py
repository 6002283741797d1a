"""The multinomial logit of the arms, and the weights that it gives for each estimand."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from cearegress._arrays import Array, row_chunks
from cearegress.data.checks import check_constant, check_full_rank
from cearegress.data.sample import Layout, Patients
from cearegress.inference.optimise import maximise
from cearegress.models.doubly_robust.records import PROPENSITY

_MOST_STEPS = 100
# Each patient adds up to 1/4 to the information. Below this, a coefficient is diverging.
_VANISHED = 1e-6


class Logit:
    """The model of the arms, in orthonormal coordinates. Patients lie along every last axis."""

    def __init__(self, layout: Layout, patients: Patients) -> None:
        design, self.arm = patients.exog[:, layout.spans[PROPENSITY]], patients.arm
        check_constant(PROPENSITY, design)
        factor = check_full_rank(PROPENSITY, design, layout.equations[PROPENSITY].terms)
        self._factor = factor / math.sqrt(len(design))
        self._whitener = linalg.lapack.dtrtri(self._factor)[0]
        self.basis = self._whitener.T @ design.T
        self.member = self.arm == np.arange(len(layout.arms))[:, None]
        self.transform = np.kron(np.eye(len(layout.arms) - 1), self._whitener)

    def _chances(self, x: Array, rows: slice) -> tuple[Array, Array]:
        """Each arm's chance, shaped (batch, arms, rows), and the log of the own arm's."""
        member = self.member[:, rows]
        odds = np.zeros((len(x), *member.shape))
        odds[:, 1:] = x.reshape(len(x), len(member) - 1, len(self.basis)) @ self.basis[:, rows]
        odds -= odds.max(axis=1, keepdims=True)
        own = (odds * member).sum(axis=1)
        total = np.exp(odds, out=odds).sum(axis=1, keepdims=True)
        return odds / total, own - np.log(total[:, 0])

    def _chunks(self, batch: int) -> Iterator[slice]:
        return row_chunks(len(self.arm), batch * len(self.basis))

    def _locate(self, params: Array) -> Array:
        blocks = params.reshape(len(params), len(self.member) - 1, len(self.basis))
        return (blocks @ self._factor.T).reshape(params.shape)

    def chances(self, params: Array) -> Array:
        x = self._locate(params)
        return np.concatenate([self._chances(x, rows)[0] for rows in self._chunks(len(x))], axis=2)

    def _information(self, chances: Array, cases: Array, rows: slice) -> Array:
        others, basis = range(1, len(self.member)), self.basis[:, rows]
        blocks = np.empty((len(chances), len(others), len(basis), len(others), len(basis)))
        for k, m in itertools.combinations_with_replacement(others, 2):
            weights = cases[:, rows] * chances[:, k] * ((k == m) - chances[:, m])
            own = (basis * weights[:, None]) @ basis.T
            blocks[:, k - 1, :, m - 1] = blocks[:, m - 1, :, k - 1] = own
        return blocks.reshape(len(chances), *self.transform.shape)

    def information(self, chances: Array, cases: Array) -> Array:
        chunks = self._chunks(len(chances))
        return np.sum([self._information(chances[..., r], cases, r) for r in chunks], axis=0)

    def totals(self, multipliers: Array) -> Array:
        """Sums of the rows times multipliers shaped (..., arms but the control, patients)."""
        return (multipliers @ self.basis.T).reshape(*multipliers.shape[:-2], len(self.transform))

    def solve(self, cases: Array, start: Array | None) -> Array:
        """The coefficients, arm by arm; NaN if the search fails or the arms are separated."""

        def objective(x: Array, which: Array, order: int) -> tuple[Array, Array, Array]:
            own, parts = cases[which], []
            for rows in self._chunks(len(x)):
                chances, logs = self._chances(x, rows)
                residuals = (self.member[:, rows] - chances)[:, 1:] * own[:, None, rows]
                slopes = (residuals @ self.basis[:, rows].T).reshape(x.shape)
                value = (logs * own[:, rows]).sum(axis=1)
                parts.append((value, slopes, self._information(chances, own, rows)))
            value, slopes, curvature = (np.sum(own, axis=0) for own in zip(*parts, strict=True))
            return value, slopes, curvature

        first = np.zeros((1, len(self.transform))) if start is None else self._locate(start[None])
        starts, tolerance = first.repeat(len(cases), axis=0), 1e-13 if start is None else 1e-9
        free = np.full(starts.shape, np.inf)
        found = maximise(objective, starts, -free, free, tolerance=tolerance, maxiter=_MOST_STEPS)
        information = np.where(found.converged[:, None, None], found.curvature, 0.0)
        identified = np.linalg.eigvalsh(information)[:, 0] > _VANISHED
        return np.where(identified[:, None], found.x @ self.transform.T, np.nan)

    def linearise(self, params: Array, cases: Array) -> tuple[Array, Array]:
        """The bread, and the residuals that multiply each patient's row in their scores."""
        chances = self.chances(params)
        bread = self.transform @ np.linalg.inv(self.information(chances, cases))
        return bread, (self.member - chances)[:, 1:]


@dataclass(frozen=True)
class Tilt:
    """The population that an estimand describes, for chances shaped (batch, arms, patients)."""

    estimand: str
    target: int
    chances: Array
    member: Array

    @cached_property
    def density(self) -> Array:
        """The population's density over the sample's."""
        if self.estimand == "ato":
            return 1 / (1 / np.maximum(self.chances, 1e-300)).sum(axis=1)
        return (
            self.chances[:, self.target]
            if self.estimand == "att"
            else np.ones_like(self.chances[:, 0])
        )

    @cached_property
    def weights(self) -> Array:
        """What makes each patient's own arm resemble that population."""
        # Only a patient whom a resample left out can have no chance of their own arm.
        return self.density / np.maximum((self.chances * self.member).sum(axis=1), 1e-100)

    @property
    def averaged(self) -> Array:
        """Each patient's weight among the predictions. The ATT's do not rest on the propensity."""
        if self.estimand == "att":
            return np.broadcast_to(1.0 * self.member[self.target], self.density.shape)
        return self.density

    @property
    def slopes(self) -> Array:
        """The derivatives of the log of `density` in the log odds of each arm but the control."""
        if self.estimand == "ato":
            return (self.density[:, None] / np.maximum(self.chances, 1e-300) - self.chances)[:, 1:]
        if self.estimand == "att":
            return ((np.arange(len(self.member)) == self.target)[:, None] - self.chances)[:, 1:]
        return np.zeros_like(self.chances[:, 1:])
