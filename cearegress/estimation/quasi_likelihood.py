"""Quasi-likelihood fits of both equations for a batch of case weights, and their joint sandwich."""

import copy
from dataclasses import replace

import numpy as np
from scipy import linalg

from cearegress._arrays import Array, row_chunks, transposed
from cearegress._linear import leverage_inflation
from cearegress.data.checks import check_full_rank, check_residual_variation
from cearegress.data.formula import OUTCOMES
from cearegress.data.sample import Layout, Patients
from cearegress.estimation.estimator import SmoothEstimator, WorkingRegression
from cearegress.estimation.families import QuasiFamily
from cearegress.estimation.fit import Settings
from cearegress.estimation.predictor import DesignPredictor
from cearegress.exceptions import ConvergenceError, DataError
from cearegress.inference.optimise import maximise
from cearegress.inference.sandwich import Linearisation

# Information is about 1 for each patient. Below this, a coefficient is diverging to infinity.
_VANISHED = 1e-6


class Equation:
    """One GLM, in coordinates where a unit step moves the mean by about one residual."""

    def __init__(self, key: str, layout: Layout, patients: Patients, family: QuasiFamily) -> None:
        self.family, self.span = family, layout.spans[key]
        self._y, design = patients.outcomes[:, OUTCOMES.index(key)], patients.exog[:, self.span]
        self.weights = np.ones(len(patients)) if patients.weights is None else patients.weights
        equation, joined = layout.equations[key], np.vstack([design.T, self._y])
        if patients.weights is not None:
            joined *= np.sqrt(self.weights)
        family.check(equation.outcome, self._y)
        factor = check_full_rank(key, joined.T, equation.terms)
        check_residual_variation(
            equation.outcome, abs(factor[-1, -1]), float(np.linalg.norm(factor[:, -1]))
        )
        mean = np.average(self._y, weights=self.weights, keepdims=True)
        spread = float(np.sqrt(np.average((self._y - mean) ** 2, weights=self.weights)))
        with np.errstate(all="ignore"):
            self._level = family.link(mean)
        if not np.allclose(family.mean(self._level), mean, rtol=1e-6, atol=0):
            raise DataError(
                f"The mean of {equation.outcome!r}, {mean[0]:g}, is outside the range "
                "of its link. Use another link."
            )
        whitener = linalg.lapack.dtrtri(factor[:-1, :-1])[0]
        self.origin = whitener @ (whitener.T @ (self.weights @ design)) * self._level
        self.transform = (
            whitener * np.sqrt(len(design)) * spread / abs(family.link.inverse_deriv(self._level))
        )
        self.basis = np.matmul(self.transform.T, design.T, out=joined[:-1]).T
        self._dispersion = spread**2 / family.variance(mean)[0]

    @np.errstate(all="ignore")
    def terms(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """Each patient's quasi-likelihood, its slope, and its observed and expected curvature."""
        eta = self._level + x @ self.basis.T
        link = self.family.link
        scale = self.weights / self._dispersion
        if self.family.is_linear:
            residuals, curvature = self._y - eta, np.broadcast_to(scale, eta.shape)
            return -scale * residuals**2 / 2, scale * residuals, curvature, curvature
        mu, slope = self.family.mean(eta), link.inverse_deriv(eta)
        variance, rise = self.family.variance(mu)
        pull, expected = scale * (self._y - mu) / variance, scale * slope**2 / variance
        observed = expected - pull * (link.inverse_deriv2(eta) - slope**2 * rise / variance)
        return scale * self.family.quasi_likelihood(self._y, mu), pull * slope, observed, expected

    def gram(self, weights: Array) -> Array:
        total = np.zeros((len(weights), *[self.basis.shape[1]] * 2))
        for rows in row_chunks(len(self.basis), len(weights) * self.basis.shape[1]):
            total += (self.basis[rows].T * weights[:, None, rows]) @ self.basis[rows]
        return total

    def locate(self, params: Array) -> Array:
        return linalg.solve_triangular(self.transform, (params[:, self.span] - self.origin).T).T

    def solve(self, cases: Array, start: Array, tolerance: float, maxiter: int) -> Array:
        """The coefficients, NaN where the search fails or a coefficient is not identified."""
        if self.family.is_linear and (cases == 1).all():
            for _ in range(2):  # the second step removes the rounding left by the first
                start = start + self.terms(start)[1] @ self.basis / len(self.basis)
            return (self.origin + start @ self.transform.T).repeat(len(cases), axis=0)
        offset = self.terms(start)[0]

        def objective(x: Array, which: Array, order: int) -> tuple[Array, Array, Array]:
            own = cases[which]
            value, slope, observed, _ = (np.where(own > 0, own * t, 0.0) for t in self.terms(x))
            return (value - own * offset).sum(axis=1), slope @ self.basis, self.gram(observed)

        starts = np.repeat(start, len(cases), axis=0)
        free = np.full(starts.shape, np.inf)
        found = maximise(objective, starts, -free, free, tolerance=tolerance, maxiter=maxiter)
        information = np.where(found.converged[:, None, None], found.curvature, 0.0)
        identified = np.linalg.eigvalsh(information)[:, 0] > _VANISHED
        return np.where(identified[:, None], self.origin + found.x @ self.transform.T, np.nan)

    def parts(self, params: Array, cases: Array, levered: bool) -> tuple[Array, Array, Array]:
        """The bread; what multiplies a patient's row of ``basis`` in their score; and leverages."""
        if self.family.is_linear and cases.shape[0] == 1 and (cases == 1).all():
            _, slope, _, expected = self.terms(self.locate(params))
            leverage = expected * np.einsum("nk,nk->n", self.basis, self.basis) / len(self.basis)
            return self.transform[None] / len(self.basis), slope, leverage
        _, slope, observed, expected = (
            np.where(cases > 0, t, 0.0) for t in self.terms(self.locate(params))
        )
        inverse, leverage = np.linalg.inv(self.gram(cases * observed)), np.zeros_like(slope)
        if levered:
            alike = np.array_equal(observed, expected)
            fisher = inverse if alike else np.linalg.inv(self.gram(cases * expected))
            leverage = expected * np.einsum("bnk,nk->bn", self.basis @ fisher, self.basis)
        return self.transform @ inverse, slope, leverage

    def linearise(self, params: Array, cases: Array, cov_type: str) -> tuple[Array, Array]:
        """The bread, and what multiplies each patient's row of ``basis`` in their score."""
        bread, slope, leverage = self.parts(params, cases, cov_type in ("HC2", "HC3"))
        patients, terms = self.basis.shape
        if cov_type == "HC1":
            slope = slope * np.sqrt(patients / (patients - terms))
        elif cov_type != "HC0":
            slope = slope * leverage_inflation(cov_type, leverage)
        return bread, slope


class LinkPredictor(DesignPredictor):
    """Means that are inverse links of the linear predictors."""

    def __init__(self, layout: Layout, patients: Patients, families: list[QuasiFamily]) -> None:
        self._parts = list(zip((layout.spans[key] for key in OUTCOMES), families, strict=True))
        self._patients, self.varies = patients, bool(layout.covariates)

    def predict_arms(self, params: Array, rows: slice) -> Array:
        etas = ((self._patients.linear_predictor(params[:, s], s, rows), f) for s, f in self._parts)
        return np.stack([family.mean(eta) for eta, family in etas], axis=-1)

    def average(self, params: Array, shares: Array) -> Array:
        chunks = row_chunks(len(self._patients), 4 * len(params))
        return np.sum(
            [(self.predict_arms(params, r) * shares[:, r, None, None]).sum(axis=1) for r in chunks],
            axis=0,
        )

    def average_jacobian(self, params: Array, shares: Array) -> Array:
        arms = len(self._patients.assigned)
        jacobian = np.zeros((len(params), arms, 2, params.shape[1]))
        for rows in row_chunks(len(self._patients), len(params) + params.shape[1]):
            for arm in range(arms):
                design = self._patients.design(arm, rows)
                for side, (span, family) in enumerate(self._parts):
                    slope = family.link.inverse_deriv(params[:, span] @ design[:, span].T)
                    jacobian[:, arm, side, span] += (slope * shares[:, rows]) @ design[:, span]
        return jacobian


class GLMEstimator(SmoothEstimator):
    """Both equations. Refits start from ``params``."""

    def __init__(
        self,
        layout: Layout,
        patients: Patients,
        families: list[QuasiFamily],
        settings: Settings,
        params: Array | None = None,
    ) -> None:
        super().__init__(layout, patients)
        self.sides = [
            Equation(key, layout, patients, f) for key, f in zip(OUTCOMES, families, strict=True)
        ]
        self.predictor = LinkPredictor(layout, patients, families)
        self._settings = settings
        self._params = params
        self._everybody = np.ones((1, len(patients)))

    def using(self, settings: Settings, params: Array | None) -> "GLMEstimator":
        """The same equations, whose making is slow, with other settings and starting values."""
        other = copy.copy(self)
        other._settings, other._params = settings, params
        return other

    def checked_fit(self) -> Array:
        """The coefficients in the full sample, from which refits then start."""
        fits = [
            e.solve(self._everybody, np.zeros((1, len(e.origin))), 1e-13, self._settings.maxiter)
            for e in self.sides
        ]
        for key, fit in zip(OUTCOMES, fits, strict=True):
            if np.isnan(fit).any():
                raise ConvergenceError(
                    f"The {key} equation did not converge. A category whose outcomes are all zero "
                    "(or all one) has an infinite coefficient: merge it, or change the link."
                )
        self._params = np.hstack(fits)[0]
        return self._params

    def refit(self, weights: Array) -> Array:
        assert self._params is not None
        parts = [
            e.solve(weights, e.locate(self._params[None]), 1e-9, self._settings.maxiter)
            for e in self.sides
        ]
        params = np.hstack(parts)
        params[np.isnan(params).any(axis=1)] = np.nan
        return params

    def linearise(self, params: Array, weights: Array | None) -> Linearisation:
        cases = self._everybody if weights is None else weights
        bread, scores = np.zeros((*params.shape, params.shape[1])), []
        for equation in self.sides:
            bread[:, equation.span, equation.span], own = equation.linearise(
                params, cases, self._settings.cov_type
            )
            scores.append(own)

        def joined(rows: slice) -> Array:
            pairs = zip(scores, self.sides, strict=True)
            parts = [own[:, None, rows] * side.basis[rows].T for own, side in pairs]
            return transposed(np.concatenate(parts, axis=1))

        return Linearisation(bread, joined, len(self.patients))

    def working_regression(self, params: Array) -> WorkingRegression:
        """The weighted regressions of the last step of Fisher scoring."""
        weights = np.column_stack([e.terms(e.locate(params[None]))[3][0] for e in self.sides])
        sampling = self.sides[0].weights[:, None]
        variances = np.divide(sampling, weights, out=np.ones_like(weights), where=weights > 0)
        plain = super().working_regression(params)
        return replace(plain, weights=weights, spreads=np.sqrt(variances))
