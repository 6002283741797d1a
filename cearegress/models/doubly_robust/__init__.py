"""Propensity weighting, and its doubly robust form, for studies that were not randomised."""

from cearegress.models.doubly_robust.model import DoublyRobustCEModel
from cearegress.models.doubly_robust.results import DoublyRobustCEResults

__all__ = ["DoublyRobustCEModel", "DoublyRobustCEResults"]
