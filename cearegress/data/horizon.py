"""Make totals stop at the horizon where that can be done, and notice those that do not."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from cearegress._arrays import Array
from cearegress.data.censoring import CensoringColumns, CensoringPlan
from cearegress.data.formula import OUTCOMES
from cearegress.data.precision import ROUNDING
from cearegress.data.sample import Sample
from cearegress.exceptions import CensoringWarning, warn

_FEWEST_TIMES = 3
_FEWEST_PAST = 10
# Rounding may account for this share of the value at the horizon, and no more.
_MOST_ROUNDING = 0.05
# One-sided, so that each test raises a false alarm in one sample of a thousand.
_CRITICAL = 3.1
_PACE = 0.6
_PER_YEAR = (365.25, 365.25 / 7, 12, 1)
# A year may have been taken as 365 days, or 52 weeks.
_SLACK = 1.004


def stop_at_horizon(sample: Sample, plan: CensoringPlan) -> tuple[Sample, CensoringPlan]:
    """Cut each total that is a multiple of the time, and check the others."""
    layout, patients, horizon = sample.layout, sample.patients, plan.horizon
    assert patients is not None
    own, outcomes = patients.own(CensoringColumns), patients.outcomes.copy()
    time, periods, notes, steps = own.time, list(own.periods), [], []
    stratum = 0 if own.strata is None else own.strata.codes.astype(int)
    cell = patients.arm + len(layout.arms) * stratum
    for side, key in enumerate(OUTCOMES):
        total, name = outcomes[:, side], layout.equations[key].outcome
        known, tops = own.event | (time >= horizon), None
        if (recorded := own.recorded(side)) is not None:
            known &= recorded
        if periods[side] is None:
            alive = _survival_flag(total[known], time[known], own.event[known], horizon)
            if alive is not None:
                total[time > horizon] = alive
                steps.append(
                    f"{name} marks survival, and deaths after the horizon were not counted."
                )
                continue
            finders = (value_at_horizon, _overshooting) if key == "effect" else (value_at_horizon,)
            tops = _tops(finders, total[known], time[known], patients.arm[known], horizon)
        if tops is None or len(tops) < len(layout.arms):
            complete = name, total[known], time[known]
            found = _growth_notes(*complete, own.event[known], cell[known], horizon)
            notes += found or (_lifetime_notes(*complete, horizon) if key == "effect" else [])
            continue
        top = tops[patients.arm]
        total[:] = np.where(time >= horizon, top, total)
        if plan.cuts is not None:
            starts = np.r_[0, plan.cuts[:-1]]
            lived = (time[:, None] - starts).clip(0, plan.cuts - starts)
            periods[side] = lived * (top / horizon)[:, None]
            total[:] = np.minimum(time, horizon) * (top / horizon)
        if key == "effect" and np.ptp(tops) == 0 and tops[0] > 0:
            plan = replace(plan, longest=float(tops[0]))
        steps.append(f"{name} is proportional to follow-up time, and was cut at the horizon.")
    own = replace(own, cost_periods=periods[0], effect_periods=periods[1])
    sample = Sample(layout, replace(patients, outcomes=outcomes, further=own))
    return sample.noting(notes, steps), plan


def _tops(
    finders: Sequence[Callable[[Array, Array, float], float | None]],
    total: Array,
    time: Array,
    arm: Array,
    horizon: float,
) -> Array | None:
    """Each arm's value at the horizon: one for all, or their own, as with a daily price."""
    arms = [arm == position for position in range(arm.max(initial=0) + 1)]
    for find in finders:
        if (shared := find(total, time, horizon)) is not None:
            return np.full(len(arms), shared)
        own = [find(total[rows], time[rows], horizon) for rows in arms]
        if None not in own:
            return np.array(own)
    return None


def value_at_horizon(total: Array, time: Array, horizon: float) -> float | None:
    """If the total is a multiple of the time, such as years beside days, its value at the horizon.

    Either column may have been rounded, or stored in single precision.
    """
    started = time > 0
    if not started.any():
        return None
    slope = float(total @ time / (time @ time))
    miss = np.abs(total - slope * time).max()
    # Most totals are nowhere near, and are ruled out before anything is sorted.
    if miss > _MOST_ROUNDING * abs(slope) * max(horizon, time.max()):
        return None
    if len(pd.unique(time[started])) < _FEWEST_TIMES:
        return None
    rate = float(np.median(total[started] / time[started]))
    if rate and (np.abs(total - rate * time) <= 2 * ROUNDING * np.abs(total)).all():
        return rate * horizon
    if miss >= _MOST_ROUNDING * abs(slope) * horizon or (time <= horizon).all():
        return None
    step = _last_digit(total)
    if miss > 0.6 * (step + abs(slope) * _last_digit(time)):
        return None
    return round(slope * horizon / step) * step if step else slope * horizon


def _last_digit(values: Array) -> float:
    """The unit to which the values were rounded, or zero."""
    for decimals in range(7):
        if (np.abs(values - values.round(decimals)) <= ROUNDING * np.abs(values)).all():
            return 10.0**-decimals
    return 0.0


def _overshooting(total: Array, time: Array, horizon: float) -> float | None:
    """The same, for survival that runs on although the time column stops at the horizon."""
    early = time < horizon
    top = value_at_horizon(total[early], time[early], horizon)
    if top is None or early.all():
        return None
    later = total[~early] / top
    return top if later.min() >= 1 - 2 * ROUNDING and later.max() > 1 + 2 * ROUNDING else None


def _survival_flag(total: Array, time: Array, died: Array, horizon: float) -> float | None:
    """If the total only says whether follow-up ended in death, its value for those alive."""
    if died.all() or not died[time > horizon].any() or np.ptp(total[died]) or np.ptp(total[~died]):
        return None
    return float(total[~died][0])


def _growth_notes(
    name: Hashable, total: Array, time: Array, died: Array, cell: Array, horizon: float
) -> list[str]:
    """Warn if complete patients' totals seem to include what came after the horizon.

    ``cell`` numbers the groups within which censoring is unrelated to the outcomes.
    """
    past = time > horizon
    if past.sum() < _FEWEST_PAST:
        return []
    # A negated outcome, such as events avoided, grows downwards.
    size = total if total[past].mean() >= 0 else -total
    censoring = _predicts_censoring(size[past], time[past], died[past], cell[past])
    if not censoring and not _keeps_its_pace(size, time, cell, horizon):
        return []
    message = (
        f"Among the {past.sum():,} patients followed past horizon={horizon:g}, {name!r} is larger "
        "the longer they were followed, so it seems to include what came after the horizon. Count "
        "it up to the horizon only: qaly() and accrue() do that."
    )
    doubt = " If it does stop there, censoring depends on it, which also biases the weights."
    return [warn(message + doubt * censoring, CensoringWarning)]


def _predicts_censoring(total: Array, time: Array, died: Array, cell: Array) -> bool:
    """Cox's score test, on ranks within cells, that low totals are censored sooner.

    A total that is fixed at the horizon cannot predict who is censored afterwards.
    """
    score = information = 0.0
    for rows in (cell == code for code in np.unique(cell)):
        order = np.flatnonzero(rows)[np.argsort(time[rows])]
        ranks, censored = stats.rankdata(total[order]) / len(order), ~died[order]
        first_at_risk = np.searchsorted(time[order], time[order][censored])
        mean, square = (
            np.cumsum(ranks[::-1] ** power)[::-1][first_at_risk] / (len(order) - first_at_risk)
            for power in (1, 2)
        )
        score += (mean - ranks[censored]).sum()
        information += (square - mean**2).sum()
    return bool(information > 1e-6 and score > _CRITICAL * np.sqrt(information))


def _keeps_its_pace(total: Array, time: Array, cell: Array, horizon: float) -> bool:
    """Whether the total rises with time after the horizon nearly as fast as before it.

    This shows growth where few are censored early. Healthier patients do live longer, which makes
    a total that stops at the horizon rise too, but much more slowly.
    """
    past = time > horizon
    slope, error = _slope(total[past], time[past], cell[past])
    average_pace = total[past].mean() / time[past].mean()
    before = (
        _slope(total[~past], time[~past], cell[~past])[0] if (~past).sum() > 2 else average_pace
    )
    return bool(slope > max(_CRITICAL * error, _PACE * before, _PACE * average_pace / 2))


def _slope(total: Array, time: Array, cell: Array) -> tuple[float, float]:
    """The least-squares slope within cells, and its robust standard error."""
    sizes = np.maximum(np.bincount(cell), 1)
    y, x = (values - (np.bincount(cell, values) / sizes)[cell] for values in (total, time))
    if (spread := x @ x) <= 1e-12 * (time @ time):
        return 0.0, np.inf
    slope = float(x @ y / spread)
    return slope, float(np.linalg.norm(x * (y - slope * x)) / spread)


def _lifetime_notes(name: Hashable, effect: Array, time: Array, horizon: float) -> list[str]:
    """Warn if an effect that is bounded by each patient's time, as QALYs are, tops the horizon."""
    early = (time < horizon) & (effect > 0)
    if early.sum() < _FEWEST_PAST:
        return []
    # The effect is in years. The time may be in days, weeks, months or years too.
    per_year = next((n for n in _PER_YEAR if (effect <= _SLACK * time / n).all()), None)
    if per_year is None or not (count := int((effect > _SLACK * horizon / per_year).sum())):
        return []
    message = (
        f"{name!r} never exceeds a patient's time, as life-years and QALYs do not, but is above "
        f"horizon={horizon:g} for {count:,} patients, up to {effect.max():g}. Count it up to the "
        "horizon only, as qaly() does."
    )
    return [warn(message, CensoringWarning)]
