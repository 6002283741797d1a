"""Seemingly unrelated regressions of cost and effect."""

from cearegress.models.sur.model import SURRatioModel
from cearegress.models.sur.results import SURRatioResults

__all__ = ["SURRatioModel", "SURRatioResults"]
