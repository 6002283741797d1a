"""Copulas and their rotations. Probabilities go in and come out as logits."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from cearegress._arrays import Array
from cearegress.distributions.copulas.archimedean import Clayton, Frank, Gumbel, Joe
from cearegress.distributions.copulas.elliptical import Gaussian, Student
from cearegress.distributions.copulas.family import Family, Independence, OneSided
from cearegress.distributions.dual import Value
from cearegress.distributions.elementary import softplus
from cearegress.distributions.inversion import invert
from cearegress.distributions.parameters import Parameter


class Extent(IntEnum):
    """What an observation says of its probability u: a point, or an interval that ends there."""

    BELOW = -1
    POINT = 0
    ABOVE = 1


@dataclass(frozen=True)
class Copula:
    """A family with neither, one or both of its variables reflected."""

    family: Family
    flip_u: bool = False
    flip_v: bool = False

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.family.parameters

    @property
    def one_sided(self) -> bool:
        """Whether only one sign of dependence is possible."""
        return isinstance(self.family, OneSided)

    @property
    def sign(self) -> int:
        """What the rotation does to the sign of the dependence."""
        return 1 if self.flip_u == self.flip_v else -1

    def log_probability(
        self,
        u: Value,
        v: Value,
        params: Sequence[Value],
        u_extent: int = Extent.POINT,
        v_extent: int = Extent.POINT,
    ) -> Value:
        """The log of the density, an h-function or a quadrant's mass, as the extents ask."""
        if self.flip_u:
            u, u_extent = -u, -u_extent
        if self.flip_v:
            v, v_extent = -v, -v_extent
        if u_extent and v_extent:
            return self.family.log_quadrant(u, v, params, u_extent > 0, v_extent > 0)
        if v_extent:
            return -softplus(int(v_extent) * self.family.conditional(u, v, params))
        if u_extent:
            return -softplus(int(u_extent) * self.family.conditional(v, u, params))
        return self.family.log_density(u, v, params)

    def conditional_quantile(self, u: Array, level: Array, params: Sequence[Array]) -> Array:
        """The v at which P(V <= v | U = u) has the logit ``level``."""
        u, sign = -u if self.flip_u else u, -1 if self.flip_v else 1
        target = sign * level + np.zeros_like(u)
        return sign * invert(lambda v: self.family.conditional(u, v, params), target, target)

    def sample(
        self, size: int, params: Sequence[Array], generator: np.random.Generator
    ) -> tuple[Array, Array]:
        """Random pairs (u, v)."""
        u, level = generator.logistic(size=(2, size))
        return u, self.conditional_quantile(u, level, params)

    def tau(self, theta: Array) -> Array:
        """Kendall's tau."""
        return self.sign * self.family.tau(np.asarray(theta, dtype=float))

    def theta(self, tau: float) -> float:
        """The first parameter for this tau, or its nearest limit."""
        return self.family.theta(self.sign * tau)


# Counter-clockwise rotations of the unit square.
_ROTATIONS = {"": (False, False), "90": (True, False), "180": (True, True), "270": (False, True)}

COPULAS: dict[str, Copula] = {
    "independence": Copula(Independence()),
    "gaussian": Copula(Gaussian()),
    "student": Copula(Student()),
    "frank": Copula(Frank()),
    **{
        name + angle: Copula(family, *flips)
        for name, family in (("clayton", Clayton()), ("gumbel", Gumbel()), ("joe", Joe()))
        for angle, flips in _ROTATIONS.items()
    },
}


def opposite_rotations(name: str) -> list[str]:
    """The rotations of a family that take the other sign of dependence."""
    own = COPULAS[name]
    return [k for k, item in COPULAS.items() if item.family is own.family and item.sign != own.sign]
