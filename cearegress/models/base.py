"""The base classes of every model: the core that the shared layers use, as a statsmodels model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from cearegress._arrays import Array
from cearegress.data.formula import OUTCOMES
from cearegress.data.from_arrays import design_for_new_arrays
from cearegress.data.from_formula import design_for_new_rows
from cearegress.data.interactions import Modifier
from cearegress.data.sample import Sample
from cearegress.estimation.clustering import ClusteredEstimator
from cearegress.estimation.finishing import estimator_of, finish, row_notes
from cearegress.estimation.fit import Fit, Settings
from cearegress.estimation.model_core import FrequentistCore, ModelCore
from cearegress.exceptions import CEAError, NoLikelihoodError
from cearegress.parallel.allocator import keep_freed_memory
from cearegress.results import saving
from cearegress.results.fitted import CEResults
from cearegress.results.wrapper import CEResultsWrapper


class CEModel(ModelCore, LikelihoodModel):
    """A joint model of cost and effect."""

    results_class = CEResults
    endog: Any
    exog: Any

    def attach(self, sample: Sample, options: Any = None) -> None:
        """Initialise from a sample, whose patients are absent if they were removed."""
        keep_freed_memory()
        super().attach(sample, options)
        layout, patients = sample.layout, sample.patients
        if patients is None:
            outcomes, design = np.empty((0, 2)), np.empty((0, len(layout.names)))
        else:
            outcomes, design = patients.outcomes, patients.exog
        index = None if patients is None else patients.index
        names = [layout.equations[key].outcome for key in OUTCOMES]
        # No formula metadata goes to statsmodels, whose handling of it differs between releases.
        LikelihoodModel.__init__(
            self,
            pd.DataFrame(outcomes, index=index, columns=names, copy=False),
            pd.DataFrame(design, index=index, columns=layout.names, copy=False),
            hasconst=False,
        )
        self.data.xnames = self.parameter_names()
        self.k_constant = sum(name.endswith(("_Intercept", "_const")) for name in self.exog_names)
        if patients is None:
            self.endog = self.exog = self.data.endog = self.data.exog = None

    def __reduce__(self) -> tuple[Any, ...]:
        return saving.restore_model, (saving.pack(self),)

    def __copy__(self) -> Self:
        return self.from_sample(self.sample, self.options)

    @classmethod
    def _build(cls, sample: Sample, options: dict[str, Any]) -> ModelCore:
        """Open a model that was pickled in format 1. Those pickles name this method."""
        return saving.upgraded(cls, sample, options)[0]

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
        params, layout = self._checked_params(params), self.layout
        if exog is None:
            patients = self.patients
            values, index = self.predict_rows(params, patients.exog, patients.arm), patients.index
        elif transform and layout.equations["cost"].formula is not None:
            design, arm, complete, data = design_for_new_rows(layout, exog)
            values, index = np.full((len(data), 2), np.nan), data.index
            values[complete] = self.predict_rows(params, design, arm)
        else:
            values = self.predict_rows(params, *design_for_new_arrays(layout, exog))
            index = exog.index if isinstance(exog, pd.DataFrame) else None
        return pd.DataFrame(values, index=index, columns=list(OUTCOMES))


class FrequentistModel(FrequentistCore, CEModel):
    """The base of a model that solves estimating equations.

    A family writes ``from_formula``, `solve` and `estimator`, and its ``fit`` returns `finished`.
    The manual's page on adding a model has a worked example.

    Set ``results_class`` to a subclass of `CEResults` to give the results further tables.

    Attributes
    ----------
    sample : Sample
        The validated data, also available as ``layout`` and ``patients``.
    options : dataclass or None
        The family's checked keywords.
    records : tuple of type
        The dataclasses that the family's options, settings, details and further columns use. Their
        names, and those of their fields, are part of the saved format.

    Examples
    --------
    >>> import cearegress as cea
    >>> issubclass(cea.SURRatioModel, cea.extend.FrequentistModel)
    True
    """

    def finished(
        self,
        settings: Settings,
        cov_kwds: Mapping[str, Any] | None = None,
        n_jobs: int | None = None,
    ) -> CEResultsWrapper:
        """Solve the model, then add its covariance, degrees of freedom and diagnostics.

        Parameters
        ----------
        settings : Settings
            The checked keywords of ``fit``.
        cov_kwds : dict, optional
            The clusters, as in ``{"groups": "site"}``.
        n_jobs : int, optional
            The workers for a bootstrap covariance.

        Returns
        -------
        results
        """
        return _results(*finish(self, settings, cov_kwds, n_jobs))

    def refitted(self, fit: Fit, modifier: Modifier) -> CEResultsWrapper:
        return self._repeated(fit, modifier.added_to(self.sample))

    def _repeated(self, fit: Fit, sample: Sample) -> CEResultsWrapper:
        """The same settings and clusters, on a sample with further columns."""
        model, settings, groups = (
            self.from_sample(sample, self.options_for(sample)),
            fit.settings,
            None,
        )
        if fit.clusters:
            settings, groups = (
                replace(settings, cov_type="cluster"),
                {"groups": self.patients.cluster},
            )
        model, found, clustered = finish(model, settings, groups, None)
        if fit.clusters and found.clusters:
            found = replace(found, clusters=replace(found.clusters, column=fit.clusters.column))
        return _results(model, found, clustered)


def _results(
    model: FrequentistModel, fit: Fit, clustered: ClusteredEstimator | None
) -> CEResultsWrapper:
    results = model.results_class(model, fit)
    if clustered is not None:  # the correction is slow to find again
        results._sampling.estimator = estimator_of(model, fit, clustered)
    return CEResultsWrapper(results)


class PosteriorModel(CEModel):
    """The base of a model whose ``fit`` draws from a posterior, and returns `finished`.

    Set ``results_class`` to a subclass of `CEResults` to give the results further tables.

    Attributes
    ----------
    sample : Sample
        The validated data, also available as ``layout`` and ``patients``.
    options : dataclass or None
        The family's checked keywords.
    records : tuple of type
        The dataclasses that the family's options, settings, details and further columns use. Their
        names, and those of their fields, are part of the saved format.

    Examples
    --------
    >>> import cearegress as cea
    >>> issubclass(cea.BayesianCEModel, cea.extend.PosteriorModel)
    True
    """

    def finished(self, fit: Fit) -> CEResultsWrapper:
        """Check the rows, and give the results.

        Parameters
        ----------
        fit : Fit
            From `posterior_fit`.

        Returns
        -------
        results
        """
        fit = replace(fit, notes=(*fit.notes, *row_notes(self)))
        return CEResultsWrapper(self.results_class(self, fit))
