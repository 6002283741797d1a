"""The repeated-measures likelihood, against peers, identities and numerical derivatives."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import cearegress as cea
from tests.helpers import ARMS, NEW, assert_digits

WTP = 20_000
VISITS = {"utilities": ["u0", "u6", "u12"], "costs": ["c6", "c12"], "times": [0, 0.5, 1]}
SITES = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}


def model(data, formula="~ arm + age", **keywords):
    return cea.RepeatedMeasuresCEModel.from_formula(formula, data, **ARMS | VISITS | keywords)


@pytest.fixture
def pbs(real):
    long = real("pbs_long")
    wide = long.pivot(index=["id", "trt", "age", "site"], columns="time", values=["e", "c"])
    wide = wide.set_axis([f"{name}_{time}" for name, time in wide.columns], axis=1).reset_index()
    columns = {"utilities": ["e_1", "e_2", "e_3"], "costs": ["c_1", "c_2", "c_3"]}
    return lambda **keywords: model(
        wide, "~ trt + age", treatment="trt", control=1, **columns, **keywords
    )


def figures(res):
    row, inb = res.increments().iloc[0], res.inb(WTP).iloc[0]
    return [row.effect, row.cost, row.cost_se, inb.estimate, inb.se]


@pytest.mark.parametrize(
    ("keywords", "printed"),
    [
        ({"cov_type": "HC0"}, "0.080853 2324.69 415.67 -707.63 776.50"),
        ({"cov_type": "nonrobust"}, "0.080853 2324.69 541.24 -707.63 868.08"),
        ({}, "0.080853 2324.69 417.96 -707.63 780.88"),
        (SITES, "0.080853 2324.69 510.49 -707.63 965.11"),
    ],
)
def test_pbs_with_a_shared_covariance(pbs, keywords, printed):
    res = pbs().fit(share_covariance=True, **keywords)
    assert_digits(figures(res), printed)
    assert res.llf == pytest.approx(-6642.918523, abs=1e-6)


def test_pbs_effect_errors_and_degrees_of_freedom(pbs):
    plain, clustered = (pbs().fit(share_covariance=True, **keywords) for keywords in ({}, SITES))
    errors = [res.increments().effect_se.item() for res in (plain, clustered)]
    assert_digits([*errors, clustered.inb(WTP).df.item()], "0.028365 0.032596 18.223")


def test_pbs_expected_information_and_plain_cluster_sums_as_gls_and_lavaan_report_them(pbs):
    res = pbs().fit(share_covariance=True, **SITES)
    estimator = res.model.estimator(res._fit)
    likelihood, found, to_params = estimator.likelihood, estimator.full_sample, estimator.visits
    known, observed, links = likelihood.observed_information(found, np.ones((1, 244)))
    scores = likelihood.scores(found, known, links, "HC0")[0]
    sums = pd.DataFrame(scores @ np.linalg.inv(observed[0])).groupby(res.model.patients.cluster)
    cost, effect = to_params.transform[[1, 4]]
    assert res.params.index[[1, 4]].tolist() == ["cost_trt[T.2]", "effect_trt[T.2]"]
    errors = [
        np.sqrt(row @ covariance @ row)
        for covariance in (np.linalg.inv(known[0]), (sums.sum().T @ sums.sum()) * 23 / 22)
        for row in (cost, WTP * effect - cost)
    ]
    assert_digits(errors, "507.81 814.69 490.31 934.01")


def test_pbs_with_a_covariance_for_each_arm(pbs):
    res = pbs().fit(cov_type="HC0")
    effect, *money = figures(res)
    assert_digits([effect], "0.083662")
    # lavaan's optimiser fixes money only to about a penny.
    assert_allclose(money, [2235.09, 446.00, -561.84, 804.85], rtol=0, atol=0.01)
    assert res.llf == pytest.approx(-6589.080991, abs=1e-6)


def test_pbs_with_baselines_as_covariates(pbs):
    with pytest.raises(cea.DataError, match="e_1"):
        pbs(baseline="covariate")
    with pytest.warns(cea.MissingDataWarning, match="14 of 244"):
        res = pbs(baseline="covariate", missing="drop").fit(share_covariance=True, cov_type="HC0")
    assert_digits(figures(res), "0.075833 2329.79 427.00 -813.13 790.91")


def test_discounted_weights(visits):
    cost, effect = model(
        visits, times=[0, 12, 24], time_unit="months", discount_rate=0.035
    ).options.endpoints
    assert_digits(effect.weights, "0.494315 0.966279 0.472154")
    assert_allclose(cost.weights, [1.035**-1, 1.035**-2])


@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("keywords", [{"cov_type": "HC0"}, {}, {"cov_type": "HC3"}, SITES])
def test_complete_data_give_the_regression_of_totals(visits, keywords, weights):
    data, discount = visits.dropna(), {"discount_rate": 0.035}
    res = model(data, "~ arm * sex + age", baseline="covariate", weights=weights, **discount).fit(
        share_covariance=True, **keywords
    )
    totals = data.assign(
        cost=data.c6 * 1.035**-0.5 + data.c12 / 1.035,
        qaly=cea.qaly(data, VISITS["utilities"], VISITS["times"], **discount),
    )
    expected = cea.SURRatioModel.from_formula(
        "cost + qaly ~ arm * sex + age + u0", totals, weights=weights, **ARMS
    ).fit(**keywords)
    for table in (lambda r: r.means(), lambda r: r.increments(by="sex"), lambda r: r.inb(WTP)):
        pd.testing.assert_frame_equal(table(res), table(expected), rtol=1e-6)


def test_monotone_dropout_gives_the_chain_of_regressions(visits):
    data = visits.dropna(subset=["u6"])
    res = model(data, "~ 1", treatment=None, control=None, utilities=["u0", "u6", "u12"]).fit()
    earlier, seen = np.c_[np.ones(len(data)), data[["u0", "u6", "c6"]]], data.u12.notna()
    last = (
        earlier.mean(axis=0) @ np.linalg.lstsq(earlier[seen], data[seen][["c12", "u12"]], None)[0]
    )
    expected = [data.c6.mean() + last[0], (data.u0.mean() + 2 * data.u6.mean() + last[1]) / 4]
    assert_allclose(res.means()[["cost", "effect"]].iloc[0], expected, rtol=1e-7)


def test_the_likelihood_is_the_sum_of_each_patients_normal_density(visits):
    visits = visits.head(80)
    res = model(visits, "~ arm").fit()
    means, total = res.visit_means()["mean"], 0.0
    for _, row in visits.iterrows():
        sigma = res.sigma.loc[row.arm]
        mean = pd.Series(means[row.arm].to_numpy(), sigma.columns)
        seen = row[sigma.columns].dropna().astype(float)
        scale = np.sqrt(np.diag(sigma.loc[seen.index, seen.index]))
        correlation = sigma.loc[seen.index, seen.index] / np.outer(scale, scale)
        total += stats.multivariate_normal(cov=correlation).logpdf(
            (seen - mean[seen.index]) / scale
        )
        total -= np.log(scale).sum()
    assert res.llf == pytest.approx(total, rel=1e-9)


@pytest.mark.parametrize("shared", [False, True])
def test_the_sandwich_is_the_sum_of_case_weight_derivatives(visits, shared):
    res = model(visits, "~ arm * sex", weights="weight").fit(
        share_covariance=shared, cov_type="HC0"
    )
    refit, step = res.model.estimator(res._fit).refit, 0.02 * np.eye(len(visits))
    slopes = (refit(1 + step) - refit(1 - step)) / 0.04
    scale = np.outer(res.bse, res.bse)
    assert_allclose(res.cov_params() / scale, slopes.T @ slopes / scale, atol=2e-4)


@pytest.mark.parametrize("shared", [False, True])
def test_weights_and_resamples_act_as_repeated_rows(visits, shared):
    repeated = model(visits.loc[visits.index.repeat(visits.weight)]).fit(share_covariance=shared)
    weighted = model(visits, weights="weight").fit(share_covariance=shared)
    plain = model(visits).fit(share_covariance=shared)
    resample = plain.model.estimator(plain._fit).refit(visits.weight.to_numpy(float)[None])[0]
    assert_allclose([weighted.params, resample], [repeated.params] * 2, rtol=1e-5)


def test_visit_means_add_up_to_the_totals_in_each_subgroup(visits):
    res = model(visits, "~ arm * sex + age").fit(**SITES)
    table, totals = res.visit_means("sex"), res.means(by="sex")
    for cell, row in totals.iterrows():
        own = table["mean"].sort_index()[cell]
        assert_allclose(
            [own["cost"].sum(), own["utility"] @ [0.25, 0.5, 0.25]], row[["cost", "effect"]]
        )
    assert_allclose(table.xs((NEW, 0.0), level=["arm", "time"]).difference, 0, atol=1e-12)


@pytest.mark.parametrize("keywords", [{}, SITES])
def test_visit_means_have_the_errors_of_a_regression_at_that_visit(visits, keywords):
    data = visits.dropna()
    table = model(data, baseline="covariate").fit(share_covariance=True, **keywords).visit_means()
    for time, month in ((0.5, 6), (1.0, 12)):
        alone = cea.SURRatioModel.from_formula(
            f"c{month} + u{month} ~ arm + age + u0", data, **ARMS
        ).fit(**keywords)
        for outcome, key in (("cost", "cost"), ("utility", "effect")):
            row, ends = table.loc[NEW, outcome, time], ("", "_se", "_lower", "_upper")
            expected = [
                t.loc[NEW, key + e] for t in (alone.means(), alone.increments()) for e in ends
            ]
            assert_allclose(row, expected, rtol=1e-6)


def test_the_cluster_bootstrap_agrees_with_the_clustered_errors(visits):
    res = model(visits).fit(**SITES)
    draws = res.bootstrap(400, rng=1).draws().groupby("arm")[["cost", "effect"]].std()
    assert_allclose(draws, res.means().loc[draws.index, ["cost_se", "effect_se"]], rtol=0.2)


@settings(max_examples=10)
@given(st.floats(1e-3, 1e4), st.floats(-500, 500), st.integers(0, 1000))
def test_currency_and_a_fixed_cost_at_one_visit_move_only_what_they_should(unit, fee, seed):
    data = cea.datasets.simulate_visits(120, rng=seed)
    moved = data.assign(c6=data.c6 * unit, c12=(data.c12 + 500 + fee * (data.arm == NEW)) * unit)
    before, after = (model(table).fit().increments().iloc[0] for table in (data, moved))
    assert_allclose(after.cost / unit, before.cost + fee, atol=1e-3)
    found = [after.cost_se / unit, after.covariance / unit, after.effect]
    assert_allclose(found, before[["cost_se", "covariance", "effect"]], rtol=1e-5, atol=1e-7)


def test_a_loaded_fit_gives_visit_means_and_imputations(visits):
    res, file = model(visits).fit(share_covariance=True), io.BytesIO()
    res.save(file)
    loaded = cea.CEResults.load(io.BytesIO(file.getvalue()))
    pd.testing.assert_frame_equal(loaded.visit_means(), res.visit_means())
    (table,) = loaded.impute(1, rng=1)
    assert_allclose(table.u12, res.impute(1, rng=1)[0].u12)
    assert {"arm", "age"} <= {*table} <= {*visits}


def apart(data):
    return data.assign(u6=data.u6.where(data.index < 100), u12=data.u12.where(data.index >= 100))


@pytest.mark.parametrize(
    ("spoil", "keywords", "message"),
    [
        (lambda d: d.assign(u6=d.u6.mask(d.arm == NEW)), {}, "Nobody in arm 'new therapy'.*'u6'"),
        (lambda d: d.assign(c6=np.nan), {}, "'c6'"),
        (apart, {}, "both 'u6' and 'u12'.*share_covariance"),
        (lambda d: d.assign(c6=150.0), {}, "'c6' is 150 for everybody.*afterwards"),
        (lambda d: d.assign(c12=2 * d.c6), {}, "'c6', 'c12' is singular"),
        (lambda d: d.assign(age=d.age.mask(d.index == 3)), {}, "'age'"),
        (lambda d: d.astype({"u6": str}), {}, "'u6'"),
        (lambda d: d, {"formula": "~ arm + u0"}, "baseline='covariate'"),
        (lambda d: d, {"formula": "~ 0 + arm"}, "vanish for the control"),
        (lambda d: d, {"times": [0, 1]}, "2 times, 3 utilities"),
        (lambda d: d, {"times": [1, 2, 3]}, "rise from 0"),
        (lambda d: d, {"utilities": "u"}, "to_wide"),
        (lambda d: d, {"costs": ["c6", "u6"]}, "named twice"),
        (lambda d: d.assign(died=0.2), {"death": "died"}, "'u6'.*after that patient's death"),
    ],
)
def test_refusals_name_the_column_and_the_way_out(visits, spoil, keywords, message):
    with pytest.raises(cea.CEAError, match=message):
        model(spoil(visits), **keywords).fit()


def test_a_fit_that_has_not_settled_is_an_error(visits):
    with pytest.raises(cea.ConvergenceError, match="2 iterations.*fewest values"):
        model(visits).fit(maxiter=2)


def test_zeros_that_look_like_deaths_are_pointed_out(visits):
    visits.loc[:9, ["u12", "c12"]] = 0.0
    with pytest.warns(cea.SuspectValueWarning, match="10 patients.*death="):
        model(visits).fit()


def keeping(data, rows, kept):
    """The data, in which only the ``kept`` among these rows came to the last visit."""
    return data.assign(**{name: data[name].mask(rows & ~kept) for name in ("u12", "c12")})


def test_a_subgroup_with_one_value_at_a_visit_has_no_standard_error(visits):
    men = (visits.sex == "male") & (visits.arm == NEW) & visits.u12.notna()
    res = model(keeping(visits, men, men.cumsum() == 1), "~ arm * sex").fit()
    with pytest.warns(cea.DesignWarning, match="male.*with a value of 'c12'"):
        assert res.inb(WTP, by="sex").se.isna().tolist() == [False, True]


@pytest.mark.filterwarnings("ignore::cearegress.CoverageWarning")
def test_an_arm_with_one_cluster_at_a_visit_has_no_standard_error(visits):
    data = keeping(visits, visits.arm == NEW, visits.site == 3)
    with pytest.warns(cea.DesignWarning, match="with a value of 'c12'.* a single cluster"):
        assert model(data, "~ arm").fit(share_covariance=True, **SITES).inb(WTP).se.isna().all()


def test_a_covariance_that_creeps_towards_singularity_is_refused():
    data = cea.datasets.simulate_visits(rng=1)
    came = (data.arm == NEW) & data.u12.notna()
    with pytest.raises(cea.ConvergenceError, match="singular in arm 'new therapy'"):
        model(keeping(data, came, came.cumsum() <= 2)).fit()


def test_an_impossible_utility_is_pointed_out(visits):
    visits.loc[3, "u6"] = 7.5
    with pytest.warns(cea.SuspectValueWarning, match="'u6' holds 7.5"):
        model(visits).fit()
