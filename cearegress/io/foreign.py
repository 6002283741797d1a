"""Bring polars and Arrow tables and vectors into pandas, without importing either package."""

import sys
from typing import Any

import pandas as pd


def to_pandas(data: Any) -> Any:
    """A polars or Arrow table as a DataFrame, and such a vector as a Series. Others pass."""
    if polars := sys.modules.get("polars"):
        if isinstance(data, polars.LazyFrame):
            data = data.collect()
        if isinstance(data, polars.DataFrame):
            return pd.DataFrame({item.name: _from_polars(item, polars) for item in data})
        if isinstance(data, polars.Series):
            return _from_polars(data, polars)
    if arrow := sys.modules.get("pyarrow"):
        if isinstance(data, arrow.RecordBatchReader):
            data = data.read_all()
        if isinstance(data, arrow.Table | arrow.RecordBatch):
            columns = [_from_arrow(column, arrow) for column in data.columns]
            # By position, since Arrow allows a name twice.
            return pd.DataFrame(dict(enumerate(columns))).set_axis(data.schema.names, axis=1)
        if isinstance(data, arrow.Array | arrow.ChunkedArray):
            return _from_arrow(data, arrow)
    return data


def by_position(values: Any) -> Any:
    """A polars or Arrow vector as an array, which has no row labels to align. Others pass."""
    converted = to_pandas(values)
    return converted.array if converted is not values and converted.ndim == 1 else converted


def _from_polars(column: Any, polars: Any) -> pd.Series:
    # polars' own to_pandas needs pyarrow, and orders a Categorical by first appearance.
    if column.dtype == polars.Enum:
        values = pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list())
    elif column.dtype == polars.Decimal:
        values = column.cast(polars.Float64).to_numpy()
    elif column.dtype.is_numeric() or column.dtype.is_temporal():
        values = column.to_numpy()
    else:
        values = column.to_list()
    return pd.Series(values, name=column.name or None)


def _from_arrow(column: Any, arrow: Any) -> pd.Series:
    values = column.to_pandas(date_as_object=False).rename(None)
    return values.astype(float) if arrow.types.is_decimal(column.type) else values
