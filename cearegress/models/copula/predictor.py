"""Means and random outcomes on the natural scale, from a copula model's parameters."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from cearegress._arrays import Array, row_chunks
from cearegress.data.sample import Patients
from cearegress.distributions import elementary as el
from cearegress.distributions.dual import Value, partial, plain, variable
from cearegress.estimation.predictor import DesignPredictor
from cearegress.models.copula.structure import Outcome, Structure


def _inputs(outcome: Outcome, arm: int, design: Array) -> list[tuple[list[int], Array]]:
    """The parameter positions and design of the location, each shape, and any spike."""
    one = np.ones((1, 1))
    inputs = [(np.r_[outcome.span].tolist(), design[:, outcome.span])]
    inputs += [([position], one) for position in outcome.shapes[arm]]
    if arm in outcome.spike:
        inputs += [
            ([outcome.spike[arm]], one),
            (outcome.spike_slopes, outcome.spike_design(design)),
        ]
    return inputs


def _spike_probability(probability: Value, shift: Value) -> Value:
    tilted = probability * el.exp(shift)
    return tilted / (1 - probability + tilted)


def spike_chances(outcome: Outcome, params: Array, design: Array, arm: int) -> Array:
    """The probability of the spike for rows of one arm that has one."""
    shift = outcome.spike_design(design) @ params[outcome.spike_slopes]
    return plain(_spike_probability(params[outcome.spike[arm]], shift))


@np.errstate(all="ignore")
def _mean(outcome: Outcome, values: list[Value]) -> Value:
    count = 1 + len(outcome.margin.shapes)
    mean = outcome.margin.mean(values[0], values[1:count])
    if len(values) == count:
        return mean
    return mean + _spike_probability(*values[count:]) * (outcome.spike_value - mean)


def arm_predictions(structure: Structure, params: Array, design: Array, arm: int) -> Array:
    """Mean cost and effect for rows of one arm, shaped (batch, rows, 2)."""
    means = [
        _mean(outcome, [params[:, at] @ own.T for at, own in _inputs(outcome, arm, design)])
        for outcome in structure.outcomes
    ]
    return np.stack(means, axis=-1)


def location_slopes(structure: Structure, params: Array, patients: Patients) -> Array:
    """The derivatives of each patient's two means in their linear predictors."""
    slopes = np.empty((len(patients), 2))
    for arm in range(len(structure.layout.arms)):
        rows = patients.arm == arm
        for side, outcome in enumerate(structure.outcomes):
            inputs = _inputs(outcome, arm, patients.exog[rows])
            location, *others = (own @ params[at] for at, own in inputs)
            slopes[rows, side] = partial(_mean(outcome, [variable(location, 0), *others]), 0)
    return slopes


def draw_outcomes(
    structure: Structure, params: Array, design: Array, arm: int, generator: np.random.Generator
) -> Array:
    """A random cost and effect for each row of one arm; ``params`` has one row, or one each."""
    dependence = [params[:, position] for position in structure.dependence[arm]]
    logits = structure.copulas[arm].sample(len(design), dependence, generator)
    columns = []
    for outcome, logit in zip(structure.outcomes, logits, strict=True):
        values = [(params[:, at] * own).sum(axis=1) for at, own in _inputs(outcome, arm, design)]
        count, side = 1 + len(outcome.margin.shapes), -1 if outcome.spike_on_top else 1
        location, shapes = values[0], values[1:count]
        in_spike = np.zeros(len(design), dtype=bool)
        if len(values) > count:
            beyond = special.expit(-side * logit) / (1 - _spike_probability(*values[count:]))
            in_spike = beyond >= 1
            logit = -side * special.logit(np.where(in_spike, 0.5, beyond))
        drawn = outcome.margin.quantile(logit, location, shapes)
        columns.append(np.where(in_spike, outcome.spike_value, drawn))
    return np.column_stack(columns)


class CopulaPredictor(DesignPredictor):
    """The margins' means, each mixed with its spike."""

    def __init__(self, structure: Structure, patients: Patients) -> None:
        self._structure, self._patients = structure, patients
        self._arms = range(len(structure.layout.arms))
        self.varies = bool(structure.layout.covariates)

    def predict_arms(self, params: Array, rows: slice) -> Array:
        designs = ((self._patients.design(arm, rows), arm) for arm in self._arms)
        return np.stack([arm_predictions(self._structure, params, *item) for item in designs], 2)

    def _chunks(self, params: Array, shares: Array) -> Iterator[tuple[slice, Array]]:
        if not self.varies:
            yield slice(0, 1), shares.sum(axis=1, keepdims=True)
            return
        for rows in row_chunks(len(self._patients), 8 * len(params) + params.shape[1]):
            yield rows, shares[:, rows]

    def average(self, params: Array, shares: Array) -> Array:
        total = np.zeros((len(params), len(self._arms), 2))
        for rows, own in self._chunks(params, shares):
            total += (self.predict_arms(params, rows) * own[..., None, None]).sum(axis=1)
        return total

    def average_jacobian(self, params: Array, shares: Array) -> Array:
        jacobian = np.zeros((len(params), len(self._arms), 2, params.shape[1]))
        for rows, weights in self._chunks(params, shares):
            for arm in self._arms:
                design = self._patients.design(arm, rows)
                for side, outcome in enumerate(self._structure.outcomes):
                    inputs = _inputs(outcome, arm, design)
                    values = [variable(params[:, at] @ x.T, i) for i, (at, x) in enumerate(inputs)]
                    mean = _mean(outcome, values)
                    for i, (at, own) in enumerate(inputs):
                        slope = np.broadcast_to(partial(mean, i) * weights, plain(mean).shape)
                        slope = slope.sum(axis=1, keepdims=True) if len(own) == 1 else slope
                        jacobian[:, arm, side, at] += slope @ own
        return jacobian
