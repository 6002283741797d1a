"""Kendall's tau under censoring, in O(n log n)."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from cearegress._arguments import check_choice, strict_keywords
from cearegress._arrays import Array
from cearegress.data.columns import as_flags, read_column, read_numbers
from cearegress.data.follow_up import Censoring, by_outcome, check_times
from cearegress.data.formula import OUTCOMES
from cearegress.data.horizon import value_at_horizon
from cearegress.data.precision import snapped
from cearegress.exceptions import CensoringWarning, DataError, warn
from cearegress.survival.censoring import CensoringCurve, FollowUp


def _weight_above(first: Array, second: Array, weights: Array) -> Array:
    """For each row, the weight of the rows whose two integer keys are both higher."""
    # In this order, those rows are the earlier ones with a higher second key. Two keys are told
    # apart at the highest bit in which they differ, so count one bit at a time.
    order = np.lexsort([second, -first])
    keys, own, totals = second[order], weights[order], np.zeros(len(order))
    for bit in reversed(range(int(second.max()).bit_length())):
        high = (keys >> bit) & 1 == 1
        before = np.cumsum(own * high) - own * high
        starts = np.diff(keys >> (bit + 1), prepend=-1) != 0
        totals += ~high * (before - np.maximum.accumulate(before * starts))
        split = np.concatenate([np.flatnonzero(~high), np.flatnonzero(high)])
        order, keys, own, totals = order[split], keys[split], own[split], totals[split]
    result = np.empty(len(order))
    result[order] = totals
    return result


def weighted_tau(values: Array, observed: Array, smaller: Array, weights: Array) -> float:
    """Weighted Kendall's tau, (concordant - discordant) / (concordant + discordant).

    Only pairs that can be ordered count: in each outcome, the smaller value must be uncensored. A
    pair's weight is the product of both members' ``weights`` and, for each outcome, the entry of
    ``smaller`` for the member with the smaller value.
    """
    cost, effect = (
        2 * np.unique(x, return_inverse=True)[1] + ~known
        for x, known in zip(values.T, observed.T, strict=True)
    )
    by_cost, by_effect = (smaller * observed).T
    concordant = (weights * by_effect * by_cost) @ _weight_above(effect, cost, weights)
    discordant = (weights * by_effect) @ _weight_above(effect, cost.max() - cost, weights * by_cost)
    total = concordant + discordant
    return float((concordant - discordant) / total) if total > 0 else math.nan


def _inverse_chance(time: Array, event: Array, horizon: float) -> Array:
    """Inverse probability of censoring weights, from the Kaplan-Meier curve of censoring."""
    follow_up = FollowUp(time, event, np.zeros(len(time), dtype=np.intp), horizon)
    return CensoringCurve(follow_up, np.ones((1, len(time)))).weights(horizon)[0]


def own_scale_tau(values: Array, observed: Array) -> float:
    """The IPCW estimate when each outcome is censored on its own scale."""
    pairs = zip(values.T, observed.T, strict=True)
    smaller = np.column_stack([_inverse_chance(x, known, math.inf) ** 2 for x, known in pairs])
    return weighted_tau(values, observed, smaller, np.ones(len(values)))


def complete_case_tau(values: Array, weights: Array) -> float:
    """The IPCW estimate from patients weighted by one over their chance of being complete."""
    values, weights = values[weights > 0], weights[weights > 0]
    everything = np.ones(values.shape, dtype=bool)
    return weighted_tau(values, everything, everything, weights) if len(values) else math.nan


@strict_keywords
def kendall_tau(
    cost: Any,
    effect: Any,
    *,
    observed: Any = None,
    time: Any = None,
    event: Any = None,
    horizon: float | None = None,
    method: str = "ipcw",
) -> float:
    """Kendall's tau between cost and effect in one group of patients, allowing for censoring.

    Tau is the probability that two patients are ranked alike by cost and effect, minus the
    probability that they are ranked oppositely. Censoring hides the order of some pairs. The
    default method weights each pair that can be ordered by the inverse probability of its being
    uncensored (IPCW), which assumes that censoring is independent of the outcomes.

    Parameters
    ----------
    cost : array_like
        Each patient's recorded cost.
    effect : array_like
        Each patient's recorded effect.
    observed : dict, optional
        For censoring on an outcome's own scale: under "cost", "effect" or both, flags that are
        1 where the value is fully observed.
    time : array_like, optional
        For loss to follow-up: each patient's time of death or last contact.
    event : array_like, optional
        With ``time``: 1 if follow-up ended in death, and 0 if it was censored.
    horizon : float, optional
        With ``time``: the end of the period that the totals cover. A patient who died, or was
        followed this long, is complete.
    method : {"ipcw", "oakes", "complete-case"}
        Only "ipcw" is consistent in general. "oakes" is the renormalised Oakes estimator. Both
        leave out tied pairs; "complete-case" is tau-b of the uncensored patients.

    Returns
    -------
    float
        NaN, with a warning, if no pair can be ordered.

    References
    ----------
    Fontaine, C., Daurès, J.-P. and Landais, P. (2017). On the censored cost-effectiveness analysis
    using copula information. *BMC Medical Research Methodology* 17, 27.

    Oakes, D. (2008). On consistency of Kendall's tau under censoring. *Biometrika* 95, 997-1001.

    Examples
    --------
    Simulated data with a true tau of 0.6, in which 70% of the QALYs are censored:

    >>> import cearegress as cea
    >>> data = cea.datasets.simulate_fontaine(copula="clayton", censoring=0.7, rng=1)
    >>> observed = {"effect": data["observed"]}
    >>> for method in ["ipcw", "oakes"]:
    ...     tau = cea.kendall_tau(data["cost"], data["qaly"], observed=observed, method=method)
    ...     print(method, round(tau, 2))
    ipcw 0.58
    oakes 0.67
    """
    check_choice("method", method, ("ipcw", "oakes", "complete-case"))
    plan = Censoring(time, event, horizon, observed=observed).plan()
    given = {"cost": cost, "effect": effect, "time": time, "event": event}
    given |= {f"{key} observed": flags for key, flags in by_outcome("observed", observed).items()}
    given = {name: item for name, item in given.items() if item is not None}
    if np.ndim(cost) != 1 or {np.shape(item) for item in given.values()} != {(len(cost),)}:
        raise DataError(f"{', '.join(given)} must be vectors of the same length.")
    columns = {name: pd.Series(item).rename(name) for name, item in given.items()}
    values = np.column_stack([read_numbers(columns[key]) for key in OUTCOMES])
    known, weights = np.ones(values.shape, dtype=bool), None
    for name in columns.keys() - set(OUTCOMES):
        if columns[name].isna().any():
            raise DataError(f"{name} has missing values. Leave those patients out.")
    for side, key in enumerate(OUTCOMES):
        if (name := f"{key} observed") in columns:
            known[:, side] = as_flags(name, read_column(columns[name]), "a fully observed value")
    if plan.by_time:
        times = snapped(check_times("time", read_numbers(columns["time"])), plan.ends)
        died = as_flags("event", read_column(columns["event"]), "death")
        for total in values.T:
            if (top := value_at_horizon(total, times, plan.horizon)) is not None:
                total[times >= plan.horizon] = top
        weights = _inverse_chance(times, died, plan.horizon)
        if not np.isclose(weights.sum(), len(weights)):
            raise DataError(
                f"The horizon is beyond follow-up. The largest usable is {times.max():g}."
            )
        known[weights == 0] = False
        # A total that was cut short and not recorded is only known to be at least nothing.
        values[np.isnan(values) & ~known] = 0.0
    if np.isnan(values).any() or len(values) < 2:
        raise DataError("cost and effect need two or more patients, and no missing values.")

    if method == "complete-case":
        complete = values[known.all(axis=1)]
        tau = float(stats.kendalltau(*complete.T)[0]) if len(complete) > 1 else math.nan
    elif method == "oakes":
        tau = weighted_tau(values, known, np.ones(values.shape), np.ones(len(values)))
    else:
        tau = (
            own_scale_tau(values, known) if weights is None else complete_case_tau(values, weights)
        )
    if math.isnan(tau):
        warn(
            "No pair of patients can be ordered in both outcomes, so tau is undefined.",
            CensoringWarning,
        )
    return tau
