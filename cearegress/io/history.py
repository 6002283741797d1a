"""Notes on how a table was made, which travel with it into the summary and the report."""

from collections.abc import Iterable, Sequence

import pandas as pd

_KEY = "cearegress_notes"
_IMPUTATION = "cearegress_imputation"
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


def imputation_in(notes: Iterable[str]) -> tuple[str, ...]:
    """The same steps, for results and records of format 1, which kept only the notes."""
    return tuple(note for note in notes if note.startswith((IMPUTED, "Imputed values of ")))


def with_history(table: pd.DataFrame, notes: Iterable[str]) -> pd.DataFrame:
    """A table of our own making, with notes added in place."""
    if combined := [*history(table), *notes]:
        table.attrs = {**table.attrs, _KEY: combined}
    return table
