"""Skewed margins for cost and effect, joined by a copula."""

from cearegress.models.copula.model import CopulaCEModel
from cearegress.models.copula.results import CopulaCEResults
from cearegress.models.copula.selection import CopulaSelection

__all__ = ["CopulaCEModel", "CopulaCEResults", "CopulaSelection"]
