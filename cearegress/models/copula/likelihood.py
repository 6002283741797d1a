"""The joint log-likelihood of a batch of parameter vectors, under case weights."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from cearegress._arrays import Array, transposed
from cearegress._linear import full_rank
from cearegress.data.checks import check_full_rank, check_residual_variation, check_width
from cearegress.data.formula import OUTCOMES
from cearegress.data.sample import Patients
from cearegress.estimation.censoring import CensoredSample
from cearegress.estimation.coordinates import Coordinates
from cearegress.models.copula.contribution import (
    CENSORED,
    EXACT,
    GRADIENT,
    ROUGH,
    SPIKE,
    VALUE,
    Jet,
    contribution,
)
from cearegress.models.copula.records import (
    SPIKES,
)
from cearegress.models.copula.structure import Outcome, Structure

_ROWS_PER_BLOCK = 4096
# Temporaries of about this many values stay in the processor's cache.
_VALUES_PER_CALL = 32_000


@dataclass(frozen=True)
class _Index:
    """``offset + design @ x[columns]``; without a design, just one coordinate."""

    columns: Array
    design: Array | None = None
    offset: Array | None = None
    scale: float = 1.0

    def at(self, x: Array) -> Array:
        own = x[:, self.columns]
        if self.design is None:
            return own
        value = (own[:, None] @ self.design)[:, 0]
        return value if self.offset is None else value + self.offset


@dataclass(frozen=True)
class _Block:
    """Patients of one arm who were observed alike. Arrays are shaped (1 or batch, ..., rows)."""

    arm: int
    kinds: tuple[int, ...]
    rows: Array
    values: tuple[Array, ...]
    indices: tuple[tuple[_Index, ...], ...]
    weights: Array

    def mapped(self, change: Any) -> "_Block":
        """The block with ``change`` applied to each of its patients' arrays."""

        def index(item: _Index) -> _Index:
            if item.design is None:
                return item
            offset = None if item.offset is None else change(item.offset)
            return _Index(item.columns, change(item.design), offset, item.scale)

        indices = tuple(tuple(map(index, stage)) for stage in self.indices)
        values = tuple(map(change, self.values))
        return _Block(self.arm, self.kinds, self.rows, values, indices, change(self.weights))

    def under(self, weights: Array) -> "_Block":
        """The block for each row of weights, without the patients whom it leaves out."""
        own = weights[:, self.rows]
        counts = np.count_nonzero(own, axis=1)
        kept = np.argsort(own == 0, axis=1, kind="stable")[:, : max(counts.max(), 1)]
        own = np.take_along_axis(own, kept, axis=1)
        # Padding repeats a patient who counts, since another's density may not be finite.
        kept = np.where(own > 0, kept, kept[:, :1])
        block = self.mapped(lambda values: np.moveaxis(values[0].take(kept, axis=-1), -2, 0))
        return replace(block, weights=own)


class Likelihood:
    """Works in coordinates that make each design orthonormal and each location unit-free."""

    def __init__(self, structure: Structure, patients: Patients) -> None:
        self.structure, self.patients = structure, patients
        self.censored = CensoredSample(structure.layout, patients, structure.options.censoring)
        self.by_time = structure.options.censoring.by_time
        self.weighted = self.by_time or patients.weights is not None
        sampling = np.ones(len(patients)) if patients.weights is None else patients.weights
        self.weights = self.censored.weights(0)[0] if self.by_time else sampling
        size = len(structure.names)
        origin, transform = np.zeros(size), np.eye(size)
        self.kinds = np.where(self.censored.counted, EXACT, CENSORED)
        self.values, self.log_jacobian = np.zeros((2, len(patients), 2))
        self.scales: list[float] = []
        # For each outcome, where a fit leaves its margin's own maximum for fits of the same margin.
        self.starts: list[dict[str, Array]] | None = None
        self._whitened: list[Array] = []
        for side, outcome in enumerate(structure.outcomes):
            y = patients.outcomes[:, side]
            spike = (y == outcome.spike_value) & bool(outcome.spike) & (self.weights > 0)
            self.kinds[spike, side] = SPIKE
            rows = ~spike & (self.weights > 0)
            self.values[rows, side], self.log_jacobian[rows, side] = outcome.margin.transform(
                y[rows]
            )
            located = self._locate(side, self.kinds[:, side] == EXACT)
            origin[outcome.span], transform[outcome.span, outcome.span] = located
            if outcome.spike_slopes:
                slopes = np.ix_(outcome.spike_slopes, outcome.spike_slopes)
                transform[slopes] = self._whiten_spike(SPIKES[side], outcome)
        self.coordinates = Coordinates(origin, transform, structure.linked)

    @property
    def is_candidate(self) -> bool:
        """Whether the fit is one of a selection, which needs only the maximum's height."""
        return self.starts is not None and not self.weighted

    def _whiten(self, key: str, design: Array, terms: list[str], rows: Array) -> Array:
        check_width(key, design.shape[1], int(rows.sum()))
        whitener = linalg.lapack.dtrtri(check_full_rank(key, design[rows], terms))[0]
        self._whitened.append((design @ whitener) * rows[:, None])
        return whitener

    def _locate(self, side: int, rows: Array) -> tuple[Array, Array]:
        """The least-squares location, and the scaled directions away from it."""
        layout, key = self.structure.layout, OUTCOMES[side]
        design, x = self.patients.exog[:, layout.spans[key]], self.values[:, side]
        whitener = self._whiten(key, design, list(layout.equations[key].terms), rows)
        origin = whitener @ (x @ self._whitened[-1])
        spread = float(np.sqrt(np.mean((x - design @ origin)[rows] ** 2)))
        check_residual_variation(layout.equations[key].outcome, spread, np.abs(x[rows]).max())
        self.scales.append(spread)
        return origin, whitener * (spread * np.sqrt(rows.sum()))

    def _whiten_spike(self, key: str, outcome: Outcome) -> Array:
        arms, layout = list(outcome.spike), self.structure.layout
        rows = np.isin(self.patients.arm, arms) & (self.weights > 0)
        design = np.c_[self.patients.arm[:, None] == arms, outcome.spike_design(self.patients.exog)]
        terms = [str(layout.arms[arm]) for arm in arms]
        terms += [layout.names[column] for column in outcome.spike_columns]
        whitener = self._whiten(key, design, terms, rows)
        return whitener[len(arms) :, len(arms) :] * np.sqrt(rows.sum())

    def keeps_rank(self, weights: Array) -> Array:
        """Whether each resample still identifies every coefficient."""
        kept = np.ones(len(weights), dtype=bool)
        if self.by_time:
            kept &= (self.censored.curve(0, weights).at_horizon > 0).all(axis=1)
        for design in self._whitened:
            kept &= full_rank((design.T * weights[:, None]) @ design)
        return kept

    def with_structure(self, structure: Structure) -> "Likelihood":
        """The likelihood of the same margins under other copulas."""
        other = object.__new__(Likelihood)
        vars(other).update(vars(self), structure=structure)
        vars(other).pop("blocks", None)
        size, shared = len(structure.names), slice(0, structure.margin_size)
        origin, transform = np.zeros(size), np.eye(size)
        origin[shared] = self.coordinates.origin[shared]
        transform[shared, shared] = self.coordinates.transform[shared, shared]
        other.coordinates = Coordinates(origin, transform, structure.linked)
        return other

    @cached_property
    def blocks(self) -> list[_Block]:
        """The patients, cut into blocks that share one formula."""
        cell = (self.patients.arm * 3 + self.kinds[:, 0]) * 3 + self.kinds[:, 1]
        blocks = []
        for code in np.flatnonzero(np.bincount(cell, self.weights)):
            members = np.flatnonzero((cell == code) & (self.weights > 0))
            for rows in np.array_split(members, -(-len(members) // _ROWS_PER_BLOCK)):
                arm, kinds = int(code // 9), tuple(self.kinds[rows[0]].tolist())
                stages = [self._indices(side, arm, kinds[side], rows) for side in range(2)]
                stages.append(tuple(_Index(np.array([i])) for i in self.structure.dependence[arm]))
                values = tuple(self.values[None, rows, side] for side in range(2))
                blocks.append(
                    _Block(arm, kinds, rows, values, (*stages,), self.weights[None, rows])
                )
        return blocks

    def _indices(self, side: int, arm: int, kind: int, rows: Array) -> tuple[_Index, ...]:
        outcome, design = self.structure.outcomes[side], self.patients.exog[rows]
        origin, transform = self.coordinates.origin, self.coordinates.transform
        indices = []
        if kind != SPIKE:
            span = outcome.span
            directions = (transform[span, span].T @ design[:, span].T)[None]
            offset = (design[:, span] @ origin[span])[None]
            indices.append(_Index(np.r_[span], directions, offset, self.scales[side]))
            indices += [_Index(np.array([i])) for i in outcome.shapes[arm]]
        if arm in outcome.spike:
            slopes = outcome.spike_slopes
            covariates = outcome.spike_design(design) @ transform[np.ix_(slopes, slopes)]
            with_intercept = np.c_[np.ones(len(rows)), covariates].T[None] if slopes else None
            indices.append(_Index(np.array([outcome.spike[arm], *slopes]), with_intercept))
        return tuple(indices)

    def _terms(
        self, blocks: list[_Block], x: Array, which: Array | None, order: int
    ) -> Iterator[tuple[slice, _Block, Jet]]:
        for whole in blocks:
            stack = 1 if order < ROUGH else 4 * order - 4
            step = max(1, _VALUES_PER_CALL // (whole.weights.shape[1] * stack))
            for start in range(0, len(x), step):
                part, block = slice(start, start + step), whole
                if len(whole.weights) > 1:
                    chosen = part if which is None else which[part]
                    block = whole.mapped(lambda values, chosen=chosen: values[chosen])
                inputs = [[index.at(x[part]) for index in stage] for stage in block.indices]
                scales = [[index.scale for index in stage] for stage in block.indices]
                outcomes, copula = self.structure.outcomes, self.structure.copulas[block.arm]
                jet = contribution(
                    outcomes, copula, block.kinds, block.values, inputs, scales, order
                )
                yield part, block, jet

    def under(self, weights: Array | None) -> list[_Block]:
        """The blocks for a batch of case weights, with the censoring weights found again."""
        if weights is None:
            return self.blocks
        if self.weighted:
            weights = weights * (
                self.censored.weights(0, weights) if self.by_time else self.weights
            )
        return [block.under(weights) for block in self.blocks]

    @np.errstate(all="ignore")
    def evaluate(
        self, blocks: list[_Block], x: Array, which: Array | None, order: int
    ) -> tuple[Array, Array, Array]:
        """The log-likelihood of the transformed outcomes, its gradient and minus its Hessian.

        ``which`` gives each point's row of weights, if not all rows are wanted.
        """
        value, gradient = np.zeros(len(x)), np.zeros(x.shape)
        curvature = np.zeros((*x.shape, x.shape[1]) if order >= ROUGH else 0)
        for part, block, jet in self._terms(blocks, x, which, order):
            value[part] += (jet.value * block.weights).sum(axis=1)
            indices = [index for stage in block.indices for index in stage]
            for index, slope in zip(indices, jet.gradient, strict=False):
                gradient[part, index.columns] += _total(index, slope * block.weights)
            for (i, j), bend in jet.hessian.items():
                left, right = indices[i], indices[j]
                weighted = bend * block.weights
                if right.design is None:
                    piece = _total(left, weighted)[:, :, None]
                elif left.design is None:
                    piece = _total(right, weighted)[:, None]
                else:
                    piece = (left.design * weighted[:, None]) @ transposed(right.design)
                curvature[part, left.columns[:, None], right.columns] -= piece
                if i != j:
                    curvature[part, right.columns[:, None], left.columns] -= transposed(piece)
        return value, gradient, curvature

    @np.errstate(all="ignore")
    def scores(self, x: Array) -> Array:
        """Each patient's unweighted gradient, shaped (batch, patients, coordinates)."""
        scores = np.zeros((*x.shape, len(self.patients)))
        for part, block, jet in self._terms(self.blocks, x, None, GRADIENT):
            indices = [index for stage in block.indices for index in stage]
            for index, slope in zip(indices, jet.gradient, strict=True):
                slope = (slope * np.ones_like(block.weights))[:, None]
                own = slope if index.design is None else slope * index.design
                scores[part, index.columns[:, None], block.rows] = own
        return transposed(scores)

    def loglike(self, x: Array) -> Array:
        """The log-likelihood of the outcomes on their own scales."""
        constant = (self.log_jacobian * (self.kinds == EXACT)).sum(axis=1)
        return self.evaluate(self.blocks, x, None, VALUE)[0] + self.weights @ constant


def _total(index: _Index, terms: Array) -> Array:
    """The sum over patients of ``terms`` times the index's design, shaped (batch, columns)."""
    if index.design is None:
        return terms.sum(axis=1, keepdims=True)
    return (index.design @ terms[..., None])[..., 0]
