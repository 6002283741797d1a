"""Read the formats that store typed columns: Stata, SAS, SPSS and Parquet."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import listing
from cearegress._optional import require
from cearegress.exceptions import CEAError, DataError
from cearegress.io.dates import as_dates
from cearegress.io.encodings import decode
from cearegress.io.foreign import to_pandas
from cearegress.io.grid import check_size
from cearegress.io.source import Source

FORMATS = {
    "dta": "Stata",
    "sav": "SPSS",
    "xport": "SAS transport",
    "sas7bdat": "SAS",
    "parquet": "Parquet",
}
# Each byte is one character of this encoding, so text read in it can be decoded afresh.
_BYTES = "ISO-8859-1"
_RECORD = 80


@dataclass(frozen=True)
class Stored:
    """A table of codes and values, indexed by line, with its labels apart."""

    table: pd.DataFrame
    value_labels: dict[Any, dict[Any, str]] = field(default_factory=dict)
    variable_labels: dict[Any, str] = field(default_factory=dict)
    # The decimal marks that its numbers showed, if they were text.
    marks: frozenset[str] = frozenset()


def read_stored(source: Source, kind: str, encoding: str | None) -> Stored:
    """The file's columns. Whatever it declares to be missing is NaN."""
    try:
        stored = _parquet(source) if kind == "parquet" else _statistical(source, kind, encoding)
    except CEAError:
        raise
    except Exception as error:  # these readers raise many kinds on a damaged file
        raise DataError(
            f"Cannot read {source.name} as a {FORMATS[kind]} file: {str(error).rstrip('.')}. "
            "Save it again, or as CSV."
        ) from error
    names = stored.table.columns
    if names.has_duplicates:
        raise DataError(
            f"Several columns are called {listing(names[names.duplicated()][:1])}. "
            "Rename all but one."
        )
    return replace(stored, table=stored.table.set_axis(range(1, len(stored.table) + 1)))


def _parquet(source: Source) -> Stored:
    file = require("pyarrow.parquet").ParquetFile(source.open())
    check_size(file.metadata.num_rows * file.metadata.num_columns, source.name)
    table = to_pandas(file.read())
    # An evenly spaced index, such as patients' ids, is stored as a range and not as a column.
    for index in (file.schema_arrow.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and index["name"] is not None and index["name"] not in table:
            table.insert(0, index["name"], range(index["start"], index["stop"], index["step"]))
    # pandas stores row labels as a column. Without a name they are not data.
    unnamed = [name for name in table.columns if re.fullmatch(r"__index_level_\d+__", name)]
    return Stored(table.drop(columns=unnamed))


def _statistical(source: Source, kind: str, encoding: str | None) -> Stored:
    import pyreadstat

    if kind == "xport":
        _check_transport(source)
    if kind == "sav":
        size = pyreadstat.read_sav(source.open(), metadataonly=True, encoding=_BYTES)[1]
        check_size((size.number_rows or 0) * (size.number_columns or 0), source.name)
    # Stata has used UTF-8 since format 118. As a byte-order mark does, that outranks encoding=.
    unicode = re.match(rb"<stata_dta><header><release>(?!117)", source.content)
    if unicode or (encoding is None and kind in ("sav", "sas7bdat")):
        try:
            return _read(source, kind, None)
        except (pyreadstat.ReadstatError, UnicodeError):
            pass  # text may belie the declared encoding; any other fault recurs below
    return _decoded(_read(source, kind, _BYTES), encoding, source.name)


def _check_transport(source: Source) -> None:
    """The format states no number of rows, so its reader notices neither of these."""
    content = source.content
    if len(content) % _RECORD and len(content.rstrip(b"\x1a\r\n")) % _RECORD:
        raise DataError(
            f"Cannot read {source.name}: it does not end on a whole 80-byte record, so it is cut "
            "short or damaged. Get a whole copy."
        )
    if (members := content.count(b"HEADER RECORD*******MEMB")) > 1:
        raise DataError(f"{source.name} holds {members} data sets. Export the trial's alone.")


def _read(source: Source, kind: str, encoding: str | None) -> Stored:
    import pyreadstat

    # pandas reads Stata's long strings in any encoding, and pyreadstat only in UTF-8.
    by_pandas = kind == "dta" and encoding is not None and b"<strls>GSO" in source.content
    table, about = getattr(pyreadstat, f"read_{kind}")(
        source.open(), encoding=encoding, disable_datetime_conversion=True, metadataonly=by_pandas
    )
    if by_pandas:
        table = pd.read_stata(source.open(), convert_categoricals=False, convert_dates=False)
        table = table.set_axis(about.column_names, axis=1)
    columns = {}
    for name, column in table.items():
        storage = about.readstat_variable_types[name]
        if storage != "string":
            whole = storage.startswith("int") and column.notna().all()
            column = column.astype(np.int64 if whole else "f4" if storage == "float" else float)
            column = as_dates(column, kind, about.original_variable_types[name] or "")
        columns[name] = column
    labels = {name: label for name, label in about.column_names_to_labels.items() if label}
    return Stored(pd.DataFrame(columns), about.variable_value_labels, labels)


def _as_utf8(text: str) -> str | None:
    try:
        return text.encode(_BYTES).decode()
    except UnicodeError:
        return None


def _decoded(stored: Stored, encoding: str | None, name: str) -> Stored:
    """Decode names, labels and values that were read as bytes."""
    table = stored.table
    worded = [column for column in table if table[column].dtype.kind == "O"]
    found = [*table.columns, *stored.variable_labels.values()]
    found += [x for labels in stored.value_labels.values() for x in (*labels, *labels.values())]
    found += [x for column in worded for x in table[column].unique()]
    texts = [*dict.fromkeys(x for x in found if isinstance(x, str) and not x.isascii())]
    if not texts:
        return stored
    # Some writers use UTF-8 for long strings alone, or cut a label within a character.
    spelling = {} if encoding else {text: new for text in texts if (new := _as_utf8(text))}
    texts = [text for text in texts if text not in spelling]
    try:
        # Padding keeps the separators from being taken for UTF-16, or a text for its mark.
        content = "".join(f"\0    {text}" for text in texts).encode(_BYTES)
        parts = decode(content, encoding).split("\0    ")[1:]
        spelling |= dict(zip(texts, parts, strict=True))
    except ValueError:
        raise DataError(
            f"The text in {name} is not valid {encoding or 'UTF-8 or Windows-1252'}. "
            "Give the file's encoding=, such as 'cp1250'."
        ) from None

    def spelt(value: Any) -> Any:
        return spelling.get(value, value)

    table = table.copy(deep=False)
    for column in worded:
        table[column] = table[column].map(spelt)
    return Stored(
        table.rename(columns=spelt),
        {
            spelt(column): {spelt(code): spelt(label) for code, label in labels.items()}
            for column, labels in stored.value_labels.items()
        },
        {spelt(column): spelt(label) for column, label in stored.variable_labels.items()},
    )
