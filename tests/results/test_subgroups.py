"""Several factors one at a time, and continuous modifiers."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats.multitest import multipletests

import cearegress as cea
from cearegress.decision.factors import holm
from tests.helpers import ARMS, NEW, assert_digits, make_trial, sur

SMALL, WTP, PLAIN = "small-sample", 20_000, "cost + qaly ~ arm + baseline_utility"


def lindner(real, terms):
    formula = f"cardbill + lifepres ~ {terms}"
    return cea.SURRatioModel.from_formula(formula, real("lindner"), treatment="abcix").fit()


def with_gaps(trial, columns, **options):
    data = trial.assign(cost=trial.cost.mask(np.arange(len(trial)) % 5 == 0))
    return cea.impute(
        data, treatment="arm", columns=["cost", "qaly", *columns], m=3, rng=1, **options
    )


def test_lindner_factors(real):
    table = (
        lindner(real, "abcix + ejecfrac").subgroups(["female", "diabetic", "acutemi"], WTP).table
    )
    assert_digits(table.inb, "9253.934 4385.625 5959.952 11024.73 6793.386 19124.02")
    assert_digits(table.interaction_pvalue[::2], "0.4768576 0.5672294 0.5293096")
    assert (table.holm_pvalue == 1).all()
    assert (table.n + table.n_control).groupby("factor").sum().tolist() == [996] * 3


def test_lindner_modifier(real):
    table = lindner(real, "abcix * ejecfrac").inb(WTP, at={"ejecfrac": [30, 50, 70]})
    assert_digits(table.estimate, "36373.14 9894.101 -16584.94")
    assert_digits(table.se, "13219.44 3971.770 7646.505")


@given(st.lists(st.floats(0, 1), min_size=1, max_size=8))
def test_holm(pvalues):
    expected = np.maximum.accumulate(np.sort(pvalues) * np.arange(len(pvalues), 0, -1)).clip(0, 1)
    np.testing.assert_allclose(np.sort(holm(np.array(pvalues))), expected)


def test_holm_keeps_the_order_and_counts_a_failed_test():
    pvalues = np.array([0.03, 0.001, 0.2, 0.02])
    np.testing.assert_allclose(holm(pvalues), multipletests(pvalues, method="holm")[1])
    np.testing.assert_allclose(holm(np.array([0.02, np.nan, 0.01])), [0.04, np.nan, 0.03])


@pytest.mark.parametrize("terms", ["arm + sex", "arm * sex", "C(arm, Sum) + site", "arm * age"])
def test_terms_that_are_there_already_are_not_repeated(trial, terms):
    data = pd.concat([trial, make_trial(90, rng=2).assign(arm="third")], ignore_index=True)
    found = sur(data, f"cost + qaly ~ {terms}").subgroups(["sex", "site"], WTP, method=SMALL)
    for name in ("sex", "site"):
        base = terms.removesuffix(f" + {name}").replace("C(arm, Sum)", "arm")
        direct = sur(data, f"cost + qaly ~ {base} + arm * {'C(site)' if name == 'site' else name}")
        expected, own = direct.subgroup_test(name, WTP, method=SMALL), found.table.xs(name, level=1)
        np.testing.assert_allclose(own[["inb", "inb_lower"]], expected.table[["estimate", "lower"]])
        np.testing.assert_allclose(own.interaction_pvalue, expected.pvalue)
        np.testing.assert_allclose(own.cost_upper, direct.increments(name, method=SMALL).cost_upper)
        pd.testing.assert_frame_equal(
            found.results[name].predict(data[:9]), direct.predict(data[:9])
        )


def test_bands_include_their_lower_end_and_are_shown(trial):
    data = trial.assign(age=trial.age.round())
    found = sur(data, PLAIN).subgroups(["age", "sex"], WTP, cuts={"age": [60, 70]})
    counts = (found.table.n + found.table.n_control)[NEW]["age"]
    assert counts.to_dict() == {
        "under 60": (data.age < 60).sum(),
        "60 to under 70": data.age.between(60, 69).sum(),
        "70 or more": (data.age >= 70).sum(),
    }
    assert "60 to under 70" in repr(found) and "Holm" in found._repr_html_()
    ax = found.plot()
    drawn = ax.lines[0].get_xdata()
    np.testing.assert_allclose(drawn[~np.isnan(drawn)], [*found.table.inb, *found.overall.estimate])
    assert [label.get_text()[:5] for label in ax.get_yticklabels()][::4] == ["Age (", "Sex ("]


def test_a_bootstrap_is_repeated_for_each_factor(trial):
    found = sur(trial, PLAIN).bootstrap(200, rng=4).subgroups("sex", WTP, method="percentile")
    assert found.results["sex"].draws()["draw"].nunique() == 200
    expected = found.results["sex"].inb(WTP, "percentile", by="sex", reps=200, rng=4)
    np.testing.assert_allclose(found.table.inb_lower, expected.lower)


def test_zero_costs_get_the_interaction_too(trial):
    treated_men = (trial.arm == NEW) & (trial.sex == "male")
    zero = np.random.default_rng(0).random(len(trial)) < np.where(treated_men, 0.6, 0.15)
    data = trial.assign(cost=trial.cost.mask(zero, 0.0))

    def fit(formula):
        return cea.CopulaCEModel.from_formula(formula, data, **ARMS).fit()

    formulas = {"cost": "cost ~ arm * sex", "effect": "qaly ~ arm * sex", "zero": "~ arm * sex"}
    found, expected = (
        fit("cost + qaly ~ arm").subgroups("sex", WTP),
        fit(formulas).inb(WTP, by="sex"),
    )
    np.testing.assert_allclose(found.table[["inb", "inb_se"]], expected[["estimate", "se"]], 1e-4)


def test_imputed_data(trial):
    tables = with_gaps(trial, ["sex", "age", "baseline_utility"])
    pooled = cea.pool(sur(table, PLAIN) for table in tables)
    found = pooled.subgroups(["sex", "age"], WTP, cuts={"age": 65}, method=SMALL)
    direct = cea.pool(sur(table, f"{PLAIN} + arm * sex") for table in tables)
    test = direct.subgroup_test("sex", WTP, method=SMALL)
    np.testing.assert_allclose(found.table.inb_upper[:2], test.table.upper)
    assert found.tests["sex"].pvalue == pytest.approx(test.pvalue)

    sloped = cea.pool(sur(table, "cost + qaly ~ arm * age") for table in tables)
    row = sloped.inb(0, at={"age": 60}).iloc[0]
    expected = sloped.t_test(np.r_[0, -1, 0, -60, np.zeros(4)])
    np.testing.assert_allclose([row.se, row.df], [expected.sd.item(), expected.df_denom])


@pytest.mark.parametrize("name, cuts", [("sex", None), ("age", {"age": 65})])
def test_a_factor_that_the_imputation_left_out_is_warned_of(trial, name, cuts):
    pooled = cea.pool(sur(table, PLAIN) for table in with_gaps(trial, ["baseline_utility"]))
    with pytest.warns(cea.DesignWarning, match=f"Impute again by arm, with '{name}'"):
        pooled.subgroups(name, WTP, cuts=cuts)


@pytest.mark.parametrize(
    "factors, cuts, message",
    [
        ("age", None, "cuts={'age'"),
        ("age", {"age": [70, 60]}, "rising numbers"),
        ("age", {"age": [5]}, "No patient of arm 'usual care' has age 'under 5'"),
        ("sex", {"sex": [1]}, "holds labels"),
        ("sex", {"age": [1]}, "cuts names 'age'"),
        ("sexx", None, "Did you mean 'sex'"),
        ("cost", {"cost": 1}, "an outcome"),
        ("u0", {"u0": 0.5}, "'u0' is missing for"),
        ([], None, "at least one column"),
    ],
)
def test_bad_factors(trial, factors, cuts, message):
    with pytest.raises(cea.CEAError, match=message):
        sur(trial, PLAIN).subgroups(factors, WTP, cuts=cuts)


def test_measurements_are_copied_and_never_saved(trial, tmp_path):
    res = sur(trial, PLAIN)
    before = res.subgroups("age", WTP, cuts={"age": 65}).table.inb
    trial.loc[:, "age"] = 0
    pd.testing.assert_series_equal(res.subgroups("age", WTP, cuts={"age": 65}).table.inb, before)
    res.save(tmp_path / "res.pkl")
    loaded = cea.CEResults.load(tmp_path / "res.pkl")
    assert len(loaded.subgroups("sex", WTP).table) == 2
    with pytest.raises(cea.DataError, match="not saved"):
        loaded.subgroups("age", WTP, cuts={"age": 65})


@pytest.mark.parametrize(
    "term", ["age", "bs(age, df=4)", "cr(age, df=3, constraints='center')", "I(age > 88)"]
)
def test_no_modification_is_the_joint_test_of_the_terms(trial, term):
    data = trial.assign(net=WTP * trial.qaly - trial.cost, age=np.linspace(30, 90, len(trial)))
    peer = smf.ols(f"net ~ arm * {term} + sex", data).fit(cov_type="HC2")
    rows = np.eye(len(peer.params))[[":" in name for name in peer.params.index]]
    test = sur(data, f"cost + qaly ~ arm * {term} + sex").modifier_test("age", WTP)
    assert test.df == len(rows)
    assert test.statistic == pytest.approx(peer.wald_test(rows, scalar=True).statistic)


def test_the_covariance_at_a_value_includes_the_other_covariates(trial):
    res = sur(trial, "cost + qaly ~ arm * (age + baseline_utility)")
    found = res.inb(0, at={"age": 60}).se.iloc[0]
    slope, spread = res.params[f"cost_arm[T.{NEW}]:baseline_utility"], trial.baseline_utility
    known = res.t_test(np.r_[0, 1, 0, 60, 0, spread.mean(), np.zeros(6)]).sd.item()
    assert found == pytest.approx(np.hypot(known, slope * spread.std(ddof=0) / 300**0.5), rel=2e-3)
    assert found != pytest.approx(known, rel=1e-6)


def test_values_within_subgroups_and_with_replicates(trial):
    res = sur(trial, "cost + qaly ~ arm * sex * age")
    found = res.inb([0, WTP], SMALL, by="sex", at={"age": [55, 70]})
    assert found.index.names == ["arm", "sex", "age", "wtp"]
    women = sur(trial[trial.sex == "female"], "cost + qaly ~ arm * age")
    expected = women.inb([0, WTP], SMALL, at={"age": [55, 70]})
    columns = ["estimate", "se", "df"]
    np.testing.assert_allclose(found.xs("female", level="sex")[columns], expected[columns])
    boot = women.inb(WTP, "bootstrap-t", at={"age": [55, 70]}, reps=999, rng=1)
    np.testing.assert_allclose(boot.upper - boot.lower, 4 * boot.se, rtol=0.15)


def test_the_band_lies_between_known_limits(trial):
    res = sur(trial, "cost + qaly ~ arm * age")

    def critical(ages):
        table = res.inb(WTP, at={"age": ages})
        return ((table.band_upper - table.estimate) / table.se).to_numpy()

    np.testing.assert_allclose(critical([60]), stats.norm.isf(0.025))
    with pytest.warns(cea.DesignWarning, match="rest on the formulas alone"):
        everywhere = critical(63 + 10 * np.tan(np.linspace(-1.56, 1.56, 150)))
    # Over the whole line it is Working and Hotelling's band.
    np.testing.assert_allclose(everywhere, stats.chi2.isf(0.05, 2) ** 0.5, rtol=3e-3)
    assert 1.96 < critical([55, 60, 65])[0] < everywhere[0]


def test_the_plot_draws_the_table(trial):
    res, ages = sur(trial, "cost + qaly ~ arm * bs(age, df=3)"), [50, 60, 70]
    table = res.inb(WTP, SMALL, at={"age": ages})
    ax = res.plot_modifier("age", WTP, values=ages[::-1], method=SMALL)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), np.c_[ages, table.estimate])
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose(np.unique(heights), np.sort([*table.band_lower, *table.band_upper]))


def test_a_value_of_a_cell_without_a_variance_has_none(trial):
    alone = (trial.arm == NEW) & (trial.clinic == trial.clinic[trial.arm == NEW].mode()[0])
    data = trial.assign(flag=np.where(trial.arm == NEW, alone, trial.site == 0) * 1.0)
    res = sur(data, "cost + qaly ~ arm * flag", cov_type="cluster", cov_kwds={"groups": "clinic"})
    with pytest.warns(cea.DesignWarning, match="single cluster"):
        table = res.inb(WTP, at={"flag": [0, 1]})
    assert table.band_lower.isna().tolist() == [False, True]


@pytest.mark.parametrize(
    "at, message",
    [
        ({"sex": [0]}, "Use by='sex'"),
        ({"site": [1]}, "not a covariate"),
        ({"age": []}, "from 1 to 200"),
        ({"age": ["old"]}, "finite number"),
        ([50], "as in at="),
        ({"baseline_utility": 0.7}, "depends on the whole column"),
    ],
)
def test_bad_values(trial, at, message):
    centred = "I(baseline_utility - baseline_utility.mean())"
    with pytest.raises(cea.CEAError, match=message):
        sur(trial, f"cost + qaly ~ arm * (age + sex + {centred})").inb(WTP, at=at)


def test_a_covariate_that_modifies_nothing_is_pointed_out(trial):
    res = sur(trial, "cost + qaly ~ arm + age")
    with pytest.warns(cea.DesignWarning, match="arm \\* age"):
        res.inb(WTP, at={"age": 60})
    with pytest.raises(cea.CEAError, match="arm \\* age"):
        res.modifier_test("age", WTP)
    with pytest.raises(cea.CEAError, match="needs the patients' data"):
        cea.from_json(res.to_json()).inb(WTP, at={"age": 60})


def test_a_modifier_in_a_three_way_term_and_a_rescaled_outcome(trial):
    with pytest.warns(cea.DesignWarning, match="averaged over"):
        sur(trial, "cost + qaly ~ arm * age * sex").modifier_test("age", 20_000)
    with pytest.raises(cea.DataError, match="outcome"):
        sur(trial, "I(cost / 1000) + qaly ~ arm").subgroups("cost", 20, cuts={"cost": 3000})
