"""Quasi-likelihood fits of both equations for a batch of case weights, and their joint sandwich."""

import copy
from collections.abc import Iterator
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
from cearegress.estimation.predictor import DesignPredictor, by_outcome
from cearegress.exceptions import ConvergenceError, DataError
from cearegress.inference.optimise import maximise
from cearegress.inference.sandwich import Linearisation

# Information is about 1 for each patient. Below this, a coefficient is diverging to infinity.
_VANISHED = 1e-6
_LONG, _THINNING = 200_000, 19


class Equation:
    """One GLM, in coordinates where a unit step moves the mean by about one residual."""

    def __init__(self, key: str, layout: Layout, patients: Patients, family: QuasiFamily) -> None:
        self.family, self.span = family, layout.spans[key]
        self._y, design = (
            patients.outcomes[:, OUTCOMES.index(key)].copy(),
            patients.exog[:, self.span],
        )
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
        self._latest: tuple[tuple[bytes, str], Array, Array] | None = None

    @np.errstate(all="ignore")
    def terms(self, x: Array, rows: slice = slice(None)) -> tuple[Array, ...]:
        """Each patient's quasi-likelihood, its slope, and its observed and expected curvature."""
        terms = self.family.terms(self._y[rows], self._level + x @ self.basis[rows].T)
        scale = self.weights[rows] / self._dispersion
        return tuple(scale * term for term in terms)

    def _chunks(self) -> Iterator[slice]:
        return row_chunks(len(self.basis), self.basis.shape[1])

    def _counted(self, x: Array, cases: Array, rows: slice) -> tuple[Array, ...]:
        """The `terms`, with zeros for those not drawn, whose means may be outside the family."""
        terms, drawn = self.terms(x, rows), cases[:, rows] > 0
        return terms if drawn.all() else tuple(np.where(drawn, term, 0.0) for term in terms)

    def gram(self, weights: Array, among: slice = slice(None)) -> Array:
        basis = self.basis[among]
        total = np.zeros((len(weights), *[basis.shape[1]] * 2))
        for rows in row_chunks(len(basis), len(weights) * basis.shape[1]):
            total += (basis[rows].T * weights[:, None, rows]) @ basis[rows]
        return total

    def locate(self, params: Array) -> Array:
        return linalg.solve_triangular(self.transform, (params[:, self.span] - self.origin).T).T

    def rough_start(self, maxiter: int) -> Array:
        """Where to begin: in a long table, the fit to a part of it, which saves passes over all."""
        start = np.zeros((1, len(self.origin)))
        if self.family.is_linear or len(self.basis) < _LONG:
            return start
        part, rows = copy.copy(self), slice(None, None, _THINNING)
        part._y, part.weights, part.basis = (
            self._y[rows],
            self.weights[rows],
            self.basis[rows].copy("F"),
        )
        found = part.solve(np.ones((1, len(part._y))), start, 1e-13, maxiter)
        return (
            start
            if np.isnan(found).any()
            else linalg.solve_triangular(self.transform, (found - self.origin).T).T
        )

    def solve(self, cases: Array, start: Array, tolerance: float, maxiter: int) -> Array:
        """The coefficients, NaN where the search fails or a coefficient is not identified."""
        if self.family.is_linear and (cases == 1).all():
            for _ in range(2):  # the second step removes the rounding left by the first
                pulls = (self.terms(start, rows)[1] @ self.basis[rows] for rows in self._chunks())
                start = start + sum(pulls) / len(self.basis)
            return (self.origin + start @ self.transform.T).repeat(len(cases), axis=0)
        offset = np.hstack([self.terms(start, rows)[0] for rows in self._chunks()])

        def objective(x: Array, which: Array, order: int) -> tuple[Array, Array, Array]:
            drawn = cases if len(which) == len(cases) == 1 else cases[which]
            height, gradient = np.zeros(len(x)), np.zeros(x.shape)
            curvature = np.zeros((*x.shape, x.shape[1]))
            for rows in self._chunks():
                own, (value, slope, observed, _) = drawn[:, rows], self._counted(x, drawn, rows)
                height += (own * (value - offset[:, rows])).sum(axis=1)
                gradient += (own * slope) @ self.basis[rows]
                curvature += self.gram(own * observed, rows)
            return height, gradient, curvature

        starts = np.repeat(start, len(cases), axis=0)
        free = np.full(starts.shape, np.inf)
        found = maximise(objective, starts, -free, free, tolerance=tolerance, maxiter=maxiter)
        information = np.where(found.converged[:, None, None], found.curvature, 0.0)
        identified = np.linalg.eigvalsh(information)[:, 0] > _VANISHED
        return np.where(identified[:, None], self.origin + found.x @ self.transform.T, np.nan)

    def parts(self, params: Array, cases: Array, levered: bool) -> tuple[Array, Array, Array]:
        """The bread; what multiplies a patient's row of ``basis`` in their score; and leverages."""
        x, chunks = self.locate(params), list(self._chunks())
        slope, expected, leverage = np.zeros((3, len(x), len(self.basis)))
        # The basis is orthogonal, so that a linear fit to everybody has this information.
        plain = self.family.is_linear and len(cases) == 1 and (cases == 1).all()
        information = plain * len(self.basis) * np.eye(x.shape[1]) * np.ones((2, len(x), 1, 1))
        for rows in chunks:
            _, slope[:, rows], observed, expected[:, rows] = self._counted(x, cases, rows)
            for total, own in zip(information, [observed, expected[:, rows]], strict=True):
                if not plain and (levered or own is observed):
                    total += self.gram(cases[:, rows] * own, rows)
        fisher = np.linalg.inv(information[int(levered)])
        for rows in chunks if levered else ():
            basis = self.basis[rows].T
            leverage[:, rows] = expected[:, rows] * np.einsum("bkn,kn->bn", fisher @ basis, basis)
        return self.transform @ np.linalg.inv(information[0]), slope, leverage

    def linearise(self, params: Array, cases: Array, cov_type: str) -> tuple[Array, Array]:
        """The bread, and what multiplies each patient's row of ``basis`` in their score."""
        key = (params.tobytes(), cov_type) if len(cases) == 1 and (cases == 1).all() else None
        latest = self._latest
        if key is not None and latest is not None and latest[0] == key:
            return latest[1:]
        bread, slope, leverage = self.parts(params, cases, cov_type in ("HC2", "HC3"))
        patients, terms = self.basis.shape
        if cov_type == "HC1":
            slope = slope * np.sqrt(patients / (patients - terms))
        elif cov_type != "HC0":
            slope = slope * leverage_inflation(cov_type, leverage)
        if key is not None:  # every table asks again for the full sample's
            self._latest = key, bread, slope
        return bread, slope


class LinkPredictor(DesignPredictor):
    """Means that are inverse links of the linear predictors."""

    def __init__(self, layout: Layout, patients: Patients, families: list[QuasiFamily]) -> None:
        self._parts = list(zip((layout.spans[key] for key in OUTCOMES), families, strict=True))
        self._patients, self.varies = patients, bool(layout.covariates)

    def predict_arms(self, params: Array, rows: slice) -> Array:
        etas = ((self._patients.linear_predictor(params[:, s], s, rows), f) for s, f in self._parts)
        return by_outcome([family.mean(eta) for eta, family in etas])

    def average(self, params: Array, shares: Array) -> Array:
        chunks = row_chunks(len(self._patients), 4 * len(params))
        return np.sum(
            [(self.predict_arms(params, r) * shares[:, r, None, None]).sum(axis=1) for r in chunks],
            axis=0,
        )

    def average_jacobian(self, params: Array, shares: Array) -> Array:
        arms = len(self._patients.assigned)
        jacobian = np.zeros((len(params), arms, 2, params.shape[1]))
        patients = self._patients
        for side, (span, family) in enumerate(self._parts):
            inside = (patients.varying >= span.start) & (patients.varying < span.stop)
            by_arm = np.zeros((len(params), arms, inside.sum()))
            for rows in row_chunks(len(patients), arms * len(params) + params.shape[1]):
                etas = transposed(patients.linear_predictor(params[:, span], span, rows))
                slopes = family.link.inverse_deriv(etas) * shares[:, None, rows]
                jacobian[:, :, side, span] += slopes @ patients.exog[rows, span]
                for arm, own in enumerate(patients.assigned):
                    whole = slopes[:, arm].sum(axis=1, keepdims=True)
                    by_arm[:, arm] += (
                        whole * own[:, inside]
                        if len(own) == 1
                        else slopes[:, arm] @ own[rows, inside]
                    )
            jacobian[:, :, side, patients.varying[inside]] = by_arm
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
            e.solve(
                self._everybody,
                e.rough_start(self._settings.maxiter),
                1e-13,
                self._settings.maxiter,
            )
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
