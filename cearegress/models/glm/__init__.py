"""Generalised linear models of cost and effect."""

from cearegress.models.glm.model import GLMCEModel
from cearegress.models.glm.results import GLMCEResults

__all__ = ["GLMCEModel", "GLMCEResults"]
