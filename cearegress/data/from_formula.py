"""Build a sample from formulas and a DataFrame."""

from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from patsy import Sum, Treatment

from cearegress._arrays import Array
from cearegress.data import checks
from cearegress.data.arms import arm_positions
from cearegress.data.coding import Product, build_columns, code_terms
from cearegress.data.columns import (
    Column,
    as_labels,
    as_numbers,
    from_codes,
    is_missing,
    kept,
    read_column,
)
from cearegress.data.compared import check_outcome_comparisons, check_term_comparisons
from cearegress.data.factors import Factor, learn_factor
from cearegress.data.formula import (
    OUTCOMES,
    Expression,
    Formula,
    ParsedEquation,
    check_natural_scale,
    parse_formula,
    read_expression,
    subtracted_columns,
)
from cearegress.data.further import Further, split_further
from cearegress.data.left_out import left_out
from cearegress.data.plausible import codes_in_columns
from cearegress.data.rows import Rows, as_frame, complete_rows
from cearegress.data.sample import Equation, Layout, Patients, Sample
from cearegress.data.subgroups import measurements, subgroup_candidates
from cearegress.exceptions import DataError, FormulaError
from cearegress.io.history import history, imputation_steps
from cearegress.io.labels import variable_labels
from cearegress.io.lookup import get_column
from cearegress.parallel.caller import caller_namespace


def sample_from_formula(
    formula: Formula,
    data: Any,
    *,
    treatment: Hashable | None = None,
    control: Any = None,
    subset: Any = None,
    missing: str = "drop",
    weights: Hashable | None = None,
    optional: Collection[str] = (),
    further: Further | None = None,
) -> Sample:
    """Validate the data, and build every equation's design on the same complete rows.

    Parameters
    ----------
    formula : str or dict
        Both outcomes' formula, or a dict with "cost", "effect" and any ``optional`` keys.
    data : DataFrame
        One row per patient. It is not changed.
    treatment : str, optional
        The arm column.
    control : label, optional
        The comparator.
    subset : array_like, optional
        A Boolean mask, or the index labels, of the rows to use.
    missing : {"drop", "raise"}
        What to do with incomplete rows.
    weights : str, optional
        A column of sampling weights.
    optional : collection of str
        The keys of further formulas, which have nothing on their left.
    further : Further, optional
        The names of the model's further columns.

    Returns
    -------
    Sample

    Examples
    --------
    >>> import cearegress as cea
    >>> sample = cea.extend.sample_from_formula(
    ...     "cost + qaly ~ age", cea.datasets.simulate_trial(50, rng=1)
    ... )
    >>> sample.layout.names
    ['cost_Intercept', 'cost_age', 'effect_Intercept', 'effect_age']
    """
    extra, gappy = split_further(weights, further)
    for role, name in extra.items():
        if not isinstance(name, Hashable):
            raise DataError(f"{role} must be the name of a column. Add the values to the data.")
    parsed = parse_formula(formula, optional)
    data, steps = chosen_rows(data, subset)
    steps += [] if weights is None else [f"Patients were weighted by {weights}."]
    steps += further.sentences() if further else []
    namespace = caller_namespace()
    outcomes = {key: read_expression(str(parsed[key].outcome), data, namespace) for key in OUTCOMES}
    codes = dict.fromkeys(code for equation in parsed.values() for code in equation.codes)
    covariates = {code: read_expression(code, data, namespace) for code in codes}
    expressions = (*outcomes.values(), *covariates.values())
    used = dict.fromkeys(name for item in expressions for name in item.columns)
    rows = complete_rows(data, [*used, *extra.values()], treatment, control, missing)
    notes = _check_roles(parsed, outcomes, covariates, treatment)

    # Columns that no code reads are borrowed from the table, until the design holds a copy.
    coded = {name for item in expressions if not item.bare for name in item.columns}
    borrowed = [name for name in used if name in rows.ranges.keys() - coded - {treatment}]
    columns: dict[Any, Column] = {
        name: data[name].to_numpy()[rows.keep]
        if name in borrowed
        else read_column(kept(data[name], rows.keep))
        for name in used
        if name != treatment
    }
    if treatment is not None:
        columns[treatment] = _arm_column(data[treatment], rows, covariates.values())
    endog = np.array([_outcome(outcomes[key], columns) for key in OUTCOMES]).T
    notes += _check_covariates(covariates, columns, data, treatment, rows)

    has_order = treatment is not None and (
        isinstance(data[treatment].dtype, pd.CategoricalDtype) or not isinstance(rows.arms[0], str)
    )
    learnt = {
        code: _learn(item, columns, treatment, rows, has_order) for code, item in covariates.items()
    }
    factors = {code: factor for code, (factor, _, _) in learnt.items()}
    values = {code: value for code, (_, value, _) in learnt.items()}
    _check_levels(factors)
    equations = {}
    for key, equation in parsed.items():
        terms, products = code_terms(equation.terms, learnt)
        checks.check_width(key, len(terms), len(rows.arm))
        label = (outcomes[key].bare or equation.outcome) if key in OUTCOMES else None
        equations[key] = Equation(label, equation.text, terms, products)
    products = tuple(product for equation in equations.values() for product in equation.products)
    by_arm = {code for code, factor in factors.items() if treatment in factor.columns}
    varying = np.repeat(
        [bool(by_arm & set(product.codes)) for product in products], [p.width for p in products]
    )
    arm_products = [product for product in products if by_arm & set(product.codes)]
    modifiers = _modifiers(arm_products, factors, treatment)
    shares, further = rows.read_further(data, extra, gappy, further)
    candidates, others = subgroup_candidates(data, rows.keep, exclude=columns)
    exog = build_columns(products, values, len(rows.arm))
    held = _held_columns(products, covariates, exog)
    held |= {outcomes[key].bare: own for key, own in zip(OUTCOMES, endog.T, strict=True)}
    columns |= {name: held[name] if name in held else columns[name].copy() for name in borrowed}
    patients = Patients(
        outcomes=endog,
        arm=rows.arm,
        exog=exog,
        varying=np.flatnonzero(varying),
        assigned=tuple(
            _assigned(arm, rows, arm_products, factors, values, columns, treatment)
            for arm in range(len(rows.arms))
        ),
        columns=columns | candidates,
        other_columns=others,
        index=data.index[rows.keep],
        weights=shares,
        further=further,
        measurements=measurements(data, rows.keep, others),
    )
    groupings = [
        *_covariate_names(factors.values(), treatment),
        *candidates,
        *(name for name, codes in others.items() if codes is not None),
    ]
    layout = Layout(
        treatment,
        rows.arms,
        rows.counts,
        rows.dropped,
        rows.unassigned,
        equations,
        factors,
        _covariate_names(factors.values(), treatment),
        modifiers,
        (*history(data), *rows.report(), *notes),
        tuple(steps),
        _suspect_values(outcomes, factors.values(), columns, rows),
        imputation_steps(data),
        *left_out(data, treatment, factors.values(), modifiers, weights, groupings, others),
        variable_labels=tuple(variable_labels(data).items()),
    )
    check_designs(layout, patients)
    return Sample(layout, patients)


def chosen_rows(data: Any, subset: Any) -> tuple[pd.DataFrame, list[str]]:
    """The rows that ``subset`` selects, and a sentence that says so."""
    everybody = as_frame(data)
    chosen = as_frame(everybody, subset)
    if len(chosen) == len(everybody):
        return chosen, []
    name = subset.name if isinstance(subset, pd.Series) else None
    rule = "" if name is None else f", selected by {name}"
    return chosen, [f"Only a subset was used: {len(chosen):,} of {len(everybody):,} rows{rule}."]


def _held_columns(
    products: Iterable[Product], covariates: Mapping[str, Expression], exog: Array
) -> dict[str | None, Array]:
    """The design's columns that are columns of the data, as views."""
    held, start = {}, 0
    for product in products:
        if len(product.codes) == 1 and product.contrasts[0] is None:
            held[covariates[product.codes[0]].bare] = exog[:, start]
        start += product.width
    return held


def _arm_column(column: pd.Series, rows: Rows, expressions: Iterable[Expression]) -> pd.Categorical:
    """The arms as expressions see them: in the column's own order, which contrasts follow."""
    arms = from_codes(rows.arm, rows.arms)
    if all(item.bare or column.name not in item.columns for item in expressions):
        return arms
    own = as_labels(column)
    return arms.reorder_categories(own.categories, ordered=own.ordered)


def _learn(
    expression: Expression,
    columns: dict[Any, Column],
    treatment: Hashable | None,
    rows: Rows,
    has_order: bool,
) -> tuple[Factor, Array, Any]:
    """Fit an expression to the data. Indicators of the arms leave out the control."""
    learnt = factor, _, contrast = learn_factor(expression, columns)
    if treatment not in expression.columns or factor.levels in (None, rows.arms):
        return learnt
    if isinstance(contrast, Treatment):
        # A reference that is no label is a position in the column's own order.
        by_label = contrast.reference is None or contrast.reference in rows.arms
    else:
        # Text has no order of its own to lose, and Sum names its columns by label.
        by_text = (contrast is Sum or isinstance(contrast, Sum)) and not has_order
        by_label = contrast is None or contrast is Treatment or by_text
    if not by_label or set(factor.levels or ()) != set(rows.arms):
        return learnt
    return learn_factor(expression, columns | {treatment: from_codes(rows.arm, rows.arms)})


def _suspect_values(
    outcomes: Mapping[str, Expression],
    factors: Iterable[Factor],
    columns: Mapping[str, Column],
    rows: Rows,
) -> tuple[str, ...]:
    """Look for missing-value codes in every column that is taken as a number."""
    names = [name for outcome in outcomes.values() for name in outcome.columns]
    names += [name for factor in factors if factor.levels is None for name in factor.columns]
    numbers = {name: columns[name] for name in names}
    return codes_in_columns(numbers, outcomes["cost"].columns, {} if rows.gaps else rows.ranges)


def check_designs(layout: Layout, patients: Patients) -> None:
    """Refuse an outcome's design that fixes a mean, or an increment, whatever the data say."""
    for key in OUTCOMES:
        span = layout.spans[key]
        checks.check_constant(key, patients.exog[:, span])
        own = np.flatnonzero((patients.varying >= span.start) & (patients.varying < span.stop))
        for arm, columns in zip(layout.arms[1:], patients.assigned[1:], strict=True):
            if all(np.array_equal(columns[:, j], patients.assigned[0][:, j]) for j in own):
                raise FormulaError(
                    f"The {key} formula does not tell arm {arm!r} from the control, which would "
                    f"force its increment to zero. Add '+ {checks.as_term(layout.treatment)}'."
                )


def _check_roles(
    parsed: Mapping[str, ParsedEquation],
    outcomes: Mapping[str, Expression],
    covariates: Mapping[str, Expression],
    treatment: Hashable | None,
) -> list[str]:
    adjusted_for = {name for item in covariates.values() for name in item.columns}
    if all(
        len(outcome.columns) > 1 or treatment not in outcome.columns
        for outcome in outcomes.values()
    ):
        adjusted_for -= {treatment}  # a cost may add the price of the arm's own treatment
    for key, outcome in outcomes.items():
        check_natural_scale(key, outcome)
        present = any(treatment in covariates[code].columns for code in parsed[key].codes)
        if treatment is not None and not present:
            raise FormulaError(
                f"The treatment {treatment!r} is absent from the {key} formula "
                f"{parsed[key].text!r}, which would force its increment to zero. "
                f"Add '+ {checks.as_term(treatment)}'."
            )
    subtracted = {name for outcome in outcomes.values() for name in subtracted_columns(outcome)}
    return checks.check_outcome_roles(
        outcomes["cost"].columns, outcomes["effect"].columns, adjusted_for, subtracted
    )


def _outcome(expression: Expression, columns: Mapping[str, Column]) -> Array:
    if expression.bare:
        return as_numbers(expression.bare, columns[expression.bare])
    numbers = {name: as_numbers(name, columns[name]) for name in expression.columns}
    check_outcome_comparisons(expression, columns)
    factor, values, _ = learn_factor(expression, numbers)
    if not factor.rowwise:
        raise FormulaError(
            f"The outcome {expression.code!r} is transformed with other patients' values, so its "
            "increments would not be money or health. Use the untransformed column."
        )
    if factor.levels is not None and all(isinstance(level, bool) for level in factor.levels):
        return np.array(factor.levels, dtype=float)[values]
    if factor.levels is not None or values.shape[1] != 1:
        raise FormulaError(f"The outcome {expression.code!r} must be one number per patient.")
    return values[:, 0]


def _check_covariates(
    covariates: Mapping[str, Expression],
    columns: Mapping[str, Column],
    data: pd.DataFrame,
    treatment: Hashable | None,
    rows: Rows,
) -> list[str]:
    notes = []
    for item in covariates.values():
        check_term_comparisons(item, columns)
    for name in _covariate_names(covariates.values(), treatment):
        column = columns[name]
        if isinstance(column, pd.Categorical):
            declared = isinstance(data[name].dtype, pd.CategoricalDtype) or all(
                name in item.declared for item in covariates.values() if name in item.columns
            )
            notes += checks.check_text_covariate(name, column, declared)
        notes += checks.check_not_the_arm(name, column, rows.arm, rows.arms)
    return notes


def _check_levels(factors: Mapping[str, Factor]) -> None:
    for code, factor in factors.items():
        if factor.levels is not None and len(factor.levels) < 2:
            raise FormulaError(
                f"The term {code!r} is {factor.levels[0]!r} for every patient analysed, so the "
                "design is rank-deficient. Remove it from the formula."
            )


def _modifiers(
    arm_products: list[Product], factors: Mapping[str, Factor], treatment: Hashable | None
) -> tuple[str, ...]:
    return _covariate_names([factors[c] for item in arm_products for c in item.codes], treatment)


def _covariate_names(items: Iterable[Factor | Expression], treatment: Any) -> tuple[str, ...]:
    names = dict.fromkeys(name for item in items for name in item.columns)
    return tuple(name for name in names if name != treatment)


def _assigned(
    arm: int,
    rows: Rows,
    products: list[Product],
    factors: Mapping[str, Factor],
    values: Mapping[str, Array],
    columns: dict[Any, Column],
    treatment: Hashable | None,
) -> Array:
    """The columns that depend on the arm, with everybody put in one arm."""
    count = len(rows.arm) if _modifiers(products, factors, treatment) else 1
    own = {}
    if treatment is not None:
        one_patient = columns[treatment][[np.argmax(rows.arm == arm)]]
        changed = columns | {treatment: one_patient.repeat(count)}
        own = {code: f.evaluate(changed) for code, f in factors.items() if treatment in f.columns}
    return build_columns(products, {**values, **own}, count)


def design_for_new_rows(layout: Layout, data: Any) -> tuple[Array, Array, Array, pd.DataFrame]:
    """The joined design and the arms of the complete rows of new data, their mask, and the data."""
    data = as_frame(data.to_frame().T.infer_objects() if isinstance(data, pd.Series) else data)
    names = dict.fromkeys(name for factor in layout.factors.values() for name in factor.columns)
    complete = np.ones(len(data), dtype=bool)
    for name in names:
        complete &= ~is_missing(get_column(data, name))
    if not complete.any():
        raise DataError("Every row to predict has a missing value. Fill in the covariates.")
    for code in (code for code, factor in layout.factors.items() if not factor.rowwise):
        raise FormulaError(
            f"The term {code!r} depends on the whole column, so it would mean something else on "
            "new rows. Use center(), standardize() or fixed cut points, and fit again."
        )
    columns = {name: read_column(data[name].iloc[complete]) for name in names}
    values = {code: factor.evaluate(columns) for code, factor in layout.factors.items()}
    products = [product for item in layout.equations.values() for product in item.products]
    arm = np.zeros(int(complete.sum()), dtype=np.intp)
    if layout.treatment is not None:
        arm = arm_positions(data[layout.treatment].iloc[complete], layout.arms)
    return build_columns(products, values, len(arm)), arm, complete, data
