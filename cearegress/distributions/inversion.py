"""Invert increasing functions, a whole array at a time."""

from collections.abc import Callable

import numpy as np

from cearegress._arrays import Array
from cearegress.distributions.dual import Value, partial, plain, variable
from cearegress.exceptions import ConvergenceError

_MOST_STEPS = 300


def invert(function: Callable[[Value], Value], target: Array, start: Array) -> Array:
    """Solve ``function(x) = target`` over the real line, by Newton steps kept in a bracket."""
    x = np.array(np.broadcast_to(start, np.shape(target)), dtype=float)
    low, high = np.full_like(x, -np.inf), np.full_like(x, np.inf)
    last, done = np.full_like(x, np.inf), np.zeros(x.shape, dtype=bool)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            result = function(variable(x, 0))
            excess = plain(result) - target
            # A value that overflowed lies beyond the root, on the side of zero where x is.
            above = np.where(np.isnan(excess), x > 0, excess > 0)
            low, high = np.where(above, low, x), np.where(above, x, high)
            reach = 1 + np.abs(x)
            newton = x - np.clip(excess / partial(result, 0), -reach, reach)
            bracketed = np.isfinite(high - low)
            slow = bracketed & (np.abs(newton - x) > last / 2)
            fallback = np.where(bracketed, (low + high) / 2, x + np.where(above, -reach, reach))
            moved = np.where((low <= newton) & (newton <= high) & ~slow, newton, fallback)
            last = np.abs(moved - x)
            x = np.where(done, x, moved)
            done |= last <= 1e-11 * reach
            if done.all():
                return x
    raise ConvergenceError("A quantile could not be found. The parameters are too extreme.")
