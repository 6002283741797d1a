"""Decide whether a column with value labels holds categories or numbers."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

import pandas as pd

from cearegress._arguments import listing
from cearegress.exceptions import FileWarning, warn
from cearegress.io.labels import Origin, with_origin

_UNKNOWN = re.compile(
    r"(?i)missing|refus|declin|unknown|unavailable|inapplicable|withdr|lost to|^(n/?a|dk)$|"
    r"(not|n't|n\u2019t) (know|applic|avail|ask|answer|record|stated|collect|done|report)|"
    r"no (answer|response|data)"
)
_NINES = re.compile(r"9+[6-9]|8{2,}|7{2,}")


def distinct_labels(labels: Mapping[Any, str], column: pd.Series) -> dict[Any, str]:
    """A column's labels by code. Codes in use that share a label are kept apart."""
    worded = column.dtype.kind == "O"
    # Text among a numeric column's codes is the letter of an extended missing value.
    kept = {
        int(code) if isinstance(code, float) and code.is_integer() else code: label
        for code, label in labels.items()
        if isinstance(code, str) == worded and code == code and label.strip()
    }
    used = set(column.unique().tolist())
    uses = Counter(label for code, label in kept.items() if code in used)
    return {
        code: f"{label} ({code})" if uses[label] > 1 else label
        for code, label in sorted(kept.items())
        if code in used or not uses[label]
    }


def without(column: pd.Series, labels: Mapping[Any, str], missing: Collection[str]) -> pd.Series:
    """The codes, but NaN where the label is among ``missing``."""
    return column.mask(column.isin([code for code in labels if labels[code].strip() in missing]))


def with_labels(column: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """Labels in the order of their codes if every value has one, and otherwise the codes."""
    values = column.dropna().unique().tolist()
    named = sorted(value for value in values if value in labels)
    if not named:
        return column
    if len(named) < len(values):
        if column.dtype.kind != "O":
            _warn_of_doubts(column, labels, named, [x for x in values if x not in labels])
        return column
    categories = pd.Categorical.from_codes(
        pd.Index(named).get_indexer(column), [labels[code] for code in named], ordered=True
    )
    codes = {label: code for code, label in labels.items()}
    return pd.Series(with_origin(categories, Origin(codes, {})), index=column.index)


def _warn_of_doubts(
    column: pd.Series, labels: Mapping[Any, str], named: list[float], plain: list[float]
) -> None:
    """A label on a top code or a scale's end is harmless. Two other kinds are not."""
    name, low, high = column.name, min(plain), max(plain)
    for code in named:
        apart = code < 0 <= low or (code > 2 * high and _NINES.fullmatch(f"{code:.15g}"))
        if _UNKNOWN.search(labels[code]) or (apart and f"{abs(code):.15g}" not in labels[code]):
            warn(
                f"Column {name!r} holds {code:.15g}, labelled {labels[code]!r}, in "
                f"{(column == code).sum():,} rows, and it was read as a number. If it marks a "
                f"missing value, give missing={code:.15g} beside any other codes; if not, give "
                f"codes={name!r}.",
                FileWarning,
            )
            return
    if len(named) >= 2 * len(plain):
        warn(
            f"Column {name!r} has value labels, but none for {listing(sorted(plain))}, so it was "
            f"read as numbers. If it holds categories, give text={name!r}; if not, give "
            f"codes={name!r}.",
            FileWarning,
        )
