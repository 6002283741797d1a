"""Regression of costs and effects that are censored."""

from cearegress.models.censored.model import CensoredCostRegression
from cearegress.models.censored.results import CensoredCostResults

__all__ = ["CensoredCostRegression", "CensoredCostResults"]
