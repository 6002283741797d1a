"""Value sets against their published corners, and the refusal of what is not an answer."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cearegress as cea
from cearegress.prepare.value_sets import NAMES

DIMENSIONS = ["mo", "sc", "ua", "pd", "ad"]


def answers(*rows):
    return pd.DataFrame(rows, columns=DIMENSIONS)


@pytest.mark.parametrize(
    "name, state, utility",
    [
        ("UK-5L", 55555, -0.567),
        ("England-5L", 55555, -0.285),
        ("Netherlands-5L", 55555, -0.446),
        ("Germany-5L", 55555, -0.661),
        ("USA-5L", 55555, -0.573),
        ("Australia-5L", 55555, -0.301),
        ("China-5L", 55555, -0.391),
        ("UK-3L", 33333, -0.594),
        ("Netherlands-3L", 33333, -0.329),
        ("UK-3L", 11223, 1 - 0.081 - 0.036 - 0.123 - 0.236 - 0.269),
        ("England-5L", 12345, 1 - 0.050 - 0.063 - 0.276 - 0.289),
        ("UK-5L-crosswalk", 11112, 0.879),
        ("UK-5L-crosswalk", 12345, 0.063),
        ("UK-5L-crosswalk", 21232, 0.654),
        ("UK-5L-crosswalk", 33333, 0.516),
    ],
)
def test_reference_values(name, state, utility):
    found = cea.eq5d(state, value_set=name)
    assert found == pytest.approx(utility, abs=7e-4 if "crosswalk" in name else 1e-12)
    assert cea.eq5d(answers([*map(int, str(state))]), DIMENSIONS, value_set=name).item() == found
    assert cea.eq5d(str(state), value_set=name) == found


@pytest.mark.parametrize("name", NAMES)
def test_a_worse_answer_never_raises_utility(name):
    levels = 3 if "3L" in name else 5
    states = answers(*itertools.product(range(1, levels + 1), repeat=5))
    values = cea.eq5d(states, DIMENSIONS, value_set=name).to_numpy().reshape([levels] * 5)
    assert values.flat[0] == 1
    assert all((np.diff(values, axis=axis) <= 1e-12).all() for axis in range(5))


@given(st.lists(st.integers(1, 3), min_size=5, max_size=5), st.sampled_from(["UK", "Spain"]))
def test_the_crosswalk_is_exact_at_odd_levels(levels, country):
    three = cea.eq5d(answers(levels), DIMENSIONS, value_set=f"{country}-3L")
    assert_allclose(
        cea.eq5d(2 * answers(levels) - 1, DIMENSIONS, value_set=f"{country}-5L-crosswalk"), three
    )


def test_gaps_and_bad_answers():
    table = (
        answers([1, 9, 1, 1, 1], [1, None, 1, 1, 1], [1] * 5).astype("Int64").set_axis([5, 5, 2])
    )
    assert cea.eq5d(table, DIMENSIONS, value_set="UK-3L").isna().tolist() == [True, True, False]
    assert np.isnan(cea.eq5d([11191, 99999], value_set="UK-3L")).all()
    for bad, words in ((0, "start from 0"), (1.5, "1.5"), (4, "5L")):
        with pytest.raises(cea.DataError, match=f"'ua'.*{words}"):
            cea.eq5d(answers([1, 1, bad, 1, 1]), DIMENSIONS, value_set="UK-3L")
    for state in (1122, 112233, -11111, 11111.5):
        with pytest.raises(cea.DataError, match="five digits"):
            cea.eq5d(state, value_set="UK-5L")
    with pytest.warns(cea.SuspectValueWarning, match="three-level"):
        cea.eq5d([11223] * 100, value_set="UK-5L")


def test_a_table_of_ones_own():
    assert cea.eq5d([11111, "21111"], value_set={11111: 1, "21111": 0.7}).tolist() == [1, 0.7]
    table = pd.DataFrame({"state": 21111, "sex": ["f", "m"], "utility": [0.8, 0.6]})
    data = pd.DataFrame({"s": [21111, 21111, None], "sex": ["m", "f", "f"]})
    assert_allclose(cea.eq5d(data, "s", value_set=table), [0.6, 0.8, np.nan])
    with pytest.raises(cea.DataError, match="state 21111, sex 'x'"):
        cea.eq5d(data.assign(sex="x"), "s", value_set=table)
    with pytest.raises(cea.DataError, match="twice"):
        cea.eq5d(21111, value_set=table.drop(columns="sex"))


def test_labelled_answers_are_scored_by_their_codes(tmp_path):
    labels = {1: "none", 2: "some", 3: "extreme"}
    answers([1, 1, 2, 2, 3]).to_stata(
        tmp_path / "t.dta", value_labels=dict.fromkeys(DIMENSIONS, labels)
    )
    assert (
        cea.eq5d(cea.read_trial(tmp_path / "t.dta"), DIMENSIONS, value_set="UK-3L").item() == 0.255
    )
