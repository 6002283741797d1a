"""The coordinates in which a likelihood is searched."""

import numpy as np

from cearegress._arrays import Array
from cearegress.distributions.parameters import Parameter


class Coordinates:
    """Well-scaled coordinates x: parameters are links of ``origin + transform @ x``."""

    def __init__(self, origin: Array, transform: Array, linked: dict[int, Parameter]) -> None:
        self.origin, self.transform, self.linked = origin, transform, linked
        self.lower, self.upper = np.full((2, len(origin)), [[-np.inf], [np.inf]])
        for position, parameter in linked.items():
            self.lower[position], self.upper[position] = parameter.bounds

    def params(self, x: Array) -> Array:
        """The parameters at points shaped (batch, coordinates)."""
        params = self.origin + x @ self.transform.T
        for position, parameter in self.linked.items():
            params[:, position] = parameter.natural(x[:, position])
        return params

    def locate(self, params: Array) -> Array:
        """The inverse of `params`. What rounding left beside a bound is put back on it."""
        straight = params - self.origin
        x = np.linalg.solve(self.transform, straight.T).T
        with np.errstate(divide="ignore", invalid="ignore"):
            for position, parameter in self.linked.items():
                x[:, position] = parameter.linked(params[:, position])
        for bound in (self.lower, self.upper):
            x = np.where(np.abs(x - np.where(np.isinf(bound), np.nan, bound)) < 1e-10, bound, x)
        return x

    def jacobian(self, x: Array) -> Array:
        """The derivatives of `params`, shaped (batch, parameters, coordinates)."""
        jacobian = np.repeat(self.transform[None], len(x), axis=0)
        for position, parameter in self.linked.items():
            jacobian[:, position, position] = parameter.slope(x[:, position])
        return jacobian

    def held(self, x: Array) -> Array:
        """Which coordinates are on a bound."""
        return (x <= self.lower) | (x >= self.upper)
