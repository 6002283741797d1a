"""What a frequentist model supplies: arrays in, arrays out, a batch of fits at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from cearegress._arrays import Array
from cearegress.data.formula import OUTCOMES
from cearegress.data.sample import Layout, Patients
from cearegress.data.subgroups import Subgroups
from cearegress.estimation.fit import Equations
from cearegress.estimation.predictor import LinearPredictor, Predictor
from cearegress.estimation.standardisation import Standardisation
from cearegress.estimation.working import WorkingRegression, WorkingRows
from cearegress.inference.clusters import ClusterInformation
from cearegress.inference.leverage import PatientInformation
from cearegress.inference.sandwich import Linearisation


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
    standardisation: Callable[..., Standardisation] = Standardisation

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
        assert self.patients.cluster is not None
        return self.working_rows(params).by_cluster(self.patients.cluster)

    def patient_information(self, params: Array) -> PatientInformation | None:
        """Each patient's rows, for degrees of freedom; None for those of `working_regression`."""
        return None

    def working_rows(self, params: Array) -> WorkingRows:
        """`working_regression` in orthonormal coordinates."""
        return WorkingRows(
            self.working_regression(params),
            lambda: self.linearise(params[None], None).parameter_covariance(None)[0],
        )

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
        Not used: each table judges the coverage of its own intervals.
    """

    estimator: Estimator
    params: Array
    llf: float | None = None
    details: Any = None
    notes: Sequence[str] = ()
    covariance: Array | None = None
    check_coverage: bool = True
