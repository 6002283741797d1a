"""Notes on how a table was made, which travel with it into the summary and the report."""

import json
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import pandas as pd

_KEY = "cearegress_notes"
_IMPUTATION = "cearegress_imputation"
_MODEL = "cearegress_imputation_model"
IMPUTED = "Missing values were imputed"


def history(table: pd.DataFrame) -> tuple[str, ...]:
    """The table's notes."""
    return tuple(table.attrs.get(_KEY, ()))


def imputation_steps(table: pd.DataFrame) -> tuple[str, ...]:
    """Those of its notes that say how missing values were filled in, and then changed."""
    return tuple(table.attrs.get(_IMPUTATION, ()))


def with_imputation(table: pd.DataFrame, steps: Sequence[str]) -> pd.DataFrame:
    """A completed table of our own making, with these steps among its notes."""
    table.attrs = {**table.attrs, _IMPUTATION: [*imputation_steps(table), *steps]}
    return with_history(table, steps)


def with_imputation_model(
    table: pd.DataFrame,
    *,
    treatment: Hashable | None,
    numbers: Iterable[Hashable],
    categories: Iterable[Hashable] = (),
    cluster: Hashable | None = None,
    modifiers: Iterable[Hashable] | None = None,
    death: Hashable | None = None,
    filled: Iterable[Hashable] | None = None,
) -> pd.DataFrame:
    """A completed table of our own making, with a record of what its imputation model held.

    `pool` compares the record with the analysis. ``numbers`` and ``categories`` name the model's
    columns, imputed or complete, by how they entered it. ``modifiers`` are those whose effect could
    differ between arms: by default all, as when each arm is imputed on its own. ``death`` is the
    column of times after which values were set to zero, and ``filled`` names those that had gaps.
    """
    record = {
        "treatment": None if treatment is None else str(treatment),
        # The counts of distinct values tell a column made categorical later from one cut in bands.
        "numbers": {str(name): int(table[name].nunique()) for name in numbers},
        "categories": [str(name) for name in categories],
        "cluster": None if cluster is None else str(cluster),
        "modifiers": None if modifiers is None else [str(name) for name in modifiers],
        "death": None if death is None else str(death),
        "filled": None if filled is None else [str(name) for name in filled],
        "columns": [str(name) for name in table.columns],
    }
    # pandas copies attrs deeply in every operation, which costs nothing for one string.
    table.attrs = {**table.attrs, _MODEL: json.dumps(record)}
    return table


def imputation_model(table: pd.DataFrame) -> dict[str, Any] | None:
    """The record left by `with_imputation_model`, if the table has one."""
    return json.loads(table.attrs[_MODEL]) if _MODEL in table.attrs else None


def imputation_in(notes: Iterable[str]) -> tuple[str, ...]:
    """The same steps, for results and records of format 1, which kept only the notes."""
    return tuple(note for note in notes if note.startswith((IMPUTED, "Imputed values of ")))


def with_history(table: pd.DataFrame, notes: Iterable[str]) -> pd.DataFrame:
    """A table of our own making, with notes added in place."""
    if combined := [*history(table), *notes]:
        table.attrs = {**table.attrs, _KEY: combined}
    return table
