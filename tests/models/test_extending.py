"""What a new model states about itself reaches the bootstrap, the clusters and the report."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg

import cearegress as cea
from cearegress import extend
from tests.manual_model import TwoStageEstimator, TwoStageModel


@pytest.fixture
def data():
    rng, n = np.random.default_rng(1), 90
    assigned, frail, x = np.arange(n) % 2, rng.normal(size=n), rng.normal(size=n)
    took = assigned * (frail < 0.7)
    return pd.DataFrame(
        {
            "assigned": assigned,
            "took": took,
            "x": x,
            "z": rng.normal(size=n),
            "site": rng.integers(22, size=n) // 2 * 2 + assigned,
            "cost": 500 * took + 300 * frail + 100 * x + rng.normal(0, 100, n),
            "q": 0.1 * took - 0.05 * frail + rng.normal(0, 0.05, n),
        }
    )


def two_stage(data, **settings):
    options = {"treatment": "took", "assigned": "assigned"}
    return TwoStageModel.from_formula("cost + q ~ took + x", data, **options).fit(**settings)


@pytest.mark.parametrize("clustered", [False, True])
def test_the_covariance_uses_the_second_stages_design(data, clustered):
    x, z = (sm.add_constant(data[[name, "x"]]).to_numpy() for name in ("took", "assigned"))
    fitted, y = z @ np.linalg.lstsq(z, x, rcond=None)[0], data[["cost", "q"]].to_numpy()
    pulls = np.linalg.pinv(fitted)
    residuals, free = y - x @ pulls @ y, np.eye(len(y)) - fitted @ pulls
    influences = []
    for rows in data.groupby("site" if clustered else data.index).indices.values():
        block = free[np.ix_(rows, rows)] if clustered else np.eye(1)
        influences.append(
            (pulls[:, rows] @ linalg.inv(linalg.sqrtm(block)) @ residuals[rows]).T.ravel()
        )
    res = two_stage(
        data, **{"cov_type": "cluster", "cov_kwds": {"groups": "site"}} if clustered else {}
    )
    assert_allclose(res.params, (pulls @ y).T.ravel())
    assert_allclose(res.cov_params(), np.transpose(influences) @ influences, rtol=1e-7)


def test_the_bootstrap_keeps_the_numbers_assigned(data):
    boot = two_stage(data).bootstrap(30, rng=1)
    weights = boot._sampling.bootstrap(1).resampler.weights(slice(0, 30))
    assert np.ptp(weights @ data.assigned) == 0 < np.ptp(weights @ data.took)
    assert "within assigned arms" in str(boot.summary())


def test_reports_use_the_estimators_own_words(data, tmp_path):
    res = two_stage(data)
    res.remove_data()
    for item in (pickle.loads(pickle.dumps(res)), cea.from_json(res.to_json())):
        notes = " ".join(item.summary().notes)
        assert "two-stage least squares, adjusted for x" in notes and "averaged" not in notes
    text = res.report(tmp_path / "r.md", 1000).read_text(encoding="utf-8")
    assert "assigned by assigned" in text and "predicting every patient" not in text


class Means(extend.Estimator):
    """Least squares without influences, beside an equation that it does not use."""

    def refit(self, weights):
        x, y = self.patients.exog[:, self.layout.spans["cost"]], self.patients.outcomes
        xw = x.T * weights[:, None]
        return np.linalg.solve(xw @ x, xw @ y).swapaxes(1, 2).reshape(len(weights), -1)


class WithNuisance(Means):
    equations = extend.Equations(nuisance=("score",))


def resampled(data, kind):
    class Unregistered(extend.FrequentistModel):
        def cov_types(self, method):
            return ("bootstrap",)

        def estimator(self, fit):
            return kind(self.layout, self.patients)

        def solve(self, settings):
            estimator = self.estimator(None)
            return extend.Solution(estimator, estimator.refit(np.ones((1, self.nobs)))[0])

    formulas = {"cost": "cost ~ assigned + x", "effect": "q ~ assigned + x", "score": "~ z"}
    sample = extend.sample_from_formula(formulas, data, treatment="assigned", optional=["score"])
    return Unregistered.from_sample(sample).finished(extend.Settings(method="OLS", reps=4000))


def test_an_estimator_without_influences_gets_a_bootstrap_covariance(data):
    res = resampled(data, WithNuisance)
    peer = cea.SURRatioModel.from_formula("cost + q ~ assigned + x", data, treatment="assigned")
    expected = peer.fit(cov_type="HC0").increments()
    columns = ["cost", "cost_se", "effect", "effect_se", "covariance"]
    assert_allclose(res.increments()[columns], expected[columns], rtol=0.06)
    assert "Means are adjusted for x:" in " ".join(res.summary().notes)
    with pytest.raises(cea.CEAError, match="'percentile'"):
        res.inb(1, method="bca")
    with pytest.raises(cea.CEAError, match="register_model"):
        pickle.dumps(res)


def test_every_formula_must_be_accounted_for(data):
    with pytest.raises(cea.CEAError, match="what the 'score' formula is for"):
        resampled(data, Means)


def test_registration_is_checked(data):
    with pytest.raises(cea.CEAError, match="subclass"):
        extend.register_model(TwoStageEstimator)
    with pytest.raises(cea.CEAError, match="built-in"):
        extend.register_model(type("GLMCEModel", (cea.SURRatioModel,), {}))
    forgetful = type("Forgetful", (TwoStageModel,), {"records": ()})
    model = forgetful.from_formula("cost + q ~ took", data, treatment="took", assigned="assigned")
    with pytest.raises(cea.CEAError, match="Add Assignment to Forgetful.records"):
        pickle.dumps(model.fit())


def test_a_subclass_of_a_built_in_model_saves_without_registering(data):
    own = type("HouseStyle", (cea.SURRatioModel,), {})
    res = own.from_formula("cost + q ~ assigned", data, treatment="assigned").fit()
    assert type(pickle.loads(pickle.dumps(res)).model) is own
