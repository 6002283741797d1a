"""Find the table among a sheet's or a file's cells."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import listing
from cearegress.exceptions import DataError, FileWarning, warn
from cearegress.io.sheets import Uncalculated
from cearegress.io.summaries import refuse_labelled

MOST_CELLS = 50_000_000
_SEARCHED_ROWS = 100
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))


def check_size(cells: int, name: str, most: int | None = None) -> None:
    """Refuse a table that would exhaust memory while it is held as text."""
    if cells > (most := most or MOST_CELLS):
        raise DataError(
            f"{name} has over the limit of {most:,} cells. Read it with pandas instead."
        )


def as_cells(rows: Sequence[Sequence[Any]], lines: Sequence[int]) -> pd.DataFrame:
    """The rows as a table, in which a short row ends in None."""
    cells = np.full((len(rows), max(map(len, rows), default=0)), None)
    for target, row in zip(cells, rows, strict=True):
        target[: len(row)] = row
    return pd.DataFrame(cells, index=lines, dtype=object)


def trimmed(cell: Any) -> Any:
    """Text without padding or invisible marks, and with one spelling for each accent."""
    if not isinstance(cell, str):
        return cell
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell.translate(_INVISIBLE)).replace("\xa0", " ")
    return cell.strip()


def _is_name(cell: Any) -> bool:
    return isinstance(cell, str) and any(map(str.isalpha, cell))


def tidy(cells: pd.DataFrame, header: int | None) -> pd.DataFrame:
    """The rows below the header, under its names, and still indexed by line."""
    cells = cells.map(trimmed).astype(object)
    filled = cells.notna() & (cells != "")
    cells, filled = cells[filled.any(axis=1)], filled[filled.any(axis=1)]
    if len(cells) < 2:
        raise DataError(
            "The file holds no table. It needs a row of column names, and patients below."
        )
    header = _find_header(cells, filled) if header is None else header
    if header not in cells.index:
        raise DataError(f"header={header} is an empty line, or past the end. Lines count from 1.")
    names, named = cells.loc[header], filled.loc[header]
    for name in names:
        if isinstance(name, Uncalculated):
            raise name.error()
    body, filled = cells[cells.index > header], filled[filled.index > header]
    last = named[named].index[-1]
    if (stray := filled.loc[:, filled.columns > last].any(axis=1)).any():
        raise DataError(
            f"Line {stray.idxmax():,} has more values than there are column names. "
            "Name every column, "
            'and quote values that hold the separator, such as "1,200". '
            "From R, write the file with row.names = FALSE."
        )
    body = _patients_only(body, filled, names)
    if (short := body[last].isna()).any():
        raise DataError(
            f"Line {short.idxmax():,} has fewer fields than the header. Add the "
            "separators that it lacks."
        )
    kept = named | filled.any()
    labels = pd.Index(
        [
            " ".join(str(names[c]).split()) if named[c] else f"column {c + 1}"
            for c in cells.columns[kept]
        ]
    )
    if labels.has_duplicates:
        raise DataError(
            f"Several columns are called {listing(labels[labels.duplicated()][:1])}. "
            "Rename all but one."
        )
    return body.loc[:, kept].set_axis(labels, axis=1)


def _find_header(cells: pd.DataFrame, filled: pd.DataFrame) -> int:
    """The last of the leading rows of names that is as wide as the table."""
    top, counts = cells.iloc[:_SEARCHED_ROWS], filled.iloc[:_SEARCHED_ROWS].sum(axis=1)
    wide = counts[counts >= 0.75 * np.quantile(counts, 0.75)].index
    words = top.loc[wide].map(_is_name).sum(axis=1) >= 0.75 * counts[wide]
    if not words.iloc[0]:
        raise DataError(
            f"Line {wide[0]:,} does not look like column names. Add them, or give "
            "their line as header=."
        )
    # A wide row of words above a fuller one is a title that spans the columns.
    if (
        len(wide) > 1
        and words.iloc[1]
        and counts[wide[1]] > counts[wide[0]]
        and not words.iloc[2:].all()
    ):
        return int(wide[1])
    return int(wide[0])


def _patients_only(body: pd.DataFrame, filled: pd.DataFrame, names: pd.Series) -> pd.DataFrame:
    """Leave out repeats of the header and notes below the table; refuse a row of totals."""
    first = filled.any().idxmax()
    repeats = body.index[body[first] == names[first]]
    skipped = [line for line in repeats if body.loc[line].equals(names)]
    for line in body.index[::-1]:
        text = body.loc[line][filled.loc[line]].tolist()
        if (
            len(text) > 1
            or not _is_name(text[0])
            or not re.search(r"\s", text[0])
            or text[0] in set(body[first][body.index < line])
        ):
            break
        skipped.append(line)
    if skipped:
        warn(
            f"Left out lines {listing(sorted(skipped))}, which repeat the header or hold a note.",
            FileWarning,
        )
    body = body.drop(skipped)
    if body.empty:
        raise DataError("The file has column names, but no patients below them.")
    refuse_labelled(body)
    return body
