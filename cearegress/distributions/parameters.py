"""Parameters, and the scales on which they are searched."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from cearegress.distributions import elementary
from cearegress.distributions.dual import Value, partial, variable

_Map = Callable[[Any], Any]

# Each link is (natural value to search scale, and back).
_LINKS: dict[str, tuple[_Map, _Map]] = {
    "identity": (lambda x: x, lambda x: x),
    "log": (np.log, elementary.exp),
    "log1p": (np.log1p, elementary.expm1),
    "logit": (special.logit, elementary.expit),
    "atanh": (np.arctanh, elementary.tanh),
    "asinh": (np.arcsinh, elementary.sinh),
    "reciprocal": (lambda x: -1 / x, lambda x: -1 / x),
}


@dataclass(frozen=True)
class Parameter:
    """A named parameter with an increasing link. ``limits`` are where a search stops."""

    name: str
    link: str
    limits: tuple[float, float] | None = None

    def linked(self, natural: Any) -> Any:
        """The value on the search scale."""
        return _LINKS[self.link][0](natural)

    def natural(self, linked: Value) -> Value:
        """The inverse of `linked`."""
        return _LINKS[self.link][1](linked)

    def slope(self, linked: Any) -> Any:
        """The derivative of `natural`."""
        return partial(self.natural(variable(linked, 0)), 0)

    @property
    def bounds(self) -> tuple[float, float]:
        """The limits on the search scale."""
        if self.limits is None:
            return -math.inf, math.inf
        return float(self.linked(self.limits[0])), float(self.linked(self.limits[1]))
