"""Recognise a value that only rounding keeps apart from the one that was meant."""

from collections.abc import Iterable

import numpy as np

from cearegress._arrays import Array

# Stata and many extracts store single precision, where 2.3 is 2.29999995. The error outlives a
# conversion to double precision, so the dtype cannot be relied on to show it. Two units in the
# last place allow for one further operation, such as a change of unit.
ROUNDING = 2 * float(np.finfo(np.float32).eps)


def nearly_equal(values: Array | float, target: Array | float) -> Array:
    """Which values equal the target, to single precision. Missing values equal nothing."""
    return np.asarray(np.abs(values - target) <= ROUNDING * np.abs(target))


def snapped(values: Array, landmarks: Iterable[Array | float]) -> Array:
    """The values, with each that nearly equals a landmark put exactly on it.

    A landmark is one number, such as a horizon, or an array that broadcasts against the values.
    """
    for landmark in landmarks:
        values = np.where(nearly_equal(values, landmark), landmark, values)
    return values
