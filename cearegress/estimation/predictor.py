"""From parameters to each patient's mean cost and effect under every arm."""

import copy
from collections.abc import Iterator
from typing import Any, Protocol, Self

import numpy as np

from cearegress._arrays import Array
from cearegress.data.fixed_values import FixedValues
from cearegress.data.formula import OUTCOMES
from cearegress.data.sample import Layout, Patients
from cearegress.exceptions import CEAError


class Predictor(Protocol):
    """Mean cost and effect on their natural scale, for parameters shaped (batch, parameters).

    Attributes
    ----------
    varies : bool
        Whether predictions differ between patients. If so, sampling the covariates adds to the
        variance of the means.
    """

    # False if all patients have the same predictions.
    varies: bool

    def predict_arms(self, params: Array, rows: slice) -> Array:
        """Each patient's means under every arm, shaped (batch, rows, arms, 2)."""

    def average(self, params: Array, shares: Array) -> Array:
        """The patients' means averaged with weights ``shares``, shaped (batch, arms, 2)."""

    def average_jacobian(self, params: Array, shares: Array) -> Array:
        """The derivatives of `average`, shaped (batch, arms, 2, parameters)."""


def by_outcome(parts: list[Array]) -> Array:
    """Stack arrays (batch, patients, arms) on a last axis, keeping patients adjacent in memory."""
    return np.stack([part.swapaxes(1, 2) for part in parts], axis=2).transpose(0, 3, 1, 2)


class DesignPredictor:
    """The base of a predictor that reads only the patients' designs, and so can take others."""

    _patients: Patients

    def on(self, patients: Patients) -> Self:
        """The same map from parameters to means, for these patients."""
        other = copy.copy(self)
        other._patients = patients
        return other


class AtFixedValues:
    """Another predictor at every point, with the points' arms side by side as if all were arms."""

    def __init__(self, predictor: Predictor, fixed: FixedValues) -> None:
        if not hasattr(predictor, "on"):
            raise CEAError(f"at= needs {type(predictor).__name__} to have a method on(patients).")
        self._predictor: Any = predictor
        self._fixed, self.varies = fixed, predictor.varies

    def _each(self, rows: slice = slice(None)) -> Iterator[Predictor]:
        for point in range(len(self._fixed.points)):
            yield self._predictor.on(self._fixed.patients(point, rows))

    def predict_arms(self, params: Array, rows: slice) -> Array:
        return np.concatenate(
            [own.predict_arms(params, slice(None)) for own in self._each(rows)], 2
        )

    def average(self, params: Array, shares: Array) -> Array:
        return np.concatenate([own.average(params, shares) for own in self._each()], 1)

    def average_jacobian(self, params: Array, shares: Array) -> Array:
        return np.concatenate([own.average_jacobian(params, shares) for own in self._each()], 1)


class LinearPredictor(DesignPredictor):
    """Means that are the two equations' linear predictors."""

    def __init__(self, layout: Layout, patients: Patients) -> None:
        self._spans = [layout.spans[key] for key in OUTCOMES]
        self._patients = patients
        self.varies, self._shared = bool(layout.covariates), layout.shares_design

    def predict_arms(self, params: Array, rows: slice) -> Array:
        patients, cost = self._patients, self._spans[0]
        if not self._shared:
            return by_outcome(
                [patients.linear_predictor(params[:, s], s, rows) for s in self._spans]
            )
        both = patients.linear_predictor(
            params[:, : 2 * cost.stop].reshape(-1, cost.stop), cost, rows
        )
        return both.reshape(len(params), 2, *both.shape[1:]).transpose(0, 2, 3, 1)

    def totals(self, shares: Array) -> Array:
        """The averaged designs, shaped (batch, arms, terms), which are all that the means need."""
        if self._shared:
            return np.tile(self._patients.design_totals(shares, self._spans[0].stop), 2)
        return self._patients.design_totals(shares, self._spans[1].stop)

    def average(self, params: Array, shares: Array) -> Array:
        return self.average_of(params, self.totals(shares))

    def average_jacobian(self, params: Array, shares: Array) -> Array:
        return self.jacobian_of(params, self.totals(shares))

    def average_of(self, params: Array, totals: Array) -> Array:
        """`average`, given the `totals`."""
        terms = totals * params[:, None, : totals.shape[-1]]
        return np.stack([terms[..., span].sum(axis=-1) for span in self._spans], axis=-1)

    def jacobian_of(self, params: Array, totals: Array) -> Array:
        """`average_jacobian`, given the `totals`."""
        jacobian = np.zeros((*totals.shape[:2], 2, params.shape[1]))
        for outcome, span in enumerate(self._spans):
            jacobian[:, :, outcome, span] = totals[..., span]
        return jacobian
