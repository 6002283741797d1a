import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import cearegress as cea
from cearegress.data.formula import read_expression, subtracted_columns
from tests.helpers import ARMS, NEW, sur


@pytest.mark.parametrize(
    "right",
    [
        "arm * sex * age",
        "0 + arm + age",
        "arm + sex:age + arm:baseline_utility",
        "C(arm, Sum) * C(centre, Poly)",
        "arm * bs(age, df=4) + C(centre, Treatment('C'))",
        "arm + te(cr(age, df=3), cr(baseline_utility, df=3), constraints='center')",
        "arm * standardize(np.log(age)) + I(age > 65)",
        "I(arm == 'new therapy') * center(age)",
        "arm + C(sex, levels=['male', 'female'])",
    ],
)
def test_designs_and_counterfactuals_are_patsys(trial, right):
    data = trial.assign(arm=pd.Categorical(trial.arm, ["usual care", NEW]))
    expected = patsy.dmatrix(right, data)
    res = sur(trial, f"cost + qaly ~ {right}")
    names = expected.design_info.column_names
    assert res.model.exog_names == [f"{key}_{name}" for key in ("cost", "effect") for name in names]
    assert_allclose(res.model.exog, np.hstack([expected, expected]), atol=1e-14)
    treated = data.assign(arm=pd.Categorical([NEW] * len(data), data.arm.cat.categories))
    mean = np.mean(
        patsy.dmatrix(expected.design_info, treated) @ res.params.to_numpy()[: len(names)]
    )
    assert res.means().cost[NEW] == pytest.approx(mean)


def test_callers_functions_and_variables_are_captured_once(trial):
    def decades(age):
        return age / 10

    knots = [60, 70]
    formula = "cost + qaly ~ arm + bs(age, knots=knots, degree=1) + sex:I(decades(age) ** 2)"
    res = cea.SURRatioModel.from_formula(formula, trial, **ARMS).fit()
    knots = None  # noqa: F841
    assert_allclose(res.predict(trial), res.fittedvalues)

    loaded = pickle.loads(pickle.dumps(res))
    assert_allclose(loaded.bootstrap(20, rng=1).ceac(2e4), res.bootstrap(20, rng=1).ceac(2e4))
    with pytest.raises(cea.FormulaError, match="decades, which cannot be imported"):
        loaded.predict(trial)


def test_a_column_called_c_does_not_hide_the_function(trial):
    res = sur(trial.assign(C=trial.age), "cost + qaly ~ arm + C + C(centre)")
    assert_allclose(res.increments(), sur(trial, "cost + qaly ~ arm + age + centre").increments())


def test_outcomes_may_be_sums_rescaled_or_boolean(trial):
    data = trial.assign(extra=100 * (trial.arm == NEW), well=trial.qaly > 0.7)
    expected = sur(data, "cost + well ~ arm").increments().loc[NEW]
    found = sur(data, "I((cost + extra) / 1000) + I(qaly > 0.7) ~ arm").increments().loc[NEW]
    assert found.cost == pytest.approx((expected.cost + 100) / 1000)
    assert found.effect == pytest.approx(data.groupby("arm").well.mean().diff().iloc[1] * -1)


@pytest.mark.parametrize("codes", [(0, 1), (0.0, 1.0), (False, True)])
def test_binary_arms_need_no_control(trial, codes):
    data = trial.assign(arm=np.where(trial.arm == NEW, codes[1], codes[0]))
    res = cea.SURRatioModel.from_formula("cost + qaly ~ arm", data, treatment="arm").fit()
    assert res.model.arms == codes
    assert_allclose(res.increments(), sur(trial, "cost + qaly ~ arm").increments())


def test_numbered_arms_are_categories(trial):
    data = trial.assign(arm=trial.index % 3 * 10)
    model = cea.SURRatioModel.from_formula("cost + qaly ~ arm", data, treatment="arm", control=10)
    assert_allclose(model.fit().means().cost, data.groupby("arm").cost.mean()[[10, 0, 20]])


def test_subset_by_mask_or_labels(trial):
    older = trial.age > 60
    expected = sur(trial[older], "cost + qaly ~ arm").params
    for subset in (older, older.to_numpy(), older[::-1], trial.index[older]):
        model = cea.SURRatioModel.from_formula("cost + qaly ~ arm", trial, subset=subset, **ARMS)
        assert_allclose(model.fit().params, expected)


def test_codes_held_as_text(trial):
    data = trial.assign(grade=(trial.age % 4).astype(str), site=(trial.index % 15).astype(str))
    with pytest.warns(cea.DesignWarning, match="'grade' looks like numbers"):
        sur(data, "cost + qaly ~ arm + grade")
    assert len(sur(data, "cost + qaly ~ arm + C(site)").params) == 2 * 16


def test_lookalike_categories_warn_in_the_summary_too(trial):
    data = trial.assign(sex=trial.sex.mask(trial.index < 20, "Male"))
    with pytest.warns(cea.DesignWarning, match="'Male' and 'male'"):
        res = sur(data, "cost + qaly ~ arm + sex")
    assert any("'Male'" in note for note in res.summary().notes)


def test_identifier_as_category_is_refused_before_building():
    data = cea.datasets.simulate_trial(100_000, rng=1).rename_axis("patient").reset_index()
    with pytest.raises(cea.FormulaError, match="100,000 levels"):
        sur(data, "cost + qaly ~ arm + C(patient)")


def test_subgroups_of_bands_codes_and_several_columns(trial):
    data = trial.assign(band=pd.cut(trial.age, [0, 64, 99]), site=trial.index % 12)
    res = sur(data, "cost + qaly ~ arm * band * sex")
    raw = data.groupby(["arm", "band", "sex"], observed=True).cost.mean()
    assert res.means(by=["band", "sex"]).cost.to_dict() == pytest.approx(raw.to_dict())
    assert cea.from_json(res.to_json()).means(by="band").index[0] == ("usual care", "(0, 64]")
    assert sur(data, "cost + qaly ~ arm * C(site)").subgroup_test("site", 2e4).df == 11


def test_subgroup_with_missing_labels_is_refused(trial):
    res = sur(trial.assign(centre=trial.centre.mask(trial.index < 3)))
    with pytest.raises(cea.DataError, match="'centre' is missing for 3"):
        res.means(by="centre")


@pytest.mark.parametrize("term", ["I(age - age.mean())", "C(pd.qcut(age, 3, labels=False))"])
def test_terms_that_use_the_whole_column_cannot_predict(trial, term):
    with pytest.raises(cea.FormulaError, match="depends on the whole column"):
        sur(trial, f"cost + qaly ~ arm + {term}").predict(trial.head(4))


@pytest.mark.parametrize(
    ("formula", "message"),
    [("qaly + cost ~ arm", "wrong way round"), ("I(cost + age) + qaly ~ arm + age", "baseline")],
)
def test_doubtful_outcomes_warn(trial, formula, message):
    with pytest.warns(cea.DesignWarning, match=message):
        sur(trial, formula)


@pytest.mark.parametrize("term", ["I(age^2)", "age^2", "np.sqrt(age ^ 3)"])
def test_a_power_spelt_as_in_r_is_refused(trial, term):
    with pytest.raises(cea.FormulaError, match=r"I\(age\*\*2\)"):
        sur(trial, f"cost + qaly ~ arm + {term}")


@pytest.mark.parametrize(
    ("outcome", "baseline"),
    [
        ("I(qaly - baseline_utility)", "baseline_utility"),
        ("I(u0 - qaly)", "u0"),
        ("I(qaly - entry)", "entry"),
        ("I(0.25 * u0 + 0.75 * qaly)", "u0"),
    ],
)
def test_an_outcome_may_be_adjusted_for_its_own_baseline(trial, outcome, baseline):
    data = trial.assign(u0=trial.baseline_utility, entry=trial.baseline_utility)
    res = sur(data, {"cost": "cost ~ arm", "effect": f"{outcome} ~ arm + {baseline}"})
    assert not any("right of a formula" in note for note in res.summary().notes)
    with pytest.warns(cea.DesignWarning, match="'qaly' is also on the right"):
        cea.SURRatioModel.from_formula(f"cost + {outcome} ~ arm + qaly", data, **ARMS)


@pytest.mark.parametrize(
    ("outcome", "expected"),
    [("I(qaly - age)", {"age"}), ("I(-age + qaly / 2)", {"age"}), ("I(qaly + age - age)", set())],
)
def test_subtracted_columns(trial, outcome, expected):
    assert subtracted_columns(read_expression(outcome, trial, {})) == expected


@pytest.mark.parametrize("formula", ["cost + d.time ~ arm", "cost + qaly ~ arm + np.log(d.time)"])
@pytest.mark.parametrize("called_d", ["the frame", "a number", "a column"])
def test_a_dotted_column_must_be_quoted(trial, formula, called_d):
    data = trial.rename(columns={"time": "d.time"})
    d = data if called_d == "the frame" else 3  # noqa: F841
    data = data.assign(d=1.0) if called_d == "a column" else data
    with pytest.raises(cea.FormulaError, match=r"write Q\('d.time'\)"):
        cea.SURRatioModel.from_formula(formula, data, **ARMS)


@pytest.mark.parametrize(
    "term", ["(1|site)", "(1 + age | site)", "(0 + arm|site)", "(1||site)", "(1|site/clinic)"]
)
def test_random_effects_point_to_clusters_and_centres(trial, term):
    with pytest.raises(cea.FormulaError, match="'cluster', groups='site'.*MultiCentreCEModel"):
        sur(trial, f"cost + qaly ~ arm + {term}")


def test_either_of_two_flags_is_still_a_covariate(trial):
    data = trial.assign(old=trial.age > 70, male=trial.sex == "male")
    expected = sur(data.assign(either=data.old | data.male), "cost + qaly ~ arm + either")
    assert_allclose(sur(data, "cost + qaly ~ arm + (old | male)").params, expected.params)
