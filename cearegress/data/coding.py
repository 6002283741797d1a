"""Turn evaluated factors into design columns, coded and named as patsy does."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy

from cearegress._arrays import Array, row_chunks
from cearegress.data.checks import MOST_TERMS
from cearegress.data.factors import Factor
from cearegress.exceptions import FormulaError


@dataclass(frozen=True)
class Product:
    """A run of design columns: every product of one column from each factor.

    A categorical factor's columns are those of its contrast matrix; a numeric one has None.
    """

    codes: tuple[str, ...]
    contrasts: tuple[Array | None, ...]
    width: int

    def fill(self, values: Mapping[str, Array], out: Array) -> None:
        """Write the columns into ``out``, given each factor's values."""
        parts = [(values[c], matrix) for c, matrix in zip(self.codes, self.contrasts, strict=True)]
        widths = [(value if matrix is None else matrix).shape[1] for value, matrix in parts]
        # In patsy's order, the first factor varies fastest.
        for column, picks in enumerate(itertools.product(*map(range, reversed(widths)))):
            for rows in row_chunks(len(out), 1):
                terms = (
                    value[rows, pick] if matrix is None else matrix[:, pick].take(value[rows])
                    for (value, matrix), pick in zip(parts, reversed(picks), strict=True)
                )
                out[rows, column] = next(terms, 1.0)
                for term in terms:
                    out[rows, column] *= term


class _Described:
    """A patsy factor that only tells its levels or width, so patsy never loops over patients."""

    origin = None

    def __init__(self, factor: Factor, values: Array, contrast: Any) -> None:
        self._name = factor.code
        self._sample = (
            values[:1]
            if factor.levels is None
            else patsy.builtins.C(factor.levels, contrast, levels=factor.levels)
        )

    def name(self) -> str:
        return self._name

    def memorize_passes_needed(self, state: Any, environment: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        return self._sample


def code_terms(
    terms: Sequence[tuple[str, ...]], learnt: Mapping[str, tuple[Factor, Array, Any]]
) -> tuple[tuple[str, ...], tuple[Product, ...]]:
    """The column names of one equation, and the products that make its columns."""
    described = {code: _Described(*learnt[code]) for term in terms for code in term}
    termlist = [patsy.Term([described[code] for code in term]) for term in terms]
    # patsy would list every column's name before the design's size could be refused.
    for term in terms:
        sizes = [
            len(learnt[c][0].levels or ()) - 1 if learnt[c][0].levels else learnt[c][1].shape[1]
            for c in term
        ]
        if math.prod(sizes) > MOST_TERMS:
            raise FormulaError(
                f"The term {':'.join(term)!r} makes {math.prod(sizes):,} columns; the limit is "
                f"{MOST_TERMS:,}. Use fewer categories."
            )
    try:
        (info,) = patsy.design_matrix_builders(
            [termlist], lambda: iter([{}]), patsy.EvalEnvironment([{}])
        )
    except (patsy.PatsyError, ValueError, TypeError) as error:
        raise FormulaError(f"Cannot code the formula's categories: {error}.") from error
    products = tuple(
        Product(
            tuple(factor.name() for factor in part.factors),
            tuple(
                np.asarray(part.contrast_matrices[factor].matrix, dtype=float)
                if factor in part.contrast_matrices
                else None
                for factor in part.factors
            ),
            part.num_columns,
        )
        for parts in info.term_codings.values()
        for part in parts
    )
    return tuple(info.column_names), products


def build_columns(products: Sequence[Product], values: Mapping[str, Array], rows: int) -> Array:
    """The design columns of ``products``, side by side."""
    matrix = np.empty((rows, sum(product.width for product in products)), order="F")
    start = 0
    for product in products:
        product.fill(values, matrix[:, start : start + product.width])
        start += product.width
    return matrix
