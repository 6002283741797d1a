"""The records that say how a sample is censored, and who is."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from cearegress._arrays import Array
from cearegress.data.further import Further, role

# The key of the equation that holds the covariates of a Cox model of censoring.
CENSORING = "censoring"


@dataclass(frozen=True)
class CensoringPlan:
    """The kind of censoring and, for loss to follow-up, its horizon and any periods' ends.

    If the effect is restricted survival, ``longest`` is its value for those who reach the horizon.
    """

    kind: Literal["follow-up", "own scale"] | None = None
    horizon: float = np.inf
    cuts: Array | None = None
    longest: float | None = None

    @property
    def by_time(self) -> bool:
        """Whether the end of follow-up cuts both outcomes short together."""
        return self.kind == "follow-up"

    @property
    def ends(self) -> Array:
        """The ends of the periods; without periods, the horizon."""
        return np.array([self.horizon]) if self.cuts is None else self.cuts


@dataclass(frozen=True)
class CensoringColumns(Further):
    """Each patient's follow-up, or flags of the values that are whole.

    ``unrecorded`` marks complete patients whose totals are missing.
    """

    time: Any = role("Follow-up time was {}.")
    event: Any = role("Deaths were marked by {}.")
    strata: Any = role("Censoring was estimated within each arm and level of {}.")
    cost_observed: Any = role("Uncensored costs were marked by {}.")
    effect_observed: Any = role("Uncensored effects were marked by {}.")
    cost_periods: Any = None
    effect_periods: Any = None
    unrecorded: Any = None

    @property
    def observed(self) -> tuple[Any, Any]:
        """The flags of the cost and of the effect."""
        return self.cost_observed, self.effect_observed

    @property
    def periods(self) -> tuple[Array | None, Array | None]:
        """What accrued in each period, for the cost and for the effect."""
        return self.cost_periods, self.effect_periods

    def recorded(self, side: int) -> Array | None:
        """Who has this outcome, if some complete patients lack their totals."""
        return (
            None if self.unrecorded is None or self.periods[side] is not None else ~self.unrecorded
        )
