"""Checks that outcomes, covariates and designs mean what they appear to mean."""

import keyword
import re
from collections.abc import Collection, Hashable, Sequence

import numpy as np
import pandas as pd
from scipy import linalg

from cearegress._arguments import listing
from cearegress._arrays import Array, row_chunks
from cearegress.data.columns import (
    MOST_CODES,
    Column,
    check_not_blank,
    levels_of,
    lookalikes,
    number_like,
)
from cearegress.exceptions import DataError, DesignWarning, FormulaError, warn
from cearegress.io.stray_text import why_text

# The share of a column's length that must lie outside the span of the columns before it.
_INDEPENDENT = 1e-9
_BASELINE_NAME = re.compile(
    r"baseline|(?<![a-z])(base|bl|pre|before|prior)(?![a-z])|(?<![\d.])0+m?$", re.IGNORECASE
)
# Cross-products lose as many digits as the ratio of their extreme eigenvalues has.
LONG, _WELL_POSED = 20_000, 1e-4
MOST_TERMS = 2_500
MOST_DESIGN_VALUES = 500_000_000


def check_text_covariate(name: Hashable, labels: pd.Categorical, declared: bool) -> list[str]:
    """Refuse numbers held as text unless ``declared`` as categories; return any warnings."""
    levels = levels_of(labels)
    check_not_blank(name, levels)
    notes = []
    numbers = [] if declared else number_like(levels)
    if len(levels) > 2 and 2 * len(numbers) > len(levels):
        message = (
            f"The covariate {name!r} looks like numbers held as text, which makes {len(levels):,} "
            f"separate categories. {why_text(name, labels)} If categories are meant, write "
            f"C({as_term(name)})."
        )
        if len(levels) > MOST_CODES:
            raise DataError(message)
        notes.append(warn(message, DesignWarning))
    if pair := lookalikes(levels):
        message = (
            f"The covariate {name!r} holds both {pair[0]!r} and {pair[1]!r}, which are fitted as "
            "different categories. Make them one label if they mean the same."
        )
        notes.append(warn(message, DesignWarning))
    return notes


def check_outcome_roles(
    cost: Sequence[Hashable],
    effect: Sequence[Hashable],
    covariates: Collection[Hashable],
    subtracted: Collection[Hashable] = (),
) -> list[str]:
    """Check the columns that make up each outcome against each other and the covariates.

    A change score may rightly be adjusted for its own baseline. That is the column whose name says
    so, or failing that the one that is ``subtracted``.
    """
    notes = []
    for columns in (cost, effect):
        named = [name for name in columns if _BASELINE_NAME.search(str(name))]
        baselines = named if 0 < len(named) < len(columns) else subtracted
        for name in (name for name in columns if name in covariates):
            message = (
                f"The outcome {name!r} is also on the right of a formula, which would remove "
                "part of the treatment's effect. Adjust for baseline values only."
            )
            if len(columns) == 1:
                raise FormulaError(message)
            if name not in baselines:
                notes.append(warn(message, DesignWarning))
    if len(cost) == 1 and tuple(cost) == tuple(effect):
        raise FormulaError(f"{cost[0]!r} is given as both cost and effect. Name two columns.")
    in_cost, in_effect = ("cost" in str(tuple(names)).casefold() for names in (cost, effect))
    if in_effect and not in_cost:
        message = (
            f"{listing(cost)} is taken as the cost and {listing(effect)} as the effect. "
            "If that is the wrong way round, put cost first."
        )
        notes.append(warn(message, DesignWarning))
    return notes


def check_constant(key: str, matrix: Array) -> None:
    """Refuse a design that would fix the control's mean, for want of an intercept."""
    if any(column[0] != 0 and (column == column[0]).all() for column in matrix.T):
        return
    factor = triangular_factor(np.column_stack([matrix, np.ones(len(matrix))]))
    if abs(factor[-1, -1]) > 1e-7 * np.sqrt(len(matrix)):
        raise FormulaError(
            f"The {key} design has no constant, which would bias the increments. "
            "Add one with statsmodels.api.add_constant, or keep the formula's intercept."
        )


def as_term(name: Hashable) -> str:
    """How a column is written in a formula."""
    is_plain = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
    return str(name) if is_plain else f"Q({name!r})"


def check_not_the_arm(
    name: Hashable, column: Column, arm: Array, arms: Sequence[Hashable]
) -> list[str]:
    """Catch a covariate made from the arm: it would stay fixed when the arm is changed."""
    values = column.codes if isinstance(column, pd.Categorical) else column
    fixed = {}
    for position in range(len(arms)):
        first = values[:1000][arm[:1000] == position]
        if (first != first[:1]).any():  # this settles most columns without a pass over them
            continue
        inside = arm == position
        value = values[inside.argmax()]
        if not ((values != value) & inside).any():
            fixed[position] = value
    advice = "Write terms that depend on the arm with the treatment column itself, as in arm:age."
    if len(fixed) == len(arms) and len(set(fixed.values())) > 1:
        raise FormulaError(
            f"The covariate {name!r} only repeats the arm, so the design is rank-deficient or "
            f"the increments would leave its part out. {advice}"
        )
    for position, value in fixed.items():
        inside = arm == position
        # A rare value can be absent from one arm by chance.
        if len(arms) > 1 and np.mean(values == value) ** inside.sum() < 1e-4:
            message = (
                f"The covariate {name!r} never varies in arm {arms[position]!r}, so it may be "
                f"derived from the arm, yet the increments hold it fixed. {advice}"
            )
            return [warn(message, DesignWarning)]
    return []


def triangular_factor(matrix: Array) -> Array:
    """R of the QR decomposition, computed a block of rows at a time."""
    width = matrix.shape[1]
    if len(matrix) >= LONG:
        with np.errstate(all="ignore"):
            factor = well_posed_factor(matrix.T @ matrix)
        if factor is not None:
            return factor
    factor = np.zeros((0, width))
    for rows in row_chunks(len(matrix), min(width, 64)):
        block = np.empty((len(factor) + rows.stop - rows.start, width), order="F")
        block[: len(factor)], block[len(factor) :] = factor, matrix[rows]
        factor = np.triu(linalg.lapack.dgeqrf(block, overwrite_a=True)[0][:width])
    return factor


@np.errstate(all="ignore")
def well_posed_factor(gram: Array) -> Array | None:
    """The same from cross-products, which is faster; None if that would lose accuracy."""
    lengths = np.sqrt(np.diag(gram))
    if not np.isfinite(scaled := gram / np.outer(lengths, lengths)).all():
        return None
    values = np.linalg.eigvalsh(scaled)
    return np.linalg.cholesky(scaled).T * lengths if values[0] > _WELL_POSED * values[-1] else None


def check_residual_variation(name: Hashable, residual: float, size: float) -> None:
    """Refuse an outcome whose residuals are only rounding noise beside its own size.

    Parameters
    ----------
    name : str
        The outcome's name, for the message.
    residual : float
        The size of the residuals, such as their Euclidean norm.
    size : float
        The same measure of the outcome itself.

    Examples
    --------
    >>> import cearegress as cea
    >>> cea.extend.check_residual_variation("cost", 250.0, 4000.0)
    >>> cea.extend.check_residual_variation("cost", 0.0, 4000.0)
    Traceback (most recent call last):
        ...
    cearegress.exceptions.DataError: The outcome 'cost' is constant, or its formula ...
    """
    if residual <= 1e-11 * size:
        raise DataError(
            f"The outcome {name!r} is constant, or its formula predicts it exactly, so its "
            "variance cannot be estimated. Check the column; for a difference that is known "
            "for certain, use from_summary with a standard error of 0."
        )


def check_width(key: str, terms: int, patients: int) -> None:
    """Refuse an equation that leaves no residual variation."""
    if terms > MOST_TERMS or terms * patients > MOST_DESIGN_VALUES:
        raise FormulaError(
            f"The {key} equation has {terms:,} coefficients for {patients:,} patients, past the "
            f"limits of {MOST_TERMS:,} coefficients and {MOST_DESIGN_VALUES:,} values in a design. "
            "Use fewer categories; an identifier is the usual cause."
        )
    if patients <= terms:
        raise FormulaError(
            f"The {key} equation has {terms:,} coefficients for {patients:,} patients. "
            "Use fewer terms or fewer categories."
        )


def check_full_rank(key: str, matrix: Array, terms: Sequence[str]) -> Array:
    """Refuse a rank-deficient design, naming the terms; return its triangular factor.

    Columns beyond the terms, such as an outcome, are factored but not checked.

    Parameters
    ----------
    key : str
        The equation's name, for the message.
    matrix : ndarray of shape (patients, columns)
        The design.
    terms : sequence of str
        The names of the leading columns, which are checked.

    Returns
    -------
    ndarray
        R of the QR decomposition of ``matrix``.

    Examples
    --------
    >>> import numpy as np
    >>> import cearegress as cea
    >>> age = np.array([40.0, 50.0, 65.0, 70.0])
    >>> design = np.column_stack([np.ones(4), age, 12 * age])
    >>> cea.extend.check_full_rank("cost", design[:, :2], ["const", "age"]).shape
    (2, 2)
    >>> cea.extend.check_full_rank("cost", design, ["const", "age", "months"])
    Traceback (most recent call last):
        ...
    cearegress.exceptions.FormulaError: The cost equation is rank-deficient: 'months' ...
    """
    factor = triangular_factor(matrix)
    lengths = np.linalg.norm(factor, axis=0)
    dependent = (np.abs(np.diag(factor)) <= _INDEPENDENT * lengths)[: len(terms)]
    if not dependent.any():
        return factor
    first = int(dependent.argmax())
    cause = "is zero for every patient (an empty category or combination)"
    if lengths[first] > 0:
        weights = linalg.solve_triangular(factor[:first, :first], factor[:first, first])
        involved = np.flatnonzero(np.abs(weights) * lengths[:first] > 1e-7 * lengths[first])
        cause = f"is a combination of {listing(terms[i] for i in involved.tolist())}"
    raise FormulaError(
        f"The {key} equation is rank-deficient: {terms[first]!r} {cause}. "
        "Remove a term, or merge sparse categories."
    )
