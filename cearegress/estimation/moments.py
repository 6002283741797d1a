"""Both equations in well-conditioned coordinates, and their weighted cross-products."""

from collections.abc import Callable
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import linalg

from cearegress._arrays import Array, row_chunks
from cearegress.data.checks import (
    LONG,
    check_full_rank,
    check_residual_variation,
    well_posed_factor,
)
from cearegress.data.formula import OUTCOMES
from cearegress.data.sample import Layout, Patients
from cearegress.exceptions import DataError
from cearegress.inference.sandwich import outer_sum, symmetric

_MOST_STORED_PRODUCTS = 2**23

Reader = Callable[[slice], tuple[Array, Array | float]]


class Moments:
    """Rows z = (orthonormal cost design, orthonormal effect design, scaled OLS residuals).

    In these coordinates the normal equations lose no accuracy to units or collinearity.
    Parameters are ``origin + transform @ step``, for steps in the new coordinates. A design that
    both equations share appears in z once.
    """

    # The coefficients of each equation that are not among the parameters.
    swept_terms = 0

    def __init__(self, layout: Layout, patients: Patients) -> None:
        self.patients = len(patients)
        self._outcomes = patients.outcomes
        designs = [patients.exog[:, layout.spans[key]] for key in OUTCOMES]
        self.shared = layout.shares_design or np.array_equal(designs[0], designs[1])
        self._designs = designs[:1] if self.shared else designs
        if patients.weights is not None:
            root = np.sqrt(patients.weights)[:, None]
            self._outcomes, self._designs = self._outcomes * root, [d * root for d in self._designs]
        first, second = (design.shape[1] for design in designs)
        start = 0 if self.shared else first
        self.spans = (slice(0, first), slice(start, start + second))
        self.width = start + second + 2
        self.column = np.r_[self.spans]
        self.equation = np.repeat([0, 1], [first, second])

        cross = self._well_posed_products() if self.patients >= LONG else None
        factors = [
            check_full_rank(key, design, layout.equations[key].terms)
            if cross is None
            else well_posed_factor(cross[span, span])
            for key, design, span in zip(OUTCOMES, self._designs, self.spans, strict=False)
        ]
        self._whiteners = [linalg.lapack.dtrtri(factor)[0] for factor in factors]
        self._projection, self.scale = np.zeros((self.width - 2, 2)), np.ones(2)
        sums = []
        for _ in range(2):  # the second pass removes the rounding left by the first
            sums.append(raw := self._summed(None)[0] if cross is None else self._whitened(cross))
            self._projection[self.column, self.equation] += raw[self.column, self.equation - 2]
        self.scale = np.sqrt(np.diag(raw)[-2:] / self.patients)
        self._check_residual_variation(layout, np.diag(sums[0])[-2:], raw[-2:, -2:])
        self.full = raw / np.outer(*[np.r_[np.ones(self.width - 2), self.scale]] * 2)
        self.full[self.column, self.equation - 2] = self.full[self.equation - 2, self.column] = 0.0
        whitener = linalg.block_diag(self._whiteners[0], self._whiteners[-1])
        self.origin = whitener @ self._projection[self.column, self.equation]
        self.transform = whitener * self.scale[self.equation]

    @np.errstate(all="ignore")
    def _well_posed_products(self) -> Array | None:
        """The cross-products of the designs and outcomes, if the fit can be had from them alone."""
        cross = np.zeros((self.width, self.width))
        blocks: list[tuple[Any, Array]] = [
            *zip(self.spans, self._designs, strict=False),
            *enumerate(self._outcomes.T, -2),
        ]
        for rows in row_chunks(self.patients, self.width):
            for (down, left), (across, right) in combinations_with_replacement(blocks, 2):
                cross[down, across] += left[rows].T @ right[rows]
        cross = np.triu(cross) + np.triu(cross, 1).T
        for span in self.spans:
            own = np.r_[span, -2, -1]
            if well_posed_factor(cross[np.ix_(own, own)]) is None:
                return None
        return cross

    def _whitened(self, cross: Array) -> Array:
        """z'z from those cross-products."""
        unit = np.eye(self.width)
        to_z = self.whiten([unit[:, span] for span in self.spans], unit[:, -2:])
        return symmetric(to_z.T @ cross @ to_z)

    def _check_residual_variation(self, layout: Layout, totals: Array, squares: Array) -> None:
        sizes = np.sqrt(totals / self.patients)
        names = [layout.equations[key].outcome for key in OUTCOMES]
        for name, scale, size in zip(names, self.scale, sizes, strict=True):
            check_residual_variation(name, scale, size)
        if squares[0, 1] ** 2 >= (1 - 1e-12) * squares[0, 0] * squares[1, 1]:
            raise DataError(
                f"The residuals of {names[0]!r} and {names[1]!r} are perfectly correlated. "
                "Check that one is not a multiple of the other, and that there are enough patients."
            )

    def rows(self, rows: slice) -> Array:
        """The rows z, shaped (rows, width)."""
        return self.whiten([design[rows] for design in self._designs], self._outcomes[rows])

    def reader(self, weights: Array | None) -> Reader:
        """For some patients, z shaped (batch or 1, width, rows), and any leverage outside it."""
        return lambda rows: (self.rows(rows).T[None], 0.0)

    def whiten(self, designs: list[Array], outcomes: Array) -> Array:
        """The rows z for any designs and outcomes."""
        z = np.empty((self.width, len(outcomes)))
        for design, whitener, span in zip(designs, self._whiteners, self.spans, strict=False):
            np.matmul(whitener.T, design.T, out=z[span])
        for side, span in enumerate(self.spans):
            np.subtract(outcomes[:, side], self._projection[span, side] @ z[span], out=z[side - 2])
        z[-2:] *= 1 / self.scale[:, None]
        return z.T

    @cached_property
    def _products(self) -> tuple[Array, Array]:
        """Each row's distinct products, and where each entry of z'z is among them."""
        z = self.rows(slice(0, self.patients))
        upper = np.triu_indices(self.width)
        position = np.empty((self.width, self.width), dtype=np.intp)
        position[upper] = position.T[upper] = np.arange(len(upper[0]))
        return z[:, upper[0]] * z[:, upper[1]], position

    def cross_products(self, weights: Array | None) -> Array:
        """z' W z for each row of weights, shaped (batch, width, width)."""
        if weights is not None and self.patients * self.width**2 <= 2 * _MOST_STORED_PRODUCTS:
            products, position = self._products
            return np.take(weights @ products, position, axis=1)
        return self._summed(weights)

    def _summed(self, weights: Array | None) -> Array:
        batch = 1 if weights is None else len(weights)
        total = np.zeros((batch, self.width, self.width))
        for rows in row_chunks(self.patients, batch * self.width):
            total += outer_sum(self.rows(rows), weights, rows)
        return total

    def blocks(self, cross: Array, weight: Array) -> Array:
        """The design cross-products, with block (i, j) multiplied by ``weight[i, j]``."""
        spans = self.spans
        cut = spans[0].stop
        places = (slice(0, cut), slice(cut, None))
        blocks = np.empty((len(weight), *[len(self.column)] * 2))
        for i, j in np.ndindex(2, 2):
            part = cross[:, spans[i], spans[j]]
            np.multiply(part, weight[:, i, j, None, None], out=blocks[:, places[i], places[j]])
        return blocks

    def residual_maker(self, step: Array) -> Array:
        """The matrices that turn rows z into residuals, shaped (batch, width, 2)."""
        maker = np.zeros((len(step), self.width, 2))
        maker[:, self.column, self.equation] = -step
        maker[:, -2:] = np.eye(2)
        return maker
