"""Warnings that a fitted copula model does not suit its data."""

import numpy as np

from cearegress._arguments import listing
from cearegress._arrays import Array
from cearegress.data.checks import as_term
from cearegress.data.formula import OUTCOMES
from cearegress.data.subgroups import find_subgroups
from cearegress.distributions.copulas import opposite_rotations
from cearegress.distributions.dual import plain
from cearegress.distributions.elementary import normal_score
from cearegress.estimation.misfit import Cells
from cearegress.exceptions import MisfitWarning, warn
from cearegress.models.copula.contribution import EXACT, SPIKE
from cearegress.models.copula.estimator import CopulaEstimator
from cearegress.models.copula.likelihood import Likelihood
from cearegress.models.copula.predictor import spike_chances
from cearegress.models.copula.records import (
    SPIKES,
)
from cearegress.models.copula.structure import Structure

_MOST_STANDARD_ERRORS = 2.0
_MOST_SE_CHANGE = 0.25


def independence_note(structure: Structure, arm: int) -> str:
    """Say that an arm's copula could not follow the sign of its dependence."""
    name = structure.options.copulas[arm]
    sign = "positive" if structure.copulas[arm].sign > 0 else "negative"
    return warn(
        f"The {name} copula takes only {sign} dependence, which arm "
        f"{structure.layout.arms[arm]!r} does not show, so it ended at independence. "
        f"Try {listing(opposite_rotations(name))} or 'frank'.",
        MisfitWarning,
    )


def limit_notes(estimator: CopulaEstimator, params: Array) -> list[str]:
    """Say which parameters ended on a limit."""
    structure = estimator.likelihood.structure
    held = set(np.flatnonzero(estimator.coordinates.held(estimator.top)).tolist())
    notes = []
    for arm in np.flatnonzero(estimator.stuck_at_independence(estimator.top[None])[0]).tolist():
        notes.append(independence_note(structure, arm))
        held.discard(structure.dependence[arm][0])
    for position in sorted(held):
        message = (
            f"{structure.names[position]} reached its limit of {params[position]:g} and is held "
            "there. "
        )
        if structure.linked[position].name == "df" and params[position] > 2.5:
            notes.append(message + "The Gaussian copula fits as well.")
        else:
            notes.append(warn(message + "Another family may suit better.", MisfitWarning))
    return notes


def mean_notes(likelihood: Likelihood, fitted: Array) -> list[str]:
    """Compare each arm's fitted and raw means over its own patients, where a raw mean exists."""
    structure, patients, notes = likelihood.structure, likelihood.patients, []
    whole = likelihood.censored.observed[likelihood.weights > 0].all(axis=0)
    advice = "compare families with CopulaCEModel.select, or use a linear model"
    if structure.options.selected:
        advice = "even the best candidate does not suit these data, so use a linear model"
    for position, label in enumerate(structure.layout.arms):
        shares = likelihood.weights * (patients.arm == position)
        shares /= shares.sum()
        raw, own = shares @ patients.outcomes, shares @ fitted
        se = np.sqrt(shares**2 @ (patients.outcomes - fitted - (raw - own)) ** 2)
        for side in np.flatnonzero(whole & (np.abs(raw - own) > _MOST_STANDARD_ERRORS * se)):
            key = OUTCOMES[side]
            message = (
                f"The fitted mean {key} of arm {label!r} is {own[side]:,.5g}, over 2 standard "
                f"errors from its raw mean of {raw[side]:,.5g}. The "
                f"{structure.options.families[side]} margin or the copula biases it: {advice}."
            )
            notes.append(warn(message, MisfitWarning))
    return notes


def spike_notes(likelihood: Likelihood, params: Array, cells: Cells) -> list[str]:
    """Compare each cell's fitted and raw shares of zero costs, and of effects at the ceiling."""
    structure, patients, notes = likelihood.structure, likelihood.patients, []
    terms = " * ".join(f"C({as_term(name)})" for name in cells.by)
    if (treatment := structure.layout.treatment) is not None:
        terms = f"{as_term(treatment)} * {terms}"
    subjects = "share of zero costs", "share of effects at the ceiling"
    for side, (key, outcome) in enumerate(zip(SPIKES, structure.outcomes, strict=True)):
        if not outcome.spike:
            continue
        fitted = np.zeros(len(patients))
        for arm in outcome.spike:
            rows = patients.arm == arm
            fitted[rows] = spike_chances(outcome, params, patients.exog[rows], arm)
        advice = f"Let it vary: give the formulas as a dict, with {key!r}: {'~ ' + terms!r}."
        raw = 1.0 * (likelihood.kinds[:, side] == SPIKE)
        weights = likelihood.censored.weights(side)[0]
        notes += cells.mean_notes(subjects[side], raw, fitted, weights, advice)
    return notes


def quantile_residuals(likelihood: Likelihood, params: Array) -> Array:
    """Quantile residuals: each value's normal score under its fitted margin, or NaN if none.

    References
    ----------
    Dunn, P. K. and Smyth, G. K. (1996). Randomized quantile residuals. *Journal of Computational
    and Graphical Statistics* 5, 236-244.
    """
    patients = likelihood.patients
    scores = np.full(patients.outcomes.shape, np.nan)
    for side in np.flatnonzero(likelihood.censored.uncensored).tolist():
        outcome = likelihood.structure.outcomes[side]
        for arm, shapes in enumerate(outcome.shapes):
            rows = (patients.arm == arm) & (likelihood.kinds[:, side] == EXACT)
            location = patients.exog[rows, outcome.span] @ params[outcome.span]
            _, logit = outcome.margin.evaluate(
                likelihood.values[rows, side], location, [*params[shapes]]
            )
            scores[rows, side] = normal_score(plain(logit))
    return scores


def variance_notes(estimator: CopulaEstimator, params: Array) -> list[str]:
    """Compare the model's standard errors of the increments with the sandwich's."""
    layout = estimator.likelihood.structure.layout
    everybody = find_subgroups(layout, estimator.likelihood.patients, ())
    means = estimator.means(everybody, params[None], None)
    arms = np.eye(len(layout.arms))
    contrasts = np.kron(arms[1:] - arms[0] if len(arms) > 1 else arms, np.eye(2))
    model, robust = (
        np.diag(contrasts @ means.covariance(r)[0] @ contrasts.T) for r in (False, True)
    )
    ratios = np.sqrt(robust / model)
    worst = int(np.abs(ratios - 1).argmax())
    if abs(ratios[worst] - 1) <= _MOST_SE_CHANGE:
        return []
    subject = "mean" if len(arms) == 1 else f"increment of arm {layout.arms[worst // 2 + 1]!r}"
    message = (
        f"The sandwich standard error of the {OUTCOMES[worst % 2]} {subject} is "
        f"{ratios[worst]:.2f} times the model's, a sign of a wrong margin. "
        "Use cov_type='HC0', the bootstrap, or another family."
    )
    return [warn(message, MisfitWarning)]
