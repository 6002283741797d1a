"""Build a sample from outcome and design arrays."""

from collections.abc import Hashable, Mapping
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import listing
from cearegress._arrays import Array
from cearegress.data import checks
from cearegress.data.arms import arm_positions
from cearegress.data.columns import Column, as_numbers, from_codes, kept, read_column
from cearegress.data.formula import OUTCOMES
from cearegress.data.from_formula import check_designs
from cearegress.data.further import Further, split_further
from cearegress.data.plausible import codes_in_columns
from cearegress.data.rows import complete_rows
from cearegress.data.sample import Equation, Layout, Patients, Sample
from cearegress.exceptions import DataError
from cearegress.io.foreign import by_position, to_pandas


def sample_from_arrays(
    endog: Any,
    exog: Any = None,
    *,
    treatment: Any = None,
    control: Any = None,
    missing: str = "drop",
    weights: Any = None,
    further: Further | None = None,
    optional: Mapping[str, Any] | None = None,
) -> Sample:
    """Validate arrays, and put indicators of the arms into each design.

    Parameters
    ----------
    endog : array_like of shape (patients, 2)
        Cost, then effect.
    exog : array_like or dict, optional
        One design with a constant, or a dict of two under "cost" and "effect".
    treatment : array_like, str or int, optional
        Each patient's arm, or the name or position of the arm's column in ``exog``.
    control : label, optional
        The comparator.
    missing : {"drop", "raise"}
        What to do with incomplete rows.
    weights : array_like, optional
        Sampling weights.
    further : Further, optional
        The model's further vectors.
    optional : dict, optional
        The designs of further equations, by their keys. They follow the outcomes' in ``exog``.

    Returns
    -------
    Sample

    Examples
    --------
    >>> import cearegress as cea
    >>> trial = cea.datasets.simulate_trial(50, rng=1)
    >>> cea.extend.sample_from_arrays(trial[["cost", "qaly"]]).layout.names
    ['cost_const', 'effect_const']
    """
    extra, gappy = split_further(weights, further)
    extra = {role: by_position(values) for role, values in extra.items()}
    treatment = by_position(treatment)
    for role, values in extra.items():
        if np.ndim(values) != 1:
            raise DataError(
                f"{role} must be a vector with one value per patient, or use from_formula."
            )
    outcomes = _table(endog, "endog", OUTCOMES)
    if outcomes.shape[1] != 2:
        raise DataError(f"endog needs two columns, cost then effect, but has {outcomes.shape[1]}.")
    if exog is None:
        exog = np.ones((len(outcomes), 1))
    given = per_equation(exog)
    # Unnamed columns of separate designs must not be mistaken for each other.
    letters = "xx" if given["cost"] is given["effect"] else "xz"
    designs = {
        k: _table(given[k], "exog", letter=c) for k, c in zip(OUTCOMES, letters, strict=True)
    }
    nuisance = {key: own for key, own in (optional or {}).items() if own is not None}
    _check_aligned(
        [endog, *given.values(), *nuisance.values(), treatment, *extra.values(), *gappy.values()],
        len(outcomes),
    )
    arm_name, arm_labels = _find_treatment(treatment, designs)

    designs |= {key: _table(own, key, letter=key[0]) for key, own in nuisance.items()}
    names_of_extra = {role: f"{role}=" for role in extra}
    pieces = [outcomes, *designs.values()]
    pieces += [pd.Series(extra[role]).to_frame(name) for role, name in names_of_extra.items()]
    data = _merged(pieces if arm_labels is None else [*pieces, arm_labels.to_frame(arm_name)])
    rows = complete_rows(data, data.columns, arm_name, control, missing)
    columns: dict[Hashable, Column] = {
        name: read_column(kept(data[name], rows.keep))
        for name in data
        if name != arm_name and name not in names_of_extra.values()
    }
    endog = np.column_stack([as_numbers(name, columns[name]) for name in outcomes])
    names = dict.fromkeys(name for item in designs.values() for name in item if name != arm_name)
    notes = checks.check_outcome_roles(outcomes.columns[:1], outcomes.columns[1:], names)
    for name in names:
        if isinstance(columns[name], pd.Categorical):
            raise DataError(
                f"Column {name!r} of exog holds labels such as {columns[name][0]!r}. "
                "Code it as numbers, or use from_formula."
            )
        notes += checks.check_not_the_arm(name, columns[name], rows.arm, rows.arms)

    indicators = np.eye(len(rows.arms))[:, 1:]
    equations, parts, varying = {}, [], []
    for key, outcome in zip_longest(designs, outcomes):
        terms, arms = [], [] if arm_name is None or key in nuisance else [arm_name]
        if key in nuisance and arm_name in designs[key]:
            raise DataError(f"The {key} design holds the arm {arm_name!r}. Leave it out.")
        for name in dict.fromkeys([*designs[key], *arms]):
            is_arm = name == arm_name
            added = [f"{name}[T.{arm}]" for arm in rows.arms[1:]] if is_arm else [str(name)]
            parts.append(indicators[rows.arm] if is_arm else np.asarray(columns[name], dtype=float))
            terms += added
            varying += [is_arm] * len(added)
        checks.check_width(key, len(terms), len(rows.arm))
        equations[key] = Equation(None if key in nuisance else str(outcome), None, tuple(terms))
    if arm_name is not None:
        columns[arm_name] = from_codes(rows.arm, rows.arms)
    shares, further = rows.read_further(data, names_of_extra, gappy, further)
    patients = Patients(
        outcomes=endog,
        arm=rows.arm,
        exog=np.asfortranarray(np.column_stack(parts)),
        varying=np.flatnonzero(varying),
        assigned=tuple(np.tile(row, (1, len(OUTCOMES))) for row in indicators),
        columns=columns,
        other_columns={},
        index=outcomes.index[rows.keep],
        weights=shares,
        further=further,
    )
    layout = Layout(
        arm_name,
        rows.arms,
        rows.counts,
        rows.dropped,
        rows.unassigned,
        equations,
        factors={},
        covariates=tuple(str(name) for name in names if len(pd.unique(columns[name])) > 1),
        modifiers=(),
        notes=(*rows.report(), *notes),
        suspect=codes_in_columns(columns, outcomes.columns[:1]),
    )
    check_designs(layout, patients)
    return Sample(layout, patients)


def per_equation(exog: Any) -> dict[str, Any]:
    """One design for each outcome, from a shared design or a dict of two."""
    if not isinstance(exog, Mapping):
        return dict.fromkeys(OUTCOMES, exog)
    if set(exog) != set(OUTCOMES):
        raise DataError(f"A dict as exog needs the keys 'cost' and 'effect', not {listing(exog)}.")
    return {key: exog[key] for key in OUTCOMES}


def _table(values: Any, role: str, names: tuple[str, ...] = (), letter: str = "x") -> pd.DataFrame:
    values = to_pandas(values)
    if isinstance(values, pd.Series):
        return values.to_frame(f"{letter}1" if values.name is None else values.name)
    if isinstance(values, pd.DataFrame):
        if not values.columns.is_unique:
            raise DataError(f"{role} repeats a column name. Give each column its own.")
        if not isinstance(values.columns, pd.RangeIndex):
            return values
    elif np.ndim(values) not in (1, 2):
        raise DataError(f"{role} must be a table with one row per patient.")
    table = pd.DataFrame(values)
    if len(names) != table.shape[1]:
        numbers = iter(range(1, table.shape[1] + 1))
        ones = [bool((table[column] == 1).all()) for column in table]
        first = ones.index(True) if any(ones) else None
        names = tuple(
            "const" if i == first else f"{letter}{next(numbers)}" for i in range(len(ones))
        )
    return table.set_axis(list(names), axis=1)


def _check_aligned(inputs: list[Any], rows: int) -> None:
    lengths = {len(item) for item in inputs if np.ndim(to_pandas(item)) > 0}
    if lengths != {rows}:
        raise DataError(f"The arrays have different lengths: {listing(sorted(lengths))}.")
    indexes = [item.index for item in inputs if isinstance(item, pd.Series | pd.DataFrame)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise DataError("The arrays are indexed differently. Align their rows.")


def _find_treatment(
    treatment: Any, designs: Mapping[str, pd.DataFrame]
) -> tuple[Hashable | None, pd.Series | None]:
    if treatment is None:
        return None, None
    if np.ndim(treatment) == 1:
        labels = pd.Series(treatment)
        return "arm" if labels.name is None else labels.name, labels
    cost = designs["cost"].columns
    if isinstance(treatment, int) and treatment not in cost and 0 <= treatment < len(cost):
        treatment = cost[treatment]
    for key, design in designs.items():
        if np.ndim(treatment) or treatment not in design.columns:
            raise DataError(
                f"The treatment {treatment!r:.60} is absent from the {key} design, whose columns "
                f"are {listing(design.columns)}. Name one of them, or pass a vector of arm labels."
            )
    return treatment, None


def _merged(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Join tables by position, keeping one copy of a column that several share."""
    merged: dict[Hashable, pd.Series] = {}
    for table in tables:
        for name in table:
            column = table[name].reset_index(drop=True)
            if name in merged and not column.equals(merged[name]):
                raise DataError(
                    f"The name {name!r} stands for two different columns. Give each its own name."
                )
            merged[name] = column
    return pd.DataFrame(merged).set_axis(tables[0].index)


def design_for_new_arrays(layout: Layout, exog: Any) -> tuple[Array, Array | None]:
    """The joined design, and the arms if it shows them, for rows that are already coded."""
    parts = []
    for key, values in per_equation(exog).items():
        terms = layout.equations[key].terms
        if isinstance(values := to_pandas(values), pd.DataFrame):
            values = _in_fitted_order(values, terms, layout)
        try:
            part = np.atleast_2d(np.asarray(values, dtype=float))
        except (TypeError, ValueError):
            part = np.empty((0, 0))
        if part.ndim != 2 or part.shape[1] != len(terms):
            raise DataError(f"The {key} equation needs the numeric columns {listing(terms, 30)}.")
        parts.append(part)
    terms = layout.equations["cost"].terms
    indicators = [f"{layout.treatment}[T.{arm}]" for arm in layout.arms[1:]]
    if not set(indicators) <= set(terms):
        return np.hstack(parts), None
    shown = parts[0][:, [terms.index(name) for name in indicators]] == 1
    return np.hstack(parts), shown @ np.arange(1, len(layout.arms))


def _in_fitted_order(table: pd.DataFrame, terms: tuple[str, ...], layout: Layout) -> pd.DataFrame:
    table = table.rename(columns=str)
    if (name := str(layout.treatment)) in table.columns:
        arm = arm_positions(table[name], layout.arms)
        table = table.assign(**{f"{name}[T.{a}]": arm == i for i, a in enumerate(layout.arms)})
    if absent := [term for term in terms if term not in table.columns]:
        raise DataError(f"The rows to predict lack the columns {listing(absent)}.")
    return table[list(terms)]
