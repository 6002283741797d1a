"""The base class of every fitted model's results."""

import contextlib
import copy
import math
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from cearegress._arguments import check_count, check_seed, strict_keywords
from cearegress._arrays import Array, Seed
from cearegress.data.fixed_values import FixedValues
from cearegress.data.interactions import read_modifier
from cearegress.data.sample import Sample
from cearegress.data.subgroups import Subgroups, find_subgroups
from cearegress.decision.arm_means import ArmMeans
from cearegress.decision.coverage import CellMoments
from cearegress.estimation.coverage import residual_moments
from cearegress.estimation.estimability import with_unknown_of
from cearegress.estimation.fit import Fit, Posterior
from cearegress.estimation.misfit import Cells
from cearegress.estimation.model_core import ModelCore
from cearegress.estimation.resampling import Replicates
from cearegress.exceptions import (
    CEAError,
    DataError,
    UnavailableError,
)
from cearegress.inference.combinations import Scalar
from cearegress.inference.freedom import Freedom
from cearegress.inference.intervals import BOOTSTRAP_METHODS, SMALL_SAMPLE, STUDENTISED_METHODS
from cearegress.report.description import Description
from cearegress.report.text_table import Table
from cearegress.results import saving
from cearegress.results.describing import describe
from cearegress.results.posterior import PosteriorDistribution
from cearegress.results.reporting import Reporting
from cearegress.results.restrictions import Restrictions
from cearegress.results.sampling import SamplingDistribution
from cearegress.results.source import DEFAULT_REPS, Grid
from cearegress.results.wrapper import CEResultsWrapper


def _uncertainty(
    model: Any, fit: Fit, replicates: Replicates | None
) -> SamplingDistribution | PosteriorDistribution:
    if fit.posterior is None:
        return model.results_class._sampling_class(model, fit, replicates)
    return PosteriorDistribution(model, fit.posterior)


class CEResults(Reporting, Restrictions, LikelihoodModelResults):
    """The results of a cost-effectiveness model.

    Beside the tables below, they have statsmodels' ``params``, ``bse``, ``tvalues``,
    ``pvalues``, ``cov_params()``, ``nobs``, ``llf``, ``aic`` and ``bic``.

    Examples
    --------
    >>> import cearegress as cea
    >>> trial = cea.datasets.simulate_trial(rng=1)
    >>> res = cea.SURRatioModel.from_formula(
    ...     "cost + qaly ~ arm + age", trial, treatment="arm", control="usual care"
    ... ).fit()
    >>> res.params.round(3)
    cost_Intercept               868.332
    cost_arm[T.new therapy]      745.229
    cost_age                      35.645
    effect_Intercept               0.799
    effect_arm[T.new therapy]      0.073
    effect_age                    -0.003
    dtype: float64
    >>> res.icer()[["estimate", "lower", "upper"]].round()
                 estimate   lower    upper
    arm
    new therapy   10201.0  3456.0  20383.0
    """

    # A `ModelCore` that is also a statsmodels model.
    model: Any
    _sampling_class: ClassVar[type[SamplingDistribution]] = SamplingDistribution

    def __init__(
        self,
        model: Any,
        fit: Fit,
        replicates: Replicates | None = None,
        known: tuple[ArmMeans, ...] = (),
    ) -> None:
        super().__init__(model, fit.params, normalized_cov_params=fit.covariance, scale=1.0)
        self._fit, self._uncertainty = fit, _uncertainty(model, fit, replicates)
        self._known = {means.by: means for means in known}
        self.cov_params_default = fit.covariance
        self.cov_type = fit.settings.cov_type
        self.use_t = fit.df != math.inf
        self.method = fit.settings.method
        self.nobs = model.nobs
        self.df_model = len(fit.params) - model.k_constant
        self.df_resid = 2 * model.nobs - len(fit.params)

    @property
    def _title(self) -> str:
        return type(self.model).__name__

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.nobs:,} patients; call summary(wtp=...)>"

    @property
    def llf(self) -> float:
        """The log-likelihood at the estimates."""
        if self._fit.llf is None:
            raise UnavailableError("This fit has no likelihood, so it has no llf, aic or bic.")
        return self._fit.llf

    @property
    def _free_parameters(self) -> int:
        return len(self.params)

    @property
    def aic(self) -> float:
        """Akaike's information criterion, counting variance parameters too."""
        return -2 * self.llf + 2 * self._free_parameters

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with the number of patients as sample size."""
        return -2 * self.llf + math.log(self.nobs) * self._free_parameters

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """Each patient's predicted cost and effect."""
        return self.predict()

    @property
    def resid(self) -> pd.DataFrame:
        """Each patient's cost and effect less their predictions."""
        return self.model.patients.outcomes - self.fittedvalues

    @strict_keywords
    def predict(self, exog: Any = None, transform: bool = True) -> pd.DataFrame:
        """Mean cost and effect of each row.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New rows, with the columns used in fitting; by default the patients analysed.
        transform : bool, default True
            If False, ``exog`` is already coded as the designs are.

        Returns
        -------
        DataFrame
            Columns ``cost`` and ``effect``. A row with a missing covariate gives NaN.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm + age", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> res.predict({"arm": ["usual care", "new therapy"], "age": [60, 60]}).round(2)
              cost  effect
        0  3007.02    0.64
        1  3752.25    0.72
        """
        return self.model.predict(self.params, exog, transform)

    @strict_keywords
    def bootstrap(
        self,
        reps: int = DEFAULT_REPS,
        *,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> CEResultsWrapper:
        """Resample patients within arms, or whole clusters if the fit has them, and refit.

        Parameters
        ----------
        reps : int, default 2000
            The number of replicates.
        rng : int or numpy.random.Generator, optional
            The seed. One seed gives the same replicates for any ``n_jobs`` or order of rows.
        n_jobs : int, optional
            The number of joblib workers; -1 uses every core. By default one, or as many as
            ``joblib.parallel_config`` says.
        progress : bool, optional
            Whether to show a progress bar; by default, on long runs in terminals and notebooks.

        Returns
        -------
        results
            New results with the same estimates and standard errors. Their bootstrap intervals,
            probabilities, CEAC and EVPI all come from these replicates.

        Warns
        -----
        BootstrapWarning
            If some replicates fail; ``failed_replicates`` counts them.

        References
        ----------
        Efron and Tibshirani (1993). *An Introduction to the Bootstrap*. Chapman & Hall.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm + age", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> boot = res.bootstrap(500, rng=1)
        >>> boot.inb(20_000, method="percentile")[["estimate", "lower", "upper"]].round()
                     estimate  lower   upper
        arm
        new therapy     716.0   64.0  1440.0
        """
        return CEResultsWrapper(
            self._resampled(check_count("reps", reps, 2), rng, n_jobs, progress)
        )

    @property
    def failed_replicates(self) -> int:
        """How many bootstrap replicates could not be fitted."""
        return 0 if self._replicates is None else self._replicates.failures

    def _draws_behind(self, name: str) -> Posterior:
        if self._fit.posterior is None:
            raise UnavailableError(f"{name} is only for results with posterior draws.")
        return self._fit.posterior

    @property
    def effective_sample_size(self) -> float:
        """How many independent draws a posterior's are worth, for the worst quantity."""
        return self._draws_behind("effective_sample_size").effective_size

    @property
    def rhat(self) -> float:
        """The largest R-hat of a posterior's chains; 1 for exact draws."""
        return self._draws_behind("rhat").rhat

    def remove_data(self) -> None:
        """Remove every patient-level value, in place.

        The tables keep working, overall and by each category that interacts with the arm or
        was asked for before. Other results of the same model keep their data.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm + age", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> res.remove_data()
        >>> res.model.endog is None
        True
        >>> res.increments()[["cost", "cost_se", "effect", "effect_se"]].round(2)
                       cost  cost_se  effect  effect_se
        arm
        new therapy  745.23   238.74    0.07       0.01
        """
        if self.model.sample.patients is not None:
            for by in self._groupings():
                self._fullest_means(by)
            for by in [*self._known]:
                self._corrected_means(by)
            self.model = self.model.from_sample(Sample(self.model.layout, None), self.model.options)
            self._uncertainty = _uncertainty(self.model, self._fit, self._replicates)

    @strict_keywords
    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save the results in a form that every later release opens.

        Parameters
        ----------
        fname : str, path or binary file
            Where to write the results.
        remove_data : bool, default False
            Leave patient-level values out of the file. These results keep theirs.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm + age", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> res.save("results.pkl", remove_data=True)
        >>> cea.CEResults.load("results.pkl")
        <SURRatioResults: 600 patients; call summary(wtp=...)>
        """
        saved = self
        if remove_data:
            saved = copy.copy(self)
            saved.remove_data()
        saving.write(CEResultsWrapper(saved), fname)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Open saved results. The file is a pickle, so open only files that you trust.

        Parameters
        ----------
        fname : str, path or binary file
            A file that `save` wrote.

        Returns
        -------
        results
            Of the class that was saved.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm + age", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> res.save("results.pkl")
        >>> loaded = cea.CEResults.load("results.pkl")
        >>> loaded.increments()[["cost", "cost_se", "effect", "effect_se"]].round(2)
                       cost  cost_se  effect  effect_se
        arm
        new therapy  745.23   238.74    0.07       0.01
        """
        return saving.read(fname)

    def __reduce__(self) -> tuple[Any, ...]:
        known = tuple(self._known.values())
        return restore, (saving.pack(self.model, self._fit, self._replicates, known),)

    def __copy__(self) -> Self:
        return type(self)(self.model, self._fit, self._replicates, tuple(self._known.values()))

    @property
    def _replicates(self) -> Replicates | None:
        own = self._uncertainty
        return own.replicates if isinstance(own, SamplingDistribution) else None

    @property
    def _sampling(self) -> SamplingDistribution:
        if not isinstance(self._uncertainty, SamplingDistribution):
            raise CEAError("These results carry posterior draws, which take a bootstrap's place.")
        return self._uncertainty

    @property
    def _freedom(self) -> Freedom:
        return self._fit.df

    @property
    def _methods(self) -> tuple[str, ...]:
        return self._uncertainty.methods

    @property
    def _posterior(self) -> bool:
        return self._fit.posterior is not None

    @property
    def _joint(self) -> bool:
        return self.cov_type != "classical"

    def _profiled(self, means: ArmMeans) -> ArmMeans:
        return self._sampling.profiled(means, self._subgroups(means.by))

    def _subgroups(self, by: tuple[Hashable, ...]) -> Subgroups:
        return find_subgroups(self.model.layout, self.model.patients, by)

    def _resampled(
        self, reps: int | None, rng: Seed, n_jobs: int | None, progress: bool | None
    ) -> Self:
        if self._sampling.replicates is not None and reps is None and rng is None:
            return self
        reps = check_count("reps", DEFAULT_REPS if reps is None else reps, 2)
        sampling, overall = self._sampling.resampled(reps, check_seed(rng), n_jobs, progress)
        results = type(self)(self.model, self._fit, known=(overall,))
        results._uncertainty = sampling
        return results

    def _arm_means(self, by: tuple[Hashable, ...], studentised: bool = False) -> ArmMeans:
        known = self._known.get(by)
        studentised &= self._replicates is not None
        if not known or (studentised and known.draws and known.draws.covariances is None):
            groups = self._subgroups(by)
            self._known[by] = self._checked(self._uncertainty.means(groups, studentised), groups)
        elif known.misfit is None and self.model.sample.patients is not None:
            self._known[by] = self._checked(known, self._subgroups(by))
        return self._known[by]

    def _moments(self, by: tuple[Hashable, ...]) -> CellMoments | None:
        known = self._arm_means(by)
        if known.moments is None and self.model.sample.patients is not None:
            moments = residual_moments(self.model, self._fit, self._subgroups(by))
            self._known[by] = replace(known, moments=moments)
        return self._known[by].moments

    def _small_sample(self, by: tuple[Hashable, ...]) -> ArmMeans:
        known = self._arm_means(by)
        if known.small_sample is not None:
            return known.small_sample
        found = self._sampling.small_sample_means(self._subgroups(by))
        found = replace(found, misfit=known.misfit)
        self._known[by] = replace(known, small_sample=found)
        return found

    def _model_for(self, purpose: str) -> ModelCore:
        return self.model

    def _means_at(self, by: tuple[Hashable, ...], at: Grid, method: str) -> ArmMeans:
        groups = self._subgroups(by).at(FixedValues(self.model.layout, self.model.patients, at))
        if method == SMALL_SAMPLE:
            means, marked = self._sampling.small_sample_means(groups), self._small_sample
        else:
            means = self._uncertainty.means(groups, method in STUDENTISED_METHODS)
            marked = self._arm_means
        # A covariate with a few values is no better known at one of them than by subgroup.
        for names in (by, (*by, *at)):
            with contextlib.suppress(DataError):
                means = with_unknown_of(means, marked(names))
        return means

    def _with_factor(self, name: Hashable, cuts: Any, method: str) -> tuple[Self, Hashable]:
        modifier = read_modifier(self.model.layout, self.model.patients, name, cuts)
        try:
            refit = self.model.refitted(self._fit, modifier)._results
        except CEAError as error:
            raise type(error)(f"Subgroups of {name!r}: {error}") from error
        if method in BOOTSTRAP_METHODS and (own := self._replicates):
            sampling = self._sampling
            refit = refit._resampled(len(own.params), own.seed, sampling.n_jobs, sampling.progress)
        return refit, modifier.name

    def _public(self) -> CEResultsWrapper:
        return CEResultsWrapper(self)

    def _checked(self, means: ArmMeans, groups: Subgroups) -> ArmMeans:
        """The means, marked where a variance cannot be estimated or the model fits badly."""
        if not self._posterior:
            means = self._sampling.with_unknown_variances(means, groups)
        if len(groups.labels) == 1:
            return replace(means, misfit=())
        cells = Cells(means.arms, self.model.patients, groups)
        return replace(means, misfit=tuple(self.model.misfit(self._fit, cells)))

    def _restrictions(self, r_matrix: Any) -> tuple[Array, Array]:
        matrix, values = super()._restrictions(r_matrix)
        if not self._joint and all(matrix[:, s].any() for s in self.model.layout.spans.values()):
            raise CEAError("The classical covariance cannot test cost and effect together.")
        if not self._posterior:
            self._sampling.check_parameters(np.asarray(matrix.any(axis=0)))
        return matrix, values

    def _fullest_means(self, by: tuple[Hashable, ...]) -> ArmMeans:
        if self.model.sample.patients is not None:
            self._arm_means(by, studentised="bootstrap-t" in self._methods)
        return self._corrected_means(by)

    def _corrected_means(self, by: tuple[Hashable, ...]) -> ArmMeans:
        """The means, with what the small-sample method and its warning need of the patients."""
        if self.model.sample.patients is not None:
            self._moments(by)
            if not self._posterior:
                self._small_sample(by)
        return self._arm_means(by)

    def _groupings(self) -> list[tuple[Hashable, ...]]:
        if self.model.sample.patients is None:
            return sorted(self._known, key=len)
        groupings: list[tuple[Hashable, ...]] = [()]
        for name in self._description.modifiers:
            with contextlib.suppress(DataError):  # a continuous modifier has no subgroups
                groupings.append(self._subgroups((name,)).by)
        return groupings

    def _parameters(self, method: str) -> dict[str, Scalar]:
        return dict(zip(self.model.exog_names, self._uncertainty.parameters(method), strict=True))

    def _facts(self) -> dict[str, str]:
        """The family's own lines at the top of a summary, which say what was done."""
        return {"Estimator": self.method, "Standard errors": self.cov_type}

    def _method(self) -> str:
        """The model in a paper's words, without names from the library."""
        return ""

    def _estimand(self) -> str:
        """The patients whom the means describe, if they are not averaged predictions."""
        return ""

    def _informed(self) -> bool:
        """Whether a prior adds to the precision of the means."""
        return False

    def _errors_sentence(self) -> str:
        """The sentence on the standard errors, for `_method`. Clusters get theirs elsewhere."""
        if self._fit.clusters or self._posterior:
            return ""
        if self.cov_type.startswith("HC"):
            return " Standard errors were robust to unequal variances."
        source = "a bootstrap" if self.cov_type == "bootstrap" else "the model's own variances"
        return f" Standard errors came from {source}."

    def _statistics(self) -> dict[str, str]:
        """The lines after them, which say how this one fit turned out."""
        if self._fit.llf is None or self._posterior:
            return {}
        return {"Log-likelihood": f"{self.llf:,.2f} (AIC {self.aic:,.2f}, BIC {self.bic:,.2f})"}

    def _tables(self) -> tuple[Table, ...]:
        """The family's own tables in a summary."""
        return ()

    @cached_property
    def _description(self) -> Description:
        own = describe(self.model, self._fit, self._title, self._facts(), self._statistics())
        return replace(
            own,
            facts=own.facts | self._uncertainty.facts(),
            tables=self._tables(),
            notes=(*own.notes, *self._uncertainty.notes()),
            joint=self._joint,
            estimand=self._estimand(),
            informed=self._informed(),
            method=self._method() and self._method() + self._errors_sentence(),
        )


def restore(state: dict[str, Any]) -> CEResults:
    """Rebuild saved results. Files name this function, so its path must keep importing."""
    model, *parts = saving.unpack(state)
    return model.results_class(model, *parts)
