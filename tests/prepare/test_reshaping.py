import numpy as np
import pandas as pd
import pytest

import cearegress as cea

SHAPE = {"id": "id", "visit": "month", "columns": ["u"]}


@pytest.fixture
def long():
    return pd.DataFrame(
        {
            "id": ["b", "a", "b", "a", "c"],
            "month": [6.0, 0, 0, 12, 0],
            "u": [0.1, 0.2, 0.3, 0.4, 0.5],
            "died": [7, np.nan, np.nan, np.nan, np.nan],
            "arm": pd.Categorical(["y", "x", "y", "x", "x"]),
        },
        index=[0, 0, 1, 1, 2],
    )


def test_by_hand(long):
    expected = pd.DataFrame(
        {
            "died": [7, np.nan, np.nan],
            "arm": pd.Categorical(["y", "x", "x"]),
            "u_0": [0.3, 0.2, 0.5],
            "u_6": [0.1, np.nan, np.nan],
            "u_12": [np.nan, 0.4, np.nan],
        },
        index=pd.Index(["b", "a", "c"], name="id"),
    )
    pd.testing.assert_frame_equal(cea.to_wide(long, **SHAPE), expected)
    planned = cea.to_wide(long, **SHAPE, visits=[0, 6, 12, 18])
    pd.testing.assert_frame_equal(planned, expected.assign(u_18=np.nan))


def test_pbs_against_pivot(real):
    visits = real("pbs_long")
    wide = cea.to_wide(visits.dropna(subset="e"), id="id", visit="time", columns=["e", "c"])
    expected = visits.pivot(index="id", columns="time", values="e").loc[wide.index]
    np.testing.assert_array_equal(wide[["e_1", "e_2", "e_3"]], expected)
    with pytest.warns(cea.DesignWarning, match="244 values of 'id'.*to_wide"):
        cea.impute(visits, treatment="trt", columns=["e", "age"], m=1, rng=1)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"age": [1, 2, 3, 2, 1]}, {}, "'age' holds both 1, 3 for patient 'b'"),
        ({"month": [0, 0, 0, 6, 0]}, {}, "Patient 'b' has two rows"),
        ({"month": [0, 0, None, 6, 0]}, {}, "'month' is missing in 1 rows"),
        ({"u_6": 1}, {}, "two columns 'u_6'"),
        ({}, {"visits": [0, 6]}, "'month' holds 12, but the visits are 0, 6"),
        ({}, {"columns": ["month"]}, "different columns"),
    ],
)
def test_refusals(long, change, options, message):
    with pytest.raises(cea.CEAError, match=message):
        cea.to_wide(long.assign(**change), **SHAPE | options)
