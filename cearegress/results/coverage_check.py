"""The warning that the intervals, or the test, that were asked for will not hold their level."""

import math
from dataclasses import dataclass, field

import numpy as np

from cearegress._arrays import Array
from cearegress.decision.arm_means import ArmMeans
from cearegress.decision.coverage import TOLERATED_LOSS, TOLERATED_SIZE, CellMoments, coverage_loss
from cearegress.inference.combinations import Joint
from cearegress.inference.freedom import BarnardRubin, Freedom, Satterthwaite
from cearegress.inference.intervals import STUDENTISED_METHODS

# These allow for the uncertainty of the standard error themselves.
_WITH_OWN_FREEDOM = (*STUDENTISED_METHODS, "credible")
_BY_LIKELIHOOD = ("profile", "credible")
_NOTABLE_SKEWNESS = 0.5


@dataclass(frozen=True)
class Asked:
    """The intervals in a table: of cost and effect ``apart``, their ``ratio``, and net benefits.

    They are for increments if ``compared``, and otherwise for each arm's means. If ``tested``, the
    subgroups' net benefits are also compared.
    """

    compared: bool = True
    apart: bool = False
    ratio: bool = False
    wtp: Array = field(default_factory=lambda: np.empty(0))
    tested: bool = False

    @property
    def joint(self) -> bool:
        """Whether cost is combined with effect."""
        return self.ratio or bool(len(self.wtp))

    def weights(self, pair: Joint) -> Array:
        """The combinations of a cost and an effect on which those intervals rest."""
        rows = [(1.0, 0.0), (0.0, 1.0)] * self.apart + [(-1.0, value) for value in self.wtp]
        return np.array(rows + [(-pair.values[1], pair.values[0])] * self.ratio)


def coverage_problem(means: ArmMeans, cells: CellMoments, asked: Asked, method: str) -> str | None:
    """What is wrong, without the remedy; None if the method should hold its level."""
    if means.counts is None or (cells.modelled and method in _BY_LIKELIHOOD):
        return None
    compared, arms = asked.compared and len(means.arms) > 1, np.eye(len(means.arms))
    losses = {}
    for arm, group in means.cells(first_arm=int(compared)):
        pair = means.increment(arm, group) if compared else means.mean(arm, group)
        if pair.has_variance:
            used = None if method in _WITH_OWN_FREEDOM else _allowed_for(pair.df)
            signs = arms[arm] - compared * arms[0]
            losses[arm, group] = cells.loss(
                group, signs, asked.weights(pair), pair.covariance, used
            )
            if isinstance(pair.df, BarnardRubin):  # the moments count imputed values as patients
                losses[arm, group] /= max(1 - max(map(pair.df.share, asked.weights(pair))), 0.1)
    # Clusters and imputations have a cautious F test already.
    by_chi_square = asked.tested and means.df == math.inf and not means.posterior
    if by_chi_square and len(means.groups) > 1 and cells.test_size(asked.wtp[0]) > TOLERATED_SIZE:
        return (
            f"With {len(means.groups)} subgroups, and as few as {means.counts.min():,} patients in "
            "an arm of one, this test is likely to reject too often."
        )
    if max(losses.values(), default=0.0) <= TOLERATED_LOSS:
        return None
    arm, group = max(losses, key=losses.__getitem__)
    circumstances = _circumstances(means, cells, arm, group, compared)
    return f"With {circumstances}, these intervals are likely to cover too rarely."


def modifier_problem(means: ArmMeans, corrected: ArmMeans, wtp: Array) -> str | None:
    """The same at fixed values of covariates, judged by the small-sample method's own figures."""
    for cell in means.cells(first_arm=1):
        used, needed = means.increment(*cell), corrected.increment(*cell)
        for value in wtp[[0, -1]] if used.has_variance and needed.has_variance else ():
            own = needed.scalar(-1, value)
            if coverage_loss(own.skewness[1], own.df, used.scalar(-1, value).df) > TOLERATED_LOSS:
                levels = zip(means.by, means.groups[cell[1]], strict=True)
                where = ", ".join(f"{name} {level!r}" for name, level in levels)
                return f"Few patients inform {where}, so intervals are likely to cover too rarely."
    return None


def _allowed_for(df: Freedom) -> float | None:
    """The degrees of freedom by which the method already allows for a small sample."""
    own = df.complete if isinstance(df, BarnardRubin) else df
    # Clusters' own rule is finer than the prediction, so only skewness is left to judge.
    return own if isinstance(own, float | int) else None


def _circumstances(
    means: ArmMeans, cells: CellMoments, arm: int, group: int, compared: bool
) -> str:
    assert means.counts is not None
    sizes = sorted(means.counts[group, [arm, 0] if compared else [arm]].tolist())
    text = f"{' and '.join(f'{size:,}' for size in sizes)} patients"
    if len(means.arms) > 1:
        text += " in the arms" if compared else f" in arm {means.arms[arm]!r}"
    levels = zip(means.by, means.groups[group], strict=True)
    text += "".join(f" for {name} {level!r}" for name, level in levels)
    side = int(np.abs(cells.skewness).argmax())
    if abs(cells.skewness[side]) < _NOTABLE_SKEWNESS:
        return text
    df = means.df.complete if isinstance(means.df, BarnardRubin) else means.df
    whose = "clusters' mean " if isinstance(df, Satterthwaite) else ""
    return f"{text}, and {whose}{('costs', 'effects')[side]} of skewness {cells.skewness[side]:.1f}"
