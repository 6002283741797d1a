"""The bootstrap with an imputation inside each resample."""

import warnings
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import check_count, check_seed, strict_keywords
from cearegress._arrays import Array, Seed
from cearegress.data.sample import Sample
from cearegress.data.subgroups import By, by_columns, find_subgroups
from cearegress.decision.arm_means import ArmMeans
from cearegress.estimation.fit import Settings
from cearegress.estimation.model_core import FrequentistCore
from cearegress.estimation.resampling import all_finite, failure_note
from cearegress.estimation.standardisation import Averages
from cearegress.exceptions import BootstrapWarning, CEAError, CEAWarning, warn
from cearegress.inference.bootstrap import by_cluster, run_bootstrap, stratified
from cearegress.io.history import imputation_steps
from cearegress.prepare.departures import Departure
from cearegress.prepare.imputation import Imputer
from cearegress.prepare.imputing import completed_tables
from cearegress.results.fitted import CEResults
from cearegress.results.pooled import PooledResults, Resamples, pool, unwrapped
from cearegress.results.resampled_tables import centring_notes, needs_labels


class BatchAnalysis(ABC):
    """An analysis whose steps are known, so that many tables can be prepared for it at once."""

    @abstractmethod
    def __call__(self, table: pd.DataFrame) -> Any:
        """The fitted results of one table."""

    @abstractmethod
    def samples(self, tables: Sequence[pd.DataFrame]) -> list[Sample] | None:
        """Each table's sample, coded alike; None if they must be analysed one by one."""


@dataclass(frozen=True)
class _Repeat:
    """The model and settings of a fit, with which to find the means of another sample."""

    model: type[FrequentistCore]
    options: Any
    settings: Settings

    def means(self, sample: Sample, groupings: list[ArmMeans]) -> list[Array] | None:
        """None if the sample needs the checks and the coding of a whole analysis."""
        assert sample.patients is not None
        try:
            groups = [find_subgroups(sample.layout, sample.patients, own.by) for own in groupings]
            predictor, params = self.model.estimates(sample, self.options, self.settings)
        except CEAError:
            return None
        if [own.labels for own in groups] != [own.groups for own in groupings]:
            return None
        return [Averages(predictor, own, params[None], None).values[0] for own in groups]


@dataclass(frozen=True)
class _ImputeAndAnalyse:
    imputer: Imputer
    departure: Departure
    analyse: Callable[[pd.DataFrame], Any]
    groupings: list[ArmMeans]
    seed: int
    labelled: bool
    repeat: _Repeat

    def __call__(self, weights: Array, replicates: slice) -> tuple[Array, ...]:
        generator = np.random.default_rng([self.seed, 2, replicates.start])
        by_arm = np.argsort(self.imputer.arm, kind="stable")
        resamples = [np.repeat(by_arm, counts[by_arm].astype(int)) for counts in weights]
        # Resamples with the same arm sizes are imputed together, and so are all two-level ones.
        alike: dict[tuple[int, ...], list[int]] = {}
        for number, rows in enumerate(resamples):
            if self.imputer.has_donors(rows):
                sizes = tuple(np.bincount(self.imputer.arm[rows]))
                alike.setdefault(sizes if self.imputer.cluster is None else (), []).append(number)
        found = [np.full((len(weights), *means.values.shape), np.nan) for means in self.groupings]
        reason = "An arm had no observed value of a column"
        if self.imputer.deaths.name is not None:
            reason += ", or none from a patient who died in its period; see death_period="
        errors = np.full(len(weights), reason, dtype=object)
        for numbers in alike.values():
            tables = self.imputer.complete([resamples[i] for i in numbers], generator)
            tables = [
                self.departure.applied(t, resamples[i])
                for i, t in zip(numbers, tables, strict=True)
            ]
            for number, table, known in zip(numbers, tables, self._together(tables), strict=True):
                try:
                    with self.departure.blamed([table]):
                        for values, means in zip(
                            found, known or self._analysed(table), strict=True
                        ):
                            values[number] = means
                except CEAError as error:
                    errors[number] = str(error)
        return errors, *found

    def _together(self, tables: list[pd.DataFrame]) -> list[list[Array] | None]:
        with warnings.catch_warnings(action="ignore", category=CEAWarning), suppress(CEAError):
            if isinstance(self.analyse, BatchAnalysis) and (
                samples := self.analyse.samples(tables)
            ):
                return [self.repeat.means(sample, self.groupings) for sample in samples]
        return [None] * len(tables)

    def _analysed(self, table: pd.DataFrame) -> list[Array]:
        table = table if self.labelled else table.reset_index(drop=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CEAWarning)
            results = unwrapped(self.analyse(table))
            groups = [results._subgroups(means.by) for means in self.groupings]
            for own, wanted in zip(groups, self.groupings, strict=True):
                if (results.model.arms, own.labels) != (wanted.arms, wanted.groups):
                    raise CEAError(f"The resample lost an arm, or a subgroup of {list(wanted.by)}.")
            return [results._sampling.values(own) for own in groups]


@strict_keywords
def bootstrap_imputed(
    data: pd.DataFrame,
    analyse: Callable[[pd.DataFrame], Any],
    *,
    columns: Sequence[Hashable],
    treatment: Hashable | None = None,
    cluster: Hashable | None = None,
    death: Hashable | None = None,
    times: Mapping[Hashable, float | tuple[float, float]] | None = None,
    death_period: str = "matched",
    reps: int = 2000,
    m: int = 50,
    by: By = None,
    rng: Seed = None,
    cycles: int = 10,
    donors: int = 5,
    shift: Mapping[Hashable, Any] | None = None,
    scale: Mapping[Hashable, Any] | None = None,
    bounds: Mapping[Hashable, tuple[float | None, float | None]] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> PooledResults:
    """Resample patients, impute each resample once, and analyse it.

    Parameters
    ----------
    data : DataFrame
        One row per patient, with the visit-level values.
    analyse : callable
        Takes a completed table, derives any totals, and returns fitted results. If they are
        clustered, whole clusters are resampled. It is first tried on shuffled and repeated rows,
        and refused if it would mix patients up.
    columns : list of str
        Every variable of the imputation model, complete predictors included. Text and categorical
        columns are categories; numeric codes are taken as numbers.
    treatment : str, optional
        The arm column. Each arm is imputed on its own.
    cluster : str, optional
        The column of clusters, for two-level imputation as in `impute`. Whole clusters are then
        resampled, and one that is drawn twice is imputed as two.
    death : str, optional
        A column with the time of death, empty for patients who were alive at the last of
        ``times``. From death on, a blank becomes zero, and no value is a donor or a predictor.
    times : dict, optional
        With ``death``, and in its unit: each follow-up column's time, as a number for a visit or a
        pair for a period, as in ``{"u6": 6, "c6": (0, 6)}``. Other columns belong to the baseline.
    death_period : {"matched", "pro-rata"}, default "matched"
        How to fill a gap in the period in which a patient dies: from patients of the arm who died
        in the same period, or with a survivor's value times the share of the period lived, which
        leaves out any extra cost of dying.
    reps : int, default 2000
        The number of resamples.
    m : int, default 50
        The imputations of the full data, which give the estimates and standard errors.
    by : str or list of str, optional
        A grouping to keep, beside each category that interacts with the arm.
    rng : int or numpy.random.Generator, optional
        The seed of the resamples and the imputations.
    cycles : int, default 10
        How often the chain goes round the variables.
    donors : int, default 5
        Among how many nearest patients a value is picked.
    shift : dict, optional
        For values missing not at random: what to add to the imputed values of each column, as a
        number or as a dict of numbers by arm.
    scale : dict, optional
        Factors for the imputed values, in the same form as ``shift``. With both, a value becomes
        ``value * scale + shift``.
    bounds : dict, optional
        The lowest and highest value to which each column may be shifted or scaled, with None for
        no limit, as in ``{"u12": (None, 1)}``. The notes say how many values were cut.
    n_jobs : int, optional
        The number of joblib workers; -1 uses every core. It does not change the result.
    progress : bool, optional
        Whether to show a progress bar; by default, on long runs in terminals and notebooks.

    Returns
    -------
    PooledResults
        With replicates for ``method="percentile"``, ``draws`` and the plane. Probabilities and
        EVPI follow Rubin's rules, since one imputation a resample overstates the uncertainty.

    Warns
    -----
    BootstrapWarning
        If replicates fail, or do not centre on the estimate.

    References
    ----------
    Efron and Tibshirani (1993). *An Introduction to the Bootstrap*. Chapman & Hall.

    Rubin, D. B. (1987). *Multiple Imputation for Nonresponse in Surveys*. Wiley.

    Examples
    --------
    >>> import cearegress as cea
    >>> visits = cea.datasets.simulate_visits(rng=1)
    >>> def analyse(table):
    ...     return cea.SURRatioModel.from_formula(
    ...         "c12 + u12 ~ arm + u0", table, treatment="arm", control="usual care"
    ...     ).fit()
    >>> columns = ["u0", "u6", "u12", "c6", "c12"]

    Few resamples and imputations keep this example quick; use the defaults in an analysis.

    >>> pooled = cea.bootstrap_imputed(
    ...     visits, analyse, treatment="arm", columns=columns, reps=50, m=5, rng=1
    ... )
    >>> pooled.inb(20_000, method="percentile")[["estimate", "lower", "upper"]].round()
                 estimate  lower   upper
    arm
    new therapy    1014.0   70.0  2203.0
    """
    imputer = Imputer(
        data,
        treatment,
        columns,
        cycles,
        donors,
        cluster=cluster,
        death=death,
        times=times,
        death_period=death_period,
    )
    departure = Departure(imputer.data, treatment, shift, scale, bounds, imputer.deaths)
    seed, reps = check_seed(rng), check_count("reps", reps, 2)
    tables = completed_tables(imputer, departure, check_count("m", m, 2), seed, n_jobs, False)
    with departure.blamed(tables):
        pooled = pool(map(analyse, tables))
    notes = departure.ceiling_notes(tables)
    first = pooled._members[0]
    if first._posterior:
        raise CEAError("A posterior needs no bootstrap. Use pool, which mixes its draws.")
    keys, units = [np.arange(len(imputer.arm))] * 2, _resampled_clusters(first, imputer, cluster)
    if units is None:
        resampler = stratified(seed, imputer.arm, keys)
    else:
        resampler = by_cluster(seed, units, imputer.arm, keys)
    groupings = [
        pooled._arm_means(names) for names in dict.fromkeys([*pooled._groupings(), by_columns(by)])
    ]
    labelled = needs_labels(analyse, tables[0], first)
    repeat = _Repeat(
        type(first.model), first.model.options, replace(first._fit.settings, cov_type="HC0")
    )
    task = _ImputeAndAnalyse(imputer, departure, analyse, groupings, seed, labelled, repeat)
    errors, *found = run_bootstrap(
        task,
        resampler,
        reps,
        parameters=imputer.data.shape[1],
        n_jobs=n_jobs,
        progress=progress,
    )
    usable = np.logical_and.reduce([all_finite(values) for values in found])
    commonest = "".join(error for error, _ in Counter(errors[~usable]).most_common(1))
    note = failure_note(usable, f"most often with: {commonest.rstrip('.')}")
    unit = "within arms" if units is None else "of whole clusters"
    failed = int((~usable).sum())
    draws = {means.by: values[usable] for means, values in zip(groupings, found, strict=True)}
    notes += [warn(note, BootstrapWarning)] if note else []
    notes += centring_notes(pooled._arm_means(()), draws[()])
    resampled = Resamples(
        draws,
        f"{reps:,} replicates {unit}, each imputed once ({failed:,} failed), seed {seed}",
        notes,
        imputation_steps(tables[0])[len(imputation_steps(imputer.data)) :],
    )
    return PooledResults(pooled._members, resampled)


def _resampled_clusters(fit: CEResults, imputer: Imputer, name: Hashable | None) -> Array | None:
    """The analysis's clusters, or else the imputation's."""
    units = fit.model.patients.cluster
    if units is None:
        return imputer.cluster
    if not fit.model.patients.index.equals(imputer.data.index):
        raise CEAError("To resample clusters, analyse must keep every row of the data, in order.")
    if imputer.cluster is not None:
        pairs = np.unique(np.c_[imputer.cluster, units], axis=0)
        if len(pairs) > imputer.cluster.max() + 1:
            raise CEAError(
                f"The clusters of the analysis split those of {name!r}, so they cannot be "
                f"resampled whole. Fit with cov_kwds={{'groups': {name!r}}}."
            )
    return units
