"""Multiple imputation."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import check_count, check_seed, strict_keywords
from cearegress._arrays import Seed, batches_of
from cearegress.io.history import with_history, with_imputation
from cearegress.parallel.jobs import run_jobs
from cearegress.prepare.departures import Departure
from cearegress.prepare.imputation import Imputer

_VALUES_PER_BATCH = 2**18
_MOST_PER_BATCH = 25


@strict_keywords
def impute(
    data: pd.DataFrame,
    *,
    columns: Sequence[Hashable],
    treatment: Hashable | None = None,
    cluster: Hashable | None = None,
    death: Hashable | None = None,
    times: Mapping[Hashable, float | tuple[float, float]] | None = None,
    death_period: str = "matched",
    m: int = 50,
    rng: Seed = None,
    cycles: int = 10,
    donors: int = 5,
    shift: Mapping[Hashable, Any] | None = None,
    scale: Mapping[Hashable, Any] | None = None,
    bounds: Mapping[Hashable, tuple[float | None, float | None]] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> list[pd.DataFrame]:
    """Fill in missing values several times, by chained predictive mean matching within arms.

    Each incomplete variable in turn is regressed on all the others. A missing value is then copied
    from one of the patients whose predictions are nearest, so imputed costs and utilities are
    always values that occurred, with their zeros and ceilings. The method assumes that values are
    missing at random given ``columns``; `tipping_point` explores departures from that.

    Impute the values at each visit, not the totals, and include every covariate of the analysis.
    Derive the totals in each completed table, fit each, and combine the fits with `pool`.

    Parameters
    ----------
    data : DataFrame
        One row per patient; `to_wide` makes that from a row per visit. It is not changed.
    columns : list of str
        Every variable of the imputation model, complete predictors included. Text and
        categorical columns are categories; numeric codes are taken as numbers.
    treatment : str, optional
        The arm column. Each arm is imputed on its own.
    cluster : str, optional
        The column of clusters, such as sites. Each regression then has a random intercept for
        each cluster, and the clusters' means of the other incomplete variables as predictors.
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
    m : int, default 50
        The number of completed tables.
    rng : int or numpy.random.Generator, optional
        The seed. One seed gives the same tables for any ``n_jobs``.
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
        no limit, as in ``{"u12": (None, 1)}``. The tables' notes say how many values were cut.
    n_jobs : int, optional
        The number of joblib workers; -1 uses every core. It does not change the result.
    progress : bool, optional
        Whether to show a progress bar; by default, on long runs in terminals and notebooks.

    Returns
    -------
    list of DataFrame
        Copies of ``data`` in which observed values are untouched.

    Warns
    -----
    DesignWarning
        If the data seem to hold deaths or repeated patients that the call does not mention, or a
        category has no observed value of a column.
    SuspectValueWarning
        If a shift takes what seems to be a utility above 1.

    References
    ----------
    Rubin, D. B. (1987). *Multiple Imputation for Nonresponse in Surveys*. Wiley.

    White, I. R., Royston, P. and Wood, A. M. (2011). Multiple imputation using chained equations:
    issues and guidance for practice. *Statistics in Medicine* 30, 377-399.

    Examples
    --------
    >>> import cearegress as cea
    >>> visits = cea.datasets.simulate_visits(rng=1)
    >>> tables = cea.impute(
    ...     visits, treatment="arm", columns=["age", "u0", "u6", "u12", "c6", "c12"], m=5, rng=1
    ... )
    >>> int(visits["u12"].isna().sum()), int(tables[0]["u12"].isna().sum())
    (87, 0)

    Analyse the total cost and the last utility in each table, and pool the fits:

    >>> fits = [
    ...     cea.SURRatioModel.from_formula(
    ...         "cost + u12 ~ arm + u0",
    ...         table.assign(cost=table["c6"] + table["c12"]),
    ...         treatment="arm",
    ...         control="usual care",
    ...     ).fit()
    ...     for table in tables
    ... ]
    >>> cea.pool(fits).increments()[["cost", "cost_se", "effect", "effect_se"]].round(2)
                  cost  cost_se  effect  effect_se
    arm
    new therapy  692.7   156.88    0.08       0.02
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
    tables = completed_tables(
        imputer, departure, check_count("m", m, 1), check_seed(rng), n_jobs, progress
    )
    notes = departure.ceiling_notes(tables)
    return [with_history(table, notes) for table in tables]


def completed_tables(
    imputer: Imputer,
    departure: Departure,
    m: int,
    seed: int,
    n_jobs: int | None,
    progress: bool | None,
) -> list[pd.DataFrame]:
    """Make ``m`` completed tables, in batches whose seeds do not depend on ``n_jobs``."""
    size = min(_MOST_PER_BATCH, max(1, _VALUES_PER_BATCH // imputer.data.size))
    parts = run_jobs(
        _impute_batch,
        (imputer, seed),
        batches_of(m, size),
        label="Imputation",
        n_jobs=n_jobs,
        progress=progress,
    )
    tables = [imputer.recorded(table) for part in parts for table in part]
    notes = imputer.described(seed)
    tables = departed([with_imputation(table, notes) for table in tables], departure)
    return [with_history(table, imputer.doubts) for table in tables]


def departed(tables: Sequence[pd.DataFrame], departure: Departure) -> list[pd.DataFrame]:
    """Copies of completed tables with their imputed values changed, and a record of that."""
    notes = departure.described(tables)
    return [with_imputation(departure.applied(table), notes) for table in tables]


def _impute_batch(shared: tuple[Imputer, int], batch: slice) -> list[pd.DataFrame]:
    imputer, seed = shared
    rows = [np.arange(len(imputer.data))] * (batch.stop - batch.start)
    return imputer.complete(rows, np.random.default_rng([seed, 1, batch.start]))
