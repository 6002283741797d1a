"""A fit with absorb= against the same fit with an indicator for every level."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cearegress as cea
from cearegress.data import checks

pytestmark = [
    pytest.mark.filterwarnings("ignore::cearegress.CoverageWarning"),
    pytest.mark.filterwarnings("ignore::cearegress.ClusterWarning"),
]
SHARED = {"cost": "cost ~ arm * sex + age", "effect": "qaly ~ arm * sex + age"}
APART = {"cost": "cost ~ arm * (sex + age)", "effect": "qaly ~ arm * sex + x"}
WTP = 20_000


def hospitals(n=180, sites=8, rng=1):
    """Three arms in uneven hospitals, which differ in outcomes, patients and habits."""
    rng = np.random.default_rng(rng)
    site = np.r_[
        np.arange(sites).repeat(8), rng.choice(sites, n - 8 * sites, p=rng.dirichlet([3] * sites))
    ]
    level, x = rng.normal(size=sites)[site], rng.normal(size=n)
    arm = np.digitize(level / 2 + rng.normal(size=n), [-0.5, 0.5])
    sex, age = 1 * (level + rng.normal(size=n) > 0), 60 + 5 * level + 10 * rng.normal(size=n)
    noise = rng.gamma(2, 1, n)
    return pd.DataFrame(
        {
            "site": [f"H{code}" for code in site],
            "region": site // 2,
            "ward": 2 * site + np.arange(n) % 2,
            "doctor": np.arange(n) % 9,
            **{"arm": arm, "sex": sex, "age": age, "x": x, "w": rng.uniform(0.3, 3, n)},
            "cost": 4000 + 900 * level + 400 * arm * (1 + sex) + 20 * age + 500 * noise,
            "qaly": 0.6
            + 0.1 * level
            + 0.03 * arm
            + 0.05 * x
            - 0.03 * noise
            + rng.normal(0, 0.1, n),
        }
    )


def build(data, formulas=APART, **options):
    return cea.SURRatioModel.from_formula(formulas, data, treatment="arm", control=0, **options)


def both(data, formulas=APART, weights=None, **fitting):
    wide = {key: f"{text} + C(site)" for key, text in formulas.items()}
    models = (
        build(data, formulas, absorb="site", weights=weights),
        build(data, wide, weights=weights),
    )
    return [model.fit(**fitting) for model in models]


def assert_same(pair, table):
    ours, theirs = (table(res) for res in pair)
    pd.testing.assert_frame_equal(
        ours.select_dtypes("number"), theirs.select_dtypes("number"), rtol=1e-6
    )


def assert_same_means(pair, groupings=((), ("sex",))):
    for by in groupings:
        ours, theirs = (res._arm_means(by) for res in pair)
        scale = np.sqrt(np.diag(theirs.covariance))
        assert_allclose(ours.values, theirs.values, rtol=1e-9)
        assert_allclose(
            (ours.covariance - theirs.covariance) / np.outer(scale, scale), 0, atol=1e-8
        )
        assert_same(pair, lambda res, by=by: res.means(by=by))
        assert_same(pair, lambda res, by=by: res.inb(WTP, by=by))


def clusters(name):
    return {"cov_type": "cluster", "cov_kwds": {"groups": name}}


FITS = [{"cov_type": name} for name in ("HC0", "HC1", "HC2", "HC3", "nonrobust")]
FITS += [*map(clusters, ["site", "region", "ward", "doctor"]), {"method": "mle"}, {"method": "ols"}]


@pytest.mark.parametrize("fitting", FITS, ids=str)
@pytest.mark.parametrize(("formulas", "weights"), [(SHARED, None), (APART, None), (APART, "w")])
def test_every_covariance(formulas, weights, fitting):
    if weights and fitting.get("cov_type") == "nonrobust":
        with pytest.raises(cea.CEAError, match="nonrobust"):
            build(hospitals(), absorb="site", weights="w").fit(**fitting)
        return
    ours, theirs = pair = both(hospitals(), formulas, weights, **fitting)
    assert_same_means(pair)
    slopes = [name for name in ours.params.index if "Intercept" not in name]
    assert_allclose(ours.params[slopes], theirs.params[slopes], rtol=1e-7)
    assert_allclose(*(res.cov_params().loc[slopes, slopes] for res in pair), rtol=1e-6)
    assert ours.subgroup_test("sex", WTP).pvalue == pytest.approx(
        theirs.subgroup_test("sex", WTP).pvalue
    )
    assert_same(pair, lambda res: res.resid)


@settings(max_examples=10)
@given(st.integers(0, 10_000), st.integers(2, 12))
def test_any_hospitals(seed, sites):
    assert_same_means(both(hospitals(160, sites, seed)))


@pytest.mark.parametrize("fitting", [{}, {"cov_type": "nonrobust"}], ids=str)
@pytest.mark.parametrize("method", ["percentile", "bca", "bootstrap-t"])
def test_the_bootstrap(method, fitting):
    pair = [res.bootstrap(200, rng=2) for res in both(hospitals(), **fitting)]
    assert not pair[1].failed_replicates
    assert_same(pair, lambda res: res.draws(by="sex"))
    assert_same(pair, lambda res: res.means(by="sex", method=method, alpha=0.2))
    assert_same(pair, lambda res: res.inb(WTP, method, alpha=0.2))


def test_a_resample_may_lose_whole_levels():
    data = hospitals()
    res = build(data, absorb="site", weights="w").fit(**clusters("site")).bootstrap(5, rng=1)
    counts = res._sampling.bootstrap(res._replicates.seed).resampler.weights(slice(0, 1))[0]
    drawn = data.loc[data.index.repeat(counts.astype(int))]
    assert drawn.site.nunique() < data.site.nunique() and not res.failed_replicates
    first = res.draws(by="sex").query("draw == draw.min()").set_index(["arm", "sex"]).sort_index()
    expected = both(drawn, weights="w")[1].means(by="sex").sort_index()
    assert_allclose(first[["cost", "effect"]], expected[["cost", "effect"]])


@pytest.mark.filterwarnings("ignore:The coefficients 'cost_C.site")
@pytest.mark.parametrize("fitting", [{}, clusters("region")], ids=str)
def test_small_samples_fixed_values_and_factors(fitting):
    data = hospitals().assign(large=lambda d: d.site.isin(["H0", "H1", "H4", "H6"]))
    pair = both(
        data,
        SHARED | {"cost": "cost ~ arm * (sex + age)", "effect": "qaly ~ arm * (sex + age)"},
        **fitting,
    )
    for method in (None, "small-sample"):
        assert_same(pair, lambda res, m=method: res.means(by="sex", method=m))
        assert_same(pair, lambda res, m=method: res.inb(WTP, m, by="sex", at={"age": [50, 70]}))
        assert_same(pair, lambda res, m=method: res.subgroups("large", WTP, method=m).table)
    assert_same(pair, lambda res: res.conf_int(method="small-sample").filter(like="arm", axis=0))
    assert_allclose(*(res.conf_int(method="wald").filter(like="arm", axis=0) for res in pair))


def test_the_likelihood():
    ours, theirs = pair = both(hospitals(), method="mle", cov_type="nonrobust")
    for name in ("llf", "aic", "bic", "df_resid"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name))
    assert ours.model.loglike(ours.params) == pytest.approx(ours.llf)
    assert_allclose(ours.model.score(ours.params) * ours.bse, 0, atol=1e-6)
    assert_same(pair, lambda res: res.inb(WTP, "profile"))


def test_predictions_and_saving():
    data = hospitals()
    pair = both(data)
    rows = data.head(20).assign(site=data.site.head(20).mask(data.index[:20] == 3), arm=1)
    assert_same(pair, lambda res: res.predict(rows))
    with pytest.raises(cea.DataError, match="'site' holds 'H99'"):
        pair[0].predict(rows.assign(site="H99"))
    assert_same_means([pickle.loads(pickle.dumps(pair[0])), pair[1]])
    copy = cea.from_json(pair[0].to_json())
    assert_same([copy, pair[1]], lambda res: res.inb(WTP, "small-sample", by="sex"))
    text = " ".join(copy.summary(WTP).as_text().split())
    assert "site (8 levels)" in text and "No covariates" not in text


def test_pooling():
    data = hospitals().assign(cost=lambda d: d.cost.mask(d.index % 7 == 0))
    tables = cea.impute(
        data, treatment="arm", columns=["cost", "qaly", "age", "sex", "x"], m=3, rng=1
    )
    with pytest.warns(cea.CEAWarning, match="site"):
        ours = cea.pool(both(table)[0] for table in tables)
    with pytest.warns(cea.CEAWarning, match="site"):
        theirs = cea.pool(both(table)[1] for table in tables)
    assert_same([ours, theirs], lambda res: res.inb(WTP, "small-sample", by="sex"))
    assert_same([ours, theirs], lambda res: res.predict(data))


def test_levels_of_one_patient_and_subgroups_of_one_cluster():
    data = hospitals()
    with pytest.warns(cea.DesignWarning, match="2 of the patients have a coefficient"):
        pair = both(data.assign(site=data.site.mask(data.index < 2, "L" + data.index.astype(str))))
    assert_same_means(pair)
    with pytest.warns(cea.DesignWarning):
        assert_same(both(data, **clusters("region")), lambda res: res.means(by="region"))


@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        (lambda d: d.assign(arm=d.region % 2), "arm", "'arm' never varies within 'site'.*cluster"),
        (
            lambda d: d.assign(arm=(d.arm % 2).mask(d.region == 0, 2)),
            "arm",
            r"within 'site', 'arm\[T.2\]'",
        ),
        (lambda d: d, "arm + region", "within 'site', 'region' is constant"),
        (lambda d: d, "arm + C(site)", "within 'site', 'C.site"),
        (lambda d: d.assign(site=d.age), "arm", "seems to be a measurement"),
        (lambda d: d.assign(cost=100.0 * d.region), "arm", "constant within 'site'"),
        (lambda d: d.drop(columns="site"), "arm", "no column 'site'"),
        (lambda d: d.assign(site=d.site.replace("H1", " ")), "arm", "blank"),
    ],
)
def test_refusals(change, formula, message):
    with pytest.raises(cea.CEAError, match=message):
        build(change(hospitals()), f"cost + qaly ~ {formula}", absorb="site").fit()


def test_what_needs_too_many_indicators_is_refused(monkeypatch):
    model = build(hospitals(), absorb="site")
    monkeypatch.setattr(checks, "MOST_DESIGN_VALUES", 2000)
    with pytest.raises(cea.CEAError, match="split its levels.*whole levels"):
        model.fit(**clusters("doctor"))
    with pytest.raises(cea.CEAError, match="8 levels of 'site'.*bootstrap"):
        model.fit().inb(WTP, "small-sample")


def test_a_large_fit_with_indicators_mentions_absorb():
    data = hospitals(34_000, 60)
    with pytest.warns(cea.DesignWarning, match="60 levels.*absorb='site'"):
        build(data, "cost + qaly ~ arm + C(site)")
    res = build(data, "cost + qaly ~ arm", absorb="site").fit()
    assert cea.from_json(res.to_json()).inb(WTP).equals(res.inb(WTP))
    assert "No covariates" not in res.summary().as_text()
