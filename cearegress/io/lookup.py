"""Find a table's column by its name."""

from collections.abc import Hashable, Iterable

import pandas as pd

from cearegress._arguments import listing, suggestion
from cearegress.exceptions import DataError


def get_column(data: pd.DataFrame, name: Hashable) -> pd.Series:
    """The one column of this name."""
    if name not in data.columns:
        raise DataError(
            f"The data have no column {name!r}.{suggestion(name, data.columns)} "
            f"The columns are {listing(data.columns, most=20)}."
        )
    column = data[name]
    if isinstance(column, pd.DataFrame):
        raise DataError(f"Several columns are called {name!r}. Rename or drop all but one.")
    return column


def spelt_as(name: Hashable, names: Iterable[Hashable]) -> Hashable:
    """The name itself if it is among ``names``, or else the one that differs only by case."""
    known = list(names)
    if name in known:
        return name
    matches = [item for item in known if str(item).casefold() == str(name).casefold()]
    if len(matches) > 1:
        raise DataError(f"{name!r} could mean the columns {listing(matches)}. Spell it as one is.")
    return matches[0] if matches else name
