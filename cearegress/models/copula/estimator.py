"""Maximum likelihood for a copula model: the first fit, and fast refits from it."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np
from scipy import special, stats

from cearegress._arrays import Array, transposed
from cearegress.estimation.estimator import SmoothEstimator, WorkingRegression
from cearegress.estimation.predictor import Predictor
from cearegress.inference.optimise import Optimum, inverse_curvature, maximise, without
from cearegress.inference.sandwich import Linearisation
from cearegress.models.copula.contribution import CENSORED, EXACT, GRADIENT, PRECISE, ROUGH, SPIKE
from cearegress.models.copula.likelihood import Likelihood
from cearegress.models.copula.predictor import CopulaPredictor
from cearegress.models.copula.records import (
    EQUATIONS,
)
from cearegress.models.copula.structure import Structure

# The logit that stands for a probability of zero.
_NEVER = -40.0
# Squared distances from the maximum, in standard errors, before one last step is taken.
_FIT_TOLERANCE = 1e-10
_CANDIDATE_TOLERANCE = 1e-6
_REFIT_TOLERANCE = 1e-5
_START_TOLERANCE = 1e-3
_QUASI_NEWTON_ROUNDS = 25
_START_DF = 8.0


def _newton(likelihood: Likelihood, x: Array, tolerance: float, maxiter: int) -> Optimum:
    coordinates = likelihood.coordinates
    objective = partial(likelihood.evaluate, likelihood.blocks)
    return maximise(
        objective,
        x[None],
        coordinates.lower,
        coordinates.upper,
        tolerance=tolerance,
        maxiter=maxiter,
    )


def _moment_start(likelihood: Likelihood) -> Array:
    """Rough margins from each arm's least-squares residuals."""
    structure, patients = likelihood.structure, likelihood.patients
    coordinates, x = likelihood.coordinates, np.zeros(len(structure.names))
    for side, outcome in enumerate(structure.outcomes):
        span, continuous = outcome.span, likelihood.kinds[:, side] == EXACT
        design = patients.exog[:, span]
        residuals = likelihood.values[:, side] - design @ coordinates.origin[span]
        shifts = np.zeros(len(patients))
        for arm, positions in enumerate(outcome.shapes):
            inside = patients.arm == arm
            if arm in outcome.spike:
                x[outcome.spike[arm]] = special.logit(
                    np.mean(likelihood.kinds[inside, side] == SPIKE)
                )
            rows = continuous & (inside | structure.options.share_shapes)
            shifts[rows], shapes = outcome.margin.start(residuals[rows])
            x[positions] = [p.linked(v) for p, v in zip(outcome.margin.shapes, shapes, strict=True)]
        directions = design @ coordinates.transform[span, span]
        x[span] = shifts @ directions / (continuous.sum() * likelihood.scales[side] ** 2)
    return x


def arm_taus(structure: Structure, arm: Array, tau_of: Callable[[Array], float]) -> list[float]:
    """Kendall's tau of each arm's rows; the weighted mean of these if dependence is shared."""
    layout = structure.layout
    taus = np.nan_to_num([tau_of(arm == position) for position in range(len(layout.arms))])
    if structure.options.share_dependence:
        taus[:] = np.average(taus, weights=layout.counts)
    return taus.tolist()


def fit_maximum(likelihood: Likelihood, maxiter: int) -> Optimum:
    """Fit the margins separately, start the dependence from Kendall's tau, then fit jointly."""
    structure = likelihood.structure
    margins = likelihood.with_structure(structure.independent())
    x, places = _moment_start(likelihood), [own.positions for own in structure.outcomes]
    starts = likelihood.starts or [{}, {}]
    for own, margin in zip(places, starts, strict=True):
        x[own] = margin.get("maximum", x[own])
    if structure.margin_size < len(x):
        shared = slice(0, structure.margin_size)
        if not all(starts):
            x[shared] = _newton(margins, x[shared], _START_TOLERANCE, maxiter).x[0]
        params = likelihood.coordinates.origin + likelihood.coordinates.transform @ x
        design = likelihood.patients.exog
        fitted = np.column_stack([design[:, o.span] @ params[o.span] for o in structure.outcomes])
        residuals = np.where(likelihood.kinds == SPIKE, [-1e300, 1e300], likelihood.values - fitted)
        known = (likelihood.kinds != CENSORED).all(axis=1)

        def tau_of(rows: Array) -> float:
            return stats.kendalltau(*residuals[rows & known].T)[0] if known[rows].sum() > 1 else 0.0

        for arm, tau in enumerate(arm_taus(structure, likelihood.patients.arm, tau_of)):
            copula = structure.copulas[arm]
            if copula.parameters:
                values = (copula.theta(float(np.clip(tau, -0.9, 0.9))), _START_DF)
                starts = [p.linked(v) for p, v in zip(copula.parameters, values, strict=False)]
                x[structure.dependence[arm]] = starts
    tolerance = _CANDIDATE_TOLERANCE if likelihood.is_candidate else _FIT_TOLERANCE
    found = _newton(likelihood, x, tolerance, maxiter)
    if structure.margin_size == len(x) and found.converged[0]:
        for own, margin in zip(places, starts, strict=True):
            margin["maximum"] = found.x[0, own]
    return found


class CopulaEstimator(SmoothEstimator):
    """Refits from the full sample's maximum, and is also its surface for profiling."""

    equations = EQUATIONS

    def __init__(self, likelihood: Likelihood, params: Array, cov_type: str) -> None:
        super().__init__(likelihood.structure.layout, likelihood.patients)
        self.likelihood, self.coordinates = likelihood, likelihood.coordinates
        self.predictor = CopulaPredictor(likelihood.structure, likelihood.patients)
        self.top = self.coordinates.locate(params[None])[0]
        self._cov_type = cov_type
        self._spikes = [
            (position, (likelihood.patients.arm == arm) & (likelihood.kinds[:, side] == SPIKE))
            for side, outcome in enumerate(likelihood.structure.outcomes)
            for arm, position in outcome.spike.items()
        ]

    @cached_property
    def curvature(self) -> Array:
        """The observed information in the search coordinates."""
        likelihood = self.likelihood
        return likelihood.evaluate(likelihood.blocks, self.top[None], None, PRECISE)[2][0]

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        return self.likelihood.evaluate(self.likelihood.blocks, x, None, GRADIENT)[:2]

    def _absent_spikes(self, weights: Array) -> Array:
        absent = np.zeros((len(weights), len(self.top)), dtype=bool)
        for position, members in self._spikes:
            absent[:, position] = weights @ members == 0
        return absent

    def refit(self, weights: Array) -> Array:
        likelihood, coordinates = self.likelihood, self.coordinates
        absent = self._absent_spikes(weights)
        lower, upper, start = (
            np.where(absent, _NEVER, item)
            for item in (coordinates.lower, coordinates.upper, self.top)
        )
        first = without(self.curvature[None], coordinates.held(self.top[None]))[0].copy()
        first[np.diag_indices(len(first))] = np.maximum(np.diag(first), np.diag(self.curvature))
        found = maximise(
            partial(likelihood.evaluate, likelihood.under(weights)),
            start,
            lower,
            upper,
            tolerance=_REFIT_TOLERANCE,
            maxiter=_QUASI_NEWTON_ROUNDS,
            curvature=first,
        )
        x, converged = found.x, found.converged
        if (slow := ~converged).any():
            objective = partial(likelihood.evaluate, likelihood.under(weights[slow]))
            again = maximise(
                objective,
                x[slow],
                lower[slow],
                upper[slow],
                tolerance=_REFIT_TOLERANCE,
                maxiter=100,
            )
            x[slow], converged[slow] = again.x, again.converged
        params = np.where(absent, 0.0, coordinates.params(x))
        converged &= likelihood.keeps_rank(weights) & finite_means(self.predictor, params)
        params[~converged] = np.nan
        return params

    def linearise(self, params: Array, weights: Array | None) -> Linearisation:
        likelihood, coordinates = self.likelihood, self.coordinates
        x = coordinates.locate(params)
        held = coordinates.held(x)
        x[np.isneginf(x)] = _NEVER
        if weights is None:
            curvature = self.curvature[None]
        else:
            curvature = likelihood.evaluate(likelihood.under(weights), x, None, ROUGH)[2]
        inverse, jacobian = inverse_curvature(curvature, held), coordinates.jacobian(x)

        @cache
        def all_scores() -> Array:
            counted = True if weights is None else weights[..., None] > 0
            scores = np.where(counted & ~held[:, None], likelihood.scores(x), 0.0)
            if not likelihood.by_time:
                return scores * likelihood.weights[:, None] if likelihood.weighted else scores
            curve = likelihood.censored.curve(0, weights)
            horizon = curve.follow_up.horizon
            weighted = transposed(scores) * curve.weights(horizon)[:, None]
            return transposed(curve.influence([(horizon, weighted)]))

        bread, covariance = jacobian @ inverse, None
        if self._cov_type == "nonrobust":
            covariance = jacobian @ inverse @ transposed(jacobian)
            if (stuck := self.stuck_at_independence(x)).any():
                meat = self._with_dependence(without(curvature, held), all_scores(), stuck, weights)
                covariance = bread @ meat @ transposed(bread)
        return Linearisation(
            bread, lambda rows: all_scores()[:, rows], len(likelihood.patients), covariance
        )

    def working_regression(self, params: Array) -> WorkingRegression:
        return replace(super().working_regression(params), weights=self.likelihood.weights[:, None])

    def stuck_at_independence(self, x: Array) -> Array:
        """Which arms' copulas could not follow the data's sign, shaped (batch, arms)."""
        structure = self.likelihood.structure
        stuck = np.zeros((len(x), len(structure.copulas)), dtype=bool)
        for arm, copula in enumerate(structure.copulas):
            if copula.one_sided:
                stuck[:, arm] = x[:, structure.dependence[arm][0]] <= copula.parameters[0].bounds[0]
        return stuck

    def _with_dependence(
        self, information: Array, scores: Array, stuck: Array, weights: Array | None
    ) -> Array:
        """The information, plus the cost-effect covariance of the scores in the stuck arms.

        Those arms are fitted as independent although they are not. Left out, that covariance
        would make the net benefit look more, or less, certain than it is.
        """
        cost, effect = (own.positions for own in self.likelihood.structure.outcomes)
        counts = np.ones(scores.shape[:2]) if weights is None else weights
        own = counts * stuck[:, self.likelihood.patients.arm]
        cross = np.zeros_like(information)
        cross[:, np.c_[cost], effect] = (
            transposed(scores[..., cost] * own[..., None]) @ scores[..., effect]
        )
        meat = information + cross + transposed(cross)
        unheld = np.zeros(information.shape[:2], dtype=bool)
        invalid = np.isnan(inverse_curvature(meat, unheld)[:, 0, 0]) & stuck.any(axis=1)
        meat[invalid] = transposed(scores[invalid] * counts[invalid, :, None]) @ scores[invalid]
        return meat


def finite_means(predictor: Predictor, params: Array) -> Array:
    """Whether every arm's mean exists. That depends on the shapes alone."""
    return np.asarray(np.isfinite(predictor.predict_arms(params, slice(0, 1))).all(axis=(1, 2, 3)))
