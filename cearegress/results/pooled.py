"""Results pooled over imputations."""

import copy
from collections.abc import Hashable, Iterable
from dataclasses import astuple, dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from cearegress._arguments import check_count, check_seed, check_wtp, strict_keywords
from cearegress._arrays import Array, Seed
from cearegress.data.subgroups import By
from cearegress.decision.arm_means import ArmMeans, Draws, FirstStage
from cearegress.decision.coverage import CellMoments
from cearegress.decision.labels import make_index
from cearegress.decision.pooled_draws import mixed_replicates
from cearegress.estimation.model_core import ModelCore
from cearegress.exceptions import CEAError, DesignWarning, warn
from cearegress.inference.combinations import Joint, Scalar
from cearegress.inference.freedom import BarnardRubin, Freedom
from cearegress.inference.intervals import (
    ANALYTIC_METHODS,
    ANDERSON_RUBIN,
    BOOTSTRAP_METHODS,
    SMALL_SAMPLE,
)
from cearegress.inference.rubin import rubin
from cearegress.inference.small_sample import averaged
from cearegress.report.text_table import Table
from cearegress.results import pooled_accounts, saving
from cearegress.results.fitted import CEResults
from cearegress.results.imputation_check import (
    factor_problems,
    imputation_problems,
    subgroup_problems,
)
from cearegress.results.pooled_parameters import PooledParameters
from cearegress.results.pooled_predictions import PooledPredictions
from cearegress.results.source import DEFAULT_REPS, Grid
from cearegress.results.wrapper import CEResultsWrapper


@dataclass(frozen=True)
class Resamples:
    """From `bootstrap_imputed`: each grouping's draws of the means, and what the summary says."""

    draws: dict[tuple[Hashable, ...], Array]
    fact: str
    notes: list[str]
    imputation: tuple[str, ...] = ()


def _signature(results: CEResults) -> dict[str, Any]:
    """What must agree among pooled fits. A record's repr leaves out the fields that may differ."""
    layout, fit = results.model.layout, results._fit
    return {
        "model": type(results.model).__name__,
        "arms": layout.arms,
        "formulas": [(item.outcome, item.formula) for item in layout.equations.values()],
        "parameters": results.model.exog_names,
        "numbers of patients": layout.counts,
        "options": repr(results.model.options),
        "weights": fit.weighted,
        "fit settings": repr(fit.settings),
        "numbers of clusters": fit.clusters and fit.clusters.count,
        "kind of inference": results._posterior,
    }


def _with_shared_findings(parts: list[ArmMeans]) -> ArmMeans:
    """The first means, with any variance that one imputation lacks, and a misfit that most show."""
    misfits = [part.misfit for part in parts if part.misfit]
    misfit = misfits[0] if 2 * len(misfits) > len(parts) else ()
    means = replace(parts[0], misfit=misfit, moments=None, small_sample=None)
    if not (lacking := [part for part in parts if part.unknown is not None]):
        return means
    unknown = np.any(np.array([part.unknown for part in lacking]), axis=0)
    return replace(means, unknown=np.asarray(unknown), unknown_note=lacking[0].unknown_note)


class PooledResults(PooledParameters, PooledPredictions):
    """The tables of a results object, pooled over imputations. `pool` returns one.

    What belongs to one fit alone, such as ``llf``, ``resid`` or a model's own tables, raises
    `~cearegress.exceptions.UnavailableError` with the reason.

    Attributes
    ----------
    results : list
        Each imputation's own results.

    Examples
    --------
    >>> import cearegress as cea
    >>> visits = cea.datasets.simulate_visits(rng=1)
    >>> def analyse(table):
    ...     return cea.SURRatioModel.from_formula(
    ...         "c12 + u12 ~ arm + u0", table, treatment="arm", control="usual care"
    ...     ).fit()
    >>> columns = ["u0", "u6", "u12", "c6", "c12"]
    >>> tables = cea.impute(visits, treatment="arm", columns=columns, m=5, rng=1)
    >>> pooled = cea.pool([analyse(table) for table in tables])
    >>> len(pooled.results)
    5
    >>> pooled.inb(20_000)[["estimate", "se"]].round(-1)
                 estimate     se
    arm
    new therapy    1010.0  420.0
    """

    def __init__(self, results: list[CEResults], resampled: Resamples | None = None) -> None:
        self._members, self._resamples = results, resampled
        self.results = [CEResultsWrapper(item) for item in results]
        self._known = {}
        first = results[0]
        self._complete = float(
            first.nobs - max(len(e.terms) for e in first.model.layout.equations.values())
        )
        own = first._description
        assert own.coefficients is not None
        values, covariance, freedom = rubin(
            np.array([item.params for item in results]),
            np.array([item.cov_params() for item in results]),
            self._or_complete(own.coefficients.df),
        )
        if first._posterior:
            draws = self._draws()
            values, covariance = draws.mean(axis=0), np.cov(draws.T)
        of_one_fit = {*own.statistics, *first._uncertainty.facts()}
        facts = {key: text for key, text in own.facts.items() if key not in of_one_fit}
        rule = (
            "posterior draws mixed"
            if first._posterior
            else "Rubin's rules, Barnard-Rubin degrees of freedom"
        )
        facts["Imputations"] = f"{len(results)}; {rule}"
        notes = list(dict.fromkeys(note for item in results for note in item._description.notes))
        if len(notes) > 8:
            notes = [*notes[:8], f"The imputations gave {len(notes) - 8} more notes; see .results."]
        notes += imputation_problems(first)
        if not resampled:
            facts |= pooled_accounts.bootstrap_facts(results)
            notes += pooled_accounts.bootstrap_notes(results)
        if resampled:
            facts["Bootstrap"], notes = resampled.fact, [*notes, *resampled.notes]
        raw = [item._fit.unadjusted for item in results]
        self._described = replace(
            own,
            facts=facts,
            imputed=resampled.imputation or own.imputed if resampled else own.imputed,
            pooled=True,
            coefficients=replace(
                own.coefficients,
                values=values,
                covariance=covariance,
                df=np.inf if first._posterior else freedom,
            ),
            unadjusted=self._pooled([x for x in raw if x]) if all(raw) else None,
            tables=tuple(replace(t, title=f"{t.title}, first imputation") for t in own.tables),
            notes=tuple(notes),
        )
        if not first._posterior:
            table = self.missing_information()
            rows = tuple(
                (*map(str, label), f"{row['fmi']:.2f}", f"{row['df']:,.1f}")
                for label, row in table.iterrows()
            )
            header = ("Arm", "Outcome", "Fraction", "Degrees of freedom")
            tables = (Table("Missing information", header, rows, 2), *self._described.tables)
            self._described = replace(self._described, tables=tables)

    def _draws(self) -> Array:
        return np.concatenate([m._fit.posterior.draws for m in self._members if m._fit.posterior])

    def _parameters(self, method: str) -> dict[str, Scalar]:
        plain = super()._parameters("wald")
        if not self._posterior:
            self._members[0]._sampling.check_parameters(np.ones(len(plain), dtype=bool))
        if method in ANALYTIC_METHODS:
            return plain
        if method == SMALL_SAMPLE:
            members = self._members
            covariances, parts = zip(
                *(m._sampling.small_sample_parameters() for m in members), strict=True
            )
            complete = self._or_complete(members[0]._fit.df)
            pooled = rubin(np.array([m.params for m in members]), np.array(covariances), complete)
            return dict(zip(plain, averaged(parts).each(Joint(*pooled)), strict=True))
        if self._resamples:
            raise CEAError(
                "bootstrap_imputed keeps replicates of the means, not of the parameters. "
                "Set target=."
            )
        draws = self._draws() if self._posterior else self._parameter_replicates()
        return {
            name: replace(x, draws=d) for (name, x), d in zip(plain.items(), draws.T, strict=True)
        }

    def _parameter_replicates(self) -> Array:
        kept = [own.params[own.succeeded] for m in self._members if (own := m._replicates)]
        return mixed_replicates(np.array([item.params for item in self._members]), kept)

    @property
    def _posterior(self) -> bool:
        return self._members[0]._posterior

    @property
    def _methods(self) -> tuple[str, ...]:
        own = self._members[0]._methods
        poolable = (*ANALYTIC_METHODS, SMALL_SAMPLE, ANDERSON_RUBIN, "percentile")
        return own if self._posterior else tuple(name for name in own if name in poolable)

    def _for_method(self, method: str | None, *args: Any, **kwargs: Any) -> tuple[Self, str]:
        lacking = method in ("profile", *BOOTSTRAP_METHODS) and method not in self._methods
        if method and lacking and not self._posterior:
            raise CEAError(pooled_accounts.why_no_method(method, self._methods))
        return super()._for_method(method, *args, **kwargs)

    def _resampled(
        self, reps: int | None, rng: Seed, n_jobs: int | None, progress: bool | None
    ) -> Self:
        if reps is None and rng is None and self._arm_means(()).draws is not None:
            return self
        if self._resamples:
            raise CEAError(
                "These replicates were each imputed afresh. Leave out reps and rng, or call "
                "bootstrap_imputed again."
            )
        count, reps = len(self._members), DEFAULT_REPS if reps is None else reps
        each = max(2, -(-check_count("reps", reps, 2) // count))
        seeds = np.random.default_rng([check_seed(rng), 4]).integers(2**63, size=count).tolist()
        pairs = zip(self._members, seeds, strict=True)
        return type(self)([item._resampled(each, seed, n_jobs, progress) for item, seed in pairs])

    def __getattr__(self, name: str) -> Any:
        # Python also comes here when a property refuses, and its reason must be kept.
        if name.startswith("_") or hasattr(type(self), name) or name not in dir(self._members[0]):
            return object.__getattribute__(self, name)
        raise pooled_accounts.unavailable(name)

    @property
    def failed_replicates(self) -> int:
        """How many replicates of the imputations' own bootstraps could not be fitted."""
        if self._resamples:
            raise pooled_accounts.unavailable("failed_replicates")
        return sum(item.failed_replicates for item in self._members)

    @property
    def rhat(self) -> float:
        """The largest R-hat among the imputations' posteriors."""
        return max(item.rhat for item in self._members)

    @property
    def effective_sample_size(self) -> float:
        """The smallest effective sample size among the imputations' posteriors."""
        return min(item.effective_sample_size for item in self._members)

    @strict_keywords
    def bootstrap(
        self,
        reps: int = DEFAULT_REPS,
        *,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Self:
        """Bootstrap each imputation's fit, and pool the replicates.

        The imputations' replicates are spread apart until their covariance is that of Rubin's
        rules. Percentile intervals from them follow the data's skewness, but have no correction for
        few imputations or clusters.

        Parameters
        ----------
        reps : int, default 2000
            The number of replicates in all, rounded up to be shared equally among the imputations.
        rng : int or numpy.random.Generator, optional
            The seed. One seed gives the same replicates for any ``n_jobs``.
        n_jobs : int, optional
            The number of joblib workers; -1 uses every core.
        progress : bool, optional
            Whether to show a progress bar; by default, on long runs in terminals and notebooks.

        Returns
        -------
        PooledResults
            With replicates for ``method="percentile"``, `draws` and the plane. Estimates, standard
            errors, probabilities and EVPI still follow Rubin's rules.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> trial.loc[:39, "qaly"] = None
        >>> tables = cea.impute(trial, treatment="arm", columns=["age", "cost", "qaly"], m=5, rng=1)
        >>> pooled = cea.pool(
        ...     cea.SURRatioModel.from_formula(
        ...         "cost + qaly ~ arm + age", table, treatment="arm", control="usual care"
        ...     ).fit()
        ...     for table in tables
        ... )
        >>> draws = pooled.bootstrap(500, rng=1).draws()
        >>> draws["draw"].nunique(), draws.attrs["source"]
        (500, 'the bootstrap')
        """
        return self._resampled(check_count("reps", reps, 2), rng, n_jobs, progress)

    def _fixed_effect_problem(self, names: tuple[Hashable, ...]) -> str | None:
        return self._members[0]._fixed_effect_problem(names)

    def _design_problems(self, means: ArmMeans, compared: bool) -> list[str]:
        own = subgroup_problems(self._members[0], means.by)
        return [*super()._design_problems(means, compared), *own]

    def _or_complete(self, freedom: Freedom) -> Freedom:
        return self._complete if freedom == np.inf else freedom

    def _pooled(self, parts: list[ArmMeans]) -> ArmMeans:
        first = parts[0]
        if any(part.groups != first.groups for part in parts):
            raise CEAError(
                f"The imputations have different subgroups of {first.by!r}. Merge rare ones."
            )
        counts = (
            np.mean([part.counts for part in parts if part.counts is not None], axis=0)
            .round()
            .astype(int)
        )
        first = _with_shared_findings(parts)
        if first.posterior:
            draws = np.concatenate([part.draws.values for part in parts if part.draws])
            covariance = np.cov(draws.reshape(len(draws), -1).T)
            return replace(
                first,
                counts=counts,
                values=draws.mean(axis=0),
                covariance=covariance,
                draws=Draws(draws, posterior=True),
            )
        estimates, mixed = np.array([part.values for part in parts]), None
        values, covariance, freedom = rubin(
            estimates, np.array([part.covariance for part in parts]), self._or_complete(first.df)
        )
        if len(replicates := [part.draws.values for part in parts if part.draws]) == len(parts):
            mixed = Draws(mixed_replicates(estimates, replicates))
        if corrections := [part.corrections for part in parts if part.corrections]:
            first = replace(first, corrections=averaged(corrections))
        if stages := [astuple(part.first_stage) for part in parts if part.first_stage]:
            pooled = rubin(
                np.array([x for x, _ in stages]), np.array([v for _, v in stages]), np.inf
            )
            first = replace(first, first_stage=FirstStage(*pooled[:2]))
        return replace(
            first, counts=counts, values=values, covariance=covariance, df=freedom, draws=mixed
        )

    def _arm_means(self, by: tuple[Hashable, ...], studentised: bool = False) -> ArmMeans:
        if by not in self._known:
            means = self._pooled([item._arm_means(by) for item in self._members])
            if self._resamples:
                if by not in self._resamples.draws:
                    raise CEAError(
                        f"The replicates were not split by {list(by)}. Pass by= to "
                        "bootstrap_imputed."
                    )
                means = replace(means, draws=Draws(self._resamples.draws[by]))
            self._known[by] = means
        return self._known[by]

    def _moments(self, by: tuple[Hashable, ...]) -> CellMoments | None:
        return self._members[0]._moments(by)

    def _small_sample(self, by: tuple[Hashable, ...]) -> ArmMeans:
        return self._pooled([item._small_sample(by) for item in self._members])

    def _model_for(self, purpose: str) -> ModelCore:
        return self._members[0].model

    def _means_at(self, by: tuple[Hashable, ...], at: Grid, method: str) -> ArmMeans:
        self._check_own_replicates(method, "at=")
        return self._pooled([item._means_at(by, at, method) for item in self._members])

    def _with_factor(self, name: Hashable, cuts: Any, method: str) -> tuple[Self, Hashable]:
        self._check_own_replicates(method, "subgroups")
        refits, columns = zip(
            *(m._with_factor(name, cuts, method) for m in self._members), strict=True
        )
        if len({tuple(item.model.exog_names) for item in refits}) > 1:
            raise CEAError(f"The imputations have different levels of {name!r}. Merge rare ones.")
        for problem in factor_problems(self._members[0], name, cut=cuts is not None):
            warn(problem, DesignWarning)
        return type(self)(list(refits)), columns[0]

    def _check_own_replicates(self, method: str, purpose: str) -> None:
        if self._resamples and method in BOOTSTRAP_METHODS:
            raise CEAError(
                f"bootstrap_imputed kept only the means of its replicates, so {purpose} cannot use "
                "them. Use method='small-sample'."
            )

    def _fullest_means(self, by: tuple[Hashable, ...]) -> ArmMeans:
        means = replace(self._arm_means(by), moments=self._moments(by))
        if all(item._corrected_means(by).small_sample for item in self._members):
            return replace(means, small_sample=self._small_sample(by))
        return means

    def _groupings(self) -> list[tuple[Hashable, ...]]:
        return list(self._resamples.draws) if self._resamples else self._members[0]._groupings()

    @strict_keywords
    def missing_information(self, wtp: float | None = None, by: By = None) -> pd.DataFrame:
        """The fraction of missing information in the increments; for one group, in the means.

        Parameters
        ----------
        wtp : float, optional
            Willingness to pay, to add the net benefit.
        by : str or list of str, optional
            Columns that define subgroups.

        Returns
        -------
        DataFrame
            By arm and quantity: the fraction ``fmi``, the degrees of freedom ``df``, and
            ``mc_error``, the estimate's standard error from using few imputations.

        References
        ----------
        Rubin, D. B. (1987). *Multiple Imputation for Nonresponse in Surveys*. Wiley.

        Barnard, J. and Rubin, D. B. (1999). Small-sample degrees of freedom with multiple
        imputation. *Biometrika* 86, 948-955.

        Examples
        --------
        >>> import cearegress as cea
        >>> visits = cea.datasets.simulate_visits(rng=1)
        >>> def analyse(table):
        ...     return cea.SURRatioModel.from_formula(
        ...         "c12 + u12 ~ arm + u0", table, treatment="arm", control="usual care"
        ...     ).fit()
        >>> columns = ["u0", "u6", "u12", "c6", "c12"]
        >>> tables = cea.impute(visits, treatment="arm", columns=columns, m=5, rng=1)
        >>> pooled = cea.pool([analyse(table) for table in tables])
        >>> pooled.missing_information(20_000).round(2)
                               fmi     df  mc_error
        arm         quantity
        new therapy cost      0.30  45.19     26.96
                    effect    0.24  64.58      0.00
                    inb       0.29  49.11     87.28
        """
        means = self._grouped(by, joint=wtp is not None)
        if not isinstance(means.df, BarnardRubin):
            raise CEAError(
                "Posterior draws are mixed, not pooled by Rubin's rules, so this is undefined."
            )
        combinations: dict[str, Array] = {"cost": np.array([1.0, 0]), "effect": np.array([0, 1.0])}
        if wtp is not None:
            combinations |= {"inb": np.array([-1.0, check_wtp([wtp])[0]])}
        rows, labels = [], []
        for arm, group in means.cells(first_arm=min(1, len(means.arms) - 1)):
            rule = (means.increment if arm else means.mean)(arm, group).df
            assert isinstance(rule, BarnardRubin)
            for name, weights in combinations.items():
                error = np.sqrt(max(weights @ rule.between @ weights, 0) / (rule.imputations + 1))
                rows.append((rule.missing_information(weights), rule.of(weights), error))
                labels.append((means.arms[arm], *means.groups[group], name))
        index = make_index(["arm", *means.by, "quantity"], labels)
        return pd.DataFrame(rows, index=index, columns=["fmi", "df", "mc_error"])

    def remove_data(self) -> None:
        """Remove every patient-level value from these results, as `CEResults.remove_data` does.

        Examples
        --------
        >>> import cearegress as cea
        >>> visits = cea.datasets.simulate_visits(rng=1)
        >>> def analyse(table):
        ...     return cea.SURRatioModel.from_formula(
        ...         "c12 + u12 ~ arm + u0", table, treatment="arm", control="usual care"
        ...     ).fit()
        >>> columns = ["u0", "u6", "u12", "c6", "c12"]
        >>> tables = cea.impute(visits, treatment="arm", columns=columns, m=5, rng=1)
        >>> pooled = cea.pool([analyse(table) for table in tables])
        >>> pooled.remove_data()
        >>> pooled.increments()[["cost", "cost_se", "effect", "effect_se"]].round(2)
                       cost  cost_se  effect  effect_se
        arm
        new therapy  395.92   126.38    0.07       0.02
        """
        self._members = [copy.copy(item) for item in self._members]
        for item in self._members:
            item.remove_data()
        self.results = [CEResultsWrapper(item) for item in self._members]

    @strict_keywords
    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save the results, with each imputation's; `CEResults.load` opens them.

        Parameters
        ----------
        fname : str, path or binary file
            Where to write the results.
        remove_data : bool, default False
            Leave patient-level values out of the file. These results keep theirs.

        Examples
        --------
        >>> import cearegress as cea
        >>> visits = cea.datasets.simulate_visits(rng=1)
        >>> def analyse(table):
        ...     return cea.SURRatioModel.from_formula(
        ...         "c12 + u12 ~ arm + u0", table, treatment="arm", control="usual care"
        ...     ).fit()
        >>> columns = ["u0", "u6", "u12", "c6", "c12"]
        >>> tables = cea.impute(visits, treatment="arm", columns=columns, m=5, rng=1)
        >>> pooled = cea.pool([analyse(table) for table in tables])
        >>> pooled.save("pooled.pkl")
        >>> loaded = cea.CEResults.load("pooled.pkl")
        >>> loaded.increments()[["cost", "cost_se", "effect", "effect_se"]].round(2)
                       cost  cost_se  effect  effect_se
        arm
        new therapy  395.92   126.38    0.07       0.02
        """
        saved = copy.copy(self)
        if remove_data:
            saved.remove_data()
        saving.write(saved, fname)

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (self._members, saving.codec(Resamples).encode(self._resamples))


def restore(members: list[CEResults], resampled: Any) -> PooledResults:
    """Rebuild saved pooled results. Files name this function, so its path must keep importing."""
    found = saving.codec(Resamples).decode(resampled)
    return PooledResults(
        members, Resamples(**found) if isinstance(found, dict) else found
    )  # format 1


def unwrapped(results: Any) -> CEResults:
    """The results inside statsmodels' wrapper."""
    inner = results._results if isinstance(results, CEResultsWrapper) else results
    if not isinstance(inner, CEResults):
        raise CEAError(
            f"Expected the results of a cearegress model's fit(), not {type(results).__name__}."
        )
    return inner


@strict_keywords
def pool(results: Iterable[Any]) -> PooledResults:
    """Combine one model's results over imputed data sets, wherever they were imputed.

    The pooled variance is the mean variance within imputations plus the variance between them, so
    intervals allow for the values that were missing.

    Parameters
    ----------
    results : list
        The results of the same analysis of each completed data set.

    Returns
    -------
    PooledResults
        By Rubin's rules with Barnard-Rubin degrees of freedom; for posteriors, by mixing draws.
        If every fit was bootstrapped, their replicates give `draws`, the plane and percentile
        intervals.

    Warns
    -----
    DesignWarning
        If the analysis uses an arm, covariate, category or cluster that `impute` left out.

    References
    ----------
    Rubin, D. B. (1987). *Multiple Imputation for Nonresponse in Surveys*. Wiley.

    Barnard, J. and Rubin, D. B. (1999). Small-sample degrees of freedom with multiple imputation.
    *Biometrika* 86, 948-955.

    Examples
    --------
    >>> import cearegress as cea
    >>> visits = cea.datasets.simulate_visits(rng=1)
    >>> def analyse(table):
    ...     return cea.SURRatioModel.from_formula(
    ...         "c12 + u12 ~ arm + u0", table, treatment="arm", control="usual care"
    ...     ).fit()
    >>> columns = ["u0", "u6", "u12", "c6", "c12"]
    >>> tables = cea.impute(visits, treatment="arm", columns=columns, m=5, rng=1)
    >>> pooled = cea.pool([analyse(table) for table in tables])
    >>> pooled.increments()[["cost", "cost_se", "effect", "effect_se"]].round(2)
                   cost  cost_se  effect  effect_se
    arm
    new therapy  395.92   126.38    0.07       0.02
    """
    members = [unwrapped(item) for item in results] if np.iterable(results) else []
    if len(members) < 2:
        raise CEAError("pool needs a list of results from two or more imputations.")
    first = _signature(members[0])
    for number, item in enumerate(members[1:], start=2):
        for key, value in _signature(item).items():
            if value != first[key]:
                advice = "Pool the same analysis of each imputation."
                if key == "numbers of patients":
                    advice += (
                        " No imputed value may decide who is analysed, as it does if trim or "
                        "subset depends on it. For poor overlap, use estimand='ato' instead."
                    )
                raise CEAError(
                    f"Results 1 and {number} differ in their {key}: {first[key]!r:.200} and "
                    f"{value!r:.200}. {advice}"
                )
    for problem in imputation_problems(members[0]):
        warn(problem, DesignWarning)
    return PooledResults(members)
