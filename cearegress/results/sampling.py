"""The uncertainty of a frequentist fit: its covariance, profile likelihood and bootstrap."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cearegress._arguments import listing
from cearegress._arrays import Array
from cearegress.data.subgroups import Subgroups, find_subgroups
from cearegress.decision.arm_means import ArmMeans, Draws
from cearegress.estimation.corrections import Corrector
from cearegress.estimation.estimability import with_unknown_variances
from cearegress.estimation.estimator import SmoothEstimator
from cearegress.estimation.finishing import estimator_of
from cearegress.estimation.fit import MODEL_BASED, WITHOUT_INFLUENCES, Fit
from cearegress.estimation.model_core import FrequentistCore
from cearegress.estimation.profiling import Profile
from cearegress.estimation.resampling import REFIT_FAILURE, Bootstrap, Replicates, failure_note
from cearegress.estimation.standardisation import labelled_means
from cearegress.exceptions import DesignWarning, warn
from cearegress.inference.combinations import Joint, Scalar, skewness_constant
from cearegress.inference.freedom import degrees
from cearegress.inference.intervals import ANALYTIC_METHODS, BOOTSTRAP_METHODS, SMALL_SAMPLE
from cearegress.inference.small_sample import Corrections

# The small-sample degrees of freedom are those of HC2, which therefore replaces these.
_REPLACED = ("HC0", "HC1", "HC3", "nonrobust")


@dataclass
class SamplingDistribution:
    """A fit and any bootstrap replicates. ``n_jobs`` and ``progress`` serve later runs on them."""

    model: FrequentistCore
    fit: Fit
    replicates: Replicates | None = None
    n_jobs: int | None = None
    progress: bool | None = None

    @cached_property
    def estimator(self) -> SmoothEstimator:
        return estimator_of(self.model, self.fit)

    @property
    def methods(self) -> tuple[str, ...]:
        """The interval methods on offer."""
        if self.fit.settings.cov_type in WITHOUT_INFLUENCES:
            return (*ANALYTIC_METHODS, SMALL_SAMPLE, "percentile")
        profiled = self.model.has_surface and self.fit.llf is not None and not self.fit.clusters
        profile = ("profile",) if profiled else ()
        return (
            *ANALYTIC_METHODS,
            SMALL_SAMPLE,
            *self.model.further_methods,
            *profile,
            *BOOTSTRAP_METHODS,
        )

    def bootstrap(self, seed: int) -> Bootstrap:
        return Bootstrap(self.estimator, len(self.fit.params), seed, self.n_jobs, self.progress)

    def resampled(
        self, reps: int, seed: int, n_jobs: int | None, progress: bool | None
    ) -> tuple["SamplingDistribution", ArmMeans]:
        """The same fit with new replicates, and their overall means."""
        other = replace(self, n_jobs=n_jobs, progress=progress)
        other.estimator = self.estimator
        everybody = find_subgroups(self.model.layout, self.model.patients, ())
        other.replicates, draws = other.bootstrap(seed).refit(reps, everybody)
        return other, other._means(everybody, draws, None)

    def values(self, groups: Subgroups) -> Array:
        """The arm means alone, shaped (groups, arms, 2)."""
        return self.estimator.means(groups, self.fit.params[None], None).values[0]

    def means(self, groups: Subgroups, studentised: bool) -> ArmMeans:
        """The arm means; if ``studentised``, each replicate has its own covariance."""
        if self.replicates is None:
            return self._means(groups, None, None)
        bootstrap = self.bootstrap(self.replicates.seed)
        return self._means(groups, *bootstrap.means(self.replicates, groups, studentised))

    def _means(self, groups: Subgroups, draws: Array | None, covariances: Array | None) -> ArmMeans:
        found = self.estimator.means(groups, self.fit.params[None], None)
        means = labelled_means(self.model.sample, groups, found.values[0], found.covariance()[0])
        sampled = None if draws is None else Draws(draws, covariances, *found.influence_moments())
        return replace(
            means, df=found.freedom(self.fit.df), draws=sampled, first_stage=found.first_stage()
        )

    def with_unknown_variances(self, means: ArmMeans, groups: Subgroups) -> ArmMeans:
        """Mark the means whose variance would have to come from residuals that do not exist."""
        if not self.model.averages_predictions:  # such a model checks its own subgroups
            return means
        if groups.fixed or (self.fit.settings.cov_type in MODEL_BASED and self.replicates is None):
            return means
        counted, parts = self.model.outcome_weights() > 0, self.model.parts()
        return with_unknown_variances(
            means, self.estimator, self.fit.params, groups, counted, parts
        )

    @cached_property
    def _leverage_corrected(self) -> "SamplingDistribution":
        """The fit without replicates, and with the HC2 covariance if the model has one."""
        settings = self.fit.settings
        if settings.cov_type in _REPLACED and "HC2" in self.model.cov_types(settings.method):
            fit = replace(self.fit, settings=replace(settings, cov_type="HC2"))
            return SamplingDistribution(self.model, fit)
        other = SamplingDistribution(self.model, self.fit)
        other.estimator = self.estimator
        return other

    def _corrector(self) -> Corrector:
        model, fit = self.model, self.fit
        residuals = (model.raw_outcomes(fit) - model.fitted_means(fit)) / model.link_slopes(fit)
        known = np.where(model.outcome_weights() > 0, residuals, np.nan)
        own, cluster = self.estimator, model.patients.cluster
        information = own.patient_information(fit.params) if cluster is None else None
        return Corrector(own.working_rows(fit.params), cluster, known, information)

    def small_sample_means(self, groups: Subgroups) -> ArmMeans:
        """The arm means with the covariance and the corrections of the small-sample method."""
        own, params = self._leverage_corrected, self.fit.params
        means = own.with_unknown_variances(own.means(groups, False), groups)
        corrections = own.estimator.means(groups, params[None], None).corrections(own._corrector)
        return replace(means, corrections=corrections)

    def small_sample_parameters(self) -> tuple[Array, Corrections]:
        """The parameters' covariance under the small-sample method, and each one's corrections."""
        own, params = self._leverage_corrected, self.fit.params
        covariance = own.estimator.linearise(params[None], None).parameter_covariance(None)[0]
        return covariance, own._corrector().of(np.eye(len(params))[:, None])

    def profiled(self, means: ArmMeans, groups: Subgroups) -> ArmMeans:
        """The means with their likelihood-ratio test."""
        fitted = self.estimator.means(groups, self.fit.params[None], None)
        averaging = fitted.by_group(fitted.averaging_covariance())[0]
        profile = Profile(self.model.surface(self.fit))
        return profile.means(means, self.estimator.predictor, groups, averaging)

    def parameters(self, method: str) -> list[Scalar]:
        """Each parameter, with whatever ``method`` needs."""
        fit, count = self.fit, len(self.fit.params)
        self.check_parameters(np.ones(count, dtype=bool))
        if method == SMALL_SAMPLE:
            covariance, corrections = self.small_sample_parameters()
            return corrections.each(Joint(fit.params, covariance, fit.df))
        df = (degrees(fit.df, row) for row in np.eye(count))
        errors = np.sqrt(np.diag(fit.covariance))
        items = [Scalar(*own) for own in zip(fit.params, errors, df, strict=True)]
        if method == "profile":
            profile = Profile(self.model.surface(fit))
            return [profile.parameter(i, item) for i, item in enumerate(items)]
        if self.replicates is None or method not in BOOTSTRAP_METHODS:
            return items
        draws, own_errors = self.replicates.params[self.replicates.succeeded], None
        acceleration = np.zeros(count)
        if method == "bootstrap-t":
            bootstrap = self.bootstrap(self.replicates.seed)
            draws, own_errors = bootstrap.parameter_errors(self.replicates)
        elif method == "bca":
            linearised = self.estimator.linearise(fit.params[None], None)
            acceleration = skewness_constant(*linearised.influence_moments())
        return [
            replace(
                item,
                draws=draws[:, i],
                draw_se=None if own_errors is None else own_errors[:, i],
                acceleration=float(acceleration[i]),
            )
            for i, item in enumerate(items)
        ]

    def check_parameters(self, used: Array) -> None:
        """Warn if one of these parameters has a standard error that rests on a single cluster."""
        for note in self._understated(used):
            warn(note, DesignWarning)

    def _understated(self, used: Array) -> list[str]:
        hidden = self.fit.clusters.understated if self.fit.clusters else ()
        if not (names := [self.model.parameter_names()[i] for i in hidden if used[i]]):
            return []
        return [
            f"The coefficients {listing(names, most=4)} rest on a single cluster, so their "
            "standard errors are too small and their tests are not valid."
        ]

    def facts(self) -> dict[str, str]:
        """The summary's line on the replicates."""
        if (replicates := self.replicates) is None:
            return {}
        unit = "of whole clusters" if self.fit.clusters else self.fit.account.resampling
        text = f"{len(replicates.params):,} replicates {unit} ({replicates.failures:,} failed)"
        return {"Bootstrap": f"{text}, seed {replicates.seed}"}

    def notes(self) -> list[str]:
        """What the summary must say of the standard errors and the replicates."""
        notes = self._understated(np.ones(len(self.fit.params), dtype=bool))
        if self.replicates is not None:
            notes += filter(None, [failure_note(self.replicates.succeeded, REFIT_FAILURE)])
        return notes
