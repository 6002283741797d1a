"""What a frequentist model supplies: arrays in, arrays out, a batch of fits at a time."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from cearegress._arrays import Array
from cearegress.data.checks import triangular_factor
from cearegress.data.formula import OUTCOMES
from cearegress.data.sample import Layout, Patients
from cearegress.data.subgroups import Subgroups
from cearegress.estimation.fit import Equations
from cearegress.estimation.predictor import LinearPredictor, Predictor
from cearegress.estimation.standardisation import Standardisation
from cearegress.inference.clusters import ClusterInformation
from cearegress.inference.sandwich import Linearisation, cluster_sums


@dataclass(frozen=True)
class WorkingRegression:
    """The working linear regression behind a fit, from which CR2 takes its hat matrix.

    Attributes
    ----------
    designs : sequence of ndarray
        One for each equation, in the order of the parameters, which they must begin.
    weights : float or ndarray
        The regression weights, by patient and equation or anything that broadcasts to that.
    sigma : ndarray or None
        The error covariance by which the fit weighs its equations together, if it does.

    References
    ----------
    Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in standard errors for linear regression
    with multi-stage samples. *Survey Methodology* 28, 169-181.

    Pustejovsky, J. E. and Tipton, E. (2018). Small-sample methods for cluster-robust variance
    estimation and hypothesis testing in fixed effects models. *Journal of Business & Economic
    Statistics* 36, 672-683.
    """

    designs: Sequence[Array]
    weights: Array | float = 1.0
    sigma: Array | None = None

    def weighted_design(self, equation: int) -> Array:
        """One equation's design, with each row times the root of its weight."""
        weights = np.broadcast_to(self.weights, (len(self.designs[0]), len(self.designs)))
        return self.designs[equation] * np.sqrt(weights[:, [equation]])


@dataclass(frozen=True)
class Strata:
    """The groups within which the bootstrap draws patients, since the design fixed their sizes.

    Attributes
    ----------
    codes : ndarray
        Each patient's stratum, numbered from zero without gaps.
    phrase : str
        For reports, as in "2,000 replicates within arms".
    """

    codes: Array
    phrase: str


class Estimator(ABC):
    """Refits a model under case weights, which say how often a resample drew each patient.

    Only `refit` is required, and the covariance then comes from a bootstrap. The other members
    have defaults that suit two regressions whose predictions are averaged.

    Parameters
    ----------
    layout : Layout
        The arms and equations.
    patients : Patients
        The rows to fit. Their ``weights``, if any, belong in the estimating equations.

    Attributes
    ----------
    predictor : Predictor
        The map from parameters to each patient's means; by default the linear predictors.
    equations : Equations
        Which formulas make up the means, and which are nuisance equations.
    standardisation : type
        What turns the fit into arm means with their covariance.
    """

    equations = Equations()
    standardisation = Standardisation

    def __init__(self, layout: Layout, patients: Patients) -> None:
        self.layout, self.patients = layout, patients
        self.predictor: Predictor = LinearPredictor(layout, patients)

    @abstractmethod
    def refit(self, weights: Array) -> Array:
        """Estimate the parameters under each of a batch of case weights.

        Parameters
        ----------
        weights : ndarray of shape (batch, patients)
            How often each resample drew each patient.

        Returns
        -------
        ndarray of shape (batch, parameters)
            The estimates, with a row of NaN for a fit that fails.
        """

    def strata(self) -> Strata:
        """The resampling strata; by default the arms."""
        return Strata(self.patients.arm, "within arms")

    def working_regression(self, params: Array) -> WorkingRegression:
        """The regression whose leverages apply; by default the outcomes' own, with any weights."""
        weights = self.patients.weights
        designs = [self.patients.exog[:, self.layout.spans[key]] for key in OUTCOMES]
        return WorkingRegression(designs, 1.0 if weights is None else weights[:, None])

    def methods_sentence(self, covariates: Sequence[str]) -> str:
        """How the means were found, for a report; empty if by averaging predictions."""
        return ""


class SmoothEstimator(Estimator):
    """An `Estimator` with differentiable estimating equations.

    Its patients' influences give sandwich and CR2 covariances, and BCa and studentised intervals.

    Parameters
    ----------
    layout : Layout
        The arms and equations.
    patients : Patients
        The rows to fit. Their ``weights``, if any, belong in the estimating equations.
    """

    @abstractmethod
    def linearise(self, params: Array, weights: Array | None) -> Linearisation:
        """Find each patient's influence on a batch of fits that succeeded.

        Parameters
        ----------
        params : ndarray of shape (batch, parameters)
            The estimates.
        weights : ndarray of shape (batch, patients), or None
            The case weights of those fits. None stands for the full sample.

        Returns
        -------
        Linearisation
            The bread and the scores of the sandwich.
        """

    def cluster_information(self, params: Array) -> ClusterInformation:
        """Each cluster's share of the information, from which CR2 takes its leverages.

        By default it is that of `working_regression`.
        """
        working, cluster = self.working_regression(params), self.patients.cluster
        assert cluster is not None
        designs = [working.weighted_design(i) for i in range(len(working.designs))]
        factors = [triangular_factor(design) for design in designs]
        whiteners = [linalg.lapack.dtrtri(factor)[0] for factor in factors]
        basis = np.hstack([design @ item for design, item in zip(designs, whiteners, strict=True)])
        side = np.repeat(range(len(factors)), [len(factor) for factor in factors])
        sigma = working.sigma
        if sigma is None:
            # Each equation's scale matters only for combinations across equations.
            covariance = self.linearise(params[None], None).parameter_covariance(None)[0]
            factor = linalg.block_diag(*factors)
            variances = np.diag(factor @ covariance[: len(side), : len(side)] @ factor.T)
            sigma = np.diag(np.bincount(side, variances) / np.bincount(side))
        sd, count = np.sqrt(np.diag(sigma)), int(cluster.max()) + 1
        rows = [cluster_sums(basis[None] * c[:, None], cluster, count)[0] for c in basis.T]
        information = np.stack(rows, axis=1)
        information *= np.linalg.inv(sigma / np.outer(sd, sd))[np.ix_(side, side)]
        return ClusterInformation(information, linalg.block_diag(*whiteners) * sd[side])

    def means(self, groups: Subgroups, params: Array, weights: Array | None) -> Standardisation:
        """The arm means of a batch of fits."""
        return self.standardisation(self.predictor, groups, params, weights, self.linearise)


class Wrapper(SmoothEstimator):
    """Another estimator's fits and statements, with the covariance found in a different way."""

    def __init__(self, inner: Estimator) -> None:
        super().__init__(inner.layout, inner.patients)
        self.inner, self.predictor = inner, inner.predictor
        self.equations, self.standardisation = inner.equations, inner.standardisation

    def refit(self, weights: Array) -> Array:
        return self.inner.refit(weights)

    def strata(self) -> Strata:
        return self.inner.strata()

    def working_regression(self, params: Array) -> WorkingRegression:
        return self.inner.working_regression(params)

    def methods_sentence(self, covariates: Sequence[str]) -> str:
        return self.inner.methods_sentence(covariates)


class GivenCovariance(Wrapper):
    """An estimator without influences, whose covariance is already known."""

    def __init__(self, inner: Estimator, covariance: Array) -> None:
        super().__init__(inner)
        self._covariance = covariance

    def linearise(self, params: Array, weights: Array | None) -> Linearisation:
        return Linearisation.given(self._covariance, len(self.patients))


@dataclass(frozen=True)
class Solution:
    """A family's estimates for the full sample, before the covariance and the shared checks.

    Attributes
    ----------
    estimator : Estimator
        The one that repeats this fit.
    params : ndarray
        The estimates, in the order of the model's parameter names.
    llf : float, optional
        The log-likelihood, if there is one. It is dropped if the patients are weighted.
    details : dataclass, optional
        The family's own results.
    notes : sequence of str
        Warnings that were given, and remarks, for the summary.
    covariance : ndarray, optional
        The covariance, if it is at hand or if the estimator has a formula of its own for it.
    check_coverage : bool, default True
        Whether to warn of small or skewed arms.
    """

    estimator: Estimator
    params: Array
    llf: float | None = None
    details: Any = None
    notes: Sequence[str] = ()
    covariance: Array | None = None
    check_coverage: bool = True
