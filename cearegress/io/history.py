"""Notes on how a table was made, which travel with it into the summary and the report."""

from collections.abc import Iterable

import pandas as pd

_KEY = "cearegress_notes"
IMPUTED = "Missing values were imputed"


def history(table: pd.DataFrame) -> tuple[str, ...]:
    """The table's notes."""
    return tuple(table.attrs.get(_KEY, ()))


def with_history(table: pd.DataFrame, notes: Iterable[str]) -> pd.DataFrame:
    """A table of our own making, with notes added in place."""
    if combined := [*history(table), *notes]:
        table.attrs = {**table.attrs, _KEY: combined}
    return table
