"""Cost-effectiveness analysis of patient-level data."""

from cearegress import datasets
from cearegress._version import __version__
from cearegress.data.cost_records import accrue
from cearegress.data.discounting import discount
from cearegress.data.imputation import missingness
from cearegress.data.reading import read_trial
from cearegress.data.utilities import qaly
from cearegress.decision.optimal import optimal_treatment
from cearegress.decision.subgroup_test import SubgroupTest
from cearegress.exceptions import (
    BootstrapWarning,
    CEAError,
    CEAWarning,
    CensoringWarning,
    ClusterWarning,
    ConvergenceError,
    CoverageWarning,
    DataError,
    DesignWarning,
    FileWarning,
    FormulaError,
    KeywordError,
    MisfitWarning,
    MissingDataWarning,
    SamplingWarning,
    StudyWarning,
    SuspectValueWarning,
    UnboundedSetWarning,
)
from cearegress.inference.confidence_set import ConfidenceSet
from cearegress.inference.normal_ratio import NormalRatio
from cearegress.inference.study import simulation_study
from cearegress.models.base.results import CEResults
from cearegress.models.bayes import BayesianCEModel, BayesianCEResults, ConjugatePrior
from cearegress.models.censored import CensoredCostRegression, CensoredCostResults
from cearegress.models.comparison import compare
from cearegress.models.copula import CopulaCEModel, CopulaCEResults, CopulaSelection
from cearegress.models.glm import GLMCEModel, GLMCEResults
from cearegress.models.missing import PooledResults, bootstrap_imputed, impute, pool, tipping_point
from cearegress.models.multicentre import MultiCentreCEModel, MultiCentreCEResults
from cearegress.models.published import Estimates, from_json, from_summary
from cearegress.models.sur import SURRatioModel, SURRatioResults
from cearegress.survival.concordance import kendall_tau

__all__ = [
    "BayesianCEModel",
    "BayesianCEResults",
    "BootstrapWarning",
    "CEAError",
    "CEAWarning",
    "CEResults",
    "CensoredCostRegression",
    "CensoredCostResults",
    "CensoringWarning",
    "ClusterWarning",
    "ConfidenceSet",
    "ConjugatePrior",
    "ConvergenceError",
    "CopulaCEModel",
    "CopulaCEResults",
    "CopulaSelection",
    "CoverageWarning",
    "DataError",
    "DesignWarning",
    "Estimates",
    "FileWarning",
    "FormulaError",
    "GLMCEModel",
    "GLMCEResults",
    "KeywordError",
    "MisfitWarning",
    "MissingDataWarning",
    "MultiCentreCEModel",
    "MultiCentreCEResults",
    "NormalRatio",
    "PooledResults",
    "SURRatioModel",
    "SURRatioResults",
    "SamplingWarning",
    "StudyWarning",
    "SubgroupTest",
    "SuspectValueWarning",
    "UnboundedSetWarning",
    "__version__",
    "accrue",
    "bootstrap_imputed",
    "compare",
    "datasets",
    "discount",
    "from_json",
    "from_summary",
    "impute",
    "kendall_tau",
    "missingness",
    "optimal_treatment",
    "pool",
    "qaly",
    "read_trial",
    "simulation_study",
    "tipping_point",
]
