"""Every model gives the small-sample method, fixed values and refits with a factor."""

import numpy as np
import pandas as pd
import pytest

import cearegress as cea
from tests.contract.conftest import CASES, RESAMPLED, STANDARDISED

SMALL, WTP = "small-sample", 20_000
CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": "clinic"}}


@pytest.mark.parametrize("case", RESAMPLED, indirect=True)
def test_small_sample_limits_are_a_little_wider_and_outlast_the_data(case, trial, tmp_path):
    res = case.fit(trial)
    test = res.subgroup_test("sex", WTP, method=SMALL)
    table, sides = test.table, ["estimate", "upper"]
    np.testing.assert_allclose(table.estimate, res.inb(WTP, by="sex").estimate)
    reach = np.r_[table.estimate - table.lower, table.upper - table.estimate] / np.tile(table.se, 2)
    assert (reach > 1.97).all() and (reach < 2.4).all()
    assert (table.df > 50).all() and (table.df < 160).all()
    assert res.conf_int(method=SMALL).notna().all(axis=None)

    scaled = case.fit(trial.assign(cost=trial.cost * 1e6)[::-1]).inb(WTP * 1e6, SMALL, by="sex")
    np.testing.assert_allclose(scaled[sides] / 1e6, table[sides], rtol=100 * case.rtol)
    res.save(tmp_path / "res.pkl", remove_data=True)
    for other in (cea.CEResults.load(tmp_path / "res.pkl"), cea.from_json(res.to_json())):
        again = other.subgroup_test("sex", WTP, method=SMALL)
        pd.testing.assert_frame_equal(again.table, table)
        assert again.pvalue == pytest.approx(test.pvalue)


@pytest.mark.parametrize("case", STANDARDISED, indirect=True)
def test_a_fixed_value_is_the_mean_of_predictions_there(case, trial):
    res = case.fit(trial, "cost + qaly ~ arm * age + sex")
    found, weights = res.inb(WTP, at={"age": [50, 70]}), res.model.patients.weights
    for age in (50, 70):
        old, new = (res.predict(trial.assign(age=age, arm=arm)) for arm in res.model.arms)
        expected = np.average((new - old) @ [-1, WTP], weights=weights)
        assert found.estimate.xs(age, level="age").iloc[0] == pytest.approx(expected, rel=1e-6)
    assert (found.band_lower < found.lower).all() and (found.band_upper > found.upper).all()
    assert res.modifier_test("age", WTP).df == 1


@pytest.mark.parametrize("clustered", [False, True])
def test_a_factor_is_the_refit_with_its_interaction(case, trial, clustered):
    if clustered and case.resampling == "credible":
        return pytest.skip("a posterior takes no clusters")
    settings, method = case.settings | (CLUSTERS if clustered else {}), SMALL if clustered else None
    data = trial.assign(old=trial.age >= 65)
    res = case.build(data, "cost + qaly ~ arm + baseline_utility").fit(**settings)
    before, found = res.inb(WTP), res.subgroups("age", WTP, cuts={"age": 65}, method=method)
    own = {"propensity": "~ sex * old"} if "propensity" in case.options else {}
    direct = case.build(data, "cost + qaly ~ arm * old + baseline_utility", **own).fit(**settings)
    expected = direct.subgroup_test("old", WTP, method=method)
    # The terms come in another order, and so meet other random numbers.
    sampled = case.resampling == "credible" or case is CASES["buckley-james"]
    slack = (0.15 if sampled else 1e-4) * expected.table.se.min()
    np.testing.assert_allclose(found.table.inb, expected.table.estimate, rtol=0, atol=slack)
    np.testing.assert_allclose(found.table.inb_se, expected.table.se, rtol=0, atol=slack)
    assert found.tests["age"].df_denom == pytest.approx(expected.df_denom, rel=1e-4)
    pd.testing.assert_frame_equal(res.inb(WTP), before)
