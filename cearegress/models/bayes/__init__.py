"""Bayesian normal regression of cost and effect."""

from cearegress.models.bayes.model import BayesianCEModel
from cearegress.models.bayes.prior import ConjugatePrior
from cearegress.models.bayes.results import BayesianCEResults

__all__ = ["BayesianCEModel", "BayesianCEResults", "ConjugatePrior"]
