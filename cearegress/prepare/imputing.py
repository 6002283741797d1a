"""Multiple imputation."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import check_count, check_seed, strict_keywords
from cearegress._arrays import Seed, batches_of
from cearegress.io.history import with_history
from cearegress.parallel.jobs import run_jobs
from cearegress.prepare.imputation import Departure, Imputer

_VALUES_PER_BATCH = 2**18
_MOST_PER_BATCH = 25


@strict_keywords
def impute(
    data: pd.DataFrame,
    *,
    columns: Sequence[Hashable],
    treatment: Hashable | None = None,
    m: int = 50,
    rng: Seed = None,
    cycles: int = 10,
    donors: int = 5,
    shift: Mapping[Hashable, Any] | None = None,
    scale: Mapping[Hashable, Any] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> list[pd.DataFrame]:
    """Fill in missing values several times, by chained predictive mean matching within arms.

    Parameters
    ----------
    data : DataFrame
        One row per patient. It is not changed.
    columns : list of str
        Every variable of the imputation model, complete predictors included. Text and
        categorical columns are categories; numeric codes are taken as numbers.
    treatment : str, optional
        The arm column. Each arm is imputed on its own.
    m : int, default 50
        The number of completed tables.
    rng : int or numpy.random.Generator, optional
        The seed. One seed gives the same tables for any ``n_jobs``.
    cycles : int, default 10
        How often the chain goes round the variables.
    donors : int, default 5
        Among how many nearest patients a value is picked.
    shift, scale : dict, optional
        For values missing not at random: by column, a number or a dict of numbers by arm.
        Imputed values become ``value * scale + shift``.
    n_jobs, progress
        As for ``bootstrap``.

    Returns
    -------
    list of DataFrame
        Copies of ``data`` in which observed values are untouched.
    """
    imputer = Imputer(data, treatment, columns, cycles, donors)
    departure = Departure(imputer.data, treatment, shift, scale)
    return completed_tables(
        imputer, departure, check_count("m", m, 1), check_seed(rng), n_jobs, progress
    )


def completed_tables(
    imputer: Imputer,
    departure: Departure,
    m: int,
    seed: int,
    n_jobs: int | None,
    progress: bool | None,
) -> list[pd.DataFrame]:
    size = min(_MOST_PER_BATCH, max(1, _VALUES_PER_BATCH // imputer.data.size))
    parts = run_jobs(
        _impute_batch,
        (imputer, seed),
        batches_of(m, size),
        label="Imputation",
        n_jobs=n_jobs,
        progress=progress,
    )
    notes = [imputer.described(seed), *departure.notes]
    return [with_history(departure.applied(table), notes) for part in parts for table in part]


def _impute_batch(shared: tuple[Imputer, int], batch: slice) -> list[pd.DataFrame]:
    imputer, seed = shared
    rows = np.tile(np.arange(len(imputer.data)), (batch.stop - batch.start, 1))
    return imputer.complete(rows, np.random.default_rng([seed, 1, batch.start]))
