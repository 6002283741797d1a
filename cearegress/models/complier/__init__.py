"""The effect of receiving a treatment, in a trial where some patients did not comply."""

from cearegress.models.complier.model import ComplierCEModel
from cearegress.models.complier.results import ComplierCEResults

__all__ = ["ComplierCEModel", "ComplierCEResults"]
