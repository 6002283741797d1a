"""Check a copula model's keywords against its data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cearegress._arguments import check_choice, check_number, listing
from cearegress._arrays import Array
from cearegress.data.formula import OUTCOMES
from cearegress.data.sample import Layout, Patients, Sample
from cearegress.distributions.copulas import COPULAS
from cearegress.distributions.margins import MARGINS
from cearegress.exceptions import CEAError, DataError, FormulaError
from cearegress.models.base.censoring import observed_flags

COST_FAMILIES = tuple(name for name in MARGINS if name != "beta")
_FEWEST_VALUES = 3


def read_options(
    sample: Sample,
    censoring: dict[str, Any],
    *,
    cost_family: str,
    effect_family: str,
    copula: str | Mapping[Any, str],
    share_shapes: bool,
    share_dependence: bool,
    hurdle: bool | None,
    effect_ceiling: float | None,
) -> dict[str, Any]:
    """The model's structure, as plain values that can be saved."""
    layout, patients = sample.layout, sample.patients
    assert patients is not None
    check_choice("cost_family", cost_family, COST_FAMILIES)
    check_choice("effect_family", effect_family, MARGINS)
    ceiling = None if effect_ceiling is None else check_number("effect_ceiling", effect_ceiling)
    if ceiling is None and censoring.get("survival"):
        ceiling = censoring["horizon"]  # all who outlive the horizon share one value
    cost, effect = patients.outcomes.T
    observed = observed_flags(patients, censoring)
    # Under loss to follow-up, incomplete patients' totals play no part.
    used = observed[:, 0] | (censoring["censoring"] != "follow-up")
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
    zero_columns = _zero_columns(layout, patients, zero)
    return censoring | {
        "cost_family": cost_family,
        "effect_family": effect_family,
        "copulas": _copulas(layout, copula, share_dependence),
        "share_shapes": bool(share_shapes),
        "share_dependence": bool(share_dependence),
        "effect_ceiling": ceiling,
        "zero_arms": tuple(np.unique(patients.arm[zero]).tolist()),
        "ceiling_arms": tuple(np.unique(patients.arm[at_ceiling]).tolist()),
        "zero_columns": zero_columns,
        "zero_centres": patients.exog[:, zero_columns].mean(axis=0),
    }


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
        advice = "Use cost_family='normal', or SURRatioModel."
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
        _refuse(layout, "effect", effect, effect >= 1, problem)


def _check_continuous(layout: Layout, key: str, values: Array, arm: Array, mass: Array) -> None:
    for position, label in enumerate(layout.arms):
        own = values[(arm == position) & ~mass]
        if not len(own) or not ((own > own.min()) & (own < own.max())).any():
            raise DataError(
                f"The {key} {layout.equations[key].outcome!r} takes only the values "
                f"[{listing(np.unique(values[arm == position]))}] in arm {label!r}. A continuous "
                f"margin needs at least {_FEWEST_VALUES} beside any spike. Use SURRatioModel."
            )


def _zero_columns(layout: Layout, patients: Patients, zero: Array) -> list[int]:
    """The hurdle's covariates. It has an intercept for each arm, whatever its formula says."""
    if "zero" not in layout.equations:
        return []
    if not zero.any():
        raise FormulaError("No cost is zero, or hurdle=False, so leave out the 'zero' formula.")
    span = layout.spans["zero"]
    arms = [patients.arm == arm for arm in range(len(layout.arms))]
    return [
        column
        for column in range(span.start, span.stop)
        if any(np.ptp(patients.exog[inside, column]) > 0 for inside in arms)
    ]
