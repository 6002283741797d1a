"""The records that describe a fit. They hold no patient's values, and are what is saved.

A field with ``repr=False`` may differ between the fits that are pooled over imputations.
"""

import math
from dataclasses import dataclass, field
from typing import Any

from cearegress._arrays import Array
from cearegress.decision.arm_means import ArmMeans
from cearegress.inference.freedom import Freedom

# Covariances that come from an assumed spread, and not from each patient's own residuals.
MODEL_BASED = ("nonrobust", "classical", "posterior")
# Those of estimators without smooth estimating equations, which give no influences.
WITHOUT_INFLUENCES = ("bootstrap", "classical")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keywords of ``fit``. A family with more of them adds fields in a subclass.

    Attributes
    ----------
    method : str
        The name of the estimator.
    cov_type : str, optional
        The kind of covariance. None asks for the model's default.
    maxiter : int
        The most iterations.
    reps, seed : int
        The size and seed of the bootstrap behind ``cov_type="bootstrap"``.
    """

    method: str
    cov_type: Any = None
    maxiter: int = field(default=0, repr=False)
    reps: int = field(default=500, repr=False)
    seed: int = field(default=0, repr=False)


@dataclass(frozen=True)
class Equations:
    """What each of a model's formulas is for.

    Attributes
    ----------
    cost, effect : tuple of str
        The keys of the equations that make up each mean. Results are adjusted for their columns.
    nuisance : tuple of str
        The keys of those that only help, such as a propensity score or a first stage.
    """

    cost: tuple[str, ...] = ("cost",)
    effect: tuple[str, ...] = ("effect",)
    nuisance: tuple[str, ...] = ()

    @property
    def by_outcome(self) -> dict[str, tuple[str, ...]]:
        """The keys under "cost" and under "effect"."""
        return {"cost": self.cost, "effect": self.effect}


@dataclass(frozen=True)
class Account:
    """An estimator's equations, methods sentence and resampling strata, kept for reports.

    ``sentence`` is empty if the means are averaged predictions.
    """

    equations: Equations = field(default_factory=Equations)
    sentence: str = ""
    resampling: str = "within arms"


@dataclass(frozen=True)
class Clusters:
    """The clusters' number and column, and the parameters whose variances rest on one of them."""

    count: int
    column: str | None = None
    understated: tuple[int, ...] = ()


@dataclass(frozen=True)
class Posterior:
    """Draws of the parameters, the seed that made them, and how well the sampler mixed.

    Attributes
    ----------
    draws : ndarray of shape (draws, parameters)
        The posterior sample.
    seed : int
        The seed that repeats it.
    effective_size : float
        The smallest effective sample size of any parameter.
    rhat : float
        The largest R-hat of any parameter; 1 for independent draws.
    """

    draws: Array
    seed: int
    effective_size: float
    rhat: float


@dataclass(frozen=True)
class Fit:
    """The outcome of one fit.

    Attributes
    ----------
    params : ndarray
        The estimates, or posterior means.
    covariance : ndarray
        Their covariance matrix.
    llf : float or None
        The log-likelihood, if there is one.
    settings : Settings
        What repeats the fit.
    details : dataclass or None
        The family's own results.
    unadjusted : ArmMeans or None
        The arms' plain averages, where their two-sample errors are valid.
    notes : tuple of str
        Warnings and remarks for the summary.
    df : float or rule
        The degrees of freedom of any combination of the parameters.
    clusters : Clusters or None
        The number of clusters and their column, if the covariance is clustered.
    posterior : Posterior or None
        The draws, if the fit is Bayesian.
    account : Account
        The estimator's description of itself, for reports.
    weighted : bool
        Whether the patients had sampling weights.
    """

    params: Array
    covariance: Array
    llf: float | None
    settings: Settings
    details: Any = None
    unadjusted: ArmMeans | None = None
    notes: tuple[str, ...] = ()
    df: Freedom = math.inf
    clusters: Clusters | None = None
    posterior: Posterior | None = None
    account: Account = field(default_factory=Account)
    weighted: bool = False
