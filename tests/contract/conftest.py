"""The models that must keep the contract. A new model adds a `Case` here."""

from dataclasses import dataclass, field

import pytest

import cearegress as cea
from tests.helpers import ARMS, FORMULAS


@dataclass(frozen=True)
class Case:
    model: type
    options: dict = field(default_factory=dict)
    settings: dict = field(default_factory=dict)
    # How closely two fits of the same data must agree.
    rtol: float = 1e-8

    def build(self, data, formula=FORMULAS, **keywords):
        return self.model.from_formula(formula, data, **{**ARMS, **self.options, **keywords})

    def fit(self, data, formula=FORMULAS, **keywords):
        return self.build(data, formula, **keywords).fit(**self.settings)


CASES = {
    "sur": Case(cea.SURRatioModel),
    "sur-mle": Case(cea.SURRatioModel, settings={"method": "mle", "cov_type": "nonrobust"}),
}


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


@pytest.fixture
def res(case, trial):
    return case.fit(trial)
