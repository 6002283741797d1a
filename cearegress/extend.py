"""The pieces from which a new model is built. The manual has a worked example."""

from cearegress._arguments import strict_keywords
from cearegress._linear import full_rank
from cearegress.data.checks import check_full_rank, check_residual_variation
from cearegress.data.from_arrays import sample_from_arrays
from cearegress.data.from_formula import sample_from_formula
from cearegress.data.further import Further, WithGaps, role
from cearegress.data.sample import Layout, Patients, Sample
from cearegress.estimation.estimator import (
    Estimator,
    SmoothEstimator,
    Solution,
    Strata,
    WorkingRegression,
)
from cearegress.estimation.finishing import posterior_fit
from cearegress.estimation.fit import Equations, Fit, Posterior, Settings
from cearegress.estimation.predictor import Predictor
from cearegress.inference.clusters import ClusterInformation
from cearegress.inference.sandwich import Linearisation
from cearegress.models.base import FrequentistModel, PosteriorModel
from cearegress.models.registry import register_model

__all__ = [
    "ClusterInformation",
    "Equations",
    "Estimator",
    "Fit",
    "FrequentistModel",
    "Further",
    "Layout",
    "Linearisation",
    "Patients",
    "Posterior",
    "PosteriorModel",
    "Predictor",
    "Sample",
    "Settings",
    "SmoothEstimator",
    "Solution",
    "Strata",
    "WithGaps",
    "WorkingRegression",
    "check_full_rank",
    "check_residual_variation",
    "full_rank",
    "posterior_fit",
    "register_model",
    "role",
    "sample_from_arrays",
    "sample_from_formula",
    "strict_keywords",
]
