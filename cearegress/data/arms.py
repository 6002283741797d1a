"""Validate the treatment column and put its control first."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import listing, suggestion
from cearegress._arrays import Array, looked_up
from cearegress.data.columns import as_labels, check_not_blank, levels_of, lookalikes
from cearegress.exceptions import DataError
from cearegress.io.labels import is_binary, value_codes

ONE_GROUP = "all"
_FEWEST_PATIENTS = 2
COMPARATOR = re.compile(r"(?i)control|placebo|usual|standard|comparator|\btau\b")


def read_arms(
    column: pd.Series | None, control: Any, rows: int
) -> tuple[tuple[Hashable, ...], Array]:
    """The arm labels, control first, and each row's position among them (-1 if missing)."""
    if column is None:
        if control is not None:
            raise DataError(
                f"control={control!r} was given without treatment=. Name the arm column too."
            )
        return (ONE_GROUP,), np.zeros(rows, dtype=np.intp)
    labels = as_labels(column)
    levels = levels_of(labels)
    _check_labels(column.name, levels)
    first = _find_control(column.name, levels, _by_code(levels, value_codes(column), control))
    arms = (levels[first], *levels[:first], *levels[first + 1 :])
    positions = np.r_[1 : first + 1, 0, first + 1 : len(levels), -1].astype(np.intp)
    return arms, looked_up(positions, labels.codes)


def _check_labels(name: Hashable, levels: tuple[Any, ...]) -> None:
    check_not_blank(name, levels)
    for level in levels:
        if isinstance(level, float) and np.isinf(level):
            raise DataError(f"Arm column {name!r} holds {level}. Correct it or set it to NaN.")
    if pair := lookalikes(levels):
        raise DataError(
            f"Arm column {name!r} holds both {pair[0]!r} and {pair[1]!r}, which differ only by "
            f"case, spaces or type. Make them one label, for example with "
            f"data[{name!r}].astype('string').str.strip().str.lower()."
        )
    if len(levels) < 2:
        raise DataError(
            f"Arm column {name!r} needs at least two arms, but holds {listing(levels) or 'none'}. "
            "To describe a single group, leave out treatment=."
        )


def _by_code(levels: tuple[Any, ...], codes: Mapping[Any, Any], control: Any) -> Any:
    """The label of a control that is given by its code in the file, or left out for 0/1 codes."""
    if not codes or not isinstance(control, Hashable) or control in levels:
        return control
    labels = {codes[level]: level for level in levels if level in codes}
    if control is None and is_binary(codes, levels):
        # Labels can contradict the convention that 0 is the control.
        return None if COMPARATOR.search(str(labels.get(1))) else labels.get(0)
    return labels.get(control, control)


def _find_control(name: Hashable, levels: tuple[Any, ...], control: Any) -> int:
    if control is None:
        if set(levels) != {0, 1}:
            raise DataError(
                f"Say which arm of {name!r} is the comparator with control=, "
                f"one of {listing(levels)}."
            )
        return levels.index(0)
    if not isinstance(control, Hashable) or control not in levels:
        raise DataError(
            f"control={control!r} is not an arm of {name!r}.{suggestion(control, levels)} "
            f"The arms are {listing(levels)}."
        )
    return levels.index(control)


def check_arm_sizes(
    name: Hashable | None, arms: tuple[Hashable, ...], counts: Array, dropped: Array
) -> None:
    """Refuse an arm whose variance cannot be estimated."""
    for arm, count, lost in zip(arms, counts, dropped, strict=True):
        if count < _FEWEST_PATIENTS:
            subject = "The sample" if name is None else f"Arm {arm!r} of {name!r}"
            after = f" after dropping {lost:,} with missing values" if lost else ""
            raise DataError(
                f"{subject} has {count} patient{'' if count == 1 else 's'}{after}; at least "
                f"{_FEWEST_PATIENTS} are needed to estimate its variance. Check the label and "
                "the missing values, or leave the arm out with subset=."
            )


def arm_positions(column: pd.Series, arms: tuple[Hashable, ...]) -> Array:
    """Each new row's position among the fitted arms."""
    labels = as_labels(column)
    if (labels.codes < 0).any() or not set(levels_of(labels)) <= set(arms):
        raise DataError(f"Column {column.name!r} may only hold the arms {listing(arms)}.")
    return np.array([arms.index(level) for level in levels_of(labels)])[labels.codes]
