"""Can a subgroup's contrast be estimated, and does the model fit where it is read?"""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cearegress as cea

WTP = 20_000
SATURATED = "cost + q ~ t * g"
BY_SITE = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}
FOLLOW_UP = {"time": "time", "event": "event", "horizon": 1}
SANDWICHES = {
    "sur": (cea.SURRatioModel, {}, {}),
    "weighted": (cea.SURRatioModel, {"weights": "w"}, {}),
    "glm": (cea.GLMCEModel, {}, {}),
    "ipcw": (cea.CensoredCostRegression, FOLLOW_UP, {}),
    "copula": (cea.CopulaCEModel, {}, {"cov_type": "HC0"}),
    "buckley-james": (
        cea.CensoredCostRegression,
        {"observed": {"cost": "whole"}},
        {"method": "buckley-james", "reps": 100},
    ),
}


def patients(n, seed=1):
    rng = np.random.default_rng(seed)
    rows = np.arange(n)
    return pd.DataFrame(
        {
            "t": rows % 2,
            "g": rows // 2 % 2,
            "site": rows % 24,
            "x": rng.normal(size=n),
            "w": rng.uniform(1, 3, n),
            "cost": rng.gamma(3, 700, n),
            "q": rng.normal(0.7, 0.1, n),
            "time": rng.uniform(0.2, 4, n),
            "event": rng.integers(2, size=n),
            "whole": rng.random(n) < 0.9,
        }
    )


def fit(data, formula=SATURATED, model=cea.SURRatioModel, options=None, **settings):
    return model.from_formula(formula, data, treatment="t", **options or {}).fit(**settings)


@pytest.fixture
def one_rural_site():
    """A cluster trial in which subgroup 1 has a single site in the treated arm."""
    data = patients(480)
    return data.assign(g=data.site.isin([0, 1, 2, 4, 6, 8]) * 1)


def lacks_variance(match="g 1, arm 1, the patients lie in a single cluster"):
    return pytest.warns(cea.DesignWarning, match=match)


@pytest.mark.parametrize("name", SANDWICHES)
def test_a_cell_in_one_cluster_has_no_standard_error(name, one_rural_site):
    model, options, settings = SANDWICHES[name]
    warnings.simplefilter("ignore", cea.BootstrapWarning)
    res = fit(one_rural_site, SATURATED + " + x", model, options, **settings | BY_SITE)
    assert res.inb(WTP).se.item() > 0
    with lacks_variance():
        table = res.inb(WTP, by="g").loc[1]
    assert table.loc[0].notna().all() and np.isfinite(table.estimate[1])
    assert table.loc[1].drop("estimate").isna().all()
    with lacks_variance():
        assert res.means(by="g").cost_se.isna().tolist() == [False, False, False, True]
    with lacks_variance():
        test = res.subgroup_test("g", WTP)
    assert np.isnan(test.pvalue) and np.isnan(test.table.difference_se).all()
    assert "cannot be estimated" in str(test)


@pytest.mark.filterwarnings("ignore:.*Impute again")
def test_no_table_or_saved_form_brings_the_standard_error_back(one_rural_site, tmp_path):
    warnings.simplefilter("ignore", cea.BootstrapWarning)
    res = fit(one_rural_site, **BY_SITE).bootstrap(100, rng=1)
    res.save(tmp_path / "fit.pickle", remove_data=True)
    gaps = one_rural_site.assign(q=one_rural_site.q.mask(np.arange(480) % 7 == 0))
    tables = cea.impute(gaps, treatment="t", columns=["q", "cost", "g"], m=2, rng=1)
    pooled = cea.pool(fit(table, **BY_SITE) for table in tables)
    loaded = cea.CEResults.load(tmp_path / "fit.pickle")
    for item in (res, loaded, cea.from_json(res.to_json()), pickle.loads(pickle.dumps(pooled))):
        with lacks_variance():
            assert str(item.icer(by="g").confidence_set[1, 1]) == "not estimable"
            assert item.ceac(WTP, by="g")[1].isna().tolist() == [False, True]
            assert item.evpi(WTP, by="g").evpi.isna().tolist() == [False, True]
            assert item.rce(by="g", contrast=True).lower.isna().tolist() == [False, True]
            assert item.no_effect_test("g").pvalue.isna().tolist() == [False, True]
    with lacks_variance():
        for method in ("percentile", "bca", "bootstrap-t"):
            assert res.increments("g", method=method, alpha=0.5).cost_lower.isna().sum() == 1
        assert res.draws("g").cost.isna().mean() == 0.25
        res.plot_plane(WTP, "g")
        report = res.report(tmp_path / "report.md", WTP, by="g").read_text(encoding="utf-8")
    assert "not estimable" in report and "lie in a single cluster" in report


def test_coefficients_that_rest_on_one_cluster_say_so(one_rural_site):
    res = fit(one_rural_site, **BY_SITE)
    assert "rest on a single cluster" in " ".join(res.summary().notes)
    res.t_test("cost_t[T.1] = 0")
    with pytest.warns(cea.DesignWarning, match="cost_t.T.1.:g"):
        res.t_test("cost_t[T.1]:g = 0")


def test_fixed_effects_of_the_clusters_leave_the_increments_their_variance():
    data = patients(480).assign(site=np.arange(480) // 20)
    res = fit(data, "cost + q ~ t + C(site)", **BY_SITE)
    with pytest.warns(cea.DesignWarning, match="No formula lets"):
        assert_allclose(res.increments(by="site").cost_se, res.increments().cost_se.item())
    with lacks_variance("site 0, arm 0"):
        assert res.means(by="site").cost_se.isna().all()


@pytest.mark.parametrize("name", ["sur", "weighted", "glm", "ipcw"])
def test_a_cell_with_one_counted_patient_has_no_standard_error(name):
    model, options, _ = SANDWICHES[name]
    data = patients(200).assign(g=0, event=1)
    data.loc[[0, 1, 2, 4, 6], "g"] = 1
    if name in ("weighted", "ipcw"):  # two more, who get no weight
        data.loc[[3, 5], ["g", "w", "time", "event"]] = [1, 0, 0.1, 0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cea.DesignWarning)
        res = fit(data, SATURATED, model, options)
    warnings.simplefilter("ignore", cea.MisfitWarning)
    with lacks_variance("g 1, arm 1, the patients are too few"):
        assert res.inb(WTP, by="g").se.isna().tolist() == [False, True]


def test_pairs_of_clusters_that_are_fitted_exactly_have_no_standard_error():
    data = patients(480).eval("pair = site // 2")
    assert fit(data, "cost + q ~ t + C(pair)", **BY_SITE).inb(WTP).se.item() > 0
    for formula in ("cost + q ~ t * C(pair)", "cost + q ~ t * C(pair) + x"):
        with lacks_variance("fit the mean of most clusters exactly"):
            assert fit(data, formula, **BY_SITE).inb(WTP).se.isna().all()


def test_a_posterior_assumes_its_spread_whatever_the_fit_before_it(costly_subgroup):
    res = fit(
        costly_subgroup, SATURATED, cea.CopulaCEModel, {"cost_family": "normal"}, cov_type="HC0"
    )
    res.inb(WTP, by="g")
    with pytest.warns(cea.MisfitWarning, match="as spread"):
        res.sample_posterior(2000, rng=1).inb(WTP, by="g")


def test_an_assumed_variance_serves_a_cell_of_one():
    data = patients(200).assign(g=0)
    data.loc[[0, 1, 2], "g"] = 1
    res = fit(data, cov_type="nonrobust")
    expected = np.sqrt(res.sigma.cost.cost * (1 + 1 / 2))
    assert_allclose(res.increments(by="g").cost_se[1, 1], expected)


def test_an_empty_cell_is_named():
    data = patients(200).assign(h=np.arange(200) // 4 % 2)
    res = fit(data[data.t * data.g * data.h == 0], "cost + q ~ t * (g + h)")
    with pytest.warns(cea.DesignWarning, match="no patient in g 1, h 1, arm 1"):
        res.inb(WTP, by=["g", "h"])


@pytest.mark.parametrize(("lacking", "outcome"), [("cost", "cost"), ("effect", "q")])
@pytest.mark.parametrize("model", [cea.SURRatioModel, cea.GLMCEModel, cea.CopulaCEModel])
def test_an_interaction_in_one_equation_is_named(model, lacking, outcome):
    formulas = {"cost": "cost ~ t * g", "effect": "q ~ t * g", lacking: f"{outcome} ~ t + g"}
    res = fit(patients(200), formulas, model)
    res.inb(WTP)
    message = rf"The {lacking} formula does not.*'{outcome} ~ t \+ g \+ t \* g'"
    for item in (res, cea.from_json(res.to_json()), cea.pool([res, res])):
        with pytest.warns(cea.DesignWarning, match=message):
            item.inb(WTP, by="g")
        with pytest.warns(cea.DesignWarning, match=message):
            item.subgroup_test("g", WTP)


def test_a_covariate_or_a_trend_in_one_equation_is_named():
    data = patients(240).assign(k=np.arange(240) // 2 % 3)
    with pytest.warns(cea.DesignWarning, match="effect formula does not let its mean vary"):
        fit(data, {"cost": "cost ~ t + g", "effect": "q ~ t"}).means(by="g")
    with pytest.warns(cea.DesignWarning, match="follow a fitted trend"):
        fit(data, {"cost": "cost ~ t * C(k)", "effect": "q ~ t * k"}).inb(WTP, by="k")


@pytest.mark.parametrize("name", [*SANDWICHES, "bayes", "centres"])
def test_a_combination_that_the_formulas_miss_is_noticed(name):
    model, options, settings = (
        SANDWICHES.get(name)
        or {
            "bayes": (cea.BayesianCEModel, {}, {"draws": 4000, "rng": 1}),
            "centres": (cea.MultiCentreCEModel, {"centre": "k"}, {"draws": 100, "rng": 1}),
        }[name]
    )
    data = patients(800).assign(h=np.arange(800) // 4 % 2, k=np.arange(800) // 8 % 3)
    data["q"] += 0.15 * data.t * (data.g != data.h)
    res = fit(data, "cost + q ~ t * (g + h)", model, options, **settings)
    res.inb(WTP, by="g")
    with pytest.warns(cea.MisfitWarning, match="arm 1, the fitted mean effect"):
        res.inb(WTP, by=["g", "h"])


@pytest.mark.parametrize("key", ["zero", "ceiling"])
def test_a_spike_that_differs_by_subgroup(key):
    data, rng = patients(2000), np.random.default_rng(2)
    inside = rng.random(2000) < np.where(data.t * data.g, 0.55, 0.2)
    formulas, options = {"cost": "cost ~ t * g", "effect": "q ~ t * g"}, {"copula": "independence"}
    if key == "zero":
        data["cost"] *= ~inside
    else:
        data["q"] = np.where(inside, 1, data.q.clip(upper=0.99))
        options |= {"effect_ceiling": 1}
    with pytest.warns(cea.MisfitWarning, match=rf"'{key}': '~ t \* C\(g\)'"):
        fit(data, formulas, cea.CopulaCEModel, options).increments(by="g")
    res = fit(data, formulas | {key: "~ t * C(g)"}, cea.CopulaCEModel, options, cov_type="HC0")
    # Saturated gamma and normal margins fit each cell's mean, with the two-sample variance.
    columns = ["cost", "cost_se", "effect", "effect_se", "covariance"]
    expected = fit(data, cov_type="HC0").increments(by="g")[columns]
    assert_allclose(res.increments(by="g")[columns], expected, rtol=1e-4)
    again = pickle.loads(pickle.dumps(res.bootstrap(20, rng=1)))
    assert again.failed_replicates == 0
    assert_allclose(again.predict(data[:4]), data.groupby(["g", "t"])[["cost", "q"]].mean(), 1e-6)


def test_a_ceiling_formula_needs_a_ceiling():
    formulas = {"cost": "cost ~ t", "effect": "q ~ t", "ceiling": "~ g"}
    with pytest.raises(cea.FormulaError, match="leave out the 'ceiling' formula"):
        fit(patients(100), formulas, cea.CopulaCEModel)


@pytest.fixture
def costly_subgroup():
    data = patients(400).assign(g=(np.arange(400) < 80) * 1, k=np.arange(400) // 2 % 4)
    return data.assign(cost=data.cost * (1 + 2 * data.g))


@pytest.mark.parametrize(
    ("model", "options", "settings", "advice"),
    [
        (cea.BayesianCEModel, {}, {"draws": 100}, r"'variance': '~ C\(g\)'"),
        (cea.SURRatioModel, {}, {"cov_type": "nonrobust"}, "robust cov_type"),
        (cea.CopulaCEModel, {"cost_family": "normal"}, {}, "robust cov_type"),
        (cea.CopulaCEModel, {"copula": "gaussian"}, {"method": "itau"}, "robust cov_type"),
        (cea.MultiCentreCEModel, {"centre": "k"}, {"draws": 100}, "subset="),
    ],
)
def test_an_assumed_spread_is_checked(costly_subgroup, model, options, settings, advice):
    res = fit(costly_subgroup, SATURATED, model, options, **settings)
    with pytest.warns(cea.MisfitWarning, match=f"g 1, arm ., the cost is .* as spread.*{advice}"):
        res.subgroup_test("g", WTP)


def test_a_spread_that_the_model_allows_for_does_not_warn(costly_subgroup):
    for model in (cea.SURRatioModel, cea.CopulaCEModel):  # a gamma's spread follows its mean
        ratio = np.divide(*fit(costly_subgroup, model=model).increments(by="g").cost_se[::-1])
        assert 4.5 < ratio < 7.5  # three times the spread, in a quarter of the patients


def test_variances_by_subgroup_give_each_cell_its_own_t_posterior(costly_subgroup):
    formulas = {"cost": "cost ~ t * g", "effect": "q ~ t * g", "variance": "~ C(g)"}
    res = fit(costly_subgroup, formulas, cea.BayesianCEModel, draws=40_000, rng=1)
    cells = costly_subgroup.groupby(["t", "g"])
    n, table = cells.size(), res.means(by="g")
    inflation = ((n - 1) / (n - 4) / n).to_numpy()
    assert res.method == "exact" and "cost_sigma[1, g 1]" in res.params
    assert_allclose(table.cost_se**2, cells.cost.var() * inflation, rtol=0.03)
    products = cells[["cost", "q"]].cov().xs("cost", level=2).q * inflation
    assert (
        abs(table.covariance - products.to_numpy()) < 0.02 * table.cost_se * table.effect_se
    ).all()
    new = pickle.loads(pickle.dumps(res)).predictive(20_000, by="g")
    assert_allclose(new.groupby(["arm", "g"]).cost.std(), cells.cost.std(), rtol=0.08)
    assert "The variance formula was ~ C(g)." in res._description.steps


def test_variances_by_subgroup_with_shared_slopes_and_a_prior(costly_subgroup):
    formulas = {"cost": "cost ~ t + x", "effect": "q ~ t + x", "variance": "~ g"}
    prior = {"prior": cea.ConjugatePrior(mean=(2000, 0.5), n=1e6)}
    res = fit(costly_subgroup, formulas, cea.BayesianCEModel, prior, draws=2000, rng=1)
    assert res.method == "gibbs" and res._description.covariates == ("x",)
    assert_allclose(res.means().effect, 0.5, atol=1e-3)
    with pytest.raises(cea.FormulaError, match="band a continuous column"):
        fit(costly_subgroup, formulas | {"variance": "~ x"}, cea.BayesianCEModel)


@pytest.mark.parametrize("model", [cea.CensoredCostRegression, cea.CopulaCEModel])
def test_subgroups_censored_at_different_rates_need_strata(model):
    data = patients(800).assign(event=0)
    data["time"] = np.random.default_rng(3).uniform(0, np.where(data.g, 1.5, 6))
    with pytest.warns(cea.MisfitWarning, match="were censored where.*strata='g'"):
        fit(data, SATURATED, model, FOLLOW_UP).inb(WTP, by="g")
    assert fit(data, SATURATED, model, FOLLOW_UP | {"strata": "g"}).inb(WTP, by="g").se.min() > 0


# Nothing may be shared between subgroups: not a censoring curve, a copula or a residual's curve.
SEPARABLE = {
    "sur": (cea.SURRatioModel, {}, {}),
    "clusters": (cea.SURRatioModel, {}, BY_SITE),
    "weighted": (cea.SURRatioModel, {"weights": "w"}, {}),
    "glm": (cea.GLMCEModel, {"weights": "w"}, {}),
    "ipcw": (cea.CensoredCostRegression, FOLLOW_UP | {"strata": "g"}, {}),
    "copula": (cea.CopulaCEModel, {"copula": "independence"}, {"cov_type": "HC0"}),
    "itau": (cea.CopulaCEModel, {}, {"method": "itau", "cov_type": "HC0"}),
    "buckley-james": (
        cea.CensoredCostRegression,
        {"observed": {"cost": "always"}},
        {"method": "buckley-james", "reps": 20},
    ),
}


@pytest.mark.parametrize("name", SEPARABLE)
@settings(max_examples=6)
@given(seed=st.integers(0, 10**6), n=st.integers(120, 200), gain=st.floats(0, 1))
def test_a_saturated_subgroup_equals_its_own_fit(name, seed, n, gain):
    model, options, keywords = SEPARABLE[name]
    data = patients(n, seed).assign(always=True, site=np.arange(n) // 4 % 22)
    data[["cost", "q"]] *= 1 + gain * (data.t * data.g).to_numpy()[:, None]
    columns = ["cost", "effect"]
    if name != "buckley-james":  # whose covariance is resampled
        columns += ["cost_se", "effect_se", "covariance"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cea.MisfitWarning)
        together = fit(data, SATURATED, model, options, **keywords).increments(by="g")
        for level, own in data.groupby("g"):
            alone = fit(own, "cost + q ~ t", model, options, **keywords).increments()
            assert_allclose(together.loc[(1, level), columns], alone.loc[1, columns], rtol=1e-5)
