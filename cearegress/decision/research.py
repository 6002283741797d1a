"""The value of learning part of what is uncertain, and of a further trial.

Information that would move the expected net benefit with a standard deviation s is worth s times
the unit loss at the net benefit over s. With draws, or more than two arms, the draws of the EVPI
are moved towards their mean until they have the covariance of that expectation.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import optimize

from cearegress._arrays import Array
from cearegress._linear import inverse_root, scale_free_inverse
from cearegress.decision import acceptability
from cearegress.decision.arm_means import ArmMeans
from cearegress.decision.comparisons import require_comparison
from cearegress.decision.labels import arm_index, make_index, wtp_index
from cearegress.inference.freedom import BarnardRubin

_QUADRANTS = {
    "north-east": (1, 1),
    "dominant": (-1, 1),
    "south-west": (-1, -1),
    "dominated": (1, -1),
}
_SIZES_TRIED = 60


@dataclass(frozen=True)
class Evidence:
    """Arm means, with what is needed to foresee the variance of another trial like theirs.

    ``sizes``, shaped (groups, arms), are the patients whom they are worth. If the increments vary
    with covariates, they are ``modified``.
    """

    means: ArmMeans
    sizes: Array
    modified: bool = False

    def unit_variances(self, group: int, wtp: float) -> tuple[Array, Array]:
        """Net benefit's variance from one patient of each arm, and from one patient of the trial.

        The increments' variance is split among the arms as their residuals' is, so adjustment,
        censoring and clusters carry over. With modifiers, the rest comes from averaging over all
        patients' covariates, and falls with the whole trial's size. The control has none of that.
        """
        means, net, sizes = self.means, np.array([-1.0, wtp]), self.sizes[group]
        pairs = [means.increment(arm, group) for arm in range(1, len(means.arms))]
        totals = np.array([net @ pair.covariance @ net for pair in pairs])
        parts, common = 1 / sizes, np.zeros(len(totals))
        own = None if means.moments is None else means.moments.own
        if own is not None and (own[group] @ net @ net).any():
            parts = own[group] @ net @ net
            if self.modified:
                imputed = [x.df.share(net) if isinstance(x.df, BarnardRubin) else 0 for x in pairs]
                common = np.maximum(totals * (1 - np.array(imputed)) - parts[1:] - parts[0], 0.0)
        parts = parts * np.sum(totals - common) / np.sum(parts[1:] + parts[0])
        return parts * sizes, np.r_[0.0, common] * sizes.sum()


class _Decision:
    """One group's choice among the arms, at one willingness to pay."""

    def __init__(self, means: ArmMeans, group: int, wtp: float, draws: Array | None) -> None:
        arms = range(1, len(means.arms))
        self.means, self.group, self.wtp = means, group, wtp
        self._net = np.kron(np.eye(len(arms)), [-1.0, wtp])
        self._draws, self._centre = None, np.empty(0)
        gaps = np.vstack([means.selector(arm) - means.selector(0) for arm in arms])
        self._covariance = gaps @ means.within(group).covariance @ gaps.T
        self._only = replace(means.increment(1, group), draws=None).scalar(-1, wtp)
        if draws is not None:
            increments = (draws[:, 1:] - draws[:, :1]).reshape(len(draws), -1)
            self._centre = increments.mean(axis=0)
            self._draws = increments - self._centre

    def _worth(self, learning: Array) -> float:
        """The value when ``learning`` maps the increments' errors to revised net benefits."""
        if not self.means.comparable(self.group):
            return math.nan
        if self._draws is None:
            spread = math.sqrt(max((learning @ self._covariance @ learning.T)[0, 0], 0.0))
            return acceptability.closed_form(replace(self._only, se=spread))[1]
        now = self._net @ self._centre
        best = np.maximum((learning @ self._draws.T + now[:, None]).max(axis=0), 0.0)
        return max(float(best.mean() - max(now.max(), 0.0)), 0.0)

    def of_outcome(self, side: int) -> float:
        """The value of knowing every arm's increment in cost (0) or in effect (1)."""
        covariance = self._covariance if self._draws is None else np.cov(self._draws.T)
        known = np.eye(len(covariance))[side::2]
        inverse = scale_free_inverse(known @ covariance @ known.T)[0]
        return self._worth(self._net @ covariance @ known.T @ inverse @ known)

    def of_trial(self, evidence: Evidence) -> Callable[[float], float]:
        """The value of a trial, as a function of its patients an arm."""
        if not self.means.comparable(self.group):
            return lambda n: math.nan
        own, common = evidence.unit_variances(self.group, self.wtp)
        variances = own + common / len(own)
        prior = self._net @ self._covariance @ self._net.T
        whitener = inverse_root(prior)
        noise, turn = np.linalg.eigh(
            whitener @ (np.diag(variances[1:]) + variances[0]) @ whitener.T
        )
        inward = turn.T @ whitener

        def worth(n: float) -> float:
            resolved = np.sqrt(n / (n + np.maximum(noise, 0.0)))
            return self._worth((prior @ inward.T * resolved) @ inward @ self._net)

        return worth


def _decisions(means: ArmMeans, wtp: Array) -> Iterator[_Decision]:
    require_comparison(means)
    for group in range(len(means.groups)):
        draws = acceptability.draws_for(means, group) if means.comparable(group) else None
        yield from (_Decision(means, group, value, draws) for value in wtp)


def evppi_table(means: ArmMeans, wtp: Array) -> pd.DataFrame:
    """The value a patient of knowing the increments in cost, and of knowing those in effect."""
    rows = [[own.of_outcome(side) for side in range(2)] for own in _decisions(means, wtp)]
    return pd.DataFrame(rows, index=wtp_index(means, wtp), columns=["cost", "effect"])


def evsi_table(evidence: Evidence, wtp: Array, n: list[int], n_level: bool) -> pd.DataFrame:
    """The value a patient of a trial with each of these numbers an arm."""
    means = evidence.means
    trials = [own.of_trial(evidence) for own in _decisions(means, wtp)]
    index = wtp_index(means, wtp)
    if n_level:
        rows = [(*g, value, size) for g in means.groups for value in wtp.tolist() for size in n]
        index = make_index([*index.names, "n"], rows)
    return pd.DataFrame({"evsi": [worth(size) for worth in trials for size in n]}, index=index)


def optimal_trial_table(
    evidence: Evidence,
    wtp: Array,
    population: Array,
    fixed_cost: float,
    cost_per_patient: float,
) -> pd.DataFrame:
    """The trial whose value most exceeds its cost; none, if every trial costs more."""
    means = evidence.means
    rows, each = [], cost_per_patient * len(means.arms)
    for own in _decisions(means, wtp):
        worth, patients = own.of_trial(evidence), float(population[own.group])
        if math.isnan(most := patients * worth(1e300) / each) or math.isinf(most):
            rows.append((math.nan,) * 4)
            continue
        n = _best_size(worth, each / patients, most)
        value, cost = patients * worth(n), fixed_cost + each * n
        rows.append((n, value, cost, value - cost) if value > cost else (0, 0.0, 0.0, 0.0))
    columns = ["n", "evsi", "cost", "net_gain"]
    return pd.DataFrame(rows, index=wtp_index(means, wtp), columns=columns)


def _best_size(worth: Callable[[float], float], price: float, most: float) -> int:
    """A small trial rarely changes a decision, so the gain dips before its peak: search widely."""

    def gain(n: float) -> float:
        return worth(n) - price * n

    tried = np.geomspace(1, max(most, 2), _SIZES_TRIED)
    best = int(np.argmax([gain(n) for n in tried]))
    bounds = tried[max(best - 1, 0)], tried[min(best + 1, len(tried) - 1)]
    peak = optimize.minimize_scalar(lambda n: -gain(n), bounds=bounds, options={"xatol": 0.01}).x
    return max(math.floor(peak), math.ceil(peak), key=gain)


def quadrant_table(means: ArmMeans) -> pd.DataFrame:
    """The share of each arm's increments in each quadrant. A draw on an axis is split."""
    require_comparison(means)
    cells, rows = list(means.cells(first_arm=1)), []
    for arm, group in cells:
        pair = means.increment(arm, group)
        if not pair.has_variance:
            rows.append([math.nan] * len(_QUADRANTS))
            continue
        own = pair.draws if means.draws_suffice(group) else None
        signs = np.sign(acceptability.quasi_random_pairs(pair) if own is None else own)
        rows.append(
            [np.prod((1 + signs * side) / 2, axis=1).mean() for side in _QUADRANTS.values()]
        )
    return pd.DataFrame(rows, index=arm_index(means, cells), columns=[*_QUADRANTS])
