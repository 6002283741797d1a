"""Two-stage least squares of both outcomes, with the assignment as the instrument."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from cearegress._arrays import Array, transposed
from cearegress._linear import full_rank, leverage_inflation
from cearegress.data.checks import check_full_rank, check_residual_variation
from cearegress.data.formula import OUTCOMES
from cearegress.data.further import Further, role
from cearegress.data.sample import Layout, Patients
from cearegress.data.subgroups import Subgroups, find_subgroups
from cearegress.estimation.estimator import SmoothEstimator, Strata, WorkingRegression
from cearegress.estimation.influence_means import InfluenceMeans, Influences
from cearegress.exceptions import FormulaError
from cearegress.inference.sandwich import Linearisation
from cearegress.models.complier.means import Compliers, spanning_basis


@dataclass(frozen=True)
class AssignedArm(Further):
    """The arm to which each patient was randomised; once checked, its position among the arms."""

    assigned: Any = role("Patients were randomised by {}.")


class ComplierEstimator(SmoothEstimator):
    """Both equations share their regressors. Each interaction has its own instrument."""

    def __init__(self, layout: Layout, patients: Patients, cov_type: str) -> None:
        super().__init__(layout, patients)
        self._cov_type, self.standardisation = cov_type, self._means
        self.assigned, span = patients.own(AssignedArm).assigned, layout.spans["cost"]
        design, terms = patients.exog[:, span], layout.equations["cost"].terms
        for key, values in zip(OUTCOMES, patients.outcomes.T, strict=True):
            last = check_full_rank(key, np.c_[design, values], terms)[:, -1]
            check_residual_variation(
                layout.equations[key].outcome, abs(last[-1]), np.hypot.reduce(last)
            )
        self._whitener = linalg.lapack.dtrtri(check_full_rank("cost", design, terms))[0]
        # The instruments are the regressors that each patient would have had by complying.
        untreated, treated = (patients.design(arm, slice(None))[:, span] for arm in range(2))
        instruments = np.where(self.assigned[:, None], treated, untreated)
        try:
            factor = check_full_rank("first-stage", instruments, terms)
        except FormulaError as error:
            raise FormulaError(f"{error} The assignment cannot be among the covariates.") from None
        self._x, self._z = design @ self._whitener, instruments @ linalg.lapack.dtrtri(factor)[0]
        self._covariates = np.delete(design, patients.varying[patients.varying < span.stop], axis=1)

    def refit(self, weights: Array) -> Array:
        weighted = self._z.T * weights[:, None]
        cross = weighted @ self._x
        usable = full_rank(weighted @ self._z) & full_rank(transposed(cross) @ cross * 1e8)
        everybody = find_subgroups(self.layout, self.patients, ())
        usable &= next(self.compliers(everybody, weights))[1].share > 0
        params = np.full((len(weights), len(self._whitener), 2), np.nan)
        params[usable] = np.linalg.solve(cross[usable], weighted[usable] @ self.patients.outcomes)
        return transposed(self._whitener @ params).reshape(len(weights), -1)

    def linearise(self, params: Array, weights: Array | None) -> Linearisation:
        cases, z = np.ones((1, len(self._z))) if weights is None else weights, self._z
        weighted, width = z.T * cases[:, None], len(self._whitener)
        own, gram = self._whitener @ np.linalg.inv(weighted @ self._x), weighted @ z
        bread = np.einsum("op,bij->boipj", np.eye(2), own).reshape(len(params), 2 * width, -1)
        fitted = params.reshape(-1, 2, width) @ self.patients.exog[:, :width].T
        residuals, covariance = self.patients.outcomes - transposed(fitted), None
        if self._cov_type == "nonrobust":
            sigma = transposed(residuals * cases[..., None]) @ residuals / len(z)
            blocks = np.einsum("bop,bij->boipj", sigma, own @ gram @ transposed(own))
            covariance = blocks.reshape(bread.shape)
        elif self._cov_type != "HC0":
            leverage = np.einsum("bnk,nk->bn", z @ np.linalg.inv(gram), z)
            residuals *= leverage_inflation(self._cov_type, leverage)[..., None]

        def scores(rows: slice) -> Array:
            return (residuals[:, rows, :, None] * z[rows, None]).reshape(len(params), -1, 2 * width)

        return Linearisation(bread, scores, len(z), covariance)

    def strata(self) -> Strata:
        return Strata(self.assigned, "within assigned arms")

    def working_regression(self, params: Array) -> WorkingRegression:
        """The second stage, whose regressors are the first stage's fitted values."""
        fitted = self._z @ (self._z.T @ self.patients.exog[:, : len(self._whitener)])
        return WorkingRegression([fitted, fitted])

    def compliers(
        self, groups: Subgroups, weights: Array | None
    ) -> Iterator[tuple[Array, Compliers]]:
        """Each subgroup's rows, and its fits. Nothing is shared between subgroups."""
        cases, patients = np.ones((1, len(self._z))) if weights is None else weights, self.patients
        for group in range(groups.count):
            rows = np.flatnonzero(groups.member == group)
            columns = self.assigned[rows], 1.0 * patients.arm[rows], patients.outcomes[rows]
            yield rows, Compliers(spanning_basis(self._covariates[rows]), *columns, cases[:, rows])

    def _means(
        self, _: Any, groups: Subgroups, params: Array, weights: Array | None, __: Any
    ) -> InfluenceMeans:
        values = np.stack([own.values for _, own in self.compliers(groups, weights)], axis=1)

        def find(fit: int) -> Influences:
            return self._influences(groups, None if weights is None else weights[[fit]])

        return InfluenceMeans(values, find, weights, self.patients.cluster)

    def _influences(self, groups: Subgroups, weights: Array | None) -> Influences:
        count, cluster = len(self._z), self.patients.cluster
        terms, itt_terms = np.zeros((groups.count, 4, count)), np.zeros((groups.count, 3, count))
        itt, shares, residuals = np.empty((groups.count, 3)), np.empty(count), np.empty((count, 2))
        blocks: tuple[list[Array], list[Array]] = [], []
        for group, (rows, own) in enumerate(self.compliers(groups, weights)):
            multipliers = own.multipliers(
                self._cov_type, None if cluster is None else cluster[rows]
            )
            errors, share = own.errors(), own.share[0]
            for kept, found, covariances in zip((terms, itt_terms), errors, blocks, strict=True):
                kept[group][:, rows] = found.T * multipliers
                covariances.append((found.T * own.cases[0]) @ found / own.cases.sum() / own.size[0])
            itt[group] = np.r_[own.values[0, 1] - own.values[0, 0], 1] * share
            # Each increment is then the treated arm's weighted errors less the control's.
            shares[rows] = own.instrument[0] * (2 * own.assigned - 1) / own.size[0]
            residuals[rows] = errors[0][:, 2:] - errors[0][:, :2]
        by_model = (
            [linalg.block_diag(*own) for own in blocks] if self._cov_type == "nonrobust" else []
        )
        cell = 2 * groups.member + self.assigned
        return Influences(
            terms.reshape(-1, 2, 2, count), cell, shares, residuals, itt, itt_terms, *by_model
        )
