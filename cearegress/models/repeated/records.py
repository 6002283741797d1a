"""The repeated-measures model's columns, options and own results, as they are saved."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

from cearegress._arrays import Array
from cearegress.data.further import Further


@dataclass(frozen=True)
class VisitValues(Further):
    """The modelled columns, costs first, with NaN where they are missing.

    ``lived`` is the share of each cell's time that the patient was alive: 0 or 1 for a utility,
    and anything between for a cost's period. It is None if nobody died.
    """

    values: Any = None
    lived: Any = None
    position: Any = None


@dataclass(frozen=True)
class Endpoint:
    """The costs' or the utilities' columns, their times, and their weights in the total.

    ``baseline`` says how the first column enters, or is None if there is none at time 0. As an
    "outcome" it has only the design's ``shared_terms``, which do not involve the arm. As a
    "covariate" it is the design's column ``own_term``.
    """

    columns: tuple[Hashable, ...]
    times: tuple[float, ...]
    weights: tuple[float, ...]
    baseline: str | None
    shared_terms: tuple[int, ...] = ()
    own_term: int | None = None

    @property
    def modelled(self) -> range:
        """The positions of the columns that are in the likelihood."""
        return range(self.baseline == "covariate", len(self.columns))


@dataclass(frozen=True)
class RepeatedOptions:
    """The cost's endpoint and the effect's, whether arms share a covariance, and death's column."""

    endpoints: tuple[Endpoint, ...]
    share_covariance: bool = False
    death: Hashable | None = None

    @property
    def cells(self) -> list[tuple[int, int]]:
        """For each modelled column, its endpoint and its position there."""
        return [(side, visit) for side, own in enumerate(self.endpoints) for visit in own.modelled]

    @property
    def columns(self) -> list[Hashable]:
        """The names of the modelled columns."""
        return [self.endpoints[side].columns[visit] for side, visit in self.cells]


@dataclass(frozen=True)
class RepeatedDetails:
    """The columns' covariances, one for each arm or one for all, and who was observed.

    ``observed`` counts patients by arm and modelled column.
    """

    sigma: Array = field(repr=False)
    iterations: int
    observed: Array
    incomplete: int
