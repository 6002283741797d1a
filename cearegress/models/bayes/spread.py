"""The groups of patients that each have their own error covariance."""

import numpy as np

from cearegress._arrays import Array
from cearegress.data.sample import Layout, Patients
from cearegress.data.subgroups import MOST_SUBGROUPS
from cearegress.exceptions import DataError, FormulaError
from cearegress.models.bayes.records import SPREAD, Spread


class SpreadGroups:
    """The arms, or with a "variance" formula each arm's distinct rows of its design."""

    def __init__(self, layout: Layout, spread: Spread | None) -> None:
        self._span, self._keys = layout.spans.get(SPREAD), None if spread is None else spread.keys
        self.labels = layout.arms if spread is None else spread.labels
        self.arm = np.arange(len(layout.arms)) if spread is None else spread.keys[:, 0].astype(int)

    def of(self, design: Array, arm: Array | int) -> Array:
        """The group of each row of the joined design."""
        arms = np.broadcast_to(arm, len(design))
        if self._keys is None:
            return arms
        rows, group = np.c_[arms, design[:, self._span]], np.full(len(design), -1)
        for position, key in enumerate(self._keys):
            group[np.isclose(rows, key, rtol=1e-9, atol=1e-12).all(axis=1)] = position
        if (group < 0).any():
            raise DataError(
                "No patient of that arm had these values of the 'variance' formula's columns, so "
                "their spread is unknown. Merge categories, and fit again."
            )
        return group


def read_spread(layout: Layout, patients: Patients) -> Spread | None:
    """The groups of the "variance" formula, if there is one."""
    if SPREAD not in layout.equations:
        return None
    rows = np.c_[patients.arm, patients.exog[:, layout.spans[SPREAD]]]
    keys, first = np.unique(rows, axis=0, return_index=True)
    if len(keys) > MOST_SUBGROUPS or 2 * len(keys) > len(patients):
        raise FormulaError(
            f"The 'variance' formula makes {len(keys):,} groups of patients, each with its own "
            "variance. Use categories only, as in '~ sex', and band a continuous column first."
        )
    order = np.lexsort([*keys.T[1:], keys[:, 0]])
    codes = (code for product in layout.equations[SPREAD].products for code in product.codes)
    names = dict.fromkeys(name for code in codes for name in layout.factors[code].columns)
    names.pop(str(layout.treatment), None)
    labels = tuple(
        ", ".join(
            [
                str(layout.arms[patients.arm[row]]),
                *(f"{n} {patients.columns[n][row]}" for n in names),
            ]
        )
        for row in first[order]
    )
    return Spread(keys[order], labels)
