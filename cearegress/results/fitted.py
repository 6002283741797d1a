"""The base class of every fitted model's results, and their statsmodels wrapper."""

import contextlib
import copy
import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper

from cearegress._arguments import check_count, check_seed, listing, strict_keywords
from cearegress._arrays import Array, Seed
from cearegress.data.formula import OUTCOMES
from cearegress.data.repeats import repeat_notes
from cearegress.data.subgroups import Subgroups, find_subgroups
from cearegress.decision.arm_means import ArmMeans, Draws
from cearegress.estimation.clustering import ClusteredEstimator, with_clusters
from cearegress.estimation.estimability import with_unknown_variances
from cearegress.estimation.estimator import MODEL_BASED, Estimator, Fit
from cearegress.estimation.misfit import Cells
from cearegress.estimation.profiling import Profile
from cearegress.estimation.resampling import REFIT_FAILURE, Bootstrap, Replicates, failure_note
from cearegress.estimation.standardisation import Standardisation, count_patients, posterior_means
from cearegress.exceptions import (
    CEAError,
    DataError,
    DesignWarning,
    SuspectValueWarning,
    UnavailableError,
    warn,
)
from cearegress.inference.combinations import Scalar, skewness_constant
from cearegress.inference.freedom import Freedom, degrees
from cearegress.inference.intervals import BOOTSTRAP_METHODS
from cearegress.models.base import CEModel
from cearegress.report.description import Coefficients, Description
from cearegress.report.text_table import Table
from cearegress.results import saving
from cearegress.results.reporting import Reporting
from cearegress.results.restrictions import Restrictions
from cearegress.results.source import ANALYTIC_METHODS, DEFAULT_REPS


class CEResults(Reporting, Restrictions, LikelihoodModelResults):
    """The results of a cost-effectiveness model.

    Beside the tables below, they have statsmodels' ``params``, ``bse``, ``tvalues``,
    ``pvalues``, ``cov_params()``, ``nobs``, ``llf``, ``aic`` and ``bic``.
    """

    _title: ClassVar[str]
    model: CEModel

    def __init__(
        self,
        model: CEModel,
        fit: Fit,
        replicates: Replicates | None = None,
        known: tuple[ArmMeans, ...] = (),
    ) -> None:
        super().__init__(model, fit.params, normalized_cov_params=fit.covariance, scale=1.0)
        self._fit, self._replicates = fit, replicates
        self._known = {means.by: means for means in known}
        self._workers: tuple[int | None, bool | None] = (None, None)
        self.cov_params_default = fit.covariance
        self.cov_type = fit.settings["cov_type"]
        self.use_t = fit.df != math.inf
        self.method = fit.settings["method"]
        self.nobs = model.nobs
        self.df_model = len(fit.params) - model.k_constant
        self.df_resid = 2 * model.nobs - len(fit.params)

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
        return self.model._patients.outcomes - self.fittedvalues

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
    ) -> "CEResultsWrapper":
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
        """
        return CEResultsWrapper(
            self._resampled(check_count("reps", reps, 2), rng, n_jobs, progress)
        )

    @property
    def failed_replicates(self) -> int:
        """How many bootstrap replicates could not be fitted."""
        return 0 if self._replicates is None else int((~self._replicates.succeeded).sum())

    def _sampled(self, name: str) -> float:
        if not self._posterior:
            raise UnavailableError(f"{name} is only for results with posterior draws.")
        return self._fit.details[name]

    @property
    def effective_sample_size(self) -> float:
        """How many independent draws a posterior's are worth, for the worst quantity."""
        return self._sampled("effective_sample_size")

    @property
    def rhat(self) -> float:
        """The largest R-hat of a posterior's chains; 1 for exact draws."""
        return self._sampled("rhat")

    def remove_data(self) -> None:
        """Remove every patient-level value, in place.

        The tables keep working, overall and by each category that interacts with the arm or
        was asked for before. Other results of the same model keep their data.
        """
        if self.model._sample.patients is not None:
            for by in self._groupings():
                self._fullest_means(by)
            self.model = self.model._without_data()
            self.__dict__.pop("_estimator", None)

    @strict_keywords
    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save the results in a form that every later release opens.

        Parameters
        ----------
        fname : str, path or binary file
        remove_data : bool, default False
            Leave patient-level values out of the file. These results keep theirs.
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

        Returns
        -------
        results
        """
        return saving.read(fname)

    def __reduce__(self) -> tuple[Any, ...]:
        known = tuple(self._known.values())
        return restore, (saving.pack(self.model, self._fit, self._replicates, known),)

    def __copy__(self) -> Self:
        return type(self)(self.model, self._fit, self._replicates, tuple(self._known.values()))

    @cached_property
    def _estimator(self) -> Estimator:
        if self.cov_type != "cluster":
            return self.model._estimator(self._fit)
        model = self.model
        fit = replace(self._fit, settings=self._fit.settings | {"cov_type": "HC0"})
        return ClusteredEstimator(
            model._estimator(fit), model._working(fit), model._layout, model._patients, fit.params
        )

    @property
    def _freedom(self) -> Freedom:
        return self._fit.df

    @property
    def _methods(self) -> tuple[str, ...]:
        if self._posterior:
            return ("credible", *ANALYTIC_METHODS)
        profile = () if self._fit.llf is None or self.cov_type == "cluster" else ("profile",)
        return (*ANALYTIC_METHODS, *profile, *BOOTSTRAP_METHODS)

    @property
    def _posterior(self) -> bool:
        return self._fit.draws is not None

    def _profiled(self, means: ArmMeans) -> ArmMeans:
        groups = self._subgroups(means.by)
        fitted = Standardisation(self._estimator, groups, self.params[None], None)
        averaging = fitted.by_group(fitted.averaging_covariance())[0]
        profile = Profile(self.model._surface(self._fit))
        return profile.means(means, self._estimator.predictor, groups, averaging)

    def _subgroups(self, by: tuple[Hashable, ...]) -> Subgroups:
        return find_subgroups(self.model._layout, self.model._patients, by)

    def _bootstrap(self, seed: int, n_jobs: int | None, progress: bool | None) -> Bootstrap:
        patients = self.model._patients
        return Bootstrap(self._estimator, patients, len(self.params), seed, n_jobs, progress)

    def _resampled(
        self, reps: int | None, rng: Seed, n_jobs: int | None, progress: bool | None
    ) -> Self:
        if self._posterior:
            raise CEAError("These results carry posterior draws, which take a bootstrap's place.")
        if self._replicates is not None and reps is None and rng is None:
            return self
        reps = check_count("reps", DEFAULT_REPS if reps is None else reps, 2)
        everybody = self._subgroups(())
        replicates, draws = self._bootstrap(check_seed(rng), n_jobs, progress).refit(
            reps, everybody
        )
        results = type(self)(self.model, self._fit, replicates)
        results._workers = (n_jobs, progress)
        results._known[()] = results._standardised(everybody, draws, None)
        return results

    def _standardised(
        self, groups: Subgroups, draws: Array | None, covariances: Array | None
    ) -> ArmMeans:
        layout, patients = self.model._layout, self.model._patients
        labels = layout.arms, groups.by, groups.labels, count_patients(layout, patients, groups)
        if self._posterior:
            values, covariance, sampled = posterior_means(self._estimator, groups, self._fit)
            return ArmMeans(*labels, values, covariance, draws=sampled)
        means = Standardisation(self._estimator, groups, self.params[None], None)
        return ArmMeans(
            *labels,
            means.values[0],
            means.covariance()[0],
            means.freedom(self._fit.df),
            draws=None if draws is None else Draws(draws, covariances, *means.influence_moments()),
        )

    def _arm_means(self, by: tuple[Hashable, ...], studentised: bool = False) -> ArmMeans:
        known = self._known.get(by)
        studentised &= self._replicates is not None
        if not known or (studentised and known.draws and known.draws.covariances is None):
            groups, draws, covariances = self._subgroups(by), None, None
            if self._replicates is not None:
                bootstrap = self._bootstrap(self._replicates.seed, *self._workers)
                draws, covariances = bootstrap.means(self._replicates, groups, studentised)
            self._known[by] = self._checked(self._standardised(groups, draws, covariances), groups)
        elif known.misfit is None and self.model._sample.patients is not None:
            self._known[by] = self._checked(known, self._subgroups(by))
        return self._known[by]

    def _checked(self, means: ArmMeans, groups: Subgroups) -> ArmMeans:
        """The means, with what cannot be estimated, and what the model does not fit."""
        model, patients = self.model, self.model._patients
        assumed = self._posterior or self.cov_type in MODEL_BASED
        if not assumed or self._replicates is not None:
            counted = model._outcome_weights() > 0
            means = with_unknown_variances(
                means,
                model._layout,
                patients,
                groups,
                counted,
                lambda: model._working(self._fit).weights,
            )
        split = len(groups.labels) > 1
        misfit = model._misfit(self._fit, Cells(means.arms, patients, groups)) if split else []
        return replace(means, misfit=tuple(misfit))

    def _understated(self, positions: Iterable[int]) -> str | None:
        """Say which of these coefficients have standard errors that rest on a single cluster."""
        hidden = self._fit.details.get("understated", ())
        if not (names := [self.model.exog_names[i] for i in positions if i in hidden]):
            return None
        return (
            f"The coefficients {listing(names, most=4)} rest on a single cluster, so their "
            "standard errors are too small and their tests are not valid."
        )

    def _restrictions(self, r_matrix: Any) -> tuple[Array, Array]:
        matrix, values = super()._restrictions(r_matrix)
        if problem := self._understated(np.flatnonzero(matrix.any(axis=0)).tolist()):
            warn(problem, DesignWarning)
        return matrix, values

    def _fullest_means(self, by: tuple[Hashable, ...]) -> ArmMeans:
        possible = self.model._sample.patients is not None and "bootstrap-t" in self._methods
        return self._arm_means(by, studentised=possible)

    def _groupings(self) -> list[tuple[Hashable, ...]]:
        if self.model._sample.patients is None:
            return sorted(self._known, key=len)
        groupings: list[tuple[Hashable, ...]] = [()]
        for name in self.model._layout.modifiers:
            with contextlib.suppress(DataError):  # a continuous modifier has no subgroups
                groupings.append(self._subgroups((name,)).by)
        return groupings

    def _parameters(self, method: str) -> dict[str, Scalar]:
        if problem := self._understated(range(len(self.params))):
            warn(problem, DesignWarning)
        df = (degrees(self._fit.df, row) for row in np.eye(len(self.params)))
        items = [Scalar(*own) for own in zip(self.params, self.bse, df, strict=True)]
        if method == "profile":
            profile = Profile(self.model._surface(self._fit))
            items = [profile.parameter(i, item) for i, item in enumerate(items)]
        elif self._fit.draws is not None:
            items = [replace(item, draws=self._fit.draws[:, i]) for i, item in enumerate(items)]
        elif self._replicates is not None and method in BOOTSTRAP_METHODS:
            draws, errors = self._replicates.params[self._replicates.succeeded], None
            acceleration = np.zeros(len(items))
            if method == "bootstrap-t":
                bootstrap = self._bootstrap(self._replicates.seed, *self._workers)
                draws, errors = bootstrap.parameter_errors(self._replicates)
            elif method == "bca":
                fit = self._estimator.linearise(self.params[None], None)
                acceleration = skewness_constant(*fit.influence_moments())
            items = [
                replace(
                    item,
                    draws=draws[:, i],
                    draw_se=None if errors is None else errors[:, i],
                    acceleration=float(acceleration[i]),
                )
                for i, item in enumerate(items)
            ]
        return dict(zip(self.model.exog_names, items, strict=True))

    def _facts(self) -> dict[str, str]:
        """The family's own lines at the top of a summary."""
        raise NotImplementedError

    def _likelihood_facts(self) -> dict[str, str]:
        if self._fit.llf is None:
            return {}
        return {"Log-likelihood": f"{self.llf:,.2f} (AIC {self.aic:,.2f}, BIC {self.bic:,.2f})"}

    def _tables(self) -> tuple[Table, ...]:
        """The family's own tables in a summary."""
        return ()

    def _blocks(self) -> dict[str, dict[str, int]]:
        """The titled tables in which the parameters are shown."""
        layout, names, blocks = self.model._layout, self.model.exog_names, {}
        for key in OUTCOMES:
            equation, start = layout.equations[key], layout.spans[key].start
            title = f"{key.capitalize()} equation: {equation.formula or equation.outcome}"
            blocks[title] = {term: start + i for i, term in enumerate(equation.terms)}
        others = {names[i]: i for i in range(layout.spans["effect"].stop, len(names))}
        return blocks | ({"Other parameters": others} if others else {})

    @cached_property
    def _description(self) -> Description:
        layout, fit = self.model._layout, self._fit
        facts, notes = self._facts(), [*layout.notes, *fit.notes]
        if count := fit.details.get("clusters"):
            facts["Clusters"] = f"{count:,}, with small-sample corrections and Student's t"
            notes += filter(None, [self._understated(range(len(self.params)))])
        if self.model._options.get("weighted"):
            facts["Weights"] = "treated as known"
        if fit.draws is not None:
            facts["Draws"] = (
                f"{len(fit.draws):,} (effective {self.effective_sample_size:,.0f}, "
                f"R-hat {self.rhat:.3f}), seed {fit.seed}"
            )
        if (replicates := self._replicates) is not None:
            facts["Bootstrap"] = (
                f"{len(replicates.params):,} replicates "
                f"{'of whole clusters' if count else 'within arms'} "
                f"({self.failed_replicates:,} failed), seed {replicates.seed}"
            )
            notes += filter(None, [failure_note(replicates.succeeded, REFIT_FAILURE)])
        further = [
            f"The {key} formula was {equation.formula}."
            for key, equation in layout.equations.items()
            if key not in OUTCOMES
        ]
        return Description(
            model=self._title,
            facts=facts,
            treatment=None if layout.treatment is None else str(layout.treatment),
            formulas={k: text for k in OUTCOMES if (text := layout.equations[k].formula)},
            covariates=layout.covariates,
            modifiers=layout.modifiers,
            slopes=layout.slopes,
            dropped=layout.dropped,
            unassigned=layout.unassigned,
            coefficients=Coefficients(
                tuple(self.model.exog_names), fit.params, fit.covariance, self._blocks(), fit.df
            ),
            unadjusted=fit.unadjusted,
            tables=self._tables(),
            notes=tuple(notes),
            joint=self._joint,
            covariates_of={key: layout.columns_of(key, with_arm=False) for key in OUTCOMES},
            modifiers_of={key: layout.columns_of(key, with_arm=True) for key in OUTCOMES},
            steps=(*further, *layout.steps),
        )


class CEResultsWrapper(LikelihoodResultsWrapper):
    """Labels parameters with pandas, as statsmodels' wrappers do."""

    _wrap_attrs: ClassVar = {
        **dict.fromkeys(("params", "bse", "tvalues", "pvalues"), "columns"),
        "normalized_cov_params": "cov",
    }
    _wrap_methods: ClassVar[dict[str, str]] = {}

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """The covariance of the parameters, or of combinations of them, as in statsmodels."""
        covariance = self._results.cov_params(*args, **kwargs)
        whole = covariance is self._results.cov_params_default
        return self.model.data.wrap_output(covariance.copy(), "cov") if whole else covariance

    def conf_int(self, *args: Any, **kwargs: Any) -> pd.DataFrame:
        return self._results.conf_int(*args, **kwargs)

    def save(self, *args: Any, **kwargs: Any) -> None:
        self._results.save(*args, **kwargs)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Open saved results, as `CEResults.load` does."""
        return saving.read(fname)

    conf_int.__doc__, save.__doc__ = CEResults.conf_int.__doc__, CEResults.save.__doc__

    def __repr__(self) -> str:
        return repr(self._results)

    def _repr_html_(self) -> str:
        return self._results._repr_html_()

    def __reduce__(self) -> tuple[Any, ...]:
        return CEResultsWrapper, (self._results,)


def finished(
    model: CEModel, fit: Fit, cov_kwds: Mapping[str, Any] | None = None
) -> CEResultsWrapper:
    """The results of any fit, with its clusters if there are any, and the checks on its rows."""
    if cov_kwds:
        model, fit = _clustered(model, fit, cov_kwds["groups"])
    notes = [warn(message, SuspectValueWarning) for message in model._layout.suspect]
    notes += repeat_notes(model._layout, model._patients)
    fit = replace(fit, notes=(*fit.notes, *notes))
    return CEResultsWrapper(model._results_class(model, fit))


def _clustered(model: CEModel, fit: Fit, groups: Any) -> tuple[CEModel, Fit]:
    """An HC0 fit, with its covariance replaced by the clustered one."""
    sample, notes = with_clusters(model._layout, model._patients, groups)
    model = model._build(sample, model._options)
    estimator = ClusteredEstimator(
        model._estimator(fit), model._working(fit), model._layout, model._patients, fit.params
    )
    linearised = estimator.linearise(fit.params[None], None)
    return model, replace(
        fit,
        covariance=linearised.parameter_covariance(None)[0],
        settings=fit.settings | {"cov_type": "cluster"},
        details=fit.details
        | {"clusters": linearised.patients, "understated": estimator.understated},
        unadjusted=None,  # its two-sample errors would ignore the clusters
        notes=(*fit.notes, *notes),
        df=estimator.freedom,
    )


def restore(state: dict[str, Any]) -> CEResults:
    """Rebuild saved results. Files name this function and the wrapper, so neither may move."""
    model, *parts = saving.unpack(state)
    return model._results_class(model, *parts)
