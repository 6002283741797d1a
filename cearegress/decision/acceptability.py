"""Acceptability curves, their frontier, and the expected value of perfect information (EVPI).

References
----------
Claxton, K. (1999). The irrelevance of inference: a decision-making approach to the stochastic
evaluation of health care technologies. *Journal of Health Economics* 18, 341-364.

Fenwick, E., Claxton, K. and Sculpher, M. (2001). Representing uncertainty: the role of
cost-effectiveness acceptability curves. *Health Economics* 10, 779-787.
"""

import functools
import math
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special, stats

from cearegress._arrays import Array
from cearegress._linear import correlate
from cearegress.decision.arm_means import ArmMeans
from cearegress.decision.comparisons import require_comparison
from cearegress.decision.labels import make_index, wtp_index
from cearegress.inference.combinations import Joint, Scalar

_LOG2_POINTS = 16


def ceac_table(means: ArmMeans, wtp: Array) -> pd.DataFrame:
    """Each arm's probability of having the highest net benefit."""
    arms = make_index(["arm"], [(arm,) for arm in means.arms])
    return pd.DataFrame(_assess(means, wtp)[0], index=wtp_index(means, wtp), columns=arms)


def ceaf_table(means: ArmMeans, wtp: Array) -> pd.DataFrame:
    """The arm with the highest expected net benefit, and its probability of being best."""
    probability = _assess(means, wtp)[0]
    cost, effect = means.values[:, None, :, 0], means.values[:, None, :, 1]
    best = (wtp[:, None] * effect - cost).reshape(probability.shape).argmax(axis=1)
    columns = {
        "arm": [means.arms[arm] for arm in best],
        "probability": probability[np.arange(len(best)), best],
    }
    return pd.DataFrame(columns, index=wtp_index(means, wtp))


def evpi_table(means: ArmMeans, wtp: Array) -> pd.DataFrame:
    """The expected value of perfect information, per patient."""
    return pd.DataFrame({"evpi": _assess(means, wtp)[1]}, index=wtp_index(means, wtp))


def _assess(means: ArmMeans, wtp: Array) -> tuple[Array, Array]:
    """Probabilities of being best, and the EVPI, with a row for each group and ``wtp``."""
    require_comparison(means)
    rows = []
    for group in range(len(means.groups)):
        if not means.comparable(group):
            rows += [(np.full(len(means.arms), np.nan), math.nan)] * len(wtp)
        elif (draws := draws_for(means, group)) is None:
            pair = replace(means.increment(1, group), draws=None)
            rows += [closed_form(pair.scalar(-1, value)) for value in wtp]
        else:
            cost, effect = np.ascontiguousarray(draws.T)
            rows += [_from_draws(value * effect - cost) for value in wtp]
    probabilities, values = zip(*rows, strict=True)
    return np.array(probabilities), np.array(values)


def draws_for(means: ArmMeans, group: int) -> Array | None:
    """The draws by which a group's arms are compared; None if `closed_form` serves."""
    if means.draws is not None and means.draws_suffice(group):
        return means.draws.values[:, group]
    return None if len(means.arms) == 2 else _quasi_random(means, group)


def quasi_random_pairs(pair: Joint) -> Array:
    """Sobol draws of a cost and an effect from their normal or t distribution."""
    return pair.values + correlate(standard_points(2, pair.fewest_df), pair.covariance)


def closed_form(net: Scalar) -> tuple[Array, float]:
    """Two arms' probabilities of being best, and the EVPI, from their incremental net benefit.

    The EVPI is the standard error times the unit loss integral, pdf(z) - z sf(z) for the normal
    distribution, where z is the absolute net benefit in standard errors. Finite degrees of freedom
    use its counterpart for Student's t.
    """
    probability = net.probability_positive()
    loss = 0.0
    if net.se > 0:
        z, df = abs(net.value) / net.se, net.df
        if math.isinf(df):
            loss = stats.norm.pdf(z) - z * special.ndtr(-z)
        else:
            tail_mean = (df + z * z) / (df - 1) * stats.t.pdf(z, df) if df > 1 else math.inf
            loss = tail_mean - z * special.stdtr(df, -z)
    return np.array([1 - probability, probability]), net.se * float(loss)


def _from_draws(net: Array) -> tuple[Array, float]:
    """The probabilities of being best, and the EVPI, from draws of each arm's net benefit.

    ``net`` is shaped (arms, draws). Arms that tie in a draw share it equally.
    """
    highest = net.max(axis=0)
    best = net == highest
    chosen = net[net.mean(axis=1).argmax()]
    return (best / best.sum(axis=0)).mean(axis=1), float((highest - chosen).mean())


def _quasi_random(means: ArmMeans, group: int) -> Array:
    """Sobol draws of one group's arm means, as differences from the cheapest arm.

    The points are fixed, and are assigned to the arms in order of their means, so that repeating a
    call or relabelling the arms leaves the results unchanged.
    """
    joint = means.within(group)
    order = np.lexsort(means.values[group].T[::-1])
    # Differences from the cheapest arm decide everything, and have fewer dimensions.
    gaps = joint.linear(
        np.vstack([means.selector(a) - means.selector(order[0]) for a in order[1:]])
    )
    pairs = (means.increment(arm, group) for arm in range(1, len(order)))
    df = min(pair.fewest_df for pair in pairs) if means.corrections else gaps.fewest_df
    noise = correlate(standard_points(len(gaps.values), df), gaps.covariance)
    draws = np.zeros((len(noise), len(order), 2))
    draws[:, order[1:]] = (gaps.values + noise).reshape(len(noise), -1, 2)
    # Arms that the model cannot tell apart must tie exactly, not up to rounding.
    for place, arm in enumerate(order):
        for earlier in order[:place]:
            gap = joint.linear(means.selector(arm) - means.selector(earlier))
            variances = np.diag(joint.linear(means.selector(arm)).covariance)
            if not gap.values.any() and (np.diag(gap.covariance) <= 1e-14 * variances).all():
                draws[:, arm] = draws[:, earlier]
    return draws


@functools.lru_cache(maxsize=2)
def standard_points(dimensions: int, df: float) -> Array:
    """Sobol points from the standard multivariate normal, or t if ``df`` is finite."""
    uniform = stats.qmc.Sobol(dimensions + 1, scramble=False).random_base2(_LOG2_POINTS)
    uniform += 0.5 / len(uniform)
    normal = special.ndtri(uniform[:, :-1])
    return normal if math.isinf(df) else normal / np.sqrt(special.chdtri(df, uniform[:, -1:]) / df)
