"""What a file said about its columns: variable labels, and the codes behind value labels."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

# Keys of DataFrame.attrs. Each holds a dict by column, of built-in types.
VARIABLE_LABELS = "variable_labels"
VALUE_LABELS = "value_labels"
STRAY_TEXT = "cearegress_stray_text"

_ATTRIBUTE = "_cearegress_origin"


@dataclass(frozen=True)
class Origin:
    """Where a categorical came from.

    ``codes`` gives the file's code for each label, ``strays`` the line of each text that kept the
    column from being read as numbers, and ``rows`` the row label of each value.
    """

    codes: Mapping[Any, Any]
    strays: Mapping[str, int]
    rows: pd.Index | None = None


def with_origin(labels: pd.Categorical, origin: Origin) -> pd.Categorical:
    """Mark a categorical of our own making, in place."""
    # pandas drops attrs in a merge, and they do not follow a renamed column. The categories are
    # immutable and shared by every copy of the column, so a mark on them survives both.
    setattr(labels.categories, _ATTRIBUTE, origin)
    return labels


def origin_of(labels: pd.Categorical) -> Origin:
    """What is known of a categorical's origin."""
    return getattr(labels.categories, _ATTRIBUTE, Origin({}, {}))


def value_codes(column: pd.Series) -> Mapping[Any, Any]:
    """The file's code for each of a column's labels, or nothing. Their order is never used."""
    if isinstance(column.dtype, pd.CategoricalDtype) and (codes := origin_of(column.array).codes):
        return codes
    return {label: code for code, label in recorded(column, VALUE_LABELS).items()}


def recorded(column: pd.Series, key: str) -> Mapping[Any, Any]:
    """The column's entry under one key of ``attrs``, which other programs may also write."""
    entries = column.attrs.get(key)
    entry = entries.get(column.name) if isinstance(entries, Mapping) else None
    return entry if isinstance(entry, Mapping) else {}


def variable_labels(table: pd.DataFrame) -> dict[str, str]:
    """The labels that a file gave to the table's columns."""
    given = table.attrs.get(VARIABLE_LABELS)
    items = given.items() if isinstance(given, Mapping) else ()
    return {str(name): text for name, text in items if isinstance(text, str) and name in table}


def is_binary(codes: Mapping[Any, Any], levels: tuple[Any, ...]) -> bool:
    """Whether these labels stand for 0 and 1. A lone 1 of a 1/2 coding does not."""
    return 0 in codes.values() and all(codes.get(level) in (0, 1) for level in levels)


def renamed(table: pd.DataFrame, names: Mapping[Hashable, Hashable]) -> pd.DataFrame:
    """A table from `read_trial` with columns renamed, in its ``attrs`` too."""
    table = table.rename(columns=names)
    table.attrs = table.attrs | {
        key: {names.get(name, name): entry for name, entry in table.attrs[key].items()}
        for key in (VARIABLE_LABELS, VALUE_LABELS, STRAY_TEXT)
        if key in table.attrs
    }
    return table
