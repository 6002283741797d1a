"""Which cells of a table are observed, missing or after death, and summaries of them."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import listing
from cearegress._arrays import Array
from cearegress.data.columns import is_missing, read_column, read_numbers
from cearegress.data.rows import as_frame
from cearegress.exceptions import CEAError, DataError
from cearegress.io.lookup import get_column
from cearegress.prepare.deaths import Deaths
from cearegress.prepare.imputation import arms_of, column_names

STATES = ("observed", "missing", "dead")


class Gaps:
    """The state of each cell. ``seen`` and ``missing`` flag living patients' cells, by column."""

    def __init__(
        self,
        data: Any,
        columns: Any,
        treatment: Hashable | None,
        cluster: Hashable | None,
        death: Hashable | None,
        times: Any,
    ) -> None:
        self.data, self.treatment, self.cluster = as_frame(data).copy(), treatment, cluster
        named = column_names(columns, treatment)
        self.names = column_names([name for name in named if name not in (cluster, death)], None)
        self.arms, self.arm = arms_of(self.data, treatment)
        for name in (treatment, cluster):
            if name is not None and (lost := is_missing(get_column(self.data, name)).sum()):
                raise DataError(
                    f"Column {name!r} is missing in {lost:,} rows. Fill it in, or leave them out."
                )
        self.deaths = Deaths(self.data, death, times)
        self.deaths.check_among(self.names)
        blank = {name: is_missing(get_column(self.data, name)) for name in self.names}
        self.seen = {name: ~own & ~self.deaths.after(name) for name, own in blank.items()}
        self.missing = {name: own & ~self.deaths.after(name) for name, own in blank.items()}

    def incomplete(self) -> list[Hashable]:
        """The columns in which a living patient lacks a value. There must be one."""
        if not (names := [name for name in self.names if self.missing[name].any()]):
            raise DataError(
                f"No living patient lacks a value of {listing(self.names)}. Pass the data as they "
                "were before imputation, with their gaps as NaN."
            )
        return names

    def patterns(self) -> list[tuple[Hashable, list[str], int, float]]:
        """Each arm's patterns, commonest first: the states, their patients and their share."""
        states = np.column_stack(
            [np.select([self.seen[name], self.missing[name]], [0, 1], 2) for name in self.names]
        )
        rows = []
        for arm, label in enumerate(self.arms):
            found, counts = np.unique(states[self.arm == arm], axis=0, return_counts=True)
            for i in np.argsort(-counts, kind="stable"):
                own = [STATES[state] for state in found[i]]
                rows.append((label, own, int(counts[i]), counts[i] / counts.sum()))
        return rows

    def measures(self, name: Hashable, tables: Sequence[pd.DataFrame]) -> dict[Hashable, Array]:
        """A column of each table as numbers, shaped (tables, rows); a category as indicators."""
        if not self.seen[name].any():
            raise DataError(f"Column {name!r} has no observed value. Leave it out of columns.")
        known = read_column(self.data[name].iloc[self.seen[name]])
        if not isinstance(known, pd.Categorical):
            return {name: np.array([read_numbers(table[name]) for table in tables])}
        labels = np.array([table[name].to_numpy(dtype=object, na_value=None) for table in tables])
        levels = dict.fromkeys([*known.categories, *labels[:, self.missing[name]].ravel()])
        return {f"{name}[{level}]": 1.0 * (labels == level) for level in levels}

    def completed(self, tables: Any) -> list[pd.DataFrame]:
        """Check that these are copies of the data with the same observed values."""
        tables = list(tables) if np.iterable(tables) else []
        index = self.data.index
        if not tables or not all(
            isinstance(table, pd.DataFrame) and table.index.equals(index) for table in tables
        ):
            raise CEAError("imputations must be a list of completed copies of data, row for row.")
        for name in self.incomplete():
            for table in tables:
                if is_missing(get_column(table, name))[self.missing[name]].any():
                    raise DataError(
                        f"Column {name!r} still has gaps in a completed table. Impute it, leave it "
                        "out of columns, or pass death= and times= if those patients had died."
                    )
            for values in self.measures(name, [self.data, *tables]).values():
                seen = values[:, self.seen[name]]
                # Tables that have been through a file may have lost some digits.
                if not np.allclose(seen, seen[0], rtol=1e-5, atol=1e-5 * np.abs(seen[0]).max()):
                    raise DataError(
                        f"The observed values of {name!r} differ in a completed table. Pass copies "
                        "of these data, with their rows in the same order."
                    )
        return tables
