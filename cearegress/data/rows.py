"""Choose the rows of an analysis: the subset, then one mask for missing values."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from cearegress._arguments import check_choice, listing
from cearegress._arrays import Array, tallied
from cearegress.data.arms import check_arm_sizes, read_arms
from cearegress.data.columns import (
    Column,
    as_numbers,
    finite_range,
    is_missing,
    kept,
    read_column,
)
from cearegress.data.further import Further
from cearegress.exceptions import DataError, MissingDataWarning, warn
from cearegress.io.foreign import by_position, to_pandas
from cearegress.io.lookup import get_column


def as_frame(data: Any, subset: Any = None) -> pd.DataFrame:
    """The user's data as a DataFrame, cut to ``subset``."""
    data = to_pandas(data)
    if isinstance(data, dict):
        try:
            data = pd.DataFrame({name: by_position(values) for name, values in data.items()})
        except ValueError as error:
            raise DataError(f"The data do not form a table: {error}.") from None
    if not isinstance(data, pd.DataFrame):
        raise DataError(
            "data must be a pandas DataFrame, or a polars or Arrow table, with one row per "
            f"patient, not {type(data).__name__}."
        )
    if subset is not None:
        data = data.loc[_subset_mask(data, by_position(subset))]
    if not len(data):
        raise DataError("There are no rows to analyse. Check the data and subset=.")
    return data


def _subset_mask(data: pd.DataFrame, subset: Any) -> Array:
    usage = "Give a Boolean mask such as data['age'] > 65, or distinct index labels."
    if not types.is_list_like(subset) or getattr(subset, "ndim", 1) != 1:
        raise DataError(f"subset={subset!r:.80} does not select rows. {usage}")
    chosen = subset if isinstance(subset, pd.Series) else pd.Series(list(subset))
    if types.infer_dtype(chosen, skipna=True) != "boolean":
        if chosen.duplicated().any() or not chosen.isin(data.index).all():
            raise DataError(f"subset holds repeated or unknown row labels. {usage}")
        return data.index.isin(chosen)
    if len(chosen) != len(data):
        raise DataError(f"subset has {len(chosen):,} values for {len(data):,} rows. {usage}")
    if chosen is subset and not chosen.index.equals(data.index):
        if not (chosen.index.is_unique and data.index.isin(chosen.index).all()):
            raise DataError(f"subset is indexed differently from the data. {usage}")
        chosen = chosen.reindex(data.index)
    if chosen.isna().any():
        raise DataError("subset holds missing values. Decide them with .fillna(False).")
    return chosen.to_numpy(dtype=bool)


@dataclass(frozen=True)
class Rows:
    """The complete rows, their arms, and a count of those left out.

    ``ranges`` has the lowest and highest value in each whole column of finite floats.
    """

    keep: Array | slice
    arms: tuple[Hashable, ...]
    arm: Array
    counts: tuple[int, ...]
    dropped: tuple[int, ...]
    unassigned: int
    gaps: dict[Hashable, int]
    ranges: dict[Hashable, tuple[float, float]]

    def read_further(
        self,
        data: pd.DataFrame,
        names: Mapping[str, Any],
        gappy: Mapping[str, Array],
        further: Further | None,
    ) -> tuple[Array | None, Further | None]:
        """These rows' weights, and the model's further record with their values in it."""
        values = {role: read_column(kept(data[name], self.keep)) for role, name in names.items()}
        weights = None
        if "weights" in values:
            weights = self._weights(names["weights"], values.pop("weights"))
        values |= {role: array[self.keep] for role, array in gappy.items()}
        return weights, None if further is None else replace(further, **values)

    def _weights(self, name: Hashable, column: Column) -> Array:
        weights = as_numbers(name, column)
        if weights.min() < 0:
            raise DataError(
                f"Column {name!r} holds the negative weight {weights.min():g}. Correct it."
            )
        if (counted := np.bincount(self.arm, weights > 0)).min() < 2:
            raise DataError(
                f"Column {name!r} gives weight to fewer than two patients of arm "
                f"{self.arms[counted.argmin()]!r}. Correct it, or leave the arm out."
            )
        return weights / weights.mean()

    def report(self) -> tuple[str, ...]:
        """Warn about dropped rows, once the analysis is known to be valid."""
        lost = sum(self.dropped) + self.unassigned
        if not lost:
            return ()
        where = ", ".join(f"{name!r} {count:,}" for name, count in self.gaps.items())
        message = (
            f"Dropped {lost:,} of {lost + len(self.arm):,} rows with missing values ({where}). "
            "The results describe complete cases, and can be biased if these differ from the rest."
        )
        return (warn(message, MissingDataWarning),)


def complete_rows(
    data: pd.DataFrame,
    used: Iterable[Hashable],
    treatment: Hashable | None,
    control: Any,
    missing: str,
) -> Rows:
    """Find the rows on which the arm and every column in ``used`` are present."""
    check_choice("missing", missing, ("drop", "raise"))
    if not isinstance(treatment, Hashable):
        raise DataError("treatment must be the name of the arm column, as in treatment='arm'.")
    arm_column = None if treatment is None else get_column(data, treatment)
    incomplete = np.zeros(len(data), dtype=bool)
    gaps, ranges = {}, {}
    for name in dict.fromkeys([*used, *([] if treatment is None else [treatment])]):
        if ends := finite_range(column := get_column(data, name)):
            ranges[name] = ends
            continue
        absent = is_missing(column)
        if absent.all():
            raise DataError(f"Column {name!r} is missing in every row. Fill it or leave it out.")
        if absent.any():
            if missing == "raise":
                raise DataError(
                    f"Column {name!r} is missing in {absent.sum():,} rows, first in row "
                    f"{listing([data.index[absent.argmax()]])}. Fill them, or pass missing='drop'."
                )
            gaps[name] = int(absent.sum())
            incomplete |= absent
    arms, arm = read_arms(arm_column, control, len(data))
    keep = ~incomplete if gaps else slice(None)
    used_arm, left = arm[keep], arm[incomplete if gaps else slice(0)]
    counts, dropped = tallied(used_arm, len(arms)), tallied(left[left >= 0], len(arms))
    check_arm_sizes(treatment, arms, counts, dropped)
    return Rows(
        keep,
        arms,
        used_arm,
        tuple(counts.tolist()),
        tuple(dropped.tolist()),
        int((left < 0).sum()),
        gaps,
        ranges,
    )


def patient_ids(data: pd.DataFrame, name: Hashable, known: Any = None) -> tuple[Array, pd.Index]:
    """Each row's position among the patients: the ``known`` ones, or in order of appearance."""
    column = get_column(data, name)
    if column.isna().any():
        raise DataError(f"Column {name!r} is missing in {column.isna().sum():,} rows. Fill it in.")
    index = pd.Index(column.unique() if known is None else known, name=name).unique()
    positions = index.get_indexer(column)
    if (positions < 0).any():
        raise DataError(
            f"Column {name!r} holds {listing(column[positions < 0][:1])}, "
            "who is not among patients=."
        )
    return positions, index
