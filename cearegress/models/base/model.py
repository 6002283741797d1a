"""The base class of every model."""

from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from cearegress._arrays import Array
from cearegress.data.formula import OUTCOMES
from cearegress.data.from_arrays import design_for_new_arrays
from cearegress.data.from_formula import design_for_new_rows
from cearegress.data.sample import Layout, Patients, Sample
from cearegress.exceptions import CEAError
from cearegress.models.base.estimator import Estimator, Fit, Working
from cearegress.models.base.profiling import Surface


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
        self.k_constant = sum(name.endswith(("_Intercept", "_const")) for name in layout.names)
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
            raise CEAError(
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

    def _surface(self, fit: Fit) -> Surface:
        """The likelihood that ``fit`` has, for profile intervals."""
        raise NotImplementedError

    def _predict(self, params: Array, design: Array, arm: Array | None) -> Array:
        """Mean cost and effect for rows of the joined design, shaped (rows, 2).

        ``arm`` is None if the rows came already coded in a way that does not show it.
        """
        spans = [self._layout.spans[key] for key in OUTCOMES]
        return np.column_stack([design[:, span] @ params[span] for span in spans])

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
