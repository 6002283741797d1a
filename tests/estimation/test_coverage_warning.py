"""Each table warns if its own intervals should cover too rarely, and names the one remedy."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cearegress as cea

SMALL, NORMAL = "small-sample", stats.norm(9)
FOLLOW_UP = {"time": "time", "event": "event", "horizon": 1}
VISITS = {"utilities": ["u0", "qaly"], "costs": ["cost"], "times": [0, 1]}
MODELS = {
    "sur": (cea.SURRatioModel, {}, {}),
    "glm": (cea.GLMCEModel, {}, {}),
    "ipcw": (cea.CensoredCostRegression, FOLLOW_UP, {}),
    "buckley-james": (
        cea.CensoredCostRegression,
        {"observed": {"cost": "event"}},
        {"method": "buckley-james", "reps": 20},
    ),
    "copula": (cea.CopulaCEModel, {}, {}),
    "itau": (cea.CopulaCEModel, {}, {"method": "itau"}),
    "repeated": (cea.RepeatedMeasuresCEModel, VISITS, {}),
    "bayes": (cea.BayesianCEModel, {}, {"draws": 200, "rng": 1}),
    "centres": (cea.MultiCentreCEModel, {"centre": "site"}, {"draws": 400, "rng": 1}),
}


@pytest.fixture(autouse=True)
def strictly():
    warnings.simplefilter("error", cea.CoverageWarning)
    warnings.simplefilter("ignore", cea.SamplingWarning)


def arms(distribution, *sizes, spread=1.0):
    generator = np.random.default_rng(0)

    def quantiles(of):
        return np.concatenate([generator.permutation(of.ppf((np.r_[:n] + 0.5) / n)) for n in sizes])

    treat = np.repeat(range(len(sizes)), sizes)
    cost, (u0, qaly) = quantiles(distribution), (quantiles(stats.norm(0.6, 0.1)) for _ in "uq")
    data = pd.DataFrame({"treat": treat, "cost": cost * spread**treat, "qaly": qaly, "u0": u0})
    return data.assign(time=1.0, event=1, site=np.arange(len(data)) % 2)


def fit(data, name="sur", terms="treat", **settings):
    family, options, own = MODELS[name]
    left = "" if name == "repeated" else "cost + qaly "
    model = family.from_formula(f"{left}~ {terms}", data, treatment="treat", **options)
    return model.fit(**own | settings)


@pytest.mark.parametrize("name", MODELS)
def test_only_skewness_that_survives_is_warned_of(name):
    fit(arms(stats.expon, 60, 60), name).increments()
    fit(arms(stats.expon, 800, 200), name).increments()
    res = fit(arms(stats.expon, 80, 20), name)
    with pytest.warns(cea.CoverageWarning, match="20 and 80 patients.*costs of skew") as caught:
        notes = res.summary().notes
    assert str(caught[0].message) in notes and "method='small-sample'" in str(caught[0].message)
    assert not any("smallest arm" in note for note in notes)
    if name in ("bayes", "centres"):
        assert "SURRatioModel" in str(caught[0].message)
    else:
        res.summary(1, method=SMALL)


@pytest.mark.parametrize("size", [5, 8, 12, 18, 30])
def test_normal_costs_are_warned_of_when_students_t_says_so(size):
    covered = 1 - 2 * stats.t.sf(stats.norm.isf(0.025), 2 * size - 2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(arms(NORMAL, size, size)).inb(1)
    assert bool(caught) == (covered < 0.94)


@pytest.mark.parametrize(
    "distribution, sizes, spread, settings",
    [
        (NORMAL, (80, 20), 1.5, {}),
        (stats.lognorm(1.2), (50, 50), 3, {}),
        (NORMAL, (800, 200), 1.5, {"cov_type": "nonrobust"}),
    ],
)
def test_unequal_spreads(distribution, sizes, spread, settings):
    fit(arms(distribution, *sizes), **settings).inb(0)
    with pytest.raises(cea.CoverageWarning):
        fit(arms(distribution, *sizes, spread=spread), **settings).inb(0)


def test_the_contrast_that_was_asked_for_is_judged():
    res = fit(arms(stats.lognorm(1), 160, 40))
    res.inb(1000), res.ceac(1), res.evpi(1), res.frontier()
    with pytest.raises(cea.CoverageWarning):
        res.inb(0)
    # Skewness cancels between equal arms, but not in either arm's own mean.
    res = fit(arms(stats.lognorm(1), 100, 100))
    res.increments()
    with pytest.raises(cea.CoverageWarning, match="100 patients in arm"):
        res.means()


def test_a_small_subgroup_of_a_large_trial(tmp_path):
    data = pd.concat([arms(NORMAL, 300, 300).assign(g="a"), arms(NORMAL, 8, 8).assign(g="b")])
    res = fit(data, terms="treat * g")
    res.table(1), res.table(1, "g", method=SMALL)
    res.save(tmp_path / "res.pkl", remove_data=True)
    kept = cea.CEResults.load(tmp_path / "res.pkl"), cea.from_json(res.to_json())
    for own in (res, *kept, cea.pool([res, res])):
        with pytest.raises(cea.CoverageWarning, match="8 and 8 patients in the arms for g 'b'"):
            own.inb(1, by="g")
    with pytest.raises(cea.CoverageWarning, match="Subgroups of 'g': With"):
        fit(data).subgroups("g", 1)


def test_many_subgroups_whose_own_intervals_are_sound():
    data = pd.concat([arms(NORMAL, 18, 18).assign(g=f"ward {g}") for g in range(30)])
    res = fit(data, terms="treat * g")
    res.inb(1, by="g"), res.subgroup_test("g", 1, method=SMALL)
    with pytest.raises(cea.CoverageWarning, match="30 subgroups.*reject too often"):
        res.subgroup_test("g", 1)


def test_the_far_end_of_a_modifier():
    data = arms(NORMAL, 100, 100).assign(x=arms(stats.lognorm(1), 100, 100).cost[::-1].to_numpy())
    res = fit(data, terms="treat * x")
    res.inb(1, at={"x": 1.5}), res.inb(1, SMALL, at={"x": 12})
    with pytest.raises(cea.CoverageWarning, match="Few patients inform x 12"):
        res.inb(1, at={"x": [1.5, 12]})


def test_clusters_and_a_skewed_likelihood_have_their_own_allowances():
    data = arms(NORMAL, 40, 40).assign(site=np.arange(80) // 4)
    fit(data, cov_type="cluster", cov_kwds={"groups": "site"}).increments()
    fit(arms(stats.expon, 80, 20), "copula").inb(0, "profile")


def test_skewness_between_clusters_is_named_as_theirs():
    data = arms(NORMAL, 240, 60).assign(site=np.arange(300) // 10)
    data["cost"] += 50 * (data.site == 3)
    with pytest.raises(cea.CoverageWarning, match="clusters' mean costs of skewness"):
        fit(data, cov_type="cluster", cov_kwds={"groups": "site"}).increments()


def test_one_group():
    data = arms(stats.lognorm(1), 100)
    res = cea.SURRatioModel.from_formula("cost + qaly ~ 1", data).fit()
    with pytest.raises(cea.CoverageWarning, match=f"skewness {stats.skew(data.cost):.1f}"):
        res.means()
    assert len(res.rce(SMALL)) == 1
