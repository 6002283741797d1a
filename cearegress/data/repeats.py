"""Notice a table with a row for each visit, where a row for each patient is expected."""

import re
from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from cearegress._arrays import Array
from cearegress.data.sample import Layout, Patients
from cearegress.exceptions import DesignWarning, warn

_PERSON = "patient|pat|pt|subject|subj|participant|person|record|member|bene|client|respondent"
_NUMBER = "id|no|nr|num|number|code|key|ref"
_NAMES_A_PATIENT = re.compile(
    rf"({_PERSON})({_NUMBER})?|(study|trial|case|rand|randomi[sz]ation|nhs)({_NUMBER})"
    r"|(p|s|u|usubj|unique)?id|idno|idnum|mrn"
)
_ENDS_IN_ID = re.compile(r".*([^A-Za-z][Ii][Dd]|[a-z]I[Dd])")
_FEWEST_IDENTIFIERS = 5


def repeat_notes(layout: Layout, patients: Patients) -> list[str]:
    """Warn if an identifier repeats, always within one arm, and the fit does not allow for it.

    Only its name tells an identifier from a category. One such as ``practice_id`` need not name
    patients, so it counts only when the fit has no clusters or centres at all.
    """
    unit = patients.cluster
    if unit is None and patients.further is not None:
        unit = patients.further.groups
    for name, codes in _identifiers(patients, any_kind=unit is None and len(layout.arms) > 1):
        known = codes >= 0
        count = _distinct(codes[known])
        if not max(_FEWEST_IDENTIFIERS, 2 * len(layout.arms) + 1) <= count < known.sum():
            continue
        if _distinct(codes[known], patients.arm[known]) > count:
            continue
        if unit is not None:
            own = pd.factorize(unit)[0][known]
            if _distinct(own) == _distinct(codes[known], own) == count:
                continue
        message = (
            f"The {known.sum():,} rows hold only {count:,} values of {name!r}, each within one "
            "arm, yet every row is analysed as a patient. If they are visits, total them for each "
            "patient first, as qaly() and accrue() do. If they are patients in groups, fit with "
            f"cov_type='cluster', cov_kwds={{'groups': {name!r}}}."
        )
        return [warn(message, DesignWarning)]
    return []


def _identifiers(patients: Patients, any_kind: bool) -> Iterator[tuple[Hashable, Array]]:
    def named_as_one(name: Hashable) -> bool:
        letters = re.sub(r"[^a-z]", "", str(name).casefold())
        of_a_group = any_kind and _ENDS_IN_ID.fullmatch(str(name))
        return bool(_NAMES_A_PATIENT.fullmatch(letters) or of_a_group)

    for name in filter(named_as_one, patients.columns):
        yield name, pd.factorize(patients.columns[name])[0]
    for name in filter(named_as_one, patients.other_columns):
        if (codes := patients.other_columns[name]) is not None:
            yield name, codes
    for level, name in enumerate(patients.index.names):
        if named_as_one(name):
            yield name, pd.factorize(patients.index.get_level_values(level))[0]


def _distinct(codes: Array, within: Array | None = None) -> int:
    if within is not None and len(within):
        codes = codes.astype(np.int64) * (within.max() + 1) + within
    return len(pd.unique(codes))
