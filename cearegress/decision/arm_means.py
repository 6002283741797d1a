"""The one answer that every model gives."""

import itertools
import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cearegress._arrays import Array
from cearegress.decision.coverage import CellMoments
from cearegress.inference.combinations import Joint, root
from cearegress.inference.freedom import BarnardRubin, Freedom, transformed
from cearegress.inference.small_sample import Corrections

# Differences below these shares of their standard error, and of the mean, are rounding.
_TIED_SE = 1e-8
_TIED_SHARE = 1e-14
# From here the correction moves a probability by less than the error of 2,000 draws.
_ENOUGH_DF = 50


@dataclass(frozen=True)
class Draws:
    """Bootstrap or posterior draws of the means, shaped (draws, groups, arms, 2).

    ``covariances`` holds each replicate's own covariance within each group, and ``second`` and
    ``third`` the moment sums of the patients' influences within each group.
    """

    values: Array
    covariances: Array | None = None
    second: Array | None = None
    third: Array | None = None
    posterior: bool = False


@dataclass(frozen=True)
class FirstStage:
    """What being assigned did to cost, to effect, and to the share who were treated.

    ``values`` is shaped (groups, 3), and ``covariance`` follows its flattened order.
    """

    values: Array
    covariance: Array

    def within(self, group: int) -> Joint:
        block = slice(3 * group, 3 * group + 3)
        return Joint(self.values[group], self.covariance[block, block])


@dataclass(frozen=True)
class ArmMeans:
    """Mean cost and effect of each arm in each subgroup, and their joint uncertainty.

    ``values`` is shaped (groups, arms, 2), with the control first and cost before effect, and
    ``covariance`` follows its flattened order. Without subgroups there is one group, labelled
    ``()``. ``counts`` is None when only differences from the control are known.
    ``profile(group, weights, null)`` is a likelihood-ratio test, attached only while it is used.

    ``unknown``, shaped (groups, arms, 2), marks each mean and then each increment whose variance
    cannot be estimated, and ``unknown_note`` says why. ``misfit`` says where the model departs
    from the subgroups' raw data; it is None until they have been compared.

    Two more are found when first needed: ``moments``, which predict the intervals' coverage, and
    ``small_sample``, the same means as that method sees them. Only those have ``corrections``,
    which run over (groups, arms, 3): means, increments, and increments less the first group's.
    Compliers' means have a ``first_stage``.
    """

    arms: tuple[Hashable, ...]
    by: tuple[Hashable, ...]
    groups: tuple[tuple[Any, ...], ...]
    counts: Array | None
    values: Array
    covariance: Array
    df: Freedom = math.inf
    draws: Draws | None = None
    profile: Callable[[int, Array, float], float] | None = None
    unknown: Array | None = None
    unknown_note: str = ""
    misfit: tuple[str, ...] | None = None
    moments: CellMoments | None = None
    small_sample: "ArmMeans | None" = None
    corrections: Corrections | None = None
    first_stage: FirstStage | None = None

    def __post_init__(self) -> None:
        if self.counts is not None and not self.posterior:
            object.__setattr__(self, "values", self._tied(self.values))
            if self.draws is not None:
                tied = replace(self.draws, values=self._tied(self.draws.values))
                object.__setattr__(self, "draws", tied)
        self.values.setflags(write=False)
        self.covariance.setflags(write=False)

    def _tied(self, values: Array) -> Array:
        """Make arms that differ only by rounding equal, or its sign would pick the quadrant."""
        groups, arms = self.values.shape[:2]
        own = np.einsum("gaigbi->gabi", self.covariance.reshape(groups, arms, 2, groups, arms, 2))
        for first, second in itertools.combinations(range(arms), 2):
            variance = own[:, first, first] + own[:, second, second] - 2 * own[:, first, second]
            slack = _TIED_SE * root(variance) + _TIED_SHARE * np.abs(self.values[:, first])
            gap = np.abs(values[..., second, :] - values[..., first, :])
            if (tied := (gap > 0) & (gap <= slack)).any():
                values = values.copy()
                values[..., second, :][tied] = values[..., first, :][tied]
        return values

    @property
    def posterior(self) -> bool:
        """Whether these are posterior means and covariances."""
        return self.draws is not None and self.draws.posterior

    def cells(self, first_arm: int = 0) -> Iterator[tuple[int, int]]:
        """Every (arm, group) position, in the order of the tables' rows."""
        for arm in range(first_arm, len(self.arms)):
            for group in range(len(self.groups)):
                yield arm, group

    def within(self, group: int) -> Joint:
        """All arms' means in one group."""
        width = 2 * len(self.arms)
        block = slice(group * width, (group + 1) * width)
        values, covariance = self.values[group].ravel(), self.covariance[block, block]
        draws, df = self.draws, transformed(self.df, np.eye(width, self.values.size, block.start))
        profile = None if self.profile is None else partial(self.profile, group)
        if draws is None:
            return Joint(values, covariance, df, profile=profile)
        moments = None
        if draws.second is not None and draws.third is not None:
            moments = (draws.second[group], draws.third[group])
        covariances = None if draws.covariances is None else draws.covariances[:, group]
        flat = draws.values[:, group].reshape(-1, width)
        return Joint(values, covariance, df, flat, covariances, moments, profile)

    def selector(self, arm: int) -> Array:
        """The matrix that picks one arm's cost and effect out of a group's means."""
        return np.eye(2 * len(self.arms))[2 * arm : 2 * arm + 2]

    def mean(self, arm: int, group: int) -> Joint:
        """One arm's cost and effect."""
        return self._pair(self.selector(arm), arm, group, 0)

    def increment(self, arm: int, group: int) -> Joint:
        """One arm's cost and effect less the control's."""
        pair = self._pair(self.selector(arm) - self.selector(0), arm, group, 1)
        return replace(pair, itt=self.first_stage.within(group)) if self.first_stage else pair

    def _pair(self, matrix: Array, arm: int, group: int, kind: int) -> Joint:
        pair = self.within(group).linear(matrix)
        if self.unknown is not None and self.unknown[group, arm, kind]:
            return Joint(pair.values, np.full((2, 2), np.nan), math.nan)
        return self._corrected(pair, arm, group, kind)

    def _corrected(self, pair: Joint, arm: int, group: int, kind: int) -> Joint:
        return self.corrections.applied(pair, (group, arm, kind)) if self.corrections else pair

    def departure_selector(self, arm: int, group: int) -> Array:
        """The matrix that takes the first group's increments from this group's, among all means."""
        groups = np.eye(len(self.groups))
        return np.kron(groups[group] - groups[0], self.selector(arm) - self.selector(0))

    def departure(self, arm: int, group: int) -> Joint:
        """One arm's increments in a group, less those in the first group."""
        everything = Joint(self.values.ravel(), self.covariance, self.df)
        pair = everything.linear(self.departure_selector(arm, group))
        if self.unknown is not None and self.unknown[[0, group], arm, 1].any():
            return Joint(pair.values, np.full((2, 2), np.nan), math.nan)
        return self._corrected(pair, arm, group, 2)

    def comparable(self, group: int) -> bool:
        """Whether every increment in the group has a variance."""
        return self.unknown is None or not self.unknown[group, :, 1].any()

    def draws_suffice(self, group: int) -> bool:
        """Whether the draws are as uncertain as the covariance says, and so give probabilities.

        Resampling few clusters understates the uncertainty, and imputing each resample once
        overstates it. Student's t with the corrected covariance then takes the draws' place.
        """
        if self.draws is None or self.posterior or self.df == math.inf:
            return self.draws is not None
        if isinstance(self.df, BarnardRubin):
            return False
        compared = range(1, len(self.arms))
        return all(self.increment(arm, group).fewest_df >= _ENOUGH_DF for arm in compared)
