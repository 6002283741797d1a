"""The bootstrap with an imputation inside each resample."""

import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import check_count, check_seed, strict_keywords
from cearegress._arrays import Array, Seed
from cearegress.data.subgroups import By, by_columns
from cearegress.decision.arm_means import ArmMeans
from cearegress.estimation.resampling import all_finite, failure_note
from cearegress.exceptions import BootstrapWarning, CEAError, CEAWarning, warn
from cearegress.inference.bootstrap import by_cluster, run_bootstrap, stratified
from cearegress.prepare.imputation import Departure, Imputer
from cearegress.prepare.imputing import completed_tables
from cearegress.results.pooled import PooledResults, Resamples, pool, unwrapped


@dataclass(frozen=True)
class _ImputeAndAnalyse:
    imputer: Imputer
    departure: Departure
    analyse: Callable[[pd.DataFrame], Any]
    groupings: list[ArmMeans]
    seed: int

    def __call__(self, weights: Array, replicates: slice) -> tuple[Array, ...]:
        generator = np.random.default_rng([self.seed, 2, replicates.start])
        by_arm = np.argsort(self.imputer.arm, kind="stable")
        resamples = [np.repeat(by_arm, counts[by_arm].astype(int)) for counts in weights]
        # Resamples with the same arm sizes are imputed together.
        alike: dict[tuple[int, ...], list[int]] = {}
        for number, rows in enumerate(resamples):
            if self.imputer.has_donors(rows):
                alike.setdefault(tuple(np.bincount(self.imputer.arm[rows])), []).append(number)
        found = [np.full((len(weights), *means.values.shape), np.nan) for means in self.groupings]
        errors = np.full(len(weights), "An arm had no observed value of a column.", dtype=object)
        for numbers in alike.values():
            tables = self.imputer.complete(np.array([resamples[i] for i in numbers]), generator)
            for number, table in zip(numbers, tables, strict=True):
                table = self.departure.applied(table, resamples[number]).reset_index(drop=True)
                try:
                    for values, means in zip(found, self._analysed(table), strict=True):
                        values[number] = means
                except CEAError as error:
                    errors[number] = str(error)
        return errors, *found

    def _analysed(self, table: pd.DataFrame) -> list[Array]:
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
    reps: int = 2000,
    m: int = 50,
    by: By = None,
    rng: Seed = None,
    cycles: int = 10,
    donors: int = 5,
    shift: Mapping[Hashable, Any] | None = None,
    scale: Mapping[Hashable, Any] | None = None,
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
        clustered, whole clusters are resampled.
    columns : list of str
        Every variable of the imputation model, complete predictors included. Text and categorical
        columns are categories; numeric codes are taken as numbers.
    treatment : str, optional
        The arm column. Each arm is imputed on its own.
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
    n_jobs : int, optional
        The number of joblib workers; -1 uses every core. It does not change the result.
    progress : bool, optional
        Whether to show a progress bar; by default, on long runs in terminals and notebooks.

    Returns
    -------
    PooledResults
        With replicates for ``method="percentile"``, ``draws`` and the plane. Probabilities and
        EVPI follow Rubin's rules, since one imputation a resample overstates the uncertainty.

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
    imputer = Imputer(data, treatment, columns, cycles, donors)
    departure, seed = Departure(imputer.data, treatment, shift, scale), check_seed(rng)
    reps = check_count("reps", reps, 2)
    pooled = pool(
        map(
            analyse,
            completed_tables(imputer, departure, check_count("m", m, 2), seed, n_jobs, False),
        )
    )
    first = pooled._members[0]
    if first._posterior:
        raise CEAError("A posterior needs no bootstrap. Use pool, which mixes its draws.")
    keys, cluster = [np.arange(len(imputer.arm))] * 2, first.model.patients.cluster
    if cluster is None:
        resampler = stratified(seed, imputer.arm, keys)
    elif first.model.patients.index.equals(imputer.data.index):
        resampler = by_cluster(seed, cluster, imputer.arm, keys)
    else:
        raise CEAError("To resample clusters, analyse must keep every row of the data, in order.")
    groupings = [
        pooled._arm_means(names) for names in dict.fromkeys([*pooled._groupings(), by_columns(by)])
    ]
    task = _ImputeAndAnalyse(imputer, departure, analyse, groupings, seed)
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
    unit = "within arms" if cluster is None else "of whole clusters"
    failed = int((~usable).sum())
    resampled = Resamples(
        {means.by: values[usable] for means, values in zip(groupings, found, strict=True)},
        f"{reps:,} replicates {unit}, each imputed once ({failed:,} failed), seed {seed}",
        [warn(note, BootstrapWarning)] if note else [],
        (imputer.described(seed), *departure.notes),
    )
    return PooledResults(pooled._members, resampled)
