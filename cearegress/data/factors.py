"""Evaluate a formula's expressions with patsy, keeping their state in a form that pickles."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from cearegress._arguments import listing
from cearegress._arrays import Array, looked_up
from cearegress.data import patsy_internals
from cearegress.data.columns import Column, as_labels, levels_of
from cearegress.data.formula import Expression
from cearegress.data.portable.references import Reference
from cearegress.exceptions import CEAError, DataError, FormulaError

MOST_LEVELS = 2_000


@dataclass(frozen=True)
class Factor:
    """An expression, with what it learnt from the data: knots, centres or levels.

    Evaluating it gives level codes if ``levels`` is set, and otherwise a matrix of numbers.
    It is ``rowwise`` unless a patient's value depends on the other rows, as ``x - x.mean()`` does.
    """

    code: str
    columns: tuple[str, ...]
    outside: dict[str, Any]
    transforms: tuple[patsy_internals.Learnt, ...] = ()
    levels: tuple[Any, ...] | None = None
    rowwise: bool = True

    def __post_init__(self) -> None:
        # Format 1 keeps the transforms in a dict, under patsy's own names.
        if isinstance(self.transforms, dict):
            renamed = tuple(map(patsy_internals.in_our_names, self.transforms.values()))
            object.__setattr__(self, "transforms", renamed)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    def evaluate(self, columns: Mapping[Any, Column]) -> Array:
        """The factor's values for these rows."""
        data = self._series(columns)
        if self.code in data:  # the expression is just a column's name
            return self._coded(data[self.code], data)
        factor, state, _ = self._prepare()
        patsy_internals.restore(state, self.transforms, self.code)
        return self._coded(self._guarded(factor.eval, state, data), data)

    def portable(self) -> "Factor":
        """A copy that holds references in place of the user's modules, functions and variables."""
        return replace(self, outside={k: Reference.to(v, k) for k, v in self.outside.items()})

    def _prepare(self) -> tuple[patsy.EvalFactor, dict[str, Any], int]:
        outside = {
            name: value.resolve(self.code) if isinstance(value, Reference) else value
            for name, value in self.outside.items()
        }
        factor = patsy.EvalFactor(self.code)
        state: dict[str, Any] = {}
        environment = patsy.EvalEnvironment([outside])
        return factor, state, self._guarded(factor.memorize_passes_needed, state, environment)

    def _series(self, columns: Mapping[Any, Column]) -> dict[str, pd.Series]:
        return {name: pd.Series(columns[name], name=name, copy=False) for name in self.columns}

    def _guarded(self, step: Any, *arguments: Any) -> Any:
        try:
            # Values such as log(0) are reported below, with the term's name.
            with np.errstate(all="ignore"):
                return step(*arguments)
        except Exception as error:  # a formula can run any code, and so raise anything
            cause = str(error.__cause__ or error).rstrip(".")
            if "Categorical" in cause or "category" in cause:
                cause += (
                    ". The arm and text columns are categories: write arm:age, not I(arm * age)"
                )
            elif "outermost knots" in cause:
                cause = "a value lies outside the fitted range. Widen lower_bound and upper_bound"
            raise FormulaError(f"Cannot evaluate the term {self.code!r}: {cause}.") from error

    def _coded(self, value: Any, data: dict[str, pd.Series]) -> Array:
        if declared := patsy_internals.declared(value):
            value = declared.data
        rows = len(data[self.columns[0]])
        if np.ndim(value) not in (1, 2) or len(value) != rows:
            raise FormulaError(f"The term {self.code!r} must give one value for each patient.")
        if self.levels is None:
            if patsy_internals.is_categorical(value):
                raise DataError(
                    f"The term {self.code!r} was fitted on numbers, but now holds "
                    f"{listing(np.ravel(value)[:1])}. Convert it with pandas.to_numeric."
                )
            values = np.asarray(value, dtype=float).reshape(rows, -1)
            self._check_defined(np.isfinite(values).all(axis=1), data)
            return values
        labels = as_labels(value)
        self._check_defined(labels.codes >= 0, data)
        position = {level: i for i, level in enumerate(self.levels)}
        if unseen := [level for level in levels_of(labels) if level not in position]:
            raise DataError(
                f"The term {self.code!r} holds {listing(unseen)}, which the model does not "
                f"know. Its levels are {listing(self.levels)}."
            )
        own = np.array([position[level] for level in levels_of(labels)])
        unchanged = np.array_equal(own, np.arange(len(own)))
        return labels.codes.astype(np.intp) if unchanged else looked_up(own, labels.codes)

    def _check_defined(self, defined: Array, data: dict[str, pd.Series]) -> None:
        if not defined.all():
            row = int(defined.argmin())
            example = ", ".join(f"{k} = {listing([v.iloc[row]])}" for k, v in data.items())
            raise DataError(
                f"The term {self.code!r} is infinite or undefined for {(~defined).sum():,} "
                f"patients, for example where {example}. Change the term or correct the values."
            )


def learn_factor(
    expression: Expression, columns: Mapping[Any, Column]
) -> tuple[Factor, Array, Any]:
    """Fit an expression to the data: the factor, its values and any contrast given in ``C()``."""
    learnt = Factor(expression.code, expression.columns, expression.outside)
    column = columns[expression.bare] if expression.bare else None
    if isinstance(column, np.ndarray) and column.dtype.kind in "if":
        return learnt, column.astype(float, copy=False)[:, None], None  # checked when it was read
    if isinstance(column, pd.Categorical):
        labels = as_labels(column)
        if len(levels_of(labels)) <= MOST_LEVELS and labels.codes.min() >= 0:
            return replace(learnt, levels=levels_of(labels)), labels.codes.astype(np.intp), None
    data = learnt._series(columns)
    factor, state, passes = learnt._prepare()
    for number in range(passes):
        learnt._guarded(factor.memorize_chunk, state, number, data)
        learnt._guarded(factor.memorize_finish, state, number)
    value = learnt._guarded(factor.eval, state, data)
    declared = patsy_internals.declared(value)
    levels = None
    if declared and declared.levels is not None:
        levels = tuple(declared.levels)
    elif patsy_internals.is_categorical(value):
        labels = declared.data if declared else value
        if np.ndim(labels) != 1:
            raise FormulaError(f"The term {learnt.code!r} must give one label for each patient.")
        levels = levels_of(as_labels(labels))
    if levels is not None and len(levels) > MOST_LEVELS:
        raise FormulaError(
            f"The term {learnt.code!r} has {len(levels):,} levels, such as {levels[0]!r}; the "
            f"limit is {MOST_LEVELS:,}. Leave out identifiers, and keep measurements as numbers."
        )
    learnt = replace(learnt, transforms=patsy_internals.learnt_by(state), levels=levels)
    values = learnt._coded(value, data)
    if not expression.bare and not _is_rowwise(learnt, columns, values):
        learnt = replace(learnt, rowwise=False)
    return learnt, values, declared.contrast if declared else None


def _is_rowwise(factor: Factor, columns: Mapping[Any, Column], values: Array) -> bool:
    """Whether the patients with the lowest and the highest value keep it when on their own."""
    first = values.reshape(len(values), -1)[:, 0]
    for row in (first.argmin(), first.argmax()):
        try:
            alone = factor.evaluate({name: columns[name][[row, row]] for name in factor.columns})
        except CEAError:
            return False
        if not np.allclose(alone, values[[row, row]], rtol=1e-9, atol=1e-12 * np.abs(first).max()):
            return False
    return True
