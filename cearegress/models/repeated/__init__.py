"""Utilities and costs at every visit, in one normal likelihood."""

from cearegress.models.repeated.model import RepeatedMeasuresCEModel
from cearegress.models.repeated.results import RepeatedMeasuresCEResults

__all__ = ["RepeatedMeasuresCEModel", "RepeatedMeasuresCEResults"]
