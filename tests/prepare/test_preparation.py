import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate

import cearegress as cea

NAN = np.nan
VISITS = ["u0", "u1", "u2"]


def wide(*rows):
    return pd.DataFrame(rows, columns=[*VISITS, "died"])


@pytest.mark.parametrize(
    ("row", "options", "expected"),
    [
        ((0.8, -0.2, 0.4, NAN), {}, [0.3, 0.1]),
        ((0.8, NAN, 0.4, NAN), {}, [NAN, NAN]),
        ((0.8, NAN, 0.4, NAN), {"interpolate": True}, [0.7, 0.5]),
        ((0.8, 0.6, NAN, NAN), {"interpolate": True}, [0.7, NAN]),
        ((NAN, 0.6, 0.4, NAN), {"interpolate": True}, [NAN, 0.5]),
        ((0.8, 0.6, NAN, 1.5), {}, [0.7, 0.15]),
        ((0.8, 0.6, 0.0, 1.5), {"before_death": "constant"}, [0.7, 0.3]),
        ((0.8, NAN, NAN, 0.5), {}, [0.2, 0.0]),
        ((0.8, NAN, NAN, 1.0), {}, [0.4, 0.0]),
        ((0.8, NAN, NAN, 2.0), {}, [NAN, NAN]),
        ((0.8, NAN, NAN, 2.0), {"interpolate": True}, [0.6, 0.2]),
        ((0.8, 0.6, 0.4, 9.0), {}, [0.7, 0.5]),
        ((0.8, 0.6, 0.4, NAN), {"discount_rate": 0.25, "timing": "annual"}, [0.7, 0.4]),
    ],
)
def test_qalys_by_hand_in_both_shapes(row, options, expected):
    data = wide(row, (1, 1, 1, NAN))
    periods = cea.qaly(data, VISITS, [0, 1, 2], death="died", cuts=[1, 2], **options)
    assert_allclose(periods.iloc[0], expected)
    assert_allclose(cea.qaly(data, VISITS, [0, 1, 2], death="died", **options)[0], sum(expected))
    long = (
        data.reset_index()
        .melt(["index", "died"], VISITS)
        .assign(t=lambda d: d.variable.str[1].astype(int) * 12, died=lambda d: d.died * 12)
    )
    for rows in (long, long.dropna(subset="value")[::-1]):
        found = cea.qaly(
            rows,
            "value",
            "t",
            id="index",
            death="died",
            cuts=[12, 24],
            time_unit="months",
            schedule=[0, 12, 24],
            **options,
        )
        assert_allclose(found.loc[0], expected)


@given(
    st.lists(st.tuples(st.floats(0.1, 3), st.floats(-0.5, 1)), min_size=2, max_size=5),
    st.floats(0.1, 1),
)
def test_irregular_discounted_qalys_against_quadrature(visits, share):
    gaps, values = np.transpose(visits)
    times = np.cumsum(gaps) - gaps[0]
    horizon = share * times[-1]
    long = pd.DataFrame({"id": "a", "t": times, "u": values})
    found = cea.qaly(long, "u", "t", id="id", horizon=horizon, discount_rate=0.035)["a"]
    expected = integrate.quad(
        lambda t: np.interp(t, times, values) / 1.035**t, 0, horizon, points=times[times < horizon]
    )[0]
    assert found == pytest.approx(expected, abs=1e-10)


def test_patients_own_times():
    data = wide((1, 0.5, 0.5, NAN), (1, NAN, 0.5, NAN), (1, 0.5, NAN, 1.5)).assign(
        t1=[0.5, NAN, 1], t2=[2, 3, NAN]
    )
    found = cea.qaly(data, VISITS, [0, "t1", "t2"], death="died", horizon=2)
    assert_allclose(found, [1.125, NAN, 0.875])
    with pytest.raises(cea.CEAError, match="give horizon="):
        cea.qaly(data, VISITS, [0, "t1", "t2"])


def test_pbs_qalys_from_both_files(real):
    patients, visits = real("pbs_wide").set_index("id"), real("pbs_long")
    from_long = cea.qaly(visits.assign(time=(visits.time - 1) / 2), "e", "time", id="id")
    from_wide = cea.qaly(patients, ["u0", "u6", "u12"], [0, 6, 12], time_unit="months")
    assert_allclose([from_long[patients.index], from_wide], [patients.qaly] * 2, atol=1e-7)


@pytest.mark.parametrize(
    ("row", "times", "message"),
    [
        ((80, 60, 40, NAN), [0, 1, 2], "80 in 'u0'.*above 1"),
        ((0.8, 0.6, 0.4, 1.5), [0, 1, 2], "'u2'.*after death"),
        ((0.8, 0.6, 0.4, NAN), [0, 2, 1], "in order"),
        ((0.8, 0.6, 0.4, NAN), [1, 2, 3], "time 0"),
        ((0.8, 0.6, 0.4, NAN), [0, 182, 365], "time_unit"),
        ((0.8, 0.6, 0.4, NAN), [0, 1], "one time for each"),
        ((0.8, "low", 0.4, NAN), [0, 1, 2], "'u1' is held as text"),
    ],
)
def test_bad_visits(row, times, message):
    with pytest.raises(cea.CEAError, match=message):
        cea.qaly(wide(row), VISITS, times, death="died")


RECORDS = pd.DataFrame(
    {
        "id": list("aaaab"),
        "cost": [7, 40, 5, 9, NAN],
        "start": [0, 0.5, 1, 2.5, 1.5],
        "stop": [0, 2.5, 1, 2.5, 1.6],
    }
)
COLUMNS = {name: name for name in RECORDS}


def test_overlapping_records_by_hand():
    found = cea.accrue(RECORDS, **COLUMNS, cuts=[1, 2], patients=["c", "a", "b"])
    assert_allclose(found, [[0, 0], [22, 20], [0, NAN]])
    discounted = cea.accrue(RECORDS, **COLUMNS, cuts=[2], discount_rate=0.05).cost_1["a"]
    assert discounted == pytest.approx(7 + 5 / 1.05 + 20 * (1.05**-0.5 - 1.05**-2) / np.log(1.05))


def test_dates_count_whole_days_from_the_origin():
    dates = pd.to_datetime(["2020-01-01", "2020-01-10", "2020-01-01"])
    records = pd.DataFrame([["a", 100, *dates]], columns=[*COLUMNS, "entry"])
    assert_allclose(cea.accrue(records, **COLUMNS, origin="entry", cuts=[3, 30]), [[30, 70]])
    with pytest.raises(cea.DataError, match="origin="):
        cea.accrue(records, **COLUMNS, cuts=[3])


@given(st.lists(st.tuples(st.integers(0, 20), st.integers(0, 9)), min_size=1, max_size=6))
def test_accrual_conserves_cost(spans):
    records = pd.DataFrame([(1, 10.0, a, a + b) for a, b in spans], columns=list(COLUMNS))
    for unit in ("days", "months"):
        total = cea.accrue(records, **COLUMNS, cuts=[1, 7.5, 29], time_unit=unit).sum(axis=1)
        assert total.item() == pytest.approx(10 * len(spans))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"stop": 0}, {}, "'stop' before 'start'"),
        ({"start": -1}, {}, "negative time"),
        ({"start": NAN}, {}, "'start' is missing"),
        ({}, {"patients": ["a"]}, "'b', who is not among"),
        ({}, {"discount_rate": 3.5}, "0.035"),
    ],
)
def test_bad_records(change, options, message):
    with pytest.raises(cea.CEAError, match=message):
        cea.accrue(RECORDS.assign(**change), **COLUMNS, cuts=[1, 2], **options)


def test_discount_keeps_labels():
    table = pd.DataFrame({"first": [100.0, 50.0], "third": [121.0, NAN]}, index=["a", "b"])
    expected = table.assign(third=[100.0, NAN])
    pd.testing.assert_frame_equal(cea.discount(table, [0, 24], 0.1, time_unit="months"), expected)
    assert cea.discount(121, 2, 0.1) == pytest.approx(100)
    with pytest.raises(cea.CEAError, match="one time for each"):
        cea.discount(table, [0, 1, 2], 0.1)
