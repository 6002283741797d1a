"""The reader of long, regular files gives what the general reader gives."""

import io
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cearegress as cea
from cearegress.io import grid, plain

ROWS = 400
ODD_CELLS = [
    *(
        "",
        " ",
        "NA",
        " NA",
        "NAN",
        "nan",
        "-nan",
        "inf",
        "-Infinity",
        "1e999",
        "1e-30",
        "2.5e3",
        ".",
    ),
    *(
        "TRUE",
        "007",
        "00",
        "0.0",
        "07.5",
        "1.10",
        "1.1",
        "1.000",
        "1.200",
        "3.0",
        "+4",
        ".5",
        "5.",
        " 6",
        "6 ",
        "-0",
    ),
    *(
        "-99",
        "-99.0",
        "£5",
        "5%",
        "(5)",
        '"1,200"',
        '"7"',
        '"a,b"',
        '"a""b"',
        'a"b',
        '"open',
        "é",
        "1-2",
    ),
    *(
        "9007199254740993",
        "0.1234567890123456789",
        "1_0",
        "0x1F",
        "1d3",
        "Total",
        "1,5",
        "1\r2",
        '""',
    ),
]


def table(digits=2):
    rng = np.random.default_rng(1)
    columns = {
        "id": [f"{number:05}" for number in range(ROWS)],
        "arm": rng.choice(["usual care", "new"], ROWS),
        "visits": rng.poisson(7, ROWS).astype(str),
        "cost": [f"{value:.{digits}f}" for value in rng.gamma(2, 900, ROWS)],
        "dose": rng.choice(["1.1", "2", "1200", "NA"], ROWS),
        "days": rng.choice(["0", "1", "7", "1200", ""], ROWS),
    }
    return [[*columns], *map(list, zip(*columns.values(), strict=True))]


def outcome(content, smallest, **options):
    with (
        mock.patch.multiple(plain, SMALLEST_FILE=smallest, _BLOCK=5000),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        try:
            found = cea.read_trial(io.BytesIO(content), **options)
        except cea.CEAError as error:
            return str(error), []
    return found, [str(item.message) for item in caught]


def assert_alike(rows, separator=",", ending="\n", encoding="utf-8", **options):
    """Whether the fast reader took the file, once both have given the same."""
    content = "".join(separator.join(row) + ending for row in rows).encode(encoding)
    with mock.patch.object(cea.io, "tidy", wraps=grid.tidy) as general:
        found, notes = outcome(content, 0, **options)
    expected, expected_notes = outcome(content, np.inf, **options)
    assert notes == expected_notes
    if isinstance(expected, str):
        assert isinstance(found, str) and found == expected
    else:
        pd.testing.assert_frame_equal(found, expected, check_exact=True)
        assert found.attrs == expected.attrs
    return not general.called


@pytest.mark.parametrize("digits", [2, 3, 13])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"ending": "\r\n", "separator": "\t"},
        {"encoding": "utf-16"},
        {"encoding": "utf-8-sig", "text": "id", "columns": ["ID", "cost"]},
        {"missing": [7, "NA"], "decimal": "."},
    ],
    ids=str,
)
def test_regular_files(digits, options):
    assert assert_alike(table(digits), **options)


def test_blank_lines_at_the_end():
    assert assert_alike([*table(), [""], [""]], ending="\r\n")


def test_decimal_commas_and_quoted_text():
    rows = [[cell.replace(".", ",") for cell in row] for row in table()]
    assert assert_alike(rows, ";")
    assert assert_alike([[row[0], f'"{row[1]}, adult"', *row[2:]] for row in table()])


@pytest.mark.parametrize("cell", ODD_CELLS)
def test_one_odd_cell_far_from_both_ends(cell):
    for columns in ((0, 2), (4, 5)):  # whole numbers; then fractions, and whole numbers with gaps
        rows = table()
        for column in columns:
            rows[300][column] = cell
        assert_alike(rows)


@settings(max_examples=40)
@given(
    st.lists(
        st.tuples(
            st.sampled_from([1, 100, 299, 300, ROWS]), st.integers(0, 5), st.sampled_from(ODD_CELLS)
        ),
        max_size=4,
    ),
    st.sampled_from(",;"),
    st.sampled_from([{}, {"missing": [-99, ""]}, {"decimal": ","}]),
)
def test_any_odd_cells(changes, separator, options):
    rows = table()
    for row, column, cell in changes:
        rows[row][column] = cell
    assert_alike(rows, separator, **options)


@pytest.mark.parametrize("place", [0, 1, 300, ROWS + 1])
@pytest.mark.parametrize(
    "line",
    [
        [""],
        [""] * 6,
        [" "] * 6,
        ["1", "new"],
        ["1"] * 7,
        table()[0],
        ["A note here"],
        ["", "", "n", "GBP", "mg", ""],
    ],
    ids=str,
)
def test_odd_lines(place, line):
    rows = table()
    rows.insert(place, line)
    assert_alike(rows)


@pytest.mark.parametrize("label", ["", "Mean"])
@pytest.mark.parametrize("statistic", ["mean", "sum", "std"])
def test_a_closing_summary_is_refused(statistic, label):
    rows = table()
    own = [pd.Series([float(row[i]) for row in rows[1:]]).agg(statistic) for i in (2, 3)]
    rows.append(["", label, *(f"{value:.3f}" for value in own), "", ""])
    assert_alike(rows)
    assert "not a patient" in outcome("\n".join(map(",".join, rows)).encode(), 0)[0]


def test_the_limit_on_cells(monkeypatch):
    monkeypatch.setattr(plain, "MOST_CELLS", 6 * ROWS)
    assert "limit of 2,400 cells" in outcome("\n".join(map(",".join, table())).encode(), 0)[0]
