"""Say why a column that should hold numbers is text, and what settles it."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import listing
from cearegress.io.labels import origin_of

# A spreadsheet's errors, and the extended missing values of Stata and SAS.
MISSING_MARK = re.compile(r"#[^\s\d].*|Err:\d+|\.[A-Za-z_]")


def why_text(name: Hashable, labels: pd.Categorical) -> str:
    """Sentences that give the offending value, its row and the remedy."""
    origin, levels = origin_of(labels), labels.categories.tolist()
    if origin.codes and all(level in origin.codes for level in levels):
        coding = ", ".join(f"{origin.codes[level]} = {level!r}" for level in levels[:5])
        return (
            f"It has the value labels {coding}, and only labels of 0 and 1 stand for numbers. "
            f"Recode it, or read the file with codes={name!r} if the codes are the values meant."
        )
    # A stray's own row may have been dropped since, leaving the numbers around it as text.
    value: Any = next((text for text in origin.strays if text in levels), None)
    if value is None:
        value = _offender(levels)
        if origin.strays and _is_number(value):
            value = next(iter(origin.strays))
    places = [f"line {origin.strays[value]:,} of the file"] if value in origin.strays else []
    if origin.rows is not None and value in levels:
        row = origin.rows[np.argmax(labels.codes == levels.index(value))]
        places.insert(0, f"row {listing([row])}")
    found = f"It holds {value!r}" + (f" in {', which is '.join(places)}." if places else ".")
    if _is_number(value):
        return f"{found} Convert it with pandas.to_numeric."
    if not MISSING_MARK.fullmatch(str(value)) and re.fullmatch(r"\W*\d[\d\W]*", str(value)):
        if value in origin.strays:
            return (
                f"{found} Correct it, or if it is not known, read the file with missing={value!r}."
            )
        return f"{found} Remove signs and separators, then convert it with pandas.to_numeric."
    advice = (
        f"{found} If that marks a missing value, read the file with missing={value!r} beside any "
        "other codes. Otherwise correct it"
    )
    if value in origin.strays and not MISSING_MARK.fullmatch(value):
        return f"{advice}, or if the line is not a patient, give skip={origin.strays[value]}."
    return f"{advice}." if value in origin.strays else f"{advice}, and use pandas.to_numeric."


def _is_number(level: object) -> bool:
    return bool(np.isfinite(pd.to_numeric(str(level), errors="coerce")))


def _offender(levels: list[object]) -> object:
    """The level that is least like a number."""
    numbers = pd.to_numeric(pd.Series(list(map(str, levels)), dtype=object), errors="coerce")
    text = [level for level, ok in zip(levels, np.isfinite(numbers), strict=True) if not ok]
    return min(text or levels, key=lambda level: bool(re.fullmatch(r"\W*\d[\d\W]*", str(level))))
