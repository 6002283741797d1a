"""The two ways to fit a copula model, each ending in a verdict and a `Fit`."""

from typing import Any

import numpy as np

from cearegress._arrays import Array
from cearegress.data.formula import OUTCOMES
from cearegress.data.sample import Patients
from cearegress.exceptions import CEAError, ConvergenceError, FormulaError
from cearegress.inference.sandwich import symmetric
from cearegress.models.base.estimator import Fit, LinearPredictor
from cearegress.models.base.standardisation import unadjusted_means
from cearegress.models.copula import diagnostics
from cearegress.models.copula.estimator import CopulaEstimator, fit_maximum, residual_taus
from cearegress.models.copula.likelihood import Likelihood
from cearegress.models.copula.moment_matching import MomentEstimator, exact_residuals, match_arm
from cearegress.models.copula.predictor import arm_predictions
from cearegress.models.copula.structure import Structure
from cearegress.models.sur.estimator import SUREstimator
from cearegress.models.sur.moments import Moments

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


def fit_by_likelihood(likelihood: Likelihood, settings: dict[str, Any]) -> Fit:
    """Joint maximum likelihood."""
    structure, patients = likelihood.structure, likelihood.patients
    found = fit_maximum(likelihood, settings["maxiter"])
    if not found.converged[0]:
        raise ConvergenceError(
            f"Maximum likelihood did not converge in {found.iterations} iterations (maxiter="
            f"{settings['maxiter']}). {_WAYS_OUT}"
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
    estimator = CopulaEstimator(likelihood, params, settings["cov_type"])
    linearised = estimator.linearise(params[None], None)
    if np.isnan(linearised.bread).any():
        raise ConvergenceError(
            f"The likelihood has no strict maximum, so a parameter is not identified. {_WAYS_OUT}"
        )
    _check_separation(estimator)
    notes = diagnostics.limit_notes(estimator, params)
    notes += diagnostics.mean_notes(structure, patients.outcomes, fitted, patients.arm)
    if settings["cov_type"] == "nonrobust":
        notes += diagnostics.variance_notes(estimator, params)
    return Fit(
        params,
        symmetric(linearised.parameter_covariance(None)[0]),
        float(likelihood.loglike(found.x)[0]),
        settings,
        {"iterations": found.iterations},
        unadjusted_means(structure.layout, patients),
        tuple(notes),
    )


def _check_separation(estimator: CopulaEstimator) -> None:
    cost = estimator.likelihood.structure.outcomes[0]
    positions = [*cost.spike.values(), *cost.spike_slopes]
    if (
        cost.spike_slopes
        and np.linalg.eigvalsh(estimator.curvature[np.ix_(positions, positions)])[0] < 1e-6
    ):
        raise FormulaError(
            "A covariate in the 'zero' formula separates zero costs from the rest, so its "
            "coefficient is infinite. Remove it, or merge its categories."
        )


def moment_estimator(
    structure: Structure, patients: Patients, correlations: Array, cov_type: str
) -> MomentEstimator:
    """The estimator behind ``method="itau"``."""
    layout = structure.layout
    regression = SUREstimator(
        Moments(layout, patients), LinearPredictor(layout, patients), "ols", "HC0", 1
    )
    options = {"cov_type": cov_type, "share_shapes": structure.options["share_shapes"]}
    return MomentEstimator(regression, patients.arm, correlations, options)


def fit_by_moments(likelihood: Likelihood, settings: dict[str, Any]) -> Fit:
    """Regression for the means, margins matched to two moments, and dependence from tau."""
    structure, patients = likelihood.structure, likelihood.patients
    layout = structure.layout
    if "zero" in layout.equations:
        raise FormulaError("method='itau' has no hurdle. Drop the 'zero' formula, or use 'mle'.")
    correlations = np.zeros(len(layout.arms))
    estimator = moment_estimator(structure, patients, correlations, settings["cov_type"])
    params = estimator.refit(np.ones((1, len(patients))))
    spans = [layout.spans[key] for key in OUTCOMES]
    residuals = exact_residuals(patients.outcomes, patients.exog, spans, params[0])
    sds, taus = estimator.standard_deviations(), residual_taus(likelihood, residuals)
    matched, notes = [], []
    for arm, copula in enumerate(structure.copulas):
        rows = patients.arm == arm
        means = (patients.outcomes - residuals)[rows].mean(axis=0)
        own = match_arm(structure, arm, means, sds[arm], taus[arm], residuals[rows])
        correlations[arm] = own.correlation(structure, copula)
        if copula.one_sided and copula.sign * taus[arm] <= 0:
            notes.append(diagnostics.independence_note(structure, arm))
            correlations[arm] = np.corrcoef(residuals[rows].T)[0, 1]
        matched.append((own.margins, own.dependence))
    if any(outcome.spike for outcome in structure.outcomes):
        notes.append("The margins match the moments of all values, with no separate spike.")
    covariance = estimator.linearise(params, None).parameter_covariance(None)[0]
    details = {"matched": matched, "correlations": correlations, "taus": taus}
    raw = unadjusted_means(layout, patients)
    return Fit(params[0], symmetric(covariance), None, settings, details, raw, tuple(notes))
