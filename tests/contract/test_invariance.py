import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.contract.conftest import RESAMPLED
from tests.helpers import NEW


def figures(res, unit=1.0, arm=NEW):
    """One vector of results of every kind, in the original currency."""
    wtp = 20_000 * unit
    inb = res.inb(wtp, by="sex").loc[arm].sort_index()
    return np.r_[
        res.means().loc[arm, ["cost", "cost_se"]] / unit,
        res.increments().loc[arm, ["effect", "effect_se"]].astype(float),
        res.increments().covariance[arm] / unit,
        res.icer(alpha=0.5).loc[arm, ["estimate", "lower", "upper"]].astype(float) / unit,
        res.rce().loc[arm, ["lower", "upper"]].astype(float) / unit,
        inb.estimate / unit,
        inb.se / unit,
        res.subgroup_test("sex", wtp).statistic,
        res.ceac(wtp)[arm],
        res.evpi(wtp).evpi / unit,
    ]


_UNCHANGED = {}


@pytest.fixture
def unchanged(case, res):
    """The figures of the trial as it is, found once for each model."""
    if id(case) not in _UNCHANGED:
        _UNCHANGED[id(case)] = figures(res)
    return _UNCHANGED[id(case)]


@pytest.fixture
def three_arms(case, trial):
    moved = (np.arange(len(trial)) % 3 == 0) & (case.most_arms > 2)
    return trial.assign(arm=trial.arm.mask(moved, "other"))


@pytest.mark.parametrize("unit", [1e6, 1e-4])
def test_currency(case, three_arms, unit):
    scaled = case.fit(three_arms.assign(cost=three_arms.cost * unit))
    assert_allclose(figures(scaled, unit), figures(case.fit(three_arms)), rtol=case.rtol)


def test_units_and_origin_of_covariates(case, trial, unchanged):
    moved = trial.assign(
        age=(trial.age + 2000) * 3e7, baseline_utility=trial.baseline_utility / 1e9
    )
    assert_allclose(figures(case.fit(moved)), unchanged, rtol=case.rtol)


def test_row_order_even_in_the_bootstrap(case, trial, res, unchanged):
    shuffled = case.fit(trial.sample(frac=1, random_state=1))
    assert_allclose(figures(shuffled), unchanged, rtol=case.rtol)
    draws = [case.with_draws(item, 20, 5).draws() for item in (shuffled, res)]
    pd.testing.assert_frame_equal(*draws, rtol=case.rtol)


def test_order_of_arm_labels(case, three_arms):
    renamed = three_arms.replace({"arm": {NEW: "z", "other": "a", "usual care": "m"}})
    res = case.fit(renamed, control="m")
    assert res.means().index.tolist() == (["m", "a", "z"] if case.most_arms > 2 else ["m", "z"])
    assert_allclose(figures(res, arm="z"), figures(case.fit(three_arms)), rtol=case.rtol)


def test_choice_of_control_only_flips_signs(case, trial, res):
    flipped = case.fit(trial, control=NEW).increments().iloc[0]
    columns = ["cost", "effect", "cost_se", "effect_se", "covariance"]
    expected = res.increments().iloc[0][columns] * [-1, -1, 1, 1, 1]
    assert_allclose(flipped[columns].astype(float), expected.astype(float), rtol=case.rtol)


STORAGE = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "object": lambda d: d.astype(object),
    "string": lambda d: d.astype({"arm": "string", "sex": "string[pyarrow]"}),
    "unused categories": lambda d: d.assign(
        arm=pd.Categorical(d.arm, ["withdrawn", NEW, "usual care"]),
        sex=pd.Categorical(d.sex, ["male", "unknown", "female"], ordered=True),
    ),
    "small integers": lambda d: d.astype({"age": "int8"}),
    "duplicated index": lambda d: d.set_axis(np.arange(len(d))[::-1] % 7),
    "multi-index": lambda d: d.set_index(["centre", "age"], drop=False),
    "dict": lambda d: d.to_dict("list"),
}


@pytest.mark.parametrize("storage", STORAGE)
def test_storage(case, trial, unchanged, storage):
    assert_allclose(figures(case.fit(STORAGE[storage](trial))), unchanged, rtol=case.rtol)


def test_odd_names_are_never_evaluated(case, trial, unchanged):
    names = {"cost": "total ~ cost (£)", "age": "1/0", "arm": "trial arm", "centre": "exit()"}
    data = trial.rename(columns=names).replace({"trial arm": {NEW: "1/0]"}})
    formulas = {
        "cost": 'Q("total ~ cost (£)") ~ Q("trial arm") * sex + Q("1/0")',
        "effect": 'qaly ~ Q("trial arm") * sex + baseline_utility',
    }
    odd = case.fit(data, formulas, treatment="trial arm", **case.renamed(names))
    assert_allclose(figures(odd, arm="1/0]"), unchanged, rtol=case.rtol)


def test_results_and_data_are_independent(case, trial):
    before = trial.copy(deep=True)
    expected = figures(case.fit(before.copy()))
    res = case.fit(trial)
    pd.testing.assert_frame_equal(trial, before)
    trial.loc[:, ["cost", "age"]] = 0
    trial.loc[:, "sex"] = "male"
    assert_allclose(figures(res), expected, rtol=case.rtol)


@pytest.mark.parametrize("case", RESAMPLED, indirect=True)
def test_workers_that_share_read_only_arrays_give_the_same_draws(case, res):
    serial = res.bootstrap(60, rng=1).inb(20_000, case.resampling, by="sex")
    # joblib maps large arrays into its workers read-only; here it maps them all.
    with joblib.parallel_config(max_nbytes=1):
        spread = res.bootstrap(60, rng=1, n_jobs=2).inb(20_000, case.resampling, by="sex")
    pd.testing.assert_frame_equal(spread, serial, check_exact=True)
