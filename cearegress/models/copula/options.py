"""Check a copula model's keywords against its data."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cearegress._arguments import check_choice, check_number, listing
from cearegress._arrays import Array
from cearegress.data.censoring import CensoringPlan
from cearegress.data.formula import OUTCOMES
from cearegress.data.precision import nearly_equal, snapped
from cearegress.data.sample import Layout, Patients, Sample
from cearegress.distributions.copulas import COPULAS
from cearegress.distributions.margins import MARGINS
from cearegress.estimation.censoring import observed_flags
from cearegress.exceptions import CEAError, DataError, FormulaError, SuspectValueWarning, warn
from cearegress.models.copula.records import (
    SPIKES,
    CopulaOptions,
    Spike,
)

COST_FAMILIES = tuple(name for name in MARGINS if name != "beta")
_FEWEST_VALUES = 3
# How many times commoner than any other a value must be to count as a point mass.
_PILE = 4
_NO_SPIKE = {
    "zero": "No cost is zero, or hurdle=False",
    "ceiling": "No effect is at effect_ceiling, or none was given",
}


def _ceiling(censoring: CensoringPlan, effect_ceiling: float | None) -> float | None:
    if effect_ceiling is not None:
        return check_number("effect_ceiling", effect_ceiling)
    # All who outlive the horizon share one value.
    return censoring.longest


def onto_ceiling(sample: Sample, censoring: CensoringPlan, effect_ceiling: float | None) -> Sample:
    """The sample with effects that miss the ceiling only by rounding put on it."""
    patients, ceiling = sample.patients, _ceiling(censoring, effect_ceiling)
    assert patients is not None
    if ceiling is None:
        return sample
    effect = snapped(patients.outcomes[:, 1], [ceiling])
    outcomes = np.column_stack([patients.outcomes[:, 0], effect])
    sample = Sample(sample.layout, replace(patients, outcomes=outcomes))
    values, counts = np.unique(
        effect[observed_flags(patients, censoring)[:, 1]], return_counts=True
    )
    if len(values) < 2 or values[-1] >= ceiling or counts[-1] < _PILE * counts[:-1].max():
        return sample
    message = (
        f"No effect is at effect_ceiling={ceiling:g}, but {counts[-1]:,} patients share the "
        f"highest value, {values[-1]:.10g}. If that is full health, after discounting or in other "
        "units, give it as the ceiling: a continuous margin cannot fit such a pile."
    )
    return sample.noting([warn(message, SuspectValueWarning)])


def read_options(
    sample: Sample,
    censoring: CensoringPlan,
    *,
    cost_family: str,
    effect_family: str,
    copula: str | Mapping[Any, str],
    share_shapes: bool,
    share_dependence: bool,
    hurdle: bool | None,
    effect_ceiling: float | None,
) -> CopulaOptions:
    """The model's structure, checked against the data."""
    layout, patients = sample.layout, sample.patients
    assert patients is not None
    check_choice("cost_family", cost_family, COST_FAMILIES)
    check_choice("effect_family", effect_family, MARGINS)
    ceiling = _ceiling(censoring, effect_ceiling)
    cost, effect = patients.outcomes.T
    observed = observed_flags(patients, censoring)
    # Under loss to follow-up, incomplete patients' totals play no part.
    used = observed[:, 0] | (not censoring.by_time)
    if hurdle is None:
        hurdle = MARGINS[cost_family].positive or "zero" in layout.equations
    zero = (cost == 0) & bool(hurdle) & observed[:, 0]
    at_ceiling = effect == ceiling if ceiling is not None else np.zeros(len(effect), dtype=bool)
    at_ceiling &= used
    if hurdle:
        problem = "censored at zero, which says nothing of the cost. Leave those patients out."
        _refuse(layout, "cost", cost, (cost == 0) & used & ~observed[:, 0], problem)
    _check_cost(layout, cost[used], cost_family, bool(hurdle), zero[used])
    _check_effect(layout, effect[used], effect_family, ceiling)
    for key, values, mass, known in zip(
        OUTCOMES, (cost, effect), (zero, at_ceiling), observed.T, strict=True
    ):
        _check_continuous(layout, key, values[known], patients.arm[known], mass[known])
    counted = True if patients.weights is None else patients.weights > 0
    spikes = []
    for key, mass in zip(SPIKES, (zero & counted, at_ceiling & counted), strict=True):
        spikes.append(_spike(key, layout, patients, np.unique(patients.arm[mass]).tolist()))
    return CopulaOptions(
        censoring=censoring,
        families=(cost_family, effect_family),
        copulas=_copulas(layout, copula, share_dependence),
        share_shapes=bool(share_shapes),
        share_dependence=bool(share_dependence),
        effect_ceiling=ceiling,
        spikes=tuple(spikes),
    )


def _copulas(layout: Layout, copula: Any, shared: bool) -> tuple[str, ...]:
    if not isinstance(copula, Mapping):
        return (check_choice("copula", copula, COPULAS),) * len(layout.arms)
    if set(copula) != set(layout.arms):
        raise CEAError(
            f"copula must name every arm, {listing(layout.arms)}, not {listing(copula)}."
        )
    names = tuple(check_choice("copula", copula[arm], COPULAS) for arm in layout.arms)
    if shared and len(set(names)) > 1:
        raise CEAError("share_dependence needs the same copula in every arm.")
    return names


def _refuse(layout: Layout, key: str, values: Array, outside: Array, problem: str) -> None:
    if outside.any():
        raise DataError(
            f"The {key} {layout.equations[key].outcome!r} holds {values[outside][0]:.17g} "
            f"({outside.sum():,} such in all), {problem}"
        )


def _check_cost(layout: Layout, cost: Array, family: str, hurdle: bool, zero: Array) -> None:
    if MARGINS[family].positive or hurdle:
        owner = f"the {family} family" if MARGINS[family].positive else "a hurdle"
        advice = (
            "If it is a code for a missing value, make it NaN. Otherwise use cost_family='normal', "
            "or SURRatioModel."
        )
        _refuse(layout, "cost", cost, cost < 0, f"but {owner} takes no negative values. {advice}")
    if MARGINS[family].positive:
        problem = f"which the {family} family can only take with a hurdle. Leave out hurdle=False."
        _refuse(layout, "cost", cost, (cost == 0) & ~zero, problem)


def _check_effect(layout: Layout, effect: Array, family: str, ceiling: float | None) -> None:
    if ceiling is not None:
        problem = f"above effect_ceiling={ceiling:g}. Correct the values or the ceiling."
        _refuse(layout, "effect", effect, effect > ceiling, problem)
    if MARGINS[family].positive:
        problem = (
            f"but the {family} family takes only positive values. "
            "Use effect_family='normal', or SURRatioModel."
        )
        _refuse(layout, "effect", effect, effect <= 0, problem)
    if family == "beta" and ceiling is None:
        problem = (
            "but the beta family lies strictly below its ceiling, by default 1. "
            "Give the highest possible effect as effect_ceiling=."
        )
        _refuse(layout, "effect", effect, (effect >= 1) | _piled_on_one(effect), problem)


def _piled_on_one(effect: Array) -> Array:
    near = nearly_equal(effect, 1.0)
    return near & (near.sum() > 1)


def _check_continuous(layout: Layout, key: str, values: Array, arm: Array, mass: Array) -> None:
    for position, label in enumerate(layout.arms):
        own = values[(arm == position) & ~mass]
        if not len(own) or not ((own > own.min()) & (own < own.max())).any():
            raise DataError(
                f"The {key} {layout.equations[key].outcome!r} takes only the values "
                f"[{listing(np.unique(values[arm == position]))}] in arm {label!r}. A continuous "
                f"margin needs at least {_FEWEST_VALUES} beside any spike. Use SURRatioModel."
            )


def with_spike_columns(options: CopulaOptions, sample: Sample) -> CopulaOptions:
    """The options, with the spikes' covariates where they are in this sample's design."""
    assert sample.patients is not None
    pairs = zip(SPIKES, options.spikes, strict=True)
    spikes = [_spike(key, sample.layout, sample.patients, own.arms) for key, own in pairs]
    return replace(options, spikes=tuple(spikes))


def _spike(key: str, layout: Layout, patients: Patients, arms: Sequence[int]) -> Spike:
    columns = _spike_columns(key, layout, patients, bool(arms))
    return Spike(tuple(arms), tuple(columns), patients.exog[:, columns].mean(axis=0))


def _spike_columns(key: str, layout: Layout, patients: Patients, occurs: bool) -> list[int]:
    """A spike's covariates. It has an intercept for each arm, whatever its formula says."""
    if key not in layout.equations:
        return []
    if not occurs:
        raise FormulaError(f"{_NO_SPIKE[key]}, so leave out the {key!r} formula.")
    span = layout.spans[key]
    arms = [patients.arm == arm for arm in range(len(layout.arms))]
    return [
        column
        for column in range(span.start, span.stop)
        if any(np.ptp(patients.exog[inside, column]) > 0 for inside in arms)
    ]
