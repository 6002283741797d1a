"""An imputation model checked against its data, and the completed tables that it makes."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import as_list, check_choice, check_count, strict_keywords
from cearegress._arrays import Array
from cearegress.data.arms import read_arms
from cearegress.data.checks import check_text_covariate
from cearegress.data.columns import as_labels, is_missing, levels_of, read_column
from cearegress.data.plausible import missing_code_notes
from cearegress.data.rows import as_frame
from cearegress.exceptions import CEAError, DataError
from cearegress.io.history import IMPUTED, with_imputation_model
from cearegress.io.lookup import get_column
from cearegress.prepare import imputation_checks as checks
from cearegress.prepare.deaths import Deaths
from cearegress.prepare.imputation_steps import DEATH_PERIODS, Planner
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
    """An imputation model: predictive mean matching by chained equations, within each arm.

    ``cluster`` numbers each patient's cluster, if the regressions have two levels. ``doubts`` are
    the warnings that the data gave.
    """

    def __init__(
        self,
        data: Any,
        treatment: Hashable | None,
        columns: Any,
        cycles: int,
        donors: int,
        *,
        cluster: Hashable | None = None,
        death: Hashable | None = None,
        times: Any = None,
        death_period: str = "matched",
    ) -> None:
        self.data, self._treatment, self._cluster_name = as_frame(data), treatment, cluster
        self._cycles = check_count("cycles", cycles, 1)
        self._donors = check_count("donors", donors, 1)
        self._pro_rata = check_choice("death_period", death_period, DEATH_PERIODS) == "pro-rata"
        self.arms, self.arm = arms_of(self.data, treatment)
        if (self.arm < 0).any():
            raise DataError(
                f"The arm {treatment!r} is missing in {(self.arm < 0).sum():,} rows. Arms are "
                "imputed apart, so fill it in or leave those rows out."
            )
        self.cluster = checks.read_clusters(self.data, cluster, self.arms, self.arm)
        self.deaths = Deaths(self.data, death, times)
        named = column_names(columns, treatment)
        self._names = column_names([name for name in named if name not in (cluster, death)], None)
        self.deaths.check_among(self._names)
        blank = np.array([is_missing(get_column(self.data, name)) for name in self._names])
        dead = np.array([self.deaths.after(name) for name in self._names])
        self._seen, self._gaps, self._zeros = ~blank & ~dead, blank & ~dead, blank & dead
        self._values = [self._read(variable) for variable in range(len(self._names))]
        planner = Planner(self._names, self._seen, self._gaps, self.deaths, self._pro_rata)
        self._steps = []
        for arm, label in enumerate(self.arms):
            widths = np.array([coding.shape[1] for coding in self._codings(arm)])
            self._steps.append(
                planner.steps(self.arm == arm, label, widths, self._donors, cluster is not None)
            )
        self.doubts = self._checked()

    def _checked(self) -> list[str]:
        """Refuse what the model would get wrong, and warn of what it may."""
        variables = [
            checks.Variable(*parts)
            for parts in zip(self._names, self._values, self._seen, self._gaps, strict=True)
        ]
        if self.cluster is not None:
            checks.check_patient_level(variables, self._cluster_name, self.cluster, self.arm)
        return [
            *checks.long_table_notes(self.data, self._cluster_name, self.arm),
            *checks.empty_category_notes(self.data, variables, self.arms, self.arm),
            *checks.death_notes(variables, self.deaths),
        ]

    def described(self, seed: int) -> list[str]:
        """What was imputed, and how."""
        gaps = zip(self._names, self._gaps.sum(axis=1), strict=True)
        held = ", ".join(f"{name} ({count:,} missing)" for name, count in gaps)
        if self.cluster is not None:
            held += f", with a random intercept for each {self._cluster_name}"
        return [
            f"{IMPUTED}{' within arms' * (len(self.arms) > 1)} by chained predictive mean matching "
            f"({self._donors} donors, {self._cycles} cycles, seed {seed}). The imputation model "
            f"held {held}.",
            *self.deaths.described(int(self._zeros.sum()), self._pro_rata),
        ]

    def recorded(self, table: pd.DataFrame) -> pd.DataFrame:
        """A completed table, with a record of this model for `pool` to check."""
        coded = {n: v.dtype.kind == "i" for n, v in zip(self._names, self._values, strict=True)}
        return with_imputation_model(
            table,
            treatment=self._treatment,
            numbers=[name for name in coded if not coded[name]],
            categories=[name for name in coded if coded[name]],
            cluster=self._cluster_name,
            death=self.deaths.name,
            filled=[name for name, gaps in zip(self._names, self._gaps, strict=True) if gaps.any()],
        )

    def _read(self, variable: int) -> Array:
        """A column as floats, or as integer codes if categorical. Other cells hold zero."""
        name, seen = self._names[variable], self._seen[variable]
        if not seen.any():
            if not self._gaps[variable].any():  # everybody had died
                return np.zeros(len(seen))
            living = "" if self._gaps[variable].all() else " of a living patient"
            raise DataError(
                f"Column {name!r} is missing in every row{living}, so it cannot be imputed. "
                "Leave it out."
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
        in_arm = self._seen & (self.arm == arm)
        for name, values, known in zip(self._names, self._values, in_arm, strict=True):
            # The cost of dying can dwarf the survivors' costs, so it must not set their scale.
            whole = known & ~self.deaths.during(name)
            seen = whole if whole.any() and np.ptp(values[whole]) else known
            if values.dtype.kind == "i":
                codings.append(1.0 * (values[:, None] == np.unique(values[seen])[1:]))
            elif seen.any() and (spread := values[seen].std()):
                codings.append(((values - values[seen].mean()) / spread)[:, None])
            else:
                codings.append(np.empty((len(values), 0)))
        return codings

    def has_donors(self, rows: Array) -> bool:
        """Whether a resample still has a donor for every value that it lacks."""
        return len(np.unique(self.arm[rows])) == len(self.arms) and all(
            step.seen[rows].any() or not step.wanted[rows].any()
            for steps in self._steps
            for step in steps
        )

    def complete(
        self, resamples: Sequence[Array], generator: np.random.Generator
    ) -> list[pd.DataFrame]:
        """One completed table for each resample, which holds positions in the data."""
        return self._run(resamples, generator, traced=False)[0]

    def history(
        self, resamples: Sequence[Array], generator: np.random.Generator
    ) -> list[list[pd.DataFrame]]:
        """The completed tables as they stand after each cycle."""
        return self._run(resamples, generator, traced=True)

    def _run(
        self, resamples: Sequence[Array], generator: np.random.Generator, traced: bool
    ) -> list[list[pd.DataFrame]]:
        stages = [
            [np.tile(rows, (len(self._names), 1)) for rows in resamples]
            for _ in range(self._cycles if traced else 1)
        ]
        for arm, steps in enumerate(self._steps):
            places = [np.flatnonzero(self.arm[rows] == arm) for rows in resamples]
            # Resamples of clusters differ in size, so the shorter ones are padded.
            sizes = np.array([len(place) for place in places])
            real = np.arange(sizes.max()) < sizes[:, None]
            own = np.zeros(real.shape, dtype=np.intp)
            own[real] = np.concatenate([r[p] for r, p in zip(resamples, places, strict=True)])
            history: list[Array] = []
            last = chained_donors(
                [coding[own] for coding in self._codings(arm)],
                [step.of_rows(own, real) for step in steps],
                None if self.cluster is None else copies_apart(self.cluster, own, real),
                self._cycles,
                self._donors,
                generator,
                history if traced else None,
            )
            for sources, donors in zip(stages, history or [last], strict=True):
                for number, (source, place) in enumerate(zip(sources, places, strict=True)):
                    source[:, place] = own[number, donors[:, number, : len(place)]]
        return [self._tables(resamples, sources) for sources in stages]

    def _tables(self, resamples: Sequence[Array], sources: list[Array]) -> list[pd.DataFrame]:
        # One long table is filled and then cut, since pandas is slow to set each table's columns.
        rows, source = np.concatenate(resamples), np.hstack(sources)
        table = self.data.take(rows).copy(deep=False)
        for variable in np.flatnonzero((self._gaps | self._zeros).any(axis=1)):
            name = self._names[variable]
            values = self.data[name].array
            if self._zeros[variable].any():
                values = values.copy()
                values[self._zeros[variable]] = False if values.dtype.kind == "b" else 0
            cut_short = self._gaps[variable] & self.deaths.during(name) & self._pro_rata
            table[name] = values.take(source[variable])
            if cut_short.any():
                share = np.where(cut_short, self.deaths.share_lived(name), 1.0)
                table[name] = table[name].to_numpy(dtype=float) * share[rows]
        tables, start = [], 0
        for own in resamples:
            tables.append(table.iloc[start : (start := start + len(own))].copy(deep=False))
            tables[-1].index = self.data.index.take(own)
        return tables


def copies_apart(cluster: Array, rows: Array, real: Array) -> Array:
    """Number the clusters in each resample of ``rows``, so that one drawn twice is two."""
    codes = np.zeros(rows.shape, dtype=np.intp)
    for own, drawn, counted in zip(codes, rows, real, strict=True):
        order = np.argsort(drawn[counted], kind="stable")
        patients = drawn[order]
        copy = np.arange(len(order)) - np.searchsorted(patients, patients)
        own[order] = np.unique(cluster[patients] * len(order) + copy, return_inverse=True)[1]
    return codes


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
