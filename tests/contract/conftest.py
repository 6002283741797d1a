"""The models that must keep the contract. A new model adds a `Case` here."""

import copy
import warnings
from dataclasses import dataclass, field

import pandas as pd
import pytest

import cearegress as cea
from tests.helpers import ARMS, FORMULAS
from tests.manual_model import TwoStageModel


@dataclass(frozen=True)
class Case:
    model: type
    options: dict = field(default_factory=dict)
    settings: dict = field(default_factory=dict)
    # How closely two fits of the same data must agree.
    rtol: float = 1e-8
    has_likelihood: bool = True
    # The most demanding method that the model offers on its draws.
    resampling: str = "bootstrap-t"
    # False if the means are not averaged predictions, and need two arms or more.
    standardises: bool = True
    most_arms: int = 3

    def with_draws(self, res, reps, rng):
        """Results that carry draws: a posterior as it is, and otherwise a bootstrap."""
        return res if self.resampling == "credible" else res.bootstrap(reps, rng=rng)

    def array_options(self, data):
        """The options, with columns in place of their names."""

        def values(item):
            if isinstance(item, dict):
                return {key: values(name) for key, name in item.items()}
            return data[item].to_numpy() if item in data.columns else item

        return values(self.options)

    def from_arrays(self, data, exog, **keywords):
        endog = data[["cost", "qaly"]].to_numpy()
        return self.model(endog, exog, **keywords, **self.array_options(data))

    def renamed(self, names):
        """The options, for columns that have these new names."""

        def renamed(item):
            if isinstance(item, list):
                return [*map(renamed, item)]
            return names.get(item, item) if isinstance(item, str) else item

        return {key: renamed(item) for key, item in self.options.items()}

    def totals(self, data):
        """Each patient's cost and effect."""
        return data[["cost", "qaly"]]

    def build(self, data, formula=FORMULAS, **keywords):
        return self.model.from_formula(formula, data, **{**ARMS, **self.options, **keywords})

    def fit(self, data, formula=FORMULAS, **keywords):
        return self.build(data, formula, **keywords).fit(**self.settings)


class VisitsCase(Case):
    """The trial's QALYs stand in for the utility at the last visit."""

    def from_arrays(self, data, exog, **keywords):
        utilities, costs = (data[self.options[key]].to_numpy() for key in ("utilities", "costs"))
        return self.model(utilities, costs, exog, times=self.options["times"], **keywords)

    def totals(self, data):
        return data[["cost"]].assign(qaly=(data.u0 + data.qaly) / 2)


class WeightedCase(Case):
    """From arrays, the propensity is a design and not a formula."""

    def from_arrays(self, data, exog, **keywords):
        confounders = pd.get_dummies(data[["sex"]], drop_first=True).assign(const=1) * 1.0
        return self.model(
            data[["cost", "qaly"]].to_numpy(), exog, propensity=confounders, **keywords
        )


FOLLOW_UP = {"time": "time", "event": "event", "horizon": 1.0}
CASES = {
    "sur": Case(cea.SURRatioModel),
    "sur-mle": Case(cea.SURRatioModel, settings={"method": "mle", "cov_type": "nonrobust"}),
    "copula": Case(cea.CopulaCEModel, rtol=1e-5),
    "copula-weighted": Case(
        cea.CopulaCEModel, FOLLOW_UP | {"weights": "weight"}, rtol=1e-5, has_likelihood=False
    ),
    "ipcw": Case(cea.CensoredCostRegression, FOLLOW_UP, has_likelihood=False),
    "buckley-james": Case(
        cea.CensoredCostRegression,
        {"observed": {"cost": "whole", "effect": "whole"}},
        {"method": "buckley-james", "reps": 200},
        rtol=1e-5,
        has_likelihood=False,
        resampling="percentile",
    ),
    "bayes": Case(cea.BayesianCEModel, {}, {"draws": 2000, "rng": 1}, 1e-6, resampling="credible"),
    "centres": Case(
        cea.MultiCentreCEModel,
        {"centre": "site", "heterogeneity": 0.05},
        {"draws": 1000, "rng": 1},
        rtol=1e-6,
        has_likelihood=False,
        resampling="credible",
    ),
    "glm": Case(cea.GLMCEModel, {"weights": "weight"}, rtol=1e-6, has_likelihood=False),
    "sur-weighted": Case(cea.SURRatioModel, {"weights": "weight"}, has_likelihood=False),
    "repeated": VisitsCase(
        cea.RepeatedMeasuresCEModel,
        {"utilities": ["u0", "qaly"], "costs": ["cost"], "times": [0, 1], "missing": "drop"},
        rtol=1e-6,
    ),
    "manual": Case(TwoStageModel, {"assigned": "arm", "weights": "weight"}, has_likelihood=False),
    "doubly-robust": WeightedCase(
        cea.DoublyRobustCEModel,
        {"propensity": "~ sex"},
        rtol=1e-6,
        has_likelihood=False,
        standardises=False,
    ),
    "complier": Case(
        cea.ComplierCEModel,
        {"assigned": "arm"},
        has_likelihood=False,
        standardises=False,
        most_arms=2,
    ),
    "copula-itau": Case(
        cea.CopulaCEModel, {"copula": "gaussian"}, {"method": "itau"}, has_likelihood=False
    ),
}


RESAMPLED = [name for name, case in CASES.items() if case.resampling != "credible"]
STANDARDISED = [name for name, case in CASES.items() if case.standardises]
UNSTANDARDISED = [name for name in CASES if name not in STANDARDISED]


@pytest.fixture(params=CASES)
def case(request):
    # The example trial follows no model exactly; each model's own tests check this warning.
    warnings.simplefilter("ignore", cea.MisfitWarning)
    return CASES[request.param]


_FITTED = {}


@pytest.fixture
def res(case, trial):
    """A copy of one fit for each model, since some are slow and a test may remove the data."""
    if id(case) not in _FITTED:
        _FITTED[id(case)] = case.fit(trial.copy())
    return type(own := _FITTED[id(case)])(copy.copy(own._results))
