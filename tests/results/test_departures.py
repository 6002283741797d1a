import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cearegress as cea
from tests.helpers import sur

MODEL = {"treatment": "arm", "columns": ["u0", "u6", "u12", "c6", "c12"], "cycles": 2, "rng": 1}


@pytest.fixture
def visits():
    data = cea.datasets.simulate_visits(200, rng=1)
    return data.assign(u12=(data.u12 + 0.2).clip(upper=1))


def analyse(table):
    qaly = cea.qaly(table, ["u0", "u6", "u12"], [0, 0.5, 1])
    return sur(table.assign(cost=table.c6 + table.c12, qaly=qaly), "cost + qaly ~ arm + u0")


def test_bounds_cut_shifted_values_and_count_them(visits):
    bounds, gaps = {"u12": (None, 1)}, visits.u12.isna()
    plain = cea.impute(visits, **MODEL, m=3)
    shifted = cea.impute(visits, **MODEL, m=3, shift={"u12": 0.1}, bounds=bounds)
    for before, after in zip(plain, shifted, strict=True):
        assert_allclose(after.u12, np.minimum(before.u12 + 0.1 * gaps, 1))
    cut, pooled = sum((t.u12[gaps] > 0.9).sum() for t in plain), cea.pool(map(analyse, shifted))
    assert f"cut {cut} of the {3 * gaps.sum()} changed" in " ".join(pooled.summary().notes)
    table = cea.tipping_point(
        visits, plain, analyse, wtp=2e4, columns="u12", shift=[0, 0.1], bounds=bounds
    )
    assert_allclose(table["cut"], [0, cut / 3])
    assert table.estimate.iloc[1] == pytest.approx(pooled.inb(2e4).estimate.item())


def test_a_shift_past_the_ceiling_is_named(visits):
    message = r"shift of 0.05 takes imputed values of 'u12' up to 1.05.*bounds="
    with pytest.warns(cea.SuspectValueWarning, match=message):
        cea.impute(visits, **MODEL, m=2, shift={"u12": 0.05})
    tables = cea.impute(visits, **MODEL, m=2)
    with pytest.raises(cea.DataError, match=message):
        cea.tipping_point(visits, tables, analyse, wtp=2e4, columns="u12", shift=[0.05])
    with pytest.raises(cea.DataError, match=message):
        cea.bootstrap_imputed(visits, analyse, **MODEL, m=2, shift={"u12": 0.05})


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ((0, 1), "must map columns"),
        ({"u6": (0, 1)}, "'u6', which is not shifted"),
        ({"u12": 1}, "must be a pair"),
        ({"u12": (None, 0.9)}, "'u12' holds the observed value"),
        ({"u12": (1, 0)}, "lower one first"),
    ],
)
def test_bounds_that_make_no_sense(visits, bounds, message):
    with pytest.raises(cea.CEAError, match=message):
        cea.impute(visits, **MODEL, shift={"u12": -0.1}, bounds=bounds)


def replicates(data, prepare):
    def fit(table):
        return sur(prepare(table), "price + u12 ~ arm + u0")

    return cea.bootstrap_imputed(data, fit, **MODEL, reps=12, m=2).draws()


@pytest.fixture
def price(visits):
    return (1000 * (visits.arm == "new therapy") + 10 * visits.age).rename("price")


@pytest.mark.parametrize("labels", [np.arange(200), [f"p{i}" for i in range(200)]])
def test_an_analysis_may_join_on_the_index(visits, price, labels):
    visits, price = visits.set_axis(labels), price.set_axis(labels)
    expected = replicates(visits.join(price), lambda table: table)
    for data, prepare in (
        (visits, lambda table: table.join(price)),
        (visits, lambda table: table.assign(price=price.loc[table.index].to_numpy())),
        (visits.assign(own=price), lambda table: table.join(table.own.rename("price"))),
    ):
        pd.testing.assert_frame_equal(replicates(data, prepare), expected)


def test_an_analysis_that_would_mix_patients_up_is_refused(visits, price):
    for prepare in (
        lambda table: table.assign(price=price.to_numpy()),
        lambda table: table.join(price).join(table.u0.rename("again")),
        lambda table: table.join(price).drop_duplicates("u0"),
    ):
        with pytest.raises(cea.CEAError, match="shuffled or repeated"):
            replicates(visits, prepare)


def test_replicates_must_centre_on_the_estimate(visits, price):
    def prepare(table):
        return table.assign(price=table.price * (1 + (table.u0.nunique() < 200)))

    with pytest.warns(cea.BootstrapWarning, match="incremental cost of arm 'new therapy' centre"):
        replicates(visits.join(price), prepare)
