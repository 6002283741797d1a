"""The outcome regressions, period by period, in the one form that weighting needs of them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from cearegress._arrays import Array
from cearegress.data.formula import OUTCOMES
from cearegress.estimation.quasi_likelihood import Equation, GLMEstimator
from cearegress.estimation.weighted_regression import IPCWEstimator
from cearegress.survival.censoring import CensoringCurve
from cearegress.survival.ipcw import WeightedRegression

# For a single fit: from derivatives in the coefficients, shaped (means, coefficients), to each
# patient's influence on those means through the coefficients; and the patients' leverages.
Pull = tuple[Callable[[Array], Array], Array]


@dataclass(frozen=True)
class Period:
    """One outcome in one period, for a batch of fits. Without censoring there is one period.

    ``predicted`` is shaped (batch, arms, patients), and ``slopes`` gives its derivatives in the
    linear predictor. ``complete`` holds the weights for censoring.
    """

    end: float
    values: Array
    complete: Array | float
    predicted: Array
    slopes: Callable[[], Array | float]
    pull: Callable[[], Pull]


Side = tuple[list[Period], CensoringCurve | None]


def sides(
    inner: GLMEstimator | IPCWEstimator, params: Array, cases: Array | None
) -> Iterator[Side]:
    """The cost's periods and then the effect's, each with any censoring curve."""
    if isinstance(inner, IPCWEstimator):
        regressions = inner.regressions(cases)
        for side in range(2):
            own, place = (
                regressions[min(side, len(regressions) - 1)],
                side * (len(regressions) == 1),
            )
            yield [*_censored(inner, own, side, place)], own.curve
        return
    for side, equation in enumerate(inner.sides):
        eta = _under_each_arm(inner, params[:, equation.span], side)
        slopes = partial(equation.family.link.inverse_deriv, eta)
        pull = partial(_pull_of, equation, params, cases)
        values = inner.patients.outcomes[:, side]
        yield [Period(np.inf, values, 1.0, equation.family.mean(eta), slopes, pull)], None


def _under_each_arm(inner: GLMEstimator | IPCWEstimator, coefficients: Array, side: int) -> Array:
    span = inner.layout.spans[OUTCOMES[side]]
    eta = inner.patients.linear_predictor(coefficients, span, slice(None))
    return np.ascontiguousarray(eta.swapaxes(1, 2))


def _pull_of(equation: Equation, params: Array, cases: Array | None) -> Pull:
    cases = np.ones((1, len(equation.basis))) if cases is None else cases
    bread, score, leverage = (own[0] for own in equation.parts(params, cases, True))
    return lambda slopes: slopes @ bread @ equation.basis.T * score, leverage


def _censored(
    inner: IPCWEstimator, regression: WeightedRegression, side: int, place: int
) -> Iterator[Period]:
    span = inner.layout.spans[OUTCOMES[side]]
    transform = inner.designs.transform[span, span]

    def pull(period: int) -> Pull:
        fit = regression.period(period)
        residuals = fit.residuals[0, place]
        return lambda slopes: slopes @ transform @ fit.pulls[0] * residuals, fit.leverage[0]

    for period, (end, step) in enumerate(
        zip(regression.ends, regression.coefficients(), strict=True)
    ):
        predicted = _under_each_arm(inner, step[:, place] @ transform.T, side)
        values, complete = regression.values[place][period], regression.curve.weights(end)
        yield Period(end, values, complete, predicted, lambda: 1.0, partial(pull, period))
