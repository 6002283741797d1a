"""Read a trial from a file, as people really save them."""

import os
import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import IO, Any

import numpy as np
import pandas as pd

from cearegress._arguments import as_list, check_count, strict_keywords
from cearegress.exceptions import CEAError, FileWarning, warn
from cearegress.io import delimited, workbook
from cearegress.io.encodings import check_encoding
from cearegress.io.grid import tidy
from cearegress.io.history import with_history
from cearegress.io.plain import read_plain
from cearegress.io.source import Source, kind_of, load
from cearegress.io.stored import FORMATS, Stored, read_stored
from cearegress.io.table import convert
from cearegress.io.values import MISSING, Conventions


@strict_keywords
def read_trial(
    path: str | os.PathLike[str] | IO[bytes] | IO[str],
    *,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
    missing: Sequence[str | float] = MISSING,
    columns: str | Sequence[Hashable] | None = None,
    text: str | Sequence[Hashable] | None = None,
    codes: str | Sequence[Hashable] | None = None,
    skip: int | Sequence[int] | None = None,
) -> pd.DataFrame:
    """Read patients from a text, Excel, OpenDocument, Stata, SAS, SPSS or Parquet file.

    Title rows, empty rows, padding, thousands separators and currency signs are dealt with.
    Whatever the file leaves ambiguous is an error that names the option to settle it.

    Parameters
    ----------
    path : str, path or open file
        A local file, of at most 2 GiB once any gzip compression is undone. Its content shows its
        format.
    decimal : {".", ","}, optional
        The decimal mark, if the numbers do not show it.
    separator : str, optional
        The character between the fields of a text file.
    encoding : str, optional
        Such as "cp1250". By default what the file declares decides, then UTF-8, then Windows-1252.
    sheet : str or int, optional
        Which sheet of a workbook, by name or from 1, if several hold a table.
    header : int, optional
        The line or row of the column names, from 1.
    missing : list of str or float, optional
        What means a missing value, in place of the defaults. A number matches however it is
        written, and text also matches a value label. "None" is not among the defaults.
    columns : str or list of str, optional
        Read only these columns.
    text : str or list of str, optional
        Columns of codes, such as 007 or 1.10, that are to stay text. A workbook's number
        formats are ignored: a 7 that is shown as 007 gives "7".
    codes : str or list of str, optional
        Columns whose value labels are to be ignored, leaving their codes.
    skip : int or list of int, optional
        Lines or rows to leave out, from 1, such as a row of units or of means.

    Returns
    -------
    DataFrame
        A column whose every value has a value label is categorical; other numbers stay numbers.
        If the file has labels, ``attrs["variable_labels"]`` maps columns to their descriptions,
        and ``attrs["value_labels"]`` maps columns to dicts from code to label.

    Examples
    --------
    A file with semicolons, decimal commas, a row of units and -99 for a missing value. A path such
    as ``"trial.xlsx"`` is read in the same way.

    >>> import io
    >>> import cearegress as cea
    >>> file = io.StringIO("arm;cost\\n;EUR\\ndrug;1.234,50\\nusual care;-99\\n")
    >>> cea.read_trial(file, skip=2, missing=[-99])
              arm    cost
    0        drug  1234.5
    1  usual care     NaN
    """
    conventions = Conventions(decimal, _texts(missing))
    header = None if header is None else check_count("header", header, 1)
    skipped = [check_count("skip", line, 1) for line in _several(skip)]
    check_encoding(encoding)
    source = load(path)
    if source.decoded:
        _refuse(source, encoding=encoding)
    kind = kind_of(source, encoding, separator)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FileWarning)
        if kind in FORMATS:
            _refuse(source, sheet=sheet, separator=separator, header=header)
            _refuse(source, encoding=encoding if kind == "parquet" else None)
            stored = read_stored(source, kind, encoding)
            stored = replace(stored, table=_without(stored.table, skipped))
        elif (
            kind == "text"
            and sheet is None
            and header in (None, 1)
            and not skipped
            and (plain := read_plain(source, encoding, separator, conventions, _several(text)))
        ):
            stored, conventions = plain[0], conventions.for_separator(plain[1])
        else:
            if kind == "text":
                _refuse(source, sheet=sheet)
                cells, separator = delimited.read_cells(source, encoding, separator)
                conventions = conventions.for_separator(separator)
            else:
                _refuse(source, separator=separator, encoding=encoding)
                cells = workbook.read_cells(source, kind, sheet)
            stored = Stored(tidy(_without(cells, skipped), header))
            del cells
        del source  # as large as the file
        wanted = None if columns is None else as_list(columns)
        table = convert(stored, conventions, wanted, _several(text), _several(codes))
    raised = {str(item.message): item.category for item in caught}
    return with_history(table, [warn(*item) for item in raised.items()])


def _several(given: Any) -> list[Any]:
    return [] if given is None else as_list(given)


def _texts(codes: Any) -> list[str]:
    if isinstance(codes, Mapping):
        raise CEAError(
            "missing= takes one list of codes for all columns, not a dict. For a code in one "
            "column only, replace it after reading, as in data['cost'].replace(-99, np.nan)."
        )
    return [str(code) for code in ([codes] if np.isscalar(codes) else codes)]


def _refuse(source: Source, **options: object) -> None:
    """Raise if any of these options was given, since none applies to this kind of file."""
    for name, value in options.items():
        if value is not None:
            raise CEAError(f"{name}={value!r} does not apply to {source.name}. Leave it out.")


def _without(cells: pd.DataFrame, lines: list[int]) -> pd.DataFrame:
    """The cells without the lines that ``skip`` names."""
    if absent := [line for line in lines if line not in cells.index]:
        raise CEAError(f"skip={absent[0]} is not a line of the file. Lines count from 1.")
    return cells.drop(lines) if lines else cells
