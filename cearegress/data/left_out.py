"""Find what an analysis uses, but the model that imputed its table left out.

Imputed values are unrelated to anything outside their model, so its effect is pulled towards zero.
"""

from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from cearegress._arrays import Array
from cearegress.data.columns import MOST_CODES, is_missing
from cearegress.data.factors import Factor
from cearegress.io.history import imputation_model

# Enough to see whether one column is made from another.
_MOST_ROWS = 5000
_HELD, _AS_NUMBER, _ABSENT = "held", "as a number", "absent"


class _Sources:
    """Columns from which another may have been made, by recoding it or cutting it in bands."""

    def __init__(self, table: pd.DataFrame, names: Iterable[Any], numbers: Collection[str]) -> None:
        self._names = np.array([name for name in names if name in table], dtype=object)
        ranks = np.array([_ranks(table[name]) for name in self._names]).reshape(-1, len(table))
        self._order = np.argsort(ranks, axis=1)
        self._steps = np.diff(np.sort(ranks, axis=1), axis=1) != 0
        self._numeric = np.array([name in numbers for name in self._names], dtype=bool)

    def of(self, column: pd.Series) -> dict[str, bool]:
        """The columns that determine this one, each with whether it has as many distinct values."""
        ranks = _ranks(column)
        levels, moves = len(np.unique(ranks)), np.diff(ranks[self._order], axis=1)
        if pd.api.types.is_numeric_dtype(column.dtype) and levels > MOST_CODES:
            banded = (moves >= 0).all(axis=1) | (moves <= 0).all(axis=1)
        else:
            banded = np.count_nonzero(moves, axis=1) == levels - 1
        found = ~((moves != 0) & ~self._steps).any(axis=1) & (banded | ~self._numeric)
        same = self._steps.sum(axis=1) == levels - 1
        return dict(zip(self._names[found], same[found].tolist(), strict=True))


def _ranks(column: pd.Series) -> Array:
    try:
        return pd.factorize(column, sort=True)[0]
    except (TypeError, NotImplementedError):
        return pd.factorize(column.map(repr), sort=True)[0]


class _Model:
    """The record of an imputation model, beside the table that is being analysed."""

    def __init__(self, record: Mapping[str, Any], data: pd.DataFrame) -> None:
        self._record = record
        table = data.set_axis([str(name) for name in data.columns], axis=1)
        table.attrs = {}
        self._whole = table = table.loc[:, ~table.columns.duplicated()]
        if len(table) > _MOST_ROWS:
            table = table.take(np.random.default_rng(0).choice(len(table), _MOST_ROWS, False))
        self._table, self._numbers = table, record["numbers"]
        self._labels = {record[key] for key in ("treatment", "cluster", "death")}
        self._labels |= set(record["categories"])
        self._held = _Sources(
            table, [*self._labels, *self._numbers], {*self._numbers, record["death"]}
        )
        self._omitted: _Sources | None = None

    def status(self, name: str, as_category: bool) -> str:
        """Whether the model held a column, or what it was made from, in the form that is used."""
        if name in self._labels or name not in self._table:
            return _HELD
        column, found = self._table[name], [_ABSENT]
        if name in self._numbers:
            levels = self._whole[name].nunique() if as_category else 0
            return _AS_NUMBER if 2 < levels == self._numbers[name] else _HELD
        for source, same in self._held.of(column).items():
            if source in self._numbers:
                found.append(_AS_NUMBER if as_category and same and column.nunique() > 2 else _HELD)
            # A random intercept shrinks the differences between groups of clusters.
            elif source != self._record["cluster"] or same:
                found.append(_HELD)
        if len(found) > 1:
            return _HELD if _HELD in found else _AS_NUMBER
        if name in self._record["columns"]:
            return _HELD if not as_category and self._is_total(column) else _ABSENT
        made_from = self._left_out().of(column)
        absent = any(self.status(source, as_category) == _ABSENT for source in made_from)
        return _ABSENT if absent else _HELD

    def interacts(self, arm: str, name: str) -> bool:
        """Whether the model let a column's effect differ between arms."""
        split, modifiers = self._record["treatment"], self._record["modifiers"]
        if modifiers is not None:
            return name in modifiers or name not in self._record["columns"]
        held = (own for own in (arm, name) if own in self._table)
        return split == arm or any(split in self._held.of(self._table[own]) for own in held)

    def _left_out(self) -> _Sources:
        """The columns that the imputation had and did not use, other than identifiers."""
        if self._omitted is None:
            table, unused = (
                self._table,
                {*self._record["columns"]} - {*self._labels, *self._numbers},
            )
            names = [name for name in table if name in unused]
            numbers = [name for name in names if pd.api.types.is_numeric_dtype(table[name].dtype)]
            many = {name for name in names if _ranks(table[name]).max() >= len(table) / 2}
            numbers = [name for name in numbers if table[name].nunique() > MOST_CODES]
            self._omitted = _Sources(
                table, [n for n in names if n in numbers or n not in many], numbers
            )
        return self._omitted

    def _is_total(self, column: pd.Series) -> bool:
        """Whether a column is a weighted sum of the numbers that the model held."""
        parts = [column, *(self._table[name] for name in self._numbers if name in self._table)]
        parts = [part for part in parts if pd.api.types.is_numeric_dtype(part.dtype)]
        if len(parts) < 2 or parts[0] is not column:
            return False
        values = np.array([part.to_numpy(dtype=float, na_value=np.nan) for part in parts]).T
        values = values[~is_missing(column) & np.isfinite(values).all(axis=1)]
        if len(values) <= len(parts) + 1:
            return False
        values = (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-300)
        fitted = values[:, 1:] @ np.linalg.lstsq(values[:, 1:], values[:, 0], rcond=None)[0]
        return bool(np.mean((values[:, 0] - fitted) ** 2) < 1e-6)


def _confounds(data: pd.DataFrame, name: str, treatment: Hashable | None) -> bool:
    """Whether a covariate differs between arms beyond chance, so that the increments rest on it."""
    if treatment is None:
        return False
    ranks = pd.Series(_ranks(data[name])).where(~is_missing(data[name]))
    arms = ranks.groupby(_ranks(data[treatment]))
    between = (arms.count() * (arms.mean() - ranks.mean()) ** 2).sum()
    return bool(between > stats.chi2.isf(0.001, max(arms.ngroups - 1, 1)) * ranks.var())


def left_out(
    data: pd.DataFrame,
    treatment: Hashable | None,
    factors: Iterable[Factor],
    modifiers: Collection[str],
    weights: Hashable | None,
    groupings: Iterable[Hashable],
    others: Iterable[Hashable],
) -> tuple[tuple[str, ...], tuple[str, ...], tuple[str, ...]]:
    """A message for each term that the imputation left out, and such columns among ``groupings``.

    Third come those columns, and the ``others``, that it did not let modify the treatment effect.
    All are empty for a table that has no record of its imputation.
    """
    terms = [factor for factor in factors if treatment not in factor.columns]
    record = imputation_model(data)
    covariates = {name for factor in terms for name in factor.columns}
    # Baseline covariates alone are rightly imputed without the arm.
    if record is None or (record["filled"] is not None and {*record["filled"]} <= covariates):
        return (), (), ()
    model, messages = _Model(record, data), {}
    if treatment is not None and model.status(arm := str(treatment), True) != _HELD:
        messages[arm] = (
            f"The analysis compares the arms of {treatment!r}, which the imputation left out, so "
            f"the increments are pulled towards zero. Impute again with treatment={treatment!r}."
        )
    elif treatment is not None:
        for name in (name for name in modifiers if not model.interacts(arm, name)):
            messages[name] = (
                f"The analysis lets the effect of {treatment!r} vary with {name!r}, but the "
                "imputation did not, so the subgroups are pulled together. Impute again with "
                f"treatment={treatment!r} and {name!r} in the model."
            )
    for factor in terms:
        for name in factor.columns:
            # A term such as C(age > 60) has fewer levels than its column has values.
            each_value = factor.levels is not None and len(factor.levels) == data[name].nunique()
            status = model.status(name, each_value)
            if status == _AS_NUMBER:
                messages[name] = (
                    f"The term {factor.code!r} takes {name!r} as a category, but the imputation "
                    "took it as a number, so its levels are pulled towards a straight line. Impute "
                    f"again after data.astype({{{name!r}: 'category'}})."
                )
            elif status == _ABSENT and (
                factor.levels is not None or name in modifiers or _confounds(data, name, treatment)
            ):
                messages[name] = (
                    f"The term {factor.code!r} is in the analysis, but {name!r} was left out of "
                    "the imputation, so its effect is pulled towards zero. Impute again with "
                    f"{name!r} in the model."
                )
    if weights is not None and model.status(str(weights), False) == _ABSENT:
        messages[str(weights)] = (
            f"The analysis is weighted by {weights!r}, which the imputation left out, so the "
            f"imputed values do not follow the weights. Impute again with {weights!r} in the model."
        )
    names = dict.fromkeys(str(name) for name in groupings)
    ungrouped = tuple(name for name in names if model.status(name, True) != _HELD)
    unused = {*record["columns"]} - {*record["numbers"], *record["categories"]}
    unmodified = tuple(
        name
        for name in dict.fromkeys([*names, *map(str, others)] if treatment is not None else [])
        if (name in unused and model.status(name, False) == _ABSENT)
        or not model.interacts(arm, name)
    )
    return tuple(messages.values()), ungrouped, unmodified
