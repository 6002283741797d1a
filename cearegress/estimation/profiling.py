"""Likelihood-ratio tests of arm means and parameters, for any model with a likelihood."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from cearegress._arrays import Array
from cearegress.data.subgroups import Subgroups
from cearegress.decision.arm_means import ArmMeans
from cearegress.distributions.parameters import Parameter
from cearegress.estimation.coordinates import Coordinates
from cearegress.estimation.predictor import Predictor
from cearegress.exceptions import ConvergenceError, MisfitWarning, warn
from cearegress.inference.combinations import Scalar
from cearegress.inference.optimise import inverse_curvature, maximise, without
from cearegress.inference.profile import profile_limits

# The penalty's curvature, relative to the likelihood's own across the constraint.
_STIFFNESS = 10.0

Constraint = Callable[[Array], tuple[float, Array]]


class Surface(Protocol):
    """A log-likelihood and its maximum."""

    coordinates: Coordinates
    top: Array

    @property
    def curvature(self) -> Array:
        """Minus the Hessian at the maximum."""

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """The log-likelihood, up to a constant, and its gradient, for a batch of points."""


class _Solution(NamedTuple):
    x: Array
    multiplier: float
    curvature: Array


class Profile:
    """Maximises a likelihood under one constraint at a time."""

    def __init__(self, surface: Surface) -> None:
        self._surface, self._coordinates = surface, surface.coordinates
        self._height = float(surface.evaluate(surface.top[None])[0][0])
        held = self._coordinates.held(surface.top[None])
        self._covariance = inverse_curvature(surface.curvature[None], held)[0]
        self._curvature = without(surface.curvature[None], held)[0]
        self._last: tuple[float, _Solution] | None = None

    def variance(self, constraint: Constraint) -> float:
        """The model-based variance of the constrained function."""
        slope = constraint(self._surface.top)[1]
        return float(slope @ self._covariance @ slope)

    def signed_root(self, constraint: Constraint, null: float, variance: float) -> float:
        """The signed root of twice the fall in log-likelihood when the function equals ``null``."""
        top = self._surface.top
        value, slope = constraint(top)
        if variance <= 0 or value == null:
            return math.copysign(math.inf, value - null) if value != null else 0.0
        se = math.sqrt(variance)
        statistic = (value - null) / se

        def standardised(x: Array) -> tuple[float, Array]:
            value, slope = constraint(x)
            return (value - null) / se, slope / se

        start = _Solution(
            top, statistic, self._curvature + _STIFFNESS * np.outer(slope, slope) / variance
        )
        if self._last is not None and abs(self._last[0] - statistic) < abs(statistic) / 2:
            # A search for a limit asks about nearly the same point again and again.
            stretch, last = statistic / self._last[0], self._last[1]
            start = _Solution(
                top + stretch * (last.x - top), stretch * last.multiplier, last.curvature
            )
        height, solution = self._constrained(standardised, start)
        self._last = None if solution is None else (statistic, solution)
        return math.copysign(math.sqrt(2 * max(self._height - height, 0.0)), statistic)

    def _constrained(self, miss: Constraint, start: _Solution) -> tuple[float, _Solution | None]:
        """The maximum where ``miss`` is zero, by the augmented Lagrangian method."""
        x, multiplier, curvature = start
        penalty = _STIFFNESS
        seen: list[Any] = []

        def objective(points: Array, *_: object) -> tuple[Array, Array, Array]:
            height, gradient = self._surface.evaluate(points)
            gap, slope = miss(points[0])
            seen[:] = points[0], gap, slope
            height = height - gap * (multiplier + penalty * gap / 2)
            return height, gradient - (multiplier + penalty * gap) * slope, np.empty(0)

        bounds = self._coordinates.lower, self._coordinates.upper
        for attempt in range(30):
            found = maximise(
                objective, x[None], *bounds, tolerance=1e-6, maxiter=300, curvature=curvature
            )
            x, curvature, height = found.x[0], found.curvature[0], float(found.value[0])
            gap = float(seen[1] + seen[2] @ (x - seen[0]))
            multiplier += (penalty + 1) * gap
            if found.converged[0] and abs(gap) < 3e-3:
                # Correct for the remaining violation of the constraint, to second order.
                height -= (penalty + 1) * gap**2 / 2
                reusable = penalty == _STIFFNESS
                return height, _Solution(x, multiplier, curvature) if reusable else None
            # Any penalised maximum bounds the constrained one, which is enough far outside.
            if found.converged[0] and self._height - height > 700:
                return height, None
            if not found.converged[0]:
                x = x if np.isfinite(height) else self._surface.top
                curvature = self._curvature + penalty * np.outer(*[miss(x)[1]] * 2)
            elif attempt >= 3:
                curvature = curvature + 2 * penalty * np.outer(seen[2], seen[2])
                penalty *= 3
        raise ConvergenceError(
            "The likelihood could not be maximised under a constraint, so there is no profile "
            "interval. Use a bootstrap method, or a simpler model."
        )

    def parameter(self, position: int, estimate: Scalar) -> Scalar:
        """``estimate``, able to give its profile limits. They are found on the link's scale."""
        coordinates = self._coordinates
        row, offset = coordinates.transform[position], coordinates.origin[position]
        link = coordinates.linked.get(position, Parameter("", "identity"))

        def constraint(x: Array) -> tuple[float, Array]:
            return float(offset + row @ x), row

        def limits(critical: float) -> tuple[float, float]:
            # A parameter held on a bound has no variance, but still has a profile.
            variance = self.variance(constraint) or 0.01
            found = profile_limits(
                lambda null: self.signed_root(constraint, null, variance),
                constraint(self._surface.top)[0],
                math.sqrt(variance),
                critical,
                link.bounds,
            )
            return float(link.natural(found[0])), float(link.natural(found[1]))

        return replace(estimate, profile_limits=limits)

    def means(
        self, means: ArmMeans, predictor: Predictor, groups: Subgroups, averaging: Array
    ) -> ArmMeans:
        """``means``, able to test its own linear combinations.

        The likelihood takes the covariates as fixed. ``averaging`` is the covariance that their
        sampling adds within each group; the statistic is shrunk to allow for it.
        """
        shares = [(groups.member == g)[None] / n for g, n in enumerate(np.bincount(groups.member))]

        def averages(group: int, x: Array) -> tuple[Array, Array]:
            params = self._coordinates.params(x[None])
            slopes = predictor.average_jacobian(params, shares[group]).reshape(-1, len(x))
            values = predictor.average(params, shares[group]).ravel()
            return values, slopes @ self._coordinates.jacobian(x[None])[0]

        at_top = [averages(group, self._surface.top) for group in range(len(shares))]

        def combination(group: int, weights: Array, x: Array) -> tuple[float, Array]:
            values, slopes = at_top[group] if x is self._surface.top else averages(group, x)
            return float(weights @ values), weights @ slopes

        def test(group: int, weights: Array, null: float) -> float:
            constraint = partial(combination, group, weights)
            variance, extra = self.variance(constraint), weights @ averaging[group] @ weights
            shrink = math.sqrt(variance / (variance + extra)) if extra > 0 else 1.0
            return shrink * self.signed_root(constraint, null, variance) if shrink else 0.0

        ratios = []
        for arm, group in means.cells(first_arm=min(1, len(means.arms) - 1)):
            for weights in means.selector(arm) - (means.selector(0) if arm else 0):
                own = self.variance(partial(combination, group, weights))
                own += weights @ averaging[group] @ weights
                ratios.append(means.within(group).scalar(*weights).se / math.sqrt(own))
        if not 0.75 <= min(ratios) <= max(ratios) <= 1.25:
            warn(
                "Profile limits trust the model's own variance, but a robust standard error is "
                f"{max(ratios, key=lambda r: abs(r - 1)):.2f} times the model's. "
                "Use 'fieller', 'wald' or a bootstrap method.",
                MisfitWarning,
            )
        return replace(means, profile=test)
