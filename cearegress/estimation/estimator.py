"""What a model supplies to the shared layer: arrays in, arrays out, a batch at a time."""

import math
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from cearegress._arrays import Array
from cearegress.data.formula import OUTCOMES
from cearegress.data.sample import Layout, Patients
from cearegress.decision.arm_means import ArmMeans
from cearegress.inference.freedom import Freedom
from cearegress.inference.sandwich import Linearisation

# Covariances that come from an assumed spread, and not from each patient's own residuals.
MODEL_BASED = ("nonrobust", "classical", "posterior")


@dataclass(frozen=True)
class Fit:
    """The outcome of one fit, free of patients' values.

    ``settings`` are the keywords that repeat it, and ``details`` the family's own results.
    A posterior has ``draws`` of the parameters, and the ``seed`` that made them.
    """

    params: Array
    covariance: Array
    llf: float | None
    settings: dict[str, Any]
    details: dict[str, Any] = field(default_factory=dict)
    unadjusted: ArmMeans | None = None
    notes: tuple[str, ...] = ()
    draws: Array | None = None
    seed: int | None = None
    df: Freedom = math.inf


@dataclass(frozen=True)
class Working:
    """The regression that a fit amounts to: weights by patient and outcome, and any covariance
    by which it weighs the two equations together."""

    weights: Array | float = 1.0
    sigma: Array | None = None


class Predictor(Protocol):
    """Mean cost and effect on their natural scale, for parameters shaped (batch, parameters)."""

    # False if all patients have the same predictions.
    varies: bool

    def predict_arms(self, params: Array, rows: slice) -> Array:
        """Each patient's means under every arm, shaped (batch, rows, arms, 2)."""

    def average(self, params: Array, shares: Array) -> Array:
        """The patients' means averaged with weights ``shares``, shaped (batch, arms, 2)."""

    def average_jacobian(self, params: Array, shares: Array) -> Array:
        """The derivatives of `average`, shaped (batch, arms, 2, parameters)."""


class Estimator(Protocol):
    """Fits a model under case weights shaped (batch, patients)."""

    @property
    def predictor(self) -> Predictor:
        """The map from parameters to means."""

    def refit(self, weights: Array) -> Array:
        """The parameters under each row of weights; all NaN where the fit fails."""

    def linearise(self, params: Array, weights: Array | None) -> Linearisation:
        """The influence of each patient on fits that succeeded. None means the full sample."""


class LinearPredictor:
    """Means that are the two equations' linear predictors."""

    def __init__(self, layout: Layout, patients: Patients) -> None:
        self._spans = [layout.spans[key] for key in OUTCOMES]
        self._patients = patients
        self.varies = bool(layout.covariates)

    def predict_arms(self, params: Array, rows: slice) -> Array:
        parts = [self._patients.linear_predictor(params[:, s], s, rows) for s in self._spans]
        return np.stack(parts, axis=-1)

    def average(self, params: Array, shares: Array) -> Array:
        both = slice(0, self._spans[1].stop)
        terms = self._patients.design_totals(shares)[..., both] * params[:, None, both]
        return np.stack([terms[..., span].sum(axis=-1) for span in self._spans], axis=-1)

    def average_jacobian(self, params: Array, shares: Array) -> Array:
        totals = self._patients.design_totals(shares)
        jacobian = np.zeros((*totals.shape[:2], 2, params.shape[1]))
        for outcome, span in enumerate(self._spans):
            jacobian[:, :, outcome, span] = totals[..., span]
        return jacobian


class LinearPosterior:
    """Stands in for an estimator where draws replace refits, and the means are linear."""

    def __init__(self, layout: Layout, patients: Patients) -> None:
        self.predictor = LinearPredictor(layout, patients)

    def refit(self, weights: Array) -> Array:
        raise TypeError("A posterior is not refitted.")

    def linearise(self, params: Array, weights: Array | None) -> Linearisation:
        raise TypeError("A posterior is not linearised.")
