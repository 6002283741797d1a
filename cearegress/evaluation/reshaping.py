"""From a plan's file to a table with a row for each patient, and the meaning of its columns."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import as_list, listing, suggestion
from cearegress.data.columns import as_labels, is_missing, levels_of, read_numbers
from cearegress.evaluation import columns
from cearegress.evaluation.guessing import stated_time
from cearegress.evaluation.plan import Plan
from cearegress.evaluation.problems import Path
from cearegress.exceptions import DataError, DesignWarning, warn
from cearegress.prepare.eq5d import eq5d
from cearegress.prepare.reshaping import to_wide
from cearegress.prepare.resources import arm_named


@dataclass(frozen=True)
class Part:
    """A column of the wide table that an outcome is made from, and the time that it covers.

    The effect has no ``category``. A utility starts and ends at its visit, and any baseline at 0.
    A ready total covers everything.
    """

    column: str
    start: float
    end: float
    category: str | None = None
    item: str | None = None
    is_total: bool = False

    @property
    def is_baseline(self) -> bool:
        return self.end == 0


def unused_name(name: str, taken: Iterable[Hashable]) -> str:
    """The name, with underscores added until no column has it."""
    taken = {*taken}
    while name in taken:
        name += "_"
    return name


def visit_labels(plan: Plan, data: pd.DataFrame) -> list[Any]:
    """Each planned visit as the file labels it. By default its value is its time."""
    column = data[plan["data.visit"]]
    given = plan.listed("visits.values") or plan.listed("visits.times")
    found = [arm_named(value, column) for value in given]
    held = levels_of(as_labels(column))
    if None in found or len(held) > len(found):
        odd = given[found.index(None)] if None in found else None
        raise DataError(
            f"Column {column.name!r} holds {listing(held)}, but the plan's visits are "
            f"{listing(given)}.{suggestion(odd, held)} List each of its values, in order of time. "
            "To stop at an earlier visit, set analysis.horizon."
        )
    for label, time in zip(found, plan.listed("visits.times"), strict=False):
        own = stated_time(label)
        if own and own[1] in ("", plan["visits.unit"]) and own[0] != time:
            message = f"The visit {label!r} has the time {time:g}. Check visits.values and times."
            warn(message, DesignWarning)
    return found


def wide_table(plan: Plan, data: pd.DataFrame, value_set: Any) -> tuple[pd.DataFrame, list[Part]]:
    """Score any EQ-5D answers, and reshape a long file."""
    utilities = plan.listed("effect.utilities")
    if "effect.eq5d" in plan:
        data, utilities = _scored(plan, data, value_set)
    labels = visit_labels(plan, data) if plan.is_long else None
    if labels is not None:
        data = _reshaped(plan, data, labels, utilities)
    times, parts = plan.listed("visits.times"), []
    if utilities:
        names = utilities if labels is None else [f"{utilities[0]}_{own}" for own in labels]
        parts = [Part(name, time, time) for name, time in zip(names, times, strict=True)]
    for table in columns.outcome_tables(plan):
        parts += _amounts(plan, table, labels, data)
    return data, parts


def _scored(plan: Plan, data: pd.DataFrame, value_set: Any) -> tuple[pd.DataFrame, list[str]]:
    given = plan.listed("effect.eq5d")
    visits = {"utility": given}
    if not plan.is_long:
        pairs = zip(plan.listed("visits.times"), given, strict=True)
        visits = {f"utility_{time:g}": as_list(own) for time, own in pairs}
    # In a long file the name gains the visit's label, which must not clash either.
    taken = {*data.columns, *(str(name).rpartition("_")[0] for name in data.columns)}
    scored = {
        unused_name(name, taken): eq5d(data, answers, value_set=value_set).to_numpy()
        for name, answers in visits.items()
    }
    return data.assign(**scored), [*scored]


def _reshaped(plan: Plan, data: pd.DataFrame, labels: list[Any], utilities: list[str]) -> Any:
    """A row for each patient. A trait that changes between visits takes its first value."""
    id, visit = plan["data.id"], plan["data.visit"]
    at_visits = {name for key, name in columns.measured(plan) if key[-1] != "eq5d"} | {*utilities}
    data = data.loc[:, ~data.columns.duplicated()]
    counts = data.drop(columns=[id, visit, *at_visits]).groupby(data[id], observed=True).nunique()
    varying = [name for name in counts if (counts[name] > 1).any()]
    fixed = {*columns.named(plan, *columns.DESIGN), *(name for _, name in columns.totals(plan))}
    for name in (name for name in varying if name in fixed):
        raise DataError(
            f"Column {name!r} differs between the rows of patient "
            f"{listing([counts[name].idxmax()])}, but must have one value for each. Correct it."
        )
    used = [
        *columns.named(plan, *columns.TRAITS, "report.characteristics"),
        *columns.in_formula(plan),
    ]
    changing = [name for name in varying if name in used]
    if changing:
        message = f"{listing(changing)} changed between visits, so the baseline value is used."
        warn(message, DesignWarning)
    is_first = np.asarray(as_labels(data[visit]) == labels[0])
    data = data.drop(columns=[name for name in varying if name not in changing])
    data = data.assign(**{name: data[name].where(is_first) for name in changing})
    measured = [name for name in data if name in at_visits]
    if not measured:
        return data.groupby(id, observed=True, sort=False).first().drop(columns=visit)
    return to_wide(data, id=id, visit=visit, columns=measured, visits=labels)


def _amounts(plan: Plan, table: Path, labels: list[Any] | None, wide: pd.DataFrame) -> list[Part]:
    """The parts of an outcome that accrues over periods, or comes as a total."""
    category, every = table[1] if table[1:] else None, plan.listed("visits.times")
    own = plan.listed((*table, "times")) if (*table, "times") in plan else every
    ends, last = [0, *(time for time in own if time)], plan.horizon or np.inf
    lists: dict[Any, list[str]] = {**columns.items_of(plan, table)}
    if (*table, "columns") in plan:
        lists[None] = plan.listed((*table, "columns"))
    parts = []
    for item, names in lists.items():
        if labels is None and item is not None and len(names) == 1 and len(ends) != 2:
            parts.append(Part(names[0], 0, last, category, item, is_total=True))
            continue
        if labels is not None:
            at = {time: f"{names[0]}_{label}" for time, label in zip(every, labels, strict=True)}
            _check_unrecorded(wide, [name for time, name in at.items() if time not in ends])
            # A long file has a baseline cell whether or not anything was recorded then.
            recorded = np.nan_to_num(read_numbers(wide[at[0]])).any()
            names = [at[time] for time in ends[not recorded :]]
        spans = [*zip([0, *ends], ends, strict=False)][-len(names) :]
        parts += [Part(n, *span, category, item) for n, span in zip(names, spans, strict=True)]
    if (*table, "column") in plan:
        parts.append(Part(plan[(*table, "column")], 0, last, category, is_total=True))
    if (*table, "baseline") in plan:
        parts.append(Part(plan[(*table, "baseline")], 0, 0, category))
    return parts


def _check_unrecorded(wide: pd.DataFrame, names: list[str]) -> None:
    for name in names:
        if np.nan_to_num(read_numbers(wide[name])).any():
            raise DataError(
                f"{name!r} has {(~is_missing(wide[name])).sum():,} values at a visit that is not "
                "among its category's times, so they would be lost. Add that time."
            )
