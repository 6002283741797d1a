"""What the shared layers ask of a model. `cearegress.models.base` adds statsmodels' interface."""

from collections.abc import Hashable
from typing import Any, ClassVar, Self

import numpy as np

from cearegress._arguments import listing
from cearegress._arrays import Array
from cearegress.data.formula import OUTCOMES
from cearegress.data.interactions import Modifier
from cearegress.data.sample import Layout, Patients, Sample
from cearegress.estimation.estimator import Estimator, Solution
from cearegress.estimation.fit import MODEL_BASED, Fit, Settings
from cearegress.estimation.misfit import Cells
from cearegress.estimation.predictor import LinearPredictor, Predictor
from cearegress.estimation.profiling import Surface
from cearegress.exceptions import CEAError, NoLikelihoodError, UnavailableError
from cearegress.inference.sandwich import HC_TYPES

# One of the values that add up to a total: 0 for cost or 1 for effect, its name, and its weights.
Part = tuple[int, Hashable, Array]


class ModelCore:
    """A validated sample and a family's options. The defaults suit means that are linear.

    Attributes
    ----------
    sample : Sample
    options : dataclass or None
        The family's checked keywords.
    records : tuple of type
        The dataclasses that the family's options, settings, details and further columns use.
        Their names, and those of their fields, are part of the saved format.
    """

    records: ClassVar[tuple[type, ...]] = ()
    results_class: ClassVar[type[Any]]
    # Whether the likelihood is skewed as the outcomes are, so that its intervals allow for that.
    fits_skewness: ClassVar[bool] = False
    sample: Sample
    options: Any

    def attach(self, sample: Sample, options: Any = None) -> None:
        """Initialise from a sample, whose patients are absent if they were removed."""
        self.sample, self.options = sample, options

    @classmethod
    def from_sample(cls, sample: Sample, options: Any = None) -> Self:
        """The model of a sample that has already been validated."""
        model = cls.__new__(cls)
        model.attach(sample, options)
        return model

    @property
    def layout(self) -> Layout:
        """The arms and equations."""
        return self.sample.layout

    @property
    def patients(self) -> Patients:
        """The complete rows."""
        if self.sample.patients is None:
            raise UnavailableError(
                "This needs the patients' data, which remove_data() took out. "
                "Ask for it before removing the data, or fit the model again."
            )
        return self.sample.patients

    @property
    def arms(self) -> tuple[Any, ...]:
        """The arm labels, control first."""
        return self.layout.arms

    @property
    def nobs(self) -> int:
        """The number of patients analysed."""
        return sum(self.layout.counts)

    def parameter_names(self) -> list[str]:
        """The names of the parameters; by default the cost and effect coefficients."""
        return self.layout.names[: self.layout.spans["effect"].stop]

    def predictor(self) -> Predictor:
        """The map from parameters to means, through which posterior draws pass."""
        return LinearPredictor(self.layout, self.patients)

    def predict_rows(self, params: Array, design: Array, arm: Array | None) -> Array:
        """Mean cost and effect for rows of the joined design, shaped (rows, 2).

        ``arm`` is None if the rows came already coded in a way that does not show it.
        """
        spans = [self.layout.spans[key] for key in OUTCOMES]
        means = np.empty((2, len(design)))
        for own, span in zip(means, spans, strict=True):
            np.matmul(design[:, span], params[span], out=own)
        return means.T

    def is_whole(self) -> bool:
        """Whether every cost and effect is fully observed, so that plain averages are valid."""
        return bool(np.isfinite(self.patients.outcomes).all())

    def outcome_weights(self) -> Array:
        """How much each patient's cost and effect count in a raw mean; zero if it is unknown."""
        weights = self.patients.weights
        return np.isfinite(self.patients.outcomes) * (1.0 if weights is None else weights[:, None])

    def options_for(self, sample: Sample) -> Any:
        """The options for a sample with further columns at the ends of its equations."""
        return self.options

    def refitted(self, fit: Fit, modifier: Modifier) -> Any:
        """The results of the same fit, with the arm's interaction with a factor added."""
        raise CEAError(
            f"{type(self).__name__} cannot repeat this fit with further terms. Add the factor's "
            "interaction with the arm to the formulas, and use by= and subgroup_test()."
        )

    def parts(self) -> list[Part]:
        """The values with their own coefficients that make up the totals, such as visits."""
        return []

    def misfit(self, fit: Fit, cells: Cells) -> list[str]:
        """Where the fit departs from the raw data of these subgroups."""
        outcomes, notes = self.raw_outcomes(fit), []
        fitted, weights = self.fitted_means(fit), self.outcome_weights()
        for side, key in enumerate(OUTCOMES):
            advice = (
                f"Let the {key} formula hold the arm's interaction with every combination of "
                f"{listing(cells.by)}, or use SURRatioModel with such a formula."
            )
            notes += cells.mean_notes(
                f"mean {key}", outcomes[:, side], fitted[:, side], weights[:, side], advice
            )
        if (residuals := self.equally_spread(fit, fitted)) is not None:
            for side, key in enumerate(OUTCOMES):
                notes += cells.spread_notes(key, residuals[:, side], self.spread_advice(cells.by))
        return notes

    def raw_outcomes(self, fit: Fit) -> Array:
        """The costs and effects with which the fit is compared."""
        return self.patients.outcomes

    def fitted_means(self, fit: Fit) -> Array:
        """The values that the patients' own costs and effects should scatter about."""
        return self.predict_rows(fit.params, self.patients.exog, self.patients.arm)

    def residuals(self, fit: Fit) -> Array:
        """`raw_outcomes` less `fitted_means`."""
        return self.raw_outcomes(fit) - self.fitted_means(fit)

    def equally_spread(self, fit: Fit, fitted: Array) -> Array | None:
        """Residuals that the fit takes to be equally spread within an arm, if any."""
        if fit.posterior is None and fit.settings.cov_type not in MODEL_BASED:
            return None
        return np.where(self.outcome_weights() > 0, self.patients.outcomes - fitted, np.nan)

    def spread_advice(self, by: tuple[Hashable, ...]) -> str:
        """The advice to give when those residuals' spread differs between subgroups."""
        return "Fit with a robust cov_type, such as 'HC0'."


class FrequentistCore(ModelCore):
    """A model that is fitted by solving estimating equations."""

    # Whether the family defines `surface`, and so has profile intervals.
    has_surface: ClassVar[bool] = False
    # False if the estimator gives means with their own influences, as `InfluenceMeans`.
    averages_predictions: ClassVar[bool] = True
    # Interval methods that only this family has.
    further_methods: ClassVar[tuple[str, ...]] = ()

    def cov_types(self, method: str) -> tuple[str, ...]:
        """The covariances on offer, the default first. "cluster" is added to them."""
        return ("HC2", *(name for name in HC_TYPES if name != "HC2"))

    def solve(self, settings: Settings) -> Solution:
        """Fit the full sample. With clusters, ``settings`` asks for the unclustered scores."""
        raise NotImplementedError

    @classmethod
    def estimates(cls, sample: Sample, options: Any, settings: Settings) -> tuple[Predictor, Array]:
        """A sample's parameters and their map to means, where no covariance is wanted."""
        solution = cls.from_sample(sample, options).solve(settings)
        return solution.estimator.predictor, solution.params

    def estimator(self, fit: Fit) -> Estimator:
        """The estimator that repeats an earlier fit under case weights."""
        raise NotImplementedError

    def link_slopes(self, fit: Fit) -> Array | float:
        """How fast each patient's two means rise with their linear predictors."""
        return 1.0

    def surface(self, fit: Fit) -> Surface:
        """The likelihood, for profile intervals. Only a fit that has an ``llf`` is asked."""
        raise NoLikelihoodError(f"{type(self).__name__} has no profile likelihood.")
