"""The options and diagnostics of a weighted analysis. They hold no patient's values."""

from dataclasses import dataclass, field

from cearegress._arrays import Array
from cearegress.data.censoring import CensoringPlan
from cearegress.estimation.censoring import CensoredArm
from cearegress.estimation.families import GLMOptions

PROPENSITY = "propensity"
ESTIMANDS = ("ate", "att", "ato")


@dataclass(frozen=True)
class WeightingOptions:
    """``target`` is the position of the arm whose patients the ATT describes.

    ``trimmed`` counts each arm's patients with a propensity below ``trim``. ``interacted`` names
    factors whose products with the propensity's columns were added after its formula.
    """

    estimand: str
    target: int
    families: GLMOptions
    censoring: CensoringPlan
    trim: float | None = None
    trimmed: tuple[int, ...] = ()
    interacted: tuple[str, ...] = field(default=(), repr=False)


@dataclass(frozen=True)
class WeightingDetails:
    """The overall diagnostics, as `diagnostics.balance` and `diagnostics.overlap` give them."""

    balance: Array
    overlap: Array
    censoring: tuple[CensoredArm, ...] = ()
