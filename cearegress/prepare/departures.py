"""Shifts and scales of imputed values, for data that are missing not at random."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import check_number, listing
from cearegress._arrays import Array
from cearegress.data.columns import is_missing, read_numbers
from cearegress.data.precision import ROUNDING
from cearegress.exceptions import CEAError, DataError, SuspectValueWarning, warn
from cearegress.io.lookup import get_column
from cearegress.prepare.deaths import Deaths
from cearegress.prepare.imputation import arms_of
from cearegress.prepare.visits import UNBOUNDED

_FULL_HEALTH = 1 + ROUNDING


def _in_words(amounts: Any) -> str:
    if not isinstance(amounts, Mapping):
        return str(amounts)
    return " and ".join(f"{amount} in arm {arm}" for arm, amount in amounts.items())


class Departure:
    """Changes to the imputed values of living patients, within any bounds.

    This is the pattern-mixture adjustment of Leurent et al. (2018), cited in `tipping_point`.
    """

    def __init__(
        self,
        data: pd.DataFrame,
        treatment: Hashable | None,
        shift: Any,
        scale: Any,
        bounds: Any = None,
        deaths: Deaths | None = None,
    ) -> None:
        arms, arm = arms_of(data, treatment)
        self._data, self._deaths = data, deaths or Deaths(data, None, None)
        self._changes: dict[Hashable, Array] = {}
        self._amounts: list[tuple[Hashable, str]] = []
        for side, (label, given) in enumerate((("scale", scale), ("shift", shift))):
            if given is not None and not isinstance(given, Mapping):
                raise CEAError(
                    f"{label} must map columns to a number, or to a number for each arm."
                )
            for name, amounts in (given or {}).items():
                missing = is_missing(get_column(data, name)) & ~self._deaths.after(name)
                if not missing.any():
                    living = " among the living" * (name in self._deaths.spans)
                    raise DataError(
                        f"Column {name!r} has no missing values{living} to {label}. Name one that "
                        "has."
                    )
                self._amounts.append((name, f"{label} of {_in_words(amounts)}"))
                change = self._changes.setdefault(
                    name, np.repeat([[1.0], [0.0]], len(data), axis=1)
                )
                for key, amount in (
                    amounts if isinstance(amounts, Mapping) else dict.fromkeys(arms, amounts)
                ).items():
                    if key not in arms:
                        raise CEAError(f"{label} names {key!r}, but the arms are {listing(arms)}.")
                    change[side, missing & (arm == arms.index(key))] = check_number(label, amount)
        if bounds is not None and not isinstance(bounds, Mapping):
            raise CEAError("bounds must map columns to limits, as in bounds={'u12': (None, 1)}.")
        self._bounds = {name: self._limits(name, pair) for name, pair in (bounds or {}).items()}

    def _limits(self, name: Hashable, pair: Any) -> tuple[float, float]:
        if name not in self._changes:
            raise CEAError(
                f"bounds names {name!r}, which is not shifted or scaled. Leave it out: unchanged "
                "imputations are always values that were observed."
            )
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise CEAError(f"The bounds of {name!r} must be a pair like (None, 1), not {pair!r}.")
        low, high = (
            end if limit is None or limit == end else check_number("bounds", limit)
            for limit, end in zip(pair, (-np.inf, np.inf), strict=True)
        )
        values = read_numbers(self._data[name])[~self._deaths.after(name)]
        outside = (values < low - ROUNDING * abs(low)) | (values > high + ROUNDING * abs(high))
        if outside.any():
            raise DataError(
                f"Column {name!r} holds the observed value {values[outside][0]:g}, outside its "
                f"bounds {pair!r}. Widen them, with the lower one first, or correct the value."
            )
        return low, high

    def _changed(self, table: pd.DataFrame, name: Hashable, rows: Array | slice) -> list[Array]:
        """A column with its changes, before and after it is cut to its bounds."""
        values, (scale, shift) = read_numbers(table[name]), self._changes[name][:, rows]
        if np.isnan(values[~self._deaths.after(name)[rows]]).any():
            raise DataError(
                f"Column {name!r} was not imputed, so it cannot be shifted. Add it to columns."
            )
        moved = values * scale + shift
        within = moved.clip(*self._bounds.get(name, (-np.inf, np.inf)))
        return [moved, np.where(moved == values, values, within)]

    def applied(self, table: pd.DataFrame, rows: Array | slice = slice(None)) -> pd.DataFrame:
        """A completed table of these rows of the data, with its imputed values changed."""
        table = table.copy(deep=False)
        for name in self._changes:
            table[name] = self._changed(table, name, rows)[1]
        return table

    def cut(self, tables: Sequence[pd.DataFrame]) -> dict[Hashable, int]:
        """How many values of each bounded column `applied` cuts, in all these tables together."""
        counts = dict.fromkeys(self._bounds, 0)
        for name in counts:
            for table in tables:
                moved, within = self._changed(table, name, slice(None))
                counts[name] += int((np.abs(moved - within) > 0).sum())
        return counts

    def described(self, tables: Sequence[pd.DataFrame]) -> list[str]:
        """What `applied` does to these tables."""
        notes = [f"Imputed values of {name} have a {amount}." for name, amount in self._amounts]
        for name, count in self.cut(tables).items():
            (scale, shift), (low, high) = self._changes[name], self._bounds[name]
            changed = len(tables) * np.count_nonzero((scale != 1) | (shift != 0))
            notes.append(
                f"Imputed values of {name} were then kept between {low:g} and {high:g}, which cut "
                f"{count:,} of the {changed:,} changed in all imputations together."
            )
        return notes

    def _past_ceiling(self, changed: Sequence[pd.DataFrame]) -> str | None:
        """Say so, if tables from `applied` exceed 1 in a column that could be a utility."""
        for name in self._changes:
            if name in self._bounds or (read_numbers(self._data[name]) > _FULL_HEALTH).any():
                continue
            if any(str(name) in table.attrs.get(UNBOUNDED, ()) for table in changed):
                continue  # normal imputations pass 1 unshifted, and cutting them would bias them
            highest = max(np.nanmax(read_numbers(table[name])) for table in changed)
            if highest > _FULL_HEALTH:
                amounts = " and ".join(text for own, text in self._amounts if own == name)
                return (
                    f"The {amounts} takes imputed values of {name!r} up to {highest:.4g}, but no "
                    f"utility is above 1. Pass bounds={{{name!r}: (None, 1)}} to cut them there, "
                    "or make the change smaller."
                )
        return None

    def ceiling_notes(self, changed: Sequence[pd.DataFrame]) -> list[str]:
        """Warn if tables from `applied` hold what seem to be impossible utilities."""
        problem = self._past_ceiling(changed)
        return [] if problem is None else [warn(problem, SuspectValueWarning)]

    @contextmanager
    def blamed(self, changed: Sequence[pd.DataFrame]) -> Iterator[None]:
        """Name the shift, if an analysis refuses these tables and it took a utility above 1."""
        try:
            yield
        except DataError as error:
            if "is above 1" in str(error) and (problem := self._past_ceiling(changed)):
                raise DataError(problem) from None
            raise
