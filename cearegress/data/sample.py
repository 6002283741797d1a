"""What a model is fitted to, with patients' values kept apart from everything else."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from cearegress._arrays import Array
from cearegress.data.coding import Product
from cearegress.data.columns import Column
from cearegress.data.factors import Factor
from cearegress.data.formula_names import names_in
from cearegress.data.further import Further

Own = TypeVar("Own", bound=Further)


def _columns(factors: Iterable[Factor]) -> set[str]:
    return {name for factor in factors for name in factor.columns}


@dataclass(frozen=True)
class Equation:
    """One linear predictor. Models built from arrays have no formula and no products."""

    outcome: str | None
    formula: str | None
    terms: tuple[str, ...]
    products: tuple[Product, ...] = ()


@dataclass(frozen=True)
class Layout:
    """The arms and equations of an analysis. It holds no patient's values.

    Attributes
    ----------
    treatment : str or None
        The arm column; None for one group.
    arms : tuple
        The arm labels, control first.
    counts : tuple of int
        The patients analysed in each arm.
    dropped : tuple of int
        The incomplete rows dropped from each arm.
    unassigned : int
        The number of rows without an arm.
    equations : dict
        Each equation's outcome, formula and terms, under "cost", "effect" and any further keys.
    factors : dict
        How each factor of the formulas is coded, so that new rows can be coded alike.
    covariates : tuple of str
        The columns on the right of the formulas, apart from the arm.
    modifiers : tuple of str
        The covariates with which a formula lets the treatment effect vary.
    notes : tuple of str
        Warnings and remarks about the data, for the summary.
    steps : tuple of str
        Sentences on how the rows and values were chosen, for the methods paragraph.
    suspect : tuple of str
        Doubts about values, of which each fit that succeeds warns.
    imputation : tuple of str
        How the table's missing values were filled in, if they were.
    left_out : tuple of str
        A message for each term that this imputation left out, of which `pool` warns.
    ungrouped : tuple of str
        The columns that could define subgroups or clusters, but did not in the imputation.
    unmodified : tuple of str
        The columns with which the imputation did not let the treatment effect vary.
    variable_labels : tuple
        Pairs of a column and the label that its file gave it.
    """

    treatment: Hashable | None
    arms: tuple[Hashable, ...]
    counts: tuple[int, ...]
    dropped: tuple[int, ...]
    unassigned: int
    equations: dict[str, Equation]
    factors: dict[str, Factor]
    covariates: tuple[str, ...]
    modifiers: tuple[str, ...]
    notes: tuple[str, ...]
    steps: tuple[str, ...] = ()
    suspect: tuple[str, ...] = ()
    imputation: tuple[str, ...] = ()
    left_out: tuple[str, ...] = ()
    ungrouped: tuple[str, ...] = ()
    unmodified: tuple[str, ...] = ()
    variable_labels: tuple[tuple[str, str], ...] = ()

    @property
    def names(self) -> list[str]:
        """The names of the joined design's columns."""
        return [f"{key}_{term}" for key, item in self.equations.items() for term in item.terms]

    @property
    def spans(self) -> dict[str, slice]:
        """Where each equation lies in the joined design."""
        spans, start = {}, 0
        for key, equation in self.equations.items():
            spans[key] = slice(start, start + len(equation.terms))
            start += len(equation.terms)
        return spans

    @property
    def shares_design(self) -> bool:
        """Whether the formulas give cost and effect the same columns, so that one set serves."""
        cost, effect = self.equations["cost"], self.equations["effect"]
        return cost.formula is not None and cost.terms == effect.terms

    def covariates_in(self, keys: Iterable[str]) -> tuple[str, ...]:
        """The ``covariates`` that these equations use."""
        used = _columns(self._factors_in(keys, with_arm=False))
        return tuple(name for name in self.covariates if name in used or not self.factors)

    def modifiers_in(self, keys: Iterable[str]) -> tuple[str, ...]:
        """The ``modifiers`` that interact with the arm in these equations."""
        used = _columns(self._factors_in(keys, with_arm=True))
        return tuple(name for name in self.modifiers if name in used)

    def slopes_in(self, keys: Iterable[str]) -> tuple[str, ...]:
        """Those of them that enter as numbers, so that the treatment effect follows a trend."""
        as_categories = {f.columns for f in self._factors_in(keys, True) if f.levels is not None}
        return tuple(name for name in self.modifiers_in(keys) if (name,) not in as_categories)

    def is_outcome(self, name: Hashable) -> bool:
        """Whether a column is an outcome, or the first one in an outcome's expression."""
        codes = [own.outcome for own in self.equations.values() if own.outcome is not None]
        return name in codes or any(name == next(names_in(code), None) for code in codes)

    def joint_modifiers(self, name: Hashable) -> list[str]:
        """The other columns in any term that has both the arm and this one."""
        products = (product for own in self.equations.values() for product in own.products)
        terms = (_columns(self.factors[code] for code in own.codes) for own in products)
        both = {self.treatment, name}
        return sorted({other for term in terms if both <= term for other in term - both})

    def _factors_in(self, keys: Iterable[str], with_arm: bool) -> list[Factor]:
        terms = [
            [self.factors[code] for code in product.codes]
            for key in keys
            if key in self.equations
            for product in self.equations[key].products
        ]
        return [
            factor
            for term in terms
            if not with_arm or self.treatment in _columns(term)
            for factor in term
        ]

    def portable(self) -> "Layout":
        """A copy that can be saved: it refers to the user's code by name."""
        return replace(self, factors={k: factor.portable() for k, factor in self.factors.items()})

    def __getstate__(self) -> dict[str, Any]:
        return vars(self.portable())


@dataclass(frozen=True)
class Patients:
    """The values of the patients analysed, as arrays with a row for each.

    Attributes
    ----------
    outcomes : ndarray of shape (patients, 2)
        Cost, then effect.
    arm : ndarray of int
        The position of each patient's arm in ``Layout.arms``; 0 is the control.
    exog : ndarray
        The designs of all equations, side by side. ``Layout.spans`` locates each.
    varying : ndarray of int
        The columns of ``exog`` that depend on the arm.
    assigned : tuple of ndarray
        For each arm, those columns with everybody put in that arm; one row if all rows agree.
    columns : dict
        The formulas' columns, and any other that could define subgroups.
    other_columns : dict
        Anonymous codes for the remaining columns, where they could define clusters.
    index : pandas.Index
        The rows' labels in the user's table.
    weights : ndarray or None
        Sampling weights, scaled to a mean of 1.
    cluster : ndarray or None
        Each patient's cluster, numbered from zero.
    further : Further or None
        The model's own record of further columns, such as follow-up times.
    measurements : dict or None
        The numbers in ``other_columns``, which subgroups can be cut from. They are never saved.
    """

    outcomes: Array
    arm: Array
    exog: Array
    varying: Array
    assigned: tuple[Array, ...]
    columns: dict[Hashable, Column]
    other_columns: dict[Hashable, Array | None]
    index: pd.Index
    weights: Array | None = None
    cluster: Array | None = None
    further: Further | None = None
    measurements: dict[Hashable, Array] | None = None

    def __len__(self) -> int:
        return len(self.arm)

    def own(self, kind: type[Own]) -> Own:
        """``further``, which must be a record of this kind."""
        if not isinstance(self.further, kind):
            raise TypeError(f"The sample was not built with further={kind.__name__}(...).")
        return self.further

    def design(self, arm: int, rows: slice | Array) -> Array:
        """Rows of the joined design with everybody put in one arm."""
        design, own = self.exog[rows].copy(), self.assigned[arm]
        design[:, self.varying] = own if len(own) == 1 else own[rows]
        return design

    def linear_predictor(self, coefficients: Array, span: slice, rows: slice) -> Array:
        """One equation's predictor under every arm, shaped (batch, rows, arms)."""
        inside = (self.varying >= span.start) & (self.varying < span.stop)
        local = self.varying[inside] - span.start
        fixed = coefficients.copy()
        fixed[:, local] = 0.0
        shared = fixed @ self.exog[rows, span].T
        # Patients stay adjacent in memory, since NumPy is slow along an axis of two or three.
        by_arm = np.empty((len(shared), len(self.assigned), shared.shape[1]))
        for arm, own in enumerate(self.assigned):
            columns = (own if len(own) == 1 else own[rows])[:, inside]
            np.add(shared, coefficients[:, local] @ columns.T, out=by_arm[:, arm])
        return by_arm.swapaxes(1, 2)

    def design_totals(self, weights: Array, width: int | None = None) -> Array:
        """Weighted sums of the design rows under every arm, shaped (batch, arms, columns).

        With ``width``, only so many of the leading columns are summed.
        """
        design = self.exog[:, :width]
        totals = np.repeat((weights @ design)[:, None], len(self.assigned), axis=1)
        varying, size = self.varying[self.varying < design.shape[1]], weights.sum(axis=1)[:, None]
        for arm, own in enumerate(columns[:, : len(varying)] for columns in self.assigned):
            totals[:, arm, varying] = size * own if len(own) == 1 else weights @ own
        return totals


@dataclass(frozen=True)
class Sample:
    """A layout and its patients, who are absent once the data have been removed.

    Attributes
    ----------
    layout : Layout
        The arms and equations.
    patients : Patients or None
        The patients' values; None after ``remove_data``.
    """

    layout: Layout
    patients: Patients | None

    def part(self, rows: slice) -> "Sample":
        """Some rows, with the same coding, of a sample that has no clusters or further columns."""
        own = self.patients
        assert own is not None and own.cluster is None and own.further is None
        patients = Patients(
            own.outcomes[rows],
            own.arm[rows],
            own.exog[rows],
            own.varying,
            tuple(columns if len(columns) == 1 else columns[rows] for columns in own.assigned),
            {name: column[rows] for name, column in own.columns.items()},
            dict.fromkeys(own.other_columns),
            own.index[rows],
            None if own.weights is None else own.weights[rows] / own.weights[rows].mean(),
        )
        counts = np.bincount(patients.arm, minlength=len(self.layout.arms))
        return Sample(replace(self.layout, counts=tuple(counts.tolist())), patients)

    def noting(self, notes: Iterable[str] = (), steps: Iterable[str] = ()) -> "Sample":
        """The sample with further notes and steps."""
        old = self.layout
        layout = replace(old, notes=(*old.notes, *notes), steps=(*old.steps, *steps))
        return Sample(layout, self.patients)
