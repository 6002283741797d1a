"""The base class of every model."""

from collections.abc import Hashable
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from cearegress._arguments import listing
from cearegress._arrays import Array
from cearegress.data.formula import OUTCOMES
from cearegress.data.from_arrays import design_for_new_arrays
from cearegress.data.from_formula import design_for_new_rows
from cearegress.data.sample import Layout, Patients, Sample
from cearegress.estimation.estimator import MODEL_BASED, Estimator, Fit, Working
from cearegress.estimation.misfit import Cells
from cearegress.estimation.profiling import Surface
from cearegress.exceptions import CEAError, NoLikelihoodError, UnavailableError


class CEModel(LikelihoodModel):
    """A joint model of cost and effect.

    A family supplies `_estimator`, and `_predict` unless its means are linear.
    """

    families: ClassVar[dict[str, type["CEModel"]]] = {}
    _results_class: ClassVar[type[Any]]
    endog: Any
    exog: Any

    def __init_subclass__(cls) -> None:
        CEModel.families.setdefault(cls.__name__, cls)

    def _attach(self, sample: Sample, options: dict[str, Any]) -> None:
        """Initialise from validated data and the family's own options."""
        self._sample, self._options = sample, options
        layout, patients = sample.layout, sample.patients
        if patients is not None and "weights" in patients.extra:
            self._options = options | {"weighted": True}
        if patients is None:
            outcomes, design = np.empty((0, 2)), np.empty((0, len(layout.names)))
        else:
            outcomes, design = patients.outcomes, patients.exog
        index = None if patients is None else patients.index
        names = [layout.equations[key].outcome for key in OUTCOMES]
        # No formula metadata goes to statsmodels, whose handling of it differs between releases.
        super().__init__(
            pd.DataFrame(outcomes, index=index, columns=names, copy=False),
            pd.DataFrame(design, index=index, columns=layout.names, copy=False),
            hasconst=False,
        )
        self.data.xnames = layout.names
        of_means = layout.names[: layout.spans["effect"].stop]
        self.k_constant = sum(name.endswith(("_Intercept", "_const")) for name in of_means)
        if patients is None:
            self.endog = self.exog = self.data.endog = self.data.exog = None

    @classmethod
    def _build(cls, sample: Sample, options: dict[str, Any]) -> Self:
        model = cls.__new__(cls)
        model._attach(sample, options)
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        return self._build, (self._sample, self._options)

    def _without_data(self) -> Self:
        return self._build(Sample(self._layout, None), self._options)

    @property
    def _layout(self) -> Layout:
        return self._sample.layout

    @property
    def _patients(self) -> Patients:
        if self._sample.patients is None:
            raise UnavailableError(
                "This needs the patients' data, which remove_data() took out. "
                "Ask for it before removing the data, or fit the model again."
            )
        return self._sample.patients

    @property
    def arms(self) -> tuple[Any, ...]:
        """The arm labels, control first."""
        return self._layout.arms

    @property
    def nobs(self) -> int:
        """The number of patients analysed."""
        return sum(self._layout.counts)

    def _estimator(self, fit: Fit) -> Estimator:
        """The batched estimator that repeats ``fit`` under case weights."""
        raise NotImplementedError

    def _working(self, fit: Fit) -> Working:
        """The regression whose leverages correct a clustered covariance."""
        return Working()

    def _outcome_weights(self) -> Array:
        """How much each patient's recorded cost and effect count in a raw mean."""
        weights = self._patients.extra.get("weights", np.ones(1))
        return np.broadcast_to(weights[:, None], self._patients.outcomes.shape)

    def _misfit(self, fit: Fit, cells: Cells) -> list[str]:
        """Where the fit departs from the raw data of these subgroups."""
        patients, notes = self._patients, []
        fitted, weights = self._fitted(fit), self._outcome_weights()
        for side, key in enumerate(OUTCOMES):
            advice = (
                f"Let the {key} formula hold the arm's interaction with every combination of "
                f"{listing(cells.by)}, or use SURRatioModel with such a formula."
            )
            notes += cells.mean_notes(
                f"mean {key}", patients.outcomes[:, side], fitted[:, side], weights[:, side], advice
            )
        if (residuals := self._equal_spread(fit, fitted)) is not None:
            for side, key in enumerate(OUTCOMES):
                notes += cells.spread_notes(key, residuals[:, side], self._spread_advice(cells.by))
        return notes

    def _fitted(self, fit: Fit) -> Array:
        """Each patient's fitted cost and effect."""
        return self._predict(fit.params, self._patients.exog, self._patients.arm)

    def _equal_spread(self, fit: Fit, fitted: Array) -> Array | None:
        """Residuals that the covariance takes to be equally spread within an arm, if any."""
        if fit.settings["cov_type"] not in MODEL_BASED:
            return None
        return np.where(self._outcome_weights() > 0, self._patients.outcomes - fitted, np.nan)

    def _spread_advice(self, by: tuple[Hashable, ...]) -> str:
        return "Fit with a robust cov_type, such as 'HC0'."

    def _surface(self, fit: Fit) -> Surface:
        """The likelihood that ``fit`` has, for profile intervals."""
        raise NotImplementedError

    def _predict(self, params: Array, design: Array, arm: Array | None) -> Array:
        """Mean cost and effect for rows of the joined design, shaped (rows, 2).

        ``arm`` is None if the rows came already coded in a way that does not show it.
        """
        spans = [self._layout.spans[key] for key in OUTCOMES]
        return np.column_stack([design[:, span] @ params[span] for span in spans])

    def loglike(self, params: Any) -> float:
        """Not available: this estimator has no likelihood."""
        raise NoLikelihoodError(f"{type(self).__name__} has no likelihood.")

    def score(self, params: Any) -> Array:
        """Not available for this model."""
        raise NoLikelihoodError(f"{type(self).__name__} gives no derivatives of a likelihood.")

    def hessian(self, params: Any) -> Array:
        """Not available for this model."""
        return CEModel.score(self, params)

    def information(self, params: Any) -> Array:
        """The observed information, which is minus ``hessian``."""
        return -self.hessian(params)

    def _checked_params(self, params: Any) -> Array:
        values = np.asarray(params, dtype=float)
        if values.shape != (len(self.exog_names),):
            raise CEAError(f"params must hold {len(self.exog_names)} values, not {values.shape}.")
        return values

    def predict(self, params: Any, exog: Any = None, transform: bool = True) -> pd.DataFrame:
        """Mean cost and effect of each row.

        Parameters
        ----------
        params : array_like
            The parameters.
        exog : DataFrame, dict or array_like, optional
            New rows; by default the patients analysed. A model built from formulas takes the
            original columns. One built from arrays takes the columns of its designs.
        transform : bool, default True
            If False, ``exog`` is already coded as the designs are.

        Returns
        -------
        DataFrame
            Columns ``cost`` and ``effect``. A row with a missing covariate gives NaN.
        """
        params, layout = self._checked_params(params), self._layout
        if exog is None:
            patients = self._patients
            values, index = self._predict(params, patients.exog, patients.arm), patients.index
        elif transform and layout.equations["cost"].formula is not None:
            design, arm, complete, data = design_for_new_rows(layout, exog)
            values, index = np.full((len(data), 2), np.nan), data.index
            values[complete] = self._predict(params, design, arm)
        else:
            values = self._predict(params, *design_for_new_arrays(layout, exog))
            index = exog.index if isinstance(exog, pd.DataFrame) else None
        return pd.DataFrame(values, index=index, columns=list(OUTCOMES))
