"""What a model is fitted to, with patients' values kept apart from everything else."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arrays import Array
from cearegress.data.coding import Product
from cearegress.data.columns import Column
from cearegress.data.factors import Factor
from cearegress.data.formula import OUTCOMES

# The optional equations: for the chance of each outcome's point mass, and for the spread alone.
SPIKES = {"cost": "zero", "effect": "ceiling"}
SPREAD = "variance"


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
    def slopes(self) -> tuple[str, ...]:
        """The modifiers that enter as numbers, so that a treatment effect follows a trend."""
        trends: set[str] = set()
        for key in OUTCOMES:
            factors = self._factors_of(key, with_arm=self.treatment is not None)
            as_categories = {f.columns for f in factors if f.levels is not None}
            trends |= {n for f in factors for n in f.columns if (n,) not in as_categories}
        return tuple(name for name in self.modifiers if name in trends)

    def columns_of(self, outcome: str, with_arm: bool) -> tuple[str, ...]:
        """The columns on which an outcome's mean, or if ``with_arm`` its increment, depends."""
        names = (name for factor in self._factors_of(outcome, with_arm) for name in factor.columns)
        return tuple(name for name in dict.fromkeys(names) if name != self.treatment)

    def _factors_of(self, outcome: str, with_arm: bool) -> list[Factor]:
        terms = [
            [self.factors[code] for code in product.codes]
            for key in (outcome, SPIKES[outcome])
            if key in self.equations
            for product in self.equations[key].products
        ]
        return [
            factor
            for term in terms
            if not with_arm or any(self.treatment in item.columns for item in term)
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
    ``extra`` holds a model's further values, such as follow-up times, under their roles.
    """

    outcomes: Array
    arm: Array
    exog: Array
    varying: Array
    assigned: tuple[Array, ...]
    columns: dict[Hashable, Column]
    other_columns: dict[Hashable, Array | None]
    index: pd.Index
    extra: dict[str, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.arm)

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
