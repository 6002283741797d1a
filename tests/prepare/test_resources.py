"""Costs from quantities, solved by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cearegress as cea

USED = pd.DataFrame({"arm": [2, 1, 2], "gp": [1, 2, None], "later": [1, 0, 0], "drug": [3, 1, 0]})
PRICES = pd.DataFrame(
    {
        "item": ["gp", "drug", "drug"],
        "price": [40, 10, 100],
        "arm": [None, None, "2"],
        "year": [2020, 2024, 2024],
        "category": ["visits", None, None],
    }
)
MONEY = {"treatment": "arm", "price_year": 2024, "index": {"2020": 80, 2024: 100}}


def test_categories_years_and_arms():
    before = PRICES.copy()
    found = cea.cost_resources(USED, {"gp": ["gp", "later"], "drug": "drug"}, PRICES, **MONEY)
    assert [*found] == ["visits", "drug"]
    assert_allclose(found, [[100, 300], [100, 10], [np.nan, 0]])
    pd.testing.assert_frame_equal(PRICES, before)


@pytest.mark.parametrize(
    "prices, options, words",
    [
        (PRICES.iloc[1:], {}, "'gp' has no price"),
        (PRICES.assign(price=[None, 1, 1]), {}, "'gp' has no price"),
        (PRICES.iloc[[0, 2]], {}, "no price in arm 1"),
        (PRICES.assign(arm=None), {}, "two prices"),
        (PRICES.assign(arm=[None, 1, 3]), {}, "arm 3"),
        (PRICES.assign(price=-1), {}, "negative"),
        (PRICES.rename(columns={"year": "Year"}), {}, "Rename"),
        (PRICES, {"treatment": None}, "differs by arm"),
        (PRICES, {"index": {2024: 100}}, "no value for 2020"),
        (PRICES, {"index": None, "price_year": None}, "price_year"),
    ],
)
def test_refusals(prices, options, words):
    with pytest.raises(cea.CEAError, match=words):
        cea.cost_resources(USED, ["gp", "drug"], prices, **MONEY | options)


def test_a_negative_quantity_is_refused():
    with pytest.raises(cea.DataError, match="'gp' holds the quantity -99"):
        cea.cost_resources(USED.fillna(-99), "gp", {"gp": 40})
