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

    ``dropped`` counts incomplete rows by arm, and ``unassigned`` the rows without an arm.
    ``modifiers`` are the ``covariates`` with which a formula lets the treatment effect vary.
    ``steps`` are sentences on how the rows and values were chosen, for the methods paragraph.
    ``suspect`` are doubts about values, of which each fit that succeeds warns.
    ``imputation`` says how the table's missing values were filled in, if they were.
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
    """The complete rows.

    ``exog`` joins the designs of all equations. Only its columns ``varying`` depend on the arm;
    ``assigned[a]`` holds them with everybody put in arm ``a``, as one row if all rows agree.
    ``columns`` keeps the formulas' columns and any other that could define subgroups.
    ``other_columns`` has anonymous codes for the rest, where they could define clusters.
    ``weights`` have mean 1, and ``cluster`` numbers the clusters from zero; either may be None.
    ``further`` is the model's own record of further columns, such as follow-up times.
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
        return np.stack(
            [
                shared + coefficients[:, local] @ (own if len(own) == 1 else own[rows])[:, inside].T
                for own in self.assigned
            ],
            axis=-1,
        )

    def design_totals(self, weights: Array) -> Array:
        """Weighted sums of the design rows under every arm, shaped (batch, arms, columns)."""
        totals = np.repeat((weights @ self.exog)[:, None], len(self.assigned), axis=1)
        for arm, own in enumerate(self.assigned):
            totals[:, arm, self.varying] = (
                weights.sum(axis=1, keepdims=True) * own if len(own) == 1 else weights @ own
            )
        return totals


@dataclass(frozen=True)
class Sample:
    """A layout and its patients, who are absent once the data have been removed."""

    layout: Layout
    patients: Patients | None

    def noting(self, notes: Iterable[str] = (), steps: Iterable[str] = ()) -> "Sample":
        """The sample with further notes and steps."""
        old = self.layout
        layout = replace(old, notes=(*old.notes, *notes), steps=(*old.steps, *steps))
        return Sample(layout, self.patients)
