"""Sampling weights in the censored and copula models, alone and with every other option."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cearegress as cea
from tests.helpers import ARMS, make_trial

FORMULA = "cost + qaly ~ arm * sex + age"
FOLLOW_UP = {"time": "time", "event": "event", "horizon": 1.0}
PERIODS = FOLLOW_UP | {"periods": {"cost": ["early", "late"]}, "cuts": [0.5, 1.0]}
OWN_SCALE = {"observed": {"cost": "whole"}}
HC0 = {"cov_type": "HC0"}
SMOOTH = {
    "ipcw": (cea.CensoredCostRegression, FOLLOW_UP, HC0),
    "partitioned": (cea.CensoredCostRegression, PERIODS | {"strata": "sex"}, HC0),
    "ipcw, own scale": (cea.CensoredCostRegression, OWN_SCALE, HC0),
    "copula": (cea.CopulaCEModel, {}, HC0),
    "copula, follow-up": (cea.CopulaCEModel, FOLLOW_UP, HC0),
    "copula, own scale": (cea.CopulaCEModel, OWN_SCALE, HC0),
    "itau": (cea.CopulaCEModel, {}, HC0 | {"method": "itau"}),
    "itau, follow-up": (cea.CopulaCEModel, FOLLOW_UP, HC0 | {"method": "itau"}),
}
MODELS = SMOOTH | {
    "buckley-james": (
        cea.CensoredCostRegression,
        OWN_SCALE,
        {"method": "buckley-james", "reps": 40},
    )
}
pytestmark = pytest.mark.filterwarnings(
    "ignore::cearegress.MisfitWarning", "ignore::cearegress.CensoringWarning"
)


@pytest.fixture
def data():
    trial = make_trial(160, rng=2)
    early = trial.cost * np.random.default_rng(1).random(160)
    whole = trial.whole | (trial.cost == 0)
    return trial.assign(
        weight=np.arange(160) % 4, early=early, late=trial.cost - early, whole=whole
    )


def fit(name, data, settings=None, **keywords):
    model, options, own = MODELS[name]
    return model.from_formula(FORMULA, data, **ARMS, **options, **keywords).fit(
        **own | (settings or {})
    )


@pytest.mark.parametrize("name", MODELS)
def test_whole_weights_repeat_rows_and_zero_drops_them(name, data):
    weighted = fit(name, data, weights="weight")
    repeated = fit(name, data.loc[data.index.repeat(data.weight)])
    columns = ["cost", "effect"]
    assert_allclose(weighted.params, repeated.params, rtol=1e-4)
    assert_allclose(weighted.means(by="sex")[columns], repeated.means(by="sex")[columns], rtol=1e-5)
    assert "treated as known" in str(pickle.loads(pickle.dumps(weighted)).summary())
    assert not hasattr(weighted, "llf")


@pytest.mark.parametrize("name", MODELS)
def test_equal_weights_change_nothing(name, data):
    res, plain = fit(name, data.assign(weight=7), weights="weight"), fit(name, data)
    assert_allclose(res.increments(by="sex"), plain.increments(by="sex"), rtol=1e-6)


@pytest.mark.parametrize("name", SMOOTH)
def test_the_covariance_is_that_of_the_derivatives_in_each_weight(name, data):
    """A patient's influence is the change in the means as their weight grows by a share."""
    data = data[:70].assign(weight=1.0 + data.weight)
    res = fit(name, data, weights="weight")
    sampling, everybody = res._sampling, res._subgroups(())

    def means(cases):
        return sampling.estimator.means(everybody, sampling.estimator.refit(cases), cases).values

    step = 0.02 * np.eye(70)
    influence = (means(1 + step) - means(1 - step)).reshape(70, -1) / 0.04
    found = res._arm_means(()).covariance
    scale = np.outer(*[np.sqrt(np.diag(found))] * 2)
    assert_allclose(found / scale, influence.T @ influence / scale, atol=0.01)


def test_without_censoring_ipcw_is_weighted_least_squares(data):
    data = data.assign(event=1, site=np.arange(160) % 7, weight=1 + data.weight)
    peer = cea.SURRatioModel.from_formula(FORMULA, data, **ARMS, weights="weight")
    for settings in ({"cov_type": "HC2"}, {"cov_type": "HC3"}):
        res = fit("ipcw", data, settings, weights="weight")
        assert_allclose(res.cov_params(), peer.fit(**settings).cov_params(), rtol=1e-7)
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}
    with pytest.warns(cea.ClusterWarning):
        expected = peer.fit(**clusters)
        for name in ("ipcw", "itau"):
            res = fit(name, data, clusters, weights="weight")
            assert_allclose(res.increments(), expected.increments(), rtol=1e-7)


def test_a_normal_copula_model_is_weighted_least_squares_with_few_clusters(data):
    data = data.assign(site=np.arange(160) % 7, weight=1 + data.weight)
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}
    options = {"cost_family": "normal", "copula": "independence", "share_shapes": True}
    with pytest.warns(cea.ClusterWarning):
        res = fit("copula", data, clusters, weights="weight", **options)
        peer = cea.SURRatioModel.from_formula(FORMULA, data, **ARMS, weights="weight").fit(
            **clusters
        )
    assert_allclose(res.increments(by="sex"), peer.increments(by="sex"), rtol=1e-4)


@pytest.mark.parametrize("name", ["ipcw", "copula"])
def test_weights_go_through_imputation(name, data):
    gaps = data.assign(age=data.age.mask(data.index % 9 == 0))
    tables = cea.impute(gaps, treatment="arm", columns=["age", "qaly"], m=2, rng=1)
    fits = [fit(name, table, weights="weight") for table in tables]
    assert_allclose(cea.pool(fits).params, (fits[0].params + fits[1].params) / 2)
    with pytest.raises(cea.CEAError, match="differ in their weights"):
        cea.pool([fits[0], fit(name, tables[1])])


def test_selection_with_weights_uses_takeuchis_criterion(data):
    options = {"cost_families": "gamma", "effect_families": "normal", "copulas": "frank"}
    chosen = cea.CopulaCEModel.select(FORMULA, data, **ARMS, weights="weight", **options)
    assert_allclose(chosen.best.cov_params(), fit("copula", data, weights="weight").cov_params())
    with pytest.raises(cea.CEAError, match="criterion='bic'"):
        cea.CopulaCEModel.select(FORMULA, data, **ARMS, weights="weight", criterion="bic")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: fit("copula", d, {"cov_type": "nonrobust"}, weights="weight"), "'HC0'"),
        (lambda d: fit("copula", d, weights="weight").sample_posterior(), "without weights"),
        (lambda d: fit("copula", d, weights="weight").inb(1, "profile"), "not available"),
        (lambda d: fit("itau", d, weights="weight", **OWN_SCALE), "Use method='mle'"),
        (
            lambda d: fit(
                "buckley-james", d, {"cov_type": "classical", "reps": None}, weights="weight"
            ),
            "'bootstrap'",
        ),
    ],
)
def test_what_needs_a_likelihood_or_equal_weights_is_refused(data, call, message):
    with pytest.raises(cea.CEAError, match=message):
        call(data)


def test_a_clustered_fits_model_fits_again_without_clusters(data):
    plain = fit("ipcw", data)
    clustered = fit("ipcw", data, {"cov_type": "cluster", "cov_kwds": {"groups": "clinic"}})
    draws = (res.bootstrap(5, rng=1).draws().cost for res in (clustered.model.fit(**HC0), plain))
    assert_allclose(*draws)


def test_a_fit_by_moments_takes_its_leverages_from_the_censoring_weights(data):
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "clinic"}}
    found = fit("itau", data, clusters, **OWN_SCALE).inb(20_000)
    assert_allclose(found, fit("ipcw, own scale", data, clusters).inb(20_000))
