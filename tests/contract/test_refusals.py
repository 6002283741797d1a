import numpy as np
import pandas as pd
import pytest

import cearegress as cea
from tests.contract.conftest import STANDARDISED, UNSTANDARDISED
from tests.helpers import FORMULAS, NEW


def with_value(data, column, value, rows=(4,)):
    return data.assign(**{column: data[column].astype(object).mask(data.index.isin(rows), value)})


BAD_DATA = {
    "outcome as text": (lambda d: with_value(d, "cost", "£1,200"), "'cost'.*£1,200.*to_numeric"),
    "all-text outcome": (lambda d: d.astype({"qaly": str}), "'qaly'.*text"),
    "covariate as text": (lambda d: d.astype({"age": str}), r"'age'.*to_numeric.*C\(age\)"),
    "word among numbers": (lambda d: with_value(d, "age", "unknown"), "'age'.*held as text"),
    "infinite outcome": (lambda d: with_value(d, "cost", np.inf), "'cost' holds inf in row 4"),
    "infinite covariate": (lambda d: d.assign(age=d.age / (d.index != 9)), "'age' holds inf"),
    "case in arm": (lambda d: with_value(d, "arm", "Usual Care"), "'Usual Care'.*case"),
    "space in arm": (lambda d: with_value(d, "arm", "usual care "), "'usual care '.*spaces"),
    "blank arm": (lambda d: with_value(d, "arm", " "), "blank label"),
    "blank category": (lambda d: with_value(d, "sex", ""), "'sex' holds the blank label"),
    "units in text": (lambda d: d.assign(age=d.age.astype(str) + " yrs"), "'age'.*held as text"),
    "arm of one": (lambda d: with_value(d, "arm", "third"), "'third' of 'arm' has 1 patient"),
    "arm all missing": (lambda d: d.assign(age=d.age.mask(d.arm == NEW)), "0 patients after"),
    "one arm": (lambda d: d[d.arm == "usual care"], "at least two arms"),
    "empty column": (lambda d: d.assign(age=np.nan), "'age' is missing in every row"),
    "no rows": (lambda d: d.head(0), "no rows"),
    "absent column": (lambda d: d.rename(columns={"age": "Age"}), "'age'.*Did you mean 'Age'"),
    "repeated column": (lambda d: pd.concat([d, d.age], axis=1), "Several columns.*'age'"),
    "dates": (lambda d: d.assign(age=pd.to_datetime(d.age, unit="D")), "'age' holds datetime"),
    "constant covariate": (lambda d: d.assign(age=50), "'age' is a combination of 'Intercept'"),
    "one category": (lambda d: d.assign(sex="male"), "'sex' is 'male' for every patient"),
    "empty cell": (lambda d: d[(d.arm != NEW) | (d.sex == "male")], "rank-deficient"),
    "constant outcome": (lambda d: d.assign(qaly=0.7), "'qaly'"),
    "not a table": (lambda d: d.to_numpy(), "DataFrame"),
}


@pytest.mark.filterwarnings("ignore::cearegress.CEAWarning")
@pytest.mark.parametrize("problem", BAD_DATA)
def test_bad_data(case, trial, problem):
    spoil, message = BAD_DATA[problem]
    with pytest.raises(cea.CEAError, match=message):
        case.fit(spoil(trial))


BAD_FORMULAS = [
    ("cost ~ arm", "two different outcomes"),
    ("cost + qaly + age ~ arm", "two different outcomes"),
    ({"cost": "cost ~ arm"}, "keys 'cost' and 'effect'"),
    ({"cost": "cost ~ arm", "effect": "qaly + age ~ arm"}, "one outcome"),
    ("cost + qaly ~ arm + (age", "Cannot read"),
    ("cost + qaly ~ age", r"'arm' is absent from the cost formula.*\+ arm"),
    ("cost + qaly ~ arm + age + I(age / 12)", r"'I\(age / 12\)' is a combination of 'age'"),
    ("np.log(cost + 1) + qaly ~ arm", "log-link"),
    ("np.log1p(cost) + qaly ~ arm", "log-link"),
    ("cost + np.sqrt(qaly) ~ arm", "log-link"),
    ("I(cost ** 0.5) + qaly ~ arm", "log-link"),
    ("shrink(cost) + qaly ~ arm", "log-link"),
    ("I(1 / (cost + 1)) + qaly ~ arm", "transformed"),
    ("I(cost / cost.std()) + qaly ~ arm", "transformed"),
    ("I(cost - cost.mean()) + qaly ~ arm", "transformed"),
    ({"cost": "cost ~ arm", "effect": "cost ~ arm + age"}, "both cost and effect"),
    ("cost + qaly ~ 0 + arm:age", "no constant"),
    ("cost + qaly ~ arm + log(age)", "np.log"),
    ("standardize(cost) + qaly ~ arm", "transformed"),
    ("cost + qaly ~ arm + np.log(age - 50)", "undefined for .* where age = "),
    ({"cost": "cost ~ arm + qaly", "effect": "qaly ~ arm"}, "'qaly' is also on the right"),
    ("cost + qaly ~ arm + treated:age", "'treated' only repeats the arm"),
    ("cost + qaly ~ arm + ages", "variable 'ages'.*Add the values as a column"),
    ("cost + qaly ~ arm + I(arm * age)", "write arm:age"),
    ("cost + qaly ~ arm + C(patient)", "coefficients for 300 patients"),
    ("cost + qaly ~ arm + u.0", r"Q\('u.0'\)|Cannot read"),
]


@pytest.mark.parametrize(("formula", "message"), BAD_FORMULAS)
def test_bad_formulas(trial, case, formula, message):
    ages, shrink = trial.age.to_numpy(), np.log1p  # noqa: F841 (the formulas use them)
    data = trial.assign(treated=trial.arm == NEW, patient=trial.index, **{"u.0": trial.age})
    with pytest.raises(cea.CEAError, match=message):
        case.model.from_formula(
            formula, data, treatment="arm", control="usual care", **case.options
        ).fit(**case.settings)


def test_the_arm_is_in_both_equations(case, trial):
    formulas = {"cost": "cost ~ arm", "effect": "qaly ~ sex"}
    if case.model is cea.ComplierCEModel:
        shared = case.fit(trial, "cost + qaly ~ arm + sex")
        pd.testing.assert_series_equal(case.fit(trial, formulas).params, shared.params)
    else:
        with pytest.raises(cea.CEAError, match="absent from the effect formula"):
            case.fit(trial, formulas)


def test_a_formula_without_an_outcome_is_refused_unless_visits_give_it(case, trial, res):
    formulas = FORMULAS | {"effect": FORMULAS["effect"].removeprefix("qaly ")}
    if "times" in case.options:
        pd.testing.assert_series_equal(case.fit(trial, formulas).params, res.params)
    else:
        with pytest.raises(cea.CEAError, match="one outcome"):
            case.fit(trial, formulas)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"control": "usual"}, "control='usual' is not an arm.*'usual care'"),
        ({"control": None}, "Say which arm"),
        ({"treatment": "group"}, "no column 'group'"),
        ({"treatment": None}, "without treatment=|as treatment=|Give treatment="),
        ({"missing": "none"}, "'drop', 'raise'"),
        ({"contrl": "usual care"}, "no keyword 'contrl'. Did you mean 'control'"),
        ({"subset": [True, False]}, "2 values for 300 rows"),
        ({"subset": [0, 1] * 150}, "repeated or unknown"),
        ({"subset": "age > 50"}, "Boolean mask"),
    ],
)
def test_bad_keywords(case, trial, keywords, message):
    with pytest.raises(cea.CEAError, match=message):
        case.build(trial, **keywords)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.model.fit(covtype="HC1"), "no keyword 'covtype'"),
        (lambda r: r.model.fit(method="best"), "method='best'|no keyword 'method'"),
        (lambda r: r.icer(level=0.9), "no keyword 'level'"),
        (lambda r: r.icer(method="magic"), "'fieller'"),
        (lambda r: r.inb(1, method="fieller"), "not available.*'wald'"),
        (lambda r: r.icer("fieller", reps=100), "no effect"),
        (lambda r: r.inb(), "missing a required argument: 'wtp'"),
        (lambda r: r.cov_params(column=["height"]), "'cost_age'"),
        (lambda r: r.inb(None), "no default"),
        (lambda r: r.inb(-1), "negative"),
        (lambda r: r.inb("20000"), "finite number"),
        (lambda r: r.inb(0, scale="health"), "above zero"),
        (lambda r: r.ceac([]), "empty"),
        (lambda r: r.means(alpha=95), "0.05"),
        (lambda r: r.conf_int(target="inb"), "no default"),
        (lambda r: r.conf_int(wtp=1), "target='inb'"),
        (lambda r: r.inb(1, by="age"), "'age' is continuous"),
        (lambda r: r.inb(1, by="gender"), "not a column"),
        (lambda r: r.inb(1, by="arm"), "is the treatment"),
        (lambda r: r.inb(1, by="cost"), "is an outcome"),
    ],
)
def test_bad_requests(res, call, message):
    with pytest.raises(cea.CEAError, match=message):
        call(res)


def test_an_arm_merged_with_the_control_is_refused(case, trial):
    data = with_value(trial, "arm", "third", rows=range(60))
    with pytest.raises(cea.FormulaError, match="does not tell arm 'third' from the control"):
        case.fit(data, "cost + qaly ~ I(arm == 'new therapy')")


@pytest.mark.parametrize("case", STANDARDISED, indirect=True)
def test_subgroups_without_an_interaction_warn_and_are_not_tested(res):
    with pytest.warns(cea.DesignWarning, match=r"arm \* centre"):
        res.inb(20_000, by="centre")
    with pytest.raises(cea.CEAError, match=r"vary with 'centre'.*\+ arm \* centre"):
        res.subgroup_test("centre", 1)


@pytest.mark.parametrize("case", UNSTANDARDISED, indirect=True)
def test_subgroups_of_patients_own_outcomes_need_no_interaction(case, trial):
    chosen = trial.centre.iloc[0]
    dearer = trial.assign(
        cost=trial.cost + 50_000 * ((trial.centre == chosen) & (trial.arm == NEW))
    )
    before, after = (case.fit(data).increments(by="centre").cost[NEW] for data in (trial, dearer))
    np.testing.assert_allclose(after - before, 50_000 * (before.index == chosen), atol=5000)


@pytest.mark.parametrize("case", UNSTANDARDISED, indirect=True)
def test_what_needs_predictions_is_refused_without_them(case, trial):
    with pytest.raises(cea.CEAError, match="treatment="):
        case.fit(trial, "cost + qaly ~ age", treatment=None, control=None)
    res = case.fit(trial, "cost + qaly ~ arm * age")
    for call in (lambda: res.inb(1, at={"age": [50]}), lambda: res.modifier_test("age", 1)):
        with pytest.raises(cea.CEAError, match="subgroups"):
            call()


@pytest.mark.parametrize("backend", [None, "numpy_nullable", "pyarrow"])
def test_one_mask_is_applied_before_stateful_transforms(case, trial, backend):
    formulas = {"cost": "cost ~ arm * center(age)", "effect": "qaly ~ arm + sex"}
    lost = {
        # Under loss to follow-up, or with visits, a row that lacks only an outcome stays.
        "qaly": (trial.age > 76) & (trial.time > 1) & (not {"horizon", "times"} & {*case.options}),
        "age": trial.index == 3,
        "sex": trial.index == 5,
    }
    lost["arm"] = trial.index == 8
    holed = trial.assign(centre=None, **{name: trial[name].mask(at) for name, at in lost.items()})
    holed = holed.convert_dtypes(dtype_backend=backend) if backend else holed
    gone = np.logical_or.reduce(list(lost.values()))
    with pytest.warns(cea.MissingDataWarning, match=f"Dropped {gone.sum()} of 300") as caught:
        res = case.fit(holed, formulas)
    sources = [item.filename for item in caught if item.category is cea.MissingDataWarning]
    assert len(sources) == 1 and sources[0].endswith("conftest.py")
    expected = case.fit(trial[~gone], formulas)
    pd.testing.assert_series_equal(res.params, expected.params, rtol=case.rtol)
    counts = {row[0].data: row[2].data for row in res.summary().tables[1]}
    assert counts[NEW] == str((gone & (trial.arm == NEW) & ~lost["arm"]).sum())
    assert (counts["(arm missing)"], counts["Total"]) == ("1", str(gone.sum()))
    with pytest.raises(cea.DataError, match="missing in"):
        case.build(holed, formulas, missing="raise")
