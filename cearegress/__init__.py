"""Cost-effectiveness analysis of patient-level data."""

from cearegress import _moved, datasets, extend
from cearegress._version import __version__
from cearegress.decision.optimal import optimal_treatment
from cearegress.decision.subgroup_test import SubgroupTest
from cearegress.evaluation.evaluating import Evaluation, evaluate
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
    OverlapWarning,
    PlanError,
    SamplingWarning,
    StudyWarning,
    SuspectValueWarning,
    UnboundedSetWarning,
    WeakInstrumentWarning,
)
from cearegress.inference.confidence_set import ConfidenceSet
from cearegress.inference.normal_ratio import NormalRatio
from cearegress.inference.study import simulation_study
from cearegress.io import read_trial
from cearegress.models.bayes import BayesianCEModel, BayesianCEResults, ConjugatePrior
from cearegress.models.by_arm import arm_table
from cearegress.models.censored import CensoredCostRegression, CensoredCostResults
from cearegress.models.complier import ComplierCEModel, ComplierCEResults
from cearegress.models.copula import CopulaCEModel, CopulaCEResults, CopulaSelection
from cearegress.models.doubly_robust import DoublyRobustCEModel, DoublyRobustCEResults
from cearegress.models.glm import GLMCEModel, GLMCEResults
from cearegress.models.multicentre import MultiCentreCEModel, MultiCentreCEResults
from cearegress.models.repeated import RepeatedMeasuresCEModel, RepeatedMeasuresCEResults
from cearegress.models.sur import SURRatioModel, SURRatioResults
from cearegress.prepare.cost_records import accrue
from cearegress.prepare.discounting import discount
from cearegress.prepare.eq5d import eq5d
from cearegress.prepare.imputation import missingness
from cearegress.prepare.imputing import impute
from cearegress.prepare.qalys import qaly
from cearegress.prepare.reshaping import to_wide
from cearegress.prepare.resources import cost_resources
from cearegress.results.comparison import compare, plot_scenarios, plot_tornado
from cearegress.results.descriptive import baseline_table, intracluster_correlation, plot_visits
from cearegress.results.fitted import CEResults
from cearegress.results.imputed_bootstrap import bootstrap_imputed
from cearegress.results.missing_diagnostics import MissingDataDiagnostics, plot_tipping_point
from cearegress.results.planning import future_patients, power, sample_size
from cearegress.results.pooled import PooledResults, pool
from cearegress.results.published import Estimates, from_json, from_summary
from cearegress.results.subgroup_analysis import SubgroupAnalysis
from cearegress.results.tipping_point import tipping_point
from cearegress.survival.concordance import kendall_tau

_moved.install()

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
    "ComplierCEModel",
    "ComplierCEResults",
    "ConfidenceSet",
    "ConjugatePrior",
    "ConvergenceError",
    "CopulaCEModel",
    "CopulaCEResults",
    "CopulaSelection",
    "CoverageWarning",
    "DataError",
    "DesignWarning",
    "DoublyRobustCEModel",
    "DoublyRobustCEResults",
    "Estimates",
    "Evaluation",
    "FileWarning",
    "FormulaError",
    "GLMCEModel",
    "GLMCEResults",
    "KeywordError",
    "MisfitWarning",
    "MissingDataDiagnostics",
    "MissingDataWarning",
    "MultiCentreCEModel",
    "MultiCentreCEResults",
    "NormalRatio",
    "OverlapWarning",
    "PlanError",
    "PooledResults",
    "RepeatedMeasuresCEModel",
    "RepeatedMeasuresCEResults",
    "SURRatioModel",
    "SURRatioResults",
    "SamplingWarning",
    "StudyWarning",
    "SubgroupAnalysis",
    "SubgroupTest",
    "SuspectValueWarning",
    "UnboundedSetWarning",
    "WeakInstrumentWarning",
    "__version__",
    "accrue",
    "arm_table",
    "baseline_table",
    "bootstrap_imputed",
    "compare",
    "cost_resources",
    "datasets",
    "discount",
    "eq5d",
    "evaluate",
    "extend",
    "from_json",
    "from_summary",
    "future_patients",
    "impute",
    "intracluster_correlation",
    "kendall_tau",
    "missingness",
    "optimal_treatment",
    "plot_scenarios",
    "plot_tipping_point",
    "plot_tornado",
    "plot_visits",
    "pool",
    "power",
    "qaly",
    "read_trial",
    "sample_size",
    "simulation_study",
    "tipping_point",
    "to_wide",
]
