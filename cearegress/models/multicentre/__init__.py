"""Meta-analysis over centres, with clustering of centres that agree."""

from cearegress.models.multicentre.model import MultiCentreCEModel
from cearegress.models.multicentre.results import MultiCentreCEResults

__all__ = ["MultiCentreCEModel", "MultiCentreCEResults"]
