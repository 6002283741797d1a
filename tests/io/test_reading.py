"""A messy save gives the clean file's table, or an error that names the cause."""

import io
import struct
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import cearegress as cea
from cearegress import io as reading
from tests.helpers import sur

CLEAN = pd.DataFrame(
    {
        "arm": ["None", "drug", "None", "drug"],
        "cost": [1234.5, 0.0, -20.25, 1_000_000.75],
        "qaly": [0.712, np.nan, 0.5, 1.0],
    }
)
TEXT = "arm,cost,qaly\nNone,1234.5,0.712\ndrug,0,\nNone,-20.25,0.5\ndrug,1000000.75,1\n"
EUROPEAN = TEXT.replace(",", ";").replace(".", ",")
ROWS = [list(CLEAN), *([x if x == x else None for x in row] for row in CLEAN.to_numpy().tolist())]


def with_costs(*costs, text=TEXT):
    for old, new in zip(("1234.5", "-20.25", "1000000.75"), costs, strict=True):
        text = text.replace(old if old in text else old.replace(".", ","), new)
    return text


def workbook(*sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


@pytest.fixture
def read(tmp_path):
    def from_content(content, name="trial.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return cea.read_trial(tmp_path / name, **options)

    return from_content


SAME = {
    "clean": TEXT,
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")},
    "pounds in cp1252": with_costs("£1234.5", "-£20.25", "£1000000.75").encode("cp1252"),
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "tabs": TEXT.replace(",", "\t"),
    "decimal commas": EUROPEAN,
    "sep hint": "sep=;\n" + EUROPEAN,
    "thousands": with_costs('"$1,234.50"', "($20.25)", '"$1,000,000.75"'),
    "points for thousands": with_costs("1.234,5 €", "-20,25 €", "1.000.000,75 €", text=EUROPEAN),
    "spaces for thousands": with_costs("1\xa0234,5", "\u221220,25", "1 000 000,75", text=EUROPEAN),
    "full-width digits": TEXT.replace("0.5", "\uff10\uff0e\uff15"),
    "title of two words": "Trial extract\n" + TEXT.replace(",", ", "),
    "titles": "Trial extract\nMade in May, by the unit\n\n" + TEXT,
    "padded title": "Trial extract,,\n,,\n" + TEXT,
    "empty rows": TEXT.replace("\ndrug", "\n\n,,\ndrug") + "\n\n",
    "padding": TEXT.replace(",", " , ").replace("\n", "\xa0\n "),
    "trailing separator": TEXT.replace("\n", ",\n"),
    **{code: TEXT.replace("0,\n", f"0,{code}\n") for code in ("NA", ".", "#N/A")},
    "workbook": workbook(ROWS),
    "workbook with title and margin": workbook([["Extract"], [], *([None, *r] for r in ROWS)]),
    "workbook with notes": workbook([["Read me"], ["Costs are in pounds"]], ROWS),
    "workbook with empty rows": workbook([*ROWS[:2], [], *ROWS[2:], []]),
    "workbook with text": workbook(
        [
            [" arm ", "cost ", "qaly"],
            ["None ", "£1,234.50", "0.712"],
            ["drug", 0, "#N/A"],
            *ROWS[3:],
        ]
    ),
}


@pytest.mark.parametrize("kind", SAME)
def test_messy_saves_give_the_clean_table(read, kind):
    assert_frame_equal(read(SAME[kind]), CLEAN, check_exact=True)


REFUSED = {
    "ambiguous comma": ('arm,cost\na,"1,200"\nb,300\n', "'1,200' in line 2.*decimal="),
    "ambiguous point": ("arm;cost\na;1.200\nb;300\n", "'1.200' in line 2.*decimal="),
    "two marks": ("arm;cost\na;1,25\nb;3.5\n", "'cost' has conflicting decimal marks"),
    "two currencies": (with_costs("£1", "$2", "3"), "'cost' mixes units"),
    "unquoted thousands": (with_costs("1,234.5", "2", "3"), "Line 2 has more values"),
    "short line": (TEXT.replace("0,\n", "0\n"), "Line 3 has fewer fields"),
    "open quote": (TEXT.replace("drug,0", '"drug,0'), "Line 3 has an unclosed quote"),
    "totals": (TEXT + "Total,1001215,2.2\n", "Line 6, 'Total'"),
    "bare totals": ("arm,cost\n" + "a,1.5\n" * 6 + ",9\n", "Line 8 holds the sum of 'cost'"),
    "repeated name": (TEXT.replace("qaly", "cost"), "Several columns are called 'cost'"),
    "no header": (TEXT.partition("\n")[2], "header="),
    "mixed encodings": ("arm,cost\néé,1\néé,2\n".encode() + b"\xe9,3\n", "Line 4.*encoding="),
    "empty": ("", "is empty"),
    "only a header": ("arm,cost\n", "no table"),
    "old workbook": (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "Save it as .xlsx"),
    "cut workbook": (workbook(ROWS)[:900], "Cannot read"),
    "two tables": (workbook(ROWS, ROWS), "sheet="),
    "no table": (workbook(ROWS[:1]), "No sheet"),
    "uncalculated": (workbook([*ROWS, ["drug", "=B2*2", 1]]), "Cell B6 has a formula"),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_what_is_unclear_is_refused(read, kind):
    content, message = REFUSED[kind]
    with pytest.raises(cea.DataError, match=message):
        read(content)


def test_options_settle_it(read):
    ambiguous = REFUSED["ambiguous comma"][0]
    assert read(ambiguous, decimal=".").cost.tolist() == [1200, 300]
    assert read(ambiguous, decimal=",").cost.tolist() == [1.2, 300]
    assert read("arm;cost;qaly\na;1.200;0,5\nb;300;1\n").cost.tolist() == [1200, 300]
    assert_frame_equal(read(workbook(ROWS[:4], ROWS), sheet=3), CLEAN)
    assert_frame_equal(read("not,the,names\n" + TEXT, header=2), CLEAN)
    assert read(TEXT, missing=["None"]).arm.isna().sum() == 2
    assert list(read(REFUSED["two currencies"][0], columns=["qaly"])) == ["qaly"]


@pytest.mark.parametrize("code", [-99, "-99", "-99.0"])
def test_numeric_codes_for_missing_values(read, code):
    coded, stata = CLEAN.fillna(-99), io.BytesIO()
    coded.to_stata(stata, write_index=False)
    files = {
        "a.csv": coded.to_csv(index=False),
        "b.csv": EUROPEAN.replace("0;\n", "0;-99,00\n"),
        "a.xlsx": workbook([ROWS[0], *coded.to_numpy().tolist()]),
        "a.dta": stata.getvalue(),
    }
    for name, content in files.items():
        assert_frame_equal(read(content, name, missing=[code]), CLEAN)


def test_a_files_warnings_reach_the_summary(read, trial):
    with pytest.warns(cea.FileWarning):
        data = read(trial.to_csv(index=False) + "Source: the trial unit\n")
    assert any("Left out lines 302" in note for note in sur(data).summary().notes)


def test_guesses_and_omissions_warn(read):
    polish = TEXT.replace("drug", "łek").encode("cp1250")
    with pytest.warns(cea.FileWarning, match="encoding="):
        read(polish)
    assert read(polish, encoding="cp1250").arm[1] == "łek"
    with pytest.warns(cea.FileWarning, match="lines 6, 7"):
        assert_frame_equal(read(TEXT + "arm,cost,qaly\nSource: the trial unit\n"), CLEAN)


def test_a_fit_names_the_cell_that_is_not_a_number(read):
    rows = "".join(f"{i % 2},{i}.5,{i % 7},{i or '#DIV/0!'}\n" for i in range(30))
    data = read("arm,cost,qaly,age\n" + rows)
    for formula in ("cost + qaly ~ arm + age", "age + qaly ~ arm"):
        with pytest.raises(cea.DataError, match="'age'.*#DIV/0!"):
            cea.SURRatioModel.from_formula(formula, data, treatment="arm")


@given(
    st.lists(st.integers(-(10**11), 10**11), min_size=2, max_size=8),
    st.sampled_from([",.", ".,", " ,", "'."]),
    st.sampled_from(["{}", "£{}", "{} €"]),
)
def test_formatted_amounts_come_back(tmp_path_factory, pence, marks, style):
    texts = [f"{p / 100:,.2f}".translate(str.maketrans(",.", marks)) for p in pence]
    path = tmp_path_factory.getbasetemp() / "amounts.csv"
    path.write_bytes(("arm;cost\n" + "".join(f"a;{style.format(t)}\n" for t in texts)).encode())
    assert cea.read_trial(path).cost.tolist() == [p / 100 for p in pence]


def test_stata_keeps_value_labels(tmp_path):
    CLEAN.astype({"arm": "category"}).to_stata(tmp_path / "trial.dta", write_index=False)
    found = cea.read_trial(tmp_path / "trial.dta")
    assert_frame_equal(found.assign(arm=found.arm.tolist()), CLEAN)


def ibm_float(value):
    if value != value or not value:
        return (b"." if value else b"").ljust(8, b"\0")
    power = int(np.log2(abs(value)) // 4) + 1
    fraction = round(abs(value) * 16.0 ** (14 - power))
    return bytes([128 * (value < 0) + 64 + power]) + fraction.to_bytes(7, "big")


def test_sas_transport(read):
    def header(name, numbers="0" * 30):
        return f"HEADER RECORD*******{name:8}HEADER RECORD!!!!!!!{numbers}".encode()

    date = b"01JAN20:00:00:00"
    variables = b"".join(
        struct.pack(">4h8s", kind, 0, 8, i + 1, name.ljust(8).encode()).ljust(140, b"\0")
        for i, (kind, name) in enumerate(zip((2, 1, 1), CLEAN, strict=True))
    )
    records = [
        header("LIBRARY"),
        b"SAS     SAS     SASLIB  9.4".ljust(64) + date,
        date,
        header("MEMBER", "000000000000000001600000000140"),
        header("DSCRPTR"),
        b"SAS     TRIAL   SASDATA 9.4".ljust(64) + date,
        date,
        header("NAMESTR", "0000000003" + "0" * 20),
        variables,
        header("OBS"),
        b"".join(a.ljust(8).encode() + ibm_float(c) + ibm_float(q) for a, c, q in CLEAN.values),
    ]
    content = b"".join(record + b" " * (-len(record) % 80) for record in records)
    assert_frame_equal(read(content, "trial.xpt"), CLEAN, check_exact=True)


@pytest.mark.parametrize("name", ["trial.dta", "trial.xpt", "trial.sas7bdat"])
def test_damaged_statistical_files(read, name):
    with pytest.raises(cea.DataError, match=f"Cannot read {name}"):
        read(TEXT * 20, name)


def test_limits_on_files(read, tmp_path, monkeypatch):
    buffer = io.BytesIO(workbook(ROWS))
    with zipfile.ZipFile(buffer, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(2_000_000))
    monkeypatch.setattr(reading.workbook, "LARGEST_UNPACKED", 1_000_000)
    with pytest.raises(cea.DataError, match="unpacks to over the limit"):
        read(buffer.getvalue())
    monkeypatch.setattr(reading.grid, "MOST_CELLS", 12)
    for content in (TEXT, workbook(ROWS)):
        with pytest.raises(cea.DataError, match="limit of 12 cells"):
            read(content)
    monkeypatch.setattr(reading.source, "LARGEST_FILE", 20)
    with pytest.raises(cea.DataError, match="over the limit of 2 GiB"):
        read(TEXT)


def test_limits_on_designs_and_replicates():
    ids = np.arange(1_000_000)
    data = pd.DataFrame({"arm": ids % 2, "cost": ids % 11, "qaly": ids % 7, "patient_id": ids})
    with pytest.raises(cea.CEAError, match="patient_id"):
        cea.SURRatioModel.from_formula("cost + qaly ~ arm + C(patient_id)", data, treatment="arm")
    res = cea.SURRatioModel.from_formula("cost + qaly ~ arm", data[:99], treatment="arm").fit()
    with pytest.raises(cea.CEAError, match="1,000,000"):
        res.bootstrap(10**9)


def test_codes_stay_as_written_when_asked_and_never_merge_in_silence(tmp_path):
    path = tmp_path / "trial.csv"
    path.write_text("id,site,qaly\n007,1.1,0.8\n010,1.10,0.80\nNA,2.3,0.75\n")
    with pytest.warns(cea.FileWarning, match="'1.1' in line 2 and '1.10' in line 3.*text='site'"):
        assert cea.read_trial(path).site.tolist() == [1.1, 1.1, 2.3]
    kept = cea.read_trial(path, text=["id", "site"])
    assert kept.site.tolist() == ["1.1", "1.10", "2.3"] and kept.qaly.tolist() == [0.8, 0.8, 0.75]
    assert kept.id[:2].tolist() == ["007", "010"] and kept.id.isna()[2]
    with pytest.raises(cea.CEAError, match="'sight'"):
        cea.read_trial(path, text="sight")


@pytest.mark.parametrize(
    "codes",
    ["1.1 1.10 2.0", "01.1 01.10 2", "007 07 8", "12345678901234567 12345678901234568 1"],
)
def test_every_kind_of_merged_code_is_warned_of(tmp_path, codes):
    path = tmp_path / "trial.csv"
    path.write_text("site,arm\n" + "".join(f"{code},a\n" for code in codes.split()))
    with pytest.warns(cea.FileWarning, match="read as one number"):
        assert cea.read_trial(path).site.nunique() == 2
    assert cea.read_trial(path, columns="site", text="site").site.tolist() == codes.split()


def test_codes_that_a_file_stores_as_numbers(tmp_path):
    path = tmp_path / "trial.dta"
    pd.DataFrame({"site": [7.0, -99, 12], "ward": [1.1, 1.2, 2]}).to_stata(path, write_index=False)
    site = cea.read_trial(path, text="site", missing=[-99]).site
    assert site.dropna().tolist() == ["7", "12"] and site.isna()[1]
    with pytest.raises(cea.DataError, match="'ward' stores 1.1 in line 1 as a number"):
        cea.read_trial(path, text="ward")
