"""The last step of every fit: covariance, clusters, weights, degrees of freedom and checks."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from cearegress._arguments import check_choice, listing
from cearegress._arrays import Array
from cearegress.data.repeats import repeat_notes
from cearegress.data.sample import Sample
from cearegress.estimation.clustering import ClusteredEstimator, check_cov_kwds, with_clusters
from cearegress.estimation.estimator import Estimator, GivenCovariance, SmoothEstimator, Solution
from cearegress.estimation.fit import (
    MODEL_BASED,
    WITHOUT_INFLUENCES,
    Account,
    Clusters,
    Fit,
    Posterior,
    Settings,
)
from cearegress.estimation.model_core import FrequentistCore, ModelCore
from cearegress.estimation.resampling import REFIT_FAILURE, Refits, failure_note
from cearegress.estimation.standardisation import unadjusted_means
from cearegress.exceptions import CEAError, SuspectValueWarning, warn
from cearegress.inference.freedom import Freedom
from cearegress.inference.sandwich import symmetric

Model = TypeVar("Model", bound=FrequentistCore)


def finish(
    model: Model, settings: Settings, cov_kwds: Mapping[str, Any] | None, n_jobs: int | None
) -> tuple[Model, Fit, ClusteredEstimator | None]:
    """Solve a model, and add all that does not depend on its family.

    The model comes back with its clusters, if there are any, and so does their correction.
    """
    weighted = model.patients.weights is not None
    notes: list[str] = []
    own = [
        name for name in model.cov_types(settings.method) if not (weighted and name in MODEL_BASED)
    ]
    cov_type = check_choice(
        "cov_type", own[0] if settings.cov_type is None else settings.cov_type, [*own, "cluster"]
    )
    check_cov_kwds(cov_type, cov_kwds)
    if cov_kwds:
        sample, notes = with_clusters(model.layout, model.patients, cov_kwds["groups"])
        model = model.from_sample(sample, model.options)
        cov_type = "bootstrap" if "bootstrap" in own else "cluster"
    elif model.patients.cluster is not None:  # the model of an earlier, clustered fit
        sample = Sample(model.layout, replace(model.patients, cluster=None))
        model = model.from_sample(sample, model.options)
    settings = replace(settings, cov_type=cov_type)
    solution = model.solve(_unclustered(settings))
    account, patients = _account(solution.estimator), model.patients

    df: Freedom = math.inf
    clusters = estimator = None
    if cov_kwds and patients.cluster is not None:
        column = None if np.ndim(cov_kwds["groups"]) else str(cov_kwds["groups"])
        clusters = Clusters(int(patients.cluster.max()) + 1, column)
    if cov_type == "bootstrap":
        covariance, df, failures = _resampled_covariance(solution, settings, n_jobs)
        notes += failures
    elif clusters is not None:
        estimator = ClusteredEstimator(_smooth(solution.estimator), solution.params)
        covariance, df = _covariance(estimator, solution.params), estimator.freedom
        clusters = replace(clusters, understated=estimator.understated)
    elif solution.covariance is not None:
        covariance = solution.covariance
    else:
        covariance = _covariance(_smooth(solution.estimator), solution.params)

    # Two-sample errors would ignore clusters, and plain averages would ignore censoring.
    plain = clusters is None and model.is_whole()
    fit = Fit(
        solution.params,
        covariance,
        None if weighted else solution.llf,
        settings,
        solution.details,
        unadjusted_means(model.layout, patients) if plain else None,
        (*solution.notes, *notes, *row_notes(model)),
        df,
        clusters,
        account=account,
        weighted=weighted,
    )
    return model, fit, estimator


def posterior_fit(posterior: Posterior, settings: Settings, **others: Any) -> Fit:
    """A fit whose estimates and covariance are the moments of its draws.

    Parameters
    ----------
    posterior : Posterior
        The draws and their diagnostics.
    settings : Settings
        The checked keywords of ``fit``.
    **others : dict
        Further fields of `Fit`, such as ``llf``, ``details`` and ``notes``.

    Returns
    -------
    Fit
        To pass to `PosteriorModel.finished`.

    Examples
    --------
    >>> import numpy as np
    >>> import cearegress as cea
    >>> draws = np.array([[1.0, 10.0], [2.0, 30.0], [3.0, 20.0]])
    >>> posterior = cea.extend.Posterior(draws, seed=1, effective_size=3.0, rhat=1.0)
    >>> settings = cea.extend.Settings(method="exact", cov_type="posterior")
    >>> cea.extend.posterior_fit(posterior, settings).params.tolist()
    [2.0, 20.0]
    """
    draws = posterior.draws
    fit = Fit(draws.mean(axis=0), np.cov(draws.T), None, settings, posterior=posterior)
    return replace(fit, **others)


def row_notes(model: ModelCore) -> list[str]:
    """Warn of values and rows that may not be what they are taken for."""
    suspect = [warn(message, SuspectValueWarning) for message in model.layout.suspect]
    return suspect + repeat_notes(model.layout, model.patients)


def estimator_of(
    model: FrequentistCore, fit: Fit, clustered: ClusteredEstimator | None = None
) -> SmoothEstimator:
    """The estimator that repeats a finished fit, its covariance included."""
    inner = model.estimator(replace(fit, settings=_unclustered(fit.settings)))
    if fit.settings.cov_type in WITHOUT_INFLUENCES:
        return GivenCovariance(inner, fit.covariance)
    if clustered is not None:
        return clustered.around(_smooth(inner))
    if fit.settings.cov_type == "cluster":
        return ClusteredEstimator(_smooth(inner), fit.params)
    return _smooth(inner)


def _unclustered(settings: Settings) -> Settings:
    """CR2 applies its own correction, and so starts from the uncorrected scores."""
    return replace(settings, cov_type="HC0") if settings.cov_type == "cluster" else settings


def _smooth(estimator: Estimator) -> SmoothEstimator:
    if not isinstance(estimator, SmoothEstimator):
        raise CEAError(
            f"{type(estimator).__name__} gives no influences. Derive it from SmoothEstimator, or "
            "let the model's cov_types() return ('bootstrap',)."
        )
    return estimator


def _covariance(estimator: SmoothEstimator, params: Array) -> Array:
    return symmetric(estimator.linearise(params[None], None).parameter_covariance(None)[0])


def _resampled_covariance(
    solution: Solution, settings: Settings, n_jobs: int | None
) -> tuple[Array, float, list[str]]:
    """The replicates' covariance. For G clusters in S strata it is scaled by G / (G - S)."""
    estimator = solution.estimator
    bootstrap = Refits(estimator, len(solution.params), settings.seed, n_jobs)
    replicates = bootstrap.parameters(settings.reps)
    covariance = np.cov(replicates.params[replicates.succeeded].T)
    notes = [*filter(None, [failure_note(replicates.succeeded, REFIT_FAILURE)])]
    if estimator.patients.cluster is None:
        return covariance, math.inf, notes
    sizes = bootstrap.resampler.sizes
    df = float(sizes.sum() - len(sizes))
    return covariance * sizes.sum() / df, df, notes


def _account(estimator: Estimator) -> Account:
    layout, equations = estimator.layout, estimator.equations
    of_means = (*equations.cost, *equations.effect)
    if unstated := layout.equations.keys() - {*of_means, *equations.nuisance}:
        raise CEAError(
            f"{type(estimator).__name__} does not say what the {listing(unstated)} formula is for, "
            "so a report could misdescribe it. Name it in the estimator's equations."
        )
    sentence = estimator.methods_sentence(layout.covariates_in(of_means))
    return Account(equations, sentence, estimator.strata().phrase)
