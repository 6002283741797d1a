"""Read one pandas column, of any dtype, as numbers or as labels."""

import re
import unicodedata
from collections.abc import Hashable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from cearegress._arguments import listing
from cearegress._arrays import Array, looked_up, row_chunks
from cearegress.exceptions import DataError
from cearegress.io.labels import (
    STRAY_TEXT,
    Origin,
    is_binary,
    origin_of,
    recorded,
    value_codes,
    with_origin,
)
from cearegress.io.stray_text import why_text

Column: TypeAlias = Array | pd.Categorical

# With more distinct values than this, numbers are a measurement rather than codes.
MOST_CODES = 10
_NARROW = 100

_NUMBER = r"[^\w]*\d[\d.,' \u00a0\u202f]*([eE][-+]?\d+)?[^\w]*"
_NUMBER_WITH_UNIT = rf"(GBP|USD|EUR|CHF|AUD|CAD|NZD|[A-Z]{{1,2}}\$)?{_NUMBER}[a-zA-Z/]{{0,6}}"


def is_missing(column: pd.Series) -> Array:
    """Flag missing values, including NaN stored inside nullable and Arrow floats."""
    if types.is_float_dtype(column.dtype):
        return np.isnan(column.to_numpy(dtype=float, na_value=np.nan))
    return column.isna().to_numpy(dtype=bool)


def finite_range(column: pd.Series) -> tuple[float, float] | None:
    """The lowest and highest value, if a column holds nothing but finite NumPy floats."""
    if column.dtype != np.float64:
        return None
    ends = (values := column.to_numpy()).min(), values.max()
    return ends if np.isfinite(ends).all() else None


def kept(column: pd.Series, keep: Array | slice) -> pd.Series:
    """The rows of a column that a mask keeps; a slice stands for all of them."""
    return column if isinstance(keep, slice) else column.iloc[keep]


def read_column(column: pd.Series) -> Column:
    """Copy a column without missing values into a NumPy array, or a categorical for labels."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _traced(as_labels(column), column)
    if types.is_bool_dtype(dtype):
        return column.to_numpy(dtype=bool, copy=True)
    if types.is_integer_dtype(dtype):
        return column.to_numpy(dtype=np.int64, copy=True)
    if types.is_float_dtype(dtype):
        return _finite(column.to_numpy(dtype=float, copy=True), column)
    if dtype.kind in "mMc":
        raise DataError(
            f"Column {column.name!r} holds {dtype} values such as {column.iloc[0]}. "
            "Convert it to plain numbers, for example days since randomisation."
        )
    labels = as_labels(column)
    levels = levels_of(labels)
    if all(isinstance(level, bool) for level in levels):
        return column.to_numpy(dtype=bool, copy=True)
    if all(isinstance(level, Real | Decimal) for level in levels):
        return _finite(np.array(levels, dtype=float)[labels.codes], column)
    return _traced(labels, column)


def _traced(labels: pd.Categorical, column: pd.Series) -> pd.Categorical:
    origin = Origin(value_codes(column), recorded(column, STRAY_TEXT), column.index)
    return with_origin(labels, origin)


def _finite(values: Array, column: pd.Series) -> Array:
    infinite = np.isinf(values)
    if infinite.any():
        first = int(infinite.argmax())
        raise DataError(
            f"Column {column.name!r} holds {values[first]} in row "
            f"{listing([column.index[first]])} ({infinite.sum():,} such in all). "
            "Correct these values, or set them to NaN to leave the rows out."
        )
    return values


def read_numbers(column: pd.Series) -> Array:
    """A column as floats, with NaN where it is missing."""
    if types.is_float_dtype(column.dtype):
        return _finite(column.to_numpy(dtype=float, na_value=np.nan, copy=True), column)
    present = ~is_missing(column)
    values = np.full(len(column), np.nan)
    if present.any():
        values[present] = as_numbers(column.name, read_column(column.iloc[present]))
    return values


def as_numbers(name: Hashable, column: Column) -> Array:
    """A column that must hold numbers, as floats. A file's labels of 0 and 1 stand for those."""
    if not isinstance(column, pd.Categorical):
        return column.astype(float, copy=False)
    levels = levels_of(column)
    text = [level for level in levels if not isinstance(level, int | float)]
    if not text:
        return np.array(levels, dtype=float)[column.codes]
    if is_binary(codes := origin_of(column).codes, levels):
        return np.array([codes[level] for level in levels], dtype=float)[column.codes]
    raise DataError(f"Column {name!r} is held as text. {why_text(name, column)}")


def as_flags(name: Hashable, column: Column, meaning: str) -> Array:
    """A column that must be coded 0/1 or Boolean."""
    if isinstance(column, pd.Categorical) and (origin_of(column).codes or origin_of(column).strays):
        column = as_numbers(name, column)
    wrong = (np.asarray(column) != 0) & (np.asarray(column) != 1)
    if wrong.any():
        raise DataError(
            f"Column {name!r} holds {listing(np.asarray(column)[wrong][:1])}, but must be coded "
            f"0/1 or Boolean, with 1 for {meaning}. Recode it."
        )
    return np.asarray(column) == 1


def as_labels(values: Any) -> pd.Categorical:
    """A categorical of the levels in use: in a categorical's own order, otherwise sorted."""
    series = values if isinstance(values, pd.Series) else pd.Series(values)
    ordered = False
    if isinstance(series.dtype, pd.CategoricalDtype):
        codes, ordered = series.array.codes, bool(series.dtype.ordered)
        levels = [_plain_label(level) for level in series.dtype.categories]
        order = _in_use(codes, len(levels))
    elif span := _narrow_range(series):
        codes, levels = np.empty(len(series), np.int8), list(span)
        np.subtract(series.to_numpy(), span.start, out=codes, casting="unsafe")
        order = _in_use(codes, len(levels))
    else:
        try:
            codes, uniques = factorized(series)
        except (TypeError, NotImplementedError):
            raise DataError(
                f"Column {series.name!r} holds values such as {series.iloc[0]!r}. "
                "Give it one number or label per patient."
            ) from None
        levels = [_plain_label(level) for level in uniques]
        order = sorted(range(len(levels)), key=lambda i: _sort_key(levels[i]))
    if order == list(range(len(levels))):
        return from_codes(codes.copy(), levels, ordered)
    # The spare last entry keeps the missing code, -1, missing.
    recode = np.full(len(levels) + 1, -1, np.min_scalar_type(-len(levels) - 2))
    recode[order] = np.arange(len(order))
    return from_codes(looked_up(recode, codes), [levels[i] for i in order], ordered)


def factorized(column: pd.Series) -> tuple[Array, Any]:
    """Codes in order of appearance, and their values."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        # By default pandas sizes its table for all values to differ, which is slow if they do not.
        return pd.factorize(column.to_numpy(), size_hint=_NARROW)
    return pd.factorize(column)


def _narrow_range(series: pd.Series) -> range | None:
    """The range of a column of integers, if it is so narrow that they can serve as codes."""
    if not isinstance(series.dtype, np.dtype) or series.dtype.kind != "i" or not len(series):
        return None
    low, high = int(series.to_numpy().min()), int(series.to_numpy().max())
    return range(low, high + 1) if high - low < _NARROW else None


def _in_use(codes: Array, count: int) -> list[int]:
    """The codes that occur. The first rows usually show that all do."""
    seen = np.zeros(count + 1, dtype=bool)
    for rows in row_chunks(len(codes), 32):
        seen[codes[rows]] = True
        if seen[:count].all():
            break
    return np.flatnonzero(seen[:count]).tolist()


def from_codes(codes: Array, levels: Sequence[Any], ordered: bool = False) -> pd.Categorical:
    """A categorical whose levels stay the Python objects that they are."""
    categories = pd.Index(list(levels), dtype=object, tupleize_cols=False)
    return pd.Categorical.from_codes(codes, categories=categories, ordered=ordered)


def levels_of(labels: pd.Categorical) -> tuple[Any, ...]:
    """The levels of a categorical as Python objects."""
    return tuple(labels.categories.tolist())


def _plain_label(label: Any) -> Any:
    label = label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label
    # A missing value turns a column of integer codes into floats; the labels should not change.
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _sort_key(label: Any) -> tuple[int, Any]:
    return (0, label) if isinstance(label, Real) else (1, str(label))


def number_like(levels: Sequence[Any]) -> list[Any]:
    """The levels that read as numbers. A few with units, such as doses, are taken as labels."""
    pattern = _NUMBER_WITH_UNIT if len(levels) > MOST_CODES else _NUMBER
    return [level for level in levels if re.fullmatch(pattern, str(level))]


def check_not_blank(name: Hashable, levels: Sequence[Any]) -> None:
    """Refuse empty text, which is neither a label nor marked as missing."""
    for level in levels:
        if isinstance(level, str) and not level.strip():
            raise DataError(
                f"Column {name!r} holds the blank label {level!r}. "
                "Fill it in, or set it to NaN to mark those values as missing."
            )


def lookalikes(levels: Sequence[Any]) -> tuple[Any, Any] | None:
    """The first two labels that differ only by case, spaces, width or a full stop."""
    seen: dict[str, Any] = {}
    for level in levels:
        key = "".join(unicodedata.normalize("NFKC", str(level)).split()).casefold().rstrip(".")
        if key in seen:
            return seen[key], level
        seen[key] = level
    return None
