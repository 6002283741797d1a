"""Analyses of imputed data, for any model."""

from cearegress.models.missing.imputing import bootstrap_imputed, impute
from cearegress.models.missing.pooling import PooledResults, pool
from cearegress.models.missing.sensitivity import tipping_point

__all__ = ["PooledResults", "bootstrap_imputed", "impute", "pool", "tipping_point"]
