"""The patients as they would be if everybody had the same value of a covariate."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from cearegress._arguments import as_list, check_number, listing, suggestion
from cearegress._arrays import Array
from cearegress.data.coding import build_columns
from cearegress.data.factors import Factor
from cearegress.data.sample import Layout, Patients
from cearegress.exceptions import CEAError, DataError, FormulaError

MOST_POINTS = 200
_CANDIDATES = np.linspace(0, 1, 101)
_ROWS_FOR_RANK = 500


def numeric_covariate(layout: Layout, patients: Patients, name: Hashable) -> Array:
    """The values of a column that the formulas take as a number."""
    if not layout.factors or name not in layout.covariates:
        raise DataError(
            f"{name!r} is not a covariate of the formulas.{suggestion(name, layout.covariates)} "
            "Fit with from_formula, and its interaction with the arm in both formulas."
        )
    column = patients.columns[name]
    if isinstance(column, pd.Categorical) or column.dtype == bool:
        raise DataError(f"{name!r} holds categories, not numbers. Use by={name!r}.")
    return column


def check_at(at: Any) -> dict[Hashable, tuple[float, ...]]:
    """``at`` as each column's distinct values, in the order given."""
    if not isinstance(at, Mapping) or not at:
        raise CEAError(f"at must give a column's values, as in at={{'age': [50, 70]}}, not {at!r}.")
    grid = {
        name: tuple(dict.fromkeys(check_number(f"at[{name!r}]", x) for x in as_list(values)))
        for name, values in at.items()
    }
    if not 0 < (points := np.prod([len(values) for values in grid.values()])) <= MOST_POINTS:
        raise CEAError(f"at gives {points:,} points. Give from 1 to {MOST_POINTS}.")
    return grid


class FixedValues:
    """Every combination of some covariates' values, each given to all the patients.

    It keeps the values of the formulas' factors, and builds a design only when asked for one.
    """

    def __init__(
        self, layout: Layout, patients: Patients, at: Mapping[Hashable, tuple[float, ...]]
    ) -> None:
        for name in at:
            numeric_covariate(layout, patients, name)
        self.names, self.points = tuple(at), tuple(product(*at.values()))
        self._patients, self._treatment = patients, layout.treatment
        self._products = [item for own in layout.equations.values() for item in own.products]
        by_arm = {code for code, f in layout.factors.items() if layout.treatment in f.columns}
        self._arm_products = [item for item in self._products if by_arm & {*item.codes}]
        found: dict[Any, Array] = {}
        self._values: list[list[dict[str, Array]]] = []
        for point in self.points:
            self._values.append([])
            for arm in range(len(layout.arms)):
                settings = {**dict(zip(self.names, point, strict=True)), layout.treatment: arm}
                own = {}
                for code, factor in layout.factors.items():
                    used = {name: settings[name] for name in factor.columns if name in settings}
                    if (key := (code, *used.values())) not in found:
                        found[key] = self._evaluated(factor, used)
                    own[code] = found[key]
                self._values[-1].append(own)

    def _evaluated(self, factor: Factor, settings: dict[str, Any]) -> Array:
        patients = self._patients
        if not factor.rowwise and (fixed := [name for name in settings if name in self.names]):
            raise FormulaError(
                f"The term {factor.code!r} depends on the whole column, so it would mean something "
                f"else with {listing(fixed)} fixed. Use center(), standardize() or fixed cuts."
            )
        count = 2 if len(settings) == len(factor.columns) else len(patients)
        columns = dict(patients.columns)
        for name, value in settings.items():
            if name == self._treatment:
                columns[name] = columns[name][np.full(count, np.argmax(patients.arm == value))]
            else:
                columns[name] = np.full(count, value)
        values = factor.evaluate(columns)
        return values[:1] if len(settings) == len(factor.columns) else values

    def patients(self, point: int, rows: slice) -> Patients:
        """These rows at one of the points. Only their designs under each arm are meaningful."""
        arm = self._patients.arm[rows]
        by_arm = [
            {code: values if len(values) == 1 else values[rows] for code, values in own.items()}
            for own in self._values[point]
        ]
        return replace(
            self._patients,
            arm=arm,
            exog=build_columns(self._products, by_arm[0], len(arm)),
            assigned=tuple(build_columns(self._arm_products, own, len(arm)) for own in by_arm),
        )


def spanning_values(layout: Layout, patients: Patients, name: Hashable) -> tuple[float, ...]:
    """As few of a covariate's values as tell apart all the ways that the increments vary with it.

    If net benefit is equal at these, a linear model makes it equal at every value.
    """
    quantiles = np.quantile(numeric_covariate(layout, patients, name), _CANDIDATES, method="lower")
    values, first = np.unique(quantiles, return_index=True)
    fixed = FixedValues(layout, patients, {name: tuple(values.tolist())})
    rows = slice(None, None, max(1, len(patients) // _ROWS_FOR_RANK))
    designs = np.array([np.mean(fixed.patients(i, rows).assigned, 1) for i in range(len(values))])
    gaps = np.c_[np.ones(len(values)), (designs[:, 1:] - designs[:, :1]).reshape(len(values), -1)]
    gaps[:, 1:] -= gaps[:, 1:].mean(axis=0)
    sizes = np.abs(gaps).max(axis=0)
    varies = (
        sizes > 1e-10 * np.r_[0, np.tile(np.abs(designs).max(axis=(0, 1)), len(layout.arms) - 1)]
    )
    basis = linalg.orth(gaps[:, varies] / sizes[varies], rcond=1e-9)
    # Prefer central values, where a curved link's delta method is at its best.
    central = np.sqrt(_CANDIDATES[first] * (1 - _CANDIDATES[first]) + 1e-3)
    pivots = linalg.qr(basis.T * central, mode="r", pivoting=True)[1]
    return tuple(np.sort(values[pivots[: basis.shape[1]]]).tolist())
