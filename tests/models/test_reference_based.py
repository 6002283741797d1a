"""Imputation from the repeated-measures model: the rules, deaths, and what `pool` is told."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cearegress as cea
from cearegress.models.repeated.imputation import Filler
from cearegress.models.repeated.rules import read_rules
from tests.helpers import ARMS, NEW
from tests.models.test_repeated import SITES, VISITS, model

# Conditional means and their jackknife errors, Rubin's estimates and errors, and arms fitted apart.
ANTIDEPRESSANT = {
    "missing-at-random": (-2.8018, 1.1067, -2.797, 1.104, -2.7930),
    "jump-to-reference": (-2.1256, 0.8581, -2.119, 1.123, -2.1802),
    "copy-increments": (-2.4492, 1.0008, -2.450, 1.100, -2.4531),
    "copy-reference": (-2.3708, 0.9811, -2.374, 1.102, -2.3806),
    "last-mean-carried-forward": (-2.5139, 1.0291, -2.518, 1.131, -2.5033),
}
CHANGES, COSTS = [4, 5, 6, 7], ["c4", "c5", "c6", "c7"]
RULES = list(ANTIDEPRESSANT)


@pytest.fixture
def depression(real):
    """The trial has no costs, so noise stands in for them."""
    index = ["PATIENT", "THERAPY", "BASVAL"]
    wide = real("antidepressant").pivot(index=index, columns="VISIT", values="CHANGE").reset_index()
    wide[COSTS] = np.random.default_rng(0).normal(size=(len(wide), 4))
    return wide


def depression_model(wide, formula="~ THERAPY"):
    return cea.RepeatedMeasuresCEModel.from_formula(
        formula,
        wide,
        treatment="THERAPY",
        control="PLACEBO",
        utilities=["BASVAL", *CHANGES],
        costs=COSTS,
        times=range(5),
        baseline="covariate",
    )


def ancova(wide, last, weights=1.0):
    """The drug's coefficient and its classical variance, for each row of final changes."""
    x = np.c_[np.ones(len(wide)), wide.THERAPY == "DRUG", wide.BASVAL] * np.c_[weights]
    slopes, squares, *_ = np.linalg.lstsq(x, (last * weights).T, rcond=None)
    return slopes[1], squares / (len(wide) - 3) * np.linalg.inv(x.T @ x)[1, 1]


def conditional_means(wide, rule, weights, formula, shared):
    """Each patient appears twice with opposite costs, so that these say nothing of the rest."""
    both = pd.concat([wide, wide.assign(**{name: -wide[name] for name in COSTS})])
    res = depression_model(both, formula).fit(share_covariance=shared)
    estimator = res.model.estimator(res._fit)
    filler = Filler(estimator, read_rules(rule, "PLACEBO", res.model.arms, res.model.options))
    noise = np.zeros((2, len(weights), len(both), 8))
    last = filler.completed(estimator.estimates(np.tile(weights, 2)), noise)[:, : len(wide), -1]
    return np.array([ancova(wide, *pair)[0] for pair in zip(last, weights, strict=True)])


@pytest.mark.filterwarnings("ignore::cearegress.CEAWarning")
@pytest.mark.parametrize("rule", RULES)
def test_antidepressant_conditional_means_and_jackknife(depression, rule):
    n, (mean, se, *_, apart) = len(depression), ANTIDEPRESSANT[rule]
    weights = np.r_[np.ones((1, n)), 1 - np.eye(n)]
    found = conditional_means(depression, rule, weights, "~ THERAPY", True)
    by_arm = conditional_means(depression, rule, weights[:1], "~ THERAPY * BASVAL", False)
    jackknife = np.sqrt((n - 1) * found[1:].var())
    assert_allclose([found[0], jackknife, by_arm[0]], [mean, se, apart], rtol=0, atol=1e-4)


@pytest.mark.filterwarnings("ignore::cearegress.CEAWarning")
@pytest.mark.parametrize("rule", RULES)
def test_antidepressant_by_rubins_rules(depression, rule):
    # Within each pattern the noise is cleared of everything observed, so that it predicts nothing.
    patterns = depression.groupby(["THERAPY", *(depression[visit].isna() for visit in CHANGES)])
    for rows in patterns.indices.values():
        own = depression.iloc[rows]
        x = np.c_[np.ones(len(own)), own[["BASVAL", *CHANGES]].dropna(axis=1)]
        depression.loc[own.index, COSTS] -= x @ np.linalg.lstsq(x, own[COSTS], rcond=None)[0]
    tables = depression_model(depression).impute(
        500, rule=rule, reference="PLACEBO", share_covariance=True, rng=1
    )
    estimates, variances = ancova(depression, np.array([table[7] for table in tables]))
    *_, mean, se, _ = ANTIDEPRESSANT[rule]
    assert abs(estimates.mean() - mean) < 3 * np.hypot(estimates.std() / np.sqrt(500), 0.006)
    assert np.sqrt(variances.mean() + estimates.var()) == pytest.approx(se, rel=0.015)


def analyse(table, formula="cost + qaly ~ arm + age + u0", death=None, **keywords):
    qaly = cea.qaly(table, VISITS["utilities"], VISITS["times"], death=death)
    totals = table.assign(cost=table.c6 + table.c12, qaly=qaly)
    return cea.SURRatioModel.from_formula(formula, totals, **ARMS).fit(**keywords)


def test_imputing_at_random_agrees_with_the_likelihood(visits):
    res = model(visits).fit()
    pooled, expected = cea.pool(map(analyse, res.impute(50, rng=1))).increments(), res.increments()
    errors = expected[["cost_se", "effect_se"]].to_numpy()
    assert_allclose((pooled - expected)[["cost", "effect"]] / errors, 0, atol=0.2)
    assert_allclose(pooled[["cost_se", "effect_se"]], errors, rtol=0.1)


@pytest.mark.parametrize("rule", RULES[1:])
def test_a_rule_changes_only_utilities_after_the_last_observed(visits, rule):
    before, fitted = visits.copy(), model(visits)
    (plain,), (ruled,) = (
        fitted.impute(1, rule=name, reference="usual care", rng=7) for name in (RULES[0], rule)
    )
    expected = visits.u12.isna() & ((visits.arm == NEW) | (rule == RULES[-1]))
    assert (ruled.u12 != plain.u12).equals(expected)
    assert ruled.drop(columns="u12").equals(plain.drop(columns="u12"))
    pd.testing.assert_frame_equal(ruled.mask(visits.isna()), before)
    pd.testing.assert_frame_equal(visits, before)


def test_costs_can_jump_too_and_the_summary_says_what_was_assumed(visits):
    dear = visits.assign(c12=visits.c12 + 50_000 * (visits.arm == NEW))
    rule = dict.fromkeys(("cost", "effect"), "jump-to-reference")
    tables = model(dear).impute(2, rule=rule, reference="usual care", rng=1)
    assert tables[0].c12[dear.c12.isna()].max() < 10_000
    text = " ".join(cea.pool(map(analyse, tables)).summary(20_000).as_text().split())
    assert "usual care as the reference" in text and "anchored" in text


@pytest.fixture
def mortal(visits):
    died = pd.Series(np.nan, visits.index)
    died[:10], died[10:20] = 0.2, 0.9
    visits.loc[:9, ["u6", "u12", "c12"]] = [np.nan, 0.0, np.nan]
    visits.loc[10:19, ["u12", "c12"]] = np.nan
    return visits.assign(died=died)


def test_with_deaths_the_fit_is_refused_and_only_the_living_are_imputed(mortal):
    fitted = model(mortal, death="died")
    with pytest.raises(cea.CEAError, match=r"impute\(\).*qaly\(death=\)"):
        fitted.fit()
    tables = fitted.impute(40, rng=1)
    for table in tables:
        assert not table.loc[:9, ["u6", "u12", "c12"]].any(axis=None)
        assert not table.u12[10:20].any() and table.drop(columns="died").notna().all(axis=None)
    last_period = np.mean([table.c12[10:20].mean() for table in tables])
    assert last_period == pytest.approx(0.8 * mortal.c12.mean(), rel=0.2)
    assert cea.pool(analyse(table, death="died") for table in tables[:3]).nobs == 200


def test_a_zero_and_a_blank_after_death_are_the_same(mortal):
    blank = mortal.assign(u12=mortal.u12.mask(mortal.died.notna()))
    tables = [model(data, death="died").impute(1, rng=2)[0] for data in (mortal, blank)]
    pd.testing.assert_frame_equal(*tables)


@pytest.mark.parametrize(
    ("imputed", "formula", "keywords", "message"),
    [
        ("~ arm", "cost + qaly ~ arm + sex", {}, "'sex' was left out"),
        ("~ arm + sex", "cost + qaly ~ arm * sex", {}, "vary with 'sex'"),
        ("~ arm", "cost + qaly ~ arm", SITES, "'site'"),
    ],
)
def test_pool_names_what_the_model_left_out(visits, imputed, formula, keywords, message):
    tables = model(visits, imputed).impute(2, rng=1)
    with pytest.warns(cea.CEAWarning, match=message):
        cea.pool(analyse(table, formula, **keywords) for table in tables)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"rule": "jump-to-reference"}, "reference=, one of 'usual care'"),
        ({"rule": "copy-reference", "reference": "placebo"}, "not an arm"),
        ({"rule": "jump"}, "'jump-to-reference'"),
        ({"rule": {"qaly": "copy-reference"}}, "'cost' and 'effect'"),
        ({"rule": {"cost": RULES[-1], "effect": RULES[1]}}, "cannot be combined"),
        ({"rule": {"cost": "copy-increments"}, "reference": NEW}, "periods differ in length"),
        ({"rule": RULES[-1]}, "row 0 has none of 'u0'"),
    ],
)
def test_refused_rules(visits, keywords, message):
    visits.loc[0, VISITS["utilities"]] = np.nan
    with pytest.raises(cea.CEAError, match=message):
        model(visits, times=[0, 0.25, 1]).impute(2, **keywords)


def test_a_clustered_fit_is_not_imputed_from(visits):
    with pytest.raises(cea.CEAError, match=r"impute\(cluster=\)"):
        model(visits).fit(**SITES).impute(2)


@pytest.mark.parametrize("held", [np.nan, 0.0])
def test_a_death_at_a_visit_is_like_one_just_before_it(visits, held):
    visits.loc[:19, "u12"] = held
    tables = []
    for when in (1.0, 0.999):
        fitted = model(visits.assign(died=np.where(visits.index < 20, when, np.nan)), death="died")
        with pytest.raises(cea.CEAError, match="Some patients died"):
            fitted.fit()
        tables += fitted.impute(1, rng=1)
    assert not tables[0].u12[:20].any()
    assert_allclose(tables[0].u12, tables[1].u12, atol=0.02)


def test_deaths_in_another_unit_are_doubted(visits):
    visits.loc[:9, ["u12", "c12"]] = np.nan
    data = visits.assign(died=np.where(visits.index < 10, 274, np.nan))
    with pytest.warns(cea.SuspectValueWarning, match="All 10 deaths in 'died'.*unit"):
        model(data, death="died").fit()
    with pytest.warns(cea.SuspectValueWarning, match="All 10 deaths in 'died'.*unit"):
        cea.impute(data, columns=["u0", "u12"], death="died", times={"u12": 1}, m=2, rng=1)


def test_qalys_that_forget_the_deaths_warn(mortal):
    with pytest.warns(cea.DesignWarning, match="imputed with death='died'"):
        analyse(model(mortal, death="died").impute(1, rng=1)[0])


def test_normal_imputations_above_one_are_not_blamed_on_a_shift(visits):
    high = visits.assign(u12=(visits.u12 + 0.3).clip(upper=1))
    tables = model(high).impute(2, rng=1)
    assert tables[0].u12.max() > 1
    shifts = {"columns": ["u12"], "treatment": "arm", "arms": [NEW], "shift": [0, -0.1]}
    found = cea.tipping_point(high, tables, analyse, wtp=20_000, **shifts)
    assert found.estimate[NEW, -0.1] < found.estimate[NEW, 0]
