"""What an imputation model would get wrong in these data."""

import itertools
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cearegress._arguments import listing
from cearegress._arrays import Array
from cearegress.data.columns import MOST_CODES, as_labels, check_not_blank, levels_of, lookalikes
from cearegress.exceptions import CEAError, DataError, DesignWarning, warn
from cearegress.io.lookup import get_column
from cearegress.prepare.deaths import Deaths

# A pattern counts only if chance would give it less often than this.
_CHANCE = 1e-4
_FEWEST = 3
_PATIENT = re.compile(r"(patient|pat|subject|subj|participant|person)(id|no|number)?|(p|usubj)?id")


@dataclass(frozen=True)
class Variable:
    """A column as floats or integer codes, with its observed cells and those to be imputed."""

    name: Hashable
    values: Array
    seen: Array
    gaps: Array

    @property
    def is_measurement(self) -> bool:
        """Whether it holds numbers, and more of them than codes would have."""
        return self.values.dtype.kind == "f" and len(np.unique(self.values[self.seen])) > MOST_CODES


def read_clusters(
    data: pd.DataFrame, name: Hashable | None, arms: Sequence[Hashable], arm: Array
) -> Array | None:
    """Each patient's cluster, numbered from zero."""
    if name is None:
        return None
    if not isinstance(name, Hashable):
        raise CEAError("cluster must be the name of a column, as in cluster='site'.")
    labels = as_labels(get_column(data, name))
    cluster, levels = labels.codes.astype(np.intp), levels_of(labels)
    if (absent := cluster < 0).any():
        raise DataError(
            f"The cluster {name!r} is missing in {absent.sum():,} rows, first in row "
            f"{listing([data.index[absent.argmax()]])}. It cannot be imputed, so fill it in."
        )
    check_not_blank(name, levels)
    if pair := lookalikes(levels):
        raise DataError(
            f"The clusters {listing(pair)} of {name!r} differ only by case or spaces. Spell each "
            "one way."
        )
    for position, label in enumerate(arms):
        if not np.ptp(own := cluster[arm == position]):
            raise DataError(
                f"Arm {label!r} lies in one cluster of {name!r}, {levels[own[0]]!r}, so the "
                "variation between clusters cannot be estimated. It needs at least two; otherwise "
                "leave cluster= out."
            )
    if len(levels) == len(data):
        raise DataError(
            f"Column {name!r} differs for every patient, so it forms no clusters. Name the column "
            "of sites, or leave cluster= out."
        )
    return cluster


def check_patient_level(
    variables: Sequence[Variable], name: Hashable, cluster: Array, arm: Array
) -> None:
    """Refuse to impute, patient by patient, a variable that describes whole clusters."""
    for item in (item for item in variables if item.gaps.any()):
        cells = pd.DataFrame({"arm": arm, "cluster": cluster, "value": item.values})[item.seen]
        if cells.groupby("cluster")["value"].nunique().max() > 1:
            continue
        # The chance that every later patient of a cluster would repeat its first one's value.
        chance = 1.0
        for _, own in cells.groupby("arm"):
            agree = (own["value"].value_counts(normalize=True) ** 2).sum()
            chance *= agree ** (len(own) - own["cluster"].nunique())
        if chance < _CHANCE:
            raise DataError(
                f"Column {item.name!r} is the same for all patients of each {name!r}, yet is "
                f"missing for {item.gaps.sum():,}. Imputing would give one cluster several values. "
                "Fill in each cluster's own, or leave it out of columns."
            )


def long_table_notes(data: pd.DataFrame, cluster: Hashable | None, arm: Array) -> list[str]:
    """Warn if a patient's identifier repeats within arms, as in a table of visits."""
    found = [(name, data.iloc[:, place]) for place, name in enumerate(data.columns)]
    found += [(name, data.index.get_level_values(i)) for i, name in enumerate(data.index.names)]
    for name, values in found:
        if name == cluster or not _PATIENT.fullmatch(re.sub("[^a-z]", "", str(name).casefold())):
            continue
        codes, levels = pd.factorize(values)
        known = codes >= 0
        within_arms = len(np.unique(codes[known] * (arm.max() + 1) + arm[known])) == len(levels)
        if within_arms and MOST_CODES < len(levels) < known.sum() / 1.25:
            message = (
                f"The {len(data):,} rows hold only {len(levels):,} values of {name!r}, yet each "
                "row is imputed as a patient. If they are visits, reshape them with to_wide first."
            )
            return [warn(message, DesignWarning)]
    return []


def empty_category_notes(
    data: pd.DataFrame, variables: Sequence[Variable], arms: Sequence[Hashable], arm: Array
) -> list[str]:
    """Warn of a category in which nobody has a value, so that its coefficient is unknown."""
    categories = [item for item in variables if item.values.dtype.kind == "i"]
    for category, item, place in itertools.product(categories, variables, range(len(arms))):
        rows = category.seen & (arm == place)
        lacking = rows & item.gaps & ~np.isin(category.values, category.values[rows & item.seen])
        counts = np.bincount(category.values[lacking], minlength=1)
        if counts.max() >= _FEWEST:
            row = int((lacking & (category.values == counts.argmax())).argmax())
            message = (
                f"In arm {arms[place]!r}, none of the {counts.max():,} patients whose "
                f"{category.name!r} is {listing([data[category.name].iloc[row]])} has a value of "
                f"{item.name!r}, so their imputations are unreliable. If these are clusters, pass "
                f"cluster={category.name!r}; otherwise merge the category with another."
            )
            return [warn(message, DesignWarning)]
    return []


def death_notes(variables: Sequence[Variable], deaths: Deaths) -> list[str]:
    """Warn of values after death that ``death=`` and ``times=`` do not cover."""
    if not any(item.gaps.any() for item in variables):
        return []
    found = _zeros_for_good(variables) if deaths.name is None else _untimed(variables, deaths)
    return [] if found is None else [warn(found, DesignWarning)]


def _zeros_for_good(variables: Sequence[Variable]) -> str | None:
    """Look for patients whose utility is exactly zero at one visit, and never recovers.

    The living hardly ever score exactly zero, and do not all stay there. Costs often do, so only
    columns that could be utilities count.
    """
    utilities = [item for item in variables if item.is_measurement and item.values.max() <= 1]
    for first, later in itertools.permutations(utilities, 2):
        zero = first.seen & (first.values == 0) & later.seen
        if zero.sum() < _FEWEST or later.values[zero].any():
            continue
        if np.mean(later.values[later.seen] == 0) ** zero.sum() < _CHANCE:
            return (
                f"All {zero.sum():,} patients with a zero in {first.name!r} who have a value of "
                f"{later.name!r} have a zero there too, as the dead would. If so, survivors are "
                "being given their zeros, and the dead may be given costs. Pass death= and times=."
            )
    return None


def _untimed(variables: Sequence[Variable], deaths: Deaths) -> str | None:
    """Look for a column, taken to be from the baseline, that the dead never have a value of."""
    for item in variables:
        if item.name in deaths.spans or not item.is_measurement:
            continue
        empty = item.values == 0
        dead = deaths.died < deaths.died[~empty].min()
        if dead.sum() >= _FEWEST and empty.mean() ** dead.sum() < _CHANCE:
            return (
                f"Column {item.name!r} is zero or blank for all {dead.sum():,} patients who died "
                f"by {deaths.died[dead].max():g}, but is imputed as a baseline value. If it comes "
                "from follow-up, give its time in times=."
            )
    return None
