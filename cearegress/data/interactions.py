"""Add a factor, and its interaction with the arm, to the equations of a sample."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import as_list, check_number, suggestion
from cearegress._arrays import Array
from cearegress.data.checks import as_term, triangular_factor
from cearegress.data.coding import Product, build_columns
from cearegress.data.columns import from_codes, levels_of
from cearegress.data.factors import Factor
from cearegress.data.formula import OUTCOMES
from cearegress.data.precision import snapped
from cearegress.data.sample import Equation, Layout, Patients, Sample
from cearegress.data.subgroups import subgroup_labels
from cearegress.exceptions import CEAError, DataError

_INDEPENDENT = 1e-8


@dataclass(frozen=True)
class Modifier:
    """Each patient's level of a factor, which is the column ``source`` or bands of it."""

    name: Hashable
    source: Hashable
    labels: pd.Categorical

    def added_to(self, sample: Sample, keys: Iterable[str] = OUTCOMES) -> Sample:
        """The sample with ``arm * factor`` in these equations, less any columns that they have.

        New columns follow an equation's own, whose positions within it therefore stay.
        """
        layout, patients = sample.layout, sample.patients
        assert patients is not None
        own = _Terms(layout, patients, self)
        designs = [patients.design(arm, slice(None)) for arm in range(len(layout.arms))]
        equations, exog, by_arm, varies = dict(layout.equations), [], [], []
        for key in dict.fromkeys([*equations, *keys]):
            span = layout.spans.get(key, slice(0, 0))
            exog.append(patients.exog[:, span])
            by_arm.append(np.array([design[:, span] for design in designs]))
            varies += np.isin(np.r_[span], patients.varying).tolist()
            if key in keys:
                equations[key], added = own.extended(equations.get(key), by_arm[-1])
                exog.append(own.columns(added, patients.arm))
                by_arm.append(own.under_each_arm(added))
                varies += [len(item.codes) > 1 for item in added for _ in range(item.width)]
        name: Any = self.name
        return Sample(
            replace(
                layout,
                equations=equations,
                factors={own.arm.code: own.arm, own.factor.code: own.factor} | layout.factors,
                covariates=tuple(dict.fromkeys([*layout.covariates, name])),
                modifiers=tuple(dict.fromkeys([*layout.modifiers, name])),
            ),
            replace(
                patients,
                exog=np.asfortranarray(np.hstack(exog)),
                varying=np.flatnonzero(varies),
                assigned=tuple(np.concatenate(by_arm, axis=2)[..., varies]),
                columns={name: self.labels} | patients.columns,
            ),
        )


class _Terms:
    """The columns of a factor and of its products with the arms."""

    def __init__(self, layout: Layout, patients: Patients, modifier: Modifier) -> None:
        treatment: Any = layout.treatment
        name: Any = modifier.name
        self._arms, self._level = layout.arms, modifier.labels.codes.astype(np.intp)
        self._levels, self._further = levels_of(modifier.labels), patients.further
        self.arm = Factor(as_term(treatment), (treatment,), {}, levels=layout.arms)
        self.factor = Factor(f"C({as_term(name)})", (name,), {}, levels=self._levels)

    def columns(self, products: list[Product], arm: Array) -> Array:
        values = {self.arm.code: arm, self.factor.code: self._level}
        return build_columns(products, values, len(arm))

    def under_each_arm(self, products: list[Product]) -> Array:
        everybody = (np.full(len(self._level), arm) for arm in range(len(self._arms)))
        return np.array([self.columns(products, arm) for arm in everybody])

    def _candidates(self) -> dict[str, Product]:
        arms, levels = np.eye(len(self._arms)), np.eye(len(self._levels))
        names = {j: f"{self.factor.code}[T.{level}]" for j, level in enumerate(self._levels) if j}
        found = {
            name: Product((self.factor.code,), (levels[:, [j]],), 1) for j, name in names.items()
        }
        for i in range(1, len(arms)):
            for j, name in names.items():
                codes, contrasts = (self.arm.code, self.factor.code), (arms[:, [i]], levels[:, [j]])
                found[f"{self.arm.code}[T.{self._arms[i]}]:{name}"] = Product(codes, contrasts, 1)
        return found

    def extended(self, equation: Equation | None, by_arm: Array) -> tuple[Equation, list[Product]]:
        """The equation with the columns that it lacks, and their products."""
        candidates, width = self._candidates(), by_arm.shape[2]
        joined = np.concatenate([by_arm, self.under_each_arm([*candidates.values()])], axis=2)
        if self._further is not None:
            joined = joined + (self._further.swept(mean := joined.mean(axis=0)) - mean)
        factor = triangular_factor(joined.reshape(-1, joined.shape[2]))
        basis, added = np.linalg.qr(factor[:, :width])[0], {}
        for (name, product), column in zip(candidates.items(), factor.T[width:], strict=True):
            left = column - basis @ (basis.T @ column)
            if (size := np.linalg.norm(left)) > _INDEPENDENT * np.linalg.norm(column):
                basis, added[name] = np.c_[basis, left / size], product
        old = equation or Equation(None, "~ 1", ())
        formula = f"{old.formula} + {self.arm.code} * {self.factor.code}" if added else old.formula
        products = (*old.products, *added.values())
        return Equation(old.outcome, formula, (*old.terms, *added), products), [*added.values()]


def read_modifier(layout: Layout, patients: Patients, name: Hashable, cuts: Any) -> Modifier:
    """A column's levels, or its bands if ``cuts`` is not None, once each is seen in every arm."""
    if not layout.factors:
        raise CEAError("Only a model built by from_formula can be refitted with further terms.")
    if cuts is None:
        advice = f"Give the points at which to cut it, as in cuts={{{name!r}: [...]}}."
        found = Modifier(name, name, subgroup_labels(layout, patients, name, advice))
    else:
        label = f"{name}_band"
        while label in patients.columns:
            label += "_"
        found = Modifier(label, name, _bands(name, _numbers(layout, patients, name), cuts))
    levels, arms = levels_of(found.labels), len(layout.arms)
    if len(levels) < 2:
        raise DataError(f"{name!r} is {levels[0]!r} for every patient analysed. Leave it out.")
    cell = found.labels.codes.astype(np.intp) * arms + patients.arm
    if not (counts := np.bincount(cell, minlength=len(levels) * arms)).all():
        level, arm = divmod(int(counts.argmin()), arms)
        raise DataError(
            f"No patient of arm {layout.arms[arm]!r} has {name} {levels[level]!r}, so that "
            "subgroup has no increments. Merge it with another, or move the cuts."
        )
    return found


def _numbers(layout: Layout, patients: Patients, name: Hashable) -> Array:
    if name == layout.treatment or layout.is_outcome(name):
        raise DataError(f"{name!r} is the arm or an outcome. Define subgroups by baseline values.")
    held = patients.columns | (patients.measurements or {})
    if name not in held and name in patients.other_columns:
        raise DataError(
            f"These results hold no numbers for {name!r}. A column outside the formulas is not "
            "saved, nor kept from a very large table. Band it with pandas.cut before fitting."
        )
    if name not in held:
        raise DataError(f"{name!r} is not a column of the data.{suggestion(name, held)}")
    column = held[name]
    if isinstance(column, pd.Categorical):
        if text := [level for level in levels_of(column) if not isinstance(level, int | float)]:
            raise DataError(f"{name!r} holds labels such as {text[0]!r}. Leave it out of cuts.")
        column = np.array([*levels_of(column), np.nan], dtype=float)[column.codes]
    if absent := int(np.isnan(column).sum()):
        raise DataError(
            f"{name!r} is missing for {absent:,} of the patients analysed. Impute it, or add it to "
            "the formulas so that they are left out."
        )
    return column


def _bands(name: Hashable, values: Array, cuts: Any) -> pd.Categorical:
    """Bands that each include their lower end."""
    points = [check_number(f"cuts[{name!r}]", point) for point in as_list(cuts)]
    if not points or any(low >= high for low, high in pairwise(points)):
        raise CEAError(f"cuts[{name!r}] must hold one or more rising numbers, not {cuts!r}.")
    shown = [f"{point:{',' * (abs(point) >= 10_000)}.10g}" for point in points]
    middle = [f"{low} to under {high}" for low, high in pairwise(shown)]
    codes = np.searchsorted(points, snapped(values, points), side="right")
    return from_codes(codes, [f"under {shown[0]}", *middle, f"{shown[-1]} or more"], ordered=True)
