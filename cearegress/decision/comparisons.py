"""Tables of means, increments, ratios and net benefit."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arrays import Array
from cearegress.decision.arm_means import ArmMeans
from cearegress.decision.labels import arm_index, make_index
from cearegress.exceptions import CEAError
from cearegress.inference.combinations import Joint, standardised
from cearegress.inference.confidence_set import UNKNOWN, ConfidenceSet
from cearegress.inference.intervals import (
    ANDERSON_RUBIN,
    SMALL_SAMPLE,
    anderson_rubin,
    interval,
    pvalue,
)
from cearegress.inference.ratios import ratio_difference_set, ratio_estimate, ratio_set


def require_comparison(means: ArmMeans) -> None:
    """Refuse a comparison of arms when there is only one group."""
    if len(means.arms) < 2:
        raise CEAError(
            "There is only one group, so only means() and rce() apply. "
            "Pass treatment= to the model to compare arms."
        )


def require_levels(means: ArmMeans) -> Array:
    """The patient counts, which exist only if each arm's own means are known."""
    if means.counts is None:
        raise CEAError(
            "Only differences between the arms are known, not each arm's own means. "
            "Use increments(), icer() or inb()."
        )
    return means.counts


def _comparisons(means: ArmMeans) -> list[tuple[int, int]]:
    require_comparison(means)
    return list(means.cells(first_arm=1))


def _cost_and_effect(pair: Joint, method: str, alpha: float) -> dict[str, Any]:
    cost, effect = pair.scalar(1, 0), pair.scalar(0, 1)
    row = {"cost": cost.value, "cost_se": cost.se, "effect": effect.value, "effect_se": effect.se}
    row["covariance"] = float(pair.covariance[0, 1])
    row["cost_lower"], row["cost_upper"] = interval(cost, method, alpha)
    row["effect_lower"], row["effect_upper"] = interval(effect, method, alpha)
    return row


def means_table(means: ArmMeans, method: str, alpha: float) -> pd.DataFrame:
    """Each arm's mean cost and effect."""
    counts, cells = require_levels(means), list(means.cells())
    rows = [
        {"n": int(counts[group, arm]), **_cost_and_effect(means.mean(arm, group), method, alpha)}
        for arm, group in cells
    ]
    return pd.DataFrame(rows, index=arm_index(means, cells))


def increments_table(means: ArmMeans, method: str, alpha: float) -> pd.DataFrame:
    """Each arm's mean cost and effect less the control's."""
    cells, rows = _comparisons(means), []
    for cell in cells:
        pair = means.increment(*cell)
        row = _cost_and_effect(pair, method, alpha)
        row["cost_pvalue"] = pvalue(pair.scalar(1, 0), method)
        row["effect_pvalue"] = pvalue(pair.scalar(0, 1), method)
        for name, weights in (("cost", (1, 0)), ("effect", (0, 1))) if pair.itt else ():
            if (found := anderson_rubin(pair.scalar(*weights), method, alpha / 2)) is not None:
                row[f"{name}_set"] = found
        rows.append(row)
    return pd.DataFrame(rows, index=arm_index(means, cells))


def no_effect_table(means: ArmMeans) -> pd.DataFrame:
    """The Wald test that each arm's incremental effect is zero; for compliers, Anderson-Rubin's."""
    cells = _comparisons(means)
    effects = [means.increment(*cell).scalar(0, 1) for cell in cells]
    usual = "wald" if means.first_stage is None else ANDERSON_RUBIN
    method = SMALL_SAMPLE if means.corrections else usual
    rows = [
        (item.value, item.se, float(standardised(item.value, item.se)), pvalue(item, method))
        for item in effects
    ]
    columns = ["estimate", "se", "statistic", "pvalue"]
    return pd.DataFrame(rows, index=arm_index(means, cells), columns=columns)


def quadrant(cost: float, effect: float) -> str:
    """Where an increment lies on the cost-effectiveness plane."""
    if cost == 0 and effect == 0:
        return "no difference"
    if cost <= 0 <= effect:
        return "dominant"
    if effect <= 0 <= cost:
        return "dominated"
    return "north-east" if effect > 0 else "south-west"


def _ratio_row(estimate: float, found: ConfidenceSet) -> dict[str, Any]:
    return {
        "estimate": estimate,
        "lower": found.lower,
        "upper": found.upper,
        "confidence_set": found,
    }


def icer_table(means: ArmMeans, method: str, alpha: float) -> pd.DataFrame:
    """Each arm's incremental cost per unit of incremental effect."""
    cells = _comparisons(means)
    rows = [
        _ratio_row(ratio_estimate(pair), ratio_set(pair, method, alpha))
        | {"quadrant": quadrant(*pair.values)}
        for pair in (means.increment(*cell) for cell in cells)
    ]
    return pd.DataFrame(rows, index=arm_index(means, cells))


def rce_table(means: ArmMeans, method: str, alpha: float, contrast: bool) -> pd.DataFrame:
    """Each arm's mean cost per unit of mean effect, or its difference from the control's."""
    require_levels(means)
    cells, rows = _comparisons(means) if contrast else list(means.cells()), []
    for arm, group in cells:
        pair = means.mean(arm, group)
        if contrast:
            both = means.within(group).linear(np.vstack([means.selector(arm), means.selector(0)]))
            control = means.mean(0, group)
            known = pair.has_variance and control.has_variance
            found = ratio_difference_set(both, method, alpha, (pair, control)) if known else UNKNOWN
            rows.append(_ratio_row(ratio_estimate(pair) - ratio_estimate(control), found))
        else:
            rows.append(_ratio_row(ratio_estimate(pair), ratio_set(pair, method, alpha)))
    return pd.DataFrame(rows, index=arm_index(means, cells))


def net_weights(wtp: Array, scale: str = "money") -> Array:
    """The weights of cost and effect in net benefit, with a row for each willingness to pay."""
    if scale == "health" and not wtp.all():
        raise CEAError("Net health benefit divides by wtp, so wtp must be above zero.")
    weights = np.column_stack([-np.ones(len(wtp)), wtp])
    return weights if scale == "money" else weights / weights[:, 1:]


def inb_table(
    means: ArmMeans,
    wtp: Array,
    method: str,
    alpha: float,
    *,
    scale: str = "money",
    alternative: str = "two-sided",
    wtp_level: bool = False,
) -> pd.DataFrame:
    """Each arm's incremental net benefit, in money or in units of effect."""
    weights, cells, rows = net_weights(wtp, scale), _comparisons(means), []
    sets, tail = [], alpha / 2 if alternative == "two-sided" else None
    for cell in cells:
        pair, from_draws = means.increment(*cell), means.draws_suffice(cell[1])
        for net in (pair.scalar(*own) for own in weights):
            limits = interval(net, method, alpha, alternative)
            tested = pvalue(net, method, alternative)
            chance = (net if from_draws else replace(net, draws=None)).probability_positive()
            rows.append((net.value, net.se, *limits, tested, chance, net.df))
            sets.append(anderson_rubin(net, method, tail) if tail else None)
    table = pd.DataFrame(
        rows,
        index=arm_index(means, cells, wtp if wtp_level else None),
        columns=["estimate", "se", "lower", "upper", "pvalue", "probability", "df"],
    )
    if sets[0] is not None:
        table["confidence_set"] = pd.Series(sets, index=table.index, dtype=object)
    return table.drop(columns="df") if means.df == np.inf and not means.corrections else table


def increment_limits(means: ArmMeans, method: str, alpha: float) -> pd.DataFrame:
    """The limits of the increments, one row for cost and one for effect."""
    table = increments_table(means, method, alpha)
    limits = table[["cost_lower", "cost_upper", "effect_lower", "effect_upper"]].to_numpy()
    rows = [
        (means.arms[arm], *means.groups[group], outcome)
        for arm, group in _comparisons(means)
        for outcome in ("cost", "effect")
    ]
    index = make_index(["arm", *means.by, "outcome"], rows)
    return pd.DataFrame(limits.reshape(-1, 2), index=index, columns=["lower", "upper"])


def draws_table(means: ArmMeans, draws: Array | None = None) -> pd.DataFrame:
    """These draws of the means, by default their own, in long form."""
    if draws is None:
        if means.draws is None:
            raise CEAError("These results carry no draws. Call bootstrap() first.")
        draws = means.draws.values
    if means.unknown is not None:
        draws = np.where(means.unknown[..., :1], np.nan, draws)
    return long_table(means.arms, means.by, means.groups, draws)


def long_table(
    arms: Sequence[Hashable],
    by: Sequence[Hashable],
    groups: Sequence[tuple[Any, ...]],
    draws: Array,
) -> pd.DataFrame:
    """Draws shaped (draws, groups, arms, 2), with a row for each draw, arm and group."""
    index = make_index(["arm", *by], [(arm, *group) for arm in arms for group in groups])
    labels = pd.DataFrame(index=index).reset_index(allow_duplicates=True)
    parts = [
        pd.DataFrame({"draw": np.repeat(np.arange(len(draws)), len(index))}),
        labels.iloc[np.tile(np.arange(len(index)), len(draws))].reset_index(drop=True),
        pd.DataFrame(draws.swapaxes(1, 2).reshape(-1, 2), columns=["cost", "effect"]),
    ]
    return pd.concat(parts, axis=1)
