"""Tables that are long enough for chunks and shortcuts give statsmodels' numbers."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import cearegress as cea
from cearegress.estimation import quasi_likelihood
from tests.helpers import make_trial


@pytest.mark.parametrize("origin", [0, 1e5])
@pytest.mark.parametrize("model", [cea.SURRatioModel, cea.GLMCEModel])
def test_estimates_and_covariances(model, origin, monkeypatch):
    monkeypatch.setattr(quasi_likelihood, "_LONG", 30_000)
    data = make_trial(40_000, rng=2).assign(arm=lambda d: 1 * (d.arm != "usual care"))
    formula = "cost + qaly ~ arm + age"
    res = model.from_formula(formula, data.assign(age=data.age + origin), treatment="arm").fit(
        cov_type="HC0"
    )
    family = sm.families.Gamma(sm.families.links.Log()) if model is cea.GLMCEModel else None
    peers = [
        smf.glm(f"{name} ~ arm + age", data, family=own).fit(tol=1e-13)
        for name, own in (("cost", family), ("qaly", None))
    ]
    influences = np.hstack(
        [
            fit.model.score_obs(fit.params) @ np.linalg.inv(fit.model.hessian(fit.params))[:, 1:]
            for fit in peers
        ]
    )
    slopes = [1, 2, 4, 5]
    assert_allclose(
        res.params.iloc[slopes], np.r_[peers[0].params[1:], peers[1].params[1:]], rtol=1e-7
    )
    assert_allclose(res.cov_params().iloc[slopes, slopes], influences.T @ influences, rtol=1e-6)


def test_a_dependent_column_is_still_named():
    with pytest.raises(cea.FormulaError, match="is a combination of 'age'"):
        cea.SURRatioModel.from_formula("cost + qaly ~ age + I(age / 12)", make_trial(30_000, rng=1))
