"""The one answer that every model gives."""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cearegress._arrays import Array
from cearegress.inference.estimates import Joint
from cearegress.inference.freedom import Freedom, transformed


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
class ArmMeans:
    """Mean cost and effect of each arm in each subgroup, and their joint uncertainty.

    ``values`` is shaped (groups, arms, 2), with the control first and cost before effect, and
    ``covariance`` follows its flattened order. Without subgroups there is one group, labelled
    ``()``. ``counts`` is None when only differences from the control are known.
    ``profile(group, weights, null)`` is a likelihood-ratio test, attached only while it is used.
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

    def __post_init__(self) -> None:
        self.values.setflags(write=False)
        self.covariance.setflags(write=False)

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
        return self.within(group).linear(self.selector(arm))

    def increment(self, arm: int, group: int) -> Joint:
        """One arm's cost and effect less the control's."""
        return self.within(group).linear(self.selector(arm) - self.selector(0))
