"""Cost-effectiveness analysis of patient-level data."""

from cearegress import datasets
from cearegress._version import __version__
from cearegress.decision.subgroup_test import SubgroupTest
from cearegress.exceptions import (
    BootstrapWarning,
    CEAError,
    CEAWarning,
    ConvergenceError,
    DataError,
    DesignWarning,
    FormulaError,
    KeywordError,
    MissingDataWarning,
    UnboundedSetWarning,
)
from cearegress.inference.confidence_set import ConfidenceSet
from cearegress.inference.normal_ratio import NormalRatio
from cearegress.models.base.results import CEResults
from cearegress.models.published import Estimates, from_json, from_summary
from cearegress.models.sur import SURRatioModel, SURRatioResults

__all__ = [
    "BootstrapWarning",
    "CEAError",
    "CEAWarning",
    "CEResults",
    "ConfidenceSet",
    "ConvergenceError",
    "DataError",
    "DesignWarning",
    "Estimates",
    "FormulaError",
    "KeywordError",
    "MissingDataWarning",
    "NormalRatio",
    "SURRatioModel",
    "SURRatioResults",
    "SubgroupTest",
    "UnboundedSetWarning",
    "__version__",
    "datasets",
    "from_json",
    "from_summary",
]
