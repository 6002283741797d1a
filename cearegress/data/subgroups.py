"""Resolve ``by=`` into groups of patients."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from cearegress._arguments import listing, suggestion
from cearegress._arrays import Array, looked_up, row_chunks, tallied
from cearegress.data.columns import (
    MOST_CODES,
    Column,
    as_labels,
    check_not_blank,
    factorized,
    kept,
    levels_of,
)
from cearegress.data.fixed_values import FixedValues
from cearegress.data.sample import Layout, Patients
from cearegress.exceptions import CEAError, DataError

By: TypeAlias = Hashable | Sequence[Hashable] | None

MOST_SUBGROUPS = 200
# Measurements outside the formulas are kept, to be cut later, while they have no more values.
_MOST_MEASURED = 2**23
_IF_CONTINUOUS = (
    "Before fitting, band it with pandas.cut, or mark codes as categories with "
    ".astype('category'). Or use subgroups(cuts=), inb(at=) or modifier_test()."
)


@dataclass(frozen=True)
class Subgroups:
    """Each subgroup's labels, one per ``by`` column, and each patient's subgroup and weight.

    With ``fixed`` values, each subgroup has a label for every point, and all its patients count at
    each.
    """

    by: tuple[Hashable, ...]
    labels: tuple[tuple[Any, ...], ...]
    member: Array
    weights: Array | None = None
    fixed: FixedValues | None = None

    @property
    def points(self) -> int:
        """The number of labels that each subgroup has."""
        return 1 if self.fixed is None else len(self.fixed.points)

    @property
    def count(self) -> int:
        """The number of subgroups."""
        return len(self.labels) // self.points

    def cells(self, arm: Array, arms: int) -> Array:
        """Each patient's arm of their subgroup, numbered with the arms innermost."""
        if self.count == 1:
            return arm
        cell = np.empty(len(arm), dtype=np.intp)
        for rows in row_chunks(len(arm), 4):
            np.add(self.member[rows] * arms, arm[rows], out=cell[rows])
        return cell

    def at(self, fixed: FixedValues) -> "Subgroups":
        """The same subgroups, at each of these points."""
        if both := [name for name in fixed.names if name in self.by]:
            raise CEAError(f"{listing(both)} is in both by and at. Leave it out of one.")
        if (count := len(self.labels) * len(fixed.points)) > MOST_SUBGROUPS:
            raise CEAError(f"by and at make {count:,} rows an arm; the limit is {MOST_SUBGROUPS}.")
        labels = tuple((*label, *point) for label in self.labels for point in fixed.points)
        return replace(self, by=(*self.by, *fixed.names), labels=labels, fixed=fixed)


def by_columns(by: By) -> tuple[Hashable, ...]:
    """``by`` as a tuple of column names."""
    names = () if by is None else tuple(by) if isinstance(by, list | tuple | pd.Index) else (by,)
    if not all(isinstance(name, Hashable) for name in names) or len(set(names)) < len(names):
        raise CEAError("by must be a column name or a list of different names, as in by='sex'.")
    return names


def subgroup_candidates(
    data: pd.DataFrame, keep: Array | slice, exclude: Collection[Hashable]
) -> tuple[dict[Hashable, Column], dict[Hashable, Array | None]]:
    """Copy the columns with few enough values to be subgroups.

    Of the others, keep only who shares a value, if they could be clusters.
    """
    candidates: dict[Hashable, Column] = {}
    others: dict[Hashable, Array | None] = {}
    for name in data.columns[~data.columns.duplicated(keep=False)]:
        if name in exclude:
            continue
        column = kept(data[name], keep)
        most = MOST_CODES if pd.api.types.is_numeric_dtype(column.dtype) else MOST_SUBGROUPS
        try:
            # The first rows rule out most measurements without a pass over the whole column.
            few = all(_distinct(column.array[:rows]) <= most for rows in (5 * most, None))
        except (TypeError, NotImplementedError):
            few = False
        if few:
            candidates[name] = as_labels(column)
        else:
            others[name] = _shared_values(column)
    return candidates, others


def _distinct(values: Any) -> int:
    """How many values differ, apart from missing ones."""
    return int(np.count_nonzero(~values.unique().isna()))


def measurements(
    data: pd.DataFrame, keep: Array | slice, names: Collection[Hashable]
) -> dict[Hashable, Array]:
    """Copy those of these columns that hold numbers."""
    numeric = [name for name in names if data[name].dtype.kind in "iuf"]
    return {
        name: kept(data[name], keep).to_numpy(dtype=float, na_value=np.nan, copy=True)
        for name in (numeric if len(numeric) * len(data) <= _MOST_MEASURED else ())
    }


def _shared_values(column: pd.Series) -> Array | None:
    if pd.api.types.is_float_dtype(column.dtype):
        first = column.iloc[:100].to_numpy(dtype=float, na_value=np.nan)
        if (np.floor(first) < first).any():
            return None
    try:
        codes, levels = factorized(column)
    except (TypeError, NotImplementedError):
        return None
    return codes.astype(np.int32) if len(levels) < len(codes) else None


def find_subgroups(layout: Layout, patients: Patients, by: tuple[Hashable, ...]) -> Subgroups:
    """The combinations of the ``by`` columns that occur; without any, one group of everybody."""
    labels: list[tuple[Any, ...]] = [()]
    member = np.zeros(len(patients), dtype=np.intp)
    for name in by:
        column = subgroup_labels(layout, patients, name, _IF_CONTINUOUS)
        levels = levels_of(column)
        cell = column.codes if len(labels) == 1 else member * len(levels) + column.codes
        occurs = tallied(cell, len(labels) * len(levels)) > 0
        member = looked_up(np.cumsum(occurs) - 1, cell)
        cells = (divmod(int(code), len(levels)) for code in np.flatnonzero(occurs))
        labels = [(*labels[outer], levels[inner]) for outer, inner in cells]
        if len(labels) > MOST_SUBGROUPS:
            raise DataError(
                f"by={listing(by)} makes {len(labels):,} subgroups; the limit is "
                f"{MOST_SUBGROUPS}. Use fewer columns or broader categories."
            )
    return Subgroups(by, tuple(labels), member, patients.weights)


def subgroup_labels(
    layout: Layout, patients: Patients, name: Hashable, advice: str
) -> pd.Categorical:
    """Each patient's level of a column. ``advice`` is for one that is continuous."""
    if name == layout.treatment:
        raise DataError(f"by={name!r} is the treatment. Every table is already split by arm.")
    if layout.is_outcome(name):
        raise DataError(f"by={name!r} is an outcome. Define subgroups by baseline values.")
    continuous = DataError(
        f"by={name!r} is continuous, or has too many values to define subgroups. {advice}"
    )
    if name in patients.other_columns:
        raise continuous
    if name not in patients.columns:
        raise DataError(
            f"by={name!r} is not a column of the data.{suggestion(name, patients.columns)} "
            "Add it before fitting."
        )
    column = patients.columns[name]
    if not isinstance(column, pd.Categorical):
        categorical = any(
            factor.columns == (name,) and factor.code.startswith("C(")
            for factor in layout.factors.values()
        )
        if len(pd.unique(column)) > (MOST_SUBGROUPS if categorical else MOST_CODES):
            raise continuous
        column = as_labels(column)
    check_not_blank(name, levels_of(column))
    if absent := int((column.codes < 0).sum()):
        raise DataError(
            f"by={name!r} is missing for {absent:,} of the patients analysed. Give them a label "
            "of their own, or add the column to the formulas so that they are left out."
        )
    return column
