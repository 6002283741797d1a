"""The two ways to fit a copula model, each ending in a verdict and a `Solution`."""

import numpy as np
from scipy import stats

from cearegress._arrays import Array
from cearegress.data.formula import OUTCOMES
from cearegress.estimation.estimator import Solution
from cearegress.estimation.weighted_regression import OrthonormalDesigns
from cearegress.exceptions import CEAError, ConvergenceError, FormulaError
from cearegress.inference.sandwich import symmetric
from cearegress.models.copula import diagnostics
from cearegress.models.copula.estimator import CopulaEstimator, arm_taus, fit_maximum
from cearegress.models.copula.likelihood import Likelihood
from cearegress.models.copula.moment_matching import (
    MomentEstimator,
    exact_residuals,
    implied_correlation,
    match_arm,
)
from cearegress.models.copula.predictor import arm_predictions
from cearegress.models.copula.records import (
    SPIKES,
    CopulaSettings,
    LikelihoodDetails,
    MomentDetails,
)
from cearegress.models.copula.structure import Structure
from cearegress.survival.buckley_james import buckley_james
from cearegress.survival.concordance import complete_case_tau, own_scale_tau

_WAYS_OUT = (
    "Use fewer covariates, share_shapes=True, two-parameter margins, another copula, "
    "or SURRatioModel."
)


def predict_rows(structure: Structure, params: Array, design: Array, arm: Array) -> Array:
    """Mean cost and effect of rows that are each in their own arm."""
    means = np.empty((len(design), 2))
    for position in np.unique(arm).tolist():
        rows = arm == position
        means[rows] = arm_predictions(structure, params[None], design[rows], position)[0]
    return means


def fit_by_likelihood(likelihood: Likelihood, settings: CopulaSettings) -> Solution:
    """Joint maximum likelihood."""
    structure, patients = likelihood.structure, likelihood.patients
    notes = likelihood.censored.check_weights() if likelihood.by_time else []
    found = fit_maximum(likelihood, settings.maxiter)
    if not found.converged[0]:
        raise ConvergenceError(
            f"Maximum likelihood did not converge in {found.iterations} iterations (maxiter="
            f"{settings.maxiter}). {_WAYS_OUT}"
        )
    params = likelihood.coordinates.params(found.x)[0]
    fitted = predict_rows(structure, params, patients.exog, patients.arm)
    if not np.isfinite(fitted).all():
        row, side = np.argwhere(~np.isfinite(fitted))[0]
        raise CEAError(
            f"The fitted {OUTCOMES[side]} of arm {structure.layout.arms[patients.arm[row]]!r} has "
            "an infinite mean, since q < 0 and sigma * |q| >= 1. Use a gamma, lognormal or "
            "Weibull margin, or SURRatioModel."
        )
    estimator = CopulaEstimator(likelihood, params, settings.cov_type)
    if likelihood.is_candidate:
        # A candidate's errors are not reported, so the search's last curvature serves its checks.
        estimator.curvature = found.curvature[0]
    linearised = estimator.linearise(params[None], None)
    if np.isnan(linearised.bread).any():
        raise ConvergenceError(
            "The likelihood has no strict maximum, so a parameter is not identified. "
            f"{_separation(estimator) or _WAYS_OUT}"
        )
    if problem := _separation(estimator):
        raise FormulaError(problem)
    notes += diagnostics.limit_notes(estimator, params)
    notes += diagnostics.mean_notes(likelihood, fitted)
    if settings.cov_type == "nonrobust":
        notes += diagnostics.variance_notes(estimator, params)
    covariance = symmetric(linearised.parameter_covariance(None)[0])
    llf, tic = float(likelihood.loglike(found.x)[0]), None
    if likelihood.weighted:
        # A weighted objective is no likelihood. trace(Hessian V) takes the place of AIC's count.
        slopes = np.linalg.inv(likelihood.coordinates.jacobian(found.x)[0])
        tic = -2 * llf + 2 * float(np.sum(estimator.curvature * (slopes @ covariance @ slopes.T)))
    censoring = likelihood.censored.describe(likelihood.by_time)
    return Solution(
        estimator,
        params,
        None if likelihood.by_time else llf,
        LikelihoodDetails(censoring, found.iterations, -2 * llf, tic),
        notes,
        covariance,
    )


def _separation(estimator: CopulaEstimator) -> str | None:
    for key, outcome in zip(SPIKES, estimator.likelihood.structure.outcomes, strict=True):
        positions = [*outcome.spike.values(), *outcome.spike_slopes]
        information = estimator.curvature[np.ix_(positions, positions)]
        known = outcome.spike_slopes and np.isfinite(information).all()
        if known and np.linalg.eigvalsh(information)[0] < 1e-6:
            subject = "zero costs" if key == "zero" else "effects at the ceiling"
            return (
                f"A covariate in the {key!r} formula separates {subject} from the rest, so its "
                "coefficient is infinite. Remove it, or merge its categories."
            )
    return None


def _residual_taus(likelihood: Likelihood, residuals: Array) -> list[float]:
    observed = likelihood.censored.observed

    def tau_of(rows: Array) -> float:
        if observed.all() and likelihood.patients.weights is None:
            return float(stats.kendalltau(*residuals[rows].T)[0])
        if likelihood.weighted:
            return complete_case_tau(residuals[rows], likelihood.weights[rows])
        return own_scale_tau(residuals[rows], observed[rows])

    return arm_taus(likelihood.structure, likelihood.patients.arm, tau_of)


def _buckley_james_variances(likelihood: Likelihood, maxiter: int) -> Array:
    """The variances of each arm's uncensored residuals, shaped (arms, 2)."""
    layout, patients = likelihood.structure.layout, likelihood.patients
    observed, pooled = likelihood.censored.observed, likelihood.structure.options.share_shapes
    bases = OrthonormalDesigns(layout, patients, observed).bases
    variances = np.empty((len(layout.arms), 2))
    for side, (basis, y, known) in enumerate(
        zip(bases, patients.outcomes.T, observed.T, strict=True)
    ):
        fit = buckley_james(basis, y, known, np.ones((1, len(y))), 1e-8, maxiter)
        residuals = y - basis @ fit.step[0]
        for arm in range(len(layout.arms)):
            rows = known & ((patients.arm == arm) | pooled)
            variances[arm, side] = residuals[rows].var(
                ddof=max(1, basis.shape[1] * rows.sum() / known.sum())
            )
    return variances


def fit_by_moments(likelihood: Likelihood, settings: CopulaSettings) -> Solution:
    """Regression for the means, margins matched to two moments, and dependence from tau."""
    structure, patients = likelihood.structure, likelihood.patients
    layout, censored = structure.layout, likelihood.censored
    for key in layout.equations.keys() & set(SPIKES):
        raise FormulaError(f"method='itau' has no hurdle. Drop the {key!r} formula, or use 'mle'.")
    uses_residuals = settings.variances != "regression" or not (
        likelihood.by_time or censored.observed.all()
    )
    if patients.weights is not None and uses_residuals:
        raise CEAError(
            "With weights, method='itau' has no estimate of tau under censoring on an outcome's "
            "own scale, and no Buckley-James variances. Use method='mle'."
        )
    notes, everybody = censored.check_weights(), np.ones((1, len(patients)))
    estimator = MomentEstimator(likelihood, None)
    params = estimator.refit(everybody)
    spans = [layout.spans[key] for key in OUTCOMES]
    residuals = exact_residuals(patients.outcomes, patients.exog, spans, params[0])
    variances = own_variances = estimator.variances(everybody)[0][0]
    if settings.variances == "buckley-james":
        variances = _buckley_james_variances(likelihood, settings.maxiter)
        notes.append(
            "Buckley-James variances use the uncensored residuals, and tend to be too small."
        )
    weights = patients.weights
    taus, matched, correlations = _residual_taus(likelihood, residuals), [], []
    for arm, copula in enumerate(structure.copulas):
        rows = patients.arm == arm
        means = np.average(
            (patients.outcomes - residuals)[rows], 0, None if weights is None else weights[rows]
        )
        known = residuals[rows & censored.counted.all(axis=1)]
        own = match_arm(structure, arm, means, np.sqrt(variances[arm]), taus[arm], known)
        correlations.append(implied_correlation(own, structure, copula))
        if copula.one_sided and copula.sign * taus[arm] <= 0:
            notes.append(diagnostics.independence_note(structure, arm))
            correlations[-1] = float(np.corrcoef(known.T)[0, 1])
        matched.append(own)
    if any(outcome.spike for outcome in structure.outcomes):
        notes.append("The margins match the moments of all values, with no separate spike.")
    details = MomentDetails(
        censored.describe(weighted=True), tuple(matched), correlations, variances / own_variances
    )
    if settings.cov_type == "nonrobust":
        estimator = MomentEstimator(likelihood, details)
    return Solution(estimator, params[0], details=details, notes=notes)
