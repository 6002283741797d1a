"""Values, rows and wording that once gave a wrong number, or a wrong impression, in silence."""

import inspect
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import cearegress as cea
from tests.helpers import ARMS, NEW, published, sur

ADDITIVE = "cost + qaly ~ arm + age"


def with_values(data, column, values):
    data = data.astype({column: float})
    data.loc[: len(values) - 1, column] = values
    return data


@pytest.mark.parametrize(
    ("column", "codes"),
    [
        ("cost", [-99]),
        ("cost", [-9, -1]),
        ("cost", [9999] * 6),
        ("cost", [999_999]),
        ("qaly", [-9]),
        ("qaly", [99]),
        ("age", [999]),
        ("age", [-9]),
    ],
)
def test_missing_value_codes_warn(trial, column, codes):
    data = with_values(trial, column, codes).assign(drug=10)
    message = rf"'{column}' holds .*{codes[0]}.* missing=\["
    with pytest.warns(cea.SuspectValueWarning, match=message):
        res = sur(data, "I(cost + drug) + qaly ~ arm + age")
    assert "code for a missing value" in " ".join(res.summary().notes)
    with pytest.warns(cea.SuspectValueWarning, match=message):
        cea.SURRatioModel(data[["cost", "qaly"]], data[["age"]].assign(const=1)).fit()


@pytest.mark.parametrize(
    ("column", "values"),
    [("cost", [-99, -250.5]), ("cost", [999] * 9), ("age", [99]), ("qaly", [-0.594])],
)
def test_unusual_but_possible_values_do_not_warn(trial, column, values):
    assert sur(with_values(trial, column, values), ADDITIVE).nobs == len(trial)


def test_scores_and_categories_are_not_taken_for_codes(trial):
    data = trial.assign(change=np.arange(300) % 19 - 9, sign=np.arange(300) % 3 - 1)
    data["site"] = data.site.replace(3, 99)
    assert sur(data, "cost + change ~ arm + sign + C(site)").nobs == len(trial)


def test_codes_warn_before_they_become_donors(trial):
    data = with_values(trial, "cost", [-99, np.nan])
    with pytest.warns(cea.SuspectValueWarning, match="-99"):
        cea.impute(data, treatment="arm", columns=["cost", "age"], m=1)


@pytest.mark.parametrize("name", ["id", "Patient ID", "USUBJID", "subject", "practice_id"])
@pytest.mark.parametrize("model", [cea.SURRatioModel, cea.GLMCEModel, cea.BayesianCEModel])
def test_visits_analysed_as_patients_warn(trial, name, model):
    visits = pd.concat([trial.assign(**{name: trial.index})] * 2)
    with pytest.warns(cea.DesignWarning, match=f"600 rows hold only 300 values of '{name}'"):
        model.from_formula("cost + qaly ~ arm", visits, **ARMS).fit()


def test_an_identifier_may_repeat_if_it_is_the_cluster_or_crosses_arms(trial):
    visits = pd.concat([trial.assign(id=trial.index)] * 2)
    sur(visits, cov_type="cluster", cov_kwds={"groups": "id"})
    sur(trial.assign(id=trial.clinic, arm_id=trial.arm == NEW))
    with pytest.warns(cea.DesignWarning, match="values of 'id'"):
        sur(visits, cov_type="cluster", cov_kwds={"groups": "clinic"})
    with pytest.warns(cea.DesignWarning, match="values of 'id'"):
        sur(visits.set_index("id"))


def test_the_long_table_of_a_real_trial_warns(real):
    model = cea.SURRatioModel.from_formula(
        "c + e ~ trt", real("pbs_long").dropna(subset=["c", "e"]), treatment="trt", control=1
    )
    with pytest.warns(cea.DesignWarning, match="679 rows"):
        model.fit()


@pytest.mark.parametrize("kind", ["sur", "glm", "pooled"])
def test_equal_effects_at_a_higher_cost_are_dominated(kind):
    for n in range(20, 32):
        rng, well = np.random.default_rng(n), np.arange(n) < n // 3
        data = pd.DataFrame(
            {"arm": np.repeat([0, 1], n), "well": np.r_[well, rng.permutation(well)]}
        )
        data["cost"] = rng.gamma(40, 25, 2 * n) + 500 * data.arm
        model = cea.GLMCEModel if kind == "glm" else cea.SURRatioModel
        options = {"effect_family": "binomial"} if kind == "glm" else {}
        res = model.from_formula("cost + well ~ arm", data, treatment="arm", **options).fit()
        res = cea.pool([res] * 3) if kind == "pooled" else res
        assert res.icer().quadrant.item() == "dominated"
        assert res.frontier().status.tolist() == ["frontier", "dominated"]


def test_replicates_tie_exactly_too():
    data = pd.DataFrame(
        {"arm": np.arange(42) % 2, "well": np.arange(42) % 3 == 0, "cost": range(42)}
    )
    res = cea.SURRatioModel.from_formula("cost + well ~ arm", data, treatment="arm").fit()
    gaps = np.diff(res.bootstrap(300, rng=1).draws().effect.to_numpy().reshape(-1, 2))
    assert np.array_equal(gaps == 0, abs(gaps) < 0.01) and (gaps == 0).any()


def test_a_small_real_difference_is_kept(trial):
    data = pd.concat(
        [trial.assign(arm="usual care"), trial.assign(arm=NEW, qaly=trial.qaly + 1e-8)]
    )
    assert_allclose(sur(data, ADDITIVE).increments().effect, 1e-8, rtol=1e-5)


@pytest.mark.parametrize(
    "term",
    [
        "C(arm, Poly)",
        "C(arm, Helmert)",
        "C(arm, Diff)",
        "C(arm, Sum) * age",
        "C(arm, Treatment(2))",
        "C(arm, [[0], [1], [5]])",
    ],
)
def test_contrasts_of_the_arm_follow_the_columns_order(trial, term):
    doses = pd.Categorical.from_codes(np.arange(300) % 3, ["low", "mid", "high"], ordered=True)
    data = trial.assign(arm=doses)
    res = cea.SURRatioModel.from_formula(
        f"cost + qaly ~ {term}", data, treatment="arm", control="mid"
    ).fit()
    peer = smf.ols(f"cost ~ {term}", data).fit(cov_type="HC2")
    names = "cost_" + peer.params.index
    assert_allclose(res.params[names], peer.params)
    assert_allclose(res.cov_params().loc[names, names], peer.cov_params(), rtol=1e-6)
    under = {
        dose: peer.predict(data.assign(arm=doses[[i] * 300])).mean()
        for i, dose in enumerate(doses[:3])
    }
    assert_allclose(res.increments().cost, [under[d] - under["mid"] for d in ("low", "high")])
    assert_allclose(res.predict(data[:2]).cost, peer.fittedvalues[:2])


@pytest.mark.parametrize("term", ["C(arm)", "C(arm, Treatment)"])
def test_indicators_still_leave_out_the_control(trial, term):
    assert f"cost_{term}[T.{NEW}]" in sur(trial, f"cost + qaly ~ {term}").params


def clustered(trial, clusters):
    data = trial.assign(
        site=trial.groupby("arm").cumcount() % (clusters // 2) + 500 * (trial.arm == NEW)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cea.ClusterWarning)
        return sur(data, cov_type="cluster", cov_kwds={"groups": "site"})


def assert_same_uncertainty(res, other):
    for by in (None, "sex"):
        row = res.inb(20_000, by=by)
        assert_allclose(2 * np.minimum(row.probability, 1 - row.probability), row.pvalue)
        assert_allclose(res.ceac(20_000, by)[NEW], row.probability)
        assert_allclose(res.evpi(20_000, by), other.evpi(20_000, by))
    assert "from Student's t, since the replicates" in " ".join(res.summary(20_000).notes)


def test_probabilities_with_few_clusters_agree_with_the_interval(trial):
    res = clustered(trial, 8)
    boot = res.bootstrap(100, rng=1)
    assert_same_uncertainty(boot, res)
    assert_same_uncertainty(cea.from_json(boot.to_json()), res)
    assert "ellipse" in boot.plot_plane().get_legend().get_texts()[0].get_text()


def test_with_many_clusters_probabilities_are_shares_of_the_draws(trial):
    boot = clustered(trial, 150).bootstrap(100, rng=1)
    net = (boot.draws().eval("20000 * effect - cost")).to_numpy().reshape(-1, 2)
    assert boot.inb(20_000).probability.item() == np.mean(net[:, 1] > net[:, 0])


@pytest.fixture
def gaps(trial):
    return trial.assign(qaly=trial.qaly.mask(trial.index % 3 == 0))


IMPUTATION = {"treatment": "arm", "columns": ["qaly", "cost", "sex"], "m": 3, "rng": 1}


def test_probabilities_after_imputation_agree_with_the_interval(gaps):
    boot = cea.bootstrap_imputed(gaps, sur, reps=10, **IMPUTATION)
    assert_same_uncertainty(boot, cea.pool(boot.results))


def test_a_failed_bootstrap_shows_the_actual_error(gaps):
    def analyse(table):
        if table.clinic.nunique() < 100:
            raise cea.DataError("Clinic 7 is gone.")
        return sur(table)

    with pytest.raises(cea.CEAError, match="most often with: Clinic 7 is gone"):
        cea.bootstrap_imputed(gaps, analyse, reps=6, **IMPUTATION)


def methods(res, tmp_path):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cearegress.report.documents.content.Figure.render", lambda *_: b"")
        text = res.report(tmp_path / "report.html", 20_000).read_text(encoding="utf-8")
    return text[text.index("Methods") : text.index("Cost and effect were analysed")]


@pytest.mark.filterwarnings("ignore:.*Impute again")
def test_the_methods_state_what_changed_the_numbers(gaps, tmp_path):
    tables = cea.impute(gaps, shift={"qaly": {NEW: -0.3}}, **IMPUTATION)
    options = {"subset": gaps.age > 60, "weights": "weight", **ARMS}
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "clinic"}}
    fits = [cea.SURRatioModel.from_formula(ADDITIVE, t, **options).fit(**clusters) for t in tables]
    subset = f"{(gaps.age > 60).sum()} of 300 rows, selected by age"
    pooled = cea.pool(fits)
    for res in (pooled, cea.from_json(pooled.to_json()), fits[0]):
        text = methods(res, tmp_path)
        for words in (subset, "shift of", "-0.3", "weighted by weight", "given by clinic"):
            assert words in text
        assert ("Only one imputed table" in text) == (res is fits[0])
    assert "Only one imputed table" in " ".join(fits[0].summary().notes)


def test_imputations_whose_record_was_lost_are_not_passed_as_plain(gaps, tmp_path):
    def analyse(table):
        return sur(pd.DataFrame(table.to_dict("list")))

    options = IMPUTATION | {"shift": {"qaly": -0.3}}
    pooled = cea.pool(map(analyse, cea.impute(gaps, **options)))
    assert "did not record how" in methods(pooled, tmp_path)
    assert "shift of -0.3" in methods(
        cea.bootstrap_imputed(gaps, analyse, reps=2, **options), tmp_path
    )
    assert "summary" in dict(inspect.getmembers(pooled))


@pytest.mark.parametrize(
    "term", ["I(sex == 1)", "I((Q('sex') != 2) | (age > 80))", "sex.isin([1])"]
)
def test_labels_are_not_compared_with_codes(trial, term):
    with pytest.raises(cea.FormulaError, match="'sex' holds the labels .* never equal"):
        sur(trial, f"cost + qaly ~ arm + {term}")


def test_a_cost_may_add_its_arms_price(trial):
    data = trial.assign(arm=1 * (trial.arm == NEW))
    fits = (
        cea.SURRatioModel.from_formula(f"{cost} + qaly ~ arm", data, treatment="arm").fit()
        for cost in ("cost", "I(cost + 500 * arm)")
    )
    assert_allclose(np.diff([res.increments().cost.item() for res in fits]), 500)


def test_the_summary_says_which_way_is_better(trial):
    data = trial.assign(events=(1 + trial.age % 4) * np.where(trial.arm == NEW, 1, 2))
    assert "More effect is taken as better" in " ".join(sur(trial).summary().notes)
    assert sur(data, "cost + I(-events) ~ arm").icer().quadrant.item() == "north-east"


def test_an_arm_called_control_is_not_marked_twice(trial, tmp_path):
    data = trial.replace({"arm": {"usual care": "control"}})
    res = cea.SURRatioModel.from_formula(ADDITIVE, data, treatment="arm", control="control").fit()
    assert "(control)" not in str(res.summary()) and "(control)" in str(sur(trial).summary())
    assert "(control)" not in res.report(tmp_path / "r.md", 20_000).read_text(encoding="utf-8")


def test_a_clustered_subgroup_test_prints_its_f(trial):
    test = clustered(trial, 24).subgroup_test("sex", 20_000)
    t = test.table.difference.iloc[1] / test.table.difference_se.iloc[1]
    assert f"F = {t**2:.3f}, df = 1 and {test.df_denom:.1f}" in str(test)
    assert "chi-square" not in str(test)


def test_absent_quantities_are_absent_attributes(trial):
    glm = cea.GLMCEModel.from_formula(ADDITIVE, trial, **ARMS).fit()
    bare = sur(trial)
    bare.remove_data()
    for res, name in ((glm, "aic"), (glm, "rhat"), (bare, "resid"), (published(1, 1, 1, 1), "bse")):
        assert not hasattr(res, name) and "summary" in dict(inspect.getmembers(res))
        with pytest.raises(cea.CEAError):
            getattr(res, name)
    with pytest.raises(cea.CEAError, match="no derivatives"):
        glm.model.score(glm.params)


@pytest.fixture
def full_health(trial):
    return trial.assign(qaly=trial.qaly.mask(trial.index % 4 == 0, 1.0))


def copula(data, **options):
    return cea.CopulaCEModel.from_formula("cost + qaly ~ arm", data, **ARMS, **options)


@pytest.mark.parametrize("factor", [1 - 2e-16, 1 + 3e-16, 1 - 6e-8])
@pytest.mark.filterwarnings("ignore::cearegress.MisfitWarning")
def test_effects_within_rounding_are_at_the_ceiling(full_health, factor):
    options = {"effect_family": "beta", "effect_ceiling": 1}
    rounded = full_health.assign(qaly=full_health.qaly * factor)
    expected = copula(full_health, **options).fit().means()
    assert_allclose(copula(rounded, **options).fit().means(), expected, rtol=1e-5)
    with pytest.raises(cea.DataError, match="Give the highest possible effect"):
        copula(rounded, effect_family="beta")


def test_a_pile_below_the_ceiling_warns(full_health):
    with pytest.warns(cea.SuspectValueWarning, match="75 patients share the highest value, 0.983"):
        copula(full_health.assign(qaly=full_health.qaly * 0.983), effect_ceiling=1)


def test_a_selected_model_does_not_advise_selecting(trial):
    data = trial.assign(cost=np.random.default_rng(1).gamma(0.4, 5000, 300))
    with pytest.warns(cea.MisfitWarning) as caught:
        best = cea.CopulaCEModel.select(
            "cost + qaly ~ arm", data, **ARMS,
            cost_families="lognormal", effect_families="normal", copulas="frank",
        ).best  # fmt: skip
    text = " ".join(str(item.message) for item in caught)
    assert "even the best candidate" in text and "CopulaCEModel.select" not in text
    assert "margins by deviance" in str(best.summary())


def centres(sizes, noise, **settings):
    site = np.repeat(np.arange(len(sizes)), sizes)
    data = pd.DataFrame({"site": site, "t": np.arange(len(site)) % 2})
    rng = np.random.default_rng(1)
    data = data.assign(cost=(2000 + 2000 * data.t) * noise(rng, site), q=rng.normal(size=len(site)))
    model = cea.MultiCentreCEModel.from_formula("cost + q ~ t", data, treatment="t", centre="site")
    raw = data.groupby("t").cost.mean().diff()[1]
    return model.fit(clustering=False, draws=1000, rng=1, **settings), raw


def test_skewed_costs_do_not_bias_the_weights_of_centres():
    def lognormal(rng, site):
        return rng.lognormal(-0.72, 1.2, len(site))

    res, raw = centres([40] * 30, lognormal)
    assert_allclose(res.increments().cost, raw, rtol=0.02)
    assert (
        centres([40] * 30, lognormal, variances="centre")[0].increments().cost.item() < 0.95 * raw
    )


def test_symmetric_costs_keep_each_centres_own_variance():
    def normal(rng, site):
        return rng.normal(1, 0.1 * (1 + site % 2))

    own = centres([60] * 6, normal, variances="centre")[0]
    assert_allclose(centres([60] * 6, normal)[0].params, own.params)


def test_centres_that_share_a_variance_wrongly_say_so():
    res = centres([200] * 4, lambda rng, site: rng.gamma(2, np.where(site, 0.5, 2.0)))[0]
    with pytest.warns(cea.MisfitWarning, match="centre 0, arm .* variances='centre'"):
        res.centres(1)
