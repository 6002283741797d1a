"""Digits that suit both thousands of pounds and hundredths of a QALY."""

import math
from collections.abc import Callable, Iterable

Format = Callable[[float], str]


def _decimals(size: float, digits: int) -> int:
    if not math.isfinite(size) or size == 0:
        return 0
    return max(0, digits - 1 - math.floor(math.log10(abs(size))))


def _fixed(value: float, decimals: int) -> str:
    if math.isnan(value):
        return "undefined"
    if decimals > 8 or 1e15 <= abs(value) < math.inf:
        return f"{value:.4g}"
    return f"{value:z,.{decimals}f}"


def significant(value: float, digits: int = 4) -> str:
    """At least ``digits`` significant digits, and every digit before the point."""
    return _fixed(value, _decimals(value, digits))


def to_precision_of(standard_errors: Iterable[float], digits: int = 3) -> Format:
    """A format that shows the smallest standard error to this many digits."""
    sizes = [se for se in standard_errors if 0 < se < math.inf]
    if not sizes:
        return significant
    # A standard error that is only rounding noise must not set the digits.
    decimals = _decimals(min(se for se in sizes if se > 1e-6 * max(sizes)), digits)
    return lambda value: _fixed(value, decimals)


def probability(value: float) -> str:
    """A probability or p-value, never rounded to certainty."""
    if math.isnan(value):
        return "undefined"
    return "<0.001" if value < 0.0005 else ">0.999" if value >= 0.9995 else f"{value:.3f}"


def money(value: float) -> str:
    """A number that the user chose, such as a willingness to pay, in full."""
    return f"{value:,.12g}"


def limits(number: Format, lower: float, upper: float) -> str:
    """An interval."""
    return f"[{number(lower)}, {number(upper)}]"


def level(alpha: float) -> str:
    """A confidence level."""
    return f"{100 * (1 - alpha):g}%"
