"""Read a trial from a file, as people really save them."""

import os
import warnings
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import as_list, check_count, check_path, strict_keywords
from cearegress.data.history import with_history
from cearegress.data.reading import delimited, workbook
from cearegress.data.reading.grid import tidy
from cearegress.data.reading.values import MISSING, Conventions, convert
from cearegress.exceptions import CEAError, DataError, FileWarning, warn

LARGEST_FILE = 2 * 1024**3
_SIGNATURES = {
    b"\xd0\xcf\x11\xe0": "an old or locked Excel file. Save it as .xlsx without a password",
    b"%PDF": "a PDF. Export the table as CSV",
    b"\x1f\x8b": "compressed. Unpack it first",
    b"$FL2": "an SPSS file. Export it as CSV or Stata",
}


@strict_keywords
def read_trial(
    path: str | os.PathLike[str],
    *,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
    missing: Sequence[str | float] = MISSING,
    columns: str | Sequence[Hashable] | None = None,
    text: str | Sequence[Hashable] | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Stata or SAS file of patients.

    Title rows, empty rows, padding, thousands separators and currency signs are dealt with.
    Whatever the file leaves ambiguous is an error that names the option to settle it.

    Parameters
    ----------
    path : str or path
        A local file, of at most 2 GiB.
    decimal : {".", ","}, optional
        The decimal mark, if the numbers do not show it.
    separator : str, optional
        The character between the fields of a text file.
    encoding : str, optional
        Such as "cp1250". By default a byte-order mark decides, then UTF-8, then Windows-1252.
    sheet : str or int, optional
        Which sheet of a workbook, by name or from 1, if several hold a table.
    header : int, optional
        The line or row of the column names, from 1.
    missing : list of str or float, optional
        What means a missing value, in place of the defaults. A number matches however it is
        written. "None" is not among the defaults.
    columns : str or list of str, optional
        Read only these columns.
    text : str or list of str, optional
        Columns of codes, such as 007 or 1.10, that are to stay text. A workbook's number
        formats are ignored: a 7 that is shown as 007 gives "7".

    Returns
    -------
    DataFrame
    """
    path, conventions = check_path(path), Conventions(decimal, _texts(missing))
    header = None if header is None else check_count("header", header, 1)
    if not path.is_file():
        raise DataError(f"There is no file {str(path)!r}.")
    if path.stat().st_size > LARGEST_FILE:
        raise DataError(f"{path.name} is over the limit of 2 GiB. Read it with pandas instead.")
    with path.open("rb") as file:
        start = file.read(8)
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            raise DataError(f"{path.name} is {kind}.")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FileWarning)
        if path.suffix.lower() in (".dta", ".sas7bdat", ".xpt"):
            _refuse(path, sheet=sheet, separator=separator, header=header)
            table = _read_statistical(path, encoding)
        elif start.startswith(b"PK\x03\x04"):
            _refuse(path, separator=separator, encoding=encoding)
            table = tidy(workbook.read_cells(path, sheet), header)
        else:
            _refuse(path, sheet=sheet)
            cells, separator = delimited.read_cells(path, encoding, separator)
            table, conventions = tidy(cells, header), conventions.for_separator(separator)
        table = convert(table, conventions, _names(columns), _names(text) or [])
    raised = {str(item.message): item.category for item in caught}
    return with_history(table, [warn(*item) for item in raised.items()])


def _names(given: Any) -> list[Hashable] | None:
    return None if given is None else as_list(given)


def _texts(codes: Any) -> list[str]:
    return [str(code) for code in ([codes] if np.isscalar(codes) else codes)]


def _refuse(path: Path, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise CEAError(f"{name}={value!r} does not apply to {path.name}. Leave it out.")


def _read_statistical(path: Path, encoding: str | None) -> pd.DataFrame:
    try:
        if path.suffix.lower() == ".dta":
            table = pd.read_stata(path)
        else:
            kind = "xport" if path.suffix.lower() == ".xpt" else "sas7bdat"
            table = pd.read_sas(path, format=kind, encoding=None)
            # pandas reads a transport file's zero as the smallest number that the format holds.
            table = table.mask(table.map(lambda x: isinstance(x, float) and 0 < x < 6e-79), 0.0)
            for name in table.columns[table.dtypes == "object"]:
                table[name] = [
                    delimited.decode(x, encoding) if isinstance(x, bytes) else x
                    for x in table[name]
                ]
    except CEAError:
        raise
    except Exception as error:  # these readers raise many kinds on a damaged file
        raise DataError(f"Cannot read {path.name} as a {path.suffix} file: {error}") from error
    return table.set_axis(range(1, len(table) + 1))
