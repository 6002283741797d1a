"""A table gives the same results whatever file or library it came through."""

import gzip
import io
import sys
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import cearegress as cea
from cearegress import io as reading
from tests.helpers import ARMS
from tests.writers import WRITERS, save

TEXT = "arm,cost\ndrug,1.5\nusual care,20\n"
TABLE = pd.DataFrame({"arm": ["drug", "usual care"], "cost": [1.5, 20]})
LABELS = {"arm": {0: "usual", 1: "new"}, "sex": {1: "m", 2: "f"}, "age": {90: "90 or over"}}


@pytest.mark.filterwarnings("ignore::cearegress.exceptions.MissingDataWarning")
@settings(max_examples=8)
@given(
    seed=st.integers(0, 2**32),
    rows=st.integers(24, 45),
    scale=st.sampled_from([1e-3, 1, 1e6]),
    labelled=st.sets(st.sampled_from(sorted(LABELS))),
    gap=st.sampled_from([np.nan, -99]),
)
def test_results_do_not_depend_on_the_format(tmp_path_factory, seed, rows, scale, labelled, gap):
    rng, number = np.random.default_rng(seed), np.arange(rows)
    table = pd.DataFrame(
        {
            "arm": number % 2,
            "sex": 1 + number // 2 % 2,
            "age": np.r_[90, rng.integers(60, 91, rows - 1)],
            "cost": scale * rng.gamma(2, 500, rows) * (number != 5),
            "qaly": rng.normal(0.5, 0.3, rows),
        }
    )
    table.loc[rng.choice(rows, 2), "cost"] = np.nan

    def estimates(data):
        control = "usual" if "usual" in set(data.arm) else 0
        res = cea.SURRatioModel.from_formula(
            "cost + qaly ~ arm + C(sex) + age", data, treatment="arm", control=control
        ).fit()
        return [res.nobs, *res.increments().iloc[0], *res.means().to_numpy().ravel()]

    expected, labels = estimates(table), {name: LABELS[name] for name in labelled}
    for suffix in WRITERS:
        path = save(table.fillna(gap), tmp_path_factory.getbasetemp(), suffix, labels)
        found = estimates(cea.read_trial(path, missing=["NA", -99]))
        assert_allclose(found, expected, rtol=1e-9, err_msg=suffix)


@pytest.mark.parametrize("suffix", WRITERS)
def test_open_files_need_no_name(tmp_path, suffix):
    file = io.BytesIO(save(TABLE, tmp_path, suffix).read_bytes())
    assert_frame_equal(cea.read_trial(file), TABLE)
    with pytest.raises(cea.DataError, match=r"seek\(0\)"):
        cea.read_trial(file)


def test_files_opened_as_text(tmp_path):
    (tmp_path / "a.csv").write_text(TEXT.replace("drug", "łek"), encoding="cp1250")
    with open(tmp_path / "a.csv", encoding="cp1250") as file:
        assert cea.read_trial(file).arm[0] == "łek"
    with open(tmp_path / "a.csv", encoding="utf-8") as file:  # noqa: SIM117
        with pytest.raises(cea.DataError, match="a.csv.*'rb'"):
            cea.read_trial(file)


def test_the_home_folder(trial, tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    (tmp_path / "a.csv").write_text(TEXT)
    assert_frame_equal(cea.read_trial("~/a.csv"), TABLE)
    res = cea.SURRatioModel.from_formula("cost + qaly ~ 1", trial).fit()
    res.save("~/a.pickle")
    assert cea.SURRatioResults.load("~/a.pickle").nobs == res.nobs
    assert res.report("~/a.md", 1) == tmp_path / "a.md" and (tmp_path / "a.md").is_file()


def test_gzip_is_limited_by_its_unpacked_size(monkeypatch):
    packed = gzip.compress((TEXT + "drug,3\n" * 5000).encode())
    with pytest.raises(cea.DataError, match="Cannot unpack"):
        cea.read_trial(io.BytesIO(packed[:-20]))
    monkeypatch.setattr(reading.source, "LARGEST_FILE", 10 * len(packed))
    with pytest.raises(cea.DataError, match="unpacks to over the limit"):
        cea.read_trial(io.BytesIO(packed))


FROM_R = {
    "default": '"arm" "cost"\n"1" "drug" 1.5\n"2" "usual care" 20\n',
    "a line of spaces": '"arm" "cost"\n"1" "drug" 1.5\n  \n"2" "usual care" 20\n',
    "no row names": '"arm" "cost"\r\n"drug" 1.5\r\n"usual care" 2e+01\r\n',
    "decimal commas": '"arm" "cost"\n"1" "drug" 1,5\n"2" "usual care" 20\n',
    "commas": '"arm","cost"\n"1","drug",1.5\n"2","usual care",20\n',
    "tabs without quotes": "arm\tcost\n1\tdrug\t1.5\n2\tusual care\t20\n",
    "lined up": '  arm          cost\n  drug          1.5 \n  "usual care"   20\n',
}


@pytest.mark.parametrize("kind", FROM_R)
def test_write_table(kind):
    assert_frame_equal(cea.read_trial(io.StringIO(FROM_R[kind])), TABLE)


def test_write_table_with_quotes_gaps_and_row_names():
    data = cea.read_trial(io.StringIO('"a" "b" "c"\n"7" "say \\"x\\", y"  1\n"9" "z"  NA\n'))
    assert data["column 1"].tolist() == [7, 9] and data.a.tolist() == ['say "x", y', "z"]
    assert data.b.isna().all() and data.c[0] == 1
    assert cea.read_trial(io.StringIO('"a","b"\n"C:\\",1\n"d",2\n')).a[0] == "C:\\"


@pytest.mark.parametrize(
    "text", ["id,arm,cost\n1,a,1,200\n2,b,3,400\n", "id\tarm\tcost\n1\ta\t5\tx\n2\ta\t6\ty\n"]
)
def test_a_surplus_field_is_not_always_a_row_name(text):
    with pytest.raises(cea.DataError, match="Line 2 has more values"):
        cea.read_trial(io.StringIO(text))


def test_parquet_types(tmp_path):
    table = pd.DataFrame(
        {
            "site": pd.Categorical(["b", "a", "?"], categories=["b", "a", "?"]),
            "days": pd.array([1, None, -99], dtype="Int16"),
            "cost": [Decimal("1.25"), None, Decimal(3)],
            "visits": [[1, 2], [3], None],
        },
        index=pd.Index(["P1", "P2", "P3"], name="id"),
    )
    table.to_parquet(tmp_path / "a.parquet")
    data = cea.read_trial(tmp_path / "a.parquet", missing=[-99, "?"])
    assert data.id.tolist() == ["P1", "P2", "P3"] and list(data.site.cat.categories) == ["b", "a"]
    assert_allclose(data[["days", "cost"]], [[1, 1.25], [np.nan, np.nan], [np.nan, 3]])


@pytest.mark.parametrize(
    "suffix, module, extra",
    [
        ("parquet", "pyarrow.parquet", "files"),
        ("xls", "xlrd", "files"),
        ("xlsx", "openpyxl", "report"),
    ],
)
def test_an_absent_extra_is_named(tmp_path, monkeypatch, suffix, module, extra):
    path = save(TABLE, tmp_path, suffix)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(cea.CEAError, match=rf'pip install "cearegress\[{extra}\]"'):
        cea.read_trial(path)


def test_files_of_other_kinds():
    archive, rng = io.BytesIO(), np.random.default_rng(0)
    with zipfile.ZipFile(archive, "w") as writer:
        writer.writestr("trial.csv", TEXT)
    unknown = [rng.bytes(3000), np.arange(500).tobytes(), b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"]
    kinds = dict.fromkeys(unknown, "binary file of unknown kind")
    kinds |= {archive.getvalue(): "zip archive", gzip.compress(b"RDX3\nX\n"): "write.csv"}
    for content, message in kinds.items():
        with pytest.raises(cea.DataError, match=message):
            cea.read_trial(io.BytesIO(content))


@pytest.mark.filterwarnings("ignore::cearegress.exceptions.MissingDataWarning")
@pytest.mark.parametrize("library", ["polars", "lazy", "arrow", "batch"])
def test_polars_and_arrow_tables(trial, library):
    trial = trial[["arm", "sex", "age", "cost", "qaly"]].astype({"arm": str, "sex": str})
    trial.loc[3, "cost"] = np.nan
    columns = {name: [x if x == x else None for x in trial[name].tolist()] for name in trial}
    table, vector = {
        "polars": (pl.DataFrame(columns).cast({"sex": pl.Categorical}), pl.Series),
        "lazy": (pl.LazyFrame(columns), pl.Series),
        "arrow": (pa.table(columns), lambda values: pa.chunked_array([values])),
        "batch": (pa.RecordBatch.from_pydict(columns), pa.array),
    }[library]
    old = (trial.age > 50).tolist()
    found, expected = (
        cea.SURRatioModel.from_formula(
            "cost + qaly ~ arm * sex + age", data, subset=mask, **ARMS
        ).fit()
        for data, mask in ((table, vector(old)), (trial, old))
    )
    assert_frame_equal(found.increments(by="sex"), expected.increments(by="sex"))
    assert_frame_equal(found.predict(table), expected.predict(trial))
    assert_frame_equal(cea.missingness(table), cea.missingness(trial))
    with pytest.raises(cea.DataError, match="subset holds missing values"):
        cea.SURRatioModel.from_formula("cost + qaly ~ 1", table, subset=vector([None, *old[1:]]))


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table])
def test_polars_and_arrow_arrays(trial, make):
    outcomes, arm = trial[["cost", "qaly"]], trial.arm.tolist()
    treatment = make({"arm": arm})["arm"]
    found = cea.SURRatioModel(
        make(outcomes.to_dict("list")), None, treatment=treatment, control="usual care"
    )
    expected = cea.SURRatioModel(outcomes, None, treatment=arm, control="usual care")
    assert_frame_equal(found.fit().increments(), expected.fit().increments())
