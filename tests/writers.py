"""Save a table in each format that read_trial opens."""

import datetime
import gzip

import pandas as pd
import pyreadstat
import xlwt


def _coded(write, **settings):
    return lambda table, path, labels: write(
        table, str(path), variable_value_labels=labels or None, **settings
    )


def _worded(write):
    """For formats without value labels, which hold the words if a column has them throughout."""

    def save(table, path, labels):
        full = [name for name in labels if table[name].dropna().isin(list(labels[name])).all()]
        write(table.assign(**{name: table[name].map(labels[name]) for name in full}), path)

    return save


def _xls(table, path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("trial")
    styles = {datetime.timedelta: "[h]:mm", pd.Timedelta: "[h]:mm", pd.Timestamp: "yyyy-mm-dd"}
    for i, row in enumerate([list(table), *table.astype(object).to_numpy().tolist()]):
        for j, cell in enumerate(row):
            style = xlwt.easyxf(num_format_str=styles.get(type(cell), "General"))
            if isinstance(cell, datetime.timedelta):
                cell = cell / datetime.timedelta(1)
            if not pd.isna(cell):
                sheet.write(i, j, cell, style)
    book.save(str(path))


def _write_table(table, path):
    """As R's write.table does by default."""
    lines = [" ".join(f'"{name}"' for name in table)]
    for number, row in enumerate(table.astype(object).to_numpy().tolist(), 1):
        cells = (f'"{x}"' if isinstance(x, str) else "NA" if pd.isna(x) else repr(x) for x in row)
        lines.append(" ".join([f'"{number}"', *cells]))
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")


WRITERS = {
    "csv": _worded(lambda table, path: table.to_csv(path, index=False)),
    "tsv.gz": _worded(
        lambda table, path: path.write_bytes(
            gzip.compress(table.to_csv(index=False, sep="\t").encode())
        )
    ),
    "txt": _worded(_write_table),
    "xlsx": _worded(lambda table, path: table.to_excel(path, index=False, engine="openpyxl")),
    "xls": _worded(_xls),
    "ods": _worded(lambda table, path: table.to_excel(path, index=False, engine="odf")),
    "dta": _coded(pyreadstat.write_dta),
    "sav": _coded(pyreadstat.write_sav),
    "zsav": _coded(pyreadstat.write_sav, compress=True),
    "v5.xpt": _worded(
        lambda table, path: pyreadstat.write_xport(table, str(path), file_format_version=5)
    ),
    "v8.xpt": _worded(lambda table, path: pyreadstat.write_xport(table, str(path))),
    "parquet": _worded(lambda table, path: table.to_parquet(path)),
}


def save(table, folder, suffix, labels=None):
    """Write the table, with value labels by column, and return the file's path."""
    path = folder / f"trial.{suffix}"
    WRITERS[suffix](table, path, labels or {})
    return path
