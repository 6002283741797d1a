"""Where an analysis uses something that the imputation of its table left out."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from cearegress.results.fitted import CEResults


def imputation_problems(results: CEResults) -> list[str]:
    """A message for each such term of the formulas, and for the clusters."""
    problems = list(results.model.layout.left_out)
    if (name := _ignored_clusters(results)) is not None:
        problems.append(
            f"The analysis allows for clusters of {name!r}, but the imputation did not, so the "
            f"intervals are too short. Impute again with cluster={name!r}."
        )
    return problems


def subgroup_problems(results: CEResults, by: Iterable[Hashable]) -> list[str]:
    """A message for each such column of ``by`` that is not in the formulas."""
    layout = results.model.layout
    return [
        f"by={name!r} was not a category in the imputation, so its subgroups are pulled together. "
        f"Impute again with {name!r} in the model, as a category."
        for name in by
        if str(name) in layout.ungrouped and name not in layout.covariates
    ]


def factor_problems(results: CEResults, name: Hashable, cut: bool) -> list[str]:
    """A message if a factor that is added to the analysis could not modify the imputed values."""
    layout = results.model.layout
    if str(name) in layout.unmodified or (str(name) in layout.ungrouped and not cut):
        return [
            f"The imputation did not let the treatment effect vary with the levels of {name!r}, so "
            f"they are pulled together. Impute again by arm, with {name!r} in the model"
            f"{'' if cut else ' as a category'}."
        ]
    return []


def _ignored_clusters(results: CEResults) -> str | None:
    """The column of the fit's clusters or centres, if the imputation did not group by it."""
    ungrouped, patients = results.model.layout.ungrouped, results.model.sample.patients
    clusters = results._fit.clusters
    if clusters is not None and clusters.column is not None:
        return clusters.column if clusters.column in ungrouped else None
    if patients is None or not ungrouped:
        return None
    groups = patients.cluster
    if groups is None and patients.further is not None:
        groups = patients.further.groups
    if groups is None:
        return None
    # Centres, and clusters that were given as values, are known by who shares one.
    codes = pd.factorize(groups)[0]
    for name, column in (patients.columns | patients.other_columns).items():
        if column is None or str(name) not in ungrouped:
            continue
        if np.array_equal(pd.factorize(column)[0], codes):
            return str(name)
    return None
