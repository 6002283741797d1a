"""An imputation model checked against its data, and the completed tables that it makes."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import as_list, check_count, check_number, listing, strict_keywords
from cearegress._arrays import Array
from cearegress.data.arms import read_arms
from cearegress.data.checks import check_text_covariate
from cearegress.data.columns import as_labels, is_missing, levels_of, read_column, read_numbers
from cearegress.data.plausible import missing_code_notes
from cearegress.data.rows import as_frame
from cearegress.exceptions import CEAError, DataError
from cearegress.io.history import IMPUTED
from cearegress.io.lookup import get_column
from cearegress.prepare.matching import chained_donors


def arms_of(data: pd.DataFrame, treatment: Hashable | None) -> tuple[tuple[Hashable, ...], Array]:
    """The arms in their own order, and each row's position among them (-1 if missing)."""
    column = None if treatment is None else get_column(data, treatment)
    first = None if column is None else next(iter(levels_of(as_labels(column))), None)
    return read_arms(column, first, len(data))


def column_names(columns: Any, treatment: Hashable | None) -> list[Hashable]:
    """The distinct names in ``columns``, without the treatment."""
    names = [name for name in dict.fromkeys(as_list(columns)) if name != treatment]
    if not names:
        raise CEAError("columns must name the variables to impute, and those that predict them.")
    return names


class Imputer:
    """An imputation model: predictive mean matching by chained equations, within each arm."""

    def __init__(
        self, data: Any, treatment: Hashable | None, columns: Any, cycles: int, donors: int
    ) -> None:
        self.data, self._names = as_frame(data), column_names(columns, treatment)
        self._cycles = check_count("cycles", cycles, 1)
        self._donors = check_count("donors", donors, 1)
        self.arms, self.arm = arms_of(self.data, treatment)
        if (self.arm < 0).any():
            raise DataError(
                f"The arm {treatment!r} is missing in {(self.arm < 0).sum():,} rows. Arms are "
                "imputed apart, so fill it in or leave those rows out."
            )
        self._seen = np.array([~is_missing(get_column(self.data, name)) for name in self._names])
        self._values = [
            self._read(name, seen) for name, seen in zip(self._names, self._seen, strict=True)
        ]
        for arm in range(len(self.arms)):
            self._check_donors(arm)

    def described(self, seed: int) -> str:
        """What was imputed, and how."""
        gaps = zip(self._names, (~self._seen).sum(axis=1), strict=True)
        return (
            f"{IMPUTED}{' within arms' * (len(self.arms) > 1)} by chained predictive mean matching "
            f"({self._donors} donors, {self._cycles} cycles, seed {seed}). The imputation model "
            f"held {', '.join(f'{name} ({count:,} missing)' for name, count in gaps)}."
        )

    def _read(self, name: Hashable, seen: Array) -> Array:
        """A column as floats, or as integer codes if categorical. Missing cells hold zero."""
        if not seen.any():
            raise DataError(
                f"Column {name!r} is missing in every row, so it cannot be imputed. Leave it out."
            )
        column = read_column(self.data[name].iloc[seen])
        if isinstance(column, pd.Categorical):
            check_text_covariate(
                name, column, isinstance(self.data[name].dtype, pd.CategoricalDtype)
            )
        else:
            missing_code_notes(name, column, costs=False)
        values = np.zeros(len(seen), dtype=int if isinstance(column, pd.Categorical) else float)
        values[seen] = column.codes if isinstance(column, pd.Categorical) else column
        return values

    def _codings(self, arm: int) -> list[Array]:
        """Each variable as regressors for one arm: standardised numbers, or indicators."""
        codings = []
        for values, seen in zip(self._values, self._seen & (self.arm == arm), strict=True):
            if values.dtype.kind == "i":
                codings.append(1.0 * (values[:, None] == np.unique(values[seen])[1:]))
            elif spread := values[seen].std():
                codings.append(((values - values[seen].mean()) / spread)[:, None])
            else:
                codings.append(np.empty((len(values), 0)))
        return codings

    def _check_donors(self, arm: int) -> None:
        """Refuse an arm with too few observed values to fit a regression and pick donors."""
        seen = self._seen[:, self.arm == arm]
        counts, widths = seen.sum(axis=1), np.zeros(len(seen), dtype=int)
        if counts.all():
            widths[:] = [coding.shape[1] for coding in self._codings(arm)]
        needed = np.maximum(self._donors, widths.sum() - widths + 3)
        for variable in np.flatnonzero((counts < needed) & ~seen.all(axis=1))[:1].tolist():
            raise DataError(
                f"Arm {self.arms[arm]!r} has {counts[variable]} observed values of "
                f"{self._names[variable]!r}, too few donors for this model, which needs "
                f"{needed[variable]}. Use fewer columns or categories."
            )

    def has_donors(self, rows: Array) -> bool:
        """Whether a resample still has an observed value of every variable in every arm."""
        arm, seen = self.arm[rows], self._seen[:, rows]
        return all(seen[:, arm == position].any(axis=1).all() for position in range(len(self.arms)))

    def complete(self, rows: Array, generator: np.random.Generator) -> list[pd.DataFrame]:
        """One completed table for each resample.

        ``rows`` holds positions in the data, shaped (resamples, patients). Every resample must have
        the same arm in the same column.
        """
        source = np.empty((len(self._names), *rows.shape), dtype=np.intp)
        for arm in range(len(self.arms)):
            places = np.flatnonzero(self.arm[rows[0]] == arm)
            own = rows[:, places]
            codings = [coding[own] for coding in self._codings(arm)]
            donors = chained_donors(
                codings, self._seen[:, own], self._cycles, self._donors, generator
            )
            source[:, :, places] = np.take_along_axis(own[None], donors, axis=2)
        incomplete = {n: i for i, n in enumerate(self._names) if not self._seen[i].all()}
        arrays = {name: self.data[name].array for name in incomplete}
        tables = []
        for number, own in enumerate(rows):
            table = self.data.take(own).copy(deep=False)
            for name, variable in incomplete.items():
                table[name] = arrays[name].take(source[variable, number])
            tables.append(table)
        return tables


class Departure:
    """Shifts and scales of imputed values, for data that are missing not at random.

    This is the pattern-mixture adjustment of Leurent et al. (2018), cited in `tipping_point`.
    """

    def __init__(
        self, data: pd.DataFrame, treatment: Hashable | None, shift: Any, scale: Any
    ) -> None:
        arms, arm = arms_of(data, treatment)
        self._changes: dict[Hashable, Array] = {}
        self.notes: list[str] = []
        for side, (label, given) in enumerate((("scale", scale), ("shift", shift))):
            if given is not None and not isinstance(given, Mapping):
                raise CEAError(
                    f"{label} must map columns to a number, or to a number for each arm."
                )
            for name, amounts in (given or {}).items():
                missing = is_missing(get_column(data, name))
                if not missing.any():
                    raise DataError(
                        f"Column {name!r} has no missing values to {label}. Name one that has."
                    )
                self.notes.append(f"Imputed values of {name} have a {label} of {amounts}.")
                change = self._changes.setdefault(
                    name, np.repeat([[1.0], [0.0]], len(data), axis=1)
                )
                for key, amount in (
                    amounts if isinstance(amounts, Mapping) else dict.fromkeys(arms, amounts)
                ).items():
                    if key not in arms:
                        raise CEAError(f"{label} names {key!r}, but the arms are {listing(arms)}.")
                    change[side, missing & (arm == arms.index(key))] = check_number(label, amount)

    def applied(self, table: pd.DataFrame, rows: Array | slice = slice(None)) -> pd.DataFrame:
        """A completed table of these rows of the data, with its imputed values changed."""
        table = table.copy(deep=False)
        for name, (scale, shift) in self._changes.items():
            values = read_numbers(table[name])
            if np.isnan(values).any():
                raise DataError(
                    f"Column {name!r} was not imputed, so it cannot be shifted. Add it to columns."
                )
            table[name] = values * scale[rows] + shift[rows]
        return table


@strict_keywords
def missingness(
    data: pd.DataFrame,
    *,
    treatment: Hashable | None = None,
    columns: Sequence[Hashable] | None = None,
) -> pd.DataFrame:
    """Count the missing values by arm and variable.

    Look at this before choosing an analysis. The row "(any)" counts the patients whom a
    complete-case analysis of these columns would lose.

    Parameters
    ----------
    data : DataFrame
        One row per patient.
    treatment : str, optional
        The arm column.
    columns : list of str, optional
        The variables; by default all.

    Returns
    -------
    DataFrame
        By arm and variable, ending with "(any)": the rows ``n``, how many are ``missing``, and
        their ``share``.

    Examples
    --------
    >>> import cearegress as cea
    >>> visits = cea.datasets.simulate_visits(rng=1)
    >>> cea.missingness(visits, treatment="arm", columns=["u6", "u12"])
                            n  missing  share
    arm         variable
    new therapy u6        200       20  0.100
                u12       200       50  0.250
                (any)     200       70  0.350
    usual care  u6        200       20  0.100
                u12       200       37  0.185
                (any)     200       57  0.285
    """
    data = as_frame(data)
    names = column_names(data.columns if columns is None else columns, treatment)
    arms, arm = arms_of(data, treatment)
    gaps = np.array([is_missing(get_column(data, name)) for name in names])
    gaps = np.vstack([gaps, gaps.any(axis=0)])
    groups = {label: arm == i for i, label in enumerate(arms)} | {"(arm missing)": arm < 0}
    groups = {label: rows for label, rows in groups.items() if rows.any()}
    counts = [(rows.sum(), row[rows].sum()) for rows in groups.values() for row in gaps]
    index = pd.MultiIndex.from_product([list(groups), [*names, "(any)"]], names=["arm", "variable"])
    table = pd.DataFrame(counts, index=index, columns=["n", "missing"])
    return table.assign(share=table["missing"] / table["n"])
