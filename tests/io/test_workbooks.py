"""Workbooks give what a person sees in them, and summary rows are never patients."""

import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter
import xlwt

import cearegress as cea
from tests.writers import save

ROWS = [["arm", "site", "cost"], ["a", "York", 1], ["b", None, 2], ["a", None, 3], ["b", "Ely", 4]]


def xlsx(change, rows=ROWS):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    change(book.active)
    book.save(file)
    return io.BytesIO(file.getvalue())


def zipped(parts):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return io.BytesIO(file.getvalue())


def ods(*rows):
    names = (
        f'xmlns:{name[:2]}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    lines = "".join(f"<ta:table-row>{row}</ta:table-row>" for row in rows)
    padding = (
        '<ta:table-row ta:number-rows-repeated="1048000">'
        '<ta:table-cell ta:number-columns-repeated="16384"/></ta:table-row>'
    )
    content = (
        f'<of:document-content {" ".join(names)}><of:body><of:spreadsheet><ta:table ta:name="t">'
        f"{lines}{padding}</ta:table></of:spreadsheet></of:body></of:document-content>"
    )
    return zipped({"content.xml": content})


def words(*texts, more=""):
    return "".join(f"<ta:table-cell {more}><te:p>{text}</te:p></ta:table-cell>" for text in texts)


def formulas(*columns):
    """A workbook as XlsxWriter saves it, with a stored result for each column of formulas."""
    file = io.BytesIO()
    with xlsxwriter.Workbook(file, {"in_memory": True}) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["arm", "days", *(f"c{i}" for i in range(len(columns)))])
        for row in range(1, 5):
            sheet.write_row(row, 0, [row % 2, row])
            for i, value in enumerate(columns):
                sheet.write_formula(row, 2 + i, f"=B{row + 1}*400", None, value)
    return io.BytesIO(file.getvalue())


def edited(file, old, new):
    with zipfile.ZipFile(file) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert any(old in part for part in parts.values())
    return zipped({name: part.replace(old, new) for name, part in parts.items()})


def test_formulas_that_were_never_calculated():
    with pytest.raises(cea.DataError, match="Cell C2 has a formula that was never calculated"):
        cea.read_trial(formulas(0))
    with pytest.raises(cea.DataError, match="Cell D2"):
        cea.read_trial(formulas(7, ""))
    with pytest.warns(cea.FileWarning, match="column D gives 0"):
        cea.read_trial(formulas(7, 0))
    assert cea.read_trial(formulas(0), columns="days").days.tolist() == [1, 2, 3, 4]
    rows = [words("a", "b"), *[words("1") + '<ta:table-cell ta:formula="of:=1+1"/>'] * 3]
    with pytest.raises(cea.DataError, match="Cell B2"):
        cea.read_trial(ods(*rows))


def test_formulas_that_were():
    assert cea.read_trial(formulas(7)).c0.tolist() == [7] * 4
    assert cea.read_trial(edited(formulas(0), b' fullCalcOnLoad="1"', b"")).c0.tolist() == [0] * 4
    assert cea.read_trial(edited(formulas(""), b"><f>", b' t="str"><f>')).c0.isna().all()


def test_a_merged_cell_fills_its_rows():
    old, file = xlwt.Workbook(), io.BytesIO()
    sheet = old.add_sheet("t")
    sheet.write_merge(1, 3, 1, 1, "York")
    for (i, j), cell in np.ndenumerate(np.array(ROWS, dtype=object)):
        if cell not in (None, "York"):
            sheet.write(i, j, cell)
    old.save(file)
    covered = "<ta:covered-table-cell/>"
    files = [
        xlsx(lambda sheet: sheet.merge_cells("B2:B4")),
        io.BytesIO(file.getvalue()),
        ods(
            words(*ROWS[0]),
            words("a") + words("York", more='ta:number-rows-spanned="3"') + words(1),
            words("b") + covered + words(2),
            words("a") + covered + words(3),
            words(*ROWS[4]),
        ),
    ]
    for file in files:
        assert cea.read_trial(file).site.tolist() == ["York", "York", "York", "Ely"]


def test_merges_make_no_headers_and_no_patients():
    def merge(sheet):
        for cells in ("A1:C1", "A3:A4", "B3:B4", "C3:C4"):
            sheet.merge_cells(cells)

    data = cea.read_trial(xlsx(merge, [["The trial"], *ROWS[:2], [], *ROWS[2:]]))
    assert data.cost.tolist() == [1, 2, 3, 4]


def test_escaped_control_characters():
    data = cea.read_trial(xlsx(lambda sheet: sheet.cell(2, 1, "a_x000D_\n")))
    assert data.arm.tolist() == ["a", "b", "a", "b"]


def test_durations_and_dates(tmp_path):
    stays = [datetime.timedelta(hours=hours) for hours in (1, 30, 2)]
    table = pd.DataFrame({"cost": [1, 2, 3], "stay": stays, "day": pd.Timestamp("2020-03-04")})
    rows = [list(table), *table.astype(object).to_numpy().tolist()]
    rows[1][1] = datetime.time(1)
    timed = '<ta:table-cell of:value-type="time" of:time-value="PT{}H00M00S"/>'
    dated = '<ta:table-cell of:value-type="date" of:date-value="2020-03-04"/>'
    open_rows = [words(1) + timed.format(hours) + dated for hours in (1, 30, 2)]
    for file in (xlsx(id, rows), save(table, tmp_path, "xls"), ods(words(*table), *open_rows)):
        data = cea.read_trial(file)
        assert data.stay.tolist() == stays and data.day.tolist() == table.day.tolist()


def test_errors_are_not_blanks():
    book, file = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("t")
    for (i, j), cell in np.ndenumerate(np.array([["a", "b"], [1, 2], [3, 4]], dtype=object)):
        sheet.write(i, j, cell)
    sheet.row(3).set_cell_error(1, "#DIV/0!")
    book.save(file)
    error = words("#DIV/0!", more='ta:formula="of:=1/0" of:value-type="float" of:value="0"')
    rows = [words("a", "b"), words(1, 2), words(3, 4), words("") + error]
    for source in (io.BytesIO(file.getvalue()), ods(*rows)):
        assert cea.read_trial(source).b.iloc[-1] == "#DIV/0!"


@pytest.fixture
def patients():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "id": [f"P{i}" for i in range(40)],
            "arm": ["a", "b"] * 20,
            "cost": rng.gamma(4, 250, 40),
            "qaly": rng.normal(0.7, 0.1, 40),
        }
    )


def read(table, **options):
    return cea.read_trial(io.StringIO(table.to_csv(index=False)), **options)


BLOCKS = {
    "mean and SD": ("id", {"Mean": "mean", "SD": "std"}),
    "many": ("id", {"N": "count", "Median": "median", "Min": "min", "Max": "max"}),
    "range alone": ("id", {"Min": "min", "Max": "max"}),
    "in the arm's column": ("arm", {"Average:": "mean", "Std. Dev.": "std"}),
    "with more words": ("id", {"Mean of all": "mean"}),
    "in Polish": ("id", {"Średnia": "mean", "Odchylenie": "std"}),
    "unlabelled": ("id", {"": "mean"}),
}


@pytest.mark.parametrize("kind", BLOCKS)
@pytest.mark.parametrize("columns", [None, ["cost", "qaly"]])
def test_summary_rows(patients, kind, columns):
    column, block = BLOCKS[kind]
    footer = patients[["cost", "qaly"]].agg(list(block.values())).round(4)
    table = pd.concat([patients, footer.assign(**{column: list(block)})])
    with pytest.raises(cea.DataError, match="Line 42.*not a patient.*skip=42"):
        read(table, columns=columns)
    assert len(read(table, columns=columns, skip=range(42, 42 + len(block)))) == 40


@pytest.mark.parametrize("column", ["id", "arm"])
def test_a_summary_below_each_arm(patients, column):
    parts = []
    for _, arm in patients.groupby("arm"):
        parts += [arm, arm[["cost", "qaly"]].agg(["mean"]).assign(**{column: "Mean"})]
    with pytest.raises(cea.DataError, match="Line 22, 'Mean'"):
        read(pd.concat(parts))


@pytest.mark.parametrize("last", ["SD", "Max", "N", "Total hip replacement", "average"])
def test_patients_that_only_sound_like_summaries(patients, last):
    assert len(read(patients.assign(x=["average", *["other"] * 38, last]))) == 40


@pytest.mark.parametrize("suffix", ["csv", "dta"])
@pytest.mark.parametrize("labels", [{}, {"arm": {0: "a", 1: "b"}}])
def test_a_patient_whose_gaps_were_filled_with_means(patients, tmp_path, suffix, labels):
    table = patients.drop(columns="id").assign(arm=[0, 1] * 20)
    table.loc[39, ["cost", "qaly"]] = table[["cost", "qaly"]][:39].mean()
    assert len(cea.read_trial(save(table, tmp_path, suffix, labels))) == 40


def fit(data):
    return cea.SURRatioModel.from_formula("cost + qaly ~ arm", data, treatment="arm", control="a")


@pytest.mark.parametrize("mark", ["#NULL!", ".a", "#DIV/0!", "unknown"])
def test_a_stray_value_is_named_with_its_row_and_option(patients, mark):
    table = patients.assign(cost=patients.cost.astype(object).mask(patients.index == 7, mark))
    with pytest.raises(cea.DataError, match=f"'cost'.*'{mark}' in row 7.*line 9.*missing='{mark}'"):
        fit(read(table))
    with pytest.raises(cea.DataError, match=f"'{mark}' in row 7.*missing='{mark}'"):
        fit(table)
    with pytest.raises(cea.DataError, match=f"'{mark}' in line 9"):
        fit(read(table).drop(7))
    assert read(table, missing=mark).cost.isna().sum() == 1


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("arm", ["a or b", None])
def test_a_row_of_units(patients, tmp_path, suffix, arm):
    units = pd.DataFrame([["code", arm, "GBP", "years"]], columns=patients.columns)
    path = save(pd.concat([units, patients]), tmp_path, suffix)
    assert np.allclose(cea.read_trial(path, skip=2).cost, patients.cost, rtol=1e-14)
    if suffix == "xlsx" and arm is None:
        with pytest.warns(cea.FileWarning, match="units.*skip=2"):
            data = cea.read_trial(path)
        with pytest.warns(cea.MissingDataWarning, match="Dropped 1 of 41"):
            fit(data)
    else:
        with pytest.raises(cea.DataError, match="Line 2 holds 'GBP' in 'cost'.*units.*skip=2"):
            cea.read_trial(path)


def test_a_stray_value_in_a_covariate(patients):
    data = read(patients.assign(age=["#NULL!", *range(39)]))
    with pytest.raises(cea.DataError, match="'age'.*'#NULL!' in row 0.*line 2.*missing='#NULL!'"):
        cea.SURRatioModel.from_formula("cost + qaly ~ age", data)
