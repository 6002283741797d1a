"""Forward-mode derivatives, so that each density is written once and its scores are exact."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from cearegress._arrays import Array

# An array, a float or a `Dual`. Functions of plain values skip all work on derivatives.
Value: TypeAlias = Any
Slope: TypeAlias = Array | float | Callable[[], Any]

_ONE = 1.0


class Dual:
    """An array with its elementwise derivatives in each of the inputs that it depends on."""

    __slots__ = ("partials", "value")
    __array_ufunc__ = None  # makes NumPy defer to the reflected operators below

    def __init__(self, value: Any, partials: dict[int, Any]) -> None:
        self.value, self.partials = value, partials

    def __add__(self, other: Value) -> Value:
        return chain(self.value + plain(other), (self, _ONE), (other, _ONE))

    def __sub__(self, other: Value) -> Value:
        partials = dict(self.partials)
        if isinstance(other, Dual):
            for key, partial in other.partials.items():
                partials[key] = partials[key] - partial if key in partials else -partial
        return Dual(self.value - plain(other), partials)

    def __rsub__(self, other: Value) -> Value:
        return chain(other - self.value, (self, -1.0))

    def __neg__(self) -> Value:
        return chain(-self.value, (self, -1.0))

    def __mul__(self, other: Value) -> Value:
        return chain(self.value * plain(other), (self, plain(other)), (other, self.value))

    def __truediv__(self, other: Value) -> Value:
        return self * (1 / other)

    def __rtruediv__(self, other: Value) -> Value:
        quotient = other / self.value
        return chain(quotient, (self, -quotient / self.value))

    __radd__ = __add__
    __rmul__ = __mul__


def variable(value: Any, key: int) -> Dual:
    """An input, whose derivatives are filed under ``key``."""
    return Dual(value, {key: _ONE})


def plain(x: Value) -> Any:
    """The value without its derivatives."""
    return x.value if isinstance(x, Dual) else x


def partial(x: Value, key: int) -> Any:
    """The derivative in one input."""
    return x.partials.get(key, 0.0) if isinstance(x, Dual) else 0.0


def chain(value: Any, *arguments: tuple[Value, Slope]) -> Value:
    """A function's value, given each argument and the slope in it (or a way to compute that)."""
    partials: dict[int, Any] = {}
    for argument, slope in arguments:
        if not isinstance(argument, Dual):
            continue
        factor = slope() if callable(slope) else slope
        for key, inner in argument.partials.items():
            term = inner if factor is _ONE else factor if inner is _ONE else factor * inner
            partials[key] = partials[key] + term if key in partials else term
    return Dual(value, partials) if partials else value


def where(condition: Any, chosen: Value, other: Value) -> Value:
    """`numpy.where`, for values with derivatives."""
    keys = {key for x in (chosen, other) if isinstance(x, Dual) for key in x.partials}
    value = np.where(condition, plain(chosen), plain(other))
    partials = {k: np.where(condition, partial(chosen, k), partial(other, k)) for k in keys}
    return Dual(value, partials) if partials else value


def differenced(function: Callable[[Any], Any], at: Any, step: Any) -> Any:
    """A central difference, for the few shape derivatives that have no closed form."""
    return (function(at + step) - function(at - step)) / (2 * step)
