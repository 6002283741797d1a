"""Notice values that are more likely codes for "missing" than measurements."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np

from cearegress._arguments import listing
from cearegress._arrays import Array
from cearegress.exceptions import SuspectValueWarning, warn

_NINES = [10**digits - 1 for digits in range(2, 10)]
# Questionnaires count down from a run of nines, or repeat a digit, for their kinds of "missing".
_LONG_CODES = [code for n in _NINES for code in (n, n - 1, n - 2, n // 9 * 8, n // 9 * 7)]
_CODES = frozenset([-1, -7, -8, -9, 9, *_LONG_CODES, *(-code for code in _LONG_CODES)])
# These can hide inside the range of costs. 99 and 999 are too common as prices.
_HIDDEN_AMONG_COSTS = (-99, -999, -9999, 9999, 99_999, 999_999)
_FEWEST_IN_A_PILE = 3


def missing_code_notes(name: Hashable, values: Array, costs: bool = True) -> list[str]:
    """Warn of `missing_codes`, and return the message."""
    return [warn(message, SuspectValueWarning) for message in missing_codes(name, values, costs)]


def codes_in_columns(
    columns: Mapping[Any, Any],
    costs: Collection[Hashable],
    ranges: Mapping[Any, tuple[float, float]] | None = None,
) -> tuple[str, ...]:
    """`missing_codes` for each column of numbers; those named in ``costs`` are money.

    Any ``ranges`` that are already known spare most columns a search.
    """
    sound = {name for name, ends in (ranges or {}).items() if _CODES.isdisjoint(ends)} - {*costs}
    numbers = {
        name: own
        for name, own in columns.items()
        if isinstance(own, np.ndarray) and name not in sound
    }
    return tuple(
        m for name, own in numbers.items() for m in missing_codes(name, own, name in costs)
    )


def missing_codes(name: Hashable, values: Array, costs: bool) -> list[str]:
    """A message if a column holds codes such as -99 that its other values do not account for.

    Parameters
    ----------
    name : str
        The column, for the message.
    values : ndarray
        Its numbers, with NaN where they are missing.
    costs : bool
        Whether they are amounts of money, among which a negative one or a pile-up is unusual.
    """
    if values.dtype.kind not in "if" or not len(values):
        return []
    codes = _codes_at_the_ends(values, costs)
    if costs:
        codes |= {code for code in _HIDDEN_AMONG_COSTS if _piles_up(values, code)}
    if not codes:
        return []
    shown = sorted(map(int, codes))
    count = int(np.isin(values, shown).sum())
    message = (
        f"Column {name!r} holds {listing(shown)} in {count:,} row{'s' * (count > 1)}, which looks "
        "like a code for a missing value but is taken as a number. If it is a code, pass "
        f"missing={shown} to read_trial, or replace it with NaN."
    )
    return [message]


def _codes_at_the_ends(values: Array, costs: bool) -> set[float]:
    """The most extreme values, if they are codes and stand apart from the rest."""
    if not {np.fmin.reduce(values), np.fmax.reduce(values)} & _CODES:
        return set()
    levels = np.unique(values[~np.isnan(values)])
    ordinary = levels[~np.isin(levels, list(_CODES))]
    if len(ordinary) < 2:
        return set()
    low, high = ordinary[0], ordinary[-1]
    # A score in whole points may well reach -1 or 9.
    is_score = not costs and not (ordinary % 1).any()
    codes = set()
    for code in levels[(levels < low) | (levels > high)].tolist():
        if is_score and (code == -1 or (code == 9 and len(ordinary) > 2)):
            continue
        far = max(low - code, code - high) > high - low
        if far or (code < 0 <= low and (costs or code != -1)):
            codes.add(code)
    return codes


def _piles_up(values: Array, code: int) -> bool:
    """Whether the code is commoner than any other value of about its size."""
    count = np.count_nonzero(values == code)
    if count < _FEWEST_IN_A_PILE:
        return False
    others = values[(np.abs(values - code) < abs(code) / 2) & ~np.isin(values, list(_CODES))]
    return bool(count > np.unique(others, return_counts=True)[1].max(initial=0))
