"""Bootstrap any estimator, and derive further quantities from the same replicates later."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from cearegress._arrays import Array, diagonals
from cearegress.data.sample import Patients
from cearegress.data.subgroups import Subgroups
from cearegress.estimation.estimator import Estimator, SmoothEstimator
from cearegress.exceptions import BootstrapWarning, CEAError, warn
from cearegress.inference.bootstrap import Resampler, by_cluster, run_bootstrap, stratified
from cearegress.inference.combinations import root


@dataclass(frozen=True)
class Replicates:
    """The seed of a bootstrap and each replicate's parameters, all NaN where the refit failed."""

    seed: int
    params: Array

    @property
    def succeeded(self) -> Array:
        """Which replicates have a fit."""
        return all_finite(self.params)

    @property
    def failures(self) -> int:
        """The number of replicates whose refit failed."""
        return int((~self.succeeded).sum())


def all_finite(values: Array) -> Array:
    """Whether each replicate's values are all finite."""
    return np.asarray(np.isfinite(values).all(axis=tuple(range(1, values.ndim))))


def failure_note(usable: Array, cause: str) -> str | None:
    """Say how many replicates could not be used; refuse if most could not."""
    failed = int((~usable).sum())
    if not failed:
        return None
    message = f"{failed:,} of {len(usable):,} bootstrap replicates failed ({cause})"
    if 2 * failed > len(usable):
        raise CEAError(
            f"{message}. Merge rare categories or simplify the model. In SURRatioModel, a "
            "category that is given as absorb= may be lost without harm."
        )
    return (
        f"{message} and are left out, which can distort the intervals. "
        "Merging rare categories or simplifying the model helps."
    )


REFIT_FAILURE = "a category was lost, or the fit did not converge"


class Refits:
    """Bootstrap refits of one estimator. The seed regenerates the same resamples for each use."""

    def __init__(
        self,
        estimator: Estimator,
        parameters: int,
        seed: int,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> None:
        self.estimator = estimator
        self.resampler = resampler(estimator.patients, seed, estimator.strata().codes)
        self._run = partial(run_bootstrap, parameters=parameters, n_jobs=n_jobs, progress=progress)

    def parameters(self, reps: int) -> Replicates:
        """Refit every resample, and keep only the parameters."""
        return self._replicates(*self._run(_Parameters(self.estimator), self.resampler, reps))

    def _replicates(self, params: Array) -> Replicates:
        replicates = Replicates(self.resampler.seed, params)
        if note := failure_note(replicates.succeeded, REFIT_FAILURE):
            warn(note, BootstrapWarning)
        return replicates


class Bootstrap(Refits):
    """The same, with the arm means and standard errors of the replicates."""

    estimator: SmoothEstimator

    def refit(self, reps: int, everybody: Subgroups) -> tuple[Replicates, Array]:
        """The replicates, and the overall arm means of those that succeeded."""
        params, means = self._run(_Refit(self.estimator, everybody), self.resampler, reps)
        return self._replicates(params), means

    def means(
        self, replicates: Replicates, groups: Subgroups, studentised: bool
    ) -> tuple[Array, Array | None]:
        """The replicates' subgroup means and, if ``studentised``, their own covariances."""
        task = _Means(self.estimator, replicates.params, groups, studentised)
        results = _usable(self._run(task, self.resampler, len(replicates.params)))
        return results[0], results[1] if studentised else None

    def parameter_errors(self, replicates: Replicates) -> tuple[Array, ...]:
        """The replicates' parameters and their own standard errors."""
        task = _ParameterErrors(self.estimator, replicates.params)
        return _usable(self._run(task, self.resampler, len(replicates.params)))


def resampler(patients: Patients, seed: int, strata: Array) -> Resampler:
    """Resamples whole clusters if there are any, and otherwise patients, within strata."""
    outcomes = np.nan_to_num(patients.outcomes.T)  # missing values must tie with each other
    if patients.cluster is not None:
        return by_cluster(seed, patients.cluster, strata, [*outcomes])
    fixed = np.setdiff1d(np.arange(patients.exog.shape[1]), patients.varying)
    keys = [*outcomes, *(patients.exog[:, column] for column in fixed)]
    for values in patients.further.given().values() if patients.further else ():
        keys += [values.codes] if isinstance(values, pd.Categorical) else [*np.atleast_2d(values.T)]
    keys += [] if patients.weights is None else [patients.weights]
    return stratified(seed, strata, [*keys, patients.arm])


def _usable(results: tuple[Array, ...]) -> tuple[Array, ...]:
    usable = np.logical_and.reduce([all_finite(values) for values in results])
    if note := failure_note(usable, "a subgroup was lost, or there is no standard error"):
        warn(note, BootstrapWarning)
    return tuple(values[usable] for values in results)


def _successes(params: Array, weights: Array) -> tuple[Array, Array]:
    good = all_finite(params)
    return (params, weights) if good.all() else (params[good], weights[good])


@dataclass(frozen=True)
class _Parameters:
    estimator: Estimator

    def __call__(self, weights: Array, replicates: slice) -> tuple[Array, ...]:
        return (self.estimator.refit(weights),)


@dataclass(frozen=True)
class _Refit:
    estimator: SmoothEstimator
    everybody: Subgroups

    def __call__(self, weights: Array, replicates: slice) -> tuple[Array, ...]:
        params = self.estimator.refit(weights)
        means = self.estimator.means(self.everybody, *_successes(params, weights))
        return params, means.values


@dataclass(frozen=True)
class _Means:
    estimator: SmoothEstimator
    params: Array
    groups: Subgroups
    studentised: bool

    def __call__(self, weights: Array, replicates: slice) -> tuple[Array, ...]:
        fits = _successes(self.params[replicates], weights)
        means = self.estimator.means(self.groups, *fits)
        if not self.studentised:
            return (means.values,)
        if not len(means.values):
            _, groups, arms, _ = means.values.shape
            return means.values, np.empty((0, groups, 2 * arms, 2 * arms))
        return means.values, means.by_group(means.covariance())


@dataclass(frozen=True)
class _ParameterErrors:
    estimator: SmoothEstimator
    params: Array

    def __call__(self, weights: Array, replicates: slice) -> tuple[Array, ...]:
        params, weights = _successes(self.params[replicates], weights)
        if not len(params):
            return params, params
        covariance = self.estimator.linearise(params, weights).parameter_covariance(weights)
        return params, root(diagonals(covariance))


def canonical_order(patients: Patients) -> Array:
    """The patients in an order that depends on their values alone."""
    return np.argsort(resampler(patients, 0, patients.arm).slot)


def canonical_arms(patients: Patients) -> Array:
    """The arms in an order that their names do not affect."""
    return pd.unique(patients.arm[canonical_order(patients)])


def canonical_rotation(basis: Array, patients: Patients) -> Array:
    """A rotation that takes any orthonormal basis of one space to the same basis.

    With noise drawn in that basis, one seed gives one posterior sample for any units, coding or
    order of rows.
    """
    probe = np.random.default_rng(0).random(basis.shape) - 0.5
    left, _, right = np.linalg.svd(basis[canonical_order(patients)].T @ probe)
    return left @ right
