"""The multi-centre model's columns, options, settings and own results, as they are saved."""

from dataclasses import dataclass, field
from typing import Any

from cearegress._arrays import Array
from cearegress.data.further import Further, role
from cearegress.estimation.fit import Settings


@dataclass(frozen=True)
class Centres(Further):
    """Each patient's centre."""

    centre: Any = role("Centres were given by {}.")

    @property
    def groups(self) -> Any:
        return self.centre


@dataclass(frozen=True)
class CentreOptions:
    """The priors: the scales of the SDs between centres, in patients' SDs, and on partitions."""

    heterogeneity: Array
    partition_prior: str


@dataclass(frozen=True, kw_only=True)
class CentreSettings(Settings):
    """The further keywords of `MultiCentreCEModel.fit`."""

    clustering: bool
    variances: str
    draws: int = field(repr=False)


@dataclass(frozen=True)
class Pool:
    """The posterior of centres that are pooled together: all of them, or those of one ``arm``.

    ``spread`` holds draws of the two SDs between centres and their correlation. ``effects`` holds
    draws of each centre's increments, or for one arm its means.
    """

    centres: Array
    partitions: Array
    probabilities: Array
    spread: Array
    sampled: bool
    effective: float
    rhat: float
    effects: Array
    arm: int | None = None


@dataclass(frozen=True)
class CentreDetails:
    """The pools, and the first stage's results by centre and arm.

    ``new_centre`` holds draws of a new centre's departure from the pooled means.
    """

    nested: bool
    pools: tuple[Pool, ...]
    new_centre: Array
    labels: tuple[Any, ...]
    counts: Array
    means: Array
    covariances: Array
    prior_scale: Array
    shared_variances: bool = False
    unequal_spread: tuple[str, ...] = ()
